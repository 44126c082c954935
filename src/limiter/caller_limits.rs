//! Leaves a note in the store of each limit that a caller sends with a descriptor.
//!
//! A counter does not hold its limit, so without the note `/admin/usage` could neither show such a
//! limit nor find a counter of another period. No decision reads a note.

use std::time::Duration;

use futures_util::future::{join, join_all};

use super::{Call, Limiter, Plan};
use crate::policy::{Algorithm, Period, RuleKind, Unit};
use crate::store::{Key, Note, Outcomes, StoreError};
use crate::timing::Throttle;

/// For each of [`Unit::ALL`], when this replica last renewed the flag that says notes exist.
#[derive(Default)]
pub struct FlagRenewals([Throttle<FLAG_RENEWAL_MS>; Unit::ALL.len()]);

const FLAG_RENEWAL_MS: u64 = 1000;

impl Limiter {
    /// Settles the plan's charges, and writes the notes in the same round trip.
    pub(super) async fn charge_and_note(
        &self,
        call: Call<'_>,
        plan: &Plan<'_>,
        timeout: Duration,
    ) -> Result<Outcomes, StoreError> {
        let notes = self.notes(call, plan);
        let writes = notes.iter().map(|note| self.store.write_note(note, call.now, timeout));
        // A note that is lost must not fail the decision, and the next call writes it again.
        let (settled, _) =
            join(self.store.charge(&plan.charges, call.now, timeout), join_all(writes)).await;
        settled
    }

    fn notes(&self, call: Call<'_>, plan: &Plan<'_>) -> Vec<Note> {
        let mut notes = Vec::new();
        for (charge, found) in plan.charges.iter().zip(&plan.matches) {
            let sent = call.request.descriptors[found.descriptor].limit;
            let Some(sent) = sent.filter(|_| found.rule.kind != RuleKind::Quota) else { continue };
            let lifetime_ms = match charge.limit.algorithm {
                Algorithm::FixedWindow => sent.period.window(call.now).end - call.now.0,
                Algorithm::SlidingWindow | Algorithm::TokenBucket => 2 * sent.period.millis(),
            };
            notes.push(Note { key: charge.key.note(), value: sent.amount.into(), lifetime_ms });

            // The flag of the shortest unit that covers the period outlives the note.
            let length = |unit: Unit| Period::from(unit).millis();
            let covering = Unit::ALL.iter().position(|unit| length(*unit) >= sent.period.millis());
            let index = covering.unwrap_or(Unit::ALL.len() - 1);
            if self.flag_renewals.0[index].is_due(call.now) {
                let unit = Unit::ALL[index];
                let lifetime_ms = 2 * length(unit) + FLAG_RENEWAL_MS;
                notes.push(Note { key: Key::notes_flag(unit), value: 1, lifetime_ms });
            }
        }
        notes
    }
}
