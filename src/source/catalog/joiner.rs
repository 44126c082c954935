//! Builds one policy from all the documents, with a last good version in place of each rejected one.

use std::collections::HashMap;
use std::sync::Arc;

use super::orphans::Orphans;
use super::references::{self, ReportedResource};
use super::report::{LAST_GOOD_STAYS, Report, Snapshot, State};
use super::version::{DocumentSet, SetState, Version};
use crate::analysis::{lint, query_escapes};
use crate::config::{Body, Id, Message, message, one_line};
use crate::policy::{DocumentReferences, DuplicateRule, Origin, Policy, Resource, Secrets};

/// Holds the work of one load. Messages become text here, so this is where they are masked.
pub struct Joiner<'s> {
    secrets: &'s Secrets,
    policy: Policy,
    reports: Vec<Report>,
    notes: Vec<String>,
    /// Where each name that must be unique was first used.
    names: HashMap<Id, Origin>,
    /// For each of the policy's resources, the index of its document's report.
    report_indexes: Vec<usize>,
    /// The resources that have no domain of their own, and wait for references to be resolved.
    unresolved: Vec<ReportedResource>,
}

impl<'s> Joiner<'s> {
    pub fn new(secrets: &'s Secrets) -> Self {
        Self {
            secrets,
            policy: Policy::default(),
            reports: Vec::new(),
            notes: Vec::new(),
            names: HashMap::new(),
            report_indexes: Vec::new(),
            unresolved: Vec::new(),
        }
    }

    pub fn resources(&self) -> &[Arc<Resource>] {
        self.policy.resources()
    }

    /// Adds a set's documents. `before` is what this returned for the set at the last load, and
    /// `clash` is a conflict that the set is already known to lose.
    pub fn add_set(
        &mut self,
        set: &DocumentSet,
        before: &SetState,
        clash: Option<&DuplicateRule>,
    ) -> SetState {
        let last_good: HashMap<&Id, &Version> =
            before.in_force.iter().map(|version| (&version.id, version)).collect();
        let mut now = SetState {
            ids: set.documents.iter().map(|document| document.id.clone()).collect(),
            ..SetState::default()
        };
        let mut orphans = Orphans::new(before, &now.ids, &set.documents);

        for document in set.documents.iter() {
            let mut report = Report::accepted(document, set.revision, self.secrets);
            let rejection = match &document.body {
                Body::Rules(resource) if let Some(clash) = clash => {
                    Some(describe(&clash.at, resource, duplicate(clash, &resource.domain)))
                }
                Body::Rules(resource) => {
                    let version = Version {
                        id: document.id.clone(),
                        resource: resource.clone(),
                        source_text: document.source_text.clone(),
                    };
                    self.add_version(&version, &mut now).err()
                }
                Body::Rejected(message) => Some(message.clone()),
                Body::LeftOut(reason) => {
                    report.message = reason.clone();
                    None
                }
                Body::Test(_) => continue,
                Body::Note(note) => {
                    self.notes.push(note.clone());
                    continue;
                }
            };
            if let Some(rejection) = rejection {
                now.rejected.push(document.id.clone());
                report.state = State::Rejected;
                report.message = rejection.render(self.secrets);
                let fallbacks = match last_good.get(&document.id) {
                    Some(version) => vec![*version],
                    None => orphans.claim(&document.id),
                };
                let mut has_last_good = false;
                for version in fallbacks {
                    // Rules that were in force and have now lost a conflict are no fallback.
                    if let Body::Rules(rejected) = &document.body
                        && Arc::ptr_eq(rejected, &version.resource)
                    {
                        continue;
                    }
                    has_last_good |= self.add_version(version, &mut now).is_ok();
                }
                if has_last_good {
                    report.message += LAST_GOOD_STAYS;
                } else {
                    now.lacks_last_good = true;
                }
            }
            self.reports.push(report);
        }
        now
    }

    /// Does what needs all the documents: resolves references, adds second domains, and lints.
    pub fn finish(mut self, lints: bool) -> Snapshot {
        self.resolve_references();
        self.add_second_domains();
        if lints {
            self.lint();
        }
        Snapshot { policy: self.policy, reports: self.reports, notes: self.notes }
    }

    fn lint(&mut self) {
        for (index, findings) in self.report_indexes.iter().zip(lint(&self.policy, self.secrets)) {
            let report = &mut self.reports[*index];
            if report.state == State::Accepted {
                report.warnings.extend(findings.iter().map(|finding| one_line(finding)));
            }
        }
        let escapes = query_escapes(&self.policy, self.secrets);
        self.notes.extend(escapes.iter().map(|note| one_line(note)));
    }

    /// Puts a version in force for the document whose report comes next.
    fn add_version(&mut self, version: &Version, state: &mut SetState) -> Result<(), Message> {
        let Version { id, resource, .. } = version;
        if let Some(earlier) = self.names.get(id) {
            let cause = message!("this namespace and name are already used at {}", earlier);
            return Err(describe(&resource.origin, resource, cause));
        }
        if let Err(clash) = self.add_resource(self.reports.len(), resource) {
            return Err(describe(&clash.at, resource, duplicate(&clash, &resource.domain)));
        }
        if !matches!(id, Id::Domain(..)) {
            self.names.insert(id.clone(), resource.origin.clone());
        }
        state.in_force.push(version.clone());
        Ok(())
    }

    fn add_resource(
        &mut self,
        report_index: usize,
        resource: &Arc<Resource>,
    ) -> Result<(), DuplicateRule> {
        if resource.references == DocumentReferences::None {
            self.policy.add(resource)?;
            self.report_indexes.push(report_index);
        } else {
            self.unresolved.push((report_index, resource.clone()));
        }
        Ok(())
    }

    fn resolve_references(&mut self) {
        let warn = |(index, resource): &ReportedResource, cause| {
            let warning = describe(&resource.origin, resource, cause);
            self.reports[*index].warnings.push(warning.render(self.secrets));
        };
        for (index, resource) in references::resolve(&self.policy, &self.unresolved, warn) {
            // These resources have only actions, which clash with nothing.
            let _ = self.add_resource(index, &resource);
        }
    }

    fn add_second_domains(&mut self) {
        for (index, resource) in self.report_indexes.iter().zip(self.policy.resources().to_vec()) {
            if let Err(clash) = self.policy.add_second_domain(&resource) {
                let mut cause =
                    duplicate(&clash, resource.second_domain.as_deref().unwrap_or_default());
                cause.push("; so that domain does not reach this document");
                let warning = describe(&resource.origin, &resource, cause);
                self.reports[*index].warnings.push(warning.render(self.secrets));
            }
        }
    }
}

fn describe(origin: &Origin, resource: &Resource, cause: Message) -> Message {
    message!("{}: {}: {}", origin, Message::harmless(&resource.name), cause)
}

fn duplicate(clash: &DuplicateRule, domain: &str) -> Message {
    message!(
        "duplicate {}{} in domain `{}`, already given at {}",
        clash.kind,
        Message::descriptors(format!(" `{}`", clash.text), &clash.steps),
        Message::harmless(domain),
        &clash.earlier
    )
}
