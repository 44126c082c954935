//! A master and its replica, behind real sentinels.

use crate::harness::*;
use crate::support::redis::tls_config;

fn fails_over_when(fail: fn(&mut Redis, &Redis)) {
    let mut master = Redis::start();
    let replica = Redis::with("redis-server", &format!("replicaof 127.0.0.1 {}", master.port));
    eventually("the replica is in step", || replica.is_synced_replica());
    let sentinels = [(); 3].map(|()| sentinel(&master, 2, ""));
    eventually("the sentinels meet", || {
        sentinels
            .iter()
            .all(|one| one.query::<String>("INFO sentinel").contains("slaves=1,sentinels=3"))
    });

    // The first address is of a sentinel that is gone.
    let addresses = sentinels.each_ref().map(Redis::address).join(",");
    let weir = Weir::serve(
        &yearly(2),
        &format!(
            "--store redis+sentinel://127.0.0.1:{},{addresses}/main --store-timeout 500ms",
            free_port()
        ),
    );
    let load = Load::background(&weir);
    assert_eq!(weir.ask("user=ann"), "OK 1/2");
    eventually("the count is replicated", || {
        replica.keys().iter().any(|key| key.ends_with("user~ann"))
    });

    fail(&mut master, &sentinels[0]);
    weir.process.logged(&format!("Sentinel names {}", replica.address()));
    expect_counting(&weir);
    assert_eq!(weir.ask("user=ann"), "OK 0/2");
    assert_eq!(load.stop().over, 0);
}

#[test]
fn the_master_is_killed() {
    fails_over_when(|master, _| master.process.kill());
}

#[test]
fn the_master_freezes() {
    fails_over_when(|master, _| master.process.signal(Signal::SIGSTOP));
}

#[test]
fn an_operator_asks_for_a_failover() {
    fails_over_when(|_, sentinel| sentinel.run("SENTINEL FAILOVER main"));
}

/// A second replica is frozen, so the leader cannot end the failover, and describes the old master.
#[test]
fn a_failover_is_followed_before_its_leader_ends_it_with_either_right() {
    for right in ["sentinel", "sentinel|get-master-addr-by-name", "sentinel|master"] {
        let old = Redis::start();
        let [new, stuck] = [100, 0].map(|priority| {
            let config = format!("replicaof 127.0.0.1 {}\nreplica-priority {priority}", old.port);
            Redis::with("redis-server", &config)
        });
        eventually("the replicas are in step", || {
            new.is_synced_replica() && stuck.is_synced_replica()
        });
        let patient =
            "sentinel down-after-milliseconds main 600000\nsentinel failover-timeout main 600000";
        let sentinels = [(); 2].map(|()| sentinel(&old, 2, patient));
        for one in &sentinels {
            one.run(&format!("ACL SETUSER finder on >hunter2 +{right}"));
            eventually("the sentinels meet", || {
                one.query::<String>("INFO sentinel").contains("slaves=2,sentinels=2")
            });
        }
        let addresses = sentinels.each_ref().map(Redis::address).join(",");
        let flags = format!(
            "--store redis+sentinel://{addresses}/main --sentinel-username finder \
             --sentinel-password hunter2 --admin-open {LONG_TIMEOUTS}"
        );
        let weir = Weir::serve(&yearly(2), &flags);
        expect_counting(&weir);

        stuck.process.signal(Signal::SIGSTOP);
        sentinels[0].run("SENTINEL FAILOVER main");
        weir.process.logged(&format!("Sentinel names {}", new.address()));
        let fields: Vec<String> = sentinels[0].query("SENTINEL MASTER main");
        assert!(fields.concat().contains("failover_in_progress"), "{right}: {fields:?}");

        let put = weir.http.send("PUT", "/limits/a", r#"{"period": 1, "limit": 1}"#);
        assert!(put.status < 300, "{}", put.body);
        assert_eq!(new.query::<u64>("HLEN weir:v1:{admin}:records"), 1, "{right}");
        assert_eq!(weir.ask("user=ann"), "OK 1/2");
        assert!(new.keys().iter().any(|key| key.ends_with("user~ann")), "{right}");
    }
}

#[test]
fn over_tls_with_a_password_for_each() {
    let authority = Authority::new();
    let master =
        Redis::with("redis-server", &format!("{}\nrequirepass hunter1", tls_config(&authority)));
    let sentinel = sentinel(
        &master,
        1,
        &format!(
            "{}\nrequirepass hunter2\nsentinel auth-pass main hunter1",
            tls_config(&authority)
        ),
    );
    let flags = |name, password| {
        format!(
            "--store rediss+sentinel://:hunter1@{}/{name} --sentinel-password {password} {}",
            sentinel.address(),
            store_tls_flags(&authority, &authority)
        )
    };
    expect_counting(&Weir::serve(&yearly(2), &flags("main", "hunter2")));
    let cause = "through Sentinel: authentication failed: the user name or password is wrong; \
                 the sentinels take --sentinel-password";
    expect_store_refusal(&flags("main", "hunter1"), cause);
    expect_store_refusal(&flags("other", "hunter2"), "not found in sentinel");
}

#[test]
fn any_one_way_to_ask_for_the_master_is_enough() {
    let master = Redis::start();
    let sentinel = sentinel(&master, 1, "sentinel down-after-milliseconds main 600000");
    let flags = |name: &str| {
        let url = format!("redis+sentinel://{}/{name}", sentinel.address());
        format!("--store {url} --sentinel-username finder --sentinel-password hunter2")
    };
    for right in ["get-master-addr-by-name", "master", "masters"] {
        sentinel.run(&format!("ACL SETUSER finder reset on >hunter2 +sentinel|{right}"));
        expect_counting(&Weir::serve(&yearly(2), &flags("main")));
        expect_store_refusal(&flags("other"), "not found in sentinel");
    }

    // The rights that the error names are the documented ones, and they mend it.
    let docs = std::fs::read_to_string("docs/reference/stores.md").unwrap();
    let start = "ACL SETUSER weir-discovery on >PASSWORD ";
    let rights = docs.lines().find_map(|line| line.strip_prefix(start)).unwrap();
    sentinel.run("ACL SETUSER finder reset on >hunter2 +ping");
    let weir = Weir::serve(&yearly(2), &flags("main"));
    let line = weir.process.logged("NOPERM");
    assert!(line.contains(rights) && !line.contains("+evalsha"), "{line}");
    sentinel.run(&format!("ACL SETUSER finder {rights}"));
    expect_counting(&weir);
}
