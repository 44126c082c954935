//! The dynamic metadata of a reply, in envoyproxy/ratelimit's shape.

use serde_json::{Map, Value, json};

use super::status::Status;
use crate::limiter::{Decision, Effect, Verdict};
use crate::policy::{
    BACKEND_KEY, Descriptor, Entry, MODEL_KEY, QuotaGroups, SafeText, Secrets, text,
};

/// The metadata holds the request, the rules and quota groups that the request passed, and those
/// that it did not.
pub fn build(
    decision: &Decision<'_>,
    statuses: &[Status],
    secrets: &Secrets,
) -> Map<String, Value> {
    let request = decision.request;
    let groups = QuotaGroups::new(request, &decision.matches, decision.options.quota_mode);
    let is_group_over = groups_that_are_over(decision, &groups);

    let mut passed = Map::new();
    for found in decision.matches.iter().filter(|found| found.applies() && found.limit.is_some()) {
        let is_over = statuses[found.descriptor].is_over()
            || groups.group_of(found.descriptor).is_some_and(|group| is_group_over[group]);
        if let Some(metadata) = found.rule.metadata.as_ref().filter(|_| !is_over) {
            merge(&mut passed, metadata);
        }
    }
    // A gateway routes the request to one of these.
    let mut backends = Vec::new();
    for (group, is_over) in groups.groups.iter().zip(is_group_over) {
        if let Some(backend) = group.backend.filter(|_| !is_over) {
            backends.push(json!({BACKEND_KEY: text(backend.name), MODEL_KEY: text(backend.model)}));
        }
    }
    let (denied_by, would_deny) = exceeded_rules(decision, secrets);

    let mut fields = Map::new();
    fields.insert("domain".into(), String::from_utf8_lossy(&request.domain).into());
    fields.insert("descriptors".into(), request.descriptors.iter().map(describe).collect());
    if request.hits_addend != 0 {
        fields.insert("hitsAddend".into(), request.hits_addend.into());
    }
    if !passed.is_empty() {
        fields.insert("metadata".into(), passed.into());
    }
    if !backends.is_empty() {
        fields.insert("passedBackends".into(), backends.into());
    }
    for (field, names) in [("denied_by", denied_by), ("would_deny", would_deny)] {
        if !names.is_empty() {
            fields.insert(field.into(), json!(names));
        }
    }
    fields
}

fn groups_that_are_over(decision: &Decision<'_>, groups: &QuotaGroups<'_>) -> Vec<bool> {
    let mut is_over = vec![false; groups.groups.len()];
    for count in &decision.counts {
        if let Some(group) = groups.group_of(count.found.descriptor) {
            is_over[group] |= matches!(count.effect, Effect::Denies | Effect::Spared)
                && count.found.is_in_quota_group(decision.options.quota_mode);
        }
    }
    is_over
}

/// Names the rules that denied the request, and then those that only shadow mode held back.
fn exceeded_rules(decision: &Decision<'_>, secrets: &Secrets) -> (Vec<SafeText>, Vec<SafeText>) {
    let (mut denied_by, mut would_deny) = (Vec::new(), Vec::new());
    for count in &decision.counts {
        let names = match count.effect {
            Effect::Denies if decision.is_denied() => &mut denied_by,
            Effect::Denies if decision.verdict == Ok(Verdict::ShadowDenied) => &mut would_deny,
            Effect::Shadowed => &mut would_deny,
            _ => continue,
        };
        names.push(secrets.title(count.found.rule));
    }
    denied_by.dedup();
    would_deny.dedup();
    (denied_by, would_deny)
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
            (None, _) => {
                into.insert(key.clone(), value.clone());
            }
        }
    }
}
