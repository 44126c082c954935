//! What each rule did.

use std::hash::{DefaultHasher, Hasher};

use hashbrown::HashMap;

use super::coverage::is_masked;
use super::denials::Denials;
use super::timeline::Timeline;
use crate::policy::{Entry, Match, RuleKind, Secrets, Shown, Timestamp};
use crate::store::Key;

#[derive(Default)]
pub struct Tallies {
    /// By a rule's address. A rule gets its tally with its first hit.
    places: HashMap<usize, usize>,
    pub all: Vec<Tally>,
    /// That of descriptors that bring their own limit and match no rule.
    pub own_limits: Option<usize>,
    request: u64,
    /// The place and the identity of each rule that denied the request in hand.
    culprits: Vec<(usize, u64)>,
}

#[derive(Default)]
pub struct Tally {
    pub hits: u64,
    /// For a rule in shadow mode, those that it would have denied.
    pub denials: Denials,
    /// Those of them that the other policy allowed.
    pub changes: Denials,
    pub timeline: Timeline,
    /// The last request that hit it and that it denied, since two descriptors may reach one rule.
    last: [u64; 2],
}

impl Tallies {
    pub fn start_request(&mut self) {
        self.request += 1;
        self.culprits.clear();
    }

    pub fn find(&self, address: usize) -> Option<usize> {
        self.places.get(&address).copied()
    }

    pub fn place(&mut self, found: &Match<'_>) -> usize {
        *self.places.entry(found.rule.address()).or_insert_with(|| {
            if found.rule.kind == RuleKind::Override {
                self.own_limits = Some(self.all.len());
            }
            self.all.push(Tally::default());
            self.all.len() - 1
        })
    }

    pub fn add(
        &mut self,
        place: usize,
        found: &Match<'_>,
        bites: bool,
        now: Timestamp,
        secrets: &Secrets,
    ) {
        let tally = &mut self.all[place];
        let mut is_first =
            |index: usize| std::mem::replace(&mut tally.last[index], self.request) != self.request;
        let (is_hit, is_denial) = (is_first(0), bites && is_first(1));
        tally.hits += u64::from(is_hit);
        tally.timeline.add(now, is_hit.into(), is_denial.into());
        if let Some(limit) = found.limit.filter(|_| is_denial) {
            let identity =
                identity(&Key::new(found.domain(), found.rule, found.target.entries, limit, now));
            tally.denials.add(identity, now, || name(found, secrets));
            self.culprits.extend((!found.rule.shadow).then_some((place, identity)));
        }
    }

    pub fn note_change(&mut self, now: Timestamp) {
        for (place, identity) in &self.culprits {
            let Tally { denials, changes, .. } = &mut self.all[*place];
            changes.add(*identity, now, || denials.name(*identity));
        }
    }
}

/// Whoever a counter is for: its key without the window. The hash is the same in every run, so
/// that an estimate is too.
pub fn identity(key: &Key) -> u64 {
    let mut hasher = DefaultHasher::new();
    hasher.write(key.as_str().split_once(':').unwrap_or_default().1.as_bytes());
    hasher.finish()
}

/// The entries that tell this counter from the rule's others.
fn name(found: &Match<'_>, secrets: &Secrets) -> Shown {
    let entries = found.target.entries;
    let own = found
        .rule
        .bind(entries)
        .filter(|(step, _)| step.test.exact().is_none() && !step.is_shared());
    let telling: Vec<&Entry> = match found.rule.kind {
        RuleKind::Override => entries.iter().collect(),
        _ => own.map(|(_, entry)| entry).collect(),
    };
    let show = |entry: &Entry| match is_masked(&entry.value) {
        // A second mask would not be found in the log.
        true => Shown::join([&entry.key, &entry.value].map(Shown::public), "="),
        false => secrets.entry(entry, entries),
    };
    match telling.is_empty() {
        true => Shown::public("(everyone together)"),
        false => Shown::join(telling.into_iter().map(show), ", "),
    }
}
