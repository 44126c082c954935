//! Calls to the admin API.

use anyhow::{Context, bail};
use http::{HeaderValue, Method, StatusCode, header};
use percent_encoding::{NON_ALPHANUMERIC, percent_decode, percent_encode};
use reqwest::Url;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::failure::CallContext;
use crate::cli::UsageError;
use crate::config::one_line;

pub struct Client {
    http: reqwest::blocking::Client,
    /// The server's URL has no slash at its end.
    server: String,
    authorization: Option<HeaderValue>,
}

pub struct Answer {
    /// This is null if the answer had no body.
    pub json: Value,
    /// Why the call may have done nothing, or less than was asked.
    pub warning: Option<String>,
}

impl Answer {
    pub fn read<T: DeserializeOwned>(&self) -> anyhow::Result<T> {
        T::deserialize(&self.json)
            .context("cannot read the answer; use the same version of weir as the server")
    }
}

impl Client {
    pub fn new(
        http: reqwest::blocking::Client,
        mut server: Url,
        authorization: Option<HeaderValue>,
    ) -> Self {
        server.set_fragment(None);
        Self { http, server: server.as_str().trim_end_matches('/').into(), authorization }
    }

    pub fn get(&self, path: &str) -> anyhow::Result<Answer> {
        self.call(Method::GET, path, Vec::new())
    }

    pub fn send(&self, method: Method, path: &str, body: impl Serialize) -> anyhow::Result<Answer> {
        self.call(method, path, serde_json::to_vec(&body)?)
    }

    fn call(&self, method: Method, path: &str, body: Vec<u8>) -> anyhow::Result<Answer> {
        let call = CallContext {
            server: &self.server,
            has_token: self.authorization.is_some(),
            is_change: method != Method::GET,
        };
        // Another server's 200 must not pass for a change that was made.
        let has_no_body =
            method == Method::DELETE || method == Method::PUT && path.starts_with("/limits/");
        let mut request = self.http.request(method, format!("{}{path}", self.server));
        if call.is_change {
            request = request.header(header::CONTENT_TYPE, "application/json").body(body);
        }
        if let Some(authorization) = &self.authorization {
            request = request.header(header::AUTHORIZATION, authorization);
        }
        let response = request.send().map_err(|error| call.unanswered(error))?;
        let (status, headers) = (response.status(), response.headers().clone());
        let body = response.bytes().map_err(|error| call.unanswered(error))?;
        let json = match serde_json::from_slice(&body) {
            Ok(json) if status.is_success() && !has_no_body => json,
            Err(_) if status == StatusCode::NO_CONTENT => Value::Null,
            json => bail!(one_line(&call.refused(status, &headers, &json.unwrap_or_default()))),
        };
        let in_header = headers.get("weir-warning");
        let in_header = in_header.map(|text| percent_decode(text.as_bytes()).decode_utf8_lossy());
        let warning = json["warning"].as_str().or(in_header.as_deref()).map(Into::into);
        Ok(Answer { json, warning })
    }
}

/// Percent-encodes text for a query, or for a part of a path.
pub fn encoded(text: impl AsRef<[u8]>) -> String {
    percent_encode(text.as_ref(), NON_ALPHANUMERIC).to_string()
}

/// Encodes an id or key as one part of a path.
pub fn segment(name: &str) -> Result<String, UsageError> {
    match name {
        // A URL drops these however they are spelt, and the call would go to another route.
        "" | "." | ".." => Err(UsageError(format!("{name:?} cannot be an id or a key"))),
        _ => Ok(encoded(name)),
    }
}
