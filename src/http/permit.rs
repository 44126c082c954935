//! Decides whether a call to `/json` may give back what was spent, and words its audit lines.

use http::HeaderMap;

use super::auth::Operator;
use super::{ApiError, App};
use crate::admin::audit::Attempt;
use crate::policy::{CallerLimit, Cost, Descriptor, NO_LEASE, Policy, Request, SafeText, Secrets};

const MAX_AUDITED_DESCRIPTORS: usize = 10;
const COUNTED_IN_FULL: &str = "the call has no valid admin token, so its cost is counted in full \
                               and ends no reservation";

/// Who makes a call, as far as that matters. It is empty if the server has no token.
#[derive(Default)]
pub struct Permit {
    operator: Option<Operator>,
    /// Whether the call has no lease id, and states a cost for a limit that has `reserve`.
    has_late_cost: bool,
}

impl Permit {
    /// Refuses a call that needs the token and lacks it. A plain cost needs none, so a call without
    /// the token is instead kept from ending reservations.
    pub async fn obtain(
        app: &App,
        headers: &HeaderMap,
        request: &mut Request,
    ) -> Result<Self, ApiError> {
        if !app.auth.is_set() {
            return Ok(Self::default());
        }
        // A caller's own limit can give usage back too, since a token bucket refills at its rate.
        let gives_back = |one: &Descriptor| one.is_negative_hits || one.limit.is_some();
        let has_late_cost = !request.ends_leases() && has_late_cost(&app.policy(), request);
        let operator = if request.ends_leases() || request.descriptors.iter().any(gives_back) {
            app.auth.holder(headers).await?
        } else if has_late_cost {
            app.auth.holder(headers).await.unwrap_or(None)
        } else {
            None
        };
        // This does not go by `has_late_cost`, since a reload may come before the decision.
        request.keeps_reservations = operator.is_none();
        Ok(Self { operator, has_late_cost })
    }

    pub fn warning(&self) -> Option<&'static str> {
        (self.has_late_cost && self.operator.is_none()).then_some(COUNTED_IN_FULL)
    }

    /// Starts one audit line for each way in which the call gives back, however many descriptors it has.
    pub fn attempts(&self, request: &Request, secrets: &Secrets) -> Vec<Attempt<'_>> {
        let Some(operator) = &self.operator else { return Vec::new() };
        let name = |descriptor: &Descriptor| secrets.descriptor(&descriptor.entries);
        let refunds = list(request, |descriptor| match request.cost(descriptor) {
            Cost::Refund(amount) => Some(format!("{amount} to {}", name(descriptor))),
            _ => None,
        });
        let limits = list(request, |descriptor| {
            let CallerLimit { amount, period } = descriptor.limit?;
            Some(format!("{amount} per {period} for {}", name(descriptor)))
        });
        let ends_any = self.has_late_cost || request.descriptors.iter().any(has_id);
        let ends = list(request, |descriptor| describe_end(request, descriptor, secrets));

        let domain = SafeText::public(&request.domain);
        let mut attempts = Vec::new();
        for (verb, parts) in [
            ("refund", refunds),
            ("count under the caller's own limit", limits),
            ("end leases", ends.filter(|_| ends_any)),
        ] {
            let what = parts.map(|parts| format!("{verb} in {domain}: {parts}"));
            attempts.extend(what.map(|what| operator.because(None).attempts(what)));
        }
        attempts
    }
}

fn has_late_cost(policy: &Policy, request: &Request) -> bool {
    let has_cost = |descriptor: &Descriptor| request.stated_cost(descriptor) > Some(0);
    request.descriptors.iter().any(has_cost)
        && policy.matches(request).iter().any(|found| {
            found.applies()
                && found.limit.is_some_and(|limit| limit.reserve > 0)
                && has_cost(&request.descriptors[found.descriptor])
        })
}

fn has_id(descriptor: &Descriptor) -> bool {
    descriptor.lease_ids.iter().any(|id| id != NO_LEASE)
}

/// An id is a secret, so this says only that there is one.
fn describe_end(request: &Request, descriptor: &Descriptor, secrets: &Secrets) -> Option<String> {
    let mut text = match (has_id(descriptor), request.stated_cost(descriptor)) {
        (true, Some(cost)) => format!("an id and a cost of {cost}"),
        (true, None) => "an id".into(),
        (false, Some(cost)) => format!("a cost of {cost}"),
        (false, None) => return None,
    };
    if !descriptor.entries.is_empty() {
        text += &format!(" for {}", secrets.descriptor(&descriptor.entries));
    }
    Some(text)
}

/// Joins what is said of the descriptors, and cuts a long list short.
fn list(request: &Request, describe: impl Fn(&Descriptor) -> Option<String>) -> Option<String> {
    let mut all = request.descriptors.iter().filter_map(describe);
    let mut parts: Vec<_> = all.by_ref().take(MAX_AUDITED_DESCRIPTORS).collect();
    let unlisted = all.count();
    if unlisted > 0 {
        parts.push(format!("and {unlisted} more"));
    }
    (!parts.is_empty()).then(|| parts.join("; "))
}
