//! Redis as the cloud providers run it.

use std::fs;

use tempfile::NamedTempFile;

use crate::harness::*;
use crate::support::certs::Identity;
use crate::support::redis::tls_config_for;
use crate::support::refusing::refusing;

/// Three masters that announce 127.0.0.1, unless `config` says otherwise.
struct TlsCluster {
    cluster: Cluster,
    authority: Authority,
    client: Identity,
}

impl TlsCluster {
    fn start(name_in_certificate: &str, config: &str) -> Self {
        let authority = Authority::new();
        let client = authority.issue("client");
        let tls = tls_config_for(&authority, name_in_certificate);
        let config = format!("{tls}\ntls-cluster yes\n{config}");
        let cluster = Cluster::with(&config, &cli_flags(&authority, &client));
        Self { cluster, authority, client }
    }

    fn run(&self, node: usize, words: &str) -> String {
        let mut cli = tool("redis-cli");
        cli.args(cli_flags(&self.authority, &self.client));
        cli.args(["-e", "-p", &self.port(node).to_string()]).args(words.split(' '));
        output(&mut cli).trim().to_owned()
    }

    fn port(&self, node: usize) -> u16 {
        self.cluster.nodes[node].port
    }

    fn flags(&self, start_of_url: &str) -> String {
        let files = store_tls_flags(&self.authority, &self.authority);
        format!("--store {start_of_url}:{} {files}", self.port(0))
    }
}

fn cli_flags<'a>(authority: &'a Authority, client: &'a Identity) -> [&'a str; 7] {
    ["--tls", "--cacert", &authority.ca, "--cert", &client.cert, "--key", &client.key]
}

#[test]
fn nodes_that_announce_addresses_are_verified_against_the_urls_name() {
    let tls = TlsCluster::start("localhost", "");
    expect_everything_works(&tls.flags("rediss+cluster://localhost"));
    expect_everything_works(&format!("{} --key-prefix other:", tls.flags("rediss://localhost")));
    expect_store_refusal(&tls.flags("rediss+cluster://127.0.0.1"), "invalid peer certificate");

    // A node is refused whose certificate is for neither name.
    let Identity { cert, key } = tls.authority.issue("other.test");
    tls.run(1, &format!("CONFIG SET tls-cert-file {cert} tls-key-file {key}"));
    let weir = Weir::serve(&yearly(2), &tls.flags("rediss+cluster://localhost"));
    let line = weir.process.logged("is not valid for the URL's localhost either");
    assert!(line.contains(&tls.cluster.nodes[1].address()), "{line}");
}

#[test]
fn a_redirect_to_an_address_is_verified_against_the_urls_name() {
    let tls = TlsCluster::start("localhost", "");
    let flags = format!("{} {LONG_TIMEOUTS}", tls.flags("rediss+cluster://localhost"));
    let weir = Weir::serve(&yearly(9), &flags);
    assert_eq!(weir.ask("user=ann"), "OK 8/9");
    let mut holders = (0..3).map(|node| (node, tls.run(node, "KEYS *user~ann")));
    let (from, key) = holders.find(|(_, key)| !key.is_empty()).unwrap();
    let to = (from + 1) % 3;
    let slot = tls.run(from, &format!("CLUSTER KEYSLOT {key}"));
    let [from_id, to_id] = [from, to].map(|node| tls.run(node, "CLUSTER MYID"));

    tls.run(to, &format!("CLUSTER SETSLOT {slot} IMPORTING {from_id}"));
    tls.run(from, &format!("CLUSTER SETSLOT {slot} MIGRATING {to_id}"));
    tls.run(from, &format!("MIGRATE 127.0.0.1 {} {key} 0 5000", tls.port(to)));
    assert_eq!(weir.ask("user=ann"), "OK 7/9");
    for node in [to, from] {
        tls.run(node, &format!("CLUSTER SETSLOT {slot} NODE {to_id}"));
    }
    assert_eq!(weir.ask("user=ann"), "OK 6/9");
}

#[test]
fn nodes_may_have_certificates_for_what_they_announce() {
    let by_name = "cluster-announce-hostname localhost\ncluster-preferred-endpoint-type hostname";
    for (announced, config, in_url) in
        [("127.0.0.1", "", "localhost"), ("localhost", by_name, "127.0.0.1")]
    {
        let tls = TlsCluster::start(announced, config);
        eventually("the first node knows what the others announce", || {
            tls.run(0, "CLUSTER SLOTS").matches(announced).count() >= 3
        });
        let Identity { cert, key } = tls.authority.issue(in_url);
        tls.run(0, &format!("CONFIG SET tls-cert-file {cert} tls-key-file {key}"));
        expect_everything_works(&tls.flags(&format!("rediss+cluster://{in_url}")));
    }
}

