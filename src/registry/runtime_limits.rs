//! Limits that are set over HTTP. They compile to rules like any other.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::policy::{
    Algorithm, Entry, Limit, Origin, Period, Policy, Request, Resource, Rule, Step, Tree, TreeNode,
    Unit, ValueTest,
};

/// The domain in which runtime limits are counted.
pub const LIMITS_DOMAIN: &str = "limits";
pub const CLIENT_KEY: &str = "client_id";

/// A limit for each client, as it is stored and as the API shows it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct RuntimeLimit {
    pub id: String,
    /// The sliding window, in seconds.
    pub period: u32,
    /// How many requests each client may make in it.
    pub limit: u32,
}

impl RuntimeLimit {
    /// The request that counts one client against this limit.
    pub fn request(&self, client: &str) -> Request {
        Request::new(
            LIMITS_DOMAIN,
            [vec![Entry::new("limit_id", &self.id), Entry::new(CLIENT_KEY, client)]],
        )
    }

    /// Compiles the limit to a node of a rule tree, unless its period is out of range.
    pub fn node(&self) -> Option<Arc<TreeNode>> {
        let units =
            [(Unit::Day, 86_400), (Unit::Hour, 3_600), (Unit::Minute, 60), (Unit::Second, 1)];
        let (unit, seconds) =
            units.into_iter().find(|(_, seconds)| self.period.is_multiple_of(*seconds))?;
        let limit = Limit::new(
            self.limit.into(),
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
        children.push(Arc::new(TreeNode {
            step: client,
            rule: Some(rule),
            children: Tree::default(),
            origin: origin.clone(),
        }));
        Some(Arc::new(TreeNode { step: id, rule: None, children, origin }))
    }
}

pub(super) fn compile<'a>(
    limits: impl Iterator<Item = &'a (RuntimeLimit, Arc<TreeNode>)>,
) -> Policy {
    let mut resource = Resource {
        name: "runtime limits".into(),
        domain: LIMITS_DOMAIN.into(),
        ..Resource::default()
    };
    for (_, node) in limits {
        resource.tree.push(node.clone());
    }
    let mut policy = Policy::default();
    // The first resource of a policy has nothing to clash with.
    let _ = policy.add(&Arc::new(resource));
    policy
}
