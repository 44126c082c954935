//! A replica that starts while a document is rejected gets its last good version from Redis.

use std::fs;

use serde_json::json;

use crate::harness::*;
use crate::support::proxy::Proxy;

fn document(domain: &str, amount: i32) -> String {
    format!(
        "---\ndomain: {domain}\ndescriptors: [{{key: user, rate_limit: {{unit: year, requests_per_unit: {amount}}}}}]\n"
    )
}

fn limit(weir: &Weir, domain: &str) -> String {
    let answer = weir.client().ask(domain, &format!("user={}", fastrand::u64(..)));
    answer.rsplit(['/', ' ']).next().unwrap().into()
}

fn files(store: &str) {
    let folder = tempfile::TempDir::new().unwrap();
    let file = folder.path().join("limits.yaml");
    let start = || {
        Weir::start(weir(&format!(
            "serve --store {store} {LONG_TIMEOUTS} --config {}",
            file.display()
        )))
    };
    let limits = |weir: &Weir| ["a", "b", "c"].map(|domain| limit(weir, domain));
    fs::write(&file, document("a", 1) + &document("b", 2) + &document("c", 3)).unwrap();
    let first = start();
    for (text, expected) in [
        (document("a", -1) + &document("b", 5), ["1", "5", "-"]),
        (document("a", -1) + &document("b", -1), ["1", "5", "-"]),
        ("kind: [".into(), ["1", "5", "-"]),
        (document("c", 7) + &document("a", -1), ["1", "-", "7"]),
    ] {
        let loads = first.process.log().matches("loaded the configuration").count();
        fs::write(&file, text).unwrap();
        eventually("it reloads", || {
            first.process.log().matches("loaded the configuration").count() > loads
        });
        assert_eq!(limits(&first), expected);
        eventually("a new replica agrees", || limits(&start()) == expected);
    }
}

#[test]
fn of_files_on_redis() {
    files(&Redis::start().url());
}

#[test]
fn of_files_on_a_cluster() {
    files(&Cluster::start().url());
}

#[test]
fn of_files_behind_a_proxy() {
    files(&Proxy::envoy(false).url());
}

fn await_records(redis: &Redis, count: usize) {
    eventually("they are kept", || redis.query::<Vec<String>>("KEYS *:config:*").len() == count);
}

#[test]
fn of_a_kubernetes_resource_until_it_is_deleted() {
    let (api, redis) = (ApiServer::start(), Redis::start());
    let spec = |amount: i32| json!({"raw": {"descriptors": [{"key": "user", "rateLimit": {"unit": "YEAR", "requestsPerUnit": amount}}]}});
    let flags = format!("--store {} {LONG_TIMEOUTS}", redis.url());
    api.cluster().apply("shop/a", json!({}), spec(5));
    let mut first = api.weir(&flags);
    await_records(&redis, 1);
    first.process.kill();
    api.cluster().apply("shop/a", json!({}), spec(-1));
    let second = api.weir(&flags);
    second.process.logged("the last good version stays in force");
    assert_eq!(limit(&second, "shop.a"), "5");
    api.cluster().delete("shop/a");
    await_records(&redis, 0);
}

#[test]
fn of_an_xds_resource() {
    let (ads, redis) = (Ads::start(), Redis::start());
    let start = || {
        Weir::start(weir(&format!(
            "serve --store {} --xds {} {LONG_TIMEOUTS}",
            redis.url(),
            ads.address()
        )))
    };
    ads.set("1", vec![resource("app", "[{key: user, limit: 5}]")]);
    let _first = start();
    await_records(&redis, 1);
    ads.set("2", vec![resource("app", "[{key: user, limit: 6, unit: 0}]")]);
    let second = start();
    second.process.logged("the last good version stays in force");
    assert_eq!(limit(&second, "app"), "5");
}

/// One deployment's files. Each has a folder of its own, and all give Weir the same relative path.
struct Deployment<'a> {
    redis: &'a Redis,
    folder: tempfile::TempDir,
}

impl<'a> Deployment<'a> {
    /// The file `base.yaml` gives the server something to serve while `limits.yaml` is broken.
    fn new(redis: &'a Redis, limits: Option<&str>) -> Self {
        let deployment = Self { redis, folder: tempfile::TempDir::new().unwrap() };
        fs::write(deployment.folder.path().join("base.yaml"), document("base", 9)).unwrap();
        limits.inspect(|text| deployment.write(text));
        deployment
    }

    fn write(&self, text: &str) {
        fs::write(self.folder.path().join("limits.yaml"), text).unwrap();
    }

    /// Returns once the replica has stored its manifest.
    fn start(&self) -> Weir {
        let mut command =
            weir(&format!("serve --store {} {LONG_TIMEOUTS} --config .", self.redis.url()));
        command.current_dir(&self.folder);
        let weir = Weir::start(command);
        let writer = format!("process {}\"", weir.process.id());
        eventually("its manifest is stored", || {
            self.redis.query::<Vec<String>>(&format!("HVALS {HASH}")).concat().contains(&writer)
        });
        weir
    }

