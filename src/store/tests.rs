//! The tests of what every store does. `suite` runs on memory here, and on each kind of Redis in
//! `with_redis`. The tests that need no Redis process for its client code are in `redis/tests/`.

mod leases;
mod memory;
mod properties;
mod suite;
mod with_redis;

use std::sync::Arc;
use std::time::Duration;

use super::{Charge, Key, Lease, MemoryStore, Outcome, Role, Store};
use crate::policy::{Algorithm, Cost, Entry, Limit, Rule, Step, Timestamp, Unit, ValueTest};

/// The start of a minute, an hour, a day and a year.
const T0: u64 = 1_798_761_600_000;
const LONG_TIMEOUT: Duration = Duration::from_secs(30);

/// A user's counter, with one charge on it.
#[derive(Clone, Debug)]
struct TestCharge {
    user: String,
    limit: Limit,
    cost: Cost,
    role: Role,
    count_denied: bool,
    overdraft: bool,
    lease: Option<Lease>,
}

/// Makes a charge of 1 on a limit of `amount` a minute.
fn ask(user: impl ToString, amount: u32, algorithm: Algorithm) -> TestCharge {
    let limit = Limit::new(amount.into(), Unit::Minute, algorithm);
    TestCharge {
        user: user.to_string(),
        limit,
        cost: Cost::Take(1),
        role: Role::Enforce,
        count_denied: true,
        overdraft: false,
        lease: None,
    }
}

impl TestCharge {
    fn costing(&self, cost: Cost) -> Self {
        Self { cost, ..self.clone() }
    }

    fn at(&self, now: Timestamp) -> Charge {
        let rule = Rule { steps: [Step::new("user", ValueTest::Any)].into(), ..Rule::default() };
        let key = Key::new("test", &rule, &[Entry::new("user", &self.user)], self.limit, now);
        Charge {
            key,
            limit: self.limit,
            cost: self.cost,
            role: self.role,
            count_denied: self.count_denied,
            overdraft: self.overdraft,
            lease: self.lease,
        }
    }
}

/// Settles one request, this many milliseconds after [`T0`].
async fn settle(store: &Store, asks: &[&TestCharge], elapsed: u64) -> Vec<Outcome> {
    let now = Timestamp(T0 + elapsed);
    store
        .charge(&asks.iter().map(|ask| ask.at(now)).collect::<Vec<_>>(), now, LONG_TIMEOUT)
        .await
        .unwrap()
        .into_vec()
}

fn memory() -> Store {
    Store::Memory(Arc::new(MemoryStore::new(1_000_000)))
}

#[tokio::test(flavor = "multi_thread")]
async fn suite_on_memory() {
    suite::run(&memory()).await;
}
