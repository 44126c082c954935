//! The examples of leases and bans, behind a real Envoy that has the config which `weir envoy` writes.
//! Envoy spreads its calls over two replicas on one Redis, so a lease often ends at the other.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::harness::*;

struct Gateway {
    envoy: Envoy,
    replicas: [Weir; 2],
    upstream: Upstream,
    _redis: Redis,
}

impl Gateway {
    fn start(config: &str) -> Self {
        let redis = Redis::start();
        let flags =
            format!("--store {} {LONG_TIMEOUTS} --admin-open --dynamic-metadata", redis.url());
        let replicas = [(); 2].map(|()| Weir::serve(config, &flags));
        let upstream = Upstream::start();
        let envoy = start_envoy(&replicas, &upstream, |_| ());
        stay_inside_window(3600);
        Self { envoy, replicas, upstream, _redis: redis }
    }

    fn total(&self, series: &str) -> u64 {
        self.replicas.iter().map(|replica| replica.metric(series)).sum()
    }

    /// Gives these fields of the counter with this entry, or an empty list if nothing is counted.
    fn usage(&self, entry: &str, fields: &[&str]) -> Value {
        let answer = self.replicas[0].http.get(&format!("/admin/usage?entry={entry}")).json();
        let counters = answer["counters"].as_array().unwrap().iter();
        counters.flat_map(|counter| fields.iter().map(|field| counter[field].clone())).collect()
    }

    #[track_caller]
    fn await_usage(&self, entry: &str, fields: &[&str], expected: Value) {
        eventually(&format!("{entry} has {expected}"), || self.usage(entry, fields) == expected);
    }

    /// Sends requests that the upstream holds. Returns those that it has, once the others are denied.
    fn hold(&self, client: &Http, count: usize) -> Vec<JoinHandle<u16>> {
        let send = |_| {
            let client = client.with("x-act: hold");
            thread::spawn(move || client.get("/").status)
        };
        let (before, requests) = (self.upstream.open(), (0..count).map(send).collect::<Vec<_>>());
        eventually("each is held or denied", || {
            let finished = requests.iter().filter(|request| request.is_finished()).count();
            finished + self.upstream.open() - before == count
        });
        let (denied, held): (Vec<_>, _) = requests.into_iter().partition(JoinHandle::is_finished);
        for request in denied {
            assert_eq!(request.join().unwrap(), 429);
        }
        held
    }

    fn release(&self, held: Vec<JoinHandle<u16>>) {
        self.upstream.release();
        for request in held {
            assert_eq!(request.join().unwrap(), 200);
        }
    }

    /// Starts a request that stays open until the socket is dropped.
    fn connect(&self, headers: &str) -> TcpStream {
        let mut socket = TcpStream::connect(&self.envoy.http.address).unwrap();
        write!(socket, "GET / HTTP/1.1\r\nhost: a\r\n{headers}\r\n\r\n").unwrap();
        socket
    }
}

fn start_envoy(
    replicas: &[Weir; 2],
    upstream: &Upstream,
    change: impl FnOnce(&mut Value),
) -> Envoy {
    let path = replicas[0].file("limits.yaml");
    Envoy::generated(path.to_str().unwrap(), replicas[0].grpc_port(), |bootstrap| {
        let weir_ports = replicas.iter().map(|replica| replica.grpc_port().parse().unwrap());
        let endpoint = |port: u16| json!({"endpoint": {"address": {"socket_address": {"address": "127.0.0.1", "port_value": port}}}});
        for (index, ports) in [vec![upstream.port], weir_ports.collect()].into_iter().enumerate() {
            let cluster = &mut bootstrap["static_resources"]["clusters"][index];
            cluster["load_assignment"]["endpoints"][0]["lb_endpoints"] =
                ports.into_iter().map(endpoint).collect();
        }
        change(bootstrap);
    })
}

fn example(name: &str) -> String {
    fs::read_to_string(format!("examples/{name}.yaml")).unwrap()
}

fn status_of(socket: &mut TcpStream) -> u16 {
    let mut start = [0; 12];
    socket.read_exact(&mut start).unwrap();
    str::from_utf8(&start[9..]).unwrap().parse().unwrap()
}

