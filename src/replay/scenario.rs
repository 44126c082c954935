//! Runs the steps of a `RateLimitTest` through the limiter, on a clock that only the test moves.

use super::engine::Engine;
use super::log::{Field, Input, InputSet, Inputs};
use super::needs::Needs;
use super::tally::Tallies;
use super::translate::{Calls, HttpCalls, calls};
use super::{Options, Setup};
use crate::analysis::{Explanation, explain_descriptors, explain_http, parse_descriptors};
use crate::config::test::{Expectation, Sending, Subject, Test, TestStep};
use crate::envoy::Requests;
use crate::policy::{NO_LEASE, NO_RULE, Origin, Policy, Rule, Secrets, Timestamp};

/// At midnight UTC on Monday, 1 January 2029, every calendar window starts.
const START: Timestamp = Timestamp(1_861_920_000_000);

/// The first step of a test that did not go as expected.
pub struct Failure {
    pub origin: Origin,
    pub cause: String,
    /// What `explain` says of the step's request, if it could be sent.
    pub explanation: Option<Box<Explanation>>,
}

/// Each test starts with empty counters.
pub fn run_test(setup: Setup<'_>, test: &Test, options: &Options) -> Result<(), Failure> {
    let unsent =
        |origin: &Origin, cause| Failure { origin: origin.clone(), cause, explanation: None };
    let cost = Field { name: String::new(), input: Input::Cost };
    let needs = Needs::new(setup.policy, setup.gateway, &[cost], &mut Inputs::default())
        .map_err(|cause| unsent(&test.origin, cause))?;
    let mut engine = Engine::new(setup.policy, &needs, options, false);
    let mut now = START;
    for step in &test.steps {
        let sending = match step {
            TestStep::Send(sending) => sending,
            TestStep::Wait(time) => {
                now.0 += time.as_millis() as u64;
                continue;
            }
        };
        let (calls, explanation) = prepare(sending, &needs, &options.secrets)
            .map_err(|cause| unsent(&sending.origin, cause))?;
        engine.end_responses(now);
        engine.tallies = Tallies::default();
        let mut allowed = 0;
        for _ in 0..sending.times {
            allowed += u32::from(!engine.decide(Calls::Http(calls.clone()), now));
        }
        let outcome = Outcome::new(allowed, setup.policy, &engine.tallies);
        let cause = unjudged(sending, &explanation)
            .or_else(|| outcome.mismatch(sending, &explanation, &options.secrets));
        if let Some(cause) = cause {
            let explanation = Some(Box::new(explanation));
            return Err(Failure { origin: sending.origin.clone(), cause, explanation });
        }
    }
    Ok(())
}

fn prepare(
    sending: &Sending,
    needs: &Needs<'_>,
    secrets: &Secrets,
) -> Result<(HttpCalls, Explanation), String> {
    let Needs { policy, gateway, .. } = needs;
    let duration_ms = sending.duration.as_millis() as u32;
    match &sending.subject {
        Subject::Request(sample) => {
            let (mut request, routing) = sample.send(gateway)?;
            let filters = routing.filters(gateway);
            let mut entries = filters.clone().flat_map(|filter| &filter.rate_limits);
            if entries.any(|entry| entry.written.counts_tokens && entry.written.cost.is_none()) {
                return Err("only the gateway knows the cost of `type: TOKEN`; test `descriptors`, with `cost: 0` and `lateCost`".into());
            }
            let calls = calls(&mut request, filters, needs, InputSet::ALL, duration_ms);
            Ok((calls, explain_http(policy, gateway, sample, secrets)?))
        }
        Subject::Descriptors { domain, descriptors, cost, late_cost } => {
            let mut call = parse_descriptors(policy, domain.as_deref(), descriptors)?;
            let mut end = call.clone();
            for (first, last) in call.descriptors.iter_mut().zip(&mut end.descriptors) {
                (first.hits_addend, last.hits_addend) = (*cost, *late_cost);
                // The engine puts the id here, if the first call gets one.
                last.lease_ids = vec![NO_LEASE.into()];
            }
            let requests = Requests {
                before: vec![call],
                after: late_cost.map(|_| end).into_iter().collect(),
            };
            let explanation = explain_descriptors(policy, domain.as_deref(), descriptors, secrets)?;
            Ok((HttpCalls { requests, duration_ms, ..HttpCalls::default() }, explanation))
        }
    }
}

