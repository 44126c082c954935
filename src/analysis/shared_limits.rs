//! Finds limits that all clients share, and that one client's denied requests can spend.
//!
//! A fixed window counts denied requests by default. So a client that is over its own limit goes on
//! using up a shared one, until every other client is denied too.

use hashbrown::HashMap;

use crate::policy::{
    Action, ActionList, Algorithm, Domain, GENERIC_KEY, HeaderMatcher, HeaderTest, Limit, Policy,
    Rule, RuleKind, RuleSet, Secrets, Step, ValueTest,
};

/// The search of a domain ends after this many pairs of rules, so that a huge one is checked quickly.
const MAX_PAIRS: usize = 1_000_000;
/// Envoy gives these keys to constants, so one request may have several values for them.
const CONSTANT_KEYS: [&str; 2] = [GENERIC_KEY, "header_match"];

/// A rule that can deny a request.
struct Enforced<'a> {
    rule: &'a Rule,
    limit: Limit,
    /// The `rateLimits` entries that reach it. It is `None` if the domain's config has no entries.
    sent_by: Option<Vec<&'a ActionList>>,
}

/// Returns one note for each domain that has such limits.
pub fn shared_limit_notes(policy: &Policy, secrets: &Secrets) -> Vec<String> {
    let mut domains: HashMap<&str, (Vec<&Rule>, Vec<&ActionList>)> = HashMap::new();
    for resource in policy.resources() {
        let (rules, rate_limits) = domains.entry(&resource.domain).or_default();
        rules.extend(resource.rules());
        rate_limits.extend(&resource.actions);
    }

    let mut notes = Vec::new();
    for (resource, domain) in policy.with_domains() {
        let Some((rules, rate_limits)) = domains.remove(&*resource.domain) else { continue };
        let pairs = exposed_limits(&enforced_rules(domain, &rules, &rate_limits));
        let Some((shared, own)) = pairs.first() else { continue };
        let others = match pairs.len() - 1 {
            0 => String::new(),
            1 => "; the same goes for 1 more limit of this domain".into(),
            count => format!("; the same goes for {count} more limits of this domain"),
        };
        // Without actions, only the gateway knows which descriptors it sends together.
        let condition =
            if rate_limits.is_empty() { "if one request can match both rules, " } else { "" };
        notes.push(format!(
            "{}: {condition}requests that `{}` denies still count against `{}`, so one client can use that \
             limit up for all who share it; give it `countDenied: false`, or serve with \
             `--count-denied false`{others}",
            shared.origin,
            secrets.hide_rule(own),
            secrets.hide_rule(shared),
        ));
    }
    notes
}

fn enforced_rules<'a>(
    domain: &Domain,
    rules: &[&'a Rule],
    rate_limits: &[&'a ActionList],
) -> Vec<Enforced<'a>> {
    // A descriptor that is sent after the response is in a call of its own, and denies nothing.
    let reached: Vec<(&ActionList, RuleSet)> = rate_limits
        .iter()
        .filter(|rate_limit| !rate_limit.on_stream_done)
        .map(|rate_limit| (*rate_limit, rate_limit.reach(domain)))
        .collect();
    let mut enforced = Vec::new();
    for &rule in rules {
        let Some(limit) = rule.limit.filter(|_| !rule.shadow) else { continue };
        let senders = reached.iter().filter(|(_, rules)| rules.contains(&rule.address()));
        let sent_by =
            (!rate_limits.is_empty()).then(|| senders.map(|(rate_limit, _)| *rate_limit).collect());
        enforced.push(Enforced { rule, limit, sent_by });
    }
    enforced
}

/// Returns each shared limit that is exposed, with a per-client rule whose denials count against it.
fn exposed_limits<'a>(rules: &[Enforced<'a>]) -> Vec<(&'a Rule, &'a Rule)> {
    let (per_client, shared): (Vec<_>, Vec<_>) =
        rules.iter().partition(|enforced| enforced.rule.steps.iter().any(counts_each_value));
    let mut exposed = Vec::new();
    for shared in shared.into_iter().take(MAX_PAIRS / per_client.len().max(1)) {
        let Limit { algorithm, count_denied, amount, .. } = shared.limit;
        if algorithm != Algorithm::FixedWindow || count_denied == Some(false) || amount == 0 {
            continue;
        }
        if per_client.iter().any(|own| is_exception_to(shared.rule, own.rule)) {
            continue;
        }
        let own = per_client.iter().find(|own| {
            // A banned request is charged to nothing.
            own.limit.ban().is_none()
                && is_slower(own.limit, shared.limit)
                && can_apply_together(own.rule, shared.rule)
                && can_be_sent_together(own, shared)
        });
        exposed.extend(own.map(|own| (shared.rule, own.rule)));
    }
    exposed
}

