//! Turns one request into one [`Decision`].
//!
//! The limiter reads the policy and the registry, and talks to the store. It reports nothing and
//! changes no admin record: whoever wants to know what happened reads the decision.
//!
//! - `plan` turns the rules that apply into charges on counters.
//! - `decision` is the record of what happened.
//! - `known_denials` finds the denials that need no store.
//! - `fallback` decides when the store cannot answer.
//! - `leases` holds slots and reservations until their requests end, and `bans` keeps offenders out.
//! - `companions` decides the requests that have either.
//! - `caller_limits` notes the limits that callers send, for usage lookups.
//! - `reply` turns a decision into what the caller is told.

mod bans;
mod caller_limits;
mod companions;
mod decision;
mod fallback;
mod known_denials;
mod leases;
mod options;
mod plan;
mod reply;

use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::{ArcSwap, Guard};
use caller_limits::CallerLimitNotes;
pub use decision::{Ban, Decision, Effect, Error, LimitResult, Source, Verdict};
use known_denials::KnownDenials;
use leases::Ender;
pub use leases::{EndResult, EndedLease};
pub use options::Options;
use plan::Plan;
pub use reply::{HeaderNames, Reply, ReplyOptions, ResponseHeaders, Status};

use crate::policy::{Cost, Match, Matches, Policy, Request, RuleKind, Timestamp};
use crate::registry::{LIMITS_DOMAIN, QuotaClaims, Registry};
use crate::store::{MemoryStore, Outcomes, Store, StoreError};

/// The most of a caller's deadline that is kept for the answer to reach it.
const MAX_RETURN_TIME: Duration = Duration::from_millis(50);

/// Decides requests, for the server and for replay alike.
pub struct Limiter {
    policy: Arc<ArcSwap<Policy>>,
    registry: Arc<Registry>,
    store: Store,
    /// This counts in place of the store under `--on-store-error local`.
    local: Option<Arc<MemoryStore>>,
    options: Options,
    notes: CallerLimitNotes,
    ender: Arc<Ender>,
}

/// A request, with the rules that were in force when it came. A [`Decision`] borrows from this, so
/// a reload cannot take its rules away.
pub struct Snapshot<'a> {
    request: &'a Request,
    policy: Guard<Arc<Policy>>,
    /// The limits that were set over HTTP, if the request is for their domain.
    runtime_limits: Option<Arc<Policy>>,
    quotas: QuotaClaims<'a>,
}

impl Limiter {
    pub fn new(
        policy: Arc<ArcSwap<Policy>>,
        registry: Arc<Registry>,
        store: Store,
        local: Option<Arc<MemoryStore>>,
        options: Options,
    ) -> Self {
        let ender = Ender::new(store.clone(), local.clone());
        Self { policy, registry, store, local, options, notes: CallerLimitNotes::default(), ender }
    }

    /// The time to decide at, which is the store's.
    pub fn now(&self) -> Timestamp {
        self.store.now()
    }

