//! Says which rules a request would match and why it would miss the others, counting nothing.

use std::{ptr, slice};

use serde::Serialize;

use super::lease_notes::{self, ID_PLACEHOLDER};
use crate::policy::{
    Descriptor, Domain, Entry, LEASE_KEY, Limit, Match, MatchStatus, NO_LEASE, Policy, QuotaGroups,
    Request, Rule, RuleKind, RuleSet, Secrets, Step, Target, text,
};

/// The rules that do not apply are listed up to this many.
const MAX_OTHERS: usize = 200;

/// The descriptors that a request becomes, and what each rule makes of them.
#[derive(Debug, Default, Serialize)]
pub struct Explanation {
    /// The way that the request takes, if Envoy's own config was given.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub route: Vec<String>,
    /// Why other rules than these may apply.
    pub unknown: Vec<String>,
    /// The name of a filter that runs first, and may change the request in any way.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub script: Option<String>,
    /// What Envoy sends, in order.
    pub descriptors: Vec<SentDescriptor>,
    /// The `rateLimits` entries that make no descriptor for this request.
    pub not_sent: Vec<UnsentDescriptor>,
    /// The rules that apply come first.
    pub rules: Vec<Verdict>,
    /// How many more rules do not apply.
    pub more_rules: usize,
}

#[derive(Debug, Serialize)]
pub struct SentDescriptor {
    pub domain: String,
    pub entries: Vec<Pair>,
    pub limit_override: Option<String>,
    /// The descriptor's cost, if it has one. Zero is a check, unless the call ends leases.
    pub cost: Option<u64>,
    pub after_response: bool,
    /// Whether the descriptor's call has a `weir_lease` entry, and so reports the end of a request.
    pub ends_leases: bool,
    /// What the descriptor does to slots and reservations.
    pub notes: Vec<String>,
    /// The rules that the descriptor reaches, whether they apply or not.
    pub reaches: Vec<String>,
    /// Why the descriptor reaches no rule, if it reaches none and is not just a lease's id.
    pub reason: Option<String>,
}

#[derive(Debug, Serialize)]
pub struct Pair {
    pub key: String,
    pub value: String,
}

#[derive(Debug, Serialize)]
pub struct UnsentDescriptor {
    pub resource: String,
    pub actions: String,
    pub source: String,
    pub reason: String,
    /// Whether the gateway may send the descriptor after all, because Weir cannot evaluate it.
    pub unknown: bool,
    /// Whether it is unknown only because an earlier filter may add what the request lacks.
    #[serde(skip)]
    pub awaits_filter: bool,
}

/// Whether one rule applies to the request, and why.
#[derive(Debug, Serialize)]
pub struct Verdict {
    pub domain: String,
    pub rule: String,
    pub name: Option<String>,
    pub limit: String,
    pub source: String,
    pub applies: bool,
    /// Why the rule does not apply, or when it can be over its limit and not deny.
    pub reason: Option<String>,
    /// How long the leases and bans of a rule that applies last.
    pub notes: Vec<String>,
}

/// An action that made no entry, and the rules that its descriptor could otherwise have reached.
pub(super) struct MissingEntry {
    pub rules: RuleSet,
    pub key: String,
    /// Whether the whole descriptor was lost, and not only this entry.
    pub drops_descriptor: bool,
    pub unknown: bool,
    pub reason: String,
}

/// Explains descriptors that a person has typed, as [`parse_descriptors`] reads them.
pub fn explain_descriptors(
    policy: &Policy,
    domain: Option<&str>,
    descriptors: &[String],
    secrets: &Secrets,
) -> Result<Explanation, String> {
    let call = parse_descriptors(policy, domain, descriptors)?;
    Ok(explain_all(policy, [&[call], &[]], &[], false, secrets))
}

/// Reads descriptors that are typed as `key=value,key=value`, with `\,` for a comma in a value. The
/// domain may be left out if there is only one.
pub fn parse_descriptors(
    policy: &Policy,
    domain: Option<&str>,
    descriptors: &[String],
) -> Result<Request, String> {
    let domain = match (domain, &policy.domain_names()[..]) {
        (Some(domain), _) | (None, &[domain]) => domain,
        (None, names) => return Err(format!("give the domain, one of: {}", names.join(", "))),
    };
    let entry = |text: &str| {
        let text = text.replace('\0', ",");
        text.split_once('=')
            .map(|(key, value)| Entry::new(key.trim(), value))
            .ok_or(format!("{text:?} is not key=value"))
    };
    let descriptors =
        descriptors.iter().map(|text| text.replace("\\,", "\0").split(',').map(entry).collect());
    Ok(Request::new(domain, descriptors.collect::<Result<Vec<_>, _>>()?))
}

