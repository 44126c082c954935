//! Ten minutes with everything on: flat memory, and no call over a limit.

#[allow(dead_code)]
#[path = "../../tests/e2e/harness/ads.rs"]
mod ads;
#[allow(unused_imports)]
#[path = "../../tests/e2e/harness/proto.rs"]
mod proto;

use std::net::UdpSocket;
use std::ops::Range;
use std::time::{Duration, Instant};
use std::{fs, thread};

use ads::{Ads, resource};
use tempfile::TempDir;

use crate::generator::{Keys, Load, Pace, USUAL};
use crate::servers::{CONFIG, Server, http_sink};
use crate::support::process::{Signal, eventually};
use crate::support::redis::Redis;
use crate::{Options, flood};

const MINUTES: u32 = 10;
const SECOND: Duration = Duration::from_secs(1);
/// The rate for each replica. Three replicas, Redis and the load must leave two cores time to spare,
/// or the soak would show only that the machine is overloaded.
const RATE: u32 = 1500;
/// Each replica also takes and ends this many leases a second.
const LEASE_RATE: u32 = 200;
const PLAIN: Load =
    Load { domain: Some("brief"), keys: Keys::Fresh, pace: Pace::Rate(RATE), ..USUAL };
const LEASED: Load =
    Load { domain: Some("flight"), pace: Pace::Rate(LEASE_RATE), ends_leases: true, ..PLAIN };
const LIMIT: u64 = 1000;
const OVERRIDDEN: u64 = 700;

/// Each of these domains counts in another way. `pushed` comes over xDS.
const DOMAINS: [&str; 7] =
    ["fixed", "allowed", "slide", "refill", "pushed", "overridden", "flight"];

/// What became of the races for a fresh user's allowance.
#[derive(Default)]
struct Races {
    exact: u32,
    /// Some calls failed, and no more than the limit were admitted.
    with_errors: u32,
}

pub fn soak(_: &Options) {
    println!("\n## Ten minutes with everything on\n");
    let (ads, mut redis, logs) = (Ads::start(), Redis::start(), TempDir::new().unwrap());
    let statsd = UdpSocket::bind("127.0.0.1:0").unwrap();
    let flags = format!(
        "--admin-open --xds {} --statsd udp://{} --statsd-interval 1s --events http://127.0.0.1:{}/",
        ads.address(),
        statsd.local_addr().unwrap(),
        http_sink()
    );
    change(0, &ads, &[]);
    let start = |(name, store): (&str, &str)| {
        let flags = format!("{flags} --decision-log {}", logs.path().join(name).display());
        Server::on(name, store, &config(0), &flags)
    };
    let servers =
        [("memory", "memory"), ("Redis-1", &redis.url()), ("Redis-2", &redis.url())].map(start);
    let groups = [&servers[..1], &servers[1..]];
    until_counting(&servers);

    let (began, mut races) = (Instant::now(), [Races::default(), Races::default()]);
    thread::scope(|scope| {
        let loads = servers
            .each_ref()
            .map(|server| [PLAIN, LEASED].map(|load| scope.spawn(move || steady(server, load))));
        let (mut floods, mut flood_times, mut outage_times) = (Vec::new(), Vec::new(), Vec::new());
        let mut outages = [(200, Signal::SIGKILL), (380, Signal::SIGSTOP)].into_iter().peekable();
        for round in (1..).take_while(|_| began.elapsed() < MINUTES * 60 * SECOND) {
            if let Some((_, signal)) = outages.next_if(|(at, _)| began.elapsed() > *at * SECOND) {
                let start = Instant::now();
                redis.process.signal(signal);
                thread::sleep(10 * SECOND);
                match signal {
                    Signal::SIGKILL => redis.restart(),
                    _ => redis.process.signal(Signal::SIGCONT),
                }
                until_counting(&servers);
                outage_times.push(around(start));
            }
            // Once in each minute, the next replica is flooded.
            if began.elapsed() > (floods.len() as u32 * 60 + 45) * SECOND {
                let start = Instant::now();
                let server = &servers[floods.len() % servers.len()];
                let (in_time, has_closed) = flood::burst(server, 2 * SECOND);
                assert!(!has_closed, "{} closed a connection", server.name);
                floods.push(in_time);
                flood_times.push(around(start));
            }
            change(round, &ads, &servers);
            for (group, races) in groups.iter().zip(&mut races) {
                race(round, group, races);
            }
            thread::sleep(SECOND);
        }
        println!(
            "| Replica | Calls | Errors in outages | In floods | At other times | Config loads | Log lines | Resident MiB, by minute |"
        );
        println!("| --- |{} --- |", " ---: |".repeat(6));
        for (server, loads) in servers.iter().zip(loads) {
            let [(plain, mut errors, memory), (leased, lease_errors, _)] =
                loads.map(|load| load.join().unwrap());
            errors.extend(lease_errors);
            let (calls, [in_outages, in_floods]) = (
                plain + leased,
                [&outage_times, &flood_times].map(|times| take_within(&mut errors, times)),
            );
            let [loads, lines] =
                ["ratelimit_service_config_load_success", "weir_decision_log_written_total"]
                    .map(|name| server.metric(name));
            println!(
                "| {} | {calls} | {in_outages} | {in_floods} | {} | {loads} | {lines} | {memory:.0?} |",
                server.name,
                errors.len()
            );
        }
        println!("\n- Decided in time in each flood: {floods:.2?}");
    });
    for (store, Races { exact, with_errors }) in ["memory", "Redis"].into_iter().zip(races) {
        println!(
            "- Races on {store}: {exact} exact, {with_errors} with errors, none over the limit"
        );
    }
    statsd.set_nonblocking(true).unwrap();
    statsd.recv(&mut [0; 64]).expect("StatsD should have been sent to");
}

