//! A real Redis Cluster of three masters.

use crate::harness::*;

#[test]
fn two_replicas_are_exact() {
    two_replicas_admit_exactly_the_limit(&Cluster::start().url());
}

/// Moves the slot of `key` from its master to the next, with `between` run at each stage.
fn migrate(cluster: &Cluster, key: &str, between: impl Fn()) {
    let holds = |node: &Redis| node.query::<Vec<String>>("KEYS *").iter().any(|held| held == key);
    let index = cluster.nodes.iter().position(holds).unwrap();
    let (from, to) = (&cluster.nodes[index], &cluster.nodes[(index + 1) % 3]);
    let id = |node: &Redis| node.query::<String>("CLUSTER MYID");
    let slot: u16 = from.query(&format!("CLUSTER KEYSLOT {key}"));
    to.run(&format!("CLUSTER SETSLOT {slot} IMPORTING {}", id(from)));
    from.run(&format!("CLUSTER SETSLOT {slot} MIGRATING {}", id(to)));
    between();
    let keys: Vec<String> = from.query(&format!("CLUSTER GETKEYSINSLOT {slot} 100"));
    from.run(&format!("MIGRATE 127.0.0.1 {}  0 5000 KEYS {}", to.port, keys.join(" ")));
    between();
    for node in [to, from, &cluster.nodes[(index + 2) % 3]] {
        node.run(&format!("CLUSTER SETSLOT {slot} NODE {}", id(to)));
    }
    between();
}

#[test]
fn every_call_counts_once_through_slot_migrations() {
    let cluster = Cluster::start();
    let replicas = [(); 2].map(|()| {
        Weir::serve(&yearly(10_000_000), &format!("--store {} {LONG_TIMEOUTS}", cluster.url()))
    });
    let load = Load::of(&replicas.each_ref(), 32, 2_000_000, |_| {
        request("app", "user=ann user=bob user=eve")
    });
    load.next(100);
    for key in cluster.nodes.iter().flat_map(Redis::keys).collect::<Vec<_>>() {
        migrate(&cluster, &key, || assert_eq!(load.next(300).last_error, None));
    }
    let tally = load.stop();
    let left = format!(" {}/10000000", 9_999_999 - tally.ok);
    assert_eq!(
        (tally.errors, replicas[0].ask("user=ann user=bob user=eve")),
        (0, format!("OK{}", left.repeat(3)))
    );
}

