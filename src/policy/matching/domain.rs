//! Joins resources into the one policy that a request is matched against.

use std::sync::{Arc, OnceLock};

use hashbrown::HashMap;

use crate::policy::RuleSet;
use crate::policy::{ActionList, Origin, Rule, Sets, Step, Tree};

/// What one config document compiles to, whatever its format.
#[derive(Debug, Default)]
pub struct Resource {
    pub name: String,
    pub domain: Arc<str>,
    /// Whether a scope entry that names the domain reaches it too, as Gloo sends it.
    pub scoped: bool,
    /// One more domain that reaches it, and the same counters.
    pub second_domain: Option<Arc<str>>,
    pub tie: Tie,
    pub tree: Tree,
    pub sets: Sets,
    /// Applies to every descriptor that matches nothing in the tree.
    pub catch_all: Option<Arc<Rule>>,
    pub actions: Vec<ActionList>,
    pub origin: Origin,
}

/// How a document stands to others. Those that it names are `namespace.name`.
#[derive(Debug, Default, PartialEq)]
pub enum Tie {
    /// It has a domain of its own.
    #[default]
    None,
    /// It has only actions, which another must name.
    Loose,
    /// It gives its own actions, and those that it names, to the rules that it names.
    Joins { rules: Option<String>, actions: Option<String> },
}

impl Resource {
    pub fn rules(&self) -> impl Iterator<Item = &Rule> {
        let others = self.sets.rules().iter().chain(&self.catch_all);
        self.tree.rules().chain(others.flat_map(|rule| rule.with_others()))
    }
}

/// The rules of all resources that share a domain.
#[derive(Debug, Default)]
pub struct Domain {
    pub name: Arc<str>,
    pub scoped: bool,
    pub tree: Tree,
    pub sets: Sets,
    pub catch_all: Option<Arc<Rule>>,
    pub late: LateCosts,
    /// For each rule that has this as its second domain, its first.
    homes: HashMap<usize, Arc<str>>,
}

/// The action lists whose costs come after the response.
#[derive(Debug, Default)]
pub struct LateCosts {
    lists: Vec<ActionList>,
    /// Worked out at first use, since any resource of the domain may add to it.
    rules: OnceLock<RuleSet>,
}

/// Every rule in force. It is built once and swapped whole, never changed while in use.
#[derive(Debug, Default)]
pub struct Policy {
    /// Some source has not been heard yet, so a domain that is missing may well exist.
    pub is_partial: bool,
    domains: HashMap<Arc<[u8]>, Domain>,
    resources: Vec<Arc<Resource>>,
}

/// A resource repeats a rule that its domain already has.
#[derive(Debug)]
pub struct Clash {
    /// This is `descriptor` or `set rule`.
    pub kind: &'static str,
    /// The text spells out `steps`, whose values may be secret.
    pub text: String,
    pub steps: Vec<Step>,
    pub at: Origin,
    pub earlier: Origin,
}

impl Policy {
    /// Adds all of a resource, or none of it.
    pub fn add(&mut self, resource: &Arc<Resource>) -> Result<(), Clash> {
        self.add_to(&resource.domain, resource)?.scoped |= resource.scoped;
        self.resources.push(resource.clone());
        Ok(())
    }

    /// Lets a resource that has been added be reached by its second domain too.
    pub fn add_second_domain(&mut self, resource: &Resource) -> Result<(), Clash> {
        if let Some(name) = resource.second_domain.as_ref().filter(|name| **name != resource.domain)
        {
            let homes = resource.rules().map(|rule| (rule.address(), resource.domain.clone()));
            self.add_to(name, resource)?.homes.extend(homes);
        }
        Ok(())
    }

    fn add_to(&mut self, name: &Arc<str>, resource: &Resource) -> Result<&mut Domain, Clash> {
        let domain =
            self.domains.entry(name.clone().into()).or_insert_with(|| Domain::new(name.clone()));
        if let Some(clash) = domain.clash_with(resource) {
            return Err(clash);
        }
        resource.tree.nodes().iter().for_each(|node| domain.tree.push(node.clone()));
        resource.sets.rules().iter().for_each(|rule| domain.sets.push(rule.clone()));
        domain.catch_all = domain.catch_all.take().or_else(|| resource.catch_all.clone());
        let late = resource.actions.iter().filter(|list| list.on_stream_done || list.counts_tokens);
        domain.late.lists.extend(late.cloned());
        domain.late.rules.take();
        Ok(domain)
    }

    pub fn domain(&self, name: &[u8]) -> Option<&Domain> {
        self.domains.get(name)
    }

    /// The names of all domains, sorted.
    pub fn domain_names(&self) -> Vec<&str> {
        let mut names: Vec<&str> = self.domains.values().map(|domain| &*domain.name).collect();
        names.sort_unstable();
        names
    }

    /// Each resource, with the domain that it is part of.
    pub fn with_domains(&self) -> impl Iterator<Item = (&Resource, &Domain)> {
        self.resources
            .iter()
            .filter_map(|resource| Some((&**resource, self.domain(resource.domain.as_bytes())?)))
    }

    /// The resources in force, in the order they were added.
    pub fn resources(&self) -> &[Arc<Resource>] {
        &self.resources
    }
}

impl Domain {
    pub fn new(name: Arc<str>) -> Self {
        Self { name, ..Self::default() }
    }

    pub fn home_of(&self, rule: &Rule) -> &Arc<str> {
        self.homes.get(&rule.address()).unwrap_or(&self.name)
    }

    /// Whether the config says that this rule's costs may come after the response.
    pub fn is_paid_late(&self, rule: &Rule) -> bool {
        let LateCosts { lists, rules } = &self.late;
        let reached = || lists.iter().flat_map(|list| list.reach(self)).collect();
        !lists.is_empty()
            && (lists.iter().any(ActionList::has_unknown_action)
                || rules.get_or_init(reached).contains(&rule.address()))
    }

    fn clash_with(&self, resource: &Resource) -> Option<Clash> {
        let in_tree = resource.tree.nodes().iter().find_map(|node| {
            Some(Clash {
                earlier: self.tree.twin(&node.step)?.origin.clone(),
                kind: "descriptor",
                text: node.step.to_string(),
                steps: vec![node.step.clone()],
                at: node.origin.clone(),
            })
        });
        in_tree.or_else(|| {
            resource.sets.rules().iter().find_map(|rule| {
                Some(Clash {
                    earlier: self.sets.twin(rule)?.origin.clone(),
                    kind: "set rule",
                    text: rule.to_string(),
                    steps: rule.steps.to_vec(),
                    at: rule.origin.clone(),
                })
            })
        })
    }
}
