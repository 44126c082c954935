//! Rules that match a descriptor's entries in any order.

use std::sync::Arc;

use hashbrown::HashMap;
use smallvec::SmallVec;

use crate::policy::{Entry, Rule, RuleKind, Step, ValueTest};

/// Set rules in priority order. Each is filed under one of its steps, so that a lookup tests only
/// the rules that one of the descriptor's entries could satisfy.
#[derive(Debug, Default)]
pub struct Sets {
    rules: Vec<Arc<Rule>>,
    by_key: HashMap<Arc<[u8]>, Filed>,
    /// Rules with no steps, which match every set.
    unconditional: Vec<usize>,
    by_identity: HashMap<Identity, usize>,
}

#[derive(Debug, Default)]
struct Filed {
    by_value: HashMap<Arc<[u8]>, Vec<usize>>,
    any_value: Vec<usize>,
}

/// Two set rules that agree in this would share a counter.
type Identity = (Vec<Step>, Option<(u64, &'static str)>);

fn identity(rule: &Rule) -> Identity {
    (rule.steps.to_vec(), rule.limit.map(|limit| limit.period.canonical()))
}

impl Sets {
    /// The rule that already has these entries and this period.
    pub fn twin(&self, rule: &Rule) -> Option<&Rule> {
        let index = rule.with_others().find_map(|rule| self.by_identity.get(&identity(rule)))?;
        Some(&self.rules[*index])
    }

    /// Adds a rule that has no [`twin`](Self::twin) here, at the lowest priority.
    pub fn push(&mut self, rule: Arc<Rule>) {
        let index = self.rules.len();
        let shelf = match rule.steps.iter().min_by_key(|step| self.crowding(step)) {
            None => &mut self.unconditional,
            Some(step) => {
                let filed = self.by_key.entry(step.key.clone().into()).or_default();
                match &step.test {
                    ValueTest::Exact(value) => {
                        filed.by_value.entry(value.as_bytes().into()).or_default()
                    }
                    _ => &mut filed.any_value,
                }
            }
        };
        shelf.push(index);
        self.by_identity.extend(rule.with_others().map(|rule| (identity(rule), index)));
        self.rules.push(rule);
    }

    /// How many rules are already filed where this step would file another.
    fn crowding(&self, step: &Step) -> usize {
        let ValueTest::Exact(value) = &step.test else { return usize::MAX };
        let filed = self.by_key.get(step.key.as_bytes());
        filed.and_then(|filed| filed.by_value.get(value.as_bytes())).map_or(0, Vec::len)
    }

    pub fn rules(&self) -> &[Arc<Rule>] {
        &self.rules
    }

    /// The rules whose every step is among `entries`, in priority order.
    pub fn find<'a>(&'a self, entries: &[Entry]) -> impl Iterator<Item = &'a Rule> {
        self.candidates(entries.iter().map(|entry| (&*entry.key, &*entry.value))).filter(|rule| {
            rule.steps.iter().all(|step| entries.iter().any(|entry| step.matches(entry)))
        })
    }

    /// An earlier rule that matches every set that `rule` does, so that it never applies.
    pub fn hider(&self, rule: &Rule) -> Option<&Rule> {
        if rule.kind != RuleKind::Set || rule.always_apply {
            return None;
        }
        let implies = |own: &Step, other: &Step| match &own.test {
            _ if own.key != other.key => false,
            ValueTest::Exact(value) => other.test.matches(value.as_bytes()),
            test => other.test == ValueTest::Any || other.test == *test,
        };
        self.candidates(
            rule.steps
                .iter()
                .map(|step| (step.key.as_bytes(), step.test.text().unwrap_or_default().as_bytes())),
        )
        .take_while(|other| !other.with_others().any(|other| std::ptr::eq(other, rule)))
        .find(|other| {
            other.steps.iter().all(|step| rule.steps.iter().any(|own| implies(own, step)))
        })
    }

    /// The rules that are filed under any of these keys and values, in priority order.
    fn candidates<'e>(
        &self,
        entries: impl Iterator<Item = (&'e [u8], &'e [u8])>,
    ) -> impl Iterator<Item = &Rule> {
        let mut candidates = SmallVec::<[usize; 16]>::from_slice(&self.unconditional);
        for (key, value) in entries {
            if let Some(filed) = self.by_key.get(key) {
                candidates.extend_from_slice(&filed.any_value);
                candidates.extend_from_slice(filed.by_value.get(value).map_or(&[], Vec::as_slice));
            }
        }
        candidates.sort_unstable();
        candidates.dedup();
        candidates.into_iter().map(|index| &*self.rules[index])
    }
}
