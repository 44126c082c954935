//! Finds rules and actions that can never do anything.

use hashbrown::HashSet;

use super::lease_lint;
use crate::policy::{
    Action, ActionList, Domain, GENERIC_KEY, Origin, Policy, Resource, Rule, RuleKind, RuleSet,
    SCOPE_DOMAINS, Secrets, Step, could_satisfy,
};

const MAX_FINDINGS: usize = 50;

/// Returns the warnings for each of [`resources`](Policy::resources), in the same order.
pub fn lint(policy: &Policy, secrets: &Secrets) -> Vec<Vec<String>> {
    // Resources that share a domain may supply each other's actions.
    let mut reached = RuleSet::new();
    let mut findings = Vec::new();
    for (resource, domain) in policy.with_domains() {
        let mut found = Vec::new();
        for rate_limit in &resource.actions {
            if let Some(cause) = rate_limit.early_lease_problem()
                && found.len() < MAX_FINDINGS
            {
                found.push(warning(resource, &rate_limit.origin, cause));
            }
            let rules = rate_limit.reach(domain);
            // A descriptor that brings its own limit needs no rule, and an ambiguous entry may
            // bring one.
            let needs_a_rule = rate_limit.limit.is_none()
                && rate_limit.ambiguity.is_none()
                && !rate_limit.has_unknown_action()
                && !rate_limit.only_returns_lease();
            if rules.is_empty() && needs_a_rule && found.len() < MAX_FINDINGS {
                found.push(warning(
                    resource,
                    &rate_limit.origin,
                    &dead_actions(rate_limit, domain, secrets),
                ));
            }
            reached.extend(&rules);
        }
        findings.push(found);
    }

    // Actions that stand alone are for all of their domain's rules.
    let actions_only = policy
        .resources()
        .iter()
        .filter(|resource| !resource.actions.is_empty() && resource.rules().next().is_none());
    let joined: HashSet<_> = actions_only.map(|resource| &resource.domain).collect();
    let costs = lease_lint::costs_by_domain(policy);
    for ((resource, domain), found) in policy.with_domains().zip(&mut findings) {
        let has_actions = !resource.actions.is_empty() || joined.contains(&resource.domain);
        let dead_rules = resource.rules().filter_map(|rule| {
            let cause = match domain.sets.covering_rule(rule) {
                _ if lease_lint::needs_lease_entry(rule) => {
                    "an entry with the key `weir_lease` returns a lease's id, and is not matched against rules".into()
                }
                _ if let Some(scope) = hiding_scope(policy, resource, rule) => format!(
                    "a descriptor that starts so goes to the rules of `{}`",
                    scope.name
                ),
                Some(earlier) => format!(
                    "the earlier set rule `{}` at {} matches all that it does",
                    secrets.hide_rule(earlier),
                    earlier.origin
                ),
                None if !has_actions || reached.contains(&rule.address()) => return None,
                None => {
                    format!(
                        "no `{}` list can produce it",
                        actions_field(rule.kind == RuleKind::Set)
                    )
                }
            };
            Some(warning(
                resource,
                &rule.origin,
                &format!("the rule `{}` never applies: {cause}", secrets.hide_rule(rule)),
            ))
        });
        found.extend(dead_rules.take(MAX_FINDINGS));

        let Some(costs) = costs.get(&*resource.domain) else { continue };
        let reservations = resource.rules().filter_map(|rule| {
            let problem = costs.reserve_problem(rule)?;
            let cause = format!("the `reserve` of `{}` {problem}", secrets.hide_rule(rule));
            Some(warning(resource, &rule.origin, &cause))
        });
        found.extend(reservations.take(MAX_FINDINGS));
    }
    findings
}

/// Returns the domain that takes the descriptors which the rule waits for, as their scope entry names it.
fn hiding_scope<'a>(policy: &'a Policy, resource: &Resource, rule: &Rule) -> Option<&'a Domain> {
    if !SCOPE_DOMAINS.contains(&&*resource.domain) || rule.kind == RuleKind::Set {
        return None;
    }
    let first = rule.steps.first().filter(|step| &*step.key == GENERIC_KEY)?;
    policy.domain(first.test.exact()?.as_bytes()).filter(|domain| domain.scoped)
}

fn warning(resource: &Resource, origin: &Origin, cause: &str) -> String {
    format!("{origin}: {}: {cause}", resource.name)
}

fn actions_field(is_set: bool) -> &'static str {
    if is_set { "setActions" } else { "actions" }
}

