//! `weir explain`, as a person reads it.

use crate::harness::*;

#[track_caller]
fn expect(flags: &str, parts: &[&str]) {
    let text = output(&mut weir(&format!("explain {flags}")));
    let flat = text.split_whitespace().collect::<Vec<_>>().join(" ");
    parts.iter().for_each(|part| assert!(flat.contains(part), "{part:?} is not in:\n{text}"));
}

#[test]
fn it_says_why_each_other_rule_does_not_apply() {
    expect(
        "examples/per-client.yaml -H x-client:a",
        &[
            "not limited",
            "plan > client: 5 per hour (examples/per-client.yaml:23) header x-plan is absent",
        ],
    );
    expect(
        "examples/per-client.yaml -H x-client:a -H X-Plan:free",
        &["Rules that apply shop.per-client: plan > client", r#"plan is "free", not "paid""#],
    );
    expect(
        "examples/per-client.yaml -H x-client:a -H x-plan:paid",
        &["plan=paid matches `plan=paid` at examples/per-client.yaml:13 first"],
    );
    expect(
        "examples/weights.yaml --path /search -H x-partner:p",
        &["outweighed by `header_match=search > partner`", "(weight 1 against 0)"],
    );
    expect(
        "examples/weights.yaml",
        &[r#"header :path is "/", and must be text that starts with "/search""#],
    );
    expect(
        "examples/sets.yaml -H x-account:1 -H x-operation:export",
        &[
            "an earlier set rule matched: `{account, operation=export}`",
            "header x-region is absent",
        ],
    );
    expect(
        "examples/throttling-policy.json -X POST --path /orders?a=b",
        &["apiKey=(absent) reaches apiKey", "3 per hour"],
    );
    expect("examples/algorithms.yaml -H x-team:t", &["in shadow mode"]);
}

#[test]
fn it_takes_raw_descriptors_for_files_with_no_actions() {
    let file = "examples/envoyproxy-ratelimit.yaml";
    expect(file, &["its document has no actions", "none that Weir can be sure of"]);
    expect(
        &format!(r"{file} --descriptor sender=a\,b --descriptor campaign=c"),
        &["sender=a,b", "replaced by `campaign`", "no descriptor has just the keys recipient"],
    );
    expect(
        &format!("{file} --descriptor sender=a,more=b"),
        &["no descriptor at this level matches more=b"],
    );
    expect(
        &format!("{file} --descriptor sender=a --domain other"),
        &["the known ones are messaging"],
    );
    assert_eq!(
        run(&mut weir(&format!("explain {file} --descriptor sender"))),
        (2, "error: \"sender\" is not key=value\n".into())
    );
}

#[test]
fn it_shows_costs_and_what_comes_after_the_response() {
    let flags = "examples/token-budget.yaml -H x-team:a";
    expect(
        flags,
        &["is a check (a cost of 0) reserves 60", "its cost %RESP(x-tokens)% is not a number"],
    );
    expect(
        &format!("{flags} --response-header X-Tokens:60"),
        &["costs 60 after the response", "its cost replaces the request's reservation"],
    );
}

#[test]
fn it_shows_slots_and_bans() {
    expect(
        "examples/in-flight.yaml -H x-tenant:a",
        &["takes one slot", "weir_lease=(the id)", "ends the leases", "3 in flight", "at most 2m"],
    );
    expect(
        "examples/login-ban.yaml --path /login",
        &["is only a check (a cost of 0)", "denies all of that counter's requests for 1h"],
    );
}
