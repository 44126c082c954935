//! One run: it starts the replicas, lets the workload meet the faults, and reads what is left.

use std::thread::sleep;
use std::time::{Duration, Instant};

use super::history::{Answer, Ending, History, WriteAnswer};
use super::nemesis::{Nemesis, record_loss_warnings};
use super::replicas::Replicas;
use super::rules::{Counter, Rule, TIGHT};
use super::schedule::Schedule;
use super::store::Store;
use super::workload::{Recorder, Workload, blocks, calls, retry};

/// The workload goes on for this long after the faults, to spend whatever they gave back.
const AFTERMATH: Duration = Duration::from_millis(700);
/// A key may be given its expiry this long after the last call.
const EXPIRY_GRACE: Duration = Duration::from_secs(5);

/// Returns the history, and the log of each process.
pub fn run(schedule: &Schedule, store: &mut Store) -> (History, Vec<String>) {
    store.flush();
    let mut replicas = Replicas::start(&store.url, &schedule.clock_offsets);
    let recorder = Recorder::new(store.clock.clone());
    let workload = Workload::start(schedule.seed, recorder.clone(), replicas.endpoints.clone());
    wait_until_under_way(&recorder);

    let mut nemesis =
        Nemesis { store, replicas: &mut replicas, workload: &workload, recorder: &recorder };
    for step in &schedule.steps {
        nemesis.perform(step);
    }
    store.network.wait_until_calm();
    store.wait_until_settled();
    sleep(AFTERMATH);
    workload.stop();

    let mut ending = read_ending(store, &replicas, &recorder)
        .unwrap_or_else(|cause| Ending { stuck: Some(cause), ..Ending::default() });
    ending.time = store.clock.now();
    record_loss_warnings(&replicas, &recorder);
    let history = std::mem::take(&mut *recorder.history.lock());
    (History { ending, ..history }, replicas.logs())
}

/// Waits until each tight limit is spent, so that the faults have something to destroy. If that never comes about, the checks say so.
fn wait_until_under_way(recorder: &Recorder) {
    let _ = retry(|| {
        let history = recorder.history.lock();
        let is_denied = |rule: &Rule| {
            let alone = [(Counter { rule: *rule, identity: 0 }, 1)];
            history.calls.iter().any(|call| call.answer == Answer::Denied && call.charges == alone)
        };
        let has_begun = TIGHT.iter().all(is_denied)
            && history.count_blocks(WriteAnswer::Acknowledged) > 0
            && history.slots.iter().any(|request| request.answer == Answer::Denied);
        if has_begun { Ok(()) } else { Err(String::new()) }
    });
}

fn read_ending(store: &Store, replicas: &Replicas, recorder: &Recorder) -> Result<Ending, String> {
    let endpoints = replicas.endpoints.lock().clone();
    let mut ending = Ending::default();

    // The keys come first, since a read of a counter might give it an expiry.
    let start = Instant::now();
    let mut keys = store.keys();
    while keys.iter().any(|(_, expires)| !expires) && start.elapsed() < EXPIRY_GRACE {
        sleep(Duration::from_millis(250));
        keys = store.keys();
    }
    for (key, expires) in keys {
        if expires {
            ending.keys_with_expiry += 1;
        } else {
            ending.keys_without_expiry.push(key);
        }
    }

    ending.unblocked = blocks::find_unblocked(recorder, &endpoints)?;
    let calls = recorder.history.lock().calls.clone();
    ending.totals = calls::read_ledgers(&endpoints, &calls)?;
    Ok(ending)
}
