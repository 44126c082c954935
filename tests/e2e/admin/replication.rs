//! An admin write that is acknowledged has reached a Redis replica, or its answer warns.

use serde_json::json;

use crate::harness::*;
use crate::support::proxy::Proxy;

const WARNING: &str = "a failover may lose it";

fn serve(url: &str) -> Weir {
    let flags = format!("--store {url} --admin-open --user-entry user {LONG_TIMEOUTS}");
    let weir = Weir::serve(&yearly(2), &flags);
    expect_counting(&weir);
    weir
}

fn replica_of(master: &Redis) -> Redis {
    let replica = Redis::with("redis-server", &format!("replicaof 127.0.0.1 {}", master.port));
    eventually("the replica is in step", || replica.is_synced_replica());
    replica
}

/// Calls every route that writes, and returns how many of the eleven answers warn.
fn warnings_of_every_write(weir: &Weir) -> usize {
    let user = json!({"type": "user_id", "identifier": "vip", "reason": "test"});
    let block = json!({"entries": {"user": "bob"}, "amount": 0, "ttl": "1h", "reason": "test"});
    let writes = [
        ("PUT", "/limits/a", json!({"period": 1, "limit": 1})),
        ("DELETE", "/limits/a", json!({})),
        ("POST", ALLOWLIST, user.clone()),
        ("DELETE", ALLOWLIST, user.clone()),
        ("PUT", "/admin/overrides/b", block),
        ("DELETE", "/admin/overrides/b", json!({})),
        ("PUT", "/admin/rate-limit/quota/k/tier", json!({"tier": "free"})),
        ("POST", "/admin/rate-limit/quota/k/reset", json!({})),
        ("DELETE", "/admin/rate-limit/quota/k", json!({})),
        ("POST", "/admin/usage/reset", json!({"entries": {"user": "ann"}})),
        ("POST", "/admin/rate-limit/reset", user),
    ];
    assert_eq!(weir.ask("user=ann"), "OK 1/2");
    let mut warnings = 0;
    for (method, path, body) in writes {
        let reply = weir.http.send(method, path, body);
        assert!(reply.status < 300, "{method} {path}: {reply:?}");
        warnings += usize::from(reply.header("weir-warning").contains(WARNING));
    }
    warnings
}

/// Sets a limit, and returns the answer's warning.
fn set_limit(weir: &Weir, id: &str) -> String {
    let reply = weir.http.send("PUT", &format!("/limits/{id}"), json!({"period": 1, "limit": 1}));
    assert_eq!(reply.status, 204, "{reply:?}");
    reply.header("weir-warning").into()
}

fn has_limit(redis: &Redis, id: &str) -> bool {
    redis.query(&format!("HEXISTS weir:v1:{{admin}}:records limit/{id}"))
}

#[test]
fn every_write_warns_once_the_replica_is_gone() {
    let master = Redis::start();
    let server = serve(&master.url());
    assert_eq!(warnings_of_every_write(&server), 0);
    let replica = replica_of(&master);
    eventually("writes are confirmed", || set_limit(&server, "first").is_empty());
    assert_eq!(warnings_of_every_write(&server), 0);
    assert!(master.calls("wait") >= 11);

    replica.run("REPLICAOF NO ONE");
    eventually("it has left", || master.query::<String>("INFO").contains("connected_slaves:0"));
    assert_eq!(warnings_of_every_write(&server), 11);
    let command = format!("admin --server http://{} limits delete first", server.http.address);
    let (status, text) = run(&mut weir(&command));
    assert!(status == 0 && text.contains("warning: ") && text.contains(WARNING), "{text}");
}

#[test]
fn a_replica_that_stalls_is_noticed_on_each_topology() {
    let (plain, cluster, proxy) = (Redis::start(), Cluster::start(), Proxy::twemproxy(false));
    // The released rights, which lack `WAIT`, are enough.
    plain.run("ACL SETUSER default -wait");
    let stores = [
        (plain.url(), vec![replica_of(&plain)]),
        (cluster.url(), (0..3).map(|index| cluster.add_replica(index)).collect()),
        (proxy.url(), proxy.shards.iter().map(replica_of).collect()),
    ];
    for (url, replicas) in stores {
        let weir = serve(&url);
        eventually("writes are confirmed", || set_limit(&weir, "first").is_empty());
        assert_eq!(set_limit(&weir, "second"), "");
        let has_it = |replica: &Redis| replica.calls("hset") > 0;
        assert!(replicas.iter().any(has_it), "{url}");

        replicas.iter().for_each(|replica| replica.process.signal(Signal::SIGSTOP));
        assert!(set_limit(&weir, "third").contains("reached 0 of 1"), "{url}");
    }
}

/// The second replica goes on acknowledging what the old master takes, and later drops it.
#[test]
fn no_write_is_lost_unannounced_in_a_sentinel_failover() {
    let master = Redis::start();
    let replicas = [replica_of(&master), replica_of(&master)];
    let sentinel = sentinel(&master, 1, "sentinel down-after-milliseconds main 20000");
    eventually("it knows both", || sentinel.query::<String>("INFO sentinel").contains("slaves=2"));
    let weir = serve(&format!("redis+sentinel://{}/main", sentinel.address()));
    eventually("writes are confirmed", || set_limit(&weir, "before").is_empty());

    // A sentinel that is not the one that Weir asks would promote a replica in just this way.
    replicas[0].run("REPLICAOF NO ONE");
    assert!(set_limit(&weir, "lost").contains(WARNING));
    assert!(has_limit(&replicas[0], "before") && !has_limit(&replicas[0], "lost"));
    replicas[0].run(&format!("REPLICAOF 127.0.0.1 {}", master.port));
    eventually("writes are confirmed again", || set_limit(&weir, "again").is_empty());

    eventually("a failover starts", || {
        let mut connection = redis::Client::open(sentinel.url()).unwrap().get_connection().unwrap();
        redis::cmd("SENTINEL").arg(("FAILOVER", "main")).exec(&mut connection).is_ok()
    });
    let mut confirmed = vec!["again".to_owned()];
    eventually("Weir follows", || {
        let id = fastrand::u64(..).to_string();
        let reply =
            weir.http.send("PUT", &format!("/limits/{id}"), json!({"period": 1, "limit": 1}));
        if reply.status == 204 && reply.header("weir-warning").is_empty() {
            confirmed.push(id);
        }
        let log = weir.process.log();
        replicas
            .iter()
            .any(|replica| log.contains(&format!("Sentinel names {}", replica.address())))
    });
    let (_, port): (String, u16) = sentinel.query("SENTINEL GET-MASTER-ADDR-BY-NAME main");
    let promoted = replicas.iter().find(|replica| replica.port == port).unwrap();
    confirmed.retain(|id| !has_limit(promoted, id));
    assert_eq!(confirmed, [""; 0]);
}