pub(super) fn explain_all(
    policy: &Policy,
    [before, after]: [&[Request]; 2],
    gaps: &[MissingEntry],
    every_domain: bool,
    secrets: &Secrets,
) -> Explanation {
    let mut out = Explanation::default();
    let mut targets = Vec::new();
    let mut matched = RuleSet::new();
    for (request_index, request) in before.iter().chain(after).enumerate() {
        let after_response = request_index >= before.len();
        let matches = policy.matches(request);
        let groups = QuotaGroups::new(request, &matches, false);
        for (index, descriptor) in request.descriptors.iter().enumerate() {
            let target = policy.target(&request.domain, &descriptor.entries);
            let mut reaches: Vec<String> = matches
                .iter()
                .filter(|found| found.descriptor == index)
                .map(|found| secrets.hide_rule(found.rule))
                .collect();
            // The limits of one descriptor have one path.
            reaches.dedup();
            let is_only_an_id = policy.is_only_an_id(&request.domain, descriptor);
            out.descriptors.push(SentDescriptor {
                domain: text(&request.domain),
                entries: pairs(descriptor, secrets),
                limit_override: descriptor
                    .limit
                    .map(|by| Limit::with_caller_limit(None, by).to_string()),
                cost: descriptor.hits_addend,
                after_response,
                ends_leases: request.ends_leases(),
                notes: lease_notes::of_descriptor(request, index, &matches, &groups),
                reason: (reaches.is_empty() && !is_only_an_id)
                    .then(|| why_no_rule(policy, target, secrets)),
                reaches,
            });
            targets.extend(target.filter(|_| !is_only_an_id));
        }
        // A rule that is asked before the response and charged after it is listed once.
        let is_new =
            |found: &&Match<'_>| !after_response || !matched.contains(&found.rule.address());
        out.rules.extend(matches.iter().filter(is_new).map(|found| {
            verdict(
                found.target.domain,
                found.rule,
                found.limit,
                found.applies(),
                describe_match(found, &groups, secrets),
                secrets,
            )
        }));
        matched.extend(matches.iter().map(|found| found.rule.address()));
    }
    out.rules.sort_by_key(|verdict| !verdict.applies);

    let is_asked = |domain: &Domain| {
        every_domain || targets.iter().any(|target| ptr::eq(target.domain, domain))
    };
    let all = policy.with_domains().filter(|(_, domain)| is_asked(domain));
    let mut others = all
        .flat_map(|(resource, domain)| resource.rules().map(move |rule| (domain, rule)))
        .filter(|(.., rule)| !matched.contains(&rule.address()));
    for (domain, rule) in others.by_ref().take(MAX_OTHERS) {
        let sent: Vec<Target> =
            targets.iter().copied().filter(|target| ptr::eq(target.domain, domain)).collect();
        out.rules.push(verdict(
            domain,
            rule,
            rule.limit,
            false,
            Some(why_missed(rule, &sent, gaps, secrets)),
            secrets,
        ));
    }
    out.more_rules = others.count();
    out
}

fn why_no_rule(policy: &Policy, target: Option<Target<'_>>, secrets: &Secrets) -> String {
    let Some(target) = target else {
        return format!(
            "the domain is unknown; the known ones are {}",
            policy.domain_names().join(", ")
        );
    };
    if target.is_set {
        return "no set rule matches".into();
    }
    let mut level = &target.domain.tree;
    for entry in target.entries {
        let Some(node) = level.child(entry) else {
            let Pair { key, value } = Pair::new(entry, target.entries, secrets);
            return format!("no descriptor at this level matches {key}={value}");
        };
        level = &node.children;
    }
    "its last entry lands on a descriptor with no limit".into()
}

fn pairs(descriptor: &Descriptor, secrets: &Secrets) -> Vec<Pair> {
    let entries = &descriptor.entries;
    let mut pairs: Vec<_> =
        entries.iter().map(|entry| Pair::new(entry, entries, secrets)).collect();
    for id in &descriptor.lease_ids {
        let value = if id == NO_LEASE { NO_LEASE } else { ID_PLACEHOLDER };
        pairs.push(Pair { key: LEASE_KEY.into(), value: value.into() });
    }
    pairs
}

impl Pair {
    fn new(entry: &Entry, descriptor: &[Entry], secrets: &Secrets) -> Self {
        let (key, value) = secrets.hide_entry(entry, descriptor);
        Self { key: text(&key), value: text(&value) }
    }
}

