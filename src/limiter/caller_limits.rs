//! Leaves a note in the store of each limit that a caller sends with a descriptor.
//!
//! A counter does not hold its limit, so without the note `/admin/usage` could neither show such a
//! limit nor find a counter of another period. No decision reads a note.

use std::time::Duration;

use futures_util::future::{join, join_all};

use super::plan::Plan;
use crate::policy::{Algorithm, Period, Request, RuleKind, Timestamp, Unit};
use crate::store::{Key, Note, Outcomes, Store, StoreError};
use crate::timing::Throttle;

const FLAG_RENEWAL_MS: u64 = 1000;

#[derive(Default)]
pub struct CallerLimitNotes {
    /// For each of [`Unit::ALL`], this paces the renewal of the flag that says that notes exist.
    flag_renewals: [Throttle<FLAG_RENEWAL_MS>; Unit::ALL.len()],
}

impl CallerLimitNotes {
    /// Settles the plan's charges, and writes the notes in the same round trip.
    pub async fn charge_and_note(
        &self,
        store: &Store,
        request: &Request,
        plan: &Plan<'_>,
        now: Timestamp,
        timeout: Duration,
    ) -> Result<Outcomes, StoreError> {
        let notes = self.notes(request, plan, now);
        let writes = notes.iter().map(|note| store.write_note(note, now, timeout));
        // A note that is lost must not fail the decision, and the next call writes it again.
        let (settled, _) = join(store.charge(&plan.charges, now, timeout), join_all(writes)).await;
        settled
    }

    fn notes(&self, request: &Request, plan: &Plan<'_>, now: Timestamp) -> Vec<Note> {
        let mut notes = Vec::new();
        for (charge, found) in plan.charges.iter().zip(&plan.matches) {
            let sent = request.descriptors[found.descriptor].limit;
            let Some(sent) = sent.filter(|_| found.rule.kind != RuleKind::Quota) else { continue };
            let lifetime_ms = match charge.limit.algorithm {
                _ if charge.key.is_ban() => continue,
                Algorithm::InFlight => continue,
                Algorithm::FixedWindow => sent.period.window(now).end - now.0,
                Algorithm::SlidingWindow | Algorithm::TokenBucket => 2 * sent.period.millis(),
            };
            notes.push(Note { key: charge.key.note(), value: sent.amount.into(), lifetime_ms });

            // The flag of the shortest unit that covers the period outlives the note. It must outlive
            // a ban too, or a reset would not look for that.
            let length = |unit: Unit| Period::from(unit).millis();
            let needed = sent.period.millis().max(u64::from(charge.limit.ban_seconds) * 1000);
            let covering = Unit::ALL.iter().position(|unit| length(*unit) >= needed);
            let index = covering.unwrap_or(Unit::ALL.len() - 1);
            if self.flag_renewals[index].is_due(now) {
                let unit = Unit::ALL[index];
                let lifetime_ms = 2 * length(unit) + FLAG_RENEWAL_MS;
                notes.push(Note { key: Key::notes_flag(unit), value: 1, lifetime_ms });
            }
        }
        notes
    }
}