fn dead_actions(rate_limit: &ActionList, domain: &Domain, secrets: &Secrets) -> String {
    let (actions, is_set) = rate_limit.shape();
    let is_same_kind = |rule: &Rule| (rule.kind == RuleKind::Set) == is_set;
    let nearest = domain
        .rules()
        .filter(|rule| could_satisfy(actions, rule))
        .min_by_key(|rule| !is_same_kind(rule));
    let in_order = |rule: &Rule| {
        let keys = actions.iter().filter(|action| !action.is_lease()).map(Action::key);
        rule.steps.iter().map(|step| &*step.key).eq(keys)
    };
    let advice = match nearest {
        Some(rule) if !is_same_kind(rule) => {
            format!(
                ": the rule `{}` needs them under `{}`",
                secrets.hide_rule(rule),
                actions_field(!is_set)
            )
        }
        Some(rule) if !in_order(rule) => {
            format!(": only the order is wrong, as the rule is `{}`", secrets.hide_rule(rule))
        }
        Some(_) => String::new(),
        None => {
            domain.rules().find_map(|rule| misspelling(actions, rule, secrets)).unwrap_or_default()
        }
    };
    format!("the actions [{}] reach no rule{advice}", secrets.hide_actions(rate_limit))
}

/// Says how the actions would reach the rule, if one key or value is all that differs, and only a little.
fn misspelling(actions: &[Action], rule: &Rule, secrets: &Secrets) -> Option<String> {
    let actions: Vec<&Action> = actions.iter().filter(|action| !action.is_lease()).collect();
    let fits = |action: &Action, step: &Step| {
        action.key() == &*step.key
            && action.fixed_value().is_none_or(|value| step.test.matches(value.as_bytes()))
    };
    let mut differing =
        actions.iter().zip(&rule.steps).filter(|(action, step)| !fits(action, step));
    let (action, step) = differing.next().filter(|_| actions.len() == rule.steps.len())?;
    let (part, is_near) = match action.key() == &*step.key {
        true => ("value", is_typo(action.fixed_value()?, step.test.exact()?)),
        false => ("key", is_typo(action.key(), &step.key)),
    };
    let (shown, origin) = (secrets.hide_rule(rule), &rule.origin);
    (is_near && differing.next().is_none())
        .then(|| format!(": the rule `{shown}` at {origin} spells a {part} differently"))
}

/// Whether two words differ only in case, punctuation or a slip or two.
pub(super) fn is_typo(one: &str, other: &str) -> bool {
    let letters = |word: &str| {
        word.chars().filter(|c| c.is_alphanumeric()).take(64).collect::<String>().to_lowercase()
    };
    let (one, other) = (letters(one), letters(other));
    strsim::damerau_levenshtein(&one, &other) <= (one.len().min(other.len()) / 4).min(2)
}

#[cfg(test)]
mod tests {
    use crate::config::tests::{policy, solo};
    use crate::policy::Secrets;

    fn lint(raw: &str) -> Vec<String> {
        let raw = raw.replace("LIMIT", "rateLimit: {unit: DAY, requestsPerUnit: 1}");
        let raw = raw
            .replace("PLAN", "{requestHeaders: {headerName: x-plan, descriptorKey: plan}}")
            .replace("IP", "{remoteAddress: {}}")
            .replace("LEASE", "{metadata: {descriptorKey: weir_lease, metadataKey: {key: envoy.filters.http.ratelimit, path: [{key: weir_lease}]}}}");
        super::lint(&policy(solo(&raw)), &Secrets::none())
            .concat()
            .iter()
            .map(|warning| warning.replace(" default.app:", ""))
            .collect()
    }

    const TREE: &str =
        "descriptors: [{key: plan, value: free, descriptors: [{key: remote_address, LIMIT}]}]";

    #[test]
    fn what_lines_up_or_cannot_be_known_is_not_warned_of() {
        for actions in ["[]", "[{actions: [PLAN, IP]}]", "[{actions: [{novel: {}}]}]"] {
            assert_eq!(lint(&format!("{TREE}\nrateLimits: {actions}")), [""; 0]);
        }
        let optional = "{requestHeaders: {headerName: x, descriptorKey: x, skipIfAbsent: true}}";
        assert_eq!(
            lint(&format!("{TREE}\nrateLimits: [{{actions: [PLAN, {optional}, IP]}}]")),
            [""; 0]
        );
    }

    #[test]
    fn dead_actions_and_the_rules_that_they_strand() {
        let stranded = "a.yaml:5: the rule `plan=free > remote_address` never applies: no `actions` list can produce it";
        for (rate_limit, expected) in [
            (
                "actions: [IP, PLAN]",
                "[remote_address, plan] reach no rule: only the order is wrong, as the rule is `plan=free > remote_address`",
            ),
            ("actions: [PLAN]", "[plan] reach no rule"),
            (
                "actions: [{genericKey: {descriptorKey: plan, descriptorValue: paid}}, IP]",
                "[plan=paid, remote_address] reach no rule",
            ),
            (
                "setActions: [PLAN, IP]",
                "[plan, remote_address] reach no rule: the rule `plan=free > remote_address` needs them under `actions`",
            ),
        ] {
            assert_eq!(
                lint(&format!("{TREE}\nrateLimits: [{{{rate_limit}}}]")),
                [&format!("a.yaml:6: the actions {expected}"), stranded]
            );
        }
    }

