//! The benchmark. `docs/performance.md` has its method and its figures.

mod admin;
mod comparisons;
mod connection;
mod endurance;
mod flood;
mod floor;
mod frame;
mod generator;
mod replay;
mod report;
mod roll;
mod servers;
mod soak;
#[path = "../../tests/support/mod.rs"]
mod support;
mod train;

use std::path::PathBuf;
use std::time::Duration;

use clap::{Parser, ValueEnum};

/// Measures Weir beside a floor, and beside other servers on loopback.
#[derive(Parser)]
#[command(bin_name = "cargo bench --")]
pub struct Options {
    /// What to measure. By default, all but freeze, flood, roll, soak and train.
    scenarios: Vec<Scenario>,
    /// The build of Weir to measure, in place of the one that cargo made.
    #[arg(long, value_name = "FILE")]
    weir: Option<PathBuf>,
    /// Another server on 127.0.0.1, with its process and its Redis's for CPU and memory.
    #[arg(long = "peer", value_name = "NAME=PORT[,PID[,REDIS_PID]]")]
    peers: Vec<servers::Peer>,
    /// Another build of Weir, to start on each store and measure beside this one.
    #[arg(long = "baseline", value_name = "FILE")]
    baselines: Vec<PathBuf>,
    /// How long each measurement takes.
    #[arg(long, default_value = "2s", value_parser = humantime::parse_duration)]
    time: Duration,
    /// How many times each is made. The median is shown.
    #[arg(long, default_value = "5")]
    rounds: std::num::NonZeroUsize,
    /// Draw the `keys` scenario in this SVG file.
    #[arg(long, value_name = "FILE")]
    chart: Option<PathBuf>,
    /// Be the floor, on this port.
    #[arg(long, hide = true)]
    floor: Option<u16>,
    /// Cargo passes this.
    #[arg(long, hide = true)]
    bench: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Scenario {
    /// 10,000 keys, flat out.
    Keys,
    /// One key.
    Hot,
    /// 10,000 calls a second, timed from when each was due.
    Rate,
    /// One call at a time.
    Single,
    /// Nearly every call is denied.
    Denied,
    /// How many calls pass a limit of 1,000.
    Exact,
    /// HTTP requests through a real Envoy.
    Envoy,
    /// Three descriptors, with weights and a set.
    Mixed,
    /// Each algorithm.
    Algorithms,
    /// A request under `inFlight`, which is two calls, against one fixed-window call.
    Leases,
    /// 100,000 rules against 10, and the time to load them.
    Rules,
    /// 100,000 address ranges against 10.
    Ranges,
    /// What metrics and events cost.
    Features,
    /// Allowlist entries and quotas.
    Records,
    /// 10,000 overrides against none.
    Overrides,
    /// Usage and top among a million counters.
    Searches,
    /// Redis 1 ms away.
    Far,
    /// A Redis Cluster and a proxy against one Redis.
    Cluster,
    /// A million keys, and the memory that they take.
    Million,
    /// `weir replay`: lines a second, and memory at 1 and 10 million lines.
    Replay,
    /// Redis frozen for a minute.
    Freeze,
    /// More calls than a server can decide, each cancelled at its deadline.
    Flood,
    /// Two replicas of --baseline are replaced under load, on one Redis.
    Roll,
    /// Ten minutes with everything on, with floods, and Redis killed and frozen on the way.
    Soak,
    /// Typical traffic for an instrumented build, as `scripts/build-release` needs.
    Train,
}

fn main() {
    let options = Options::parse();
    if let Some(port) = options.floor {
        return floor::serve(port);
    }
    if let Some(program) = &options.weir {
        servers::set_program(program);
    }
    let only_by_name =
        [Scenario::Freeze, Scenario::Flood, Scenario::Roll, Scenario::Soak, Scenario::Train];
    let usual = Scenario::value_variants().iter().filter(|one| !only_by_name.contains(one));
    let scenarios = if options.scenarios.is_empty() {
        usual.copied().collect()
    } else {
        options.scenarios.clone()
    };
    for scenario in scenarios {
        let run = match scenario {
            Scenario::Keys => comparisons::keys,
            Scenario::Hot => comparisons::hot,
            Scenario::Rate => comparisons::rate,
            Scenario::Single => comparisons::single,
            Scenario::Denied => comparisons::denied,
            Scenario::Exact => comparisons::exact,
            Scenario::Envoy => comparisons::envoy,
            Scenario::Mixed => comparisons::mixed,
            Scenario::Algorithms => comparisons::algorithms,
            Scenario::Leases => comparisons::leases,
            Scenario::Rules => comparisons::rules,
            Scenario::Ranges => comparisons::ranges,
            Scenario::Features => comparisons::features,
            Scenario::Records => admin::records,
            Scenario::Overrides => admin::overrides,
            Scenario::Searches => admin::searches,
            Scenario::Far => comparisons::far,
            Scenario::Cluster => comparisons::cluster,
            Scenario::Million => endurance::million,
            Scenario::Replay => replay::replay,
            Scenario::Freeze => endurance::freeze,
            Scenario::Flood => flood::flood,
            Scenario::Roll => roll::roll,
            Scenario::Soak => soak::soak,
            Scenario::Train => train::train,
        };
        run(&options);
    }
}
