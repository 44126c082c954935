//! Decides which version of each document is in force.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use serde::Serialize;
use utoipa::ToSchema;

use super::Unit;
use super::orphans::{Orphans, Version};
use super::redact::redact;
use super::ties::{self, Owned};
use crate::analysis::{lint, query_escapes};
use crate::config::{Body, Document, Id, one_line};
use crate::policy::{Clash, Origin, Policy, Resource, Secrets, Tie};

const KEPT: &str = "; the last good version stays in force";

/// A policy, and what became of each document that was offered for it.
pub struct Snapshot {
    pub policy: Policy,
    pub reports: Vec<Report>,
    /// On what somebody may expect to limit more than it does, such as a document that was skipped.
    pub notes: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, ToSchema)]
pub struct Report {
    #[schema(value_type = String)]
    pub file: Arc<str>,
    pub kind: &'static str,
    pub name: String,
    pub state: State,
    pub message: String,
    pub warnings: Vec<String>,
    /// That of its unit.
    #[serde(skip)]
    pub revision: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ToSchema)]
#[serde(rename_all = "UPPERCASE")]
pub enum State {
    Accepted,
    Rejected,
}

impl Report {
    /// Whether it is valid, but not for this server. The message says why.
    pub fn is_left_out(&self) -> bool {
        self.state == State::Accepted && !self.message.is_empty()
    }

    /// The message, less the part that depends on what this replica happens to remember.
    pub fn cause(&self) -> &str {
        self.message.strip_suffix(KEPT).unwrap_or(&self.message)
    }

    /// The reason for a rejection, and the warnings.
    pub fn complaints(&self) -> impl Iterator<Item = &str> {
        let rejection = (self.state == State::Rejected).then_some(&self.message);
        rejection.into_iter().chain(&self.warnings).map(String::as_str)
    }
}

/// Remembers what each unit had in force, to fall back on.
#[derive(Default)]
pub struct Catalog {
    units: HashMap<Arc<str>, Memory>,
}

#[derive(Default)]
struct Memory {
    in_force: Vec<Version>,
    /// The ids that the unit's documents had, in force or not.
    seen: HashSet<Id>,
    lacks_some: bool,
}

/// What one unit has in force.
pub struct InForce {
    pub name: Arc<str>,
    pub versions: Vec<Version>,
    /// Whether a rejected document has no last good version.
    pub lacks_some: bool,
}

impl Catalog {
    pub fn in_force(&self) -> Vec<InForce> {
        let of_unit = |(name, memory): (&Arc<str>, &Memory)| InForce {
            name: name.clone(),
            versions: memory.in_force.clone(),
            lacks_some: memory.lacks_some,
        };
        self.units.iter().map(of_unit).collect()
    }

    /// Offers versions from elsewhere to the unit's rejected documents, at the next update.
    pub fn offer(&mut self, unit: &str, mut versions: Vec<Version>) {
        let Some(memory) = self.units.get_mut(unit) else { return };
        let own: HashSet<&Id> = memory.in_force.iter().map(|(id, ..)| id).collect();
        versions.retain(|(id, ..)| !own.contains(id));
        memory.in_force.extend(versions);
    }

    pub fn update<'a>(
        &mut self,
        units: impl Iterator<Item = &'a Unit>,
        secrets: &Secrets,
    ) -> Snapshot {
        let mut before = std::mem::take(&mut self.units);
        let mut joiner = Joiner::default();
        let mut reports = Vec::new();
        for unit in units {
            let memory =
                joiner.add_unit(unit, &before.remove(&unit.name).unwrap_or_default(), &mut reports);
            self.units.insert(unit.name.clone(), memory);
        }
        joiner.tie(&mut reports);
        for report in &mut reports {
            redact(&mut report.message, secrets);
            report.warnings.iter_mut().for_each(|warning| redact(warning, secrets));
        }
        for (owner, findings) in joiner.owners.into_iter().zip(lint(&joiner.policy, secrets)) {
            if let Some(report) =
                reports.get_mut(owner).filter(|report| report.state == State::Accepted)
            {
                report.warnings.extend(findings.iter().map(|finding| one_line(finding)));
            }
        }
        joiner
            .notes
            .extend(query_escapes(&joiner.policy, secrets).iter().map(|note| one_line(note)));
        Snapshot { policy: joiner.policy, reports, notes: joiner.notes }
    }
}

#[derive(Default)]
struct Joiner {
    policy: Policy,
    names: HashMap<Id, Origin>,
    /// For each of the policy's resources, the place of its document's report.
    owners: Vec<usize>,
    /// Those that have no domain of their own.
    parts: Vec<Owned>,
    notes: Vec<String>,
}

