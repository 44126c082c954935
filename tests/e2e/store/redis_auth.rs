//! Passwords, users, sockets and certificates on the way to Redis.

use std::fs;

use tempfile::TempDir;

use crate::harness::*;
use crate::support::certs::Identity;
use crate::support::redis::tls_config;

#[test]
fn an_acl_user_with_the_documented_rights_and_a_password_that_rotates() {
    let docs = fs::read_to_string("docs/reference/stores.md").unwrap();
    let rights =
        docs.lines().find_map(|line| line.strip_prefix("ACL SETUSER weir on >PASSWORD ")).unwrap();
    let redis = Redis::with(
        "redis-server",
        &format!("requirepass hunter0\nuser weir on >hunter/@2 {rights}"),
    );
    let address = redis.address();
    expect_everything_works(&format!("--store redis://weir:hunter%2F%402@{address}/1"));
    expect_store_refusal(
        &format!("--store redis://weir:hunter3@{address}"),
        "user name or password is wrong",
    );
    expect_store_refusal(&format!("--store redis://{address}"), "a password is required");

    let folder = TempDir::new().unwrap();
    let file = folder.path().join("password");
    fs::write(&file, "stale").unwrap();
    let weir = Weir::serve(
        &yearly(2),
        &format!("--store redis://{address} --store-password-file {}", file.display()),
    );
    weir.process.logged("password is wrong");
    fs::write(&file, "hunter0\r\n").unwrap();
    expect_counting(&weir);
}

#[test]
fn a_missing_right_is_an_error_and_resets_no_counter() {
    let redis = Redis::with("redis-server", "user default on nopass ~* +@all -incr");
    assert!(
        Weir::serve(&yearly(2), &format!("--store {}", redis.url()))
            .ask("user=a")
            .starts_with("Unavailable")
    );
}

#[test]
fn a_user_with_only_the_rights_of_envoys_ratelimit_is_told_which_are_missing() {
    let docs = fs::read_to_string("docs/reference/stores.md").unwrap();
    let start = "ACL SETUSER weir on >PASSWORD ~weir:* ";
    let rights = docs.lines().find_map(|line| line.strip_prefix(start)).unwrap();
    for program in ["redis-server", "valkey-server"] {
        let redis = Redis::with(program, "user old on >hunter2 ~* +incrby +expire +get +ping");
        let flags = format!("--store redis://old:hunter2@{} {LONG_TIMEOUTS}", redis.address());
        let weir = Weir::serve(&yearly(2), &flags);
        let line = weir.process.logged("the store is failing");
        assert!(line.contains("NOPERM") && line.contains(rights), "{line}");
        assert!(weir.ask("user=a").starts_with("Unavailable"));

        redis.run(&format!("ACL SETUSER old {rights}"));
        expect_counting(&weir);
    }
}

#[test]
fn without_the_right_to_see_evictions_it_counts_and_warns() {
    let redis = Redis::with("redis-server", "user default on nopass ~* +@all -info");
    let weir = Weir::serve(&yearly(2), &format!("--store {}", redis.url()));
    assert!(weir.process.logged("cannot tell whether Redis evicts").contains("+info"));
    expect_counting(&weir);
}

#[test]
fn records_that_cannot_be_read_are_logged_with_the_cause() {
    let redis = Redis::with("redis-server", "user default on nopass ~* +@all -@stream");
    let weir = Weir::serve(&yearly(2), &format!("--store {}", redis.url()));
    let line = weir.process.logged("cannot read the admin records");
    assert!(line.contains("WARN") && line.contains("xrevrange"), "{line}");
    expect_counting(&weir);

    redis.run("ACL SETUSER default +@stream");
    weir.process.logged("up to date again");
    assert_eq!(weir.http.get("/limits").status, 200);
}

#[test]
fn a_redis_with_no_room_for_clients_says_so() {
    for (config, login) in [("", ""), ("requirepass hunter2", ":hunter2@")] {
        let redis = Redis::with("redis-server", &format!("maxclients 1\n{config}"));
        let url = format!("redis://{login}{}", redis.address());
        let mut held = None;
        eventually("the one place is taken", || {
            held = redis::Client::open(&*url).unwrap().get_connection().ok();
            held.as_mut().is_some_and(|held| redis::cmd("PING").exec(held).is_ok())
        });
        let weir = Weir::serve(&yearly(2), &format!("--store {url}"));
        weir.process.logged("`maxclients`");
        assert!(!weir.process.log().contains("password"), "{}", weir.process.log());
        redis::cmd("CONFIG").arg(("SET", "maxclients", 99)).exec(&mut held.unwrap()).unwrap();
        expect_counting(&weir);
    }
}

