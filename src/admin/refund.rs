//! The audit line of a refund that a token holder asks for.

use super::audit::Attempt;
use super::{Actor, Admin};
use crate::policy::{Cost, Request, Shown};

const MAX_LISTED: usize = 10;

impl Admin {
    pub fn attempt_refund<'a>(&self, request: &Request, actor: Actor<'a>) -> Attempt<'a> {
        let mut refunds =
            request.descriptors.iter().filter_map(|descriptor| match request.cost(descriptor) {
                Cost::Refund(amount) => Some((amount, &descriptor.entries)),
                Cost::Take(_) | Cost::Look => None,
            });
        let mut parts: Vec<String> = refunds
            .by_ref()
            .take(MAX_LISTED)
            .map(|(amount, entries)| format!("{amount} to {}", self.secrets.descriptor(entries)))
            .collect();
        match refunds.count() {
            0 => {}
            more => parts.push(format!("and {more} more")),
        }
        actor.attempts(format!(
            "refund in {}: {}",
            Shown::public(&request.domain),
            parts.join("; ")
        ))
    }
}
