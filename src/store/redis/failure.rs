//! Why Redis did not serve, in words that name the cause and no secret.

use std::sync::Arc;

use redis::{ErrorKind, RedisError};

use crate::store::StoreError;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Failure {
    /// No reply, so one may still come.
    #[error("Redis does not answer")]
    Silent,
    #[error("{0}")]
    Broken(Arc<str>),
}

impl Failure {
    pub fn broken(cause: impl Into<Arc<str>>) -> Self {
        Self::Broken(cause.into())
    }
}

impl From<RedisError> for Failure {
    fn from(error: RedisError) -> Self {
        match (error.kind(), error.code()) {
            _ if error.is_timeout() => Self::Silent,
            (ErrorKind::AuthenticationFailed, _) | (_, Some("WRONGPASS")) => {
                Self::broken("authentication failed: the user name or password is wrong")
            }
            (_, Some("NOAUTH")) => {
                Self::broken("authentication failed: a password is required, and none is set")
            }
            // What follows is the script's digest and a line number.
            (_, Some(code)) => {
                let detail = error.detail().unwrap_or_default();
                Self::broken(format!(
                    "{code} {}",
                    detail.split(" script: ").next().unwrap_or(detail)
                ))
            }
            _ => Self::broken(in_words(error.to_string())),
        }
    }
}

/// The redis crate passes TLS faults on only as text, with rustls's names for them.
fn in_words(error: String) -> String {
    if let Some((_, alert)) = error.split_once("received fatal alert: ") {
        return format!("Redis refused the TLS handshake ({alert}); check the client certificate");
    }
    let whose = match error.contains("InvalidClientConfig") {
        true => "--store-tls-cert",
        false => "Redis's certificate",
    };
    if error.contains("UnsupportedCertVersion") {
        format!("{whose} is X.509 version 1; issue it again with a subjectAltName")
    } else if error.contains("CaUsedAsEndEntity") {
        format!("{whose} is a CA's; use one that the CA has signed")
    } else {
        error
    }
}

impl From<Failure> for StoreError {
    fn from(failure: Failure) -> Self {
        Self::Unavailable(match failure {
            Failure::Broken(cause) => cause,
            silent @ Failure::Silent => silent.to_string().into(),
        })
    }
}
