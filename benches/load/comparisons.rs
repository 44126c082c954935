//! Workloads that are measured side by side.

use std::fs;
use std::time::{Duration, Instant};

use crate::Options;
use crate::generator::{Keys, Load, Pace, USUAL};
use crate::report::{Row, chart, compare, median};
use crate::servers::{CONFIG, Server, Store, http_sink, weir};
use crate::support::process::output;

pub const STORES: [Store; 2] = [Store::Memory, Store::Redis];

pub const ALONE: Pace = Pace::FlatOut { in_flight: 1, connections: 1 };

pub const MIXED: Load = Load {
    domain: Some("default.mixed"),
    descriptors: &[
        &[("remote_address", "$")],
        &[("plan", "paid"), ("user", "$")],
        &[
            ("generic_key", "solo.setDescriptor.uniqueValue"),
            ("operation", "read"),
            ("account", "$"),
        ],
    ],
    ..USUAL
};

/// The floor, Weir on each store, and the baselines and peers.
pub fn field(options: &Options) -> Vec<Server> {
    let mut servers = vec![Server::floor()];
    servers.extend(STORES.map(|store| Server::weir(store, CONFIG, "")));
    for program in &options.baselines {
        servers.extend(STORES.map(|store| Server::baseline(program, store)));
    }
    servers.extend(options.peers.iter().cloned().map(Server::peer));
    servers
}

pub fn race(title: &str, servers: &[Server], load: Load, options: &Options) -> Vec<Row> {
    compare(title, &servers.iter().map(|server| (server, load)).collect::<Vec<_>>(), options)
}

pub fn keys(options: &Options) {
    let rows = race("10,000 keys", &field(options), USUAL, options);
    // The floor's bar would dwarf the others.
    if let Some(path) = &options.chart {
        fs::write(path, chart("Decisions a second, on 10,000 keys", &rows[1..])).unwrap();
    }
}

pub fn hot(options: &Options) {
    race("One hot key", &field(options), Load { keys: Keys::Among(1), ..USUAL }, options);
}

pub fn rate(options: &Options) {
    race(
        "10,000 calls a second",
        &field(options),
        Load { pace: Pace::Rate(10_000), ..USUAL },
        options,
    );
}

pub fn single(options: &Options) {
    race("One call at a time", &field(options), Load { pace: ALONE, ..USUAL }, options);
}

pub fn denied(options: &Options) {
    race("Mostly denied", &field(options), Load { domain: Some("denied"), ..USUAL }, options);
}

pub fn exact(options: &Options) {
    println!("\n## Admitted of 5,000 calls, against a limit of 1,000\n");
    for server in &field(options)[1..] {
        let run = Load { domain: Some("exact"), keys: Keys::Among(1), max_calls: 5000, ..USUAL }
            .run(server.port, Duration::from_secs(30));
        println!("- {}: {}, with {} errors", server.name, run.allowed, run.failed());
    }
}

pub fn envoy(options: &Options) {
    let upstream = http_sink();
    let servers: Vec<Server> =
        field(options).into_iter().map(|server| server.behind_envoy(upstream)).collect();
    race(
        "Through Envoy",
        &servers,
        Load { domain: None, pace: Pace::FlatOut { in_flight: 16, connections: 4 }, ..USUAL },
        options,
    );
}

pub fn mixed(options: &Options) {
    race("Three descriptors, with weights and a set", &field(options)[..3], MIXED, options);
}

pub fn algorithms(options: &Options) {
    for store in STORES {
        let entrants =
            [("fixed window", "bench"), ("sliding window", "sliding"), ("token bucket", "bucket")]
                .map(|(name, domain)| {
                    (
                        Server::weir(store, CONFIG, "").named(name),
                        Load { domain: Some(domain), ..USUAL },
                    )
                });
        compare("Algorithms", &entrants.each_ref().map(|(server, load)| (server, *load)), options);
    }
}

pub fn leases(options: &Options) {
    let config = "domain: bench\ndescriptors:\n- {key: user, rate_limit: {in_flight: 100000, lease_timeout: 1h}}\n";
    // The load's own leases come on top of those that stay open.
    let hot = Load { keys: Keys::Among(1), ..USUAL };
    for store in STORES {
        let fixed = Server::weir(store, CONFIG, "").named("fixed window");
        let [few, many] = [10, 10_000].map(|open| {
            let server = Server::weir(store, config, "").named(&format!("{open} leases open"));
            let run = Load { max_calls: open, ..hot }.run(server.port, Duration::from_secs(30));
            assert_eq!(run.allowed, open);
            server
        });
        let both_calls = Load { ends_leases: true, ..hot };
        let entrants = [(&fixed, hot), (&few, both_calls), (&many, both_calls)];
        compare("Requests in flight, with the figures of both calls together", &entrants, options);
    }
}

