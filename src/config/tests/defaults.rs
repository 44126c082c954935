//! Tests of what `--reserve` and `--algorithm` do to a config.

use super::leases::throttling;
use crate::config::{Body, Defaults, Message, Options, read};
use crate::policy::{Algorithm, Rule};

/// Returns the rules and the warnings under `--reserve 7` and this algorithm.
fn read_with(algorithm: Algorithm, text: &str) -> (Vec<Rule>, Vec<String>) {
    let defaults = Defaults { reserve: 7, algorithm: Some(algorithm) };
    let options = Options { defaults, ..Options::default() };
    let document = read(&"a.yaml".into(), text.as_bytes(), &options).remove(0);
    let Body::Rules(resource) = &document.body else { panic!("{document:?}") };
    (resource.rules().cloned().collect(), document.warnings.iter().map(Message::unmasked).collect())
}

fn listed(limits: &str) -> String {
    format!("domain: d\ndescriptors: [{{key: k, limits: [{limits}]}}]")
}

#[test]
fn they_fill_in_only_what_a_rule_leaves_open() {
    for (more, expected) in [
        ("", "9 per day, burst 9, reserving 7"),
        ("burst: 20", "9 per day, burst 20, reserving 7"),
        ("algorithm: fixed_window", "9 per day, reserving 7"),
        ("reserve: 2, algorithm: sliding_window", "9 per day, sliding, reserving 2"),
        ("reserve: 0", "9 per day, burst 9"),
        ("overdraft: false", "9 per day, burst 9"),
        ("banFor: 1h", "9 per day, burst 9, then a ban of 1h"),
        ("leaseTimeout: 1m, countDenied: false", "9 per day, burst 9, reserving 7"),
    ] {
        let text = listed(&format!("{{unit: day, requests_per_unit: 9, {more}}}"));
        let (rules, warnings) = read_with(Algorithm::TokenBucket, &text);
        assert_eq!(rules[0].limit.unwrap().to_string(), expected, "{more}");
        assert_eq!(warnings, [""; 0]);
    }
    let (rules, _) = read_with(Algorithm::TokenBucket, &listed("{inFlight: 3}"));
    assert_eq!(rules[0].limit.unwrap().to_string(), "3 in flight");
}

#[test]
fn a_rule_that_only_a_fixed_window_can_count_stays_one() {
    for (text, cause) in [
        (listed("{unit: day, requests_per_unit: 4294967296}"), "counts at most 4294967295"),
        (
            listed("{unit: day, requests_per_unit: 1, countDenied: true}"),
            "cannot count denied requests",
        ),
        (
            throttling("messageCountForInterval: 4294967296, quotaInterval: ONE_DAY", ""),
            "counts at most 4294967295",
        ),
    ] {
        let (rules, warnings) = read_with(Algorithm::SlidingWindow, &text);
        assert_eq!(rules[0].limit.unwrap().algorithm, Algorithm::FixedWindow);
        let ending = format!("stays a fixed window, because --algorithm SLIDING_WINDOW {cause}");
        assert!(warnings.len() == 1 && warnings[0].ends_with(&ending), "{warnings:?}");
        assert_eq!(read_with(Algorithm::FixedWindow, &text).1, [""; 0]);
    }
}

#[test]
fn they_reach_throttling_policies_and_their_details() {
    let text = throttling(
        "messageCountForInterval: 5, quotaInterval: ONE_DAY",
        "{targetValue: a, messageCountForInterval: 8, reserve: 0}",
    );
    let (rules, _) = read_with(Algorithm::SlidingWindow, &text);
    let limits: Vec<_> = rules.iter().map(|rule| rule.limit.unwrap().to_string()).collect();
    assert_eq!(limits, ["8 per day, sliding", "5 per day, sliding, reserving 7"]);
}

#[test]
fn they_change_no_label() {
    let text = listed(
        "{unit: day, requests_per_unit: 9}, {unit: hour, requests_per_unit: 2, algorithm: sliding_window}",
    );
    for algorithm in Algorithm::ALL {
        let (rules, _) = read_with(algorithm, &text);
        let labels: Vec<_> = rules.iter().map(|rule| rule.label.as_deref().unwrap()).collect();
        assert_eq!(labels, ["9_per_day", "2_per_hour_sliding"]);
    }
}
