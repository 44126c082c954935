//! Counts the calls and connections that a port turns away, and warns of them.
//!
//! Envoy lets a request through when its call fails, so nothing else would show that Weir is
//! limiting nothing.

use std::fmt::Display;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tracing::warn;

/// How long it is until the same warning is given again.
const QUIET: Duration = Duration::from_secs(300);
/// How many different causes of one reason are logged in that time.
const MAX_CAUSES: usize = 5;
/// A cause may quote the caller.
const MAX_CAUSE_CHARS: usize = 300;

/// Why a call or connection was turned away.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    Http1,
    UnexpectedTls,
    TlsHandshake,
    OldApi,
    UnknownMethod,
    UnsupportedCompression,
    BadFraming,
    TooLarge,
    InvalidRequest,
}

impl Reason {
    const ALL: [Self; 9] = [
        Self::Http1,
        Self::UnexpectedTls,
        Self::TlsHandshake,
        Self::OldApi,
        Self::UnknownMethod,
        Self::UnsupportedCompression,
        Self::BadFraming,
        Self::TooLarge,
        Self::InvalidRequest,
    ];

    fn label(self) -> &'static str {
        match self {
            Self::Http1 => "http1",
            Self::UnexpectedTls => "unexpected_tls",
            Self::TlsHandshake => "tls_handshake",
            Self::OldApi => "old_api",
            Self::UnknownMethod => "unknown_method",
            Self::UnsupportedCompression => "unsupported_compression",
            Self::BadFraming => "bad_framing",
            Self::TooLarge => "too_large",
            Self::InvalidRequest => "invalid_request",
        }
    }

    fn remedy(self) -> &'static str {
        match self {
            Self::Http1 => "give Envoy's cluster for Weir `http2_protocol_options`",
            Self::UnexpectedTls => {
                "give Weir --grpc-tls-cert, or take the `transport_socket` from Envoy's cluster"
            }
            Self::TlsHandshake => {
                "check that the client uses TLS, and that each side trusts the other's certificate"
            }
            Self::OldApi => "set `transport_api_version: V3` in Envoy's `rate_limit_service`",
            Self::UnknownMethod => "point only Envoy's rate limit filters at this port",
            Self::UnsupportedCompression => "have the client use gzip or no compression",
            Self::BadFraming => "check the client, and any proxy between it and Weir",
            Self::TooLarge => "have Envoy send fewer or shorter descriptors and headers",
            Self::InvalidRequest => "check the filter's `domain` and the route's `rate_limits`",
        }
    }
}

/// The calls and connections that one port has turned away.
#[derive(Default)]
pub struct Refusals {
    by_reason: [Tally; Reason::ALL.len()],
    shed: Tally,
}

#[derive(Default)]
struct Tally {
    count: AtomicU64,
    /// The causes that were lately logged, and when.
    logged: Mutex<Vec<(String, Instant)>>,
}

impl Refusals {
    /// How many calls were shed under overload, or were cancelled while they waited for their turn.
    pub fn shed(&self) -> u64 {
        self.shed.count.load(Relaxed)
    }

    /// Each reason's label, with its count.
    pub fn totals(&self) -> Vec<(&'static str, u64)> {
        let total = |reason: Reason| self.by_reason[reason as usize].count.load(Relaxed);
        Reason::ALL.iter().map(|reason| (reason.label(), total(*reason))).collect()
    }
}

impl Tally {
    fn is_due(&self, cause: &str, now: Instant) -> bool {
        let mut logged = self.logged.lock();
        logged.retain(|(_, at)| now.duration_since(*at) < QUIET);
        if logged.len() == MAX_CAUSES || logged.iter().any(|(known, _)| known == cause) {
            return false;
        }
        logged.push((cause.to_owned(), now));
        true
    }
}

/// Records the refusals of one connection.
pub struct RefusalRecorder {
    pub port: Arc<Refusals>,
    pub peer: String,
}

impl RefusalRecorder {
    pub fn record_dropped(&self, shed: u64, cancelled: u64) {
        if shed + cancelled > 0 {
            self.port.shed.count.fetch_add(shed + cancelled, Relaxed);
        }
        if shed > 0 && self.port.shed.is_due("", Instant::now()) {
            warn!(
                peer = self.peer,
                "more calls come than can be decided in time, so some are shed, and Envoy lets their requests \
                 through unless it has `failure_mode_deny`; add replicas or cores"
            );
        }
    }

    pub fn record(&self, reason: Reason, cause: impl Display) {
        self.record_many(1, reason, cause);
    }

    pub fn record_many(&self, count: u32, reason: Reason, cause: impl Display) {
        let tally = &self.port.by_reason[reason as usize];
        tally.count.fetch_add(count.into(), Relaxed);
        let cause: String = cause.to_string().chars().take(MAX_CAUSE_CHARS).collect();
        if tally.is_due(&cause, Instant::now()) {
            let (peer, remedy) = (&self.peer, reason.remedy());
            warn!(peer, reason = reason.label(), "refused a client: {cause}; {remedy}");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_few_causes_are_each_logged_once_in_a_while() {
        let (tally, start) = (Tally::default(), Instant::now());
        let due = ["a", "a", "b", "c", "d", "e", "f"].map(|cause| tally.is_due(cause, start));
        assert_eq!(due, [true, false, true, true, true, true, false]);
        assert!(!tally.is_due("a", start + QUIET / 2));
        assert!(tally.is_due("a", start + QUIET));
    }
}
