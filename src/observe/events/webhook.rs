//! One POST for each event.

use std::time::{Duration, SystemTime};

use anyhow::Context;
use bytes::Bytes;
use http::{HeaderMap, StatusCode, header};
use reqwest::{Client, Url, redirect};

use super::send_error::SendError;

pub struct Webhook {
    client: Client,
    url: Url,
}

impl Webhook {
    pub fn new(url: Url, timeout: Duration) -> anyhow::Result<Self> {
        // A redirect would turn the POST into a GET, and lose the event without a word.
        let client = Client::builder().redirect(redirect::Policy::none());
        let client = client.user_agent("weir").timeout(timeout).build();
        Ok(Self { client: client.context("cannot set up the webhook")?, url })
    }

    pub async fn post(&self, event: Bytes) -> Result<(), SendError> {
        let post = self
            .client
            .post(self.url.clone())
            .header(header::CONTENT_TYPE, "application/cloudevents+json; charset=utf-8");
        let response = post.body(event).send().await.map_err(reqwest::Error::without_url)?;
        let status = response.status();
        if status.is_success() {
            return Ok(());
        }
        let is_temporary = status.is_server_error()
            || matches!(status, StatusCode::REQUEST_TIMEOUT | StatusCode::TOO_MANY_REQUESTS);
        Err(SendError {
            cause: format!("the webhook answered {status}"),
            is_final: !is_temporary,
            retry_after: retry_after(response.headers()).filter(|_| is_temporary),
        })
    }
}

/// Reads `Retry-After`, which is a number of seconds or a date.
fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let text = headers.get(header::RETRY_AFTER)?.to_str().ok()?.trim();
    let until = || httpdate::parse_http_date(text).ok()?.duration_since(SystemTime::now()).ok();
    text.parse().ok().map(Duration::from_secs).or_else(until)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::support::mutants::mutants;

    #[test]
    fn a_damaged_retry_after_is_ignored_or_read_as_it_stands() {
        let read = |text: &str| {
            retry_after(&HeaderMap::from_iter([(header::RETRY_AFTER, text.parse().ok()?)]))
        };
        let date = "Fri, 31 Dec 9999 23:59:59 GMT";
        assert!(read(date) > read("120") && read("120") == Some(Duration::from_secs(120)));
        for text in mutants(&["120", date], 2000) {
            let Some(wait) = read(&text) else { continue };
            assert!(text.trim().parse() == Ok(wait.as_secs()) || text.contains("GMT"), "{text:?}");
        }
    }
}
