//! Checks the bearer tokens that guard the admin API.

use std::path::PathBuf;
use std::sync::Arc;
use std::{fs, io};

use axum::extract::FromRequestParts;
use http::request::Parts;
use http::{HeaderMap, StatusCode, header};
use parking_lot::Mutex;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::input::Reason;
use super::{ApiError, App};
use crate::admin::Actor;

/// The admin tokens, from the flag and from the token file.
pub struct Auth {
    given: Vec<Token>,
    /// The token file, with the tokens that it held when it was last readable.
    file: Option<(PathBuf, Mutex<Vec<Token>>)>,
    /// Whether changes need no token when none is set.
    open: bool,
}

/// Digests all have one length, so comparing them shows nothing of a token's length.
#[derive(Clone)]
struct Token {
    name: Arc<str>,
    digest: [u8; 32],
}

/// The names and secrets of a text that has one `token` or `name:token` a line.
pub fn tokens(text: &str) -> impl Iterator<Item = (&str, &str)> {
    let lines = text.trim_start_matches('\u{feff}').split(['\n', '\r']).map(str::trim);
    lines
        .filter(|line| !line.starts_with('#'))
        .map(|line| line.split_once(':').unwrap_or(("admin", line)))
        .map(|(name, secret)| (name.trim(), secret.trim()))
        .filter(|(_, secret)| !secret.is_empty())
}

fn parse(text: &str) -> Vec<Token> {
    let token = |(name, secret): (&str, &str)| Token {
        name: name.into(),
        digest: Sha256::digest(secret).into(),
    };
    tokens(text).map(token).collect()
}

impl Auth {
    pub fn new(token: Option<&str>, file: Option<PathBuf>, open: bool) -> io::Result<Self> {
        let parse_nonempty = |text: &str| {
            Some(parse(text))
                .filter(|tokens| !tokens.is_empty())
                .ok_or(io::Error::other("it holds no token"))
        };
        let named =
            |source: String| move |error: io::Error| io::Error::other(format!("{source}: {error}"));
        let given = token
            .map(parse_nonempty)
            .transpose()
            .map_err(named("--admin-token".into()))?
            .unwrap_or_default();
        let file = file.map(|path| {
            let tokens = fs::read_to_string(&path)
                .and_then(|text| parse_nonempty(&text))
                .map_err(named(path.display().to_string()))?;
            io::Result::Ok((path, Mutex::new(tokens)))
        });
        Ok(Self { given, file: file.transpose()?, open })
    }

    pub(super) fn is_set(&self) -> bool {
        !self.given.is_empty() || self.file.is_some()
    }

    /// Whether anybody at all may use the admin API.
    pub(super) fn is_on(&self) -> bool {
        self.is_set() || self.open
    }

    /// Identifies the caller of a route that is open to anyone unless a token is set. It gives
    /// `None` if no token is set.
    pub(super) async fn holder(&self, headers: &HeaderMap) -> Result<Option<Operator>, ApiError> {
        if !self.is_set() {
            return Ok(None);
        }
        Ok(Some(Operator(self.identify(headers).await?)))
    }

    /// The name of the request's token. The file is read each time, so a token can be revoked.
    async fn identify(&self, headers: &HeaderMap) -> Result<Arc<str>, ApiError> {
        let refuse = |cause| ApiError::new(StatusCode::UNAUTHORIZED, "unauthorized", cause);
        let value = headers
            .get(header::AUTHORIZATION)
            .and_then(|value| str::from_utf8(value.as_bytes()).ok()?.split_once(' '));
        let (_, secret) = value
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
            .ok_or(refuse("this call needs `Authorization: Bearer TOKEN`"))?;

        let mut tokens = self.given.clone();
        if let Some((path, known)) = &self.file {
            if let Ok(text) = tokio::fs::read_to_string(path).await {
                *known.lock() = parse(&text);
            }
            tokens.extend_from_slice(&known.lock());
        }
        let digest = Sha256::digest(secret.trim());
        // Every token is compared, so that the time taken does not show which one matched.
        let mut matching = None;
        for token in tokens {
            if token.digest.ct_eq(&digest).into() {
                matching = Some(token.name);
            }
        }
        matching.ok_or(refuse("the token is wrong"))
    }
}

/// Someone who may make changes.
pub struct Operator(Arc<str>);

impl Operator {
    pub fn because<'a>(&'a self, reason: Option<&'a Reason>) -> Actor<'a> {
        Actor { who: &self.0, why: reason.map(Reason::as_str) }
    }
}

impl FromRequestParts<Arc<App>> for Operator {
    type Rejection = ApiError;

    async fn from_request_parts(request: &mut Parts, app: &Arc<App>) -> Result<Self, ApiError> {
        let forbid = |cause| Err(ApiError::new(StatusCode::FORBIDDEN, "forbidden", cause));
        if app.auth.is_set() {
            return app.auth.identify(&request.headers).await.map(Self);
        }
        if !app.auth.open {
            return forbid(
                "the admin API is off: start the server with --admin-token, --admin-token-file or --admin-open",
            );
        }
        // A web page can make a browser post to loopback, and only browsers send this header.
        if request.headers.get("sec-fetch-site").is_some_and(|site| site == "cross-site") {
            return forbid("another site may not use the admin API");
        }
        Ok(Self("anonymous".into()))
    }
}

/// Someone who may see the configuration: anyone, unless a token is set.
pub struct Viewer;

impl FromRequestParts<Arc<App>> for Viewer {
    type Rejection = ApiError;

    async fn from_request_parts(request: &mut Parts, app: &Arc<App>) -> Result<Self, ApiError> {
        app.auth.holder(&request.headers).await.map(|_| Self)
    }
}

#[cfg(test)]
mod tests {
    use crate::support::mutants::mutants;

    #[test]
    fn no_text_gives_a_token_that_is_empty_or_spans_lines() {
        for text in mutants(&["\u{feff}ops: one\r\n# a:b\ntwo\n:\n"], 2000) {
            let is_sound =
                |(_, secret): (_, &str)| !secret.trim().is_empty() && secret.lines().count() == 1;
            assert!(super::tokens(&text).all(is_sound), "{text:?}");
        }
    }
}
