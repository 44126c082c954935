//! Which rules an action list could reach, over all requests.

use std::ptr;

use hashbrown::HashSet;

use crate::policy::{
    Action, ActionList, Domain, Entry, Node, Rule, RuleKind, SET_MARKER, Step, Tree,
};

/// Rules by their [`address`](Rule::address).
pub type RuleSet = HashSet<usize>;

impl Rule {
    /// All that tells two rules of one policy apart.
    pub fn address(&self) -> usize {
        ptr::from_ref(self).addr()
    }
}

impl ActionList {
    /// If so, it might reach any rule.
    pub fn has_unknown_action(&self) -> bool {
        self.actions.iter().any(|action| matches!(action, Action::Unknown(_)))
    }

    /// Its actions after any marker that was written by hand, and whether they make a set.
    pub fn shape(&self) -> (&[Action], bool) {
        match &self.actions[..] {
            [marker, rest @ ..] if marker.fixed_value() == Some(SET_MARKER) => (rest, true),
            all => (all, self.is_set),
        }
    }

    /// Whether it is of the rule's kind, and could give all that the rule asks for.
    pub fn could_satisfy(&self, rule: &Rule) -> bool {
        let (actions, is_set) = self.shape();
        is_set == (rule.kind == RuleKind::Set) && could_satisfy(actions, rule)
    }

    pub fn reach(&self, domain: &Domain) -> RuleSet {
        if self.has_unknown_action() {
            let others = domain.sets.rules().iter().chain(&domain.catch_all);
            let rules = domain.tree.rules().chain(others.flat_map(|rule| rule.with_others()));
            return rules.map(Rule::address).collect();
        }
        let (actions, is_set) = self.shape();
        if is_set {
            let rules = domain.sets.rules().iter().filter(|rule| could_satisfy(actions, rule));
            return rules.flat_map(|rule| rule.with_others()).map(Rule::address).collect();
        }
        // Where the entries so far can have led. `None` is the root.
        let mut places: Vec<Option<&Node>> = vec![None];
        for action in actions {
            let mut next = if action.is_optional() { places.clone() } else { Vec::new() };
            for place in places {
                next.extend(
                    children(place.map_or(&domain.tree, |node| &node.children), action).map(Some),
                );
            }
            let mut seen = HashSet::new();
            next.retain(|place| seen.insert(place.map(ptr::from_ref)));
            places = next;
        }
        let rules = places.into_iter().filter_map(|place| place?.rule.as_ref());
        rules
            .chain(domain.catch_all.as_deref())
            .flat_map(Rule::with_others)
            .map(Rule::address)
            .collect()
    }
}

fn children<'a>(tree: &'a Tree, action: &'a Action) -> Box<dyn Iterator<Item = &'a Node> + 'a> {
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
    steps.into_iter().all(|step| {
        unused
            .iter()
            .position(|action| gives(action, step))
            .map(|index| unused.remove(index))
            .is_some()
    }) && unused.iter().all(|action| action.is_optional())
}
