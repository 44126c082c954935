//! Replicas whose clocks are wrong, by libfaketime.

use std::fs;

use tempfile::NamedTempFile;

use crate::harness::*;
use crate::support::proxy::Proxy;
use crate::support::refusing::refusing;

/// Ten in twenty minutes, under each algorithm's name.
fn config() -> String {
    let rule = |algorithm| {
        format!(
            "- {{key: {algorithm}, rate_limit: {{unit: minute, unit_multiplier: 20, requests_per_unit: 10, algorithm: {algorithm}}}}}\n"
        )
    };
    "domain: app\ndescriptors:\n".to_owned() + &ALGORITHMS.map(rule).concat()
}

fn skewed(url: &str, offset: &NamedTempFile) -> Weir {
    let mut command = weir(&format!("serve --store {url} {LONG_TIMEOUTS}"));
    with_wrong_clock(&mut command)
        .env("FAKETIME_TIMESTAMP_FILE", offset.path())
        .env("FAKETIME_NO_CACHE", "1");
    Weir::serve_with(&config(), command)
}

fn skew(weir: &Weir) -> i64 {
    weir.reading("weir_clock_skew_seconds").round() as i64
}

/// Each replica in turn asks six times, and together they get ten.
#[track_caller]
fn expect_ten(replicas: &[&Weir], user: &str) {
    for algorithm in ALGORITHMS {
        let calls = replicas.iter().flat_map(|weir| [weir; 6]);
        let answers: Vec<_> = calls
            .map(|weir| weir.client().call(request("app", &format!("{algorithm}={user}"))).unwrap())
            .collect();
        let allowed = answers.iter().filter(|answer| answer.overall_code == 1).count();
        let waits = answers.iter().map(|answer| answer.statuses[0].duration_until_reset.unwrap());
        let longest = waits.map(|wait| wait.seconds).max().unwrap();
        assert!(allowed == 10 && longest <= 1260, "{algorithm}: {allowed}, {longest} s");
    }
}

#[test]
fn a_replica_that_is_ahead_or_behind_counts_by_the_stores_clock() {
    let (redis, cluster, proxy) = (Redis::start(), Cluster::start(), Proxy::envoy(false));
    for url in [redis.url(), cluster.url(), proxy.url()] {
        let files = ["+40m", "-2d"].map(|offset| {
            let file = NamedTempFile::new().unwrap();
            fs::write(&file, offset).unwrap();
            file
        });
        let [ahead, behind] = files.each_ref().map(|file| skewed(&url, file));
        let right = Weir::serve(&config(), &format!("--store {url} {LONG_TIMEOUTS}"));
        stay_inside_window(1200);
        expect_ten(&[&right, &ahead, &behind], "ann");
        expect_ten(&[&ahead, &right], "bob");

        assert_eq!([&right, &ahead, &behind].map(skew), [0, 2400, -172_800]);
        assert!(ahead.process.logged("s ahead of the store's").contains("WARN"));
        assert!(!right.process.log().contains("clock"));
    }
}

/// A mock gives the refusal that users report of ElastiCache Serverless. The refusal comes when
/// the command runs, so it does not fail a script that catches it with `pcall`.
#[test]
fn where_a_script_may_not_read_the_clock_a_plain_command_does() {
    let (redis, offset) = (Redis::start(), NamedTempFile::new().unwrap());
    let url = refusing(&redis, "ERR This Redis command is not allowed from script", |words| {
        words[0] == "EVAL" && words[1].contains("redis.call('TIME')")
    });
    fs::write(&offset, "+40m").unwrap();
    let ahead = skewed(&url, &offset);
    let right = Weir::serve(&config(), &format!("--store {url} {LONG_TIMEOUTS}"));
    stay_inside_window(1200);
    expect_ten(&[&right, &ahead], "ann");
    assert_eq!(skew(&ahead), 2400);
    assert!(!ahead.process.log().contains("cannot read the store's clock"));
}

#[test]
fn a_proxy_that_hangs_up_on_plain_time_still_counts() {
    let proxy = Proxy::twemproxy(false);
    proxy.shards.iter().for_each(|shard| shard.run("ACL SETUSER default -time"));
    let weir = Weir::serve(&config(), &format!("--store {} {LONG_TIMEOUTS}", proxy.url()));
    weir.process.logged("cannot read the store's clock");
    stay_inside_window(1200);
    expect_ten(&[&weir, &weir], "ann");
    assert!(!weir.process.log().contains("the store is failing"));
}

#[test]
fn a_clock_that_jumps_and_comes_back_changes_nothing() {
    let (redis, offset) = (Redis::start(), NamedTempFile::new().unwrap());
    fs::write(&offset, "+0").unwrap();
    let weir = skewed(&redis.url(), &offset);
    stay_inside_window(1200);
    for (jump, left) in [("+0", 9), ("+40m", 8), ("+0", 7)] {
        set_clock(offset.path(), jump);
        for algorithm in ALGORITHMS {
            assert_eq!(weir.ask(&format!("{algorithm}=ann")), format!("OK {left}/10"), "{jump}");
        }
        assert_eq!(skew(&weir), if jump == "+0" { 0 } else { 2400 });
    }
}

#[test]
fn a_replica_that_keeps_its_wrong_clock_is_named_and_frees_a_counter_only_once() {
    // Without `time` it goes by its own clock, as the first release does.
    let redis = Redis::with("redis-server", "user blind on >pw ~* +@all -time");
    let offset = NamedTempFile::new().unwrap();
    fs::write(&offset, "+40m").unwrap();
    let ahead = skewed(&format!("redis://blind:pw@{}", redis.address()), &offset);
    let right = Weir::serve(&config(), &format!("--store {} {LONG_TIMEOUTS}", redis.url()));
    for algorithm in ["sliding_window", "token_bucket"] {
        let calls = [&ahead, &right].repeat(30).into_iter();
        let allowed = calls.filter(|weir| weir.ask(&format!("{algorithm}=ann")).starts_with("OK"));
        // The two before the one mend, and then the limit.
        assert_eq!(allowed.count(), 12, "{algorithm}");
    }
    assert!(right.process.logged("a clock that is ahead").contains("WARN"));
}
