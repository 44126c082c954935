//! The flags for the store that holds the counters.

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, ValueEnum};

use super::ports::cert_and_key;
use super::positive_duration;
use crate::cli::UsageError;
use crate::policy::Fallback;
use crate::store::{Location, RedisSettings, Secret, TlsFiles};

#[derive(Args)]
#[command(next_help_heading = "Store")]
pub struct StoreFlags {
    /// `memory`, or a URL: redis://, redis+unix://, redis+cluster://HOST:PORT,… or
    /// redis+sentinel://HOST:PORT,…/MASTER. Use rediss for TLS.
    // This is parsed later, because clap's errors would repeat the password.
    #[arg(long, value_name = "URL", default_value = "memory")]
    store: String,
    /// How long a decision waits for the store.
    #[arg(long, value_name = "TIME", default_value = "50ms", value_parser = positive_duration)]
    pub store_timeout: Duration,
    /// What to answer when the store fails.
    #[arg(long, value_name = "ANSWER", default_value = "error", ignore_case = true)]
    on_store_error: OnError,
    /// The start of every Redis key.
    #[arg(long, value_name = "TEXT", default_value = "weir:")]
    key_prefix: String,
    /// The most counters to hold in memory. Fewer are held if their keys are very long.
    // A counter takes up to about 270 bytes, so the default leaves the rest of the process 200 MiB of
    // the chart's 512.
    #[arg(long, value_name = "COUNT", default_value = "1200000")]
    pub max_counters: NonZeroUsize,
    /// Keep the memory store's admin records, and its counters of a day or longer, in this file.
    #[arg(long, value_name = "FILE")]
    pub state_file: Option<PathBuf>,
    /// The Redis ACL user, in place of the URL's.
    #[arg(long, value_name = "NAME")]
    store_username: Option<String>,
    /// The Redis password, in place of the URL's.
    #[arg(long, value_name = "SECRET", allow_hyphen_values = true)]
    store_password: Option<String>,
    /// Read the Redis password from this file, at each new connection.
    #[arg(long, value_name = "FILE")]
    store_password_file: Option<PathBuf>,
    /// Read `USER:PASSWORD`, or a password with no colon, from this file, at each new connection.
    #[arg(long, value_name = "FILE")]
    store_auth_file: Option<PathBuf>,
    /// The ACL user for the sentinels.
    #[arg(long, value_name = "NAME")]
    sentinel_username: Option<String>,
    /// The sentinels' own password.
    #[arg(long, value_name = "SECRET", allow_hyphen_values = true)]
    sentinel_password: Option<String>,
    /// Read the sentinels' password from this file.
    #[arg(long, value_name = "FILE")]
    sentinel_password_file: Option<PathBuf>,
    /// Trust this CA for Redis, in place of the system's.
    #[arg(long, value_name = "FILE")]
    store_tls_ca: Option<PathBuf>,
    /// Show Redis this client certificate.
    #[arg(long, value_name = "FILE")]
    store_tls_cert: Option<PathBuf>,
    /// The private key of --store-tls-cert.
    #[arg(long, value_name = "FILE")]
    store_tls_key: Option<PathBuf>,
    /// Do not verify Redis's certificate.
    #[arg(long)]
    store_tls_insecure: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum OnError {
    /// UNAVAILABLE, so that Envoy's failure_mode_deny decides.
    Error,
    /// Let the request through.
    Allow,
    /// Deny the request.
    Deny,
    /// Count in this replica's memory.
    Local,
}

impl StoreFlags {
    pub fn fallback(&self) -> Fallback {
        match self.on_store_error {
            OnError::Error => Fallback::Error,
            OnError::Allow => Fallback::Allow,
            OnError::Deny => Fallback::Deny,
            OnError::Local => Fallback::Local,
        }
    }

    /// A login in `--store` or in a flag wins over one that is only a default, from `REDIS_AUTH` or
    /// `REDIS_AUTH_FILE`.
    pub fn prefer_login_in_url(&mut self, is_given: impl Fn(&str) -> bool) {
        let has_login = self.store.trim().parse().is_ok_and(|url: Location| url.password.is_some());
        let is_in_url = has_login && is_given("store");
        if is_in_url || is_given("store-auth-file") {
            if !is_given("store-username") {
                self.store_username = None;
            }
            if !is_given("store-password") {
                self.store_password = None;
            }
        }
        let has_password =
            is_in_url || is_given("store-password") || is_given("store-password-file");
        if has_password && !is_given("store-auth-file") {
            self.store_auth_file = None;
        }
    }

    /// Returns the settings for Redis, or `None` for the memory store.
    pub fn redis(&self) -> Result<Option<RedisSettings>, UsageError> {
        if self.store.trim().eq_ignore_ascii_case("memory") {
            return Ok(None);
        }
        let location: Location =
            self.store.trim().parse().map_err(|cause| UsageError(format!("--store: {cause}")))?;
        let identity = cert_and_key("store-tls", &self.store_tls_cert, &self.store_tls_key)?;
        if !location.tls && (identity.is_some() || self.store_tls_ca.is_some()) {
            return Err(UsageError(
                "the --store-tls flags need a URL that starts with rediss".into(),
            ));
        }
        let has_password = self.store_password.is_some() || self.store_password_file.is_some();
        if has_password && self.store_auth_file.is_some() {
            return Err(UsageError(
                "--store-auth-file holds the password, so leave out --store-password and --store-password-file"
                    .into(),
            ));
        }
        let secret = |text: &Option<String>, file: &Option<PathBuf>| {
            file.clone().map(Secret::File).or(text.clone().map(Secret::Text))
        };
        Ok(Some(RedisSettings {
            username: self.store_username.clone(),
            password: secret(&self.store_password, &self.store_password_file),
            auth_file: self.store_auth_file.clone(),
            sentinel_username: self.sentinel_username.clone(),
            sentinel_password: secret(&self.sentinel_password, &self.sentinel_password_file),
            tls: TlsFiles {
                ca: self.store_tls_ca.clone(),
                identity,
                insecure: self.store_tls_insecure,
            },
            ..RedisSettings::new(location, self.key_prefix.clone(), self.store_timeout)
        }))
    }
}
