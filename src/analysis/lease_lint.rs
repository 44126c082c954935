//! Finds reservations that cannot work, and rules that ask for a lease's id.

use hashbrown::HashMap;

use crate::policy::{ActionList, Domain, LEASE_KEY, Policy, Rule, RuleSet};

/// The rules of one domain that its `rateLimits` entries reach, by the kind of cost that they send.
#[derive(Default)]
pub struct Costs {
    checked: RuleSet,
    charged_early: RuleSet,
    charged_late: RuleSet,
    reached: RuleSet,
    /// A cost that comes with only an id is that of every reservation.
    has_cost_for_all: bool,
    has_unmodelled_entry: bool,
}

/// Returns the costs of each domain that has a reservation.
pub fn costs_by_domain(policy: &Policy) -> HashMap<&str, Costs> {
    let mut domains = HashMap::new();
    for resource in policy.resources().iter().filter(|resource| resource.rules().any(reserves)) {
        domains.insert(&*resource.domain, Costs::default());
    }
    for (resource, domain) in policy.with_domains() {
        let Some(costs) = domains.get_mut(&*resource.domain) else { continue };
        for rate_limit in &resource.actions {
            costs.add(rate_limit, domain);
        }
    }
    domains
}

fn reserves(rule: &Rule) -> bool {
    rule.limit.is_some_and(|limit| limit.reserve > 0)
}

impl Costs {
    fn add(&mut self, rate_limit: &ActionList, domain: &Domain) {
        self.has_unmodelled_entry |=
            rate_limit.has_unknown_action() || rate_limit.ambiguity.is_some();
        let rules = rate_limit.reach(domain);
        let has_cost = rate_limit.cost.is_some();
        // A gateway that counts tokens sends both the check and the cost for one entry.
        if rate_limit.is_check() || rate_limit.counts_tokens {
            self.checked.extend(&rules);
        } else if has_cost && !rate_limit.on_stream_done {
            self.charged_early.extend(&rules);
        }
        if has_cost && rate_limit.on_stream_done || rate_limit.counts_tokens {
            self.charged_late.extend(&rules);
            self.has_cost_for_all |= rate_limit.only_returns_lease();
        }
        self.reached.extend(&rules);
    }

    /// Says what is wrong with the rule's `reserve`, if it has one and anything is.
    pub fn reserve_problem(&self, rule: &Rule) -> Option<&'static str> {
        let is_in = |rules: &RuleSet| rules.contains(&rule.address());
        if !reserves(rule) {
            None
        } else if rule.is_in_quota_mode(false) {
            Some(
                "holds nothing in a call with several quota groups, since the rule is in quota mode and only one group will get a cost",
            )
        } else if self.has_unmodelled_entry || !is_in(&self.reached) {
            None
        } else if !is_in(&self.checked) {
            Some(
                "holds nothing, since only a check reserves; send the rule `hitsAddend: {number: 0}` before the response",
            )
        } else if is_in(&self.charged_early) {
            Some(
                "takes every cost for a late one, so a `hitsAddend` that is sent before the response ends another request's reservation",
            )
        } else if !is_in(&self.charged_late) && !self.has_cost_for_all {
            Some(
                "is charged for every request, since no real cost replaces it; send the rule a `hitsAddend` with `applyOnStreamDone`",
            )
        } else {
            None
        }
    }
}

/// Whether the rule asks for the entry that Weir takes out of every descriptor.
pub fn needs_lease_entry(rule: &Rule) -> bool {
    rule.steps.iter().any(|step| &*step.key == LEASE_KEY)
}