#[test]
fn a_name_that_is_slow_to_resolve() {
    let folder = TempDir::new().unwrap();
    let library = folder.path().join("slow_names.so");
    output(
        tool("rustc")
            .args(["--edition=2024", "--crate-type=cdylib", "tests/support/slow_names.rs", "-o"])
            .arg(&library),
    );
    let (redis, cluster) = (Redis::start(), Cluster::start());
    let sentinel = sentinel(&redis, 1, "");
    let stores = [
        format!("redis://slow.test:{}", redis.port),
        format!("redis+cluster://slow.test:{}", cluster.nodes[0].port),
        format!("redis+sentinel://slow.test:{}/main", sentinel.port),
    ];
    for store in stores {
        let mut command = weir(&format!("serve --store {store}"));
        command.env("LD_PRELOAD", &library);
        let weir = Weir::serve_with(&yearly(2), command);
        weir.process.logged("looking up slow.test took");
        expect_counting(&weir);
        eventually("the records are read", || weir.http.get("/limits").status == 200);
    }
}

#[test]
fn without_the_right_to_read_the_clock_it_counts_and_warns() {
    let redis = Redis::with("redis-server", "user default on nopass ~* +@all -time");
    let weir = Weir::serve(&yearly(2), &format!("--store {}", redis.url()));
    assert!(weir.process.logged("cannot read the store's clock").contains("+time"));
    expect_counting(&weir);
}

#[test]
fn unix_sockets_on_both_sides() {
    let folder = TempDir::new().unwrap();
    let folder = folder.path().display();
    let _redis = Redis::with("redis-server", &format!("unixsocket {folder}/redis"));
    // The second start finds the socket that the first left when it was killed.
    for _ in 0..2 {
        expect_counting(&Weir::serve(
            &yearly(2),
            &format!("--store redis+unix://{folder}/redis --grpc-addr unix:{folder}/weir"),
        ));
    }
}

#[test]
fn a_private_ca_and_a_client_certificate() {
    let (ours, theirs) = (Authority::new(), Authority::new());
    let redis = Redis::over_tls(&ours);
    let store = format!("--store rediss://{}", redis.address());
    expect_counting(&Weir::serve(
        &yearly(2),
        &format!("{store} {}", store_tls_flags(&ours, &ours)),
    ));
    expect_counting(&Weir::serve(
        &yearly(2),
        &format!("{store} {} --store-tls-insecure", store_tls_flags(&theirs, &ours)),
    ));
    expect_store_refusal(
        &format!("{store} {}", store_tls_flags(&theirs, &ours)),
        "invalid peer certificate: UnknownIssuer",
    );
    expect_store_refusal(
        &format!("{store} {}", store_tls_flags(&ours, &theirs)),
        "(UnknownCA); check the client certificate",
    );
    expect_store_refusal(
        &format!("{store} --store-tls-ca {}", ours.ca),
        "check the client certificate",
    );
    for login in ["", ":hunter2@"] {
        expect_store_refusal(
            &format!("--store redis://{login}{}", redis.address()),
            "write rediss",
        );
    }
    let Identity { cert, key } = ours.issue_version_1();
    expect_store_refusal(
        &format!("{store} --store-tls-cert {cert} --store-tls-key {key}"),
        "--store-tls-cert is X.509 version 1",
    );
}

#[test]
fn a_cluster_over_tls_with_a_password() {
    let authority = Authority::new();
    let client = authority.issue("cli");
    let cluster = Cluster::with(
        &format!("{}\ntls-cluster yes\nrequirepass hunter2", tls_config(&authority)),
        &[
            "--tls",
            "--cacert",
            &authority.ca,
            "--cert",
            &client.cert,
            "--key",
            &client.key,
            "-a",
            "hunter2",
        ],
    );
    let flags = |password| {
        format!(
            "--store rediss+cluster://:{password}@{} {}",
            cluster.nodes[0].address(),
            store_tls_flags(&authority, &authority)
        )
    };
    expect_everything_works(&flags("hunter2"));
    expect_store_refusal(&flags("hunter3"), "password is wrong");
}
