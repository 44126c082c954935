//! Explains why Redis did not serve a request, in words that name the cause and no secret.

use std::sync::Arc;

use redis::RedisError;

use crate::store::StoreError;

/// Every command that Weir sends, in the words of `ACL SETUSER`. Redis does not always say which
/// one a script was refused.
const ACL_COMMANDS: &str = "+evalsha +eval +incr +incrby +pexpire +pttl +mget +set +ping +wait +time +info +select +asking +cluster|slots \
                      +zadd +zcount +zrangebyscore +zrem +zremrangebyrank +zscore \
                      +hget +hset +hdel +hscan +xadd +xrange +xrevrange +scan +unlink";

/// Why a connection or a command failed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Failure {
    /// Redis has not replied, so a reply may still come.
    #[error("Redis does not answer")]
    Timeout,
    #[error("{0}")]
    Other(Arc<str>),
}

impl Failure {
    pub fn other(cause: impl Into<Arc<str>>) -> Self {
        Self::Other(cause.into())
    }
}

/// Returns the server's words without a script's digest or our keys, which may hold a secret.
fn detail(error: &RedisError) -> &str {
    let mut text = error.detail().unwrap_or_default();
    for tail in [" script: ", ", with args beginning"] {
        text = text.split(tail).next().unwrap_or(text);
    }
    text
}

/// Whether a command was refused because its keys are in different slots. Redis has a code for
/// that, but proxies and managed services use words of their own.
pub fn is_cross_slot(error: &RedisError) -> bool {
    let Some(code) = error.code() else { return false };
    let text = format!("{code} {}", detail(error)).to_ascii_lowercase();
    ["crossslot", "cross slot", "cross-slot", "same slot"].iter().any(|words| text.contains(words))
}

impl From<RedisError> for Failure {
    fn from(error: RedisError) -> Self {
        let detail = detail(&error);
        let says = |words: &[&str]| words.iter().any(|word| detail.contains(word));
        match error.code() {
            _ if error.is_timeout() => Self::Timeout,
            // Whatever else is said in answer to a login, such as that there are too many clients,
            // has nothing to do with the password.
            Some(code) if code == "WRONGPASS" || says(&["invalid password"]) => {
                Self::other("authentication failed: the user name or password is wrong")
            }
            // The redis crate drops the code of an error in answer to `SELECT`.
            Some(code) if code == "NOAUTH" || says(&["Authentication required"]) => {
                Self::other("authentication failed: a password is required, and none is set")
            }
            Some(_) if says(&["max number of clients"]) => {
                Self::other("Redis has as many clients as its `maxclients` allows")
            }
            Some(code)
                if code == "NOPERM"
                    || says(&["user executing the script", "ACL failure", "no permissions to"]) =>
            {
                Self::other(format!(
                    "NOPERM {detail}; the user needs {ACL_COMMANDS}, on the keys under --key-prefix"
                ))
            }
            Some(_) if says(&["SELECT is not allowed", "DB index is out of range"]) => {
                Self::other(format!(
                    "the store does not have the URL's database ({detail}); use database 0, or raise \
                     `databases`, which on a cluster is `cluster-databases` and needs Valkey 9"
                ))
            }
            Some(code) => Self::other(format!("{code} {detail}")),
            _ => Self::other(explain_tls_error(error.to_string())),
        }
    }
}

/// The redis crate passes TLS faults on only as text, with rustls's names for them.
fn explain_tls_error(error: String) -> String {
    if let Some((_, alert)) = error.split_once("received fatal alert: ") {
        return format!("Redis refused the TLS handshake ({alert}); check the client certificate");
    }
    let certificate = if error.contains("InvalidClientConfig") {
        "--store-tls-cert"
    } else {
        "Redis's certificate"
    };
    if error.contains("UnsupportedCertVersion") {
        format!("{certificate} is X.509 version 1; issue it again with a subjectAltName")
    } else if error.contains("CaUsedAsEndEntity") {
        format!("{certificate} is a CA's; use one that the CA has signed")
    } else {
        error
    }
}

impl From<Failure> for StoreError {
    fn from(failure: Failure) -> Self {
        Self::Unavailable(match failure {
            Failure::Other(cause) => cause,
            Failure::Timeout => failure.to_string().into(),
        })
    }
}
