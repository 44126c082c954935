//! The flags that say which entries' values are masked.

use clap::Args;

use crate::policy::Secrets;

#[derive(Args)]
#[command(next_help_heading = "Secrets")]
pub struct SecretFlags {
    /// Mask this entry's values too, wherever they are shown. `*` is any text. Repeat for more.
    #[arg(long, value_name = "KEY")]
    secret_entry: Vec<String>,
    /// Show this entry's values whole, though it looks secret. `*` is any text. Repeat for more.
    #[arg(long, value_name = "KEY")]
    plain_entry: Vec<String>,
}

impl SecretFlags {
    pub fn resolve(&self, api_key_entry: &str) -> Secrets {
        Secrets::new(api_key_entry, &self.secret_entry, &self.plain_entry)
    }
}