    #[track_caller]
    fn expect(raw: &str, parts: &[&str]) {
        let warnings = lint(raw);
        assert_eq!(warnings.len(), parts.len(), "{raw}\n{warnings:#?}");
        for (warning, part) in warnings.iter().zip(parts) {
            assert!(warning.contains(part), "{raw}\n{warning}");
        }
    }

    #[test]
    fn a_reservation_needs_a_check_and_a_late_cost() {
        let rule = "key: plan, rateLimit: {unit: DAY, requestsPerUnit: 9, reserve: 2}";
        let check = "{actions: [PLAN], hitsAddend: {number: 0}}";
        let late = |actions| {
            format!("{{actions: [{actions}], hitsAddend: {{number: 3}}, applyOnStreamDone: true}}")
        };
        let (cost, early) = (late("PLAN"), "{actions: [PLAN], hitsAddend: {number: 3}}");
        for (entries, parts) in [
            (String::new(), &[][..]),
            (format!("{check}, {cost}"), &[]),
            (format!("{check}, {}", late("PLAN, LEASE")), &[]),
            (format!("{check}, {}", late("LEASE")), &[]),
            ("{actions: [PLAN], type: TOKEN}".into(), &[]),
            ("{actions: [{novel: {}}]}".into(), &[]),
            (
                format!("{{actions: [PLAN]}}, {cost}"),
                &["of `plan` holds nothing, since only a check"],
            ),
            (check.into(), &["no real cost replaces it"]),
            (format!("{check}, {early}, {cost}"), &["ends another request's reservation"]),
        ] {
            expect(&format!("descriptors: [{{{rule}}}]\nrateLimits: [{entries}]"), parts);
        }
    }

    #[test]
    fn a_rule_behind_the_scope_entry_of_another_resource_is_warned_of() {
        let rule = |scope| {
            format!(
                "- {{key: generic_key, value: {scope}, rate_limit: {{unit: day, requests_per_unit: 1}}}}\n"
            )
        };
        let rules = rule("default.app") + &rule("default.other");
        for (domain, count) in [("crd", 1), ("solo.io", 1), ("edge", 0)] {
            let app = solo("descriptors: [{key: user}]");
            let policy = policy(format!("{app}\n---\ndomain: {domain}\ndescriptors:\n{rules}"));
            let warnings = super::lint(&policy, &Secrets::none()).concat();
            assert_eq!(warnings.len(), count, "{warnings:?}");
            assert!(warnings.iter().all(|text| text.ends_with("the rules of `default.app`")));
        }
    }

    #[test]
    fn a_reservation_in_quota_mode_is_warned_of() {
        let policy = policy(
            "domain: a\ndescriptors: [{key: k, quota_mode: true, rate_limit: {unit: day, requests_per_unit: 9, reserve: 2}}]",
        );
        let warnings = super::lint(&policy, &Secrets::none()).concat();
        assert!(matches!(&warnings[..], [only] if only.contains("several quota groups")));
    }

    #[test]
    fn a_lease_id_is_for_no_rule_and_only_for_the_end_of_a_request() {
        let with = |entry| format!("{TREE}\nrateLimits: [{{actions: [PLAN, IP]}}, {{{entry}}}]");
        expect(&with("actions: [LEASE], applyOnStreamDone: true"), &[]);
        expect(&with("actions: [PLAN, LEASE, IP], applyOnStreamDone: true"), &[]);
        expect(&with("actions: [IP, PLAN, LEASE], applyOnStreamDone: true"), &["only the order"]);
        expect(&with("actions: [PLAN, IP, LEASE]"), &["it turns limiting off"]);
        expect("descriptors: [{key: weir_lease, LIMIT}]", &["is not matched against rules"]);
    }

    #[test]
    fn a_set_rule_is_hidden_by_an_earlier_one_that_asks_for_less() {
        let warnings = lint(
            "setDescriptors:
- {simpleDescriptors: [{key: a, value: x}, {key: b}], LIMIT}
- {simpleDescriptors: [{key: a, valueRegex: 'x.*'}], LIMIT}
- {simpleDescriptors: [{key: a}], LIMIT}
- {simpleDescriptors: [{key: a, value: xy}], LIMIT}
- {simpleDescriptors: [{key: a}, {key: c}], alwaysApply: true, LIMIT}",
        );
        assert_eq!(
            warnings,
            [
                "a.yaml:9: the rule `{a=xy}` never applies: the earlier set rule `{a~x.*}` at a.yaml:7 matches all that it does"
            ]
        );
    }
}
