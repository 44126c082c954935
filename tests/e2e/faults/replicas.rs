//! The replicas of the binary under test, each with a wall clock of its own.

use std::env;
use std::process::Command;
use std::sync::Arc;

use parking_lot::Mutex;

use super::clock::{Clock, unlink_shared_memory};
use super::history::ProcessNumber;
use super::rules;
use crate::harness::{Client, Signal, Weir};

/// Every log line about lost admin records has these words.
const LOSS_WARNING: &str = "gone from the store";

/// Where the workload finds one running replica.
#[derive(Clone)]
pub struct Endpoint {
    pub process: ProcessNumber,
    pub grpc: Client,
    pub http: String,
}

/// The replicas that take calls now, as a load balancer would know them.
pub type Endpoints = Arc<Mutex<Vec<Endpoint>>>;

pub struct Replicas {
    pub endpoints: Endpoints,
    pub clocks: Vec<Clock>,
    store_url: String,
    /// Every process that was started, by its number. One that was stopped still has its log.
    processes: Vec<Weir>,
    /// The number of each replica's running process.
    running: Vec<ProcessNumber>,
}

impl Replicas {
    pub fn start(store_url: &str, clock_offsets: &[i64]) -> Self {
        let mut replicas = Self {
            endpoints: Endpoints::default(),
            clocks: clock_offsets.iter().map(|offset| Clock::new(*offset)).collect(),
            store_url: store_url.to_owned(),
            processes: Vec::new(),
            running: Vec::new(),
        };
        for replica in 0..clock_offsets.len() {
            let process = replicas.launch(replica);
            replicas.running.push(process);
        }
        replicas
    }

    pub fn get(&self, replica: usize) -> &Weir {
        &self.processes[self.running[replica]]
    }

    /// Replaces a replica's process, and returns the number of the old one.
    pub fn restart(&mut self, replica: usize, is_graceful: bool) -> ProcessNumber {
        let old = self.running[replica];
        self.endpoints.lock().retain(|endpoint| endpoint.process != old);
        let process = &mut self.processes[old].process;
        process.signal(if is_graceful { Signal::SIGINT } else { Signal::SIGKILL });
        process.wait();
        self.running[replica] = self.launch(replica);
        old
    }

    /// The new process gets calls as soon as it listens, even if it has not yet reached the store.
    fn launch(&mut self, replica: usize) -> ProcessNumber {
        let binary = env::var("FAULT_BINARY").unwrap_or(env!("CARGO_BIN_EXE_weir").into());
        let mut command = Command::new(binary);
        command.env_clear().args(["serve", "--admin-open", "--store-timeout", "500ms"]);
        command.args(["--store", &self.store_url]);
        self.clocks[replica].attach(&mut command);
        let weir = Weir::serve_with(&rules::config(), command);
        unlink_shared_memory(&weir.process);

        let process = self.processes.len();
        let endpoint = Endpoint { process, grpc: weir.client(), http: weir.http.address.clone() };
        self.endpoints.lock().push(endpoint);
        self.processes.push(weir);
        process
    }

    /// Whether every replica counts by this clock, to within half a second.
    pub fn all_follow(&self, store_clock: &Clock) -> bool {
        self.clocks.iter().enumerate().all(|(replica, clock)| {
            let expected = (clock.offset() - store_clock.offset()) as f64;
            (self.get(replica).reading("weir_clock_skew_seconds") - expected).abs() < 0.5
        })
    }

    /// How many lines about lost records all the processes have logged.
    pub fn loss_warnings(&self) -> usize {
        self.logs().iter().map(|log| log.matches(LOSS_WARNING).count()).sum()
    }

    /// The log of each process, by its number.
    pub fn logs(&self) -> Vec<String> {
        self.processes.iter().map(|weir| weir.process.log()).collect()
    }
}