impl Joiner {
    fn add_unit(&mut self, unit: &Unit, before: &Memory, reports: &mut Vec<Report>) -> Memory {
        let last_good: HashMap<&Id, &Version> =
            before.in_force.iter().map(|version| (&version.0, version)).collect();
        let mut now = Memory {
            seen: unit.documents.iter().map(|document| document.id.clone()).collect(),
            ..Memory::default()
        };
        let mut orphans = Orphans::new(&before.in_force, &before.seen, &now.seen, &unit.documents);

        for document in unit.documents.iter() {
            let outcome = match &document.body {
                Body::Rules(resource) => {
                    let version = (document.id.clone(), resource.clone(), document.written.clone());
                    self.add(&version, reports.len(), &mut now).map(|()| String::new())
                }
                Body::LeftOut(reason) => Ok(reason.clone()),
                Body::Rejected(message) => Err(message.clone()),
                Body::Note(note) => {
                    self.notes.push(note.clone());
                    continue;
                }
            };
            reports.push(match outcome {
                Ok(message) => report(unit, document, State::Accepted, message),
                Err(message) => {
                    let fallbacks = match last_good.get(&document.id) {
                        Some(version) => vec![*version],
                        None => orphans.claim(&document.id),
                    };
                    let kept = fallbacks
                        .into_iter()
                        .filter(|version| self.add(version, reports.len(), &mut now).is_ok())
                        .count();
                    now.lacks_some |= kept == 0;
                    report(
                        unit,
                        document,
                        State::Rejected,
                        message + if kept > 0 { KEPT } else { "" },
                    )
                }
            });
        }
        now
    }

    fn put(&mut self, owner: usize, resource: &Arc<Resource>) -> Result<(), Clash> {
        match resource.tie {
            Tie::None => self.policy.add(resource).map(|()| self.owners.push(owner))?,
            Tie::Loose | Tie::Joins { .. } => self.parts.push((owner, resource.clone())),
        }
        Ok(())
    }

    fn tie(&mut self, reports: &mut [Report]) {
        let mut warn = |(owner, resource): &Owned, cause: String| {
            reports[*owner]
                .warnings
                .push(one_line(&format!("{}: {}: {cause}", resource.origin, resource.name)))
        };
        for (owner, resource) in ties::join_actions(&self.policy, &self.parts, &mut warn) {
            // Actions alone clash with nothing.
            let _ = self.put(owner, &resource);
        }
        for owned in self.owners.iter().copied().zip(self.policy.resources().to_vec()) {
            if let Err(Clash { what, earlier, .. }) = self.policy.add_second_domain(&owned.1) {
                let domain = owned.1.second_domain.as_deref().unwrap_or_default();
                warn(
                    &owned,
                    format!(
                        "duplicate {what} in domain `{domain}`, already given at {earlier}; so that domain does not reach this document"
                    ),
                );
            }
        }
    }

    fn add(
        &mut self,
        version @ (id, resource, _): &Version,
        owner: usize,
        memory: &mut Memory,
    ) -> Result<(), String> {
        let Resource { name, origin, domain, .. } = &**resource;
        if let Some(earlier) = self.names.get(id) {
            return Err(one_line(&format!(
                "{origin}: {name}: this namespace and name are already used at {earlier}"
            )));
        }
        self.put(owner, resource).map_err(|clash| {
            one_line(&format!(
                "{}: {name}: duplicate {} in domain `{domain}`, already given at {}",
                clash.at, clash.what, clash.earlier
            ))
        })?;
        if !matches!(id, Id::Domain(..)) {
            self.names.insert(id.clone(), origin.clone());
        }
        memory.in_force.push(version.clone());
        Ok(())
    }
}