fn config(round: u64) -> String {
    let domain = |name, extra| {
        format!(
            "\n---\ndomain: {name}\ndescriptors: [{{key: user, rate_limit: {{unit: year, requests_per_unit: {LIMIT}{extra}}}}}]"
        )
    };
    [
        CONFIG.replace("requests_per_unit: 1,", &format!("requests_per_unit: {},", 1 + round % 2)),
        domain("fixed", ""),
        domain("allowed", ", count_denied: false"),
        domain("slide", ", algorithm: sliding_window"),
        domain("refill", ", algorithm: token_bucket"),
        domain("overridden", ""),
        format!(
            "\n---\ndomain: flight\ndescriptors: [{{key: user, rate_limit: {{in_flight: {LIMIT}, lease_timeout: 1m}}}}]"
        ),
    ]
    .concat()
}

/// A new file and a new snapshot, in which the limits that are raced for stay as they are.
fn change(round: u64, ads: &Ads, servers: &[Server]) {
    let users = |domain, limit| resource(domain, &format!("[{{key: user, limit: {limit}}}]"));
    ads.set(&round.to_string(), vec![users("pushed", LIMIT), users("changing", round + 1)]);
    for server in servers {
        let draft = server.config().with_extension("new");
        fs::write(&draft, config(round)).and_then(|()| fs::rename(draft, server.config())).unwrap();
    }
}

/// Gives the calls, when each failed call was due, and the resident MiB after each minute.
fn steady(server: &Server, load: Load) -> (f64, Vec<Instant>, Vec<f64>) {
    let (mut calls, mut errors, mut memory) = (0.0, Vec::new(), Vec::new());
    // Each minute has new connections, since the server ends one after --max-connection-age.
    for _ in 0..MINUTES {
        let run = load.run(server.port, 60 * SECOND);
        assert_eq!(run.denied, 0, "a new user was denied");
        calls += run.calls();
        errors.extend(run.failed_at);
        memory.push(server.resident_mib());
    }
    (calls, errors, memory)
}

/// The time from `start` until now, widened for the calls that were on their way at either end.
fn around(start: Instant) -> Range<Instant> {
    start - SECOND / 10..Instant::now() + SECOND / 2
}

/// Removes the errors that fall in any of these times, and counts them.
fn take_within(errors: &mut Vec<Instant>, times: &[Range<Instant>]) -> usize {
    errors.extract_if(.., |due| times.iter().any(|time| time.contains(due))).count()
}

/// All of a store's replicas are sent more than a new user's limit, at once.
fn race(user: u64, group: &[Server], races: &mut Races) {
    let domain = DOMAINS[user as usize % DOMAINS.len()];
    let limit = if domain == "overridden" { OVERRIDDEN } else { LIMIT };
    if limit == OVERRIDDEN {
        let body = format!(
            r#"{{"domain": "{domain}", "entries": {{"user": "{user}"}}, "amount": {limit}, "ttl": "1m", "reason": "soak"}}"#
        );
        group[0].http([(format!("PUT /admin/overrides/{user}"), body)].into_iter());
        // Listing the records brings a replica up to date.
        let list = || [("GET /admin/overrides".into(), String::new())].into_iter();
        assert!(
            group.iter().all(|server| server.http(list()).contains(&format!(r#""id":"{user}""#)))
        );
    }
    let load =
        Load { domain: Some(domain), keys: Keys::Only(user), max_calls: LIMIT + 200, ..USUAL };
    let (allowed, failed) = thread::scope(|scope| {
        let runs: Vec<_> =
            group.iter().map(|server| scope.spawn(|| load.run(server.port, 30 * SECOND))).collect();
        let runs = runs.into_iter().map(|run| run.join().unwrap());
        runs.fold((0, 0), |sum, run| (sum.0 + run.allowed, sum.1 + run.failed()))
    });
    assert!(allowed == limit || allowed < limit && failed > 0, "{domain}: {allowed} of {limit}");
    *if failed == 0 { &mut races.exact } else { &mut races.with_errors } += 1;
}

fn until_counting(servers: &[Server]) {
    let one = Load { domain: Some("pushed"), keys: Keys::Fresh, max_calls: 1, ..USUAL };
    eventually("all count", || {
        servers.iter().all(|server| one.run(server.port, SECOND).allowed == 1)
    });
}