fn counts_each_value(step: &Step) -> bool {
    step.test.exact().is_none() && !step.is_shared()
}

/// Whether the rule names one of the clients that `own` counts, as `user=bob` does beside `user`.
fn is_exception_to(rule: &Rule, own: &Rule) -> bool {
    let names_one = |key: &str| {
        rule.steps.iter().any(|step| &*step.key == key && matches!(step.test, ValueTest::Exact(_)))
    };
    own.steps.iter().filter(|step| counts_each_value(step)).all(|step| names_one(&step.key))
}

/// Otherwise a client can spend the shared limit with allowed requests alone. A limit on requests in
/// flight has no rate, and its denials come back much faster than the upstream's answers.
fn is_slower(own: Limit, shared: Limit) -> bool {
    own.is_in_flight()
        || u128::from(own.amount) * u128::from(shared.period.millis())
            < u128::from(shared.amount) * u128::from(own.period.millis())
}

/// Whether both rules apply to a request that reaches both, and `own` can then deny it alone.
fn can_apply_together(own: &Rule, shared: &Rule) -> bool {
    let displaces = |one: &Rule, other: &Rule| {
        let are_weighed = one.kind != RuleKind::Set && other.kind != RuleKind::Set;
        are_weighed && one.weight > other.weight && !other.always_apply
            || other.name.as_ref().is_some_and(|name| one.replaces.contains(name))
    };
    // Of the set rules that a descriptor matches, a later one applies only with `alwaysApply`.
    let are_rival_sets = [own, shared].iter().all(|rule| rule.kind == RuleKind::Set)
        && !own.always_apply
        && !shared.always_apply;
    let are_alternatives = own.quota_mode && shared.quota_mode;
    !(displaces(own, shared) || displaces(shared, own) || are_rival_sets || are_alternatives)
}

fn can_be_sent_together(own: &Enforced<'_>, shared: &Enforced<'_>) -> bool {
    if need_different_values(own.rule, shared.rule) {
        return false;
    }
    let (Some(own_senders), Some(shared_senders)) = (&own.sent_by, &shared.sent_by) else {
        return !are_for_different_routes(own.rule, shared.rule);
    };
    own_senders.iter().any(|one| {
        shared_senders.iter().any(|other| {
            if std::ptr::eq(*one, *other) {
                // One descriptor reaches one rule of a tree. An unknown action may make several.
                own.rule.kind == RuleKind::Set || one.has_unknown_action()
            } else {
                !conditions(one).any(|a| conditions(other).any(|b| contradict(a, b)))
            }
        })
    })
}

/// Whether the rules are for different values of one key, such as `plan=free` and `plan=paid`.
fn need_different_values(one: &Rule, other: &Rule) -> bool {
    one.steps.iter().filter(|step| !CONSTANT_KEYS.contains(&&*step.key)).any(|step| {
        let Some(value) = step.test.exact() else { return false };
        let mut same_key = other.steps.iter().filter(|other| other.key == step.key);
        same_key.any(|other| other.test.exact().is_some_and(|other| other != value))
    })
}

/// Envoy Gateway starts each descriptor with its route's name, as both the key and the value.
fn are_for_different_routes(one: &Rule, other: &Rule) -> bool {
    let route = |rule: &Rule| {
        let step = rule.steps.first()?;
        (step.test.exact() == Some(&*step.key)).then(|| step.key.clone())
    };
    matches!((route(one), route(other)), (Some(one), Some(other)) if one != other)
}

