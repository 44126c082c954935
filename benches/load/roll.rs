//! An upgrade under load: two replicas of another build share one Redis, and are replaced in turn.

use std::path::Path;
use std::thread;
use std::time::Duration;

use crate::Options;
use crate::generator::{Keys, Load, Pace, USUAL};
use crate::servers::Server;
use crate::support::redis::Redis;

const LIMIT: u64 = 1000;
const OVERRIDDEN: u64 = 700;
/// This user spends a part of the limit at each stage, and passes it in the last.
const LASTING_USER: u64 = 0;
const WAIT: Duration = Duration::from_secs(30);
const DOMAINS: [(&str, &str, u64); 5] = [
    ("fixed", "", LIMIT),
    ("allowed", ", count_denied: false", LIMIT),
    ("slide", ", algorithm: sliding_window", LIMIT),
    ("refill", ", algorithm: token_bucket", LIMIT),
    ("overridden", "", OVERRIDDEN),
];

pub fn roll(options: &Options) {
    assert!(!options.baselines.is_empty(), "give the build to upgrade from as --baseline");
    for old in &options.baselines {
        println!("\n## A roll from {}\n", old.display());
        roll_from(old, options.time);
    }
}

fn roll_from(old: &Path, time: Duration) {
    let mut config = String::new();
    for (name, extra, _) in DOMAINS {
        config += &format!(
            "---\ndomain: {name}\ndescriptors: [{{key: user, rate_limit: {{unit: year, requests_per_unit: {LIMIT}{extra}}}}}]\n"
        );
    }
    let redis = Redis::start();
    let start_old = || Server::serve(old, "old", &redis.url(), &config, "--admin-open");
    let mut replicas = vec![start_old(), start_old()];
    // Each stage has a user of its own, beside the lasting one.
    for user in 0..=3 {
        let body = format!(
            r#"{{"domain": "overridden", "entries": {{"user": "{user}"}}, "amount": {OVERRIDDEN}, "ttl": "1h", "reason": "roll"}}"#
        );
        replicas[0].http([(format!("PUT /admin/overrides/{user}"), body)].into_iter());
    }

    println!("| Replicas | Calls beside the replacement | Errors | Exact races |");
    println!("| --- | ---: | ---: | ---: |");
    let mut lasting = [0; DOMAINS.len()];
    for stage in 1..=3 {
        let steady =
            Load { domain: Some("slide"), keys: Keys::Fresh, pace: Pace::Rate(5000), ..USUAL };
        let staying_port = replicas[1].port;
        let run = thread::scope(|scope| {
            let run = scope.spawn(|| steady.run(staying_port, time));
            if stage > 1 {
                replicas.remove(0);
                replicas.push(Server::on("new", &redis.url(), &config, "--admin-open"));
            }
            run.join().unwrap()
        });
        assert_eq!(run.denied, 0, "a new user was denied");
        for replica in &replicas {
            // Listing the records brings a replica up to date.
            replica.http([("GET /admin/overrides".into(), String::new())].into_iter());
        }
        for ((domain, _, limit), admitted) in DOMAINS.into_iter().zip(&mut lasting) {
            assert_eq!(race(&replicas, domain, stage, LIMIT), limit, "{domain}");
            *admitted += race(&replicas, domain, LASTING_USER, limit / 5);
        }
        let names = format!("{}, {}", replicas[0].name, replicas[1].name);
        println!("| {names} | {} | {} | {} |", run.calls(), run.failed(), DOMAINS.len());
    }
    assert_eq!(lasting, DOMAINS.map(|(.., limit)| limit));
    println!("\nA user who called throughout was admitted exactly the limit in each domain.");
}

/// Sends each replica this many calls at once, and returns how many were admitted in all.
fn race(replicas: &[Server], domain: &'static str, user: u64, calls: u64) -> u64 {
    let load = Load { domain: Some(domain), keys: Keys::Only(user), max_calls: calls, ..USUAL };
    thread::scope(|scope| {
        let runs: Vec<_> =
            replicas.iter().map(|replica| scope.spawn(|| load.run(replica.port, WAIT))).collect();
        runs.into_iter().map(|run| run.join().unwrap().allowed).sum()
    })
}
