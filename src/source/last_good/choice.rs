//! Chooses whose version of a set a replica takes. It does no I/O.
//!
//! A path does not identify a file, since two deployments on one Redis may use the same one. So a
//! version counts only if something ties it to the rejected text.

use std::cmp::Reverse;
use std::collections::HashSet;

use super::manifest::{Peer, SetEntry};

/// How well a version is known to be an earlier one of the rejected text.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Evidence {
    None,
    /// Its writer ran on this machine, or has another of this replica's files.
    Circumstantial,
    /// Its writer saw the same bad edit, or the rejected text names one of its documents.
    Direct,
}

/// A peer that has a version of the set in force.
pub struct Candidate<'a> {
    pub peer: &'a Peer,
    pub entry: &'a SetEntry,
    pub evidence: Evidence,
    pub has_same_rejection: bool,
}

/// Returns the version that a live replica has, or else the one that a replica had most recently.
///
/// A peer is live if it was seen at `live_since` or later. `last_seen_without` is when a replica
/// was last seen that does not have the set at all.
pub fn choose<'c, 'a>(
    candidates: &'c [Candidate<'a>],
    live_since: u64,
    last_seen_without: Option<u64>,
) -> Result<&'c Candidate<'a>, &'static str> {
    let best = candidates.iter().map(|candidate| candidate.evidence).max();
    let related = || candidates.iter().filter(|candidate| Some(candidate.evidence) == best);
    let latest = related().max_by_key(|candidate| candidate.peer.seen);
    let Some(latest) = latest.filter(|latest| latest.evidence > Evidence::None) else {
        return Err("nothing shows that it is this deployment's");
    };

    // During a rollout live replicas differ. A canary is in the minority, and is the younger.
    let live = || related().filter(|candidate| candidate.peer.seen >= live_since);
    let rank = |candidate: &&Candidate<'_>| {
        let holders = live().filter(|other| other.entry.record == candidate.entry.record).count();
        let is_whole = !candidate.entry.lacks_last_good;
        (is_whole, candidate.has_same_rejection, holders, Reverse(candidate.peer.manifest.started))
    };
    if let Some(chosen) = live().max_by_key(rank) {
        return Ok(chosen);
    }
    if last_seen_without.is_some_and(|seen| seen > latest.peer.seen) {
        return Err("a later replica ran without it, so it was removed");
    }
    Ok(latest)
}

/// The words of a text that may be too broken to parse.
pub struct Words {
    words: HashSet<String>,
    /// Whether the text gives a domain or a name, and so says whose it is.
    pub gives_a_name: bool,
}

impl Words {
    pub fn of(text: &str) -> Self {
        let mut words = HashSet::new();
        let mut gives_a_name = false;
        for line in text.lines() {
            let is_separator = |c: char| c.is_whitespace() || ":,\"'{}[]".contains(c);
            let mut previous = "";
            for word in line.split(is_separator).filter(|word| !word.is_empty()) {
                if matches!(previous, "domain" | "name" | "namespace") {
                    gives_a_name = true;
                    words.insert(word.to_owned());
                }
                previous = word;
            }
        }
        Self { words, gives_a_name }
    }

    pub fn add_name(&mut self, name: &str) {
        self.words.insert(name.into());
        self.gives_a_name = true;
    }

    /// A resource is called `namespace.name`, and its text has those two apart.
    pub fn mention(&self, name: &str) -> bool {
        let has = |word| self.words.contains(word);
        has(name)
            || name.split_once('.').is_some_and(|(namespace, name)| {
                has(name) && (namespace == "default" || has(namespace))
            })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::source::last_good::manifest::Manifest;

    /// Each peer is its record, when it started, when it was seen, and the evidence for it. A peer
    /// that was seen at 100 is live.
    fn chosen(peers: &[(&str, u64, u64, Evidence)], without: Option<u64>) -> Option<String> {
        let mut stored = Vec::new();
        for &(record, started, seen, evidence) in peers {
            let manifest = Manifest { started, ..Manifest::default() };
            let entry = SetEntry { record: Some(record.into()), ..SetEntry::default() };
            stored.push((Peer { seen, manifest }, entry, evidence));
        }
        let mut candidates = Vec::new();
        for (peer, entry, evidence) in &stored {
            candidates.push(Candidate {
                peer,
                entry,
                evidence: *evidence,
                has_same_rejection: false,
            });
        }
        choose(&candidates, 100, without).ok()?.entry.record.clone()
    }

    #[test]
    fn a_live_version_wins_and_then_the_latest() {
        use Evidence::{Circumstantial, Direct};
        for (peers, without, expected) in [
            (vec![("stable", 1, 100, Direct), ("canary", 2, 101, Direct)], None, Some("stable")),
            (
                vec![("a", 1, 100, Direct), ("b", 2, 100, Direct), ("b", 3, 100, Direct)],
                None,
                Some("b"),
            ),
            (vec![("old", 1, 99, Direct), ("new", 2, 100, Direct)], Some(101), Some("new")),
            (vec![("stable", 1, 50, Direct), ("canary", 2, 40, Direct)], Some(45), Some("stable")),
            (vec![("removed", 1, 50, Direct)], Some(51), None),
            (vec![("ours", 1, 50, Direct), ("theirs", 1, 100, Circumstantial)], None, Some("ours")),
            (vec![("theirs", 1, 100, Evidence::None)], None, None),
        ] {
            assert_eq!(chosen(&peers, without).as_deref(), expected);
        }
    }

    #[test]
    fn a_broken_text_still_names_its_documents() {
        let words =
            Words::of("domain: \"shop\"\nmetadata: {name: api, namespace: team\nkey: [user");
        assert!(["shop", "team.api", "default.api"].iter().all(|name| words.mention(name)));
        assert!(!["user", "other.api", "sho"].iter().any(|name| words.mention(name)));
        assert!(words.gives_a_name && !Words::of("domain: [\ndescriptors:").gives_a_name);
    }
}
