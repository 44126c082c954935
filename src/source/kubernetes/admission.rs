//! Answers the API server's question whether a resource may be stored.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::task::spawn_blocking;
use tokio::time::sleep;

use super::budget::Budget;
use super::cache::Edit;
use super::compiler::{compile, file_name};
use super::object::Object;
use crate::config::{Body, Document};
use crate::policy::{Resource, SCOPE_DOMAINS};
use crate::source::catalog::{Catalog, DocumentSet, Report, State};
use crate::source::publisher::Publisher;

/// The edit that ends a conflict may have been stored a moment ago, and needs this long to be in force.
const SETTLING_TIME: Duration = Duration::from_secs(1);

/// An `AdmissionReview` of `admission.k8s.io/v1`.
#[derive(Deserialize)]
pub struct Review {
    request: Request,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Request {
    uid: String,
    object: Option<Object>,
    old_object: Option<Object>,
}

/// Judges resources against the policy in force.
pub struct Admission {
    publisher: Arc<Publisher>,
    budget: Arc<Mutex<Budget>>,
    /// Resources are compiled one at a time, since one can take much memory.
    turn: Arc<tokio::sync::Mutex<()>>,
    /// A review first waits among those of its namespace, so that one team's batch does not run
    /// down the time of another's.
    queues: [tokio::sync::Mutex<()>; 64],
    hasher: RandomState,
}

impl Admission {
    pub(super) fn new(publisher: Arc<Publisher>, budget: Arc<Mutex<Budget>>) -> Self {
        Self {
            publisher,
            budget,
            turn: Arc::default(),
            queues: std::array::from_fn(|_| Default::default()),
            hasher: RandomState::new(),
        }
    }

    pub async fn answer(&self, Review { request }: Review) -> Value {
        let mut response = json!({"uid": request.uid, "allowed": true});
        // A rejected resource can still be labelled, and rid of its finalizers.
        let old_document = request.old_object.map(|old| old.document);
        let changed = request.object.filter(|new| old_document.as_ref() != Some(&new.document));
        if let Some(object) = changed
            && let Some(report) = self.judge(object).await
        {
            response["warnings"] = json!(report.warnings);
            if report.state == State::Rejected {
                response["allowed"] = false.into();
                response["status"] = json!({"code": 400, "message": report.message});
            }
        }
        json!({"apiVersion": "admission.k8s.io/v1", "kind": "AdmissionReview", "response": response})
    }

    async fn judge(&self, object: Object) -> Option<Report> {
        let object = Arc::new(object);
        let (report, is_well_formed) = self.try_once(object.clone()).await?;
        if report.state == State::Accepted || !is_well_formed {
            return Some(report);
        }
        sleep(SETTLING_TIME).await;
        Some(self.try_once(object).await?.0)
    }

    /// Returns the object's report, and whether it would be accepted if it stood alone.
    async fn try_once(&self, object: Arc<Object>) -> Option<(Report, bool)> {
        let queue = self.hasher.hash_one(&object.metadata.namespace) as usize % self.queues.len();
        let _place = self.queues[queue].lock().await;
        let turn = self.turn.clone().lock_owned().await;
        let (publisher, budget) = (self.publisher.clone(), self.budget.clone());
        let judge = move || {
            let _turn = turn;
            let file = file_name(&object);
            let edit = Edit { object, revision: 1, is_established: false };
            let set = compile(&edit, publisher.defaults, &budget).set;
            let mut sets = Vec::new();
            let body = &set.documents.last()?.body;
            if let Body::Rules(resource) = body {
                for other in publisher.policy().load_full().resources() {
                    if other.origin.file != file && bears_on(other, resource) {
                        sets.push(set_in_force(other));
                    }
                }
            }
            let mut snapshot =
                Catalog::default().update(sets.iter().chain([&set]), &publisher.secrets);
            Some((snapshot.reports.pop()?, matches!(body, Body::Rules(_))))
        };
        spawn_blocking(judge).await.ok()?
    }
}

fn set_in_force(resource: &Arc<Resource>) -> DocumentSet {
    let file = &resource.origin.file;
    let set = DocumentSet::new(file.clone(), [Document::in_force(resource)]);
    DocumentSet { revision: file.starts_with("kubernetes:").into(), is_established: true, ..set }
}

/// Whether `other` can change what is said of `resource`. Rules from xDS lose every conflict.
fn bears_on(other: &Resource, resource: &Resource) -> bool {
    let may_hide = other.scoped && SCOPE_DOMAINS.contains(&&*resource.domain);
    let shares_domain = other.domain == resource.domain
        || resource.second_domain.as_ref() == Some(&other.domain)
        || other.second_domain.as_ref() == Some(&resource.domain);
    (shares_domain || may_hide) && !other.origin.file.starts_with("xds:")
}
