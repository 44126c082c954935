//! Connections on several cores, each with its own lane to Redis.

use crate::harness::*;

fn serve(redis: &Redis, flags: &str) -> Weir {
    let mut command = weir(&format!("serve --store {} {LONG_TIMEOUTS} {flags}", redis.url()));
    command.env("TOKIO_WORKER_THREADS", "3");
    Weir::serve_with(&yearly(100), command)
}

/// Six connections, whose calls cost the server far more than they cost the client.
fn heavy_load(connect: impl Fn() -> Client) -> Load {
    Load::on(std::iter::repeat_with(connect).take(6), 8, 1_000_000, |number| {
        let unmatched: String = (0..100).map(|value| format!(" other={value}")).collect();
        request("app", &format!("user={}{unmatched}", number % 3))
    })
}

fn expect_two_lanes(redis: &Redis) {
    let lanes = || redis.query::<String>("CLIENT LIST").matches("cmd=evalsha").count();
    eventually("two lanes carry calls", || lanes() > 1);
}

fn finish_exactly(load: Load, redis: &Redis) {
    load.next(600);
    let tally = load.stop();
    assert_eq!((tally.ok, tally.errors), (300, 0), "{tally:?}");
    let counted: u64 =
        redis.keys().iter().map(|key| redis.query::<u64>(&format!("GET {key}"))).sum();
    assert_eq!(counted, tally.ok + tally.over);
}

#[test]
fn connections_are_spread_over_cores_with_lanes_of_their_own_and_lose_no_call() {
    let redis = Redis::start();
    let weir = serve(&redis, "");
    let load = heavy_load(|| weir.client());
    expect_two_lanes(&redis);
    finish_exactly(load, &redis);
}

#[test]
fn so_do_connections_over_tls() {
    let (redis, authority) = (Redis::start(), Authority::new());
    let own = authority.issue("127.0.0.1");
    let weir = serve(&redis, &format!("--grpc-tls-cert {} --grpc-tls-key {}", own.cert, own.key));
    let load = heavy_load(|| tls_client(&weir, &authority, None));
    expect_two_lanes(&redis);
    finish_exactly(load, &redis);
}

#[test]
fn a_core_that_cannot_connect_says_so_and_uses_the_first_cores_lane() {
    let redis = Redis::start();
    let weir = serve(&redis, "");
    let mut own = redis::Client::open(redis.url()).unwrap().get_connection().unwrap();
    let mut allow =
        |clients| redis::cmd("CONFIG").arg(("SET", "maxclients", clients)).exec(&mut own).unwrap();
    allow(1);
    let load = heavy_load(|| weir.client());
    assert!(weir.process.logged("from core").contains("maxclients"));
    load.next(300);
    allow(100);
    finish_exactly(load, &redis);
}

#[test]
fn all_lanes_come_back_after_a_restart_and_only_one_reports_the_loss() {
    let mut redis = Redis::start();
    let weir = serve(&redis, "");
    let load = heavy_load(|| weir.client());
    expect_two_lanes(&redis);
    redis.restart();
    expect_two_lanes(&redis);
    weir.process.logged("the store has lost keys");
    eventually("no call fails", || load.next(200).errors == 0);
    assert_eq!(weir.process.log().matches("the store has lost keys").count(), 1);
}