fn verdict(
    domain: &Domain,
    rule: &Rule,
    limit: Option<Limit>,
    applies: bool,
    reason: Option<String>,
    secrets: &Secrets,
) -> Verdict {
    Verdict {
        domain: domain.name.to_string(),
        rule: secrets.hide_rule(rule),
        name: rule.name.as_deref().map(Into::into),
        limit: Limit::describe(limit),
        source: rule.origin.to_string(),
        applies,
        reason,
        notes: limit
            .filter(|_| applies)
            .map_or(Vec::new(), |limit| lease_notes::of_limit(limit, rule.shadow)),
    }
}

fn describe_match(
    found: &Match<'_>,
    groups: &QuotaGroups<'_>,
    secrets: &Secrets,
) -> Option<String> {
    let cite = |by: &Rule| format!("`{}` at {}", secrets.hide_rule(by), by.origin);
    match found.status {
        MatchStatus::Applies if found.rule.shadow => {
            Some("in shadow mode, so it never denies".into())
        }
        MatchStatus::Applies => found.is_in_quota_group(false).then(|| when_a_quota_denies(groups)),
        MatchStatus::OutweighedBy(by) => Some(format!(
            "outweighed by {} (weight {} against {})",
            cite(by),
            by.weight,
            found.rule.weight
        )),
        MatchStatus::ReplacedBy(by) => Some(format!("replaced by {}", cite(by))),
        MatchStatus::AfterSetRule(by) => Some(format!("an earlier set rule matched: {}", cite(by))),
    }
}

fn when_a_quota_denies(groups: &QuotaGroups<'_>) -> String {
    match groups.groups.len() {
        _ if groups.has_unlimited_group() => {
            "in quota mode, and never denies this call: another quota group is all in shadow mode, so it always has remaining quota".into()
        }
        1 => "in quota mode, and in this call's only quota group, so it denies when it is over".into(),
        count => format!(
            "in quota mode, so it can be over and not deny: this call is denied only when all {count} of its quota groups are over"
        ),
    }
}

/// Says why none of the descriptors that were `sent` to a rule's domain reached the rule.
fn why_missed(
    rule: &Rule,
    sent: &[Target<'_>],
    gaps: &[MissingEntry],
    secrets: &Secrets,
) -> String {
    let is_set = rule.kind == RuleKind::Set;
    let gap = |wanted: &dyn Fn(&MissingEntry) -> bool| {
        gaps.iter()
            .find(|gap| gap.rules.contains(&rule.address()) && wanted(gap))
            .map(|gap| gap.reason.clone())
    };
    if let Some(reason) = gap(&|gap| gap.unknown) {
        return reason;
    }
    let differs = |step: &Step, entry: &Entry, target: &Target<'_>| {
        let Pair { key, value } = Pair::new(entry, target.entries, secrets);
        let wanted = secrets.hide_under(&step.key, step.test.text().unwrap_or_default());
        format!("{key} is {value:?}, not {wanted:?}")
    };

    let near_miss = sent.iter().filter(|target| target.is_set == is_set).find_map(|target| {
        if is_set {
            let step = rule
                .steps
                .iter()
                .find(|step| !target.entries.iter().any(|entry| step.matches(entry)))?;
            let entry = target.entries.iter().find(|entry| entry.key == step.key.as_bytes());
            return entry
                .map(|entry| differs(step, entry, target))
                .or_else(|| gap(&|gap| gap.key == *step.key));
        }
        if !rule
            .steps
            .iter()
            .map(|step| step.key.as_bytes())
            .eq(target.entries.iter().map(|entry| &*entry.key))
        {
            return None;
        }
        let mut level = &target.domain.tree;
        rule.steps.iter().zip(target.entries).find_map(|(step, entry)| match level.child(entry) {
            _ if !step.matches(entry) => Some(differs(step, entry, target)),
            Some(node) if node.step.test != step.test => {
                let Pair { key, value } = Pair::new(entry, target.entries, secrets);
                let other = secrets.hide_steps(slice::from_ref(&node.step)).next()?;
                Some(format!("{key}={value} matches `{other}` at {} first", node.origin))
            }
            node => {
                level = &node?.children;
                None
            }
        })
    });
    near_miss
        .or_else(|| gap(&|gap| gap.drops_descriptor))
        .or_else(|| gap(&|_| true))
        .unwrap_or_else(|| {
            let keys =
                secrets.hide_steps(&rule.steps).map(|step| step.key).collect::<Vec<_>>().join(", ");
            if is_set {
                format!("no set descriptor has the keys {keys}")
            } else {
                format!("no descriptor has just the keys {keys}, in that order")
            }
        })
}
