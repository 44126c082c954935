//! `weir test`.

use std::fs;

use crate::harness::*;

const RULES: &str = "kind: RateLimitConfig
metadata: {name: app}
spec:
  raw:
    descriptors:
      - {key: user, rateLimit: {unit: WEEK, requestsPerUnit: 2}}
      - {key: team, rateLimit: {name: budget, unit: YEAR, requestsPerUnit: 100, reserve: 60}}
    rateLimits: [{actions: [{requestHeaders: {headerName: x-user, descriptorKey: user}}]}]";

fn document(steps: &[&str]) -> String {
    let steps: String = steps.iter().map(|step| format!("- {{{step}}}\n")).collect();
    format!("apiVersion: weir/v1\nkind: RateLimitTest\nmetadata: {{name: one}}\nsteps:\n{steps}")
}

#[track_caller]
fn expect(tests: &str, status: i32, parts: &[&str]) {
    let tests = tests.replace("ANN", "request: {headers: {x-user: ann}}");
    let (code, text) = run_on_files(&[("rules.yaml", RULES), ("tests.yaml", &tests)], "test");
    assert!(
        code == status && parts.iter().all(|part| text.contains(part)),
        "{code} {tests}\n{text}"
    );
}

#[test]
fn every_example_has_tests_that_pass() {
    for example in examples() {
        let name = example.trim_start_matches("examples/").replace(".json", ".yaml");
        let text = output(&mut weir(&format!("test {example} examples/tests/{name}")));
        assert!(text.contains(" passed, 0 failed"), "{text}");
    }
    let example = fs::read_to_string("examples/tests/per-client.yaml").unwrap();
    let shown = example.split("---\n").next().unwrap();
    assert!(fs::read_to_string("docs/testing.md").unwrap().contains(shown));
}

#[test]
fn each_document_starts_afresh_at_the_start_of_a_week_and_a_year() {
    let test = document(&[
        "ANN, times: 3, expect: {allowed: 2, denied: 1, rule: user}",
        "wait: 6days 23h 59m 59s",
        "ANN, expect: {denied: 1}",
        "wait: 1s",
        "ANN, expect: {allowed: 1}",
        "request: {}, expect: {unmatched: true}",
        "descriptors: [team=a], cost: 0, lateCost: 10, duration: 1m, times: 3, expect: {allowed: 2, rule: budget}",
        "wait: 1m",
        "descriptors: [team=a], cost: 0, lateCost: 80, times: 2, expect: {allowed: 1}",
        "wait: 357days 23h 58m",
        "descriptors: [team=a], cost: 0, expect: {denied: 1}",
        "wait: 1m",
        "descriptors: [team=a], cost: 0, expect: {allowed: 1}",
    ]);
    expect(
        &format!("{test}---\n{test}"),
        0,
        &["ok      one  (./tests.yaml:1)", "2 passed, 0 failed"],
    );
}

#[test]
fn a_failure_has_its_line_and_what_explain_says() {
    for (step, parts) in [
        (
            "ANN, times: 3, expect: {allowed: 3}",
            &[
                "tests.yaml:6: one: expected 3 allowed and 0 denied, but got 2 allowed and 1 denied by `user`",
                "Rules that apply",
            ][..],
        ),
        (
            "request: {headers: {x-usr: ann}}, expect: {allowed: 1}",
            &["it matched no rule", "header x-user is absent"],
        ),
        ("request: {}", &["it matched no rule"]),
        ("descriptors: [user=a, usr=a]", &["one of its descriptors matched no rule"]),
        ("descriptors: [user=a], domain: other", &["the domain is unknown"]),
        ("ANN, expect: {unmatched: true}", &["but it matched `user`"]),
        (
            "ANN, expect: {rule: budget}",
            &["expected the rule `budget` to apply, but only `user` did"],
        ),
        ("descriptors: [user=a, team=a], times: 3, expect: {rule: budget}", &["`budget` to deny"]),
        ("descriptors: [user]", &["is not key=value"]),
    ] {
        let test = document(&["descriptors: [user=bob], expect: {allowed: 1}", step]);
        expect(&test, 1, &[parts, &["FAILED  one", "0 passed, 1 failed"]].concat());
    }
}

#[test]
fn a_test_that_could_pass_without_testing_is_refused() {
    for (step, cause) in [
        ("ANN", "no step has an `expect`"),
        ("ANN, expect: {alowed: 1}", "did you mean `allowed`?"),
        ("ANN, times: 0, expect: {allowed: 0}", "at least 1"),
        ("ANN, times: 3, expect: {allowed: 1, denied: 1}", "must add up"),
        ("ANN, wait: 1m", "a step of its own"),
        ("ANN, descriptors: [a=b]", "give one of"),
        ("request: {header: {}}", "did you mean `headers`?"),
        ("wait: 60", "a duration with a unit"),
    ] {
        expect(&document(&[step]), 1, &["error: ./tests.yaml:", cause]);
    }
    let good = document(&["ANN, expect: {allowed: 1}"]);
    expect(
        &format!("{good}---\n{}", good.replace("RateLimitTest", "RateLimitTests")),
        1,
        &["did you mean"],
    );
    expect("# nothing", 1, &["no document of the kind RateLimitTest"]);
}

#[test]
fn a_step_that_cannot_be_judged_fails() {
    let rules = "domain: d\ndescriptors: [{key: k, rate_limit: {unit: day, requests_per_unit: 1}}]";
    let test = document(&["request: {}, expect: {unmatched: true}"]);
    let (status, text) = run_on_files(&[("a.yaml", rules), ("b.yaml", &test)], "test");
    assert!(status == 1 && text.contains("cannot be judged: some rules have no actions"), "{text}");

    let test = document(&["request: {headers: {x-user: ann}}, expect: {allowed: 1}"]);
    let (status, text) =
        run_on_files(&[("a.yaml", rules), ("b.yaml", &test), ("c.yaml", RULES)], "test");
    assert!(status == 1 && text.contains("cannot be judged: some rules have no actions"), "{text}");
}

#[test]
fn serve_and_check_skip_tests_in_silence() {
    let config = format!("{RULES}\n---\n{}", document(&["nonsense: 1"]));
    let (status, text) = run_on_files(&[("a.yaml", &config)], "check");
    assert!(status == 0 && !text.contains("RateLimitTest") && !text.contains("note"), "{text}");
    let weir = Weir::serve(&config, "");
    assert_eq!(weir.http.get("/status").json().as_array().unwrap().len(), 1);
}