/// Says why Weir cannot tell what Envoy would send for the step, if it cannot.
fn unjudged(sending: &Sending, explanation: &Explanation) -> Option<String> {
    // A test gives the headers that other filters add. Only "no rule at all" is too much to claim then.
    let claims_none = sending.expect.unmatched;
    let mut unknown = explanation.not_sent.iter().filter(|one| one.unknown);
    let entry = unknown.find(|one| claims_none || !one.awaits_filter).map(|one| &one.reason);
    let script = explanation.script.as_ref().filter(|_| claims_none).map(|name| {
        format!(
            "the filter `{name}` runs first, and may change the request so that it matches a rule"
        )
    });
    let reason = entry.or(explanation.unknown.first()).or(script.as_ref())?;
    Some(format!("the step cannot be judged: {}", reason.trim_start_matches("Weir cannot tell: ")))
}

/// What became of one step's requests.
struct Outcome<'a> {
    allowed: u32,
    matched: Vec<&'a Rule>,
    denying: Vec<&'a Rule>,
}

impl<'a> Outcome<'a> {
    fn new(allowed: u32, policy: &'a Policy, tallies: &Tallies) -> Self {
        let mut outcome = Self { allowed, matched: Vec::new(), denying: Vec::new() };
        let rules = policy.resources().iter().flat_map(|resource| resource.rules());
        for rule in rules.chain([&*NO_RULE]) {
            let Some(tally) = tallies.find(rule.address()).map(|index| &tallies.all[index]) else {
                continue;
            };
            outcome.matched.extend((tally.hits > 0).then_some(rule));
            outcome.denying.extend((tally.denials.count > 0 && !rule.shadow).then_some(rule));
        }
        outcome
    }

    fn mismatch(
        &self,
        sending: &Sending,
        explanation: &Explanation,
        secrets: &Secrets,
    ) -> Option<String> {
        let (Expectation { allowed, rule, unmatched }, times) = (&sending.expect, sending.times);
        let names = |rules: &[&Rule]| {
            rules
                .iter()
                .map(|rule| format!("`{}`", secrets.title(rule)))
                .collect::<Vec<_>>()
                .join(" and ")
        };
        let is_typed = matches!(sending.subject, Subject::Descriptors { .. });
        if *unmatched && !self.matched.is_empty() {
            return Some(format!(
                "expected it to match no rule, but it matched {}",
                names(&self.matched)
            ));
        }
        if !unmatched && self.matched.is_empty() {
            return Some(
                "it matched no rule; if that is right, say `expect: { unmatched: true }`".into(),
            );
        }
        if !unmatched && is_typed && explanation.descriptors.iter().any(|one| one.reason.is_some())
        {
            return Some("one of its descriptors matched no rule".into());
        }
        if let Some(expected) = allowed.filter(|expected| *expected != self.allowed) {
            let by = if self.denying.is_empty() {
                String::new()
            } else {
                format!(" by {}", names(&self.denying))
            };
            return Some(format!(
                "expected {expected} allowed and {} denied, but got {} allowed and {} denied{by}",
                times - expected,
                self.allowed,
                times - self.allowed
            ));
        }
        let wanted = rule.as_deref()?;
        let (verb, rules) =
            if self.allowed < times { ("deny", &self.denying) } else { ("apply", &self.matched) };
        let is_it =
            |rule: &&Rule| rule.to_string() == wanted || *Secrets::none().title(rule) == *wanted;
        (!rules.iter().any(is_it)).then(|| {
            format!("expected the rule `{wanted}` to {verb}, but only {} did", names(rules))
        })
    }
}
