//! Records which inputs the logs had, and from that finds the rules that could not be judged.

use bytes::Bytes;
use hashbrown::HashMap;

use super::log::{Input, InputSet, Inputs};
use super::needs::{EntryNeeds, Needs};
use crate::policy::{ActionList, Request, Rule, ValueTest};

const MAX_MASKED_KEYS: usize = 256;
const DECISION_LOG_ADVICE: &str =
    "replay a decision log, which `weir serve` writes with --decision-log-all";

#[derive(Default)]
pub struct Coverage {
    /// How many requests of access logs came with each set of inputs. A file has few such sets.
    requests: HashMap<InputSet, u64>,
    pub calls: u64,
    allowed_calls: u64,
    /// The keys whose values a decision log masks.
    masked: Vec<Bytes>,
}

/// Why a rule's figures are less than the truth.
pub struct Gap {
    /// Whether the figures say nothing at all.
    pub is_total: bool,
    pub reason: String,
}

/// Maps each rule's address to the `rateLimits` entries that could reach it.
pub type Routes<'a> = HashMap<usize, Vec<(&'a ActionList, &'a EntryNeeds)>>;

pub fn routes<'a>(needs: &'a Needs<'a>) -> Routes<'a> {
    let mut routes = Routes::new();
    for rate_limit in needs.filters.iter().flat_map(|filter| &filter.rate_limits) {
        let Some(domain) = needs.policy.domain(rate_limit.resource.domain.as_bytes()) else {
            continue;
        };
        for rule in rate_limit.written.reach(domain) {
            routes
                .entry(rule)
                .or_default()
                .push((rate_limit.written, &needs.rate_limits[rate_limit.index]));
        }
    }
    routes
}

/// Whether a value looks like a mask from [`Secrets`](crate::policy::Secrets): at most 8 bytes, `…`
/// and a hash.
pub fn is_masked(value: &[u8]) -> bool {
    let Some((start, hash)) = value.split_last_chunk::<12>() else { return false };
    // The decision log ends a value that is not UTF-8 in the same way.
    let had_invalid_utf8 = || String::from_utf8_lossy(start).contains(char::REPLACEMENT_CHARACTER);
    start.len() <= 11
        && start.ends_with("…".as_bytes())
        && hash.iter().all(u8::is_ascii_hexdigit)
        && !had_invalid_utf8()
}

impl Coverage {
    pub fn add_request(&mut self, carried: InputSet) {
        *self.requests.entry(carried).or_default() += 1;
    }

    pub fn add_call(&mut self, request: &Request, was_allowed: bool) {
        self.calls += 1;
        self.allowed_calls += u64::from(was_allowed);
        for entry in request.descriptors.iter().flat_map(|descriptor| &descriptor.entries) {
            if is_masked(&entry.value)
                && self.masked.len() < MAX_MASKED_KEYS
                && !self.masked.contains(&entry.key)
            {
                self.masked.push(entry.key.clone());
            }
        }
    }

    pub fn has_only_denials(&self) -> bool {
        self.calls > 0 && self.allowed_calls == 0
    }

    pub fn has_held(&self, input: &Input, inputs: &Inputs) -> bool {
        inputs.find(input).is_some_and(|slot| self.requests.keys().any(|set| set.has(slot)))
    }

    pub fn gap(&self, rule: &Rule, routes: &Routes<'_>, inputs: &Inputs) -> Option<Gap> {
        let routes = routes.get(&rule.address()).map_or(&[][..], |routes| routes);
        let access = (!self.requests.is_empty()).then(|| self.access_gap(rule, routes, inputs));
        let decisions = (self.calls > 0).then(|| self.decision_gap(rule));
        let gaps: Vec<Option<Gap>> = access.into_iter().chain(decisions).collect();
        let is_total = gaps.iter().all(|gap| gap.as_ref().is_some_and(|gap| gap.is_total));
        gaps.into_iter().flatten().next().map(|gap| Gap { is_total, ..gap })
    }

