//! Tells which error statuses are refusals, and for what reason.

use std::error::Error;
use std::sync::Arc;

use tonic::{Code, Status};

use super::rate_limit::PATH;
use crate::net::{Reason, RefusalRecorder};

const OLD_PATHS: [&str; 2] = [
    "/envoy.service.ratelimit.v2.RateLimitService/ShouldRateLimit",
    "/pb.lyft.ratelimit.RateLimitService/ShouldRateLimit",
];

/// Carries the reason through tonic, as the source of a status.
#[derive(Debug, thiserror::Error)]
#[error("the call was refused")]
struct Refused(Reason);

pub fn invalid(reason: Reason, cause: String) -> Status {
    let mut status = Status::invalid_argument(cause);
    status.set_source(Arc::new(Refused(reason)));
    status
}

/// Records a call that ended with this status, if that was a refusal.
pub fn record(path: &str, status: &Status, refusals: &RefusalRecorder) {
    if path == PATH {
        if let Some(reason) = reason_for(status) {
            refusals.record(reason, status.message().trim_end_matches('.'));
        }
    } else if OLD_PATHS.contains(&path) {
        refusals.record(Reason::OldApi, format_args!("it calls {path}, an old rate limit API"));
    } else if status.code() == Code::Unimplemented {
        refusals.record(Reason::UnknownMethod, format_args!("it calls {path:?}, which Weir lacks"));
    }
}

fn reason_for(status: &Status) -> Option<Reason> {
    if let Some(Refused(reason)) = status.source().and_then(|source| source.downcast_ref()) {
        return Some(*reason);
    }
    match status.code() {
        // The call was accepted, and the failure to decide it has metrics of its own.
        Code::Unavailable => None,
        Code::Unimplemented => Some(Reason::UnsupportedCompression),
        Code::OutOfRange | Code::ResourceExhausted => Some(Reason::TooLarge),
        _ => Some(Reason::BadFraming),
    }
}
