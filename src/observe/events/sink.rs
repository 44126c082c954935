//! Where events go. A sink's URL may hold a secret, so no message here repeats it.

use std::str::FromStr;
use std::time::Duration;

use bytes::Bytes;
use reqwest::Url;
use tokio::io::AsyncWriteExt;

use super::nats::{self, Nats};
use super::send_error::SendError;
use super::webhook::Webhook;

/// This is the timeout of one attempt.
const TIMEOUT: Duration = Duration::from_secs(10);

/// A destination for events, as the user configured it.
#[derive(Clone)]
pub enum Sink {
    Stdout,
    Webhook(Url),
    Nats(Url),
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
                let url = text.parse().ok().filter(Url::has_host);
                url.map(Self::Nats).ok_or("the NATS URL is not valid".into())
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
            Self::Webhook(url) => Connection::Webhook(Webhook::new(url, TIMEOUT)?),
            Self::Nats(url) => Connection::Nats(Nats::start(url, subject, TIMEOUT)),
        })
    }
}

pub enum Connection {
    Stdout,
    Webhook(Webhook),
    Nats(Nats),
}

impl Connection {
    pub fn concurrency(&self) -> usize {
        match self {
            Self::Stdout => 1,
            Self::Webhook(..) => 8,
            Self::Nats(..) => nats::MAX_BATCH,
        }
    }

    pub async fn send(&self, event: Bytes) -> Result<(), SendError> {
        match self {
            Self::Stdout => {
                let mut stdout = tokio::io::stdout();
                let written = async {
                    stdout.write_all(&[&event, &b"\n"[..]].concat()).await.and(stdout.flush().await)
                };
                written.await.map_err(|error| SendError { is_final: true, ..error.into() })
            }
            Self::Webhook(webhook) => webhook.post(event).await,
            Self::Nats(nats) => nats.publish(event).await,
        }
    }
}

#[cfg(test)]
mod tests {
    use crate::support::mutants::mutants;

    #[test]
    fn no_refusal_repeats_a_urls_secret() {
        let seeds = ["stdout", "https://a:hunter2@host/x?k=hunter2", "nats://hunter2@[::1]:4222"];
        let refusals: Vec<_> =
            mutants(&seeds, 2000).filter_map(|text| text.parse::<super::Sink>().err()).collect();
        assert!(refusals.len() > 100 && refusals.iter().all(|cause| !cause.contains("hunter")));
    }
}
