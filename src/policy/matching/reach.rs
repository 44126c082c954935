//! Finds the rules that a `rateLimits` entry could reach, over all possible requests.

use std::ptr;

use hashbrown::HashSet;

use crate::policy::{
    Action, ActionList, Domain, Entry, Rule, RuleKind, RuleSet, SET_MARKER, Step, Tree, TreeNode,
};

impl Domain {
    /// Whether the config says that this rule's costs may arrive after the response.
    pub fn is_charged_after_response(&self, rule: &Rule) -> bool {
        let rate_limits = &self.late.rate_limits;
        if rate_limits.is_empty() {
            return false;
        }
        let reached = || rate_limits.iter().flat_map(|entry| entry.reach(self)).collect();
        rate_limits.iter().any(ActionList::has_unknown_action)
            || self.late.rules.get_or_init(reached).contains(&rule.address())
    }
}

impl ActionList {
    /// An entry with an unknown action might reach any rule.
    pub fn has_unknown_action(&self) -> bool {
        self.actions.iter().any(|action| matches!(action, Action::Unknown(_)))
    }

    /// Returns the actions after any set marker that was written by hand, and whether they make a
    /// set.
    pub fn shape(&self) -> (&[Action], bool) {
        match &self.actions[..] {
            [marker, rest @ ..] if marker.fixed_value() == Some(SET_MARKER) => (rest, true),
            all => (all, self.is_set),
        }
    }

    /// Whether the entry is of the rule's kind, and could supply everything that the rule requires.
    pub fn could_satisfy(&self, rule: &Rule) -> bool {
        let (actions, is_set) = self.shape();
        is_set == (rule.kind == RuleKind::Set) && could_satisfy(actions, rule)
    }

    /// Returns the domain's rules that some request could reach through this entry.
    pub fn reach(&self, domain: &Domain) -> RuleSet {
        if self.has_unknown_action() {
            return domain.rules().map(Rule::address).collect();
        }
        if self.only_returns_lease() {
            return RuleSet::new();
        }
        let (actions, is_set) = self.shape();
        if is_set {
            let rules = domain.sets.rules().iter().filter(|rule| could_satisfy(actions, rule));
            return rules.flat_map(|rule| rule.with_extra_limits()).map(Rule::address).collect();
        }
        // These are the nodes that the actions so far can lead to. `None` is the root.
        let mut positions: Vec<Option<&TreeNode>> = vec![None];
        for action in actions.iter().filter(|action| !action.is_lease()) {
            let mut next = if action.is_optional() { positions.clone() } else { Vec::new() };
            for position in positions {
                next.extend(
                    children(position.map_or(&domain.tree, |node| &node.children), action)
                        .map(Some),
                );
            }
            let mut seen = HashSet::new();
            next.retain(|position| seen.insert(position.map(ptr::from_ref)));
            positions = next;
        }
        let rules = positions.into_iter().filter_map(|position| position?.rule.as_ref());
        rules
            .chain(domain.catch_all.as_deref())
            .flat_map(Rule::with_extra_limits)
            .map(Rule::address)
            .collect()
    }
}

fn children<'a>(tree: &'a Tree, action: &'a Action) -> Box<dyn Iterator<Item = &'a TreeNode> + 'a> {
    match action.fixed_value() {
        Some(value) => Box::new(tree.child(&Entry::new(action.key(), value)).into_iter()),
        None => Box::new(
            tree.nodes().iter().map(|node| &**node).filter(|node| *node.step.key == *action.key()),
        ),
    }
}

/// Whether these actions, in the right order, could give all that a rule asks for.
pub fn could_satisfy(actions: &[Action], rule: &Rule) -> bool {
    let gives = |action: &Action, step: &Step| {
        action.key() == &*step.key
            && !action.is_lease()
            && action.fixed_value().is_none_or(|value| step.test.matches(value.as_bytes()))
    };
    if rule.kind == RuleKind::Set {
        return rule.steps.iter().all(|step| actions.iter().any(|action| gives(action, step)));
    }
    let mut unused: Vec<&Action> = actions.iter().collect();
    // The pickier steps choose first, and take the actions that suit the fewest others.
    unused.sort_by_key(|action| action.fixed_value().is_none());
    let mut steps: Vec<&Step> = rule.steps.iter().collect();
    steps.sort_by_key(|step| step.test.text().is_none());
    for step in steps {
        let Some(index) = unused.iter().position(|action| gives(action, step)) else {
            return false;
        };
        unused.remove(index);
    }
    unused.iter().all(|action| action.is_optional() || action.is_lease())
}
