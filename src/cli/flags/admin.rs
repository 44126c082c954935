//! The flags for the admin API, and for the entries that say who is calling.

use std::io;
use std::path::PathBuf;

use clap::Args;

use crate::http::Auth;
use crate::policy::Identities;
use crate::registry::{DEFAULT_TIERS, Tiers};

#[derive(Args)]
#[command(next_help_heading = "Admin")]
pub struct AdminFlags {
    /// The bearer token for the admin API, as TOKEN or NAME:TOKEN.
    #[arg(long, value_name = "SECRET", allow_hyphen_values = true)]
    admin_token: Option<String>,
    /// A file of such tokens, one a line. It is read at each use.
    #[arg(long, value_name = "FILE")]
    admin_token_file: Option<PathBuf>,
    /// Let anyone use the admin API, if no token is set.
    #[arg(long)]
    admin_open: bool,
    /// Change or add monthly quota tiers.
    #[arg(long, value_name = "NAME=AMOUNT,…", default_value = DEFAULT_TIERS)]
    pub quota_tiers: Tiers,
    /// The entry that holds the client's address.
    #[arg(long, value_name = "KEY", default_value_t = Identities::default().ip)]
    ip_entry: String,
    /// The entry that holds the user.
    #[arg(long, value_name = "KEY", default_value_t = Identities::default().user)]
    user_entry: String,
    /// The entry that holds the tenant.
    #[arg(long, value_name = "KEY", default_value_t = Identities::default().tenant)]
    tenant_entry: String,
    /// The entry that holds the API key.
    #[arg(long, value_name = "KEY", default_value_t = Identities::default().api_key)]
    api_key_entry: String,
    /// The entry that holds the endpoint's class.
    #[arg(long, value_name = "KEY", default_value_t = Identities::default().class)]
    class_entry: String,
}

impl AdminFlags {
    pub fn auth(&self) -> io::Result<Auth> {
        Auth::new(self.admin_token.as_deref(), self.admin_token_file.clone(), self.admin_open)
    }

    pub fn identities(&self) -> Identities {
        Identities {
            ip: self.ip_entry.clone(),
            user: self.user_entry.clone(),
            tenant: self.tenant_entry.clone(),
            api_key: self.api_key_entry.clone(),
            class: self.class_entry.clone(),
        }
    }
}
