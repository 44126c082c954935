//! What a decision carries for Envoy to pass on: response headers, a body and dynamic metadata.

use serde_json::{Map, Value, json};

use super::decision::Usage;
use super::passed_groups::PassedGroups;
use super::{Decision, Limiter};
use crate::policy::{Descriptor, Entry, Match, Request, Rule, Shown, Timestamp};

#[derive(Clone, Debug, Default)]
pub enum ResponseHeaders {
    #[default]
    Off,
    /// envoyproxy/ratelimit's three, with the reset in seconds from now.
    Named(HeaderNames),
    /// With the reset as a Unix time, and for a denial `Retry-After` and a JSON body.
    XRateLimit,
}

#[derive(Clone, Debug)]
pub struct HeaderNames {
    pub limit: String,
    pub remaining: String,
    pub reset: String,
}

impl HeaderNames {
    fn headers(&self, usage: Option<&Usage>) -> Vec<(String, String)> {
        let values = usage.map(|usage| {
            [usage.limit.amount.into(), usage.remaining.into(), usage.reset_seconds()]
        });
        let headers = [&self.limit, &self.remaining, &self.reset]
            .into_iter()
            .zip(values.into_iter().flatten());
        headers.map(|(name, value)| (name.clone(), value.to_string())).collect()
    }
}

impl Decision {
    pub const UNAVAILABLE: &str = "rate_limiter_unavailable";

    fn say(&mut self, body: &Value) {
        self.body = body.to_string().into();
        self.headers.push(("Content-Type".into(), "application/json".into()));
    }

    /// `X-RateLimit-Limit`, `-Remaining` and `-Reset`, and for a denial `Retry-After`.
    pub fn x_ratelimit_headers(&self, now: Timestamp) -> Vec<(&'static str, u64)> {
        if self.is_unavailable {
            return vec![("Retry-After", 1)];
        }
        let Some(usage) = self.tightest() else { return Vec::new() };
        let mut headers = vec![
            ("X-RateLimit-Limit", usage.limit.amount.into()),
            ("X-RateLimit-Remaining", usage.remaining.into()),
            ("X-RateLimit-Reset", (now.0 + usage.reset_ms).div_ceil(1000)),
        ];
        headers.extend(self.denied.then(|| ("Retry-After", usage.reset_seconds().max(1))));
        headers
    }
}

