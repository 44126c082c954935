//! Opens connections. Every connection to Redis or to a sentinel is opened here.

use redis::aio::MultiplexedConnection;
use redis::io::tcp::TcpSettings;
use redis::{
    AsyncConnectionConfig, Client, ConnectionAddr, IntoConnectionInfo, RedisConnectionInfo,
    RedisError,
};
use tokio::task::spawn_blocking;

use super::dns::Resolver;
use super::failure::Failure;
use super::settings::RedisSettings;
use super::tls_names::{PinnedHost, is_bad_certificate};
use super::url::Address;

/// Reads the login for one kind of server.
type Login = fn(&RedisSettings) -> Result<RedisConnectionInfo, Failure>;

impl RedisSettings {
    /// Finds the faults in the settings that no retry would cure.
    pub fn validate(&self) -> Result<(), Failure> {
        self.sentinel_login()?;
        let any_address = self.tcp_address(&Address { host: "localhost".into(), port: 0 });
        self.client(any_address, self.login()?)?;
        Ok(())
    }

    pub fn tcp_address(&self, address: &Address) -> ConnectionAddr {
        let Address { host, port } = address.clone();
        if self.location.tls {
            ConnectionAddr::TcpTls { host, port, insecure: self.tls.insecure, tls_params: None }
        } else {
            ConnectionAddr::Tcp(host, port)
        }
    }

    pub async fn connect(&self, address: ConnectionAddr) -> Result<MultiplexedConnection, Failure> {
        self.open(address, Self::login).await
    }

    pub async fn connect_to_sentinel(
        &self,
        address: &Address,
    ) -> Result<MultiplexedConnection, Failure> {
        self.open(self.tcp_address(address), Self::sentinel_login).await
    }

    async fn open(
        &self,
        address: ConnectionAddr,
        login: Login,
    ) -> Result<MultiplexedConnection, Failure> {
        #[cfg(test)]
        if let Some(dial) = &self.dial {
            let stream = dial(&address).map_err(RedisError::from)?;
            let config = self.connection_config();
            let (connection, driver) =
                MultiplexedConnection::new_with_config(&login(self)?, stream, config).await?;
            tokio::spawn(driver);
            return Ok(connection);
        }
        if let ConnectionAddr::TcpTls { host, port, insecure: false, .. } = address {
            return self.open_verified(&Address { host, port }, login).await;
        }
        let client = self.load_client(address, login).await?;
        let config = self.connection_config().set_dns_resolver(Resolver);
        let connection = client.get_multiplexed_async_connection_with_config(&config).await;
        connection.map_err(|error| self.handshake_failure(error))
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
        let mut failure = Failure::Timeout;
        for (index, name) in names.iter().enumerate() {
            if index > 0 {
                self.tls_names.try_first(node, name);
            }
            let address = self.tcp_address(&Address { host: name.clone(), port: node.port });
            let client = self.load_client(address, login).await?;
            match client.get_multiplexed_async_connection_with_config(&config).await {
                Ok(connection) => return Ok(connection),
                Err(error) if !is_bad_certificate(&error) => {
                    return Err(self.handshake_failure(error));
                }
                // The cause must not depend on the order, or each retry would be logged as a new failure.
                Err(error) if *name == node.host => failure = error.into(),
                Err(_) => {}
            }
        }
        names.retain(|name| *name != node.host);
        if names.is_empty() {
            return Err(failure);
        }
        names.sort();
        Err(Failure::other(format!(
            "{failure}; the certificate of {node} is not valid for the URL's {} either",
            names.join(" or ")
        )))
    }

    /// This reads files on another thread, so that a slow disk does not hold up a core.
    async fn load_client(&self, address: ConnectionAddr, login: Login) -> Result<Client, Failure> {
        let settings = self.clone();
        let client = spawn_blocking(move || settings.client(address, login(&settings)?));
        client.await.map_err(|error| Failure::other(error.to_string()))?
    }

    /// Callers set their own deadlines for replies, which differ from rule to rule.
    fn connection_config(&self) -> AsyncConnectionConfig {
        AsyncConnectionConfig::new()
            .set_connection_timeout(Some(self.connection_timeout()))
            .set_response_timeout(None)
    }

    /// Explains an error on a connection on which Redis has not yet answered.
    pub fn handshake_failure(&self, error: RedisError) -> Failure {
        if !error.is_connection_dropped() || error.is_connection_refusal() {
            return error.into();
        }
        let advice = if self.location.tls {
            "check the client certificate, and Redis's `maxclients`"
        } else {
            "if Redis speaks TLS, write rediss, and if not, check its `maxclients`"
        };
        Failure::other(format!("{error}; {advice}"))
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
}