#[test]
fn a_master_that_sentinel_names_must_prove_its_own_name_or_the_urls() {
    let (ours, theirs) = (Authority::new(), Authority::new());
    for (issuer, name, is_accepted) in [
        (&ours, "localhost", true),
        (&ours, "127.0.0.1", true),
        (&ours, "other.test", false),
        (&theirs, "localhost", false),
    ] {
        let trust = format!("tls-ca-cert-file {}", ours.ca);
        let master =
            Redis::with("redis-server", &format!("{}\n{trust}", tls_config_for(issuer, name)));
        let patient = "sentinel down-after-milliseconds main 600000";
        let config = format!("{}\n{patient}", tls_config_for(&ours, "localhost"));
        let sentinel = sentinel(&master, 1, &config);
        let url = format!("rediss+sentinel://localhost:{}/main", sentinel.port);
        let flags = format!("--store {url} {}", store_tls_flags(&ours, &ours));
        if is_accepted {
            expect_everything_works(&flags);
        } else {
            expect_store_refusal(&flags, "is not valid for the URL's localhost either");
        }
    }
}

#[test]
fn redis_type_cluster_takes_a_list_of_rediss_urls() {
    let tls = TlsCluster::start("localhost", "user app on >p@ss ~weir:* +@all");
    let urls = [0, 1].map(|node| format!("rediss://app:p%40ss@localhost:{}", tls.port(node)));
    let mut command = weir(&format!("serve {LONG_TIMEOUTS}"));
    command.envs([
        ("REDIS_TYPE", "cluster"),
        ("REDIS_URL", &urls.join(",")),
        ("REDIS_TLS_CACERT", &tls.authority.ca),
        ("REDIS_TLS_CLIENT_CERT", &tls.client.cert),
        ("REDIS_TLS_CLIENT_KEY", &tls.client.key),
    ]);
    let weir = Weir::serve_with(&yearly(2), command);
    expect_counting(&weir);
    assert!(tls.run(2, "CLIENT LIST").contains("user=app"));
}

#[test]
fn a_valkey_cluster_keeps_everything_in_the_urls_database() {
    let cluster = Cluster::of("valkey-server", "cluster-databases 4", &[]);
    for url in [cluster.nodes[0].url(), cluster.url()] {
        let replicas = two_replicas_are_exact(&format!("{url}/2"), "serving");
        assert_eq!(spend_and_reset(&replicas[0]), (204, String::new(), "OK 1/2".into()));
        drop(replicas);
        for node in &cluster.nodes {
            let keyspace: String = node.query("INFO keyspace");
            assert!(keyspace.contains("db2:") && !keyspace.contains("db0:"), "{keyspace}");
            node.run("FLUSHALL");
        }
    }
    expect_store_refusal(
        &format!("--store {}/4", cluster.url()),
        "does not have the URL's database",
    );
}

