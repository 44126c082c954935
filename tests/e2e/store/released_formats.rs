//! What the first release (1fddab3) stored. It was given the same calls on each store: three for each
//! counter below, on 21 December 2026.

use std::fs;

use chrono::{DateTime, Datelike, NaiveTime};
use serde_json::json;
use tempfile::TempDir;

use crate::harness::*;

const FOLDER: &str = "tests/e2e/store/released";

fn expect_it_whole(weir: &Weir) {
    for key in ["fixed", "sliding", "bucket"] {
        for value in ["ann", "é|{x}", &"long".repeat(30)] {
            let answer = weir.ask(&format!("{key}={value}"));
            assert!(answer.starts_with("OK 6/"), "{key}={value}: {answer}");
        }
    }
    let check = weir.http.send("POST", "/check", json!({"limit_id": "signup", "client_id": "ann"}));
    assert_eq!(check.json(), json!({"allowed": true, "remaining": 6}));
    assert_eq!(weir.ask("api_key=key-1"), "OK 996/1000");
    assert_eq!(weir.ask("user_id=vip"), "OK -");
    assert_eq!(weir.ask("fixed=ann remote_address=192.0.2.9"), "OK - -");
}

#[test]
fn its_redis_opens_whole() {
    let folder = TempDir::new().unwrap();
    fs::copy(format!("{FOLDER}/dump.rdb"), folder.path().join("dump.rdb")).unwrap();
    let redis = Redis::with("redis-server", &format!("dir {}", folder.path().display()));
    // A quota's key names its month.
    let today = DateTime::from_timestamp(unix_time() as i64, 0).unwrap().date_naive();
    let month = today.with_day(1).unwrap().and_time(NaiveTime::MIN).and_utc().timestamp();
    let quota = |start| format!("weir:v1:qf1mo@{start}:quotas|api_key~key-1");
    eventually("it has loaded", || {
        redis.query::<String>("INFO persistence").contains("\nloading:0")
    });
    redis.run(&format!("RENAME {} {}", quota(1_796_083_200), quota(month)));

    let flags = format!("--config {FOLDER}/limits.yaml --store {} {LONG_TIMEOUTS}", redis.url());
    expect_it_whole(&Weir::start(weir(&format!("serve {flags}"))));
}

#[test]
fn its_state_file_opens_whole() {
    let folder = TempDir::new().unwrap();
    let file = folder.path().join("state.json");
    fs::copy(format!("{FOLDER}/state.json"), &file).unwrap();
    let mut command =
        weir(&format!("serve --config {FOLDER}/limits.yaml --state-file {}", file.display()));
    with_wrong_clock(&mut command).env("FAKETIME", "@2026-12-22 12:00:00");
    expect_it_whole(&Weir::start(command));
}
