//! A seeded fault test in the manner of Jepsen. CONTRIBUTING.md says how to run other seeds.
//!
//! - `schedule` turns a seed into a list of faults, and `nemesis` causes them.
//! - `workload` makes calls meanwhile, under the limits of `rules`.
//! - `history` is the record of both, and `checks` judges that record and nothing else.
//! - `store`, `replicas`, `network` and `clock` are what the faults act on.
//! - `run` joins these for one seed.

mod checks;
mod clock;
mod history;
mod nemesis;
mod network;
mod replicas;
mod rules;
mod run;
mod schedule;
mod store;
mod workload;

use std::collections::BTreeSet;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Instant;
use std::{env, fs, thread};

use parking_lot::Mutex;

use schedule::{Fault, Schedule};
use store::{Store, Topology};

const DEFAULT_SEEDS: &str = "1-4";

#[test]
fn limits_hold_through_faults() {
    let seeds = parse_seeds(&variable("FAULT_SEEDS", DEFAULT_SEEDS));
    let names = variable("FAULT_TOPOLOGIES", "single,sentinel,cluster,proxy");
    let workers: usize = variable("FAULT_WORKERS", "2").parse().expect("FAULT_WORKERS is a count");
    assert!(workers > 0, "FAULT_WORKERS must be 1 or more");

    let queue = |name| (Topology::named(name), Mutex::new(seeds.iter().copied()));
    let queues: Vec<_> = names.split(',').map(queue).collect();
    let failures = Mutex::new(Vec::new());
    thread::scope(|scope| {
        for worker in 0..workers {
            // Workers begin on different topologies, so that few of them start the same servers.
            let first = worker * queues.len() / workers;
            let (turns, failures) = (queues[first..].iter().chain(&queues[..first]), &failures);
            scope.spawn(move || {
                for (topology, queue) in turns {
                    let failed = run_seeds(*topology, std::iter::from_fn(|| queue.lock().next()));
                    failures.lock().extend(failed);
                }
            });
        }
    });
    let failures = failures.into_inner();
    assert!(failures.is_empty(), "{} runs failed\n\n{}", failures.len(), failures.join("\n"));
}

#[test]
fn the_default_seeds_have_every_kind_of_fault() {
    for topology in Topology::ALL {
        let kinds = |seeds: &str| {
            let schedules =
                parse_seeds(seeds).into_iter().map(|seed| Schedule::new(seed, topology));
            let steps = schedules.flat_map(|schedule| schedule.steps);
            steps.map(|step| step.fault.kind()).collect::<BTreeSet<_>>()
        };
        assert_eq!(kinds(DEFAULT_SEEDS), kinds("1-500"), "{topology}");
    }
}

/// Runs the seeds one after another on the same servers, and describes each that fails.
fn run_seeds(topology: Topology, seeds: impl Iterator<Item = u64>) -> Vec<String> {
    let mut failures = Vec::new();
    let mut healthy_store: Option<Store> = None;
    for seed in seeds {
        let schedule = Schedule::new(seed, topology);
        if schedule.steps.iter().any(|step| step.fault == Fault::ClusterFailover) {
            healthy_store.take_if(|store| store.has_voted);
        }
        let start = Instant::now();
        // After a panic the servers may be in any state, so the next seed gets new ones.
        let result = catch_unwind(AssertUnwindSafe(|| {
            let mut store = healthy_store.take().unwrap_or_else(|| Store::start(topology));
            let records = run::run(&schedule, &mut store);
            healthy_store = Some(store);
            records
        }));
        let name = format!("FAULT_TOPOLOGIES={topology} FAULT_SEEDS={seed}");
        let Ok((history, logs)) = result else {
            println!("{name} FAILED with the panic above");
            failures.push(format!("{name}\nthe run did not finish\n{schedule}"));
            continue;
        };
        let violations = checks::check(&history).join("\n");
        let verdict = if violations.is_empty() { "passed" } else { "FAILED" };
        println!("{name} {verdict} in {:.1?}: {}", start.elapsed(), history.summary());
        if !violations.is_empty() {
            let file = format!("{}/faults-{topology}-{seed}.txt", env!("CARGO_TARGET_TMPDIR"));
            fs::write(&file, format!("{history}\n{}", logs.join("\n"))).unwrap();
            failures.push(format!(
                "{name}\n{violations}\n{schedule}The history and the logs are in {file}\n"
            ));
        }
    }
    failures
}

fn variable(name: &str, default: &str) -> String {
    env::var(name).unwrap_or_else(|_| default.to_owned())
}

/// Reads a list such as `7,20-29`.
fn parse_seeds(text: &str) -> Vec<u64> {
    let mut seeds = Vec::new();
    for part in text.split(',') {
        let (first, last) = part.split_once('-').unwrap_or((part, part));
        match (first.parse::<u64>(), last.parse()) {
            (Ok(first), Ok(last)) if first <= last => seeds.extend(first..=last),
            _ => panic!("FAULT_SEEDS is a list such as 7,20-29, and {part:?} does not fit"),
        }
    }
    seeds
}
