//! Answers the API server's question whether a resource may be stored.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::task::spawn_blocking;
use tokio::time::sleep;

use super::budget::Budget;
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
}

impl Admission {
    pub(super) fn new(publisher: Arc<Publisher>, budget: Arc<Mutex<Budget>>) -> Self {
        Self { publisher, budget, turn: Arc::default() }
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
        let turn = self.turn.clone().lock_owned().await;
        let (publisher, budget) = (self.publisher.clone(), self.budget.clone());
        let judge = move || {
            let _turn = turn;
            let set = compile(&object, 0, publisher.defaults, &budget).set;
            let mut neighbours = Vec::new();
            let body = &set.documents.last()?.body;
            if let Body::Rules(resource) = body {
                let (file, policy) = (file_name(&object), publisher.policy().load_full());
                for other in policy.resources() {
                    if other.origin.file != file && bears_on(other, resource) {
                        neighbours.push(Document::in_force(other));
                    }
                }
            }
            let others = DocumentSet { name: "".into(), documents: neighbours.into(), revision: 0 };
            let mut snapshot =
                Catalog::default().update([&others, &set].into_iter(), &publisher.secrets);
            Some((snapshot.reports.pop()?, matches!(body, Body::Rules(_))))
        };
        spawn_blocking(judge).await.ok()?
    }
}

/// Whether `other` can change what is said of `resource`. Rules from xDS lose every conflict.
fn bears_on(other: &Resource, resource: &Resource) -> bool {
    let may_hide = other.scoped && SCOPE_DOMAINS.contains(&&*resource.domain);
    let shares_domain =
        other.domain == resource.domain || resource.second_domain.as_ref() == Some(&other.domain);
    (shares_domain || may_hide) && !other.origin.file.starts_with("xds:")
}
