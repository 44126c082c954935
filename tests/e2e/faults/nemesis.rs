//! Causes the faults of a schedule, one after another, and records those that took effect.

use std::sync::atomic::Ordering::SeqCst;
use std::thread::sleep;
use std::time::{Duration, Instant};

use super::history::{FiredFault, Span};
use super::network::{Connections, Direction, Effect, Network};
use super::replicas::Replicas;
use super::schedule::{Fault, Step};
use super::store::Store;
use super::workload::{Recorder, Workload};
use crate::harness::{Signal, eventually};

/// This is the duration of trouble that the nemesis ends itself.
const UNTIL_ENDED: Duration = Duration::from_secs(3600);
const CALLS_IN_A_PARTITION: usize = 15;
const CALLS_TO_KEEP: usize = 10;
const KEEP_FOR_AT_MOST: Duration = Duration::from_millis(700);
const REPLICATION_STALL: Duration = Duration::from_millis(400);

pub struct Nemesis<'a> {
    pub store: &'a mut Store,
    pub replicas: &'a mut Replicas,
    pub workload: &'a Workload,
    pub recorder: &'a Recorder,
}

impl Nemesis<'_> {
    pub fn perform(&mut self, step: &Step) {
        sleep(Duration::from_millis(step.pause_ms));
        // An earlier warning must not excuse a block that this fault loses.
        record_loss_warnings(self.replicas, self.recorder);
        if step.fault == Fault::Partition {
            return self.partition();
        }
        let start = self.recorder.clock.now();
        if self.cause(&step.fault) {
            self.record(start, step.fault.clone());
        }
    }

    fn record(&self, start: u64, fault: Fault) {
        let span = Span { start, end: self.recorder.clock.now() };
        self.recorder.history.lock().faults.push(FiredFault { span, fault });
    }

    /// Returns whether the fault took effect.
    fn cause(&mut self, fault: &Fault) -> bool {
        match *fault {
            Fault::Network { effect, direction, connections, ms } => {
                let duration = Duration::from_millis(ms);
                let has_fired =
                    self.store.network.disturb(effect, direction, connections, duration);
                return wait_at_most(duration, || has_fired.load(SeqCst));
            }
            Fault::Partition => unreachable!("a partition records its own span"),
            Fault::KeepCalls => return self.keep_calls(),
            Fault::DeliverKeptCalls => return self.store.network.deliver_kept(),
            Fault::RestartReplica { replica, is_graceful } => {
                let stopped = self.replicas.restart(replica, is_graceful);
                self.recorder.history.lock().stopped.push(stopped);
            }
            Fault::FreezeReplica { replica, ms } => {
                freeze(ms, |signal| self.replicas.get(replica).process.signal(signal));
            }
            Fault::SetReplicaClock { replica, offset } => {
                self.replicas.clocks[replica].set_offset(offset);
            }
            Fault::AdvanceStoreClock { seconds } => self.advance_store_clock(seconds),
            Fault::FreezeRedis { shard, ms } => {
                freeze(ms, |signal| self.store.signal(shard, signal))
            }
            Fault::RestartRedisWithData { shard } => self.store.restart_with_data(shard),
            Fault::RestartRedisEmpty { shard } => self.store.restart_empty(shard),
            Fault::Flush => self.store.flush(),
            Fault::SentinelFailover | Fault::ClusterFailover => self.store.fail_over(None),
            Fault::CrashFailover => self.store.fail_over(Some(&stall_replication)),
        }
        true
    }

    /// The span that is recorded lies wholly inside the partition, so that no call within it can
    /// have reached the store, unless it went around the relays.
    fn partition(&self) {
        let network = &self.store.network;
        network.disturb(Effect::Cut, Direction::Commands, Connections::All, UNTIL_ENDED);
        let start = self.recorder.clock.now();
        eventually("calls end during the partition", || {
            let history = self.recorder.history.lock();
            history.calls.iter().filter(|call| call.span.start > start).count()
                >= CALLS_IN_A_PARTITION
        });
        self.record(start, Fault::Partition);
        network.end_latest();
    }

    fn keep_calls(&self) -> bool {
        let network = &self.store.network;
        network.disturb(Effect::Keep, Direction::Commands, Connections::All, UNTIL_ENDED);
        wait_at_most(KEEP_FOR_AT_MOST, || network.kept_count() >= CALLS_TO_KEEP);
        network.end_latest();
        network.kept_count() > 0
    }

    /// The workload pauses until every replica has seen the jump. A call in between would be on
    /// either side of it, and the checks would have to allow for both.
    fn advance_store_clock(&self, seconds: i64) {
        let _paused = self.workload.pause();
        let clock = &self.store.clock;
        clock.set_offset(clock.offset() + seconds);
        eventually("the replicas follow the store's clock", || {
            sleep(Duration::from_millis(100));
            self.replicas.all_follow(clock)
        });
    }
}

/// Notes the time of each log line about lost records that is new since the last call.
pub fn record_loss_warnings(replicas: &Replicas, recorder: &Recorder) {
    let count = replicas.loss_warnings();
    recorder.history.lock().loss_warnings.resize(count, recorder.clock.now());
}

fn freeze(ms: u64, send: impl Fn(Signal)) {
    send(Signal::SIGSTOP);
    sleep(Duration::from_millis(ms));
    send(Signal::SIGCONT);
}

/// The stall outlasts this function, so that the master dies with writes that only it has.
fn stall_replication(network: &Network) {
    let duration = REPLICATION_STALL + Duration::from_millis(100);
    network.disturb(Effect::Drop, Direction::Replies, Connections::Replication, duration);
    sleep(REPLICATION_STALL);
}

/// Returns whether `done` came true in time.
fn wait_at_most(limit: Duration, done: impl Fn() -> bool) -> bool {
    let start = Instant::now();
    while !done() && start.elapsed() < limit {
        sleep(Duration::from_millis(10));
    }
    done()
}
