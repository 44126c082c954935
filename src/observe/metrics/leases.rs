//! Counts leases and bans.

use prometheus::{IntCounter, IntCounterVec, Opts, Registry};

use super::register;
use crate::limiter::{Ban, EndResult, EndedLease, LimitResult};

pub struct LeaseMetrics {
    slots: IntCounter,
    reservations: IntCounter,
    expired: IntCounter,
    /// These are in the order of [`EndResult::ALL`].
    ends: [IntCounter; 5],
    bans: IntCounter,
    banned_hits: IntCounter,
}

impl LeaseMetrics {
    pub fn new(registry: &Registry) -> prometheus::Result<Self> {
        let counter = |name, help| register(registry, IntCounter::new(name, help)?);
        let counters = |name, label, help| {
            register(registry, IntCounterVec::new(Opts::new(name, help), &[label])?)
        };
        let taken = counters("weir_leases_taken_total", "kind", "Leases that requests took.")?;
        let ends = counters("weir_lease_ends_total", "result", "Leases that calls asked to end.")?;
        Ok(Self {
            slots: taken.with_label_values(&["slot"]),
            reservations: taken.with_label_values(&["reservation"]),
            expired: counter(
                "weir_leases_expired_total",
                "Leases that were found open after their timeout.",
            )?,
            ends: EndResult::ALL.map(|result| ends.with_label_values(&[result.name()])),
            bans: counter("weir_bans_total", "Bans that were started, in shadow mode too.")?,
            banned_hits: counter(
                "weir_banned_hits_total",
                "Hits on a counter during its ban, in shadow mode too.",
            )?,
        })
    }

    pub fn record(&self, count: &LimitResult<'_>) {
        match count.lease() {
            Some(_) if count.charge.limit.is_in_flight() => self.slots.inc(),
            Some(_) => self.reservations.inc(),
            None => {}
        }
        if count.outcome.expired > 0 {
            self.expired.inc_by(count.outcome.expired.into());
        }
        match count.ban {
            Some(Ban::Started) => self.bans.inc(),
            Some(Ban::InForce) => self.banned_hits.inc(),
            None => {}
        }
    }

    pub fn record_ends(&self, ended: &[EndedLease]) {
        for lease in ended {
            self.ends[lease.result as usize].inc();
        }
    }
}