impl Limiter {
    pub(super) fn dress(
        &self,
        decision: &mut Decision,
        request: &Request,
        matches: &[Match<'_>],
        now: Timestamp,
    ) {
        match &self.options.response_headers {
            // In any style, or the client would take it for its own fault.
            _ if decision.is_unavailable => {
                let cause = "The rate limiter is unavailable. Try again in 1 s.";
                decision.headers = vec![("Retry-After".into(), "1".into())];
                decision.say(&json!({"error": Decision::UNAVAILABLE, "error_description": cause, "retry_after": 1}));
            }
            _ if self.options.shadow => {}
            ResponseHeaders::Off => {}
            ResponseHeaders::Named(names) => decision.headers = names.headers(decision.tightest()),
            ResponseHeaders::XRateLimit => {
                decision.headers = decision
                    .x_ratelimit_headers(now)
                    .into_iter()
                    .map(|(name, value)| (name.into(), value.to_string()))
                    .collect();
                if let Some(usage) = decision.tightest().filter(|_| decision.denied) {
                    decision.say(&self.denial(usage, &matches[usage.source]));
                }
            }
        }
        if let Some(names) = &self.options.request_headers {
            decision.upstream_headers = names.headers(decision.tightest_of_all());
        }
        if self.options.dynamic_metadata {
            let groups = PassedGroups::new(decision, request, matches, self.options.quota_mode);
            let mut fields = metadata(decision, request, matches, &groups);
            for (field, denies) in [("denied_by", true), ("would_deny", false)] {
                let names = self.exceeded(decision, matches, denies);
                fields.extend((!names.is_empty()).then(|| (field.into(), json!(names))));
            }
            decision.metadata = Some(fields);
        }
    }

    /// The names of the rules that denied the request, or else of those that only shadow mode held back.
    pub(super) fn exceeded(
        &self,
        decision: &Decision,
        matches: &[Match<'_>],
        denies: bool,
    ) -> Vec<Shown> {
        let rules = decision.exceeded.iter().map(|place| matches[*place as usize].rule);
        let rules =
            rules.filter(|rule| !self.options.is_spared(rule, decision.every_group_is_over));
        let is_wanted = |rule: &&Rule| match denies {
            true => decision.denied && !rule.shadow,
            false => rule.shadow || decision.is_shadowed,
        };
        let mut names: Vec<_> =
            rules.filter(is_wanted).map(|rule| self.admin.secrets.title(rule)).collect();
        names.dedup();
        names
    }

    /// This goes to the end user, so it names no rule and no value.
    fn denial(&self, usage: &Usage, found: &Match<'_>) -> Value {
        let error = match &self.admin.identities {
            identities if found.is_keyed_by(&identities.user) => "user_rate_limit_exceeded",
            identities if found.is_keyed_by(&identities.api_key) => "client_rate_limit_exceeded",
            _ => "rate_limit_exceeded",
        };
        let (limit, wait) = (usage.limit, usage.reset_seconds().max(1));
        let cause = format!(
            "The limit of {} per {} is exceeded. Try again in {wait} s.",
            limit.amount, limit.period
        );
        json!({"error": error, "error_description": cause, "retry_after": wait})
    }
}

/// The request, and the rules and quota groups that it passed, in envoyproxy/ratelimit's shape.
fn metadata(
    decision: &Decision,
    request: &Request,
    matches: &[Match<'_>],
    groups: &PassedGroups<'_>,
) -> Map<String, Value> {
    let mut passed = Map::new();
    for found in matches.iter().filter(|found| found.applies() && found.limit.is_some()) {
        let is_over =
            decision.statuses[found.descriptor].is_over() || groups.excludes(found.descriptor);
        if let Some(metadata) = found.rule.metadata.as_ref().filter(|_| !is_over) {
            merge(&mut passed, metadata);
        }
    }
    let mut fields = Map::new();
    fields.insert("domain".into(), String::from_utf8_lossy(&request.domain).into());
    fields.insert("descriptors".into(), request.descriptors.iter().map(describe).collect());
    if request.hits_addend != 0 {
        fields.insert("hitsAddend".into(), request.hits_addend.into());
    }
    if !passed.is_empty() {
        fields.insert("metadata".into(), passed.into());
    }
    let backends = groups.backends();
    if !backends.is_empty() {
        fields.insert("passedBackends".into(), backends.into());
    }
    fields
}

/// Nothing is masked, since this only goes back to the caller that sent it.
fn describe(descriptor: &Descriptor) -> Value {
    let text = |Entry { key, value }: &Entry| {
        format!("{}={}", String::from_utf8_lossy(key), String::from_utf8_lossy(value))
    };
    let mut fields = json!({ "entries": descriptor.entries.iter().map(text).collect::<Vec<_>>() });
    if let Some(limit) = descriptor.limit {
        fields["limit"] =
            format!("requests_per_unit:{} unit:{}", limit.amount, limit.period.unit().name())
                .into();
    }
    if let Some(hits) = descriptor.hits_addend {
        fields["hitsAddend"] = hits.into();
    }
    fields
}

/// Mappings are merged, and anything else keeps its first value.
fn merge(into: &mut Map<String, Value>, from: &Map<String, Value>) {
    for (key, value) in from {
        match (into.get_mut(key), value) {
            (Some(Value::Object(into)), Value::Object(from)) => merge(into, from),
            (Some(_), _) => {}
            (None, _) => drop(into.insert(key.clone(), value.clone())),
        }
    }
}
