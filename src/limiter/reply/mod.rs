//! What the caller is told of a decision: statuses, and what Envoy is to pass on.
//!
//! `status` gives each descriptor's status, `headers` the rate limit headers, and `metadata` the
//! dynamic metadata.

mod headers;
mod metadata;
mod status;

use std::sync::Arc;

pub use headers::{HeaderNames, ResponseHeaders};
use serde_json::{Map, Value, json};
pub use status::Status;
use status::{CounterStatus, Statuses};

use super::{Decision, Error, Verdict};
use crate::policy::{Identities, LEASE_KEY, Match, Secrets, Timestamp};

/// The settings that say what a reply holds beside its statuses.
#[derive(Default)]
pub struct ReplyOptions {
    pub response_headers: ResponseHeaders,
    /// Whether the response also has a pair of headers for each unit.
    pub per_unit_headers: bool,
    /// The names under which the upstream service is told the usage, if it is.
    pub request_headers: Option<HeaderNames>,
    pub dynamic_metadata: bool,
    pub identities: Identities,
    pub secrets: Arc<Secrets>,
}

/// The answer to a request, before it is written as protobuf or JSON.
#[derive(Debug)]
pub struct Reply {
    pub verdict: Verdict,
    /// Whether the store failed, so that it may or may not have counted the request.
    pub without_store: bool,
    /// There is one for each descriptor, in order.
    pub statuses: Statuses,
    /// These go on the response to the end user.
    pub headers: Vec<(String, String)>,
    /// This is the body of that response, if it is a denial.
    pub body: Vec<u8>,
    /// These go on the request to the upstream service.
    pub upstream_headers: Vec<(String, String)>,
    pub metadata: Option<Map<String, Value>>,
}

impl Reply {
    pub const UNAVAILABLE: &str = "rate_limiter_unavailable";

    pub fn new(decision: &Decision<'_>, options: &ReplyOptions) -> Result<Self, Error> {
        let mut reply = Self {
            verdict: decision.verdict.clone()?,
            without_store: decision.store_error.is_some(),
            statuses: status::statuses(decision),
            headers: Vec::new(),
            body: Vec::new(),
            upstream_headers: Vec::new(),
            metadata: None,
        };
        match reply.verdict {
            Verdict::Allowlisted => return Ok(reply),
            Verdict::Unavailable => reply.explain_outage(),
            _ if decision.options.shadow => {}
            _ => reply.add_response_headers(decision, options),
        }
        if let Some(names) = &options.request_headers {
            reply.upstream_headers = names.headers(status::tightest(&reply.statuses));
        }
        if options.dynamic_metadata {
            reply.metadata = Some(metadata::build(decision, &reply.statuses, &options.secrets));
        }
        if let Some(id) = &decision.lease_id {
            reply.metadata.get_or_insert_default().insert(LEASE_KEY.into(), id.as_str().into());
        }
        Ok(reply)
    }

    /// The one counter that best explains the decision to an end user.
    pub fn tightest(&self) -> Option<&CounterStatus> {
        status::tightest_enforced(&self.statuses)
    }

    /// Gives `X-RateLimit-Limit`, `-Remaining` and `-Reset`, and for a denial `Retry-After`.
    pub fn x_ratelimit_headers(&self, now: Timestamp) -> Vec<(&'static str, u64)> {
        if self.verdict == Verdict::Unavailable {
            return vec![("Retry-After", 1)];
        }
        let Some(usage) = self.tightest() else { return Vec::new() };
        let mut headers = vec![
            ("X-RateLimit-Limit", usage.limit.amount),
            ("X-RateLimit-Remaining", usage.remaining),
            ("X-RateLimit-Reset", (now.0 + usage.reset_ms).div_ceil(1000)),
        ];
        if self.verdict.is_denied() {
            headers.push(("Retry-After", usage.reset_seconds().max(1)));
        }
        headers
    }

    /// This is said whatever the header style, or the end user would take the denial for its own fault.
    fn explain_outage(&mut self) {
        let cause = "The rate limiter is unavailable. Try again in 1 s.";
        self.headers.push(("Retry-After".into(), "1".into()));
        self.set_body(
            &json!({"error": Self::UNAVAILABLE, "error_description": cause, "retry_after": 1}),
        );
    }

    fn add_response_headers(&mut self, decision: &Decision<'_>, options: &ReplyOptions) {
        match &options.response_headers {
            ResponseHeaders::Off => {}
            ResponseHeaders::Named(names) => self.headers = names.headers(self.tightest()),
            ResponseHeaders::XRateLimit => {
                for (name, value) in self.x_ratelimit_headers(decision.now) {
                    self.headers.push((name.into(), value.to_string()));
                }
                if let Some(usage) = self.tightest().filter(|_| self.verdict.is_denied()) {
                    let found = &decision.counts[usage.index].found;
                    self.set_body(&denial_body(usage, found, &options.identities));
                }
            }
        }
        if options.per_unit_headers {
            self.headers.extend(headers::for_each_unit(&decision.counts));
        }
    }

    fn set_body(&mut self, body: &Value) {
        self.body = body.to_string().into();
        self.headers.push(("Content-Type".into(), "application/json".into()));
    }
}

/// This goes to the end user, so it names no rule and no value.
fn denial_body(usage: &CounterStatus, found: &Match<'_>, identities: &Identities) -> Value {
    let error = if found.is_keyed_by(&identities.user) {
        "user_rate_limit_exceeded"
    } else if found.is_keyed_by(&identities.api_key) {
        "client_rate_limit_exceeded"
    } else {
        "rate_limit_exceeded"
    };
    let (limit, wait) = (usage.limit.allowance(), usage.reset_seconds().max(1));
    let cause = format!("The limit of {limit} is exceeded. Try again in {wait} s.");
    json!({"error": error, "error_description": cause, "retry_after": wait})
}