fn report(unit: &Unit, document: &Document, state: State, message: String) -> Report {
    let Document { origin, kind, name, warnings, .. } = document.clone();
    Report { file: origin.file, kind, name, state, message, warnings, revision: unit.revision }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::tests::documents;

    fn resource(name: &str, amount: &str) -> String {
        format!(
            "---\nkind: RateLimitConfig\nmetadata: {{name: {name}}}\n\
             spec: {{raw: {{descriptors: [{{key: k, rateLimit: {{unit: DAY, requestsPerUnit: {amount}}}}}]}}}}\n"
        )
    }

    /// In envoyproxy/ratelimit's format, with a rule for each letter of `keys`.
    fn part(keys: &str, amount: i32) -> String {
        let rule = |key| {
            format!("- {{key: {key}, rate_limit: {{unit: day, requests_per_unit: {amount}}}}}\n")
        };
        "---\ndomain: default.d\ndescriptors:\n".to_owned()
            + &keys.chars().map(rule).collect::<String>()
    }

    const BROKEN: &str = "---\nkind: [oops\n";

    /// Offers one version of a file, and gives each resource in force as `name=amount`.
    fn offer(catalog: &mut Catalog, text: &str) -> String {
        let unit = Unit { name: "a.yaml".into(), documents: documents(text).into(), revision: 0 };
        let policy = catalog.update([&unit].into_iter(), &Secrets::none()).policy;
        let amount = |resource: &Resource| resource.rules().next().unwrap().limit.unwrap().amount;
        let all: Vec<_> =
            policy.resources().iter().map(|r| format!("{}={}", &r.name[8..], amount(r))).collect();
        all.join(" ")
    }

    #[test]
    fn a_rejected_document_keeps_its_last_good_version_while_its_neighbour_changes() {
        let catalog = &mut Catalog::default();
        assert_eq!(offer(catalog, &(resource("a", "1") + &resource("b", "1"))), "a=1 b=1");
        assert_eq!(offer(catalog, &(resource("a", "-5") + &resource("b", "2"))), "a=1 b=2");
        assert_eq!(offer(catalog, &(BROKEN.to_owned() + &resource("b", "3"))), "a=1 b=3");
        assert_eq!(offer(catalog, &(BROKEN.to_owned() + &resource("b", "4"))), "a=1 b=4");
        assert_eq!(offer(catalog, ""), "a=1 b=4");
        assert_eq!(offer(catalog, ""), "a=1 b=4");
        assert_eq!(offer(catalog, &resource("b", "5")), "b=5");
        assert_eq!(offer(catalog, "# nothing\n"), "");
    }

    #[test]
    fn a_document_can_be_deleted_beside_one_that_stays_broken() {
        let catalog = &mut Catalog::default();
        assert_eq!(offer(catalog, &(resource("a", "1") + &resource("b", "1") + BROKEN)), "a=1 b=1");
        assert_eq!(offer(catalog, &(resource("b", "1") + BROKEN)), "b=1");
    }

    #[test]
    fn documents_that_share_a_domain_or_a_list_keep_their_own_last_good_versions() {
        let catalog = &mut Catalog::default();
        assert_eq!(offer(catalog, &(part("a", 1) + &part("b", 2))), "d=1 d=2");
        assert_eq!(offer(catalog, &(BROKEN.to_owned() + &part("b", 3))), "d=1 d=3");
        assert_eq!(offer(catalog, &(part("n", -1) + &part("a", 4) + &part("b", 3))), "d=4 d=3");
        assert_eq!(offer(catalog, &part("b", -1)), "d=3");
        assert_eq!(offer(catalog, &part("r", -1)), "d=3");

        let item = |name| {
            format!("- {}", resource(name, "1")[4..].replace('\n', "\n  ").trim_end()) + "\n"
        };
        let list = |items: &str| format!("kind: List\nitems:\n{items}- {{kind: RateLimitConfig}}");
        let catalog = &mut Catalog::default();
        assert_eq!(offer(catalog, &list(&(item("a") + &item("b")))), "a=1 b=1");
        assert_eq!(offer(catalog, &list(&item("b"))), "b=1");
    }

    #[test]
    fn a_good_document_changes_freely_beside_a_rejected_one() {
        for bad in [part("x", -1), BROKEN.to_owned()] {
            for join in [|one, other| format!("{one}{other}"), |one, other| format!("{other}{one}")]
            {
                let catalog = &mut Catalog::default();
                assert_eq!(offer(catalog, &join(&bad, part("a", 1))), "d=1");
                assert_eq!(offer(catalog, &join(&bad, part("ab", 2))), "d=2");
                assert_eq!(offer(catalog, &join(&bad, part("c", 3))), "d=3");
                assert_eq!(offer(catalog, &bad), "");
            }
        }
    }

    #[test]
    fn one_edit_can_break_a_document_and_change_the_keys_of_another() {
        for bad in [part("xy", -1), BROKEN.to_owned()] {
            let catalog = &mut Catalog::default();
            assert_eq!(offer(catalog, &(part("x", 1) + &part("a", 2))), "d=1 d=2");
            assert_eq!(offer(catalog, &(bad.clone() + &part("ab", 3))), "d=1 d=3");
            assert_eq!(offer(catalog, &(bad + &part("abc", 4))), "d=1 d=4");
        }
    }

    #[test]
    fn an_edit_that_repeats_a_neighbours_key_keeps_the_last_good_version() {
        let catalog = &mut Catalog::default();
        assert_eq!(offer(catalog, &(part("x", 1) + &part("a", 2))), "d=1 d=2");
        for _ in 0..2 {
            assert_eq!(offer(catalog, &(part("x", 1) + &part("ax", 3))), "d=1 d=2");
        }
    }

    #[test]
    fn a_repeat_is_rejected_whole_and_names_both_places() {
        let shared = |name, key| {
            resource(&format!("{name}, annotations: {{weir/domain: d}}"), "1")
                .replace("key: k", key)
        };
        let text = resource("a", "1")
            + &resource("a", "2")
            + &shared("x", "key: k")
            + &shared("y", "key: j}, {key: k")
            + &shared("z", "key: j");
        let reports = crate::source::join(&[Unit {
            name: "a.yaml".into(),
            documents: documents(&text).into(),
            revision: 0,
        }])
        .reports;
        let messages: Vec<_> = reports.iter().map(|report| &*report.message).collect();
        assert_eq!(
            messages,
            [
                "",
                "a.yaml:6: default.a: this namespace and name are already used at a.yaml:2",
                "",
                "a.yaml:16: default.y: duplicate descriptor `k` in domain `d`, already given at a.yaml:12",
                "",
            ]
        );
    }
}
