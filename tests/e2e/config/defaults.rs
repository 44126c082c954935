//! `--reserve` and `--algorithm` reach the rules of every source, and every command.

use std::fs;

use serde_json::json;

use crate::harness::*;

const FLAGS: &str = "--reserve 4 --algorithm sliding-window";
const EVENTS: &str = "--events stdout";

/// Each check holds 4 of the 10. This stops the server, to read the limit from its event.
#[track_caller]
fn expect_defaults(mut weir: Weir, domain: &str) {
    let mut check = request(domain, &format!("user={}", fastrand::u64(..)));
    check.descriptors[0].hits_addend = Some(0);
    eventually("the rule is there", || weir.client().ask(domain, "user=a").ends_with("/10"));
    let answers = [(); 4].map(|()| weir.client().answer(check.clone()));
    assert_eq!(answers, ["OK 6/10", "OK 2/10", "OK 0/10", "OVER 0/10"]);
    let limit = stop_and_read_events(&mut weir).remove(0)["data"]["limit"].take();
    assert!(limit.as_str().unwrap().ends_with("sliding, reserving 4"), "{limit}");
}

#[test]
fn in_files_and_their_last_good_versions() {
    let redis = Redis::start();
    let flags = format!("{FLAGS} {EVENTS} {LONG_TIMEOUTS} --store {}", redis.url());
    let first = Weir::serve(&yearly(10), &flags);
    eventually("it is kept", || !redis.query::<Vec<String>>("KEYS *:config:*").is_empty());

    fs::write(first.file("limits.yaml"), yearly(10).replace("year", "eon")).unwrap();
    first.process.logged("the last good version stays in force");
    let mut second = weir(&format!("serve {flags} --config"));
    second.arg(first.file("").components().as_path());
    expect_defaults(Weir::start(second), "app");
    expect_defaults(first, "app");
}

#[test]
fn in_kubernetes() {
    let api = ApiServer::start();
    let rule = json!({"key": "user", "rateLimit": {"unit": "YEAR", "requestsPerUnit": 10}});
    api.cluster().apply("shop/a", json!({}), json!({"raw": {"descriptors": [rule]}}));
    expect_defaults(api.weir(&format!("{FLAGS} {EVENTS}")), "shop.a");
}

#[test]
fn over_xds_and_as_variables() {
    let ads = Ads::start();
    let mut command = weir(&format!("serve {EVENTS} --xds {}", ads.address()));
    command.envs([("WEIR_RESERVE", "4"), ("WEIR_ALGORITHM", "SLIDING_WINDOW")]);
    let weir = Weir::start(command);
    ads.push("1", vec![resource("app", "[{key: user, limit: 10}]")], 1);
    expect_defaults(weir, "app");
}

#[test]
fn in_the_commands_that_need_no_server() {
    let config = two_per_hour("remote_address", "{actions: [{remoteAddress: {}}]}");
    let (status, text) = run_on_files(&[("a.yaml", &config)], &format!("explain {FLAGS}"));
    assert!(status == 0 && text.contains("2 per hour, sliding, reserving 4"), "{text}");

    let large = config.replace("requestsPerUnit: 2", "requestsPerUnit: 5000000000");
    for command in ["check", "envoy --fragment", "replay --log /dev/null"] {
        let (_, text) = run_on_files(&[("a.yaml", &large)], &format!("{command} {FLAGS}"));
        assert!(text.contains("stays a fixed window"), "{command}: {text}");
    }
    let (status, text) = run_on_files(&[("a.yaml", &config)], "check --algorithm in-flight");
    assert!(status == 2 && text.contains("use fixed-window, sliding-window or"), "{text}");
}
