//! The faults of a run, which depend only on its seed and topology.

use std::fmt;

use fastrand::Rng;

use super::network::{Connections, Direction, Effect};
use super::store::Topology;

pub const REPLICAS: usize = 3;
const RANDOM_FAULTS: usize = 6;

/// The wall clock of a replica is this many seconds ahead of the machine's.
const CLOCK_OFFSETS: [i64; 6] = [0, 5, -5, 40, 2400, -172_800];

/// A `shard` is an index into the masters of the moment, and wraps around.
#[derive(Clone, Debug, PartialEq)]
pub enum Fault {
    /// The run goes on while this lasts, so it overlaps the faults that follow it.
    Network {
        effect: Effect,
        direction: Direction,
        connections: Connections,
        ms: u64,
    },
    /// No replica reaches the store.
    Partition,
    /// The relay keeps some calls and cuts their connections, as if they were lost.
    KeepCalls,
    /// The calls that were kept reach Redis after all.
    DeliverKeptCalls,
    RestartReplica {
        replica: usize,
        is_graceful: bool,
    },
    FreezeReplica {
        replica: usize,
        ms: u64,
    },
    SetReplicaClock {
        replica: usize,
        offset: i64,
    },
    AdvanceStoreClock {
        seconds: i64,
    },
    FreezeRedis {
        shard: usize,
        ms: u64,
    },
    RestartRedisWithData {
        shard: usize,
    },
    RestartRedisEmpty {
        shard: usize,
    },
    /// Every master loses its keys and keeps its connections.
    Flush,
    /// An operator asks Sentinel for a failover. The old master takes writes until it is demoted.
    SentinelFailover,
    /// A cluster's replica takes over with its master's consent, which loses nothing.
    ClusterFailover,
    /// Replication stalls, the master is killed, and its replica takes over.
    CrashFailover,
}

impl Fault {
    pub fn may_lose_data(&self) -> bool {
        self.wipes_data() || matches!(self, Self::SentinelFailover | Self::CrashFailover)
    }

    /// Whether it also destroys what had been replicated.
    pub fn wipes_data(&self) -> bool {
        matches!(self, Self::RestartRedisEmpty { .. } | Self::Flush)
    }

    /// The name of the fault, without its arguments.
    pub fn kind(&self) -> String {
        let text = match self {
            Self::Network { effect, .. } => format!("{effect:?}"),
            other => format!("{other:?}"),
        };
        text.chars().take_while(char::is_ascii_alphabetic).collect()
    }
}

pub struct Step {
    /// The workload runs for this long before the fault.
    pub pause_ms: u64,
    pub fault: Fault,
}

pub struct Schedule {
    pub seed: u64,
    pub clock_offsets: [i64; REPLICAS],
    pub steps: Vec<Step>,
}

impl Schedule {
    pub fn new(seed: u64, topology: Topology) -> Self {
        let mut random = Rng::with_seed(seed);
        let clock_offsets = [(); REPLICAS].map(|()| clock_offset(&mut random));

        // Seeds take turns at the ways to lose data, and some have none. A loss excuses much, so
        // a run has one at most.
        let mut faults = vec![Fault::Partition];
        faults.extend(store_fault(seed, topology, &mut random));
        // Consecutive seeds also go through the lesser faults, so that a few seeds have them all.
        for number in 0..RANDOM_FAULTS as u64 {
            let kind = if number < 3 { seed % 9 * 3 + number } else { random.u64(..) };
            faults.push(lesser_fault(kind, &mut random));
        }
        random.shuffle(&mut faults);

        let mut steps = Vec::new();
        for fault in faults {
            steps.push(Step { pause_ms: random.u64(20..200), fault });
        }
        add_late_calls(&mut steps, seed, &mut random);
        Self { seed, clock_offsets, steps }
    }
}

fn clock_offset(random: &mut Rng) -> i64 {
    random.choice(CLOCK_OFFSETS).unwrap()
}

fn store_fault(seed: u64, topology: Topology, random: &mut Rng) -> Option<Fault> {
    let shard = random.usize(..3);
    match (seed % 4, topology) {
        (0, _) => Some(Fault::RestartRedisEmpty { shard }),
        (1, Topology::Sentinel) => Some(Fault::SentinelFailover),
        (1, Topology::Cluster) => Some(Fault::ClusterFailover),
        (2, _) => Some(Fault::Flush),
        (3, Topology::Sentinel | Topology::Cluster) => Some(Fault::CrashFailover),
        _ => None,
    }
}

/// Returns a fault that costs the store no data.
fn lesser_fault(kind: u64, random: &mut Rng) -> Fault {
    let (replica, shard, ms) = (random.usize(..REPLICAS), random.usize(..3), random.u64(100..800));
    let direction = random.choice([Direction::Commands, Direction::Replies]).unwrap();
    let connections =
        random.choice([Connections::All, Connections::Half, Connections::ToShard(shard)]).unwrap();
    let network = |effect| Fault::Network { effect, direction, connections, ms };
    match kind % 9 {
        0 => network(Effect::Delay { ms: random.u64(5..150) }),
        1 => network(Effect::Hold),
        2 => Fault::RestartReplica { replica, is_graceful: random.bool() },
        3 => network(Effect::Drop),
        4 => Fault::FreezeReplica { replica, ms },
        5 => Fault::RestartRedisWithData { shard },
        6 => network(Effect::Cut),
        7 => Fault::SetReplicaClock { replica, offset: clock_offset(random) },
        _ => Fault::FreezeRedis { shard, ms },
    }
}

/// Keeps some calls back across a fault. Where that is a jump of the store's clock, the calls
/// arrive many seconds late although the run is short.
fn add_late_calls(steps: &mut Vec<Step>, seed: u64, random: &mut Rng) {
    let mut index = random.usize(..steps.len());
    if let Some(flush) = steps.iter().position(|step| step.fault == Fault::Flush) {
        index = flush;
    } else if seed % 2 == 1 {
        let fault = Fault::AdvanceStoreClock { seconds: random.i64(11..=12) };
        steps.insert(index, Step { pause_ms: 0, fault });
    }
    let pause_ms = random.u64(500..1000);
    steps.insert(index + 1, Step { pause_ms, fault: Fault::DeliverKeptCalls });
    steps.insert(index, Step { pause_ms: random.u64(100..300), fault: Fault::KeepCalls });
}

impl fmt::Display for Schedule {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        writeln!(formatter, "The replicas' clocks start {:?} s ahead.", self.clock_offsets)?;
        for step in &self.steps {
            writeln!(formatter, "  after {} ms: {:?}", step.pause_ms, step.fault)?;
        }
        Ok(())
    }
}
