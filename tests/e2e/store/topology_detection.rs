//! Weir detects what is behind a plain `redis://` URL: a proxy, a cluster or a master that moves.

use std::sync::Arc;
use std::sync::atomic::AtomicU16;
use std::sync::atomic::Ordering::SeqCst;

use tokio::net::{TcpListener, TcpStream};

use crate::harness::*;
use crate::support::proxy::Proxy;

fn behind(start: fn(bool) -> Proxy) {
    for hash_tags in [false, true] {
        let proxy = start(hash_tags);
        let [weir, _] = &two_replicas_are_exact(&proxy.url(), "the store is a sharding proxy");
        assert!(proxy.shards.iter().all(|shard| shard.keys().len() > 100));
        let requests = weir.metric("weir_store_batch_size_sum");
        assert!(weir.metric("weir_store_batch_size_count") * 2 < requests, "they go in batches");
        let (status, body, _) = spend_and_reset(weir);
        assert!(status == 503 && body.contains("a proxy that cannot search"), "{body}");
    }
}

#[test]
fn envoys_redis_proxy() {
    behind(Proxy::envoy);
}

#[test]
fn twemproxy() {
    behind(Proxy::twemproxy);
}

#[test]
fn dead_shards_fail_only_their_own_keys() {
    for dead in [&[0][..], &[1], &[2], &[0, 1], &[0, 2], &[1, 2]] {
        let mut proxy = Proxy::twemproxy(false);
        let mut random = fastrand::Rng::with_seed(1);
        let users: Vec<_> = (0..60).map(|_| format!("user={}", random.u64(..))).collect();
        let flags = format!("--store {} {LONG_TIMEOUTS}", proxy.url());
        let early = Weir::serve(&yearly(3), &flags);
        users.iter().for_each(|user| assert_eq!(early.ask(user), "OK 2/3"));
        let lost: usize = dead.iter().map(|&shard| proxy.shards[shard].keys().len()).sum();
        assert!((1..60).contains(&lost), "{lost}");
        dead.iter().for_each(|&shard| proxy.shards[shard].process.kill());
        let late = Weir::serve(&yearly(3), &flags);
        for (weir, expected) in [(&early, "OK 1/3"), (&late, "OK 0/3")] {
            let answers: Vec<_> = users.iter().map(|user| weir.ask(user)).collect();
            let count = |start| answers.iter().filter(|answer| answer.starts_with(start)).count();
            let counts = (count(expected), count("Unavailable"));
            assert_eq!(counts, (60 - lost, lost), "{dead:?} {answers:?}");
        }
    }
}

#[test]
fn one_node_of_a_cluster() {
    let cluster = Cluster::start();
    let [weir, _] = &two_replicas_are_exact(&cluster.nodes[1].url(), "the store is a cluster");
    assert_eq!(spend_and_reset(weir), (204, String::new(), "OK 1/2".into()));
}

#[test]
fn a_clusters_one_endpoint() {
    let endpoint = Cluster::of_one();
    let [weir, _] = &two_replicas_are_exact(&endpoint.url(), "a cluster's one endpoint");
    assert_eq!(spend_and_reset(weir), (204, String::new(), "OK 1/2".into()));
}

#[test]
fn a_cluster_that_comes_up_later() {
    let mut cluster = Cluster::start();
    cluster.nodes[0].process.kill();
    let weir = Weir::serve(&yearly(2), &format!("--store {}", cluster.nodes[0].url()));
    cluster.nodes[0].restart();
    weir.process.logged("the store is a cluster");
    expect_counting(&weir);
    eventually("the records are read", || weir.http.get("/limits").status == 200);
}

/// A URL that leads new connections to the port in `target`, and leaves old ones as they are.
fn movable(target: Arc<AtomicU16>) -> String {
    let listener = RUNTIME.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
    let url = format!("redis://{}", listener.local_addr().unwrap());
    RUNTIME.spawn(async move {
        while let Ok((mut near, _)) = listener.accept().await {
            let far = TcpStream::connect(("127.0.0.1", target.load(SeqCst)));
            tokio::spawn(
                async move { tokio::io::copy_bidirectional(&mut near, &mut far.await?).await },
            );
        }
    });
    url
}

#[test]
fn a_proxy_whose_shards_change_is_named_in_the_log() {
    let (before, after) = (Proxy::twemproxy(false), Proxy::twemproxy(false));
    let target = Arc::new(AtomicU16::new(before.port));
    let weir =
        Weir::serve(&yearly(2), &format!("--store {} {LONG_TIMEOUTS}", movable(target.clone())));
    expect_counting(&weir);
    assert!(!weir.process.log().contains("lost"));
    target.store(after.port, SeqCst);
    drop(before);
    assert!(weir.process.logged("a proxy's shards have changed").contains("WARN"));
}

#[test]
fn a_name_that_moves_takes_idle_replicas_and_their_records_along() {
    for is_demoted in [true, false] {
        let (old, new) = (Redis::start(), Redis::start());
        let target = Arc::new(AtomicU16::new(old.port));
        let flags = |url| format!("--store {url} --admin-open --user-entry user {LONG_TIMEOUTS}");
        let weir = Weir::serve(&yearly(2), &flags(movable(target.clone())));
        weir.process.logged("the store is one Redis");
        expect_records_to_spread(&weir, &weir, "before");

        target.store(new.port, SeqCst);
        if is_demoted {
            old.run(&format!("REPLICAOF 127.0.0.1 {}", free_port()));
        }
        weir.process.logged(if is_demoted { "READONLY" } else { "leads to another Redis" });
        let other = Weir::serve(&yearly(2), &flags(new.url()));
        expect_records_to_spread(&other, &weir, "after");
        assert_eq!([&other, &weir].map(|weir| weir.ask("user=ann")), ["OK 1/2", "OK 0/2"]);
    }
}
