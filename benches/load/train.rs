//! The traffic from which profile-guided optimization learns what is hot.
//!
//! The compiler optimizes code that this never reaches for size, and not for speed. So a path that
//! must be fast needs a load here, and that includes the paths for a flood and for an outage.

use std::fs;
use std::time::Duration;

use tempfile::TempDir;

use crate::comparisons::{ALONE, MIXED, STORES, many_rules};
use crate::generator::{Keys, Load, USUAL};
use crate::servers::{CONFIG, Server, Store, http_sink, weir};
use crate::support::process::{Signal, output};
use crate::{Options, flood, replay};

const IN_FLIGHT: &str =
    "\n---\ndomain: flight\ndescriptors: [{key: user, rate_limit: {in_flight: 1000}}]";
/// Loads end by their count, so that the profile is alike on any machine.
const MAX_TIME: Duration = Duration::from_secs(60);

pub fn train(_: &Options) {
    decide();
    report();
    check();
    replay::each_format(50_000);
}

fn in_domain(name: &'static str, max_calls: u64) -> Load {
    Load { domain: Some(name), max_calls, ..USUAL }
}

fn decide() {
    let loads = [
        in_domain("bench", 200_000),
        in_domain("denied", 50_000),
        in_domain("sliding", 50_000),
        in_domain("bucket", 50_000),
        Load { pace: ALONE, ..in_domain("bench", 30_000) },
        Load { keys: Keys::Fresh, ..in_domain("brief", 50_000) },
        Load { ends_leases: true, ..in_domain("flight", 30_000) },
        Load { max_calls: 50_000, ..MIXED },
    ];
    let config = [CONFIG, IN_FLIGHT].concat();
    for store in STORES {
        let server = Server::weir(store, &config, "");
        for load in loads {
            let run = load.run(server.port, MAX_TIME);
            assert!(run.allowed > 0, "{} allowed nothing in {:?}", server.name, load.domain);
        }
        flood::burst(&server, Duration::from_secs(1));
        if let Some(redis) = server.redis.first() {
            redis.process.signal(Signal::SIGSTOP);
            in_domain("bench", 20_000).run(server.port, MAX_TIME);
            redis.process.signal(Signal::SIGCONT);
        }
        // An instrumented build writes its profile only at a clean exit.
        server.stop();
    }
}

fn report() {
    let folder = TempDir::new().unwrap();
    let log = folder.path().join("decisions");
    let flags =
        format!("--events http://127.0.0.1:{}/ --decision-log {}", http_sink(), log.display());
    let server = Server::weir(Store::Memory, CONFIG, &flags);
    in_domain("denied", 50_000).run(server.port, MAX_TIME);
    server.stop();
}

fn check() {
    let folder = TempDir::new().unwrap();
    let config = folder.path().join("limits.yaml");
    fs::write(&config, many_rules(10_000)).unwrap();
    output(weir("check").arg(config));
}
