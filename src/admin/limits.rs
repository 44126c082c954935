//! Limits that are set over HTTP. They compile to rules like any other.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::record::{limit_name, to_json};
use super::{Actor, Admin, Error};
use crate::policy::{
    Algorithm, Entry, Limit, Node, Origin, Period, Policy, Request, Resource, Rule, Step, Tree,
    Unit, ValueTest,
};

pub const LIMITS_DOMAIN: &str = "limits";
pub const CLIENT_KEY: &str = "client_id";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct RuntimeLimit {
    pub id: String,
    /// The sliding window, in seconds.
    pub period: u32,
    /// How many requests each client may make in it.
    pub limit: u32,
}

impl RuntimeLimit {
    /// `None` if the period is out of range.
    pub(super) fn node(&self) -> Option<Arc<Node>> {
        let units =
            [(Unit::Day, 86_400), (Unit::Hour, 3_600), (Unit::Minute, 60), (Unit::Second, 1)];
        let (unit, seconds) =
            units.into_iter().find(|(_, seconds)| self.period.is_multiple_of(*seconds))?;
        let limit = Limit::new(
            self.limit,
            Period::new(unit, self.period / seconds)?,
            Algorithm::SlidingWindow,
        );

        let origin = Origin { file: format!("/limits/{}", self.id).into(), line: 0 };
        let (id, client) = (
            Step::new("limit_id", ValueTest::Exact(self.id.as_str().into())),
            Step::new(CLIENT_KEY, ValueTest::Any),
        );
        let rule = Rule {
            steps: vec![id.clone(), client.clone()].into(),
            limit: Some(limit),
            name: Some(self.id.as_str().into()),
            origin: origin.clone(),
            ..Rule::default()
        };
        let mut children = Tree::default();
        children.push(Arc::new(Node {
            step: client,
            rule: Some(rule),
            children: Tree::default(),
            origin: origin.clone(),
        }));
        Some(Arc::new(Node { step: id, rule: None, children, origin }))
    }
}

pub(super) fn compile<'a>(limits: impl Iterator<Item = &'a (RuntimeLimit, Arc<Node>)>) -> Policy {
    let mut resource = Resource {
        name: "runtime limits".into(),
        domain: LIMITS_DOMAIN.into(),
        ..Resource::default()
    };
    limits.for_each(|(_, node)| resource.tree.push(node.clone()));
    let mut policy = Policy::default();
    // The first resource of a policy has nothing to clash with.
    let _ = policy.add(&Arc::new(resource));
    policy
}

impl Admin {
    pub fn runtime_policy(&self) -> Arc<Policy> {
        self.limits.load_full()
    }

    pub fn limits(&self) -> Result<Vec<RuntimeLimit>, Error> {
        self.require_synced()?;
        Ok(self.view.read().limits.values().map(|(limit, _)| limit.clone()).collect())
    }

    /// The limit with this id, and the request that checks a client against it.
    pub fn check(&self, id: &str, client: &str) -> Result<(RuntimeLimit, Request), Error> {
        self.require_synced()?;
        let limit = self.view.read().limits.get(id).map(|(limit, _)| limit.clone());
        let limit =
            limit.ok_or_else(|| Error::Invalid(format!("limit_id: there is no limit {id:?}")))?;
        Ok((
            limit,
            Request::new(
                LIMITS_DOMAIN,
                [vec![Entry::new("limit_id", id), Entry::new(CLIENT_KEY, client)]],
            ),
        ))
    }

    pub async fn set_limit(&self, limit: &RuntimeLimit, actor: Actor<'_>) -> Result<(), Error> {
        if limit.node().is_none() {
            return Err(Error::Invalid(format!(
                "period: it must be from 1 second to {} years",
                Period::MAX_YEARS
            )));
        }
        let what = format!("set the limit {} to {} per {} s", limit.id, limit.limit, limit.period);
        self.write(limit_name(&limit.id), to_json(limit), actor, what).await?;
        Ok(())
    }

    pub async fn delete_limit(&self, id: &str, actor: Actor<'_>) -> Result<(), Error> {
        if !self.write(limit_name(id), None, actor, format!("delete the limit {id}")).await? {
            return Err(Error::NotFound(format!("there is no limit {id:?}")));
        }
        Ok(())
    }
}
