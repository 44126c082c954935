//! Joins resources into the one policy that a request is matched against.

use std::sync::{Arc, OnceLock};

use hashbrown::HashMap;

use crate::policy::{ActionList, Origin, Rule, RuleSet, Sets, Step, Tree};

/// What one config document compiles to, whatever its format.
#[derive(Debug, Default)]
pub struct Resource {
    pub name: String,
    pub domain: Arc<str>,
    /// Whether the resource can also be reached through a scope entry that names its domain, as
    /// Gloo sends.
    pub scoped: bool,
    /// Another domain that leads to the same rules and counters.
    pub second_domain: Option<Arc<str>>,
    pub references: DocumentReferences,
    pub tree: Tree,
    pub sets: Sets,
    /// This rule applies to every descriptor that matches nothing in the tree.
    pub catch_all: Option<Arc<Rule>>,
    pub actions: Vec<ActionList>,
    pub origin: Origin,
    /// The memory that its compiled regexes take.
    pub regex_bytes: usize,
}

/// How a document refers to other documents, which it names as `namespace.name`.
#[derive(Debug, Default, PartialEq)]
pub enum DocumentReferences {
    /// The document refers to no other, and has a domain of its own.
    #[default]
    None,
    /// The document has only actions, and another document must refer to it.
    ActionsOnly,
    /// The document attaches its own actions, and those that it names, to the rules that it names.
    Joins { rules: Option<String>, actions: Option<String> },
}

impl Resource {
    /// Returns a resource that has these very rules, and no actions.
    pub fn without_actions(&self) -> Self {
        let mut copy = Self {
            name: self.name.clone(),
            domain: self.domain.clone(),
            scoped: self.scoped,
            second_domain: self.second_domain.clone(),
            catch_all: self.catch_all.clone(),
            origin: self.origin.clone(),
            ..Self::default()
        };
        for node in self.tree.nodes() {
            copy.tree.push(node.clone());
        }
        for rule in self.sets.rules() {
            copy.sets.push(rule.clone());
        }
        copy
    }

    pub fn rules(&self) -> impl Iterator<Item = &Rule> {
        let others = self.sets.rules().iter().chain(&self.catch_all);
        self.tree.rules().chain(others.flat_map(|rule| rule.with_extra_limits()))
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
    /// Maps the address of each rule that has this as its second domain to its primary domain.
    primary_domains: HashMap<usize, Arc<str>>,
}

/// The `rateLimits` entries whose costs arrive after the response.
#[derive(Debug, Default)]
pub struct LateCosts {
    pub(super) rate_limits: Vec<ActionList>,
    /// The rules that they reach. This is computed at first use, since any resource of the domain
    /// may add to it.
    pub(super) rules: OnceLock<RuleSet>,
}

/// Every rule in force. It is built once and swapped whole, never changed while in use.
#[derive(Debug, Default)]
pub struct Policy {
    /// Whether some source has not answered yet, so that a missing domain may still exist.
    pub is_partial: bool,
    domains: HashMap<Arc<[u8]>, Domain>,
    resources: Vec<Arc<Resource>>,
}

/// The error for a resource that repeats a rule which its domain already has.
#[derive(Debug)]
pub struct DuplicateRule {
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
    pub fn add(&mut self, resource: &Arc<Resource>) -> Result<(), DuplicateRule> {
        self.add_to(&resource.domain, resource)?.scoped |= resource.scoped;
        self.resources.push(resource.clone());
        Ok(())
    }

    /// Returns what [`add`](Self::add) would refuse the resource for.
    pub fn find_duplicate(&self, resource: &Resource) -> Option<DuplicateRule> {
        self.domain(resource.domain.as_bytes())?.find_duplicate_rule(resource)
    }

    /// Lets a resource that has been added be reached by its second domain too.
    pub fn add_second_domain(&mut self, resource: &Resource) -> Result<(), DuplicateRule> {
        if let Some(name) = resource.second_domain.as_ref().filter(|name| **name != resource.domain)
        {
            let primary_domains =
                resource.rules().map(|rule| (rule.address(), resource.domain.clone()));
            self.add_to(name, resource)?.primary_domains.extend(primary_domains);
        }
        Ok(())
    }

    fn add_to(
        &mut self,
        name: &Arc<str>,
        resource: &Resource,
    ) -> Result<&mut Domain, DuplicateRule> {
        let domain =
            self.domains.entry(name.clone().into()).or_insert_with(|| Domain::new(name.clone()));
        if let Some(duplicate) = domain.find_duplicate_rule(resource) {
            return Err(duplicate);
        }
        for node in resource.tree.nodes() {
            domain.tree.push(node.clone());
        }
        for rule in resource.sets.rules() {
            domain.sets.push(rule.clone());
        }
        if domain.catch_all.is_none() {
            domain.catch_all = resource.catch_all.clone();
        }
        let late = resource
            .actions
            .iter()
            .filter(|rate_limit| rate_limit.on_stream_done || rate_limit.counts_tokens);
        domain.late.rate_limits.extend(late.cloned());
        domain.late.rules.take();
        Ok(domain)
    }

    pub fn domain(&self, name: &[u8]) -> Option<&Domain> {
        self.domains.get(name)
    }

    /// Returns the names of all domains, sorted.
    pub fn domain_names(&self) -> Vec<&str> {
        let mut names: Vec<&str> = self.domains.values().map(|domain| &*domain.name).collect();
        names.sort_unstable();
        names
    }

    /// Returns each resource with the domain that it is part of.
    pub fn with_domains(&self) -> impl Iterator<Item = (&Resource, &Domain)> {
        self.resources
            .iter()
            .filter_map(|resource| Some((&**resource, self.domain(resource.domain.as_bytes())?)))
    }

    /// Returns the resources in force, in the order in which they were added.
    pub fn resources(&self) -> &[Arc<Resource>] {
        &self.resources
    }
}

impl Domain {
    pub fn new(name: Arc<str>) -> Self {
        Self { name, ..Self::default() }
    }

    pub fn rules(&self) -> impl Iterator<Item = &Rule> {
        let others = self.sets.rules().iter().chain(&self.catch_all);
        self.tree.rules().chain(others.flat_map(|rule| rule.with_extra_limits()))
    }

    /// Returns the domain under which the rule is counted, even if it was reached through a second
    /// one.
    pub fn primary_domain_of(&self, rule: &Rule) -> &Arc<str> {
        self.primary_domains.get(&rule.address()).unwrap_or(&self.name)
    }

    fn find_duplicate_rule(&self, resource: &Resource) -> Option<DuplicateRule> {
        for node in resource.tree.nodes() {
            if let Some(earlier) = self.tree.find_duplicate(&node.step) {
                return Some(DuplicateRule {
                    kind: "descriptor",
                    text: node.step.to_string(),
                    steps: vec![node.step.clone()],
                    at: node.origin.clone(),
                    earlier: earlier.origin.clone(),
                });
            }
        }
        for rule in resource.sets.rules() {
            if let Some(earlier) = self.sets.find_duplicate(rule) {
                return Some(DuplicateRule {
                    kind: "set rule",
                    text: rule.to_string(),
                    steps: rule.steps.to_vec(),
                    at: rule.origin.clone(),
                    earlier: earlier.origin.clone(),
                });
            }
        }
        None
    }
}
