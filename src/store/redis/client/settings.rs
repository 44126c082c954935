//! The settings of the Redis store. Passwords and certificates are read from their files for each
//! connection, so they can be rotated.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use redis::{ClientTlsConfig, RedisConnectionInfo, TlsCertificates};
use tokio::runtime::Handle;

use super::failure::Failure;
use super::tls_names::TlsNames;
use super::url::Location;

/// Where Redis is, how to log in to it, and how long to wait for it.
#[derive(Clone)]
pub struct RedisSettings {
    pub location: Location,
    /// The user name and the password override those in the URL.
    pub username: Option<String>,
    pub password: Option<Secret>,
    /// A file that holds `PASSWORD` or `USER:PASSWORD`. It overrides `password`.
    pub auth_file: Option<PathBuf>,
    pub sentinel_username: Option<String>,
    pub sentinel_password: Option<Secret>,
    pub tls: TlsFiles,
    pub tls_names: Arc<TlsNames>,
    pub key_prefix: String,
    /// How long a decision usually waits. The breaker's and connections' timeouts derive from it.
    pub timeout: Duration,
    /// This is called with the number of requests that a round trip carried, and its duration.
    pub on_round_trip: Arc<dyn Fn(usize, Duration) + Send + Sync>,
    /// Each core's runtime. If there are none, lanes run on the runtime that opens the store.
    pub cores: Vec<Handle>,
    /// A test sets this to replace the network. Everything above the bytes runs as in production.
    #[cfg(test)]
    pub dial: Option<Dial>,
}

/// Opens an in-memory stream that stands for a socket to an address.
#[cfg(test)]
pub type Dial =
    Arc<dyn Fn(&redis::ConnectionAddr) -> std::io::Result<tokio::io::DuplexStream> + Send + Sync>;

/// A password, or the file that holds it.
#[derive(Clone)]
pub enum Secret {
    Text(String),
    File(PathBuf),
}

/// The certificates for TLS connections to Redis.
#[derive(Clone, Default)]
pub struct TlsFiles {
    /// This authority replaces the system's roots.
    pub ca: Option<PathBuf>,
    /// A client certificate and its key.
    pub identity: Option<(PathBuf, PathBuf)>,
    pub insecure: bool,
}

impl RedisSettings {
    pub fn new(location: Location, key_prefix: String, timeout: Duration) -> Self {
        Self {
            location,
            username: None,
            password: None,
            auth_file: None,
            sentinel_username: None,
            sentinel_password: None,
            tls: TlsFiles::default(),
            tls_names: Arc::default(),
            key_prefix,
            timeout,
            on_round_trip: Arc::new(|_, _| ()),
            cores: Vec::new(),
            #[cfg(test)]
            dial: None,
        }
    }

    /// How long a connection may stay silent before it is given up.
    pub fn connection_timeout(&self) -> Duration {
        (self.timeout * 3).max(Duration::from_secs(1))
    }

    /// Fails if `work` takes longer than the [connection timeout](Self::connection_timeout).
    pub async fn with_timeout<T>(
        &self,
        work: impl Future<Output = Result<T, Failure>>,
    ) -> Result<T, Failure> {
        tokio::time::timeout(self.connection_timeout(), work).await.unwrap_or(Err(Failure::Timeout))
    }

    pub(super) fn login(&self) -> Result<RedisConnectionInfo, Failure> {
        let (user_in_file, password) = match &self.auth_file {
            Some(path) => read_auth_file(path).map(|(user, password)| (user, Some(password)))?,
            None => (None, self.password.as_ref().map(Secret::read).transpose()?),
        };
        let url = &self.location;
        let username = self.username.as_ref().or(user_in_file.as_ref()).or(url.username.as_ref());
        Ok(login_as(username, password.or_else(|| url.password.clone())).set_db(url.database))
    }

    pub(super) fn sentinel_login(&self) -> Result<RedisConnectionInfo, Failure> {
        let password = self.sentinel_password.as_ref().map(Secret::read).transpose()?;
        Ok(login_as(self.sentinel_username.as_ref(), password))
    }

    /// Returns `None` if the URL does not ask for TLS.
    pub(super) fn certificates(&self) -> Result<Option<TlsCertificates>, Failure> {
        if !self.location.tls {
            return Ok(None);
        }
        let client_tls = match &self.tls.identity {
            Some((cert, key)) => {
                Some(ClientTlsConfig { client_cert: read_pem(cert)?, client_key: read_pem(key)? })
            }
            None => None,
        };
        let root_cert = self.tls.ca.as_deref().map(read_pem).transpose()?;
        Ok(Some(TlsCertificates { client_tls, root_cert }))
    }
}

impl Secret {
    fn read(&self) -> Result<String, Failure> {
        match self {
            Self::Text(text) => Ok(text.clone()),
            Self::File(path) => Ok(String::from_utf8_lossy(&read_file(path)?)
                .trim_start_matches('\u{feff}')
                .trim_end_matches(['\r', '\n'])
                .into()),
        }
    }
}

fn login_as(username: Option<&String>, password: Option<String>) -> RedisConnectionInfo {
    let mut login = RedisConnectionInfo::default().set_skip_set_lib_name();
    if let Some(username) = username {
        login = login.set_username(username);
    }
    if let Some(password) = password {
        login = login.set_password(password);
    }
    login
}

fn read_file(path: &Path) -> Result<Vec<u8>, Failure> {
    fs::read(path).map_err(|error| Failure::other(format!("{}: {error}", path.display())))
}

/// Reads a user, if there is one, and a password, as envoyproxy/ratelimit reads `REDIS_AUTH_FILE`.
fn read_auth_file(path: &Path) -> Result<(Option<String>, String), Failure> {
    let text = Secret::File(path.into()).read()?;
    let text = text.trim();
    if text.is_empty() {
        return Err(Failure::other(format!(
            "{}: the file is empty; it must hold PASSWORD or USER:PASSWORD",
            path.display()
        )));
    }
    let (user, password) = text.split_once(':').unwrap_or(("", text));
    Ok(((!user.is_empty()).then(|| user.to_owned()), password.to_owned()))
}

fn read_pem(path: &Path) -> Result<Vec<u8>, Failure> {
    let bytes = read_file(path)?;
    if memchr::memmem::find(&bytes, b"-----BEGIN ").is_none() {
        let path = path.display();
        return Err(Failure::other(format!("{path}: this is not a PEM certificate or key")));
    }
    Ok(bytes)
}
