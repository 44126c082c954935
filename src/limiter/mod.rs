//! One request to one decision.

mod announcer;
mod caller_limits;
mod decision;
mod fallback;
mod line;
mod notices;
mod passed_groups;
mod plan;
mod rehearsal;
mod reply;
mod report;
#[cfg(test)]
pub mod tests;
mod uncharged;
mod unit_headers;
mod unmatched;

use std::sync::Arc;
use std::time::Duration;

use announcer::Announcer;
use arc_swap::ArcSwap;
use caller_limits::FlagRenewals;
pub use decision::{Decision, Status};
use http::HeaderMap;
use notices::Notices;
use plan::Plan;
pub use rehearsal::{Ruling, rehearse};
pub use reply::{HeaderNames, ResponseHeaders};
use uncharged::UnchargedBudgets;
use unit_headers::unit_headers;
use unmatched::Unmatched;
pub use unmatched::UnmatchedShapes;

use crate::admin::{Admin, LIMITS_DOMAIN};
use crate::events::{DecisionLog, Events};
use crate::metrics::{Metrics, Traces};
use crate::policy::{Fallback, Matches, Policy, Request, RuleKind, Timestamp};
use crate::store::{MemoryStore, Outcomes, Store, StoreError};

/// The most of a caller's deadline that is kept for the answer to reach it.
const MAX_WAY_BACK: Duration = Duration::from_millis(50);

#[derive(Clone, Debug, Default)]
pub struct Options {
    pub store_timeout: Duration,
    pub on_store_error: Fallback,
    /// Whether fixed windows count denied requests.
    pub count_denied: bool,
    /// Whether a cost above 1 is counted even if it does not fit, where a rule does not say.
    pub overdraft: bool,
    /// Counts and reports as usual, but allows every request.
    pub shadow: bool,
    /// Puts every rule in quota mode.
    pub quota_mode: bool,
    pub response_headers: ResponseHeaders,
    /// Whether the response also has a pair of headers for each unit.
    pub per_unit_headers: bool,
    /// The names under which the upstream service is told the usage, if it is.
    pub request_headers: Option<HeaderNames>,
    pub dynamic_metadata: bool,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Error {
    /// The caller's fault, and never an end user's.
    #[error("{0}")]
    Invalid(String),
    #[error("no policy is loaded yet")]
    NoPolicy,
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// What is known of a call beside its request.
#[derive(Clone, Copy)]
pub struct Caller<'a> {
    /// They may carry a trace.
    pub headers: &'a HeaderMap,
    /// How long it waits for the answer.
    pub deadline: Option<Duration>,
}

/// What each step of a decision knows of the call.
#[derive(Clone, Copy)]
struct Call<'a> {
    request: &'a Request,
    headers: &'a HeaderMap,
    now: Timestamp,
}

/// What a limiter works with.
pub struct Parts {
    pub policy: Arc<ArcSwap<Policy>>,
    pub store: Store,
    /// Counts in place of the store under [`Fallback::Local`].
    pub local: Option<Arc<MemoryStore>>,
    pub admin: Arc<Admin>,
    pub metrics: Arc<Metrics>,
    pub events: Arc<Events>,
    pub traces: Option<Arc<Traces>>,
}

pub struct Limiter {
    policy: Arc<ArcSwap<Policy>>,
    store: Store,
    local: Option<Arc<MemoryStore>>,
    admin: Arc<Admin>,
    metrics: Arc<Metrics>,
    events: Arc<Events>,
    traces: Option<Arc<Traces>>,
    announcer: Option<Announcer>,
    /// Names counters for events.
    hasher: hashbrown::DefaultHashBuilder,
    options: Options,
    notices: Notices,
    uncharged: UnchargedBudgets,
    flag_renewals: FlagRenewals,
    unmatched: Unmatched,
    log: Option<Arc<DecisionLog>>,
}

impl Limiter {
    pub fn new(parts: Parts, options: Options) -> Self {
        let Parts { policy, store, local, admin, metrics, events, traces } = parts;
        let announcer = events
            .has_sinks()
            .then(|| Announcer::start(store.clone(), local.clone(), events.clone()));
        let (hasher, notices, uncharged, flag_renewals, unmatched) = Default::default();
        Self {
            policy,
            store,
            local,
            admin,
            metrics,
            events,
            traces,
            announcer,
            hasher,
            options,
            notices,
            uncharged,
            flag_renewals,
            unmatched,
            log: None,
        }
    }

    pub fn with_log(self, log: Option<Arc<DecisionLog>>) -> Self {
        Self { log, ..self }
    }

    /// The time to decide at, which is the store's.
    pub fn now(&self) -> Timestamp {
        self.store.now()
    }

    /// Returns when every breach so far has been sent or given up.
    pub async fn flush_events(&self) {
        if let Some(announcer) = &self.announcer {
            announcer.drained().await;
        }
        self.events.flush().await;
    }

    /// Decides, and records the call.
    pub async fn answer(
        &self,
        request: &Request,
        caller: Caller<'_>,
        now: Timestamp,
    ) -> Result<Decision, Error> {
        let span =
            self.traces.as_ref().map(|traces| Box::new(traces.span(request, caller.headers)));
        let mut timer = self.metrics.time_call();
        let result = self.decide_within(request, caller, now).await;
        match &result {
            Ok(decision) => timer.iter_mut().for_each(|timer| timer.denied = Some(decision.denied)),
            Err(Error::Invalid(_) | Error::NoPolicy) => self.metrics.invalid_calls.inc(),
            Err(Error::Store(_)) => self.metrics.failed_calls.inc(),
        }
        if let Some(span) = span {
            span.end(result.as_ref().map(|decision| decision.denied).map_err(|error| error as _));
        }
        result
    }

