//! Rules that match a descriptor's entries in order.

use std::sync::Arc;

use hashbrown::HashMap;
use smallvec::SmallVec;

use crate::policy::{Entry, Origin, Pattern, RangeMap, Rule, Step, ValueTest, parse_range};

/// One descriptor of a config's tree, with its rule and its nested descriptors.
#[derive(Debug)]
pub struct TreeNode {
    pub step: Step,
    pub rule: Option<Rule>,
    pub children: Tree,
    pub origin: Origin,
}

/// Sibling nodes, indexed so that a lookup does not depend on how many exact values there are.
#[derive(Debug, Default)]
pub struct Tree {
    nodes: Vec<Arc<TreeNode>>,
    by_key: HashMap<Arc<[u8]>, Branches>,
}

#[derive(Debug, Default)]
struct Branches {
    /// A short value is stored inline, which saves a cache miss in a very large policy.
    exact: HashMap<SmallVec<[u8; 16]>, Arc<TreeNode>>,
    ranges: RangeMap<Arc<TreeNode>>,
    /// Patterns stay in the order written, since the first match wins.
    patterns: Vec<Arc<TreeNode>>,
    by_pattern: HashMap<Arc<Pattern>, Arc<TreeNode>>,
    any: Option<Arc<TreeNode>>,
}

impl Branches {
    fn in_range(&self, value: &[u8]) -> Option<&Arc<TreeNode>> {
        if self.ranges.is_empty() {
            return None;
        }
        self.ranges.covering(parse_range(value)?).next()
    }
}

impl Tree {
    /// Returns the sibling that already has this key and value, or one of these ranges.
    pub fn find_duplicate(&self, step: &Step) -> Option<&TreeNode> {
        let branches = self.by_key.get(step.key.as_bytes())?;
        match &step.test {
            ValueTest::Any => branches.any.as_ref(),
            ValueTest::Exact(value) => branches.exact.get(value.as_bytes()),
            ValueTest::Pattern { pattern, .. } => branches.by_pattern.get(pattern),
            ValueTest::Ranges { ranges, .. } => {
                ranges.all.iter().find_map(|(range, ())| branches.ranges.get(*range))
            }
        }
        .map(Arc::as_ref)
    }

    /// Adds a node that has no [`find_duplicate`](Self::find_duplicate) here.
    pub fn push(&mut self, node: Arc<TreeNode>) {
        self.nodes.push(node.clone());
        let branches = self.by_key.entry(node.step.key.clone().into()).or_default();
        match node.step.test.clone() {
            ValueTest::Any => branches.any = Some(node),
            ValueTest::Exact(value) => {
                branches.exact.insert(value.as_bytes().into(), node);
            }
            ValueTest::Pattern { pattern, .. } => {
                branches.patterns.push(node.clone());
                branches.by_pattern.insert(pattern, node);
            }
            ValueTest::Ranges { ranges, .. } => {
                for (range, ()) in ranges.all.iter() {
                    branches.ranges.insert(*range, node.clone());
                }
            }
        }
    }

    pub fn nodes(&self) -> &[Arc<TreeNode>] {
        &self.nodes
    }

    /// Returns the nodes that have a pattern for this key, in the order written.
    pub fn patterns(&self, key: &str) -> &[Arc<TreeNode>] {
        self.by_key.get(key.as_bytes()).map_or(&[], |branches| &branches.patterns)
    }

    /// Finds the node for an entry. An exact value wins, then the longest address prefix, then the
    /// first pattern that matches, and then the node with no value.
    pub fn child(&self, entry: &Entry) -> Option<&TreeNode> {
        let branches = self.by_key.get(&*entry.key)?;
        branches
            .exact
            .get(&*entry.value)
            .or_else(|| branches.in_range(&entry.value))
            .or_else(|| branches.patterns.iter().find(|node| node.step.test.matches(&entry.value)))
            .or(branches.any.as_ref())
            .map(Arc::as_ref)
    }

    /// Returns the rule of the node that the last entry leads to. There is no backtracking.
    pub fn find(&self, entries: &[Entry]) -> Option<&Rule> {
        let (last, path) = entries.split_last()?;
        let level =
            path.iter().try_fold(self, |level, entry| Some(&level.child(entry)?.children))?;
        level.child(last)?.rule.as_ref()
    }

    /// Returns every rule, with parents before their children.
    pub fn rules(&self) -> impl Iterator<Item = &Rule> {
        let mut pending: Vec<&Arc<TreeNode>> = self.nodes.iter().rev().collect();
        std::iter::from_fn(move || {
            let node = pending.pop()?;
            pending.extend(node.children.nodes.iter().rev());
            Some(node.rule.as_ref())
        })
        .flatten()
        .flat_map(Rule::with_extra_limits)
    }
}