#[test]
fn admin_work_follows_its_slot_and_survives_closed_connections() {
    let cluster = Cluster::start();
    let flags = format!("--store {} --admin-open --user-entry user {LONG_TIMEOUTS}", cluster.url());
    let weir = Weir::serve(&yearly(2), &flags);
    let put = || {
        let reply = weir.http.send("PUT", "/limits/a", r#"{"period": 1, "limit": 1}"#);
        assert_eq!(reply.status, 204, "{}", reply.body);
    };
    put();
    let mut records =
        cluster.nodes.iter().flat_map(|node| node.query::<Vec<String>>("KEYS *:records"));
    migrate(&cluster, &records.next().unwrap(), put);

    let reset = || {
        let user = r#"{"type": "user_id", "identifier": "ann"}"#;
        let reply = weir.http.send("POST", "/admin/rate-limit/reset", user);
        assert_eq!(reply.status, 204, "{}", reply.body);
    };
    for _ in 0..2 {
        eventually("ann has a counter", || weir.ask("user=ann").contains("/2"));
        cluster.nodes.iter().for_each(|node| node.run("CLIENT KILL TYPE normal"));
        reset();
        assert!(cluster.nodes.iter().all(|node| node.keys().is_empty()));
    }
}

#[test]
fn a_sick_master_delays_only_its_own_keys_until_its_replica_takes_over() {
    let cluster = Cluster::start();
    let replica = cluster.add_replica(0);
    // The replica waits to be told, so that the outage lasts as long as the test needs.
    replica.run("CONFIG SET cluster-replica-no-failover yes");
    let weir = Weir::serve(
        &yearly(2),
        &format!("--store redis+cluster://{} --store-timeout 500ms", cluster.nodes[0].address()),
    );
    let load = Load::background(&weir);
    let users: Vec<String> = (0..30).map(|number| format!("user={number}")).collect();
    users.iter().for_each(|user| assert_eq!(weir.ask(user), "OK 1/2"));
    let on = |node: &Redis| {
        let keys = node.keys();
        users
            .iter()
            .filter(|user| keys.iter().any(|key| key.ends_with(&user.replace('=', "~"))))
            .collect::<Vec<_>>()
    };
    let sick = on(&cluster.nodes[0]);
    assert!(cluster.nodes.iter().all(|node| !on(node).is_empty()));
    eventually("the counts are replicated", || on(&replica) == sick);

    cluster.nodes[0].process.signal(Signal::SIGSTOP);
    weir.process.logged("the store is failing");
    for user in &users {
        let answer = weir.ask(user);
        assert!(
            answer.starts_with(if sick.contains(&user) { "Unavailable" } else { "OK 0/2" }),
            "{user}: {answer}"
        );
    }

    replica.run("CONFIG SET cluster-replica-no-failover no");
    eventually("the replica serves", || weir.ask(sick[0]).contains("/2"));
    sick[1..].iter().for_each(|user| assert_eq!(weir.ask(user), "OK 0/2"));
    expect_counting(&weir);
    eventually("the records are read", || weir.http.get("/limits").status == 200);
    assert_eq!(load.stop().over, 0);
}

#[test]
fn a_node_that_knows_only_some_slots_takes_none_away() {
    let (mut cluster, mut newcomer) = (Cluster::start(), Cluster::node(""));
    newcomer.run("CLUSTER ADDSLOTS 0");
    newcomer.process.kill();
    let url = format!("redis+cluster://{},{}", cluster.nodes[0].address(), newcomer.address());
    let weir = Weir::serve(&yearly(2), &format!("--store {url} {LONG_TIMEOUTS}"));
    let mut calls = (0..).map(|value| format!("load={value}"));
    let is_on_the_last =
        |call: &String| weir.ask(call).starts_with("OK") && !cluster.nodes[2].keys().is_empty();
    let call = calls.find(is_on_the_last).unwrap();

    // With a master down, Weir keeps asking for the slots.
    newcomer.restart();
    cluster.nodes[0].process.kill();
    let mut asked = 0;
    eventually("the newcomer has been asked often", || {
        assert_eq!(&weir.ask(&call)[..2], "OK");
        asked +=
            usize::from(newcomer.query::<String>("INFO commandstats").contains("cluster|slots"));
        newcomer.run("CONFIG RESETSTAT");
        asked > 10
    });
}

#[test]
fn a_cluster_that_is_down_at_the_start_is_joined() {
    let mut cluster = Cluster::start();
    cluster.nodes[0].process.kill();
    let weir =
        Weir::serve(&yearly(2), &format!("--store redis+cluster://{}", cluster.nodes[0].address()));
    assert!(weir.ask("user=a").contains("refused"));
    weir.process.logged("cannot read the admin records");
    assert!(!weir.process.log().contains("Failed to connect"), "the redis crate logs each try");
    cluster.nodes[0].restart();
    expect_counting(&weir);
}

#[test]
fn a_counter_that_was_lost_and_made_again_with_no_reply_still_expires() {
    let node = Cluster::of_one();
    let weir = Weir::serve(&yearly(9), &format!("--store {}", node.url()));
    eventually("it counts", || weir.ask("user=ann").starts_with("OK"));
    let key = node.keys().remove(0);
    node.run(&format!("DEL {key}"));
    node.process.signal(Signal::SIGSTOP);
    assert!(weir.ask("user=ann").starts_with("Unavailable"));
    weir.process.logged("reconnecting to the store");
    node.process.signal(Signal::SIGCONT);
    // -1 is a key with no lifetime. It is not there at all if the call never left.
    eventually("it has a lifetime", || {
        weir.ask("load=a").starts_with("OK") && node.query::<i64>(&format!("PTTL {key}")) != -1
    });
}
