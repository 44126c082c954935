//! Measures what admin queries, overrides and records cost, and what they cost the traffic beside
//! them.

use std::thread;
use std::time::{Duration, Instant};

use crate::Options;
use crate::comparisons::{STORES, race};
use crate::generator::{Keys, Load, Pace, USUAL};
use crate::report::median;
use crate::servers::{CONFIG, Server};

/// This config's counters last until the year ends.
const YEARLY: &str = "
domain: bench
descriptors:
- key: user
  descriptors: [{key: path, rate_limit: {requests_per_unit: 1000000000, unit: year}}]
";
const CALLS: Load = Load { descriptors: &[&[("user", "$"), ("path", "/")]], ..USUAL };

pub fn searches(options: &Options) {
    println!("\n## Questions to a million live counters, beside 5,000 calls a second\n");
    println!("| Server | Question | Answered in ms | p99 ms beside it | p99 ms alone | Ratio |");
    println!("| --- | --- |{}", " ---: |".repeat(4));
    for store in STORES {
        let server = Server::weir(store, YEARLY, "--admin-open");
        Load { keys: Keys::Fresh, max_calls: 1_000_000, ..CALLS }
            .run(server.port, Duration::from_secs(180));
        CALLS.run(server.port, options.time);
        for (name, route) in [
            ("a whole key", "usage?entry=user=7&entry=path=/"),
            ("one entry of two", "usage?entry=user=7"),
            ("the fullest", "top"),
        ] {
            let rounds: Vec<_> =
                (0..options.rounds.get()).map(|_| round(&server, route, options.time)).collect();
            let [answered, beside, alone] =
                std::array::from_fn(|at| median(rounds.iter().map(|round| round[at]).collect()));
            let ratio = median(rounds.iter().map(|[_, beside, alone]| beside / alone).collect());
            println!(
                "| {} | {name} | {answered:.1} | {beside:.2} | {alone:.2} | {ratio:.2} |",
                server.name
            );
        }
    }
}

/// Returns three times in milliseconds: the slowest answer to the query, and the p99 of calls while
/// the query is repeated and while it is not.
fn round(server: &Server, route: &str, time: Duration) -> [f64; 3] {
    let p99 = || Load { pace: Pace::Rate(5_000), ..CALLS }.run(server.port, time).quantile_ms(0.99);
    let alone = p99();
    thread::scope(|scope| {
        let (beside, mut slowest) = (scope.spawn(p99), Duration::ZERO);
        while !beside.is_finished() {
            let start = Instant::now();
            let reply = server.http([(format!("GET /admin/{route}"), String::new())].into_iter());
            slowest = slowest.max(start.elapsed());
            assert!(
                reply.contains(r#""used":"#) && reply.contains(r#""complete":true"#),
                "{reply}"
            );
            thread::sleep(Duration::from_millis(10));
        }
        [slowest.as_secs_f64() * 1000.0, beside.join().unwrap(), alone]
    })
}

pub fn overrides(options: &Options) {
    let set = |number| {
        let body = format!(
            r#"{{"entries": {{"user": "vip{number}"}}, "factor": 2, "ttl": "1h", "reason": "bench"}}"#
        );
        (format!("PUT /admin/overrides/{number}"), body)
    };
    for store in STORES {
        let pair = ["no overrides", "10,000 overrides"]
            .map(|name| Server::weir(store, CONFIG, "--admin-open").named(name));
        assert_eq!(pair[1].http((0..10_000).map(set)).matches("200 OK").count(), 10_001);
        race("Overrides, none of them the caller's", &pair, USUAL, options);
    }
}

pub fn records(options: &Options) {
    let descriptors: &[&[_]] =
        &[&[("user_id", "$")], &[("remote_address", "198.51.100.7"), ("api_key", "$")]];
    let unregistered: &[&[_]] =
        &[&[("user_id", "$")], &[("remote_address", "198.51.100.7"), ("api_key", "unregistered")]];
    for store in STORES {
        let pair = ["no records", "110,000 records"].map(|name| {
            Server::weir(store, CONFIG, "--admin-open --quota-tiers free=1000000000").named(name)
        });
        let allow = |number: u32| {
            let (kind, identifier) = if number.is_multiple_of(2) {
                ("user_id", format!("vip{number}"))
            } else {
                ("ip", format!("2001:db8::{number}"))
            };
            (
                "POST /admin/rate-limit/allowlist".into(),
                format!(r#"{{"type": "{kind}", "identifier": "{identifier}", "reason": "bench"}}"#),
            )
        };
        let register =
            |key| (format!("PUT /admin/rate-limit/quota/{key}/tier"), r#"{"tier": "free"}"#.into());
        assert_eq!(
            pair[1]
                .http((0..10_000).map(allow).chain((0..100_000).map(register)))
                .matches("200 OK")
                .count(),
            110_001
        );
        let load = |descriptors| Load { domain: Some("identities"), descriptors, ..USUAL };
        race(
            "10,000 allowlist entries and 100,000 quota keys, none of them the caller's",
            &pair,
            load(unregistered),
            options,
        );
        race(
            "The same, with every call charged to a quota as well",
            &pair,
            load(descriptors),
            options,
        );
    }
}
