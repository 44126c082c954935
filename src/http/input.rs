//! Reads a JSON body, bounded in size and time.

use std::sync::Arc;

use axum::extract::{FromRequest, Request};
use http::StatusCode;
use http_body_util::{BodyExt, LengthLimitError, Limited};
use serde::de::DeserializeOwned;

use super::{ApiError, App};

/// Any content type is taken, since `curl -d` sends a form's. No body at all reads as `{}`.
pub struct Body<T, const MAX_BYTES: usize = { 64 << 10 }>(pub T);

impl<T: DeserializeOwned, const MAX_BYTES: usize> FromRequest<Arc<App>> for Body<T, MAX_BYTES> {
    type Rejection = ApiError;

    async fn from_request(request: Request, app: &Arc<App>) -> Result<Self, ApiError> {
        let bytes = match tokio::time::timeout(
            app.body_timeout,
            Limited::new(request.into_body(), MAX_BYTES).collect(),
        )
        .await
        {
            Ok(Ok(body)) => body.to_bytes(),
            Ok(Err(error)) if error.is::<LengthLimitError>() => {
                let cause = format!("the body is larger than {} KiB", MAX_BYTES >> 10);
                return Err(ApiError::new(
                    StatusCode::PAYLOAD_TOO_LARGE,
                    "payload_too_large",
                    cause,
                ));
            }
            Ok(Err(error)) => {
                return Err(ApiError::bad_request(format!("cannot read the body: {error}")));
            }
            Err(_) => {
                return Err(ApiError::new(
                    StatusCode::REQUEST_TIMEOUT,
                    "request_timeout",
                    "the body took too long to arrive",
                ));
            }
        };
        parse(&bytes).map(Self)
    }
}

fn parse<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, ApiError> {
    let invalid = |cause: &dyn std::fmt::Display| {
        ApiError::bad_request(format!("Invalid JSON in request body: {cause}"))
    };
    let text = match bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(bytes).trim_ascii_start() {
        [] => b"{}",
        object @ [b'{', ..] => object,
        [0xff, 0xfe, ..] | [0xfe, 0xff, ..] => return Err(invalid(&"it is UTF-16; send UTF-8")),
        // serde would fill a struct from an array too.
        _ => return Err(invalid(&"expected an object")),
    };
    let mut json = serde_json::Deserializer::from_slice(text);
    let value = serde_path_to_error::deserialize(&mut json).map_err(|error| invalid(&error))?;
    json.end().map_err(|error| invalid(&error))?;
    Ok(value)
}