/// Sends 640 requests from 8 clients, and returns the status of each whose client waited for one.
fn storm(gateway: &Gateway, has_early_hang_ups: bool) -> Vec<u16> {
    let run_client = |seed| {
        let (mut random, mut statuses) = (fastrand::Rng::with_seed(seed), Vec::new());
        for _ in 0..80 {
            let act = random.choice(["answer", "answer", "reset", "stream"]).unwrap();
            let delay = random.u8(..10);
            let mut socket =
                gateway.connect(&format!("x-tenant: a\r\nx-act: {act}\r\nx-delay-ms: {delay}"));
            if has_early_hang_ups && random.u8(..4) == 0 {
                thread::sleep(Duration::from_micros(random.u64(..3000)));
            } else {
                statuses.push(status_of(&mut socket));
            }
        }
        statuses
    };
    thread::scope(|scope| {
        let clients: Vec<_> = (0..8).map(|seed| scope.spawn(move || run_client(seed))).collect();
        clients.into_iter().flat_map(|client| client.join().unwrap()).collect()
    })
}

#[test]
fn the_upstream_never_has_more_than_the_cap_in_a_storm() {
    let gateway = Gateway::start(&example("in-flight"));
    let tenant = gateway.envoy.http.with("x-tenant: a");
    let mut statuses = storm(&gateway, false);
    statuses.sort_unstable();
    statuses.dedup();
    assert_eq!((statuses, gateway.upstream.most_open()), (vec![200, 429, 503], 3));

    gateway.await_usage("tenant=a", &["used"], json!([]));
    let held = gateway.hold(&tenant, 10);
    assert_eq!((held.len(), gateway.envoy.http.with("x-tenant: b").get("/").status), (3, 200));
    gateway.release(held);
    let ended = r#"weir_lease_ends_total{result="ended"}"#;
    eventually("every lease has ended", || {
        gateway.total(ended) == gateway.total(r#"weir_leases_taken_total{kind="slot"}"#)
    });
    assert!(gateway.replicas.iter().all(|replica| replica.metric(ended) > 0));
    assert_eq!(gateway.total("weir_unknown_domain_total"), 0);
}

/// Envoy reports no end for a request that it drops while the answer is on its way. Such a slot is
/// taken until its timeout, so only the cap is checked.
#[test]
fn the_cap_holds_when_clients_hang_up_during_the_first_call() {
    let gateway = Gateway::start(&example("in-flight"));
    assert!(storm(&gateway, true).contains(&200));
    assert!(gateway.upstream.most_open() <= 3);
}

#[test]
fn slots_come_back_after_envoy_is_killed() {
    const TIMEOUT: Duration = Duration::from_secs(3);
    let mut gateway = Gateway::start(&example("in-flight").replace(": 2m", ": 3s"));
    let successor = start_envoy(&gateway.replicas, &gateway.upstream, |_| ());
    let start = Instant::now();
    let mut sockets = [(); 3].map(|()| gateway.connect("x-tenant: a\r\nx-act: stream"));
    assert_eq!(sockets.each_mut().map(status_of), [200; 3]);
    gateway.envoy.process.kill();

    gateway.envoy = successor;
    let tenant = gateway.envoy.http.with("x-tenant: a");
    eventually("a slot is free", || tenant.get("/").status == 200);
    // The replicas' clock is Redis's, which they know only to within a round trip.
    assert!(start.elapsed() > TIMEOUT / 2);
    gateway.await_usage("tenant=a", &["used"], json!([]));
    assert_eq!(gateway.hold(&tenant, 3).len(), 3);
    assert_eq!(gateway.total("weir_leases_expired_total"), 3);
    gateway.upstream.release();
}

#[test]
fn parallel_calls_overrun_a_budget_by_less_than_one_reservation() {
    let gateway = Gateway::start(&example("token-budget"));
    let team = |name: &str| gateway.envoy.http.with(format!("x-team: {name}"));
    let expect = |name: &str, used_and_held: [u64; 2]| {
        gateway.await_usage(&format!("team={name}"), &["used", "held"], json!(used_and_held));
    };
    let held = gateway.hold(&team("red").with("x-cost: 60"), 30);
    expect("red", [0, 120]);
    gateway.release(held);
    expect("red", [120, 0]);
    assert_eq!(team("red").get("/").status, 429);

    for (cost, used) in [(5, 5), (0, 5), (70, 75)] {
        assert_eq!(team("blue").with(format!("x-cost: {cost}")).get("/").status, 200);
        expect("blue", [used, 0]);
    }

    let socket = gateway.connect("x-team: quitter\r\nx-act: hold\r\nx-cost: 1");
    eventually("the upstream has it", || gateway.upstream.open() == 1);
    drop(socket);
    expect("quitter", [60, 0]);
}

/// A cost that is a number is reported for denied requests too.
#[test]
fn the_late_cost_of_a_denied_request_ends_no_reservation() {
    let config = example("token-budget").replace(r#"format: "%RESP(x-tokens)%""#, "number: 1");
    let gateway = Gateway::start(&config);
    let held = gateway.hold(&gateway.envoy.http.with("x-team: red"), 5);
    gateway.await_usage("team=red", &["used", "held"], json!([3, 120]));
    gateway.release(held);
    gateway.await_usage("team=red", &["used", "held"], json!([5, 0]));
}

#[test]
fn five_failed_logins_earn_a_ban_and_successful_ones_do_not() {
    let gateway = Gateway::start(&example("login-ban"));
    let decisions = || gateway.replicas.iter().map(Weir::decisions).sum::<u64>();
    let log_in = |status: u16| {
        let before = decisions();
        let reply = gateway.envoy.http.with(format!("x-status: {status}")).get("/login");
        eventually("the outcome is reported", || decisions() == before + 2);
        reply
    };
    for status in [200; 12].into_iter().chain([401, 401, 200, 401, 401, 200, 401]) {
        assert_eq!(log_in(status).status, status);
    }
    assert_eq!(gateway.total("weir_bans_total"), 0);

    // The window is ten minutes, so only the ban can ask for a longer wait.
    for _ in 0..4 {
        let reply = log_in(200);
        let wait: u64 = reply.header("x-ratelimit-reset").parse().unwrap();
        assert!(reply.status == 429 && wait > 3000, "{reply:?}");
    }
    assert_eq!(gateway.total("weir_bans_total"), 1);
    assert_eq!(gateway.envoy.http.get("/").status, 200);

    let reset = json!({"entries": {"remote_address": "127.0.0.1"}});
    assert_eq!(gateway.replicas[1].http.send("POST", "/admin/usage/reset", reset).status, 200);
    assert_eq!([log_in(200).status, log_in(200).status], [200, 200]);
}

#[test]
fn each_filter_ends_its_own_leases() {
    let in_domain = |name: &str, domain: &str| {
        example(name).replace(
            "metadata:\n",
            &format!("metadata:\n  annotations: {{weir/domain: {domain}}}\n"),
        )
    };
    let gateway = Gateway::start(
        &[in_domain("in-flight", "slots"), in_domain("token-budget", "tokens")].join("---\n"),
    );
    let client = gateway.envoy.http.with("x-tenant: a").with("x-team: red").with("x-cost: 7");
    // The third gets a slot from the first filter, and is denied by the second.
    let held: Vec<_> = (0..3).flat_map(|_| gateway.hold(&client, 1)).collect();
    gateway.await_usage("tenant=a", &["used"], json!([2]));
    gateway.release(held);
    gateway.await_usage("tenant=a", &["used"], json!([]));
    gateway.await_usage("team=red", &["used", "held"], json!([14, 0]));
    gateway.envoy.process.logged(r#"denied_by=["team"]"#);
}

/// The first block goes in a virtual host, and the second in the filter.
#[test]
fn the_lines_that_the_docs_add_by_hand_work() {
    let docs = fs::read_to_string("docs/leases.md").unwrap();
    let (_, section) = docs.split_once("## Envoy's config").unwrap();
    let mut blocks = section.split("```yaml").skip(1).map(|block| {
        let yaml: Value = serde_yaml_ng::from_str(block.split("```").next().unwrap()).unwrap();
        yaml["rate_limits"].clone()
    });
    let by_hand = |name: &str, holder: &str, rate_limits: Value| {
        let config =
            example(name).replace("metadata:\n", "metadata:\n  annotations: {weir/domain: shop}\n");
        let mut gateway = Gateway::start(&config);
        gateway.envoy = start_envoy(&gateway.replicas, &gateway.upstream, |bootstrap| {
            *Envoy::manager(bootstrap).pointer_mut(holder).unwrap() = rate_limits;
        });
        gateway
    };

    let gateway =
        by_hand("in-flight", "/route_config/virtual_hosts/0/rate_limits", blocks.next().unwrap());
    let held = gateway.hold(&gateway.envoy.http.with("x-tenant: a"), 5);
    assert_eq!(held.len(), 3);
    gateway.release(held);
    gateway.await_usage("tenant=a", &["used"], json!([]));

    let gateway =
        by_hand("token-budget", "/http_filters/0/typed_config/rate_limits", blocks.next().unwrap());
    let team = gateway.envoy.http.with("x-team: red");
    assert_eq!([team.with("x-cost: 7").get("/").status, team.get("/").status], [200, 200]);
    gateway.await_usage("team=red", &["used", "held"], json!([67, 0]));
}
