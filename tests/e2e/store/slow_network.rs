//! A Redis that is far away or stalls, and calls that reach it late.

use std::io;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt, copy};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};

use crate::harness::*;
use crate::support::proxy::Proxy;

/// One round trip fits in the timeout with much to spare for a busy machine, and two do not.
const DISTANCE: Duration = Duration::from_millis(700);
const TIMEOUT: &str = "--store-timeout 1300ms --request-timeout 30s";

/// Returns a URL that leads to this port, and delays every command by [`DISTANCE`].
fn far_away(port: u16) -> String {
    let listener = RUNTIME.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
    let url = format!("redis://{}", listener.local_addr().unwrap());
    RUNTIME.spawn(async move {
        while let Ok((near, _)) = listener.accept().await {
            tokio::spawn(delay_commands(near, port));
        }
    });
    url
}

async fn delay_commands(mut near: TcpStream, port: u16) -> io::Result<u64> {
    let mut far = TcpStream::connect(("127.0.0.1", port)).await?;
    let ((mut commands, mut to_weir), (mut replies, mut to_redis)) = (near.split(), far.split());
    let (sender, mut on_their_way) = mpsc::unbounded_channel();
    let read = async {
        let mut piece = Vec::new();
        while commands.read_buf(&mut piece).await? > 0 {
            sender.send((Instant::now() + DISTANCE, std::mem::take(&mut piece))).unwrap();
        }
        Ok(0)
    };
    let write = async {
        while let Some((due, piece)) = on_their_way.recv().await {
            sleep_until(due).await;
            to_redis.write_all(&piece).await?;
        }
        Ok(0)
    };
    tokio::select! {
        result = read => result,
        result = write => result,
        result = copy(&mut replies, &mut to_weir) => result,
    }
}

/// Each user may make ten calls a year and all together 1,000, by sliding windows.
fn two_sliding_windows() -> String {
    yearly(10).replace("1000000000", "1000").replace("year", "year, algorithm: sliding_window")
}

#[test]
fn a_call_to_a_distant_redis_waits_for_one_round_trip() {
    let (redis, endpoint, proxy) = (Redis::start(), Cluster::of_one(), Proxy::twemproxy(false));
    let urls = [redis.port, endpoint.port, proxy.port].map(far_away);
    let serve = |url| Weir::serve(&two_sliding_windows(), &format!("--store {url} {TIMEOUT}"));
    for weir in urls.map(serve) {
        let client = weir.client();
        eventually("it is connected", || client.ask("app", "load=first").starts_with("OK"));

        // Each call starts while others are in flight, and has counters on two shards.
        let mut calls = Vec::new();
        for _ in 0..30 {
            calls.push(Load::on([client.clone()].into_iter(), 1, 1, |_| {
                request("app", "user=ann load=all")
            }));
            std::thread::sleep(DISTANCE / 20);
        }
        let tallies: Vec<_> = calls.into_iter().map(Load::finish).collect();
        assert!(tallies.iter().all(|tally| tally.errors == 0), "{tallies:?}");
        assert_eq!(tallies.iter().map(|tally| tally.ok).sum::<u64>(), 10);
        // The denied calls have taken nothing from the shared limit.
        assert_eq!(client.ask("app", "load=all"), "OK 989/1000");
    }
}

#[test]
fn a_call_that_reaches_redis_late_frees_nothing() {
    let redis = Redis::start();
    let gate = Gate::before(&redis);
    let rule = |algorithm| {
        format!(
            "- {{key: {algorithm}, rate_limit: {{unit: second, unit_multiplier: 20, requests_per_unit: 100, algorithm: {algorithm}}}}}\n"
        )
    };
    let config =
        format!("domain: app\ndescriptors:\n{}{}", rule("sliding_window"), rule("token_bucket"));
    let [slow, quick] = [gate.url.clone(), redis.url()]
        .map(|url| Weir::serve(&config, &format!("--store {url} {LONG_TIMEOUTS}")));
    let late =
        Load::of(&[&slow], 1, 1, |_| request("app", "sliding_window=gated token_bucket=gated"));
    gate.expect_a_call();
    std::thread::sleep(Duration::from_secs(13));

    let mut everything = request("app", "sliding_window=gated token_bucket=gated");
    everything.hits_addend = 100;
    assert_eq!(quick.client().answer(everything), "OK 0/100 0/100");
    let values = || -> Vec<Vec<u8>> {
        redis.keys().iter().map(|key| redis.query(&format!("GET {key}"))).collect()
    };
    let before = values();
    gate.open();
    assert_eq!(late.finish().over, 1);
    assert_eq!(values(), before);
}

#[test]
fn keys_that_shards_lose_before_a_stall_expire_although_the_replica_is_killed() {
    let proxy = Proxy::twemproxy(false);
    let mut weir = Weir::serve(&yearly(9), &format!("--store {} {LONG_TIMEOUTS}", proxy.url()));
    let call = |number| request("app", &format!("user={number}-{number}"));
    assert_eq!(Load::of(&[&weir], 300, 300, call).finish().ok, 300);
    for shard in &proxy.shards {
        shard.run("FLUSHALL");
        shard.process.signal(Signal::SIGSTOP);
    }

    let load = Load::of(&[&weir], 300, 300, call);
    std::thread::sleep(Duration::from_secs(1));
    weir.process.kill();
    drop(load);
    for shard in &proxy.shards {
        shard.process.signal(Signal::SIGCONT);
    }
    eventually("the calls arrive", || proxy.shards.iter().any(|shard| !shard.keys().is_empty()));
    for shard in &proxy.shards {
        for key in shard.keys() {
            assert!(shard.query::<i64>(&format!("PTTL {key}")) > 0, "{key}");
        }
    }
}