pub fn many_rules(count: u32) -> String {
    let rule = |value| {
        format!(
            "- key: user\n  value: \"{value}\"\n  rate_limit:\n    requests_per_unit: 1000000000\n    unit: hour\n"
        )
    };
    format!(
        "domain: bench\ndescriptors:\n{}{}",
        (1..count).map(rule).collect::<String>(),
        rule(0).replace("  value: \"0\"\n", "")
    )
}

pub fn rules(options: &Options) {
    // With 100,000 rules, each of the 10,000 keys reaches a rule of its own.
    let servers = [10, 10_000, 100_000].map(|count| {
        Server::weir(Store::Memory, &many_rules(count), "").named(&format!("{count} rules"))
    });
    race("Many rules", &servers, USUAL, options);

    let [_, small, large] = servers.each_ref().map(|server| {
        let time = |_| {
            let start = Instant::now();
            output(weir("check").arg(server.config()));
            start.elapsed().as_secs_f64() * 1000.0
        };
        median((0..options.rounds.get()).map(time).collect())
    });
    println!(
        "\n`weir check` takes {small:.0} ms for 10,000 rules and {large:.0} ms for 100,000: {:.1} times as long.",
        large / small
    );
}

pub fn ranges(options: &Options) {
    // The ranges have three prefix lengths, and the last range holds every address in the load.
    let config = |count: u32| {
        let range = |number: u32| {
            format!(
                "\"2001:db8:{:x}:{:x}::/{}\", ",
                1 + number / 60_000,
                number % 60_000,
                64 + number % 2 * 8
            )
        };
        let list: String = (1..count).map(range).collect();
        format!(
            "domain: bench\ndescriptors:\n- key: remote_address\n  value_cidr: [{list}\"2001:db8::/48\"]\n  \
             rate_limit: {{requests_per_unit: 1000000000, unit: hour}}\n"
        )
    };
    let servers = [10, 100_000].map(|count| {
        Server::weir(Store::Memory, &config(count), "").named(&format!("{count} ranges"))
    });
    let load = Load { descriptors: &[&[("remote_address", "2001:db8::$")]], ..USUAL };
    race("Many ranges", &servers, load, options);
    assert!(servers.iter().all(|server| server.metric("weir_unmatched_descriptors_total") == 0.0));
}

pub fn features(options: &Options) {
    let events = format!("--events http://127.0.0.1:{}/", http_sink());
    let server = |flags: &str, name| Server::weir(Store::Memory, CONFIG, flags).named(name);
    race(
        "Metrics",
        &[server("--metrics false", "metrics off"), server("", "metrics on")],
        USUAL,
        options,
    );

    let pair = [server("", "events off"), server(&events, "events on")];
    let shared = Load {
        domain: Some("identities"),
        descriptors: &[&[("tenant_id", "acme")], &[("user_id", "$")]],
        ..USUAL
    };
    race("Events, tracking 10,000 users of one tenant", &pair, shared, options);
    race("Events, mostly denied", &pair, Load { domain: Some("denied"), ..USUAL }, options);
}

pub fn far(options: &Options) {
    let servers = [(Store::Redis, "near"), (Store::FarRedis, "1 ms away")]
        .map(|(store, name)| Server::weir(store, CONFIG, "").named(name));
    race("A distant Redis", &servers, USUAL, options);
    race(
        "A distant Redis, at 10,000 calls a second",
        &servers,
        Load { pace: Pace::Rate(10_000), ..USUAL },
        options,
    );
}

pub fn cluster(options: &Options) {
    let servers =
        [(Store::Redis, "one node"), (Store::Cluster, "three masters"), (Store::Proxy, "a proxy")]
            .map(|(store, name)| Server::weir(store, CONFIG, "").named(name));
    race("A cluster", &servers, USUAL, options);
    race("A cluster, with one hot key", &servers, Load { keys: Keys::Among(1), ..USUAL }, options);
    let sliding = Load { domain: Some("sliding"), ..USUAL };
    race("A cluster, with a sliding window", &servers, sliding, options);
}
