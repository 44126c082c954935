//! Bearer tokens.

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

pub struct Auth {
    given: Vec<Token>,
    /// With the tokens that it held when it was last readable.
    file: Option<(PathBuf, Mutex<Vec<Token>>)>,
    /// Whether changes need no token when none is set.
    open: bool,
}

/// Digests all have one length, so comparing them shows nothing of a token's.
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
        let some = |text: &str| {
            Some(parse(text))
                .filter(|tokens| !tokens.is_empty())
                .ok_or(io::Error::other("it holds no token"))
        };
        let named =
            |source: String| move |error: io::Error| io::Error::other(format!("{source}: {error}"));
        let given =
            token.map(some).transpose().map_err(named("--admin-token".into()))?.unwrap_or_default();
        let file = file.map(|path| {
            let tokens = fs::read_to_string(&path)
                .and_then(|text| some(&text))
                .map_err(named(path.display().to_string()))?;
            io::Result::Ok((path, Mutex::new(tokens)))
        });
        Ok(Self { given, file: file.transpose()?, open })
    }

    fn is_set(&self) -> bool {
        !self.given.is_empty() || self.file.is_some()
    }

    /// Whether anybody at all may use the admin API.
    pub(super) fn is_on(&self) -> bool {
        self.is_set() || self.open
    }

    /// For what anyone may do unless a token is set. `None` if there is none.
    pub(super) async fn holder(&self, headers: &HeaderMap) -> Result<Option<Operator>, ApiError> {
        match self.is_set() {
            true => Ok(Some(Operator(self.identify(headers).await?))),
            false => Ok(None),
        }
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
        let matching = tokens.into_iter().fold(None, |found, token| {
            if token.digest.ct_eq(&digest).into() { Some(token.name) } else { found }
        });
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
        match &app.auth {
            auth if auth.is_set() => auth.identify(&request.headers).await.map(Self),
            // A web page can make a browser post to loopback, and only browsers send this header.
            auth if auth.open
                && request
                    .headers
                    .get("sec-fetch-site")
                    .is_some_and(|site| site == "cross-site") =>
            {
                Err(ApiError::new(
                    StatusCode::FORBIDDEN,
                    "forbidden",
                    "another site may not use the admin API",
                ))
            }
            auth if auth.open => Ok(Self("anonymous".into())),
            _ => Err(ApiError::new(
                StatusCode::FORBIDDEN,
                "forbidden",
                "the admin API is off: start the server with --admin-token, --admin-token-file or --admin-open",
            )),
        }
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