/// The first release kept these in database 0 whatever the URL said. Their keys and values are the
/// same today, so a server on database 0 stands in for it.
#[test]
fn records_left_in_database_0_come_into_force_by_the_logged_commands() {
    let cluster = Cluster::of("valkey-server", "cluster-databases 4", &[]);
    let folder = tempfile::TempDir::new().unwrap();
    let serve = |database: u8, prefix: &str| {
        let url = cluster.nodes[0].url();
        let mut command =
            weir(&format!("serve --store {url}/{database} --admin-open {LONG_TIMEOUTS}"));
        command.args(["--key-prefix", prefix]).arg("--config").arg(folder.path());
        Weir::start(command)
    };
    let limits = |weir: &Weir| weir.http.get("/limits").json();
    let set_limit = |weir: &Weir| {
        assert_eq!(weir.http.send("PUT", "/limits/a", r#"{"period": 60, "limit": 7}"#).status, 204);
    };
    // The prefix needs quoting in a command, and escaping in a pattern.
    let prefix = r#"a "b"; [c]:"#;

    fs::write(folder.path().join("limits.yaml"), yearly(2)).unwrap();
    let old = serve(0, prefix);
    set_limit(&old);
    let expected = limits(&old);
    eventually("the last good version is stored", || {
        cluster.nodes.iter().any(|node| !node.query::<Vec<String>>("KEYS *:config:*").is_empty())
    });
    drop(old);

    // A deployment with another prefix has nothing in database 0.
    let unrelated = serve(2, "other:");
    // The other file gives the server something to serve while this one is broken.
    fs::write(folder.path().join("other.yaml"), "domain: other\ndescriptors: []").unwrap();
    fs::write(folder.path().join("limits.yaml"), yearly(2).replace("unit:", "unti:")).unwrap();
    let new = serve(2, prefix);
    let warning = new.process.logged("database 2 has no admin records");
    let warning: serde_json::Value = serde_json::from_str(&warning).unwrap();
    assert_eq!(limits(&new), serde_json::json!([]));

    let commands = NamedTempFile::new().unwrap();
    fs::write(&commands, warning["commands"].as_str().unwrap().replace("; ", "\n")).unwrap();
    let (host, port) = warning["node"].as_str().unwrap().split_once(':').unwrap();
    let mut cli = tool("redis-cli");
    cli.args(["-h", host, "-p", port]).stdin(commands.reopen().unwrap());
    assert_eq!(output(&mut cli), "1\n1\n1\n");
    eventually("the records are in force", || limits(&new) == expected);

    // A replica looks for last good versions when it starts.
    let restarted = serve(2, prefix);
    assert_eq!(restarted.ask("user=ann"), "OK 1/2");
    set_limit(&restarted);
    for quiet in [&restarted, &unrelated] {
        assert!(!quiet.process.log().contains("database 0"), "{}", quiet.process.log());
    }
}

#[test]
fn a_redis_cluster_has_only_one_database_and_weir_says_so() {
    let node = Cluster::of_one();
    for scheme in ["redis", "redis+cluster"] {
        let flags = format!("--store {scheme}://{}/2", node.address());
        expect_store_refusal(&flags, "does not have the URL's database (SELECT is not allowed");
    }
}

/// Only the admin records' keys share a slot, by their hash tag.
fn spans_slots(words: &[String]) -> bool {
    let keys = match words[0].as_str() {
        "EVAL" | "EVALSHA" => &words[3..3 + words[2].parse::<usize>().unwrap()],
        "MGET" | "UNLINK" => &words[1..],
        _ => return false,
    };
    keys.len() > 1 && !keys.iter().all(|key| key.contains("{admin}"))
}

/// A mock gives the refusals, since the services that word them so cannot be run here.
#[test]
fn a_cross_slot_refusal_in_any_words_means_a_proxy() {
    for refusal in [
        "ERR CROSSSLOT Keys in request don't hash to the same slot",
        "ERR 'EVAL' command keys must in same slot",
        "ERR these words are new to Weir",
    ] {
        let redis = Redis::start();
        let url = refusing(&redis, refusal, spans_slots);
        let [weir, _] = &two_replicas_are_exact(&url, "the store is a sharding proxy");
        assert_eq!(spend_and_reset(weir), (204, String::new(), "OK 1/2".into()));
    }
}

#[test]
fn redis_auth_file_holds_a_login_that_may_rotate() {
    let redis = Redis::with("redis-server", "requirepass hunter1\nuser app on >hunter:2 ~* +@all");
    let file = NamedTempFile::new().unwrap();
    let command = |flags: &str| {
        let mut command = weir(&format!("serve {flags}"));
        command.env("REDIS_URL", redis.address()).env("REDIS_AUTH_FILE", file.path());
        command
    };

    fs::write(&file, "  hunter1 \n\n").unwrap();
    expect_counting(&Weir::serve_with(&yearly(2), command("")));

    fs::write(&file, "gone:hunter3").unwrap();
    let in_url = format!("--store redis://:hunter1@{}", redis.address());
    for flags in ["--store-password hunter1", &in_url] {
        expect_counting(&Weir::serve_with(&yearly(2), command(flags)));
    }
    let weir = Weir::serve_with(&yearly(2), command(""));
    weir.process.logged("password is wrong");
    fs::write(&file, "app:hunter:2\n").unwrap();
    expect_counting(&weir);
    assert!(!weir.process.log().contains("hunter"));

    fs::write(&file, "\n").unwrap();
    let mut process = Process::start(command("").arg("--config").arg(weir.file("")));
    assert!(!process.wait().success());
    assert!(process.log().contains("the file is empty"), "{}", process.log());
}
