//! The one shape of every error.

use axum::Json;
use axum::response::{IntoResponse, Response};
use http::{HeaderValue, StatusCode, header};
use serde::Serialize;

use crate::store::StoreError;
use crate::{admin, limiter};

#[derive(Debug, Serialize, utoipa::ToSchema)]
pub struct ApiError {
    #[serde(skip)]
    status: StatusCode,
    /// A code for programs, such as `bad_request`.
    error: &'static str,
    /// The cause, for people.
    error_description: String,
}

impl ApiError {
    pub fn new(status: StatusCode, error: &'static str, cause: impl ToString) -> Self {
        Self { status, error, error_description: cause.to_string() }
    }

    pub fn bad_request(cause: impl ToString) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "bad_request", cause)
    }

    pub fn not_found(cause: impl ToString) -> Self {
        Self::new(StatusCode::NOT_FOUND, "not_found", cause)
    }

    pub fn method_not_allowed() -> Self {
        Self::new(
            StatusCode::METHOD_NOT_ALLOWED,
            "method_not_allowed",
            "this route does not take that method",
        )
    }

    pub fn unavailable(cause: impl ToString) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, "service_unavailable", cause)
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let mut response = (self.status, Json(&self)).into_response();
        let headers = response.headers_mut();
        if self.status == StatusCode::SERVICE_UNAVAILABLE {
            headers.insert(header::RETRY_AFTER, HeaderValue::from(1));
        } else if self.status == StatusCode::UNAUTHORIZED {
            headers.insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        response
    }
}

impl From<StoreError> for ApiError {
    fn from(error: StoreError) -> Self {
        Self::unavailable(error)
    }
}

impl From<limiter::Error> for ApiError {
    fn from(error: limiter::Error) -> Self {
        match error {
            limiter::Error::Invalid(cause) => Self::bad_request(cause),
            limiter::Error::NoPolicy => Self::unavailable(error),
            limiter::Error::Store(error) => error.into(),
        }
    }
}

impl From<admin::Error> for ApiError {
    fn from(error: admin::Error) -> Self {
        match error {
            admin::Error::Invalid(cause) => Self::bad_request(cause),
            admin::Error::NotFound(cause) => Self::not_found(cause),
            admin::Error::Store(error) => error.into(),
        }
    }
}