    fn decision_gap(&self, rule: &Rule) -> Option<Gap> {
        let mut tested = rule.steps.iter().filter(|step| step.test != ValueTest::Any);
        let reason = match tested
            .find(|step| self.masked.iter().any(|key| key == step.key.as_bytes()))
        {
            Some(step) => format!(
                "the decision log masks the values of `{0}`, which it tests; serve with --plain-entry {0}",
                step.key
            ),
            None if self.has_only_denials() => {
                format!("the log lacks the calls that were allowed; {DECISION_LOG_ADVICE}")
            }
            None => return None,
        };
        Some(Gap { is_total: true, reason })
    }

    fn access_gap(
        &self,
        rule: &Rule,
        routes: &[(&ActionList, &EntryNeeds)],
        inputs: &Inputs,
    ) -> Option<Gap> {
        if routes.is_empty() {
            let reason = format!(
                "no action list leads to it; add the `rateLimits` that Envoy has, in a RateLimitConfig for this domain, or {DECISION_LOG_ADVICE}"
            );
            return Some(Gap { is_total: true, reason });
        }
        let mut missing = InputSet::default();
        let mut incomplete_requests = 0;
        let mut is_total = true;
        for (carried, count) in &self.requests {
            let runs = |needs: &EntryNeeds| {
                needs.obstacle.is_none() && carried.covers(needs.for_rule(rule))
            };
            // An entry that only checks can deny no one, unless another entry that counts runs too.
            let has_unknown_cost =
                routes.iter().any(|(rate_limit, needs)| rate_limit.cost.is_some() && !runs(needs));
            is_total &= has_unknown_cost || !routes.iter().any(|(_, needs)| runs(needs));
            if !routes.iter().all(|(_, needs)| runs(needs)) {
                incomplete_requests += count;
            }
            for (_, needs) in routes {
                missing = missing.with(needs.for_rule(rule).without(*carried));
            }
        }
        if let Some(obstacle) = routes.iter().find_map(|(_, needs)| needs.obstacle.as_ref()) {
            return Some(Gap { is_total, reason: format!("{obstacle}; {DECISION_LOG_ADVICE}") });
        }
        let mut missing: Vec<&Input> =
            inputs.iter().filter(|(slot, _)| missing.has(*slot)).map(|(_, input)| input).collect();
        // The duration's name ends in a clause, which must not run into another name.
        missing.sort_by_key(|input| **input == Input::Duration);
        let lacks = match incomplete_requests {
            0 => return None,
            _ if incomplete_requests == self.requests.values().sum::<u64>() => {
                "the log lacks".into()
            }
            1 => "1 request lacks".into(),
            _ => format!("{incomplete_requests} requests lack"),
        };
        let names: Vec<String> = missing.iter().map(ToString::to_string).collect();
        let fixes: Vec<String> = missing.into_iter().map(how_to_supply).collect();
        Some(Gap {
            is_total,
            reason: format!("{lacks} {}; {}", names.join(" and "), fixes.join("; ")),
        })
    }
}

fn how_to_supply(input: &Input) -> String {
    let spelling = input.spelling();
    let source = match input {
        Input::SourceCluster | Input::DestinationCluster => {
            return format!("give --{spelling} NAME");
        }
        Input::Address => "%DOWNSTREAM_REMOTE_ADDRESS%".into(),
        Input::Header(name) => format!("%REQ({name})%"),
        Input::ResponseHeader(name) => format!("%RESP({name})%"),
        Input::Metadata(path) => format!("%DYNAMIC_METADATA({path})%"),
        Input::RouteMetadata(path) => format!("%METADATA(ROUTE:{path})%"),
        Input::Duration => "%DURATION%".into(),
        Input::Time | Input::Cost => "it".into(),
    };
    format!("log {source} in a JSON field, and give --field FIELD={spelling}")
}