    /// The files must outlive the replica, which would otherwise see them deleted.
    fn start_and_keep(self) -> (Weir, Self) {
        (self.start(), self)
    }
}

const HASH: &str = "weir:v1:{admin}:last-good";

fn unparsable(domain: &str) -> String {
    format!("domain: {domain}\ndescriptors: [")
}

#[test]
fn an_aborted_canary_leaves_nothing_behind() {
    let redis = Redis::start();
    let stable = Deployment::new(&redis, Some(&document("a", 1000))).start_and_keep();
    drop(Deployment::new(&redis, Some(&document("a", 1))).start());
    for bad_edit in [document("a", -1), unparsable("a")] {
        let next = Deployment::new(&redis, Some(&bad_edit));
        let new = next.start();
        assert_eq!(limit(&new, "a"), "1000");
        let line = new.process.logged("taking the last good version");
        let writer = format!("process {}", stable.0.process.id());
        assert!(line.contains(&writer) && line.contains("age_seconds"), "{line}");
    }
}

#[test]
fn the_rules_of_a_removed_file_do_not_come_back() {
    for does_redeploy_still_run in [true, false] {
        let redis = Redis::start();
        drop(Deployment::new(&redis, Some(&document("a", 1))).start());
        let without = Deployment::new(&redis, None);
        let _redeploy = Some(without.start()).filter(|_| does_redeploy_still_run);
        let next = Deployment::new(&redis, Some(&unparsable("a")));
        let new = next.start();
        assert_eq!(limit(&new, "a"), "-");
        assert!(new.process.logged("is not used").contains("it was removed"));
    }
}

#[test]
fn two_deployments_that_share_a_path_keep_their_own_versions() {
    let redis = Redis::start();
    let _other = Deployment::new(&redis, Some(&document("a", 1))).start_and_keep();
    let ours = Deployment::new(&redis, Some(&unparsable("b")));
    let first = ours.start();
    assert_eq!([limit(&first, "a"), limit(&first, "b")], ["-", "-"]);
    drop(first);

    ours.write(&document("b", 2));
    drop(ours.start());
    let _later = Deployment::new(&redis, Some(&document("a", 1))).start_and_keep();
    ours.write(&unparsable("b"));
    let new = ours.start();
    assert_eq!([limit(&new, "a"), limit(&new, "b")], ["-", "2"]);
}

#[test]
fn another_deployment_that_lacks_a_file_does_not_void_its_version() {
    let (redis, folder) = (Redis::start(), tempfile::TempDir::new().unwrap());
    let start = |name: &str, text: String| {
        let file = folder.path().join(name);
        fs::write(&file, text).unwrap();
        let flags = format!("--store {} {LONG_TIMEOUTS} --config {}", redis.url(), file.display());
        Weir::start(weir(&format!("serve {flags}")))
    };
    let ours = start("a.yaml", document("a", 1));
    await_records(&redis, 1);
    eventually("its manifest is stored", || {
        redis.query::<Vec<String>>(&format!("HVALS {HASH}")).concat().contains("writer")
    });
    drop(ours);
    let _other = start("b.yaml", document("b", 2));
    await_records(&redis, 2);
    assert_eq!(limit(&start("a.yaml", document("a", -1)), "a"), "1");
}

#[test]
fn version_1_is_read_and_written() {
    let redis = Redis::start();
    let deployment = Deployment::new(&redis, Some(&document("a", 4)));
    drop(deployment.start());
    await_records(&redis, 2);
    // What is left is what an earlier release stores.
    redis.run(&format!("DEL {HASH}"));
    deployment.write("kind: [");
    let new = deployment.start();
    assert_eq!(limit(&new, "a"), "4");
    let line = new.process.logged("taking the last good version");
    assert!(line.contains("an earlier release") && line.contains("age_seconds"), "{line}");
}

#[test]
fn versions_outlast_evictions_and_are_stored_again_after_a_flush() {
    let redis = Redis::start();
    let (_first, _files) = Deployment::new(&redis, Some(&document("a", 4))).start_and_keep();
    redis.run("FLUSHALL");
    eventually("all is stored again", || redis.query::<usize>(&format!("HLEN {HASH}")) == 6);
    redis.run("CONFIG SET maxmemory-policy volatile-lfu maxmemory 1");
    await_records(&redis, 0);
    redis.run("CONFIG SET maxmemory 0");
    let next = Deployment::new(&redis, Some(&unparsable("a")));
    assert_eq!(limit(&next.start(), "a"), "4");
}

#[test]
fn what_is_long_gone_is_pruned() {
    let redis = Redis::start();
    redis.run(&format!("HSET {HASH} seen/old 1 manifest/old {{}} written/old 1 record/old {{}}"));
    let _replica = Deployment::new(&redis, None).start_and_keep();
    eventually("only its own four fields are left", || {
        let fields: Vec<String> = redis.query(&format!("HKEYS {HASH}"));
        fields.len() == 4 && !fields.concat().contains("old")
    });
}
