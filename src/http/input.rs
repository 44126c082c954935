//! What routes read from a request, each bounded and checked.

use axum::extract::{FromRequest, FromRequestParts, Path, Request};
use http::StatusCode;
use http::request::Parts;
use http_body_util::{BodyExt, LengthLimitError, Limited};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use utoipa::ToSchema;

use super::ApiError;
use super::values::Fields;
use crate::net::TooSlow;

/// A JSON body. Any content type is taken, since `curl -d` sends a form's. No body at all reads as `{}`.
pub struct Body<T, const MAX_BYTES: usize = { 64 << 10 }>(pub T);

impl<S: Sync, T: DeserializeOwned, const MAX_BYTES: usize> FromRequest<S> for Body<T, MAX_BYTES> {
    type Rejection = ApiError;

    async fn from_request(request: Request, _: &S) -> Result<Self, ApiError> {
        let bytes =
            Limited::new(request.into_body(), MAX_BYTES).collect().await.map_err(|error| {
                if error.is::<LengthLimitError>() {
                    let cause = format!("the body is larger than {} KiB", MAX_BYTES >> 10);
                    ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, "payload_too_large", cause)
                } else if error.source().is_some_and(|source| source.is::<TooSlow>()) {
                    ApiError::new(StatusCode::REQUEST_TIMEOUT, "request_timeout", error)
                } else {
                    ApiError::bad_request(format!("cannot read the body: {error}"))
                }
            })?;
        parse(&bytes.to_bytes()).map(Self)
    }
}

fn parse<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, ApiError> {
    let invalid = |cause: &dyn std::fmt::Display| {
        ApiError::bad_request(format!("Invalid JSON in request body: {cause}"))
    };
    let text = match bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(bytes).trim_ascii_start() {
        [] | b"null" => b"{}",
        [0xff, 0xfe, ..] | [0xfe, 0xff, ..] => return Err(invalid(&"it is UTF-16; send UTF-8")),
        text => text,
    };
    let mut json = serde_json::Deserializer::from_slice(text);
    let Fields(value) =
        serde_path_to_error::deserialize(&mut json).map_err(|error| invalid(&error))?;
    json.end().map_err(|error| invalid(&error))?;
    Ok(value)
}

/// An id or key in a path.
#[derive(ToSchema)]
#[schema(min_length = 1, max_length = 256)]
pub struct Name(pub String);

impl<S: Send + Sync> FromRequestParts<S> for Name {
    type Rejection = ApiError;

    async fn from_request_parts(request: &mut Parts, state: &S) -> Result<Self, ApiError> {
        match Path::<String>::from_request_parts(request, state)
            .await
            .map_err(|error| ApiError::bad_request(error.body_text()))?
        {
            Path(name) if (1..=256).contains(&name.chars().count()) => Ok(Self(name)),
            _ => Err(ApiError::bad_request("the name in the path must have 1 to 256 characters")),
        }
    }
}

/// Why a change is made, for the audit log.
#[derive(Deserialize, ToSchema)]
#[serde(try_from = "String")]
#[schema(max_length = 500)]
pub struct Reason(String);

impl TryFrom<String> for Reason {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        if text.chars().count() > 500 {
            Err("it is longer than 500 characters")
        } else {
            Ok(Self(text))
        }
    }
}

impl Reason {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

/// A body that can give a reason and nothing else.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Why {
    pub reason: Option<Reason>,
}
