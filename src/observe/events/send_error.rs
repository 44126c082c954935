//! Why a sink did not take an event.

use std::time::Duration;

#[derive(Clone)]
pub struct SendError {
    pub cause: String,
    /// Whether another try is of no use.
    pub is_final: bool,
    /// How long the sink asks to be left alone.
    pub retry_after: Option<Duration>,
}

impl<E: Into<anyhow::Error>> From<E> for SendError {
    fn from(error: E) -> Self {
        Self { cause: crate::net::causes(&*error.into()), is_final: false, retry_after: None }
    }
}
