//! Memory and outages.

use std::thread;
use std::time::{Duration, Instant};

use crate::Options;
use crate::comparisons::{field, race};
use crate::generator::{Keys, Load, Pace, USUAL};
use crate::servers::{CONFIG, Server, Store};
use crate::support::process::{Signal, eventually};

const MIB: f64 = 1_048_576.0;
const SECOND: Duration = Duration::from_secs(1);

/// Makes a million counters, and gives how many bytes the server grew by for each.
fn fill(server: &Server, domain: &'static str) -> f64 {
    let before = server.resident_mib();
    let run = Load { domain: Some(domain), keys: Keys::Fresh, max_calls: 1_000_000, ..USUAL }
        .run(server.port, 180 * SECOND);
    (server.resident_mib() - before) * MIB / run.calls()
}

pub fn million(options: &Options) {
    println!("\n## Memory for each of a million live counters\n");
    let warm = |name| {
        let server = Server::weir(Store::Memory, CONFIG, "").named(name);
        Load { keys: Keys::Among(1), ..USUAL }.run(server.port, SECOND);
        server
    };
    for (name, domain) in [("fixed window", "bench"), ("sliding window", "sliding")] {
        let server = warm(name);
        println!("- {}: {:.0} bytes", server.name, fill(&server, domain));
    }
    let server = warm("token bucket");
    println!("- {}: {:.0} bytes", server.name, fill(&server, "brief"));
    let first = server.resident_mib();
    eventually("they expire", || {
        thread::sleep(SECOND);
        server.metric("weir_live_counters") < 10.0
    });
    fill(&server, "brief");
    println!(
        "- With one million: {:.0} MiB. With the next, after those expired: {:.0} MiB",
        first,
        server.resident_mib()
    );
    for peer in options.peers.iter().cloned().map(Server::peer).filter(|peer| peer.pids.len() == 1)
    {
        println!("- {}: {:.0} bytes", peer.name, fill(&peer, "bench"));
    }

    race(
        "A million keys",
        &field(options),
        Load { keys: Keys::Among(1_000_000), ..USUAL },
        options,
    );
}

pub fn freeze(_: &Options) {
    println!("\n## Redis frozen\n");
    let mut server = Server::weir(Store::Redis, CONFIG, "");
    // At a higher rate, calls that wait out the timeout would use up the generator's streams.
    let (port, steady) = (server.port, Load { pace: Pace::Rate(5_000), ..USUAL });
    let signal = |server: &Server, signal| server.redis[0].process.signal(signal);
    let recovery = || {
        let start = Instant::now();
        eventually("it counts again", || {
            Load { max_calls: 1, ..USUAL }.run(port, SECOND).allowed == 1
        });
        start.elapsed().as_secs_f64()
    };

    for (name, load) in [("at 5,000 calls a second", steady), ("flat out", USUAL)] {
        let onset = thread::scope(|scope| {
            let run = scope.spawn(|| load.run(port, SECOND));
            thread::sleep(SECOND / 4);
            signal(&server, Signal::SIGSTOP);
            run.join().unwrap()
        });
        println!("- The slowest answer as it freezes, {name}: {:.1} ms", onset.quantile_ms(1.0));
        let [p50, p99, p999, slowest] = {
            let open = load.run(port, 5 * SECOND);
            [0.5, 0.99, 0.999, 1.0].map(|quantile| open.quantile_ms(quantile))
        };
        println!(
            "- With the breaker open: p50 {p50:.3} ms, p99 {p99:.3} ms, p99.9 {p999:.3} ms, slowest {slowest:.3} ms"
        );
        signal(&server, Signal::SIGCONT);
        println!("- Counting again {:.2} s after it thaws", recovery());
    }

    signal(&server, Signal::SIGSTOP);
    let sample = |_| {
        USUAL.run(port, 10 * SECOND);
        format!("{:.1}", server.resident_mib())
    };
    println!(
        "- Resident MiB every 10 s of a frozen minute, flat out: {}",
        (0..6).map(sample).collect::<Vec<_>>().join(", ")
    );
    signal(&server, Signal::SIGCONT);
    println!("- Counting again {:.2} s after it thaws", recovery());

    let redis = &mut server.redis[0];
    redis.process.kill();
    steady.run(port, 5 * SECOND);
    redis.restart();
    println!("- Counting again {:.2} s after a killed Redis is back", recovery());
}
