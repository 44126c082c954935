//! What metrics, events, the decision log and warnings say of leases and bans.

use serde_json::{Value, json};
use tempfile::NamedTempFile;

use crate::harness::*;

const CONFIG: &str = "
domain: app
descriptors:
- {key: tenant, rate_limit: {name: slots, in_flight: 2, lease_timeout: 10m}}
- {key: team, rate_limit: {name: tokens, unit: year, requests_per_unit: 1000, reserve: 300, lease_timeout: 10m}}
- {key: many, rate_limit: {unit: year, requests_per_unit: 1000000, reserve: 1, lease_timeout: 1h}}
- {key: login, rate_limit: {name: logins, unit: minute, requests_per_unit: 1, ban_for: 1h}}
- {key: trick, rate_limit: &plain {unit: year, requests_per_unit: 1000}}
- {key: errors, rate_limit: *plain}
";

/// A server whose clock the test moves.
struct Server {
    weir: Weir,
    clock: NamedTempFile,
}

impl Server {
    fn start(flags: &str) -> Self {
        let clock = NamedTempFile::new().unwrap();
        std::fs::write(&clock, "+0").unwrap();
        let mut command = weir(&format!("serve {flags}"));
        with_wrong_clock(&mut command)
            .env("FAKETIME_NO_CACHE", "1")
            .env("FAKETIME_TIMESTAMP_FILE", clock.path());
        Self { weir: Weir::serve_with(CONFIG, command), clock }
    }

    fn at(&self, minutes: u32) -> &Self {
        set_clock(self.clock.path(), &format!("+{minutes}m"));
        self
    }

    /// Returns the entry that ends the call's leases, if it took any.
    fn call(&self, descriptors: &str, cost: Option<u64>) -> String {
        let mut call = request("app", descriptors);
        call.descriptors.iter_mut().for_each(|descriptor| descriptor.hits_addend = cost);
        let answer = self.weir.client().call(call).unwrap();
        format!("weir_lease={}", lease_id(&answer).unwrap_or("none".into()))
    }

    /// Counts the lines with this text, once every line so far has been written.
    fn lines_with(mut self, text: &str) -> usize {
        stop_and_read_events(&mut self.weir);
        self.weir.process.log().matches(text).count()
    }
}

