//! The flags that say where and how the server listens.

use std::path::PathBuf;
use std::time::Duration;

use clap::Args;

use super::{duration, positive_duration};
use crate::cli::UsageError;
use crate::net::{Endpoint, Lifetimes, TlsSettings};

#[derive(Args)]
#[command(next_help_heading = "Ports")]
pub struct Ports {
    /// Where to serve gRPC: HOST:PORT or unix:PATH. `[::]:PORT` is every address, IPv4 and IPv6.
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:8081")]
    pub grpc_addr: Endpoint,
    /// Where to serve HTTP: HOST:PORT or unix:PATH.
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:8080")]
    pub http_addr: Endpoint,
    /// Also serve /rlconfig alone at this address, as envoyproxy/ratelimit's debug port does.
    #[arg(long, value_name = "ADDRESS")]
    pub debug_addr: Option<Endpoint>,
    /// Serve gRPC over TLS with this PEM certificate chain.
    #[arg(long, value_name = "FILE")]
    grpc_tls_cert: Option<PathBuf>,
    /// The private key of --grpc-tls-cert.
    #[arg(long, value_name = "FILE")]
    grpc_tls_key: Option<PathBuf>,
    /// Require gRPC clients to show a certificate from this CA.
    #[arg(long, value_name = "FILE")]
    grpc_tls_client_ca: Option<PathBuf>,
    /// Require this DNS name, IP address or URI in a client's certificate. Repeat to allow more.
    #[arg(long, value_name = "NAME")]
    grpc_tls_client_name: Vec<String>,
    /// Serve HTTP over TLS with this PEM certificate chain.
    #[arg(long, value_name = "FILE")]
    http_tls_cert: Option<PathBuf>,
    /// The private key of --http-tls-cert.
    #[arg(long, value_name = "FILE")]
    http_tls_key: Option<PathBuf>,
    /// Ask a client to reconnect after this long, so that new replicas get traffic.
    #[arg(long, value_name = "TIME", default_value = "5m", value_parser = positive_duration)]
    max_connection_age: Duration,
    /// How long calls may take to finish on a connection that is being closed.
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = duration)]
    connection_grace: Duration,
    /// Ping a gRPC connection this often, and close it if neither an answer nor a call comes.
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = positive_duration)]
    keepalive_interval: Duration,
    /// Close a connection that has made no request for this long.
    #[arg(long, value_name = "TIME", default_value = "2m", value_parser = positive_duration)]
    idle_timeout: Duration,
    /// How long a handshake, a request or the answer to a ping may take to arrive.
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = positive_duration)]
    request_timeout: Duration,
    /// After SIGTERM, report not ready but keep serving for this long.
    #[arg(long, value_name = "TIME", default_value = "2s", value_parser = duration)]
    pub drain_delay: Duration,
}

impl Ports {
    pub fn lifetimes(&self) -> Lifetimes {
        Lifetimes {
            request: self.request_timeout,
            idle: self.idle_timeout,
            keepalive: self.keepalive_interval,
            max_age: self.max_connection_age,
            grace: self.connection_grace,
        }
    }

    pub fn grpc_tls(&self) -> Result<Option<TlsSettings>, UsageError> {
        let (client_ca, client_names) =
            (self.grpc_tls_client_ca.clone(), self.grpc_tls_client_name.clone());
        match cert_and_key("grpc-tls", &self.grpc_tls_cert, &self.grpc_tls_key)? {
            _ if client_ca.is_none() && !client_names.is_empty() => {
                Err(UsageError("--grpc-tls-client-name needs --grpc-tls-client-ca".into()))
            }
            None if client_ca.is_some() => {
                Err(UsageError("--grpc-tls-client-ca needs --grpc-tls-cert".into()))
            }
            files => {
                Ok(files.map(|(cert, key)| TlsSettings { cert, key, client_ca, client_names }))
            }
        }
    }

    pub fn http_tls(&self) -> Result<Option<TlsSettings>, UsageError> {
        let files = cert_and_key("http-tls", &self.http_tls_cert, &self.http_tls_key)?;
        Ok(files.map(|(cert, key)| TlsSettings {
            cert,
            key,
            client_ca: None,
            client_names: Vec::new(),
        }))
    }
}

pub(super) fn cert_and_key(
    flag: &str,
    cert: &Option<PathBuf>,
    key: &Option<PathBuf>,
) -> Result<Option<(PathBuf, PathBuf)>, UsageError> {
    if cert.is_some() != key.is_some() {
        return Err(UsageError(format!("--{flag}-cert and --{flag}-key go together")));
    }
    Ok(cert.clone().zip(key.clone()))
}
