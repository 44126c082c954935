//! The HTTP port: one module for each group of routes.

mod body;
mod error;
mod json;
mod status;

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::routing::{get, post};
use error::ApiError;
use tokio::sync::watch;

use crate::limiter::Limiter;
use crate::net::Phase;
use crate::source::Publisher;

/// What the routes share.
pub struct App {
    pub limiter: Arc<Limiter>,
    pub publisher: Arc<Publisher>,
    pub phase: watch::Receiver<Phase>,
    /// How long a request's body may take to arrive.
    pub body_timeout: Duration,
}

type State = axum::extract::State<Arc<App>>;

pub fn router(app: App) -> Router {
    Router::new()
        .route("/healthcheck", get(status::healthcheck))
        .route("/livez", get(status::livez))
        .route("/status", get(status::status))
        .route("/rlconfig", get(status::rlconfig))
        .route("/json", post(json::decide))
        .fallback(async || ApiError::not_found("there is no such route"))
        .method_not_allowed_fallback(async || ApiError::method_not_allowed())
        .with_state(Arc::new(app))
}
