//! Sets up Sentinel, and TLS between Weir and Redis.

use super::{Authority, Redis};

/// Starts a sentinel that watches `master` under the name `main`.
pub fn sentinel(master: &Redis, quorum: u8, config: &str) -> Redis {
    let watch = format!("sentinel monitor main 127.0.0.1 {} {quorum}", master.port);
    Redis::with(
        "redis-sentinel",
        &format!(
            "{watch}\nsentinel down-after-milliseconds main 1000\nsentinel failover-timeout main 3000\n{config}"
        ),
    )
}

/// Returns the flags with which Weir trusts `trusted` and presents a certificate from `issuer`.
pub fn store_tls_flags(trusted: &Authority, issuer: &Authority) -> String {
    let client = issuer.issue("weir");
    format!(
        "--store-tls-ca {} --store-tls-cert {} --store-tls-key {}",
        trusted.ca, client.cert, client.key
    )
}
