//! `weir health`, which asks a running server whether it is ready, for images that have no curl.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use clap::Args;
use http::StatusCode;
use reqwest::blocking::Client;
use reqwest::redirect;
use serde_json::Value;

use super::print;
use crate::net::Endpoint;

/// This is shorter than the timeout of the image's health check, so that the cause is printed.
const TIMEOUT: Duration = Duration::from_secs(3);
const WHICH_PORT: &str = "give --http-addr and --http-tls-cert as the server has them";

#[derive(Args)]
#[command(after_help = "Both flags are read from the same variables as those of `weir serve`.")]
pub struct Health {
    /// Where the server serves HTTP: HOST:PORT or unix:PATH.
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:8080")]
    http_addr: Endpoint,
    /// The server's certificate, if it has one. Weir then asks over TLS, and does not verify it.
    #[arg(long, value_name = "FILE")]
    http_tls_cert: Option<PathBuf>,
}

impl Health {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        // A certificate seldom names the loopback address, and this call carries nothing secret.
        let client = Client::builder()
            .tls_danger_accept_invalid_certs(true)
            .no_proxy()
            .redirect(redirect::Policy::none())
            .user_agent("weir")
            .timeout(TIMEOUT);
        let server = reachable(self.http_addr);
        let (client, host) = match &server {
            Endpoint::Tcp(address) => (client, address.as_str()),
            Endpoint::Unix(path) => (client.unix_socket(path.as_path()), "localhost"),
        };
        let scheme = if self.http_tls_cert.is_some() { "https" } else { "http" };
        let client = client.build().context("cannot set up HTTP")?;

        let answer = client.get(format!("{scheme}://{host}/healthcheck")).send();
        let (status, body) = answer
            .and_then(|response| Ok((response.status(), response.bytes()?)))
            .map_err(|error| unanswered(&server, error))?;
        if status == StatusCode::OK && body == "OK" {
            print(&format!("Weir at {server} is ready.\n"))?;
            return Ok(ExitCode::SUCCESS);
        }
        let body: Value = serde_json::from_slice(&body).unwrap_or_default();
        match body["error_description"].as_str() {
            Some(cause) if status == StatusCode::SERVICE_UNAVAILABLE => {
                bail!("Weir at {server} is not ready: {cause}")
            }
            _ => bail!("{server} answered {status}, but not as Weir does; {WHICH_PORT}"),
        }
    }
}

/// A server that listens on every address always serves the IPv4 loopback, even without IPv6.
fn reachable(endpoint: Endpoint) -> Endpoint {
    match endpoint.to_string().parse::<SocketAddr>() {
        Ok(address) if address.ip().is_unspecified() => {
            Endpoint::Tcp(format!("127.0.0.1:{}", address.port()))
        }
        _ => endpoint,
    }
}

fn unanswered(server: &Endpoint, error: reqwest::Error) -> anyhow::Error {
    if error.is_timeout() {
        return anyhow!("{server} did not answer within {} s", TIMEOUT.as_secs());
    }
    let cause = anyhow::Error::from(error).root_cause().to_string();
    anyhow!("{server} gave no answer: {cause}; check that Weir is running, and {WHICH_PORT}")
}