/// Returns each header test that decides whether the entry is sent, and whether it must pass.
fn conditions(rate_limit: &ActionList) -> impl Iterator<Item = (&HeaderMatcher, bool)> {
    let of_actions = rate_limit.actions.iter().flat_map(|action| {
        let (headers, expect) = match action {
            // Of several tests that must not all pass, no single one is known to fail.
            Action::HeaderValueMatch { headers, expect, .. } if *expect || headers.len() == 1 => {
                (&headers[..], *expect)
            }
            _ => (&[][..], true),
        };
        headers.iter().map(move |matcher| (matcher, expect != matcher.invert))
    });
    rate_limit.only_when.iter().map(|matcher| (matcher, !matcher.invert)).chain(of_actions)
}

/// Whether no request can match both conditions.
fn contradict(
    (one, one_passes): (&HeaderMatcher, bool),
    (other, other_passes): (&HeaderMatcher, bool),
) -> bool {
    use HeaderTest::{Endpoint, Exact, Prefix, Present};

    if one.name != other.name || one.ignore_case || other.ignore_case {
        return false;
    }
    match (&one.test, &other.test) {
        (Present(a), Present(b)) => (*a == one_passes) != (*b == other_passes),
        (Exact(a), Exact(b)) | (Prefix(a), Prefix(b)) if one_passes != other_passes => a == b,
        _ if !(one_passes && other_passes) => false,
        (Exact(a), Exact(b)) => a != b,
        (Exact(whole), Prefix(start)) | (Prefix(start), Exact(whole)) => !whole.starts_with(start),
        (Prefix(a), Prefix(b)) => !a.starts_with(b) && !b.starts_with(a),
        (Endpoint(a), Endpoint(b)) => !a.matches(&b.0) && !b.matches(&a.0),
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use crate::config::tests::{policy, solo};
    use crate::policy::Secrets;

    fn notes(raw: &str) -> Vec<String> {
        let raw = raw
            .replace("OWN", "rateLimit: {unit: DAY, requestsPerUnit: 10}")
            .replace("ALL", "rateLimit: {unit: DAY, requestsPerUnit: 1000}");
        super::shared_limit_notes(&policy(solo(&raw)), &Secrets::none())
    }

    #[test]
    fn only_rules_that_can_meet_in_one_request_get_the_note() {
        let (own, all) = ("key: ip, OWN", "key: site, value: all, ALL");
        let site = "key: site, value: all, rateLimit: {unit: DAY, requestsPerUnit:";
        for (own, shared, count) in [
            (own, all, 1),
            ("key: ip, rateLimit: {inFlight: 5}", all, 1),
            ("key: ip, rateLimit: {unit: DAY, requestsPerUnit: 10, banFor: 1h}", all, 0),
            (own, "key: site, value: all, rateLimit: {inFlight: 1000}", 0),
            (own, "key: site, ALL", 0),
            (own, "key: ip, value: 192.0.2.1, ALL", 0),
            (own, &format!("{site} 1000, countDenied: false}}"), 0),
            (own, &format!("{site} 1000, algorithm: TOKEN_BUCKET}}"), 0),
            (own, &format!("{site} 10}}"), 0),
            (own, &format!("{all}, shadowMode: true"), 0),
            ("key: ip, shadowMode: true, OWN", all, 0),
            ("key: ip, weight: 1, OWN", all, 0),
            ("key: ip, weight: 1, OWN", &format!("{all}, alwaysApply: true"), 1),
            ("key: site, value: other, descriptors: [{key: ip, OWN}]", all, 0),
            ("key: a, value: a, descriptors: [{key: ip, OWN}]", "key: b, value: b, ALL", 0),
        ] {
            let notes = notes(&format!("descriptors: [{{{own}}}, {{{shared}}}]"));
            assert_eq!(notes.len(), count, "{own} and {shared}");
        }
    }

    #[test]
    fn actions_that_exclude_each_other_get_no_note() {
        let on_path = |value, path| {
            format!(
                "{{headerValueMatch: {{descriptorValue: {value}, headers: [{{name: ':path', prefixMatch: {path}}}]}}}}"
            )
        };
        for (shared_path, count) in [("/", 1), ("/search", 0)] {
            let notes = notes(&format!(
                "descriptors:
- {{key: header_match, value: login, descriptors: [{{key: remote_address, OWN}}]}}
- {{key: header_match, value: all, ALL}}
rateLimits: [{{actions: [{}, {{remoteAddress: {{}}}}]}}, {{actions: [{}]}}]",
                on_path("login", "/login"),
                on_path("all", shared_path),
            ));
            assert_eq!(notes.len(), count, "{shared_path}");
        }
    }
}
