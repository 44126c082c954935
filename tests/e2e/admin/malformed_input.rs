//! Whatever is sent to the HTTP port, or found among the admin records, no call fails for it.

use crate::harness::*;
use crate::support::mutants::mutants;

/// A method, a path and a body.
const CALLS: [&str; 12] = [
    r#"POST /json {"domain":"app","hitsAddend":2,"descriptors":[{"entries":[{"key":"user","value":"a"}],"limit":{"requestsPerUnit":3,"unit":"DAY"}}]}"#,
    r#"PUT /limits/signup {"period":3600,"limit":10}"#,
    r#"POST /check {"limit_id":"signup","client_id":"ann"}"#,
    r#"PUT /admin/overrides/a {"entries":{"user":"a"},"domain":"app","factor":2.5,"ttl":"90m","reason":"r"}"#,
    r#"PUT /admin/overrides/b {"entries":{"user":"b"},"amount":3,"expires_at":"2099-01-01T00:00:00Z","reason":"r"}"#,
    r#"POST /admin/usage/reset {"entries":{"user":"a"},"rule":"user"}"#,
    r#"POST /admin/rate-limit/allowlist {"type":"ip","identifier":"192.0.2.0/24","reason":"r","expires_at":"2099-01-01T00:00:00Z"}"#,
    r#"POST /admin/rate-limit/reset {"type":"user_id","identifier":"ann","class":"auth"}"#,
    r#"PUT /admin/rate-limit/quota/k/tier {"tier":"free"}"#,
    r#"POST /page/explain {"method":"GET","path":"/a","headers":["x-user: a"],"domain":"app","descriptors":["user=a"]}"#,
    "GET /admin/usage?entry=user=a%20b&domain=app&rule=user ",
    "GET /admin/top?count=5&domain=app ",
];

fn send(weir: &Weir, call: &str) -> Option<u16> {
    let (method, rest) = call.split_once(' ')?;
    let (path, body) = rest.split_once(' ')?;
    Some(weir.http.send(method, path, body).status)
}

#[track_caller]
fn expect_health(weir: &Weir) {
    let answer = weir.ask("user=a user=b load=c,api_key=k,remote_address=198.51.100.1");
    assert!(answer.starts_with('O'), "{answer}");
    assert!(!weir.process.log().contains("panicked"));
}

#[test]
fn a_damaged_request_is_served_or_refused_as_the_callers_fault() {
    let weir = Weir::serve(&yearly(5), "--admin-open");
    assert!(CALLS.iter().all(|call| send(&weir, call) < Some(300)));
    for call in mutants(&CALLS, 1500) {
        assert!(send(&weir, &call) < Some(500), "{call}");
    }
    expect_health(&weir);
}

#[test]
fn damaged_records_stop_no_decision_and_no_listing() {
    let redis = Redis::start();
    let start = || {
        Weir::serve(&yearly(5), &format!("--admin-open --store {} {LONG_TIMEOUTS}", redis.url()))
    };
    let first = start();
    assert!(CALLS.iter().all(|call| send(&first, call) < Some(300)));
    let (hash, mut connection) =
        ("weir:v1:{admin}:records", redis::Client::open(redis.url()).unwrap());
    let records: Vec<(String, String)> = redis.query(&format!("HGETALL {hash}"));
    let mut seeds: Vec<_> = records.iter().map(|(name, json)| format!("{name}#|{json}")).collect();
    seeds.sort();
    assert_eq!(seeds.len(), 5);

    let seeds: Vec<_> = seeds.iter().map(String::as_str).collect();
    let mut writes = redis::pipe();
    for (number, record) in mutants(&seeds, 2000).enumerate() {
        let (name, json) = record.split_once('|').unwrap_or(("", &record));
        let own = if name.starts_with("allow") { String::new() } else { number.to_string() };
        writes.hset(hash, name.replace('#', &own), json);
    }
    writes.exec(&mut connection).unwrap();
    let weir = start();
    for list in [
        "limits",
        "admin/overrides",
        "admin/rate-limit/allowlist",
        "admin/rate-limit/quotas",
        "admin/top",
    ] {
        assert_eq!(weir.http.get(&format!("/{list}")).status, 200, "{list}");
    }
    weir.process.logged("ignoring the admin record");
    expect_health(&weir);
}
