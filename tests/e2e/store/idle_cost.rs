//! What an idle replica costs Redis, by Redis's own count, which includes commands inside scripts.

use std::thread;
use std::time::{Duration, Instant};

use crate::harness::*;
use crate::support::proxy::Proxy;

const CORES: usize = 8;

fn commands(servers: &[&Redis]) -> u64 {
    let mut total = 0;
    for server in servers {
        // A sentinel sends these to its master, and Weir sends neither.
        let from_sentinel = server.calls("ping") + server.calls("publish");
        let stats: String = server.query("INFO stats");
        let count = stats.lines().find_map(|line| line.strip_prefix("total_commands_processed:"));
        total += count.unwrap().parse::<u64>().unwrap() - from_sentinel;
    }
    total
}

/// The count includes this test's own commands, so it errs on the high side.
/// A slow machine only lowers the rate.
fn expect_ten_commands_a_second_at_most(url: &str, servers: &[&Redis]) -> Weir {
    let mut command = weir(&format!("serve --store {url} {LONG_TIMEOUTS}"));
    command.env("TOKIO_WORKER_THREADS", CORES.to_string());
    let weir = Weir::serve_with(&yearly(2), command);
    use_every_core(&weir);

    // One more round of the costly checks follows the last decision.
    thread::sleep(Duration::from_secs(5));
    let (start, before) = (Instant::now(), commands(servers));
    thread::sleep(Duration::from_secs(12));
    let rate = (commands(servers) - before) as f64 / start.elapsed().as_secs_f64();
    println!("{url}: {rate:.1} commands a second");
    assert!(rate <= 10.0, "{url}: {rate:.1} commands a second");
    weir
}

fn use_every_core(weir: &Weir) {
    let call = |number| request("app", &format!("load={}", number % 100));
    assert_eq!(Load::of(&[weir; CORES], 4, 2000, call).finish().ok, 2000);
}

#[test]
fn one_redis() {
    let redis = Redis::start();
    let weir = expect_ten_commands_a_second_at_most(&redis.url(), &[&redis]);

    // The other cores have closed their connections, and open them again when they are needed.
    let connections = || redis.query::<String>("CLIENT LIST").lines().count();
    eventually("the idle connections are closed", || connections() < CORES);
    eventually("every core is connected", || {
        use_every_core(&weir);
        connections() > CORES
    });
}

#[test]
fn sentinel_and_its_master() {
    let master = Redis::start();
    let sentinel = sentinel(&master, 1, "sentinel down-after-milliseconds main 600000");
    let url = format!("redis+sentinel://{}/main", sentinel.address());
    expect_ten_commands_a_second_at_most(&url, &[&master, &sentinel]);
}

#[test]
fn a_cluster() {
    let cluster = Cluster::start();
    expect_ten_commands_a_second_at_most(&cluster.url(), &Vec::from_iter(&cluster.nodes));
}

#[test]
fn a_proxys_shards() {
    let proxy = Proxy::twemproxy(false);
    expect_ten_commands_a_second_at_most(&proxy.url(), &Vec::from_iter(&proxy.shards));
}
