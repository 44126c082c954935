//! Opens connections. Passwords and certificates are read for each, so they can be rotated.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::io::tcp::TcpSettings;
use redis::{
    AsyncConnectionConfig, Client, ClientTlsConfig, ConnectionAddr, IntoConnectionInfo,
    RedisConnectionInfo, RedisError, TlsCertificates,
};
use tokio::runtime::Handle;
use tokio::task::spawn_blocking;

use super::failure::Failure;
use super::names::Names;
use super::tls_names::{PinnedHost, TlsNames, is_bad_certificate};
use super::url::{Address, Location};

#[derive(Clone)]
pub struct RedisSettings {
    pub location: Location,
    /// These two take the place of the URL's.
    pub username: Option<String>,
    pub password: Option<Secret>,
    /// A file that holds `PASSWORD` or `USER:PASSWORD`, in place of `password`.
    pub auth_file: Option<PathBuf>,
    pub sentinel_username: Option<String>,
    pub sentinel_password: Option<Secret>,
    pub tls: TlsFiles,
    pub tls_names: Arc<TlsNames>,
    pub key_prefix: String,
    /// The usual wait for a call, from which the breaker takes its patience.
    pub timeout: Duration,
    /// Told how many requests each round trip carried, and how long it took.
    pub on_round_trip: Arc<dyn Fn(usize, Duration) + Send + Sync>,
    /// Each core's runtime. With none, lanes run on the one that opens the store.
    pub cores: Vec<Handle>,
}

#[derive(Clone)]
pub enum Secret {
    Text(String),
    File(PathBuf),
}

#[derive(Clone, Default)]
pub struct TlsFiles {
    /// In place of the system's roots.
    pub ca: Option<PathBuf>,
    /// A client certificate and its key.
    pub identity: Option<(PathBuf, PathBuf)>,
    pub insecure: bool,
}

impl Secret {
    fn read(&self) -> Result<String, Failure> {
        match self {
            Self::Text(text) => Ok(text.clone()),
            Self::File(path) => Ok(String::from_utf8_lossy(&read(path)?)
                .trim_start_matches('\u{feff}')
                .trim_end_matches(['\r', '\n'])
                .into()),
        }
    }
}

fn read(path: &Path) -> Result<Vec<u8>, Failure> {
    fs::read(path).map_err(|error| Failure::broken(format!("{}: {error}", path.display())))
}

/// Reads a user, if there is one, and a password, as envoyproxy/ratelimit reads `REDIS_AUTH_FILE`.
fn read_auth_file(path: &Path) -> Result<(Option<String>, String), Failure> {
    let text = Secret::File(path.into()).read()?;
    let text = text.trim();
    if text.is_empty() {
        return Err(Failure::broken(format!(
            "{}: the file is empty; it must hold PASSWORD or USER:PASSWORD",
            path.display()
        )));
    }
    let (user, password) = text.split_once(':').unwrap_or(("", text));
    Ok(((!user.is_empty()).then(|| user.to_owned()), password.to_owned()))
}

fn read_pem(path: &Path) -> Result<Vec<u8>, Failure> {
    let bytes = read(path)?;
    match memchr::memmem::find(&bytes, b"-----BEGIN ") {
        Some(_) => Ok(bytes),
        None => Err(Failure::broken(format!(
            "{}: this is not a PEM certificate or key",
            path.display()
        ))),
    }
}

type Login = fn(&RedisSettings) -> Result<RedisConnectionInfo, Failure>;

fn login(username: Option<&String>, password: Option<String>) -> RedisConnectionInfo {
    let login = RedisConnectionInfo::default().set_skip_set_lib_name();
    let login = username.into_iter().fold(login, RedisConnectionInfo::set_username);
    password.into_iter().fold(login, RedisConnectionInfo::set_password)
}

impl RedisSettings {
    pub fn new(location: Location, key_prefix: String, timeout: Duration) -> Self {
        let tls = TlsFiles::default();
        Self {
            location,
            username: None,
            password: None,
            auth_file: None,
            sentinel_username: None,
            sentinel_password: None,
            tls,
            tls_names: Arc::default(),
            key_prefix,
            timeout,
            on_round_trip: Arc::new(|_, _| ()),
            cores: Vec::new(),
        }
    }

    /// Finds the faults that no amount of retrying would mend.
    pub(super) fn validate(&self) -> Result<(), Failure> {
        self.sentinel_login()?;
        self.client(self.tcp(&Address { host: "localhost".into(), port: 0 }), self.login()?)
            .map(drop)
    }

    /// How long a connection may stay silent before it is given up.
    pub(super) fn patience(&self) -> Duration {
        (self.timeout * 3).max(Duration::from_secs(1))
    }

    pub(super) async fn patiently<T>(
        &self,
        work: impl Future<Output = Result<T, Failure>>,
    ) -> Result<T, Failure> {
        tokio::time::timeout(self.patience(), work).await.unwrap_or(Err(Failure::Silent))
    }

    pub(super) fn tcp(&self, Address { host, port }: &Address) -> ConnectionAddr {
        let (host, port) = (host.clone(), *port);
        match self.location.tls {
            true => {
                ConnectionAddr::TcpTls { host, port, insecure: self.tls.insecure, tls_params: None }
            }
            false => ConnectionAddr::Tcp(host, port),
        }
    }