#[test]
fn metrics_count_each_way_in_which_a_lease_ends() {
    let server = Server::start("");
    let both = server.call("tenant=a team=a", Some(0));
    let [late, _abandoned] = [(); 2].map(|()| server.call("tenant=b", None));
    for entry in [&both, &both, "weir_lease=junk", "weir_lease=none"] {
        server.call(entry, None);
    }
    server.at(11).call(&late, None);
    server.call("tenant=b", None);

    let metric = |series: &str| server.weir.metric(series);
    let taken = ["slot", "reservation"]
        .map(|kind| metric(&format!(r#"weir_leases_taken_total{{kind="{kind}"}}"#)));
    let ends = ["ended", "unknown", "invalid", "late", "failed"]
        .map(|result| metric(&format!(r#"weir_lease_ends_total{{result="{result}"}}"#)));
    assert_eq!((taken, ends, metric("weir_leases_expired_total")), ([4, 1], [2, 2, 1, 1, 0], 1));
    assert_eq!(metric("weir_unmatched_descriptors_total"), 0);
    server.weir.process.logged("is not an id that Weir gave");
    server.weir.process.logged("outlasted the `leaseTimeout` of the rule `slots` of domain `app`");
    assert_eq!(server.lines_with("only expire"), 0);
}

#[test]
fn leases_that_only_expire_get_a_warning_that_names_envoys_config() {
    let server = Server::start("");
    for minutes in [0, 11, 12] {
        server.at(minutes).call("tenant=a team=a", Some(0));
    }
    for rule in ["slots", "tokens"] {
        let line = server.weir.process.logged(&format!("`{rule}` of domain `app` only expire"));
        assert!(line.contains("apply_on_stream_done") && line.contains("weir_lease"), "{line}");
    }
    assert_eq!(server.lines_with("only expire"), 2);
}

#[test]
fn one_crash_of_envoy_is_no_reason_to_warn_but_a_lost_config_is() {
    for (has_recovered, warnings) in [(true, 0), (false, 1)] {
        let server = Server::start("");
        server.call(&server.call("tenant=a", None), None);
        server.call("tenant=a", None);
        for minutes in [11, 22] {
            let lease = server.at(minutes).call("tenant=a", None);
            if has_recovered {
                server.call(&lease, None);
            }
        }
        assert_eq!(server.lines_with("only expire"), warnings);
    }
}

#[test]
fn a_counter_with_the_most_reservations_says_why_it_denies() {
    let server = Server::start("");
    let checks = ["many=a"; 500].join(" ");
    for _ in 0..200 {
        assert_ne!(server.call(&checks, Some(0)), "weir_lease=none");
    }
    assert_eq!(server.call("many=a", Some(0)), "weir_lease=none");
    assert_eq!(server.lines_with("`many` of domain `app` has 100000 open reservations"), 1);
}

#[test]
fn refunding_every_request_gets_a_warning_that_names_in_flight() {
    let server = Server::start("");
    for number in 0..40 {
        server.weir.ask("trick=a errors=a");
        let mut refund =
            request("app", if number % 2 == 0 { "trick=a errors=a" } else { "trick=a" });
        refund.descriptors.iter_mut().for_each(|descriptor| descriptor.is_negative_hits = true);
        server.weir.client().call(refund).unwrap();
    }
    assert!(server.weir.process.logged("use `inFlight`").contains("the rule `trick`"));
    assert_eq!(server.lines_with("use `inFlight`"), 1);
}

#[test]
fn a_ban_has_one_event_and_a_full_cap_one_a_minute() {
    stay_inside_window(60);
    let mut server = Server::start("--events stdout");
    for minutes in [0, 2, 70] {
        for _ in 0..4 {
            server.at(minutes).call("login=ann", None);
            server.call("tenant=a", None);
        }
    }
    let over = r#"ratelimit_service_rate_limit_over_limit{domain="app",key1="login"}"#;
    let counts = ["weir_bans_total", "weir_banned_hits_total", over];
    assert_eq!(counts.map(|series| server.weir.metric(series)), [2, 8, 10]);

    let events = stop_and_read_events(&mut server.weir);
    assert_eq!(schema_errors("tests/e2e/observe/event.schema.json", &events), vec![""; 5]);
    for (tier, count, has_ban) in [("logins", 2, true), ("slots", 3, false)] {
        let own = events.iter().map(|event| &event["data"]).filter(|data| data["tierId"] == tier);
        let bans: Vec<_> = own.map(|data| data["bannedUntil"] == data["validUntil"]).collect();
        assert_eq!(bans, vec![has_ban; count], "{events:?}");
    }
}

#[test]
fn the_decision_log_links_a_lease_to_its_end_without_showing_the_id() {
    let log = NamedTempFile::new().unwrap();
    let mut server =
        Server::start(&format!("--decision-log {} --decision-log-all", log.path().display()));
    let lease = server.call("tenant=a team=a", Some(0));
    server.call(&format!("team=a,{lease}"), Some(7));
    server.call("login=ann", Some(2));
    stop_and_read_events(&mut server.weir);

    let text = std::fs::read_to_string(&log).unwrap();
    assert!(!text.contains(&lease["weir_lease=".len()..]));
    let lines: Vec<Value> = text.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let [start, end, ban] = &lines[..] else { panic!("{text}") };
    assert_eq!(end["descriptors"][0]["ends"][0].as_str().unwrap(), start["lease"]);
    assert_eq!(
        json!([start["rules"][0]["in_flight"], start["rules"][1]["reserved"], end["ended"]]),
        json!([true, 300, ["ended", "ended"]])
    );
    assert!(ban["rules"][0]["ban"] == "started" && ban["rules"][0]["banned_until"].is_string());
}
