//! Where events go. A sink's URL may hold a secret, so no message here repeats it.

use std::str::FromStr;
use std::time::Duration;

use anyhow::Context;
use async_nats::{ConnectOptions, ServerAddr, Subject};
use bytes::Bytes;
use http::{StatusCode, header};
use percent_encoding::percent_decode_str;
use tokio::io::AsyncWriteExt;
use tokio::sync::OnceCell;

#[derive(Clone)]
pub enum Sink {
    Stdout,
    Webhook(reqwest::Url),
    Nats(ServerAddr),
}

impl FromStr for Sink {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.split_once("://").map(|(scheme, _)| scheme) {
            None if text == "stdout" => Ok(Self::Stdout),
            Some("http" | "https") => text
                .parse()
                .map(Self::Webhook)
                .map_err(|error| format!("the webhook's URL is not valid: {error}")),
            Some("nats" | "tls") => {
                text.parse().map(Self::Nats).map_err(|_| "the NATS URL is not valid".into())
            }
            _ => Err("expected stdout, an http:// or https:// URL, or a nats:// URL".into()),
        }
    }
}

impl Sink {
    pub(super) fn kind(&self) -> &'static str {
        match self {
            Self::Stdout => "stdout",
            Self::Webhook(_) => "webhook",
            Self::Nats(_) => "nats",
        }
    }

    pub(super) fn open(&self, subject: &str) -> anyhow::Result<Connection> {
        Ok(match self.clone() {
            Self::Stdout => Connection::Stdout,
            Self::Webhook(url) => {
                // A redirect would turn the POST into a GET, and lose the event without a word.
                let client = reqwest::Client::builder()
                    .redirect(reqwest::redirect::Policy::none())
                    .user_agent("weir")
                    .build();
                Connection::Webhook(client.context("cannot set up the webhook")?, url)
            }
            Self::Nats(address) => {
                Connection::Nats(address.into(), subject.into(), OnceCell::new())
            }
        })
    }
}

pub enum Connection {
    Stdout,
    Webhook(reqwest::Client, reqwest::Url),
    /// Made on first use. After that, the client reconnects by itself.
    Nats(Box<ServerAddr>, Subject, OnceCell<async_nats::Client>),
}

pub struct Refusal {
    pub cause: String,
    /// Whether another try would end the same way, or send the event twice.
    pub is_final: bool,
}

impl<E: Into<anyhow::Error>> From<E> for Refusal {
    fn from(error: E) -> Self {
        let mut causes: Vec<String> = error.into().chain().map(ToString::to_string).collect();
        // Some errors already show their source.
        causes.dedup_by(|source, error| error.contains(&**source));
        Self { cause: causes.join(": "), is_final: false }
    }
}

impl Connection {
    pub fn concurrency(&self) -> usize {
        match self {
            Self::Stdout => 1,
            Self::Webhook(..) => 8,
            Self::Nats(..) => 64,
        }
    }

    pub async fn send(&self, event: Bytes, timeout: Duration) -> Result<(), Refusal> {
        match self {
            Self::Stdout => {
                let mut stdout = tokio::io::stdout();
                let written = async {
                    stdout.write_all(&[&event, &b"\n"[..]].concat()).await.and(stdout.flush().await)
                };
                written.await.map_err(|error| Refusal { is_final: true, ..error.into() })
            }
            Self::Webhook(client, url) => {
                let post = client
                    .post(url.clone())
                    .header(header::CONTENT_TYPE, "application/cloudevents+json; charset=utf-8");
                match post
                    .body(event)
                    .timeout(timeout)
                    .send()
                    .await
                    .map_err(reqwest::Error::without_url)?
                    .status()
                {
                    status if status.is_success() => Ok(()),
                    status => {
                        let may_pass = status.is_server_error()
                            || matches!(
                                status,
                                StatusCode::REQUEST_TIMEOUT | StatusCode::TOO_MANY_REQUESTS
                            );
                        Err(Refusal {
                            cause: format!("the webhook answered {status}"),
                            is_final: !may_pass,
                        })
                    }
                }
            }
            Self::Nats(address, subject, client) => {
                let client =
                    client.get_or_try_init(|| nats_login(address).connect(&**address)).await?;
                if client.connection_state() != async_nats::connection::State::Connected {
                    return Err(anyhow::anyhow!("the connection to NATS is lost").into());
                }
                client.publish(subject.clone(), event).await?;
                let flushed =
                    async { anyhow::Ok(tokio::time::timeout(timeout, client.flush()).await??) };
                flushed.await.map_err(|error| Refusal { is_final: true, ..error.into() })
            }
        }
    }
}

fn nats_login(address: &ServerAddr) -> ConnectOptions {
    let decode = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
    let options = ConnectOptions::new().name("weir");
    match (address.username().map(decode), address.password().map(decode)) {
        (Some(user), Some(password)) => options.user_and_password(user, password),
        (Some(token), None) => options.token(token),
        (None, _) => options,
    }
}