    pub(super) async fn connect(
        &self,
        address: ConnectionAddr,
    ) -> Result<MultiplexedConnection, Failure> {
        self.open(address, Self::login).await
    }

    pub(super) async fn connect_to_sentinel(
        &self,
        address: &Address,
    ) -> Result<MultiplexedConnection, Failure> {
        self.open(self.tcp(address), Self::sentinel_login).await
    }

    async fn open(
        &self,
        address: ConnectionAddr,
        login: Login,
    ) -> Result<MultiplexedConnection, Failure> {
        if let ConnectionAddr::TcpTls { host, port, insecure: false, .. } = address {
            return self.open_verified(&Address { host, port }, login).await;
        }
        let client = self.load_client(address, login).await?;
        let config = self.connection_config().set_dns_resolver(Names);
        let connection = client.get_multiplexed_async_connection_with_config(&config).await;
        connection.map_err(|error| self.at_first_contact(error))
    }

    /// Connects under the first name for which the node's certificate is valid. The login is sent
    /// only after that.
    async fn open_verified(
        &self,
        node: &Address,
        login: Login,
    ) -> Result<MultiplexedConnection, Failure> {
        let mut names = self.tls_names.for_node(node, &self.location.topology);
        let config = self.connection_config().set_dns_resolver(PinnedHost(node.host.clone()));
        let mut failure = Failure::Silent;
        for (index, name) in names.iter().enumerate() {
            if index > 0 {
                self.tls_names.try_first(node, name);
            }
            let address = self.tcp(&Address { host: name.clone(), port: node.port });
            let client = self.load_client(address, login).await?;
            match client.get_multiplexed_async_connection_with_config(&config).await {
                Ok(connection) => return Ok(connection),
                Err(error) if !is_bad_certificate(&error) => {
                    return Err(self.at_first_contact(error));
                }
                // The cause must not depend on the order, or each retry would be logged as news.
                Err(error) if *name == node.host => failure = error.into(),
                Err(_) => {}
            }
        }
        names.retain(|name| *name != node.host);
        if names.is_empty() {
            return Err(failure);
        }
        names.sort();
        Err(Failure::broken(format!(
            "{failure}; the certificate of {node} is not valid for the URL's {} either",
            names.join(" or ")
        )))
    }

    /// It reads files, which must not hold up a core.
    async fn load_client(&self, address: ConnectionAddr, login: Login) -> Result<Client, Failure> {
        let settings = self.clone();
        let client = spawn_blocking(move || settings.client(address, login(&settings)?));
        client.await.map_err(|error| Failure::broken(error.to_string()))?
    }

    /// Callers set their own deadlines for replies, which differ from rule to rule.
    fn connection_config(&self) -> AsyncConnectionConfig {
        AsyncConnectionConfig::new()
            .set_connection_timeout(Some(self.patience()))
            .set_response_timeout(None)
    }

    /// What an error means when Redis has not yet answered on this connection.
    pub(super) fn at_first_contact(&self, error: RedisError) -> Failure {
        if !error.is_connection_dropped() || error.is_connection_refusal() {
            return error.into();
        }
        let advice = if self.location.tls {
            "check the client certificate, and Redis's `maxclients`"
        } else {
            "if Redis speaks TLS, write rediss, and if not, check its `maxclients`"
        };
        Failure::broken(format!("{error}; {advice}"))
    }

    fn login(&self) -> Result<RedisConnectionInfo, Failure> {
        let (user_in_file, password) = match &self.auth_file {
            Some(path) => read_auth_file(path).map(|(user, password)| (user, Some(password)))?,
            None => (None, self.password.as_ref().map(Secret::read).transpose()?),
        };
        let url = &self.location;
        let username = self.username.as_ref().or(user_in_file.as_ref()).or(url.username.as_ref());
        Ok(login(username, password.or_else(|| url.password.clone())).set_db(url.database))
    }

    fn sentinel_login(&self) -> Result<RedisConnectionInfo, Failure> {
        let password = self.sentinel_password.as_ref().map(Secret::read).transpose()?;
        Ok(login(self.sentinel_username.as_ref(), password))
    }

    fn client(
        &self,
        address: ConnectionAddr,
        login: RedisConnectionInfo,
    ) -> Result<Client, Failure> {
        let info = address
            .into_connection_info()?
            .set_redis_settings(login)
            .set_tcp_settings(TcpSettings::default().set_nodelay(true));
        Ok(match self.certificates()? {
            Some(certificates) => Client::build_with_tls(info, certificates)?,
            None => Client::open(info)?,
        })
    }

    /// `None` without TLS.
    fn certificates(&self) -> Result<Option<TlsCertificates>, Failure> {
        if !self.location.tls {
            return Ok(None);
        }
        let client_tls = match &self.tls.identity {
            Some((cert, key)) => {
                Some(ClientTlsConfig { client_cert: read_pem(cert)?, client_key: read_pem(key)? })
            }
            None => None,
        };
        Ok(Some(TlsCertificates {
            client_tls,
            root_cert: self.tls.ca.as_deref().map(read_pem).transpose()?,
        }))
    }
}
