//! Records which inputs the logs had, and from that finds the rules that could not be judged.

use bytes::Bytes;
use hashbrown::HashMap;

use super::log::{Input, InputSet, Inputs};
use super::needs::{EntryNeeds, Needs};
use super::report::count;
use crate::envoy::{Doubt, Routing};
use crate::policy::{ActionList, Request, Rule, Step, ValueTest};

const MAX_MASKED_KEYS: usize = 256;
const DECISION_LOG_ADVICE: &str =
    "replay a decision log, which `weir serve` writes with --decision-log-all";

#[derive(Default)]
pub struct Coverage {
    /// How many requests of access logs came with each set of inputs. A file has few such sets.
    requests: HashMap<InputSet, u64>,
    pub calls: u64,
    allowed_calls: u64,
    /// The keys whose values the log masks.
    masked: Vec<Bytes>,
    /// Whether any request came from an access log.
    pub has_access_log: bool,
    /// The lists of filters that some requests may have met, by the lists' addresses and lengths.
    doubts: HashMap<(usize, usize), Doubted>,
}

struct Doubted {
    filters: Vec<usize>,
    requests: u64,
    reason: String,
}

/// Why a rule's figures are less than the truth.
pub struct Gap {
    /// Whether the figures say nothing at all.
    pub is_total: bool,
    pub reason: String,
}

/// What leads to each rule, by the rule's address.
pub struct Ways<'a> {
    entries: HashMap<usize, Vec<(&'a ActionList, &'a EntryNeeds)>>,
    /// The requests that may have reached the rule, if there are any. It is the largest such group.
    doubts: HashMap<usize, &'a Doubted>,
    is_read: bool,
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
    pub fn add_request(&mut self, carried: InputSet, routing: &Routing<'_>) {
        self.has_access_log = true;
        *self.requests.entry(carried).or_default() += 1;
        for (filters, doubt) in routing.doubts.iter().filter(|(filters, _)| !filters.is_empty()) {
            let describe = || match doubt {
                Doubt::Header(name) => {
                    format!("{doubt}, which the log lacks; {}", how_to_supply(&Input::header(name)))
                }
                _ => doubt.to_string(),
            };
            let new = || Doubted { filters: filters.to_vec(), requests: 0, reason: describe() };
            self.doubts
                .entry((filters.as_ptr().addr(), filters.len()))
                .or_insert_with(new)
                .requests += 1;
        }
    }

    /// Records a request that Envoy answered before any filter, which no rule needs anything of.
    pub fn add_unfiltered_request(&mut self) {
        self.has_access_log = true;
    }

    pub fn ways<'a>(&'a self, needs: &'a Needs<'a>) -> Ways<'a> {
        let Needs { gateway, policy, .. } = needs;
        let (entries, doubts) = (HashMap::new(), HashMap::new());
        let mut ways = Ways { entries, doubts, is_read: gateway.is_read };
        let mut doubts: Vec<&Doubted> = self.doubts.values().collect();
        doubts.sort_by_key(|doubted| (doubted.requests, &doubted.reason));
        let mut by_filter = HashMap::new();
        for doubted in doubts {
            by_filter.extend(doubted.filters.iter().map(|filter| (*filter, doubted)));
        }
        for (index, filter) in gateway.filters.iter().enumerate() {
            for entry in &filter.rate_limits {
                for rule in entry.reach(policy) {
                    let way = (&entry.written, &needs.rate_limits[entry.index]);
                    ways.entries.entry(rule).or_default().push(way);
                    ways.doubts.extend(by_filter.get(&index).map(|doubted| (rule, *doubted)));
                }
            }
        }
        ways
    }

    pub fn add_call(&mut self, request: &Request, was_allowed: bool) {
        self.calls += 1;
        self.allowed_calls += u64::from(was_allowed);
        self.add_masks(std::slice::from_ref(request));
    }

    pub fn add_masks(&mut self, calls: &[Request]) {
        let descriptors = calls.iter().flat_map(|call| &call.descriptors);
        for entry in descriptors.flat_map(|descriptor| &descriptor.entries) {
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

    pub fn gap(&self, rule: &Rule, ways: &Ways<'_>, inputs: &Inputs) -> Option<Gap> {
        let access = self.has_access_log.then(|| self.access_gap(rule, ways, inputs));
        let decisions = (self.calls > 0).then(|| self.decision_gap(rule));
        let gaps: Vec<Option<Gap>> = access.into_iter().chain(decisions).collect();
        let is_total = gaps.iter().all(|gap| gap.as_ref().is_some_and(|gap| gap.is_total));
        gaps.into_iter().flatten().next().map(|gap| Gap { is_total, ..gap })
    }

    /// Returns a step that tests a value which the log masks.
    fn masked_step<'r>(&self, rule: &'r Rule) -> Option<&'r Step> {
        let mut tested = rule.steps.iter().filter(|step| step.test != ValueTest::Any);
        tested.find(|step| self.masked.iter().any(|key| key == step.key.as_bytes()))
    }

    fn decision_gap(&self, rule: &Rule) -> Option<Gap> {
        let reason = match self.masked_step(rule) {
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

    fn access_gap(&self, rule: &Rule, ways: &Ways<'_>, inputs: &Inputs) -> Option<Gap> {
        let Some(entries) = ways.entries.get(&rule.address()) else {
            let reason = if ways.is_read {
                "no actions in Envoy's config lead to it; `weir check --envoy-config` says why"
                    .into()
            } else {
                format!(
                    "no action list leads to it; give Envoy's with --envoy-config, or {DECISION_LOG_ADVICE}"
                )
            };
            return Some(Gap { is_total: true, reason });
        };
        if let Some(step) = self.masked_step(rule).filter(|_| self.calls == 0) {
            let reason =
                format!("the log has only hashes of `{}`, whose values it tests", step.key);
            return Some(Gap { is_total: true, reason });
        }
        self.input_gap(rule, entries, inputs).or_else(|| {
            let Doubted { requests, reason, .. } = ways.doubts.get(&rule.address())?;
            let reason = format!("{} may have matched it: {reason}", count(*requests, "request"));
            Some(Gap { is_total: false, reason })
        })
    }

    /// Says what the log lacks for the entries that lead to the rule.
    fn input_gap(
        &self,
        rule: &Rule,
        entries: &[(&ActionList, &EntryNeeds)],
        inputs: &Inputs,
    ) -> Option<Gap> {
        let mut missing = InputSet::default();
        let mut incomplete_requests = 0;
        let mut is_total = true;
        for (carried, count) in &self.requests {
            let runs = |needs: &EntryNeeds| {
                needs.obstacle.is_none() && carried.covers(needs.for_rule(rule))
            };
            // An entry that only checks can deny no one, unless another entry that counts runs too.
            let has_unknown_cost =
                entries.iter().any(|(rate_limit, needs)| rate_limit.cost.is_some() && !runs(needs));
            is_total &= has_unknown_cost || !entries.iter().any(|(_, needs)| runs(needs));
            if !entries.iter().all(|(_, needs)| runs(needs)) {
                incomplete_requests += count;
            }
            for (_, needs) in entries {
                missing = missing.with(needs.for_rule(rule).without(*carried));
            }
        }
        if let Some(obstacle) = entries.iter().find_map(|(_, needs)| needs.obstacle.as_ref()) {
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
    if matches!(input, Input::SourceCluster | Input::DestinationCluster) {
        return format!("give --{spelling} NAME");
    }
    let source = input.substitution().unwrap_or("it".into());
    format!("log {source} in a JSON field, and give --field FIELD={spelling}")
}
