//! Which server to ask, and with what token.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Context;
use clap::Args;
use http::HeaderValue;
use reqwest::{Url, redirect};

use super::client::Client;
use crate::cli::UsageError;
use crate::cli::compat::Variables;
use crate::net::Trust;
use crate::policy::parse_ip;

const DEFAULT_SERVER: &str = "http://127.0.0.1:8080";
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// This is longer than the server's searches may take.
const TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Args)]
#[command(next_help_heading = "Server")]
pub struct Connection {
    /// The HTTP port of any replica [default: http://127.0.0.1:8080]
    #[arg(long, global = true, value_name = "URL")]
    server: Option<String>,
    /// Trust this PEM CA for an https server, beside the system's.
    #[arg(long, global = true, value_name = "FILE")]
    server_ca: Option<PathBuf>,
    /// The server's admin token, as TOKEN or NAME:TOKEN.
    #[arg(long, global = true, value_name = "SECRET", allow_hyphen_values = true)]
    admin_token: Option<String>,
    /// A file of such tokens, one a line. The first is used.
    #[arg(long, global = true, value_name = "FILE")]
    admin_token_file: Option<PathBuf>,
}

impl Connection {
    pub fn client(self, variables: &Variables) -> anyhow::Result<Client> {
        // Templates often leave a variable set but empty.
        let variable = |name: &str| variables.get(name).filter(|value| !value.is_empty()).cloned();
        let server = self.server.or(variable("WEIR_SERVER"));
        let server = parse_server(server.as_deref().unwrap_or(DEFAULT_SERVER))?;
        let ca = self.server_ca.or(variable("WEIR_SERVER_CA").map(Into::into));
        // Either flag outranks both variables.
        let (token, file) = match (self.admin_token, self.admin_token_file) {
            (None, None) => {
                (variable("WEIR_ADMIN_TOKEN"), variable("WEIR_ADMIN_TOKEN_FILE").map(Into::into))
            }
            given => given,
        };
        let authorization = match (token, file) {
            (Some(token), _) => Some(bearer(&token).context("--admin-token")?),
            (None, Some(file)) => {
                let text = std::fs::read_to_string(&file).map_err(anyhow::Error::from);
                Some(text.and_then(|text| bearer(&text)).context(file.display().to_string())?)
            }
            (None, None) => None,
        };
        Ok(Client::new(http_client(&server, ca)?, server, authorization))
    }
}

/// The message never quotes the text, which may hold a password.
fn parse_server(text: &str) -> Result<Url, UsageError> {
    let scheme = if text.contains("://") { "" } else { "http://" };
    let is_plain = |url: &Url| {
        matches!(url.scheme(), "http" | "https")
            && url.username().is_empty()
            && url.password().is_none()
            && url.query().is_none()
    };
    Url::parse(&format!("{scheme}{text}")).ok().filter(is_plain).ok_or_else(|| {
        UsageError(format!("--server: expected an http or https URL such as {DEFAULT_SERVER}"))
    })
}

/// The first token of a text, as `weir serve` reads it.
fn bearer(text: &str) -> anyhow::Result<HeaderValue> {
    let (_, secret) = crate::http::tokens(text).next().context("it holds no token")?;
    HeaderValue::from_bytes(format!("Bearer {secret}").as_bytes())
        .context("the token has a control character")
}

fn http_client(server: &Url, ca: Option<PathBuf>) -> anyhow::Result<reqwest::blocking::Client> {
    let trust = Trust { ca: ca.filter(|_| server.scheme() == "https"), identity: None };
    // A redirect would turn a change into a GET that succeeds.
    let client = reqwest::blocking::Client::builder()
        .redirect(redirect::Policy::none())
        .tls_backend_preconfigured(trust.for_rustls()?)
        .user_agent("weir")
        .connect_timeout(CONNECT_TIMEOUT)
        .timeout(TIMEOUT);
    // A proxy has no way to our loopback, and should not see the token.
    let host = server.host_str().unwrap_or_default().trim_matches(['[', ']']);
    let is_local =
        host == "localhost" || parse_ip(host.as_bytes()).is_some_and(|ip| ip.is_loopback());
    let client = if is_local { client.no_proxy() } else { client };
    client.build().context("cannot set up HTTP")
}