    pub fn snapshot<'a>(&self, request: &'a Request) -> Snapshot<'a> {
        Snapshot {
            request,
            policy: self.policy.load(),
            runtime_limits: (request.domain == LIMITS_DOMAIN)
                .then(|| self.registry.runtime_policy()),
            quotas: self.registry.quota_claims(request),
        }
    }

    /// `deadline` is how long the caller waits for the answer.
    pub async fn decide<'a>(
        &'a self,
        snapshot: &'a Snapshot<'_>,
        now: Timestamp,
        mut deadline: Option<Duration>,
    ) -> Decision<'a> {
        let request = snapshot.request;
        let mut decision = Decision::new(request, &snapshot.policy, &self.options, now);
        if let Err(cause) = validate(request) {
            decision.verdict = Err(Error::Invalid(cause));
            return decision;
        }
        let is_allowlisted = self.registry.is_allowlisted(request, now);
        let mut blocked = Vec::new();
        if !is_allowlisted {
            decision.matches = snapshot.matches();
            blocked = self.registry.apply_overrides(&mut decision.matches, now);
        }
        // Leases end whatever has happened to the rules or the identity since they were taken.
        let mut remaining = None;
        if leases::may_end_leases(request, &decision.matches) {
            let (start, timeout) =
                (Instant::now(), self.store_timeout(&decision.matches, deadline));
            // Futures such as this are boxed so that the usual call does not carry their state.
            remaining = Some(Box::pin(leases::end_leases(self, &mut decision, timeout)).await);
            if !request.ends_leases() {
                deadline = deadline.map(|deadline| deadline.saturating_sub(start.elapsed()));
            }
        }
        if is_allowlisted {
            decision.verdict = Ok(Verdict::Allowlisted);
            return decision;
        }
        if decision.may_lack_rules() && !self.options.shadow {
            decision.verdict = Err(Error::NoPolicy);
            return decision;
        }

        let matches = remaining.as_deref().unwrap_or(&decision.matches);
        let plan = Plan::new(request, matches, &self.options, now);
        drop(remaining);
        let timeout = self.store_timeout(&plan.matches, deadline);
        let may_be_blocked = !blocked.is_empty() && !self.options.shadow;
        if may_be_blocked && KnownDenials::settle_blocks(&mut decision, &plan, &blocked) {
            let refunded = Box::pin(self.refund(plan, now, timeout)).await;
            decision.store_error = refunded.err().or(decision.store_error);
            return decision;
        }

        if plan.has_companions {
            Box::pin(self.charge_with_companions(&mut decision, plan, timeout)).await;
        } else {
            let result = self.ask_store(&decision, &plan, timeout).await;
            self.record(&mut decision, plan, result);
        }
        if self.options.shadow && decision.is_denied() {
            decision.verdict = Ok(Verdict::ShadowDenied);
        }
        decision
    }

    async fn ask_store(
        &self,
        decision: &Decision<'_>,
        plan: &Plan<'_>,
        timeout: Duration,
    ) -> Result<Outcomes, StoreError> {
        let Decision { request, now, .. } = *decision;
        if plan.charges.is_empty() {
            self.confirm_no_limit(request)
        } else if let Some(error) = &decision.store_error
            && !request.ends_leases()
        {
            // The store has already failed this call, whose caller cannot wait a second time.
            Err(error.clone())
        } else if request.descriptors.iter().any(|descriptor| descriptor.limit.is_some()) {
            Box::pin(self.notes.charge_and_note(&self.store, request, plan, now, timeout)).await
        } else {
            self.store.charge(&plan.charges, now, timeout).await
        }
    }

    /// Completes the decision from the store's answer, or without one.
    fn record<'a>(
        &self,
        decision: &mut Decision<'a>,
        mut plan: Plan<'a>,
        result: Result<Outcomes, StoreError>,
    ) {
        let exhausted = &self.registry.exhausted;
        match result {
            Ok(mut outcomes) => {
                // The memory store always answers, and shadow mode denies nothing.
                if matches!(self.store, Store::Redis(_)) && !self.options.shadow {
                    known_denials::learn(exhausted, &plan, &outcomes, &self.options, decision.now);
                }
                plan.add_shared_counters(&mut outcomes);
                decision.settle(plan, &outcomes, |_| Source::Counter);
            }
            Err(error) => fallback::decide(decision, plan, exhausted, self.local.as_deref(), error),
        }
    }

    /// Makes only the refunds of a plan. A blocked request is charged to nothing, but what it gives
    /// back is still given back.
    async fn refund(
        &self,
        mut plan: Plan<'_>,
        now: Timestamp,
        timeout: Duration,
    ) -> Result<(), StoreError> {
        plan.charges.retain(|charge| matches!(charge.cost, Cost::Refund(_)));
        for charge in &plan.charges {
            self.registry.exhausted.forget(&charge.key);
        }
        if !plan.charges.is_empty() {
            self.store.charge(&plan.charges, now, timeout).await?;
        }
        Ok(())
    }

    /// Until the admin records have been read, a runtime limit may exist that we do not know.
    fn confirm_no_limit(&self, request: &Request) -> Result<Outcomes, StoreError> {
        if request.domain == LIMITS_DOMAIN {
            self.registry.require_loaded()?;
        }
        Ok(Outcomes::new())
    }

    /// The caller must still have time to hear the fallback answer when this has passed.
    fn store_timeout(&self, matches: &[Match<'_>], deadline: Option<Duration>) -> Duration {
        let by_rules = matches.iter().filter_map(|found| found.rule.store_timeout).min();
        let timeout = by_rules.unwrap_or(self.options.store_timeout);
        match deadline {
            Some(deadline) => timeout.min(deadline - (deadline / 4).min(MAX_RETURN_TIME)),
            None => timeout,
        }
    }
}

impl Snapshot<'_> {
    /// The rules that the request reaches, and after them its quotas.
    fn matches(&self) -> Matches<'_> {
        let mut matches = self.policy.matches(self.request);
        // Files may use the runtime limits' domain too. A runtime limit takes what it matches from them.
        if let Some(runtime_limits) = &self.runtime_limits {
            let mut runtime = runtime_limits.matches(self.request);
            runtime.retain(|found| found.rule.kind != RuleKind::CallerLimit);
            matches.retain(|found| {
                runtime.binary_search_by_key(&found.descriptor, |other| other.descriptor).is_err()
            });
            matches.extend(runtime);
        }
        matches.extend(self.quotas.matches());
        matches
    }
}

fn validate(request: &Request) -> Result<(), String> {
    if request.domain.is_empty() {
        return Err("the domain is empty".into());
    }
    let longest = request.descriptors.iter().map(|descriptor| descriptor.entries.len()).max();
    Request::check_size(request.descriptors.len(), longest.ok_or("the descriptor list is empty")?)
}
