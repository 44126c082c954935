//! Counts each rule's hits and denials.

use std::hash::{DefaultHasher, Hasher};

use hashbrown::HashMap;

use super::coverage::is_masked;
use super::denials::Denials;
use super::timeline::Timeline;
use crate::limiter::{Ban, LimitResult};
use crate::policy::{Entry, Match, RuleKind, SafeText, Secrets, Timestamp};
use crate::store::Key;

#[derive(Default)]
pub struct Tallies {
    /// Maps a rule's address to its index in `all`. A rule gets its tally with its first hit.
    indexes: HashMap<usize, usize>,
    pub all: Vec<Tally>,
    /// The index of the tally for descriptors that bring their own limit and match no rule.
    pub caller_limits: Option<usize>,
    request: u64,
    /// The tally's index and the identity for each rule that denied the current request.
    denied_by: Vec<(usize, u64)>,
}

#[derive(Default)]
pub struct Tally {
    pub hits: u64,
    /// The rule's denials. For a rule in shadow mode, these are the requests that it would have
    /// denied.
    pub denials: Denials,
    /// The denials that the other policy allowed.
    pub changes: Denials,
    pub timeline: Timeline,
    pub bans: u64,
    /// How many of the denials met a ban that had already started.
    pub denied_while_banned: u64,
    pub leases: u64,
    /// How many leases were found open after their timeout.
    pub leases_expired: u64,
    /// How many of the leases were for calls that the server allowed and gave none.
    pub unlinked: u64,
    /// The numbers of the last requests that it counted, since two descriptors may reach one rule.
    last_hit: u64,
    last_denial: u64,
}

impl Tallies {
    pub fn start_request(&mut self) {
        self.request += 1;
        self.denied_by.clear();
    }

    pub fn find(&self, address: usize) -> Option<usize> {
        self.indexes.get(&address).copied()
    }

    pub fn index(&mut self, found: &Match<'_>) -> usize {
        *self.indexes.entry(found.rule.address()).or_insert_with(|| {
            if found.rule.kind == RuleKind::CallerLimit {
                self.caller_limits = Some(self.all.len());
            }
            self.all.push(Tally::default());
            self.all.len() - 1
        })
    }

    /// Counts bans and expired leases. `can_deny` is false for a call whose answer Envoy ignores.
    pub fn add_leases_and_bans(&mut self, index: usize, count: &LimitResult<'_>, can_deny: bool) {
        let tally = &mut self.all[index];
        tally.leases += u64::from(count.lease().is_some());
        tally.leases_expired += u64::from(count.outcome.expired);
        match count.ban {
            Some(Ban::Started) => tally.bans += 1,
            Some(Ban::InForce) if can_deny && tally.last_denial != self.request => {
                tally.denied_while_banned += 1;
            }
            _ => {}
        }
    }

    pub fn add(
        &mut self,
        index: usize,
        found: &Match<'_>,
        denies: bool,
        now: Timestamp,
        secrets: &Secrets,
    ) {
        let tally = &mut self.all[index];
        let is_hit = tally.last_hit != self.request;
        let is_denial = denies && tally.last_denial != self.request;
        tally.last_hit = self.request;
        if denies {
            tally.last_denial = self.request;
        }
        tally.hits += u64::from(is_hit);
        tally.timeline.add(now, is_hit.into(), is_denial.into());
        if let Some(limit) = found.limit.filter(|_| is_denial) {
            let identity =
                identity(&Key::new(found.domain(), found.rule, found.target.entries, limit, now));
            tally.denials.add(identity, now, || name(found, secrets));
            if !found.rule.shadow {
                self.denied_by.push((index, identity));
            }
        }
    }

    pub fn note_change(&mut self, now: Timestamp) {
        for (index, identity) in &self.denied_by {
            let Tally { denials, changes, .. } = &mut self.all[*index];
            changes.add(*identity, now, || denials.name(*identity));
        }
    }
}

/// Identifies whom a counter is for, by a hash of its key without the window. The hash is the same
/// in every run, so that estimates are too.
pub fn identity(key: &Key) -> u64 {
    let mut hasher = DefaultHasher::new();
    hasher.write(key.as_str().split_once(':').unwrap_or_default().1.as_bytes());
    hasher.finish()
}

/// Shows the entries that distinguish this counter from the rule's other counters.
pub fn name(found: &Match<'_>, secrets: &Secrets) -> SafeText {
    let entries = found.target.entries;
    let per_value = found
        .rule
        .bind(entries)
        .filter(|(step, _)| step.test.exact().is_none() && !step.is_shared());
    let distinguishing: Vec<&Entry> = match found.rule.kind {
        RuleKind::CallerLimit => entries.iter().collect(),
        _ => per_value.map(|(_, entry)| entry).collect(),
    };
    let show = |entry: &Entry| {
        if is_masked(&entry.value) {
            // A value that was masked twice could not be found in the log.
            SafeText::join([&entry.key, &entry.value].map(SafeText::public), "=")
        } else {
            secrets.entry(entry, entries)
        }
    };
    if distinguishing.is_empty() {
        return SafeText::public("(everyone together)");
    }
    SafeText::join(distinguishing.into_iter().map(show), ", ")
}
