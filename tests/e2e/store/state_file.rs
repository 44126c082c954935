//! What the memory store keeps across a restart.

use std::fs;
use std::path::Path;

use serde_json::json;
use tempfile::TempDir;

use crate::harness::*;

fn start(state: &Path) -> Weir {
    let config = yearly(9) + "- {key: hourly, rate_limit: {unit: hour, requests_per_unit: 9}}";
    Weir::serve(
        &config,
        &format!(
            "--admin-open --user-entry user --drain-delay 0s --state-file {}",
            state.display()
        ),
    )
}

#[test]
fn kill_9_after_an_acknowledged_write_loses_nothing() {
    let folder = TempDir::new().unwrap();
    let state = folder.path().join("state.json");
    let lists = |weir: &Weir| {
        ["/limits", "/admin/rate-limit/allowlist", "/admin/rate-limit/quotas"]
            .map(|path| weir.http.get(path).body)
    };
    let mut weir = start(&state);
    for (method, path, body) in [
        ("PUT", "/limits/a", json!({"period": 60, "limit": 1})),
        (
            "POST",
            "/admin/rate-limit/allowlist",
            json!({"type": "ip", "identifier": "::1", "reason": "r"}),
        ),
        ("PUT", "/admin/rate-limit/quota/k/tier", json!({"tier": "free"})),
        ("DELETE", "/limits/a", json!({})),
        ("POST", "/admin/rate-limit/quota/k/reset", json!({})),
        ("POST", "/admin/rate-limit/reset", json!({"type": "user_id", "identifier": "ann"})),
    ] {
        assert!(weir.ask("user=ann api_key=k").starts_with("OK"));
        assert!(weir.http.send(method, path, body).status < 300);
        let before = lists(&weir);
        weir.process.kill();
        weir = start(&state);
        assert_eq!(lists(&weir), before, "{method} {path}");
    }
    assert_eq!(weir.ask("user=ann api_key=k"), "OK 8/9 98/100");
}

#[test]
fn counters_of_a_day_or_longer_are_saved_as_it_runs_and_at_exit() {
    let folder = TempDir::new().unwrap();
    let state = folder.path().join("state.json");
    let mut weir = start(&state);
    assert_eq!(weir.ask("user=ann hourly=a"), "OK 8/9 8/9");
    eventually("it is saved", || {
        fs::read_to_string(&state).is_ok_and(|text| text.contains("user~ann"))
    });
    weir.process.kill();

    weir = start(&state);
    assert_eq!(weir.ask("user=ann hourly=a"), "OK 7/9 8/9");
    weir.process.signal(Signal::SIGTERM);
    assert!(weir.process.wait().success());
    assert_eq!(start(&state).ask("user=ann"), "OK 6/9");
}

/// Users have files like this one. Every later version must open it whole.
const VERSION_1: &str = r#"{"version":1,
"records":{"limit/a":"{\"id\":\"a\",\"period\":3153600000,\"limit\":5}","quota/k":"{\"tier\":\"free\",\"limit\":100}"},
"counters":[
["tf100y@0:app|fixed~a",{"fixed":3},3155760001],
["tb100y:app|bucket~a",{"bucket":{"debt":6307200000000.0,"at":1797724800000}},3059164801],
["ts3153600000s:limits|limit_id=a|client_id~c",{"sliding":[[11,4]]},4294967295]]}"#;

#[test]
fn a_version_1_file_opens_whole() {
    let folder = TempDir::new().unwrap();
    let state = folder.path().join("state.json");
    fs::write(&state, VERSION_1).unwrap();
    let rule = |key, algorithm| {
        format!(
            "- {{key: {key}, rate_limit: {{unit: year, unit_multiplier: 100, requests_per_unit: 5, algorithm: {algorithm}}}}}\n"
        )
    };
    let weir = Weir::serve(
        &(yearly(1) + &rule("fixed", "fixed_window") + &rule("bucket", "token_bucket")),
        &format!("--state-file {}", state.display()),
    );
    assert_eq!(weir.ask("fixed=a bucket=a api_key=k"), "OK 1/5 2/5 99/100");
    assert_eq!(weir.client().ask("limits", "limit_id=a,client_id=c"), "OK 0/5");
}

#[test]
fn a_file_that_cannot_be_used_stops_the_start_and_is_left_untouched() {
    let folder = TempDir::new().unwrap();
    let state = folder.path().join("state.json");
    let serve = || run(weir("serve --config examples/quickstart.yaml --state-file").arg(&state));
    for (text, cause) in [
        ("", "damaged"),
        (&VERSION_1[..200], "damaged"),
        (
            &VERSION_1.replace(r#"\"period"#, r#"\"peri0d"#),
            r#"the record "limit/a" cannot be read"#,
        ),
        (&VERSION_1.replace("tb100y", "tf100y"), "makes no sense"),
        (r#"{"version": 2, "other": []}"#, "a newer Weir wrote it"),
    ] {
        fs::write(&state, text).unwrap();
        let (status, message) = serve();
        assert!(
            status == 1 && message.contains("state.json") && message.contains(cause),
            "{message}"
        );
        assert_eq!(fs::read_to_string(&state).unwrap(), text);
    }
    fs::remove_file(&state).unwrap();
    let _first = start(&state);
    assert!(serve().1.contains("another server is using it"));
}

#[test]
fn a_write_that_cannot_be_saved_is_refused_and_changes_nothing() {
    let folder = TempDir::new().unwrap();
    let weir = start(&folder.path().join("state.json"));
    fs::create_dir(folder.path().join("state.json.new")).unwrap();
    let reply = weir.http.send("PUT", "/limits/a", json!({"period": 60, "limit": 1}));
    assert!(reply.status == 503 && reply.body.contains("cannot write the state file"), "{reply:?}");
    assert_eq!(weir.http.get("/limits").body, "[]");
}

#[test]
fn a_flood_after_a_restart_does_not_evict_spent_quotas() {
    let folder = TempDir::new().unwrap();
    let flags = format!("--max-counters 100 --state-file {}/state.json", folder.path().display());
    // The flood's counters expire last, so only the number of requests can keep the others.
    let mut config = yearly(3).replace("year", "year, unit_multiplier: 100");
    let mut spent = vec!["user=ann".to_owned()];
    // A denied request leaves no mark on these counters, so their usage is the same as the flood's.
    for algorithm in ALGORITHMS {
        config += &format!(
            "- {{key: {algorithm}, rate_limit: {{unit: week, requests_per_unit: 1, algorithm: {algorithm}, count_denied: false}}}}\n"
        );
        spent.push(format!("{algorithm}=ann"));
    }
    stay_inside_window(86_400);
    let mut weir = Weir::serve(&config, &flags);
    for call in &spent {
        for _ in 0..3 {
            weir.ask(call);
        }
    }
    weir.process.signal(Signal::SIGINT);
    assert!(weir.process.wait().success());

    let weir = Weir::serve(&config, &flags);
    let flood = Load::of(&[&weir], 8, 500, |number| request("app", &format!("user={number}")));
    assert_eq!(flood.finish().ok, 500);
    assert!(weir.metric("weir_evicted_counters_total") >= 400);
    for call in &spent {
        assert!(weir.ask(call).starts_with("OVER"), "{call}");
    }
}
