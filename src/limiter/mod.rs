//! One request to one decision.

mod decision;
mod fallback;
mod notices;
mod reply;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
pub use decision::{Decision, Status};
use notices::Notices;
pub use reply::{HeaderNames, ResponseHeaders};
use smallvec::SmallVec;

use crate::policy::{Fallback, Match, Policy, Request, Timestamp};
use crate::store::{Charge, Key, MemoryStore, Role, Store, StoreError};

#[derive(Clone, Debug)]
pub struct Options {
    pub store_timeout: Duration,
    pub on_store_error: Fallback,
    /// Whether fixed windows count denied requests.
    pub count_denied: bool,
    /// Counts and reports as usual, but allows every request.
    pub shadow: bool,
    /// Puts every rule in quota mode.
    pub quota_mode: bool,
    pub response_headers: ResponseHeaders,
    pub dynamic_metadata: bool,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Error {
    /// The caller's fault, and never an end user's.
    #[error("{0}")]
    Invalid(String),
    #[error(transparent)]
    Store(#[from] StoreError),
}

pub struct Limiter {
    policy: Arc<ArcSwap<Policy>>,
    store: Store,
    /// Counts in place of the store under [`Fallback::Local`].
    local: Option<Arc<MemoryStore>>,
    options: Options,
    notices: Notices,
}

/// The counters that a request touches, and for each the match that it is for.
#[derive(Default)]
struct Plan<'a> {
    charges: SmallVec<[Charge; 2]>,
    matches: SmallVec<[&'a Match<'a>; 2]>,
}

impl Limiter {
    pub fn new(
        policy: Arc<ArcSwap<Policy>>,
        store: Store,
        local: Option<Arc<MemoryStore>>,
        options: Options,
    ) -> Self {
        Self { policy, store, local, options, notices: Notices::default() }
    }

    pub async fn decide(&self, request: &Request, now: Timestamp) -> Result<Decision, Error> {
        validate(request)?;
        let policy = self.policy.load_full();
        let matches = policy.matches(request);
        if matches.len() < request.descriptors.len() {
            self.notices.unmatched(&policy, request, now);
        }

        let plan = self.plan(request, &matches, now);
        let timeout = plan
            .matches
            .iter()
            .map(|found| found.rule.store_timeout.unwrap_or(self.options.store_timeout))
            .min();
        let settled = match timeout {
            Some(timeout) => self.store.charge(&plan.charges, now, timeout).await,
            None => Ok(SmallVec::new()),
        };
        let mut decision = match settled {
            Ok(outcomes) => Decision::new(request, &matches, &plan, &outcomes),
            Err(error) => {
                self.notices.store_error(&error, now);
                self.fall_back(request, &matches, plan, error, now)?
            }
        };
        decision.denied &= !self.options.shadow;
        reply::dress(&mut decision, request, &matches, &self.options);
        Ok(decision)
    }

    fn plan<'a>(&self, request: &Request, matches: &'a [Match<'a>], now: Timestamp) -> Plan<'a> {
        let mut plan = Plan::default();
        for found in matches.iter().filter(|found| found.applies()) {
            let Some(limit) = found.limit else { continue };
            let descriptor = &request.descriptors[found.descriptor];
            let key =
                Key::new(&found.target.domain.name, found.rule, found.target.entries, limit, now);
            // An override can bring two set rules that differ only in period to one counter.
            let siblings = plan
                .matches
                .iter()
                .rev()
                .take_while(|other| other.descriptor == found.descriptor)
                .count();
            if descriptor.limit.is_some()
                && plan.charges.iter().rev().take(siblings).any(|charge| charge.key == key)
            {
                continue;
            }
            let role = match found.rule {
                rule if rule.shadow => Role::Observe,
                rule if rule.quota_mode || self.options.quota_mode => Role::Alternative,
                _ => Role::Enforce,
            };
            plan.charges.push(Charge {
                key,
                limit,
                cost: request.cost(descriptor),
                role,
                count_denied: self.options.count_denied,
            });
            plan.matches.push(found);
        }

        // As in envoyproxy/ratelimit, a quota that cannot run out is an alternative that always has
        // room: one in shadow mode, or under the global switch a descriptor with no rule.
        let in_quota_mode = |found: &Match| found.rule.quota_mode || self.options.quota_mode;
        if plan.matches.iter().any(|found| found.rule.shadow && in_quota_mode(found))
            || self.options.quota_mode
                && matches.iter().filter(|found| found.applies()).count()
                    < request.descriptors.len()
        {
            let alternatives =
                plan.charges.iter_mut().filter(|charge| charge.role == Role::Alternative);
            alternatives.for_each(|charge| charge.role = Role::Observe);
        }
        plan
    }
}

fn validate(request: &Request) -> Result<(), Error> {
    let longest = request.descriptors.iter().map(|descriptor| descriptor.entries.len()).max();
    let cause = match (request.descriptors.len(), longest) {
        _ if request.domain.is_empty() => "the domain is empty".to_owned(),
        (_, None) => "the descriptor list is empty".to_owned(),
        (count, _) if count > Request::MAX_DESCRIPTORS => {
            format!("the request has {count} descriptors; the most is {}", Request::MAX_DESCRIPTORS)
        }
        (_, Some(count)) if count > Request::MAX_ENTRIES => {
            format!("a descriptor has {count} entries; the most is {}", Request::MAX_ENTRIES)
        }
        _ => return Ok(()),
    };
    Err(Error::Invalid(cause))
}
