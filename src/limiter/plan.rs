//! Turns the rules that apply into charges on counters.

use smallvec::SmallVec;

use super::{Options, bans, leases};
use crate::policy::{Cost, Limit, Match, QuotaGroups, Request, RuleKind, Timestamp};
use crate::store::{Charge, Key, Outcome, Outcomes, Role, is_denied};

/// The counters that a request touches, and for each the match that it is for.
#[derive(Default)]
pub struct Plan<'a> {
    pub charges: SmallVec<[Charge; 2]>,
    pub matches: SmallVec<[Match<'a>; 2]>,
    /// Each limit that shares its counter with another, with the index of the other's charge.
    shared_counters: Vec<(usize, Match<'a>)>,
    /// Whether it takes leases or checks bans.
    pub has_companions: bool,
}

impl<'a> Plan<'a> {
    pub fn new(
        request: &Request,
        matches: &[Match<'a>],
        options: &Options,
        now: Timestamp,
    ) -> Self {
        let mut plan = Self::default();
        let groups = QuotaGroups::new(request, matches, options.quota_mode);
        let mut ban_checks = Vec::new();
        for &found in matches.iter().filter(|found| found.applies()) {
            let Some(limit) = found.limit else { continue };
            let descriptor = &request.descriptors[found.descriptor];
            let role = options.role(&found, &groups);
            let cost = match request.cost(descriptor) {
                // Envoy refunds denied requests too, so only a lease's id can free its slot.
                Cost::Refund(_) if limit.is_in_flight() => continue,
                _ if limit.is_in_flight() => Cost::Take(1),
                cost => cost,
            };
            let charge = options.charge(&found, limit, cost, role, now);
            plan.has_companions |= limit.has_leases();
            if let Some(check) = bans::check(&charge, options.shadow || found.rule.shadow) {
                ban_checks.push((check, found));
            }
            // Two limits may have one algorithm and period, or be brought to that by an override.
            match plan.index_of(found.descriptor, &charge.key) {
                Some(index) => plan.merge(index, charge, found),
                None => plan.push(charge, found),
            }
        }
        if plan.has_companions {
            plan.add_leases(groups.groups.len() > 1, now);
        }
        for (check, found) in ban_checks {
            plan.has_companions = true;
            plan.push(check, found);
        }
        if groups.has_unlimited_group() {
            plan.excuse_groups();
        }
        plan
    }

    /// Of several quota groups the request will use only one, and no cost will come for the others.
    /// So they reserve nothing.
    fn add_leases(&mut self, has_alternatives: bool, now: Timestamp) {
        for index in 0..self.charges.len() {
            let charge = &mut self.charges[index];
            let is_alternative = has_alternatives && matches!(charge.role, Role::Group(_));
            if charge.limit.is_in_flight() {
                charge.lease = Some(leases::new_lease(charge.limit, now));
            } else if charge.limit.reserve > 0 && charge.cost == Cost::Check && !is_alternative {
                charge.lease = Some(leases::new_lease(charge.limit, now));
                charge.count_denied = false;
                let record = leases::reservation_record(charge);
                self.push(record, self.matches[index]);
            }
        }
    }

    pub fn push(&mut self, charge: Charge, found: Match<'a>) {
        self.charges.push(charge);
        self.matches.push(found);
    }

    /// Keeps the quota groups from denying, because one of them is known to have quota remaining.
    pub fn excuse_groups(&mut self) {
        for charge in &mut self.charges {
            if matches!(charge.role, Role::Group(_)) {
                charge.role = Role::Observe;
            }
        }
    }

    /// The quota group of each charge that has one.
    pub fn groups(&self) -> impl Iterator<Item = u16> {
        self.charges.iter().filter_map(|charge| match charge.role {
            Role::Group(group) => Some(group),
            Role::Enforce | Role::Observe => None,
        })
    }

    fn index_of(&self, descriptor: usize, key: &Key) -> Option<usize> {
        (0..self.charges.len())
            .rev()
            .take_while(|&index| self.matches[index].descriptor == descriptor)
            .find(|&index| self.charges[index].key == *key)
    }

    /// When two rules share a counter, the stricter is charged, so that a rule in shadow mode hides no
    /// other. If both are in shadow mode the laxer is charged, because it goes on counting for longer.
    fn merge(&mut self, index: usize, mut charge: Charge, mut found: Match<'a>) {
        let rank = |charge: &Charge| {
            let capacity = charge.limit.capacity as i64;
            (charge.role, if charge.role == Role::Observe { -capacity } else { capacity })
        };
        let kept = &mut self.charges[index];
        if rank(&charge) < rank(kept) {
            std::mem::swap(kept, &mut charge);
            std::mem::swap(&mut self.matches[index], &mut found);
        }
        if charge.role == kept.role {
            kept.overdraft |= charge.overdraft;
            kept.count_denied |= charge.count_denied;
            if charge.limit.reserve > kept.limit.reserve {
                kept.limit.reserve = charge.limit.reserve;
                kept.limit.lease_timeout_ms = charge.limit.lease_timeout_ms;
            }
        }
        self.shared_counters.push((index, found));
    }

    /// Adds a charge and an outcome for each limit that shared a counter, as if it had had its own.
    pub fn add_shared_counters(&mut self, outcomes: &mut Outcomes) {
        for (index, found) in std::mem::take(&mut self.shared_counters) {
            let (charge, outcome) = (&self.charges[index], outcomes[index]);
            let limit = found.limit.unwrap_or(charge.limit);
            let is_counted =
                charge.always_counts() || !(outcome.over || is_denied(&self.charges, outcomes));
            let (before, wanted) = match charge.cost {
                Cost::Take(cost) if is_counted => (outcome.used.saturating_sub(cost), cost),
                Cost::Take(cost) => (outcome.used, cost),
                Cost::Check => {
                    let reserved = charge.lease.filter(|_| is_counted).map_or(0, |one| one.amount);
                    (outcome.used.saturating_sub(reserved.into()), 1)
                }
                Cost::Refund(_) => (0, 0),
            };
            let over = before.saturating_add(wanted) > limit.capacity;
            let used = if over && !charge.always_counts() { before } else { outcome.used };
            outcomes.push(Outcome::new(over, used, outcome.reset_ms));
            let key = charge.key.for_extra_limit(limit);
            self.push(
                Charge { key, limit, role: Role::Observe, lease: None, ..charge.clone() },
                found,
            );
        }
    }
}

impl Options {
    fn role(&self, found: &Match<'_>, groups: &QuotaGroups<'_>) -> Role {
        match groups.group_of(found.descriptor) {
            _ if found.rule.shadow => Role::Observe,
            // A request has at most 4,096 descriptors, so the number fits.
            Some(group) if found.is_in_quota_group(self.quota_mode) => Role::Group(group as u16),
            _ => Role::Enforce,
        }
    }

    fn charge(
        &self,
        found: &Match<'_>,
        limit: Limit,
        cost: Cost,
        role: Role,
        now: Timestamp,
    ) -> Charge {
        let (rule, domain) = (found.rule, found.target.domain);
        // A quota is for allowed requests, which in shadow mode is all of them.
        let count_denied =
            if rule.kind == RuleKind::Quota { self.shadow } else { self.count_denied };
        let has_late_costs =
            || self.overdraft || limit.reserve > 0 || domain.is_charged_after_response(rule);
        Charge {
            key: Key::new(found.domain(), rule, found.target.entries, limit, now),
            limit,
            cost,
            role,
            count_denied: limit.count_denied.unwrap_or(count_denied),
            overdraft: !limit.is_in_flight() && limit.overdraft.unwrap_or_else(has_late_costs),
            lease: None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::tests::{policy, solo};
    use crate::policy::{CallerLimit, Entry, GENERIC_KEY, SET_MARKER};

    #[test]
    fn of_two_rules_that_an_override_joins_the_stricter_stands() {
        let options = Options { count_denied: true, ..Options::default() };
        let rule = |(shadow, overdraft), unit| {
            format!(
                "- {{simpleDescriptors: [{{key: user}}], alwaysApply: true, shadowMode: {shadow}, \
                 rateLimit: {{unit: {unit}, requestsPerUnit: 9, overdraft: {overdraft}}}}}\n"
            )
        };
        let entries = vec![Entry::new(GENERIC_KEY, SET_MARKER), Entry::new("user", "ann")];
        let mut request = Request::new("default.app", [entries]);
        request.descriptors[0].limit = CallerLimit::new(2, 4, None);
        let (live, live_overdraft, shadow_overdraft) =
            ((false, false), (false, true), (true, true));
        for (first, second, overdraft) in [
            (shadow_overdraft, live, false),
            (live, shadow_overdraft, false),
            (live, live_overdraft, true),
        ] {
            let rules = rule(first, "HOUR") + &rule(second, "DAY");
            let policy = policy(solo(&format!("setDescriptors:\n{rules}")));
            let matches = policy.matches(&request);
            let plan = Plan::new(&request, &matches, &options, Timestamp(0));
            let [charge] = &plan.charges[..] else { panic!("{:?}", plan.charges) };
            assert_eq!((charge.role, charge.overdraft), (Role::Enforce, overdraft));
            assert!(!plan.matches[0].rule.shadow);
        }
    }
}
