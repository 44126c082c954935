//! Rules that match a descriptor's entries in any order.

use std::sync::Arc;

use hashbrown::HashMap;
use smallvec::SmallVec;

use crate::policy::{Entry, Limit, Rule, RuleKind, Step, ValueTest};

/// Set rules in priority order. Each is indexed by one of its steps, so that a lookup tests only
/// the rules that one of the descriptor's entries could satisfy.
#[derive(Debug, Default)]
pub struct Sets {
    rules: Vec<Arc<Rule>>,
    by_key: HashMap<Arc<[u8]>, KeyIndex>,
    /// Rules with no steps, which match every set.
    unconditional: Vec<usize>,
    by_identity: HashMap<Identity, usize>,
}

#[derive(Debug, Default)]
struct KeyIndex {
    by_value: HashMap<Arc<[u8]>, Vec<usize>>,
    any_value: Vec<usize>,
}

/// Two set rules with the same steps and period would share a counter. A limit on requests in
/// flight has a period of 0 here.
type Identity = (Vec<Step>, Option<(u64, &'static str)>);

fn identity(rule: &Rule) -> Identity {
    let period =
        |limit: Limit| if limit.is_in_flight() { (0, "") } else { limit.period.canonical() };
    (rule.steps.to_vec(), rule.limit.map(period))
}

impl Sets {
    /// Returns the rule that already has these entries and this period.
    pub fn find_duplicate(&self, rule: &Rule) -> Option<&Rule> {
        let index =
            rule.with_extra_limits().find_map(|rule| self.by_identity.get(&identity(rule)))?;
        Some(&self.rules[*index])
    }

    /// Adds a rule that has no [`find_duplicate`](Self::find_duplicate) here, at the lowest priority.
    pub fn push(&mut self, rule: Arc<Rule>) {
        let index = self.rules.len();
        let bucket = match rule.steps.iter().min_by_key(|step| self.bucket_size(step)) {
            None => &mut self.unconditional,
            Some(step) => {
                let key_index = self.by_key.entry(step.key.clone().into()).or_default();
                match &step.test {
                    ValueTest::Exact(value) => {
                        key_index.by_value.entry(value.as_bytes().into()).or_default()
                    }
                    _ => &mut key_index.any_value,
                }
            }
        };
        bucket.push(index);
        self.by_identity.extend(rule.with_extra_limits().map(|rule| (identity(rule), index)));
        self.rules.push(rule);
    }

    /// Returns how many rules are already in the bucket that this step would choose.
    fn bucket_size(&self, step: &Step) -> usize {
        let ValueTest::Exact(value) = &step.test else { return usize::MAX };
        let key_index = self.by_key.get(step.key.as_bytes());
        key_index.and_then(|key_index| key_index.by_value.get(value.as_bytes())).map_or(0, Vec::len)
    }

    pub fn rules(&self) -> &[Arc<Rule>] {
        &self.rules
    }

    /// Returns the rules whose steps are all among `entries`, in priority order.
    pub fn find<'a>(&'a self, entries: &[Entry]) -> impl Iterator<Item = &'a Rule> {
        self.candidates(entries.iter().map(|entry| (&*entry.key, &*entry.value))).filter(|rule| {
            rule.steps.iter().all(|step| entries.iter().any(|entry| step.matches(entry)))
        })
    }

    /// Returns an earlier rule that matches every set that `rule` matches, so that `rule` never
    /// applies.
    pub fn covering_rule(&self, rule: &Rule) -> Option<&Rule> {
        if rule.kind != RuleKind::Set || rule.always_apply {
            return None;
        }
        let implies = |step_of_rule: &Step, other: &Step| match &step_of_rule.test {
            _ if step_of_rule.key != other.key => false,
            ValueTest::Exact(value) => other.test.matches(value.as_bytes()),
            test => other.test == ValueTest::Any || other.test == *test,
        };
        self.candidates(
            rule.steps
                .iter()
                .map(|step| (step.key.as_bytes(), step.test.text().unwrap_or_default().as_bytes())),
        )
        .take_while(|other| !other.with_extra_limits().any(|other| std::ptr::eq(other, rule)))
        .find(|other| {
            other
                .steps
                .iter()
                .all(|step| rule.steps.iter().any(|step_of_rule| implies(step_of_rule, step)))
        })
    }

    /// Returns the rules that are indexed by any of these keys and values, in priority order.
    fn candidates<'e>(
        &self,
        entries: impl Iterator<Item = (&'e [u8], &'e [u8])>,
    ) -> impl Iterator<Item = &Rule> {
        let mut candidates = SmallVec::<[usize; 16]>::from_slice(&self.unconditional);
        for (key, value) in entries {
            if let Some(key_index) = self.by_key.get(key) {
                candidates.extend_from_slice(&key_index.any_value);
                candidates
                    .extend_from_slice(key_index.by_value.get(value).map_or(&[], Vec::as_slice));
            }
        }
        candidates.sort_unstable();
        candidates.dedup();
        candidates.into_iter().map(|index| &*self.rules[index])
    }
}