    #[cfg(test)]
    pub async fn decide(&self, request: &Request, now: Timestamp) -> Result<Decision, Error> {
        self.decide_within(request, Caller { headers: &HeaderMap::new(), deadline: None }, now)
            .await
    }

    async fn decide_within(
        &self,
        request: &Request,
        caller: Caller<'_>,
        now: Timestamp,
    ) -> Result<Decision, Error> {
        validate(request)?;
        let call = Call { request, headers: caller.headers, now };
        if self.admin.is_allowlisted(request, now) {
            return Ok(self.let_through(call));
        }

        let (policy, quotas) = (self.policy.load(), self.admin.quota_claims(request));
        let runtime = self.runtime_limits(request);
        let matches =
            self.find_rules(call, &policy, runtime.as_deref(), quotas.matches().collect())?;

        let mut plan = Plan::new(request, &matches, &self.options, now);
        let timeout = self.patience(&plan, caller.deadline);
        let settled = if plan.charges.is_empty() {
            self.confirm_no_limit(request)
        } else if request.descriptors.iter().any(|descriptor| descriptor.limit.is_some()) {
            // This future is boxed so that the usual call does not carry its state.
            Box::pin(self.charge_and_note(call, &plan, timeout)).await
        } else {
            self.store.charge(&plan.charges, now, timeout).await
        };
        let (mut decision, outcomes) = match settled {
            Ok(mut outcomes) => {
                plan.add_riders(&mut outcomes);
                let decision = Decision::new(request, &matches, &plan, &outcomes);
                self.report(call, &policy, &plan, &outcomes, decision.denied);
                (decision, outcomes)
            }
            Err(error) => self.fall_back(call, &policy, &matches, &mut plan, error)?,
        };

        self.excuse_under_shadow(&mut decision);
        self.log(call, &decision, &plan, &outcomes);
        self.dress(&mut decision, request, &matches, now);
        if self.options.per_unit_headers && !self.options.shadow && !decision.is_unavailable {
            decision.headers.extend(unit_headers(&plan, &outcomes));
        }
        Ok(decision)
    }

    /// For a request on the allowlist, which counts nothing.
    fn let_through(&self, call: Call<'_>) -> Decision {
        self.metrics.allowlisted.inc();
        let plan = Plan::default();
        let decision =
            Decision { is_allowlisted: true, ..Decision::new(call.request, &[], &plan, &[]) };
        self.log(call, &decision, &plan, &[]);
        decision
    }

    /// The limits that were set over HTTP, if the request is for their domain.
    fn runtime_limits(&self, request: &Request) -> Option<Arc<Policy>> {
        (request.domain == LIMITS_DOMAIN).then(|| self.admin.runtime_policy())
    }

    /// The rules and quotas that the request reaches, with their limits after any override.
    fn find_rules<'a>(
        &self,
        call: Call<'a>,
        policy: &'a Arc<Policy>,
        runtime: Option<&'a Policy>,
        quotas: Matches<'a>,
    ) -> Result<Matches<'a>, Error> {
        let mut matches = policy.matches(call.request);
        match runtime {
            Some(runtime) => prefer_runtime_limits(&mut matches, runtime, call.request),
            None => self.report_unmatched(call, policy, &matches, &quotas)?,
        }
        self.report_unlimited(call.request, &matches);
        matches.extend(quotas);
        self.admin.apply_overrides(&mut matches, call.now);
        Ok(matches)
    }

    /// Until the records have been read, a runtime limit may exist that we do not know.
    fn confirm_no_limit(&self, request: &Request) -> Result<Outcomes, StoreError> {
        if request.domain == LIMITS_DOMAIN {
            self.admin.require_synced()?;
        }
        Ok(Outcomes::new())
    }

    fn excuse_under_shadow(&self, decision: &mut Decision) {
        if self.options.shadow && decision.denied {
            self.metrics.shadowed.inc();
            (decision.denied, decision.is_unavailable, decision.is_shadowed) = (false, false, true);
        }
    }

    /// How long to wait for the store. The caller must still have time to hear the fallback answer.
    fn patience(&self, plan: &Plan<'_>, deadline: Option<Duration>) -> Duration {
        let own = plan.matches.iter().filter_map(|found| found.rule.store_timeout).min();
        let own = own.unwrap_or(self.options.store_timeout);
        deadline.map_or(own, |deadline| own.min(deadline - (deadline / 4).min(MAX_WAY_BACK)))
    }
}

/// Files may use the runtime limits' domain too. A runtime limit then takes the descriptors that it matches.
fn prefer_runtime_limits<'a>(matches: &mut Matches<'a>, runtime: &'a Policy, request: &'a Request) {
    let mut own = runtime.matches(request);
    own.retain(|found| found.rule.kind != RuleKind::Override);
    matches
        .retain(|found| own.binary_search_by_key(&found.descriptor, |own| own.descriptor).is_err());
    matches.extend(own);
}

fn validate(request: &Request) -> Result<(), Error> {
    let longest = request.descriptors.iter().map(|descriptor| descriptor.entries.len()).max();
    match longest {
        _ if request.domain.is_empty() => Err("the domain is empty".into()),
        None => Err("the descriptor list is empty".into()),
        Some(longest) => Request::check_size(request.descriptors.len(), longest),
    }
    .map_err(Error::Invalid)
}
