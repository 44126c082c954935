use std::collections::HashMap;

use proptest::prelude::*;

use super::Key;
use crate::config::tests::{policy, solo};
use crate::policy::{
    Algorithm, Entry, Limit, Pattern, Period, Request, Rule, RuleKind, SET_MARKER, Step, Timestamp,
    Unit, ValueTest,
};
use crate::seeded;

/// These are in users' Redis. To change one is to lose their counts: raise `VERSION` and migrate.
#[test]
fn version_1_keys_are_fixed() {
    let policy = policy(solo(
        "descriptors:
- {key: plan, value: free, descriptors: [{key: user, rateLimit: {unit: MINUTE, requestsPerUnit: 1}}]}
- {key: path, valueRegex: '/a.*', rateLimit: {unit: MONTH, requestsPerUnit: 1, algorithm: TOKEN_BUCKET}}
setDescriptors:
- {simpleDescriptors: [{key: z}, {key: a}], rateLimit: {unit: WEEK, requestsPerUnit: 1, algorithm: SLIDING_WINDOW}}",
    ));
    let long = [b'x'; 65];
    type Entries<'a> = &'a [(&'a str, &'a [u8])];
    let cases: [(Entries<'_>, &str); 4] = [
        (
            &[("plan", b"free"), ("user", b"b|b\xff{")],
            "tf60s@1798761600:default.app|plan=free|user~b%7Cb%FF%7B",
        ),
        (
            &[("plan", b"free"), ("user", &long)],
            "tf60s@1798761600:default.app|plan=free|user~#9537c5fdf120482f7d58d25e9ed583f52c02b4e3",
        ),
        (&[("path", b"/ab")], "tb1mo:default.app|path^/a.%2A~/ab"),
        (
            &[
                ("generic_key", SET_MARKER.as_bytes()),
                ("z", b"1"),
                ("q", b"2"),
                ("a", b""),
                ("z", b"3"),
            ],
            "ss1w:default.app|a~|z~1",
        ),
    ];
    for (entries, expected) in cases {
        let request = Request::new(
            "default.app",
            [entries.iter().map(|(key, value)| Entry::new(key, value)).collect()],
        );
        let found = policy.matches(&request)[0];
        let key = Key::new(
            "default.app",
            found.rule,
            found.target.entries,
            found.limit.unwrap(),
            Timestamp::parse("2027-01-01T00:00:30Z"),
        );
        assert_eq!(key.as_str(), expected);
    }
}

/// The pieces are few and hostile, so that tuples which a careless join would confuse are common.
fn text() -> impl Strategy<Value = String> {
    let long = "a".repeat(64);
    let piece = prop::sample::select(
        ["a", "|", "=", "~", "*", "^", "%", "7C", "#", ":", "@", "_", &long]
            .map(str::to_owned)
            .to_vec(),
    );
    prop::collection::vec(piece, 0..3).prop_map(|pieces| pieces.concat())
}

proptest! {
    #![proptest_config(seeded(4))]

    #[test]
    fn different_tuples_never_share_a_key(
        tuples in prop::collection::vec((text(), 0..2_usize, 0..2_usize, prop::collection::vec((text(), 0..3_u8, text()), 0..3)), 10_000),
    ) {
        let mut owners = HashMap::new();
        for tuple in &tuples {
            let (domain, algorithm, unit, fields) = tuple;
            let test = |kind, value: &str| match kind {
                0 => ValueTest::Any,
                1 => ValueTest::Exact(value.into()),
                _ => ValueTest::Pattern { pattern: Pattern::glob(value).into(), shared: true },
            };
            let steps = fields.iter().map(|(key, kind, value)| Step::new(key, test(*kind, value))).collect();
            let entries: Vec<Entry> = fields.iter().map(|(key, _, value)| Entry::new(key, value)).collect();
            let limit = Limit::new(1, Unit::ALL[*unit], Algorithm::ALL[*algorithm]);
            let key = Key::new(domain, &Rule { kind: RuleKind::Tree, steps, ..Rule::default() }, &entries, limit, Timestamp(0));
            prop_assert!(key.as_str().len() < 100 + 140 * fields.len());
            prop_assert_eq!(*owners.entry(key).or_insert(tuple), tuple);
        }
    }
}

#[test]
fn notes_have_a_fixed_form_and_give_back_their_counter() {
    let counter = Key::stored("tf172800s@1798761600:shop|user~a@b");
    assert_eq!(counter.note().as_str(), "nf172800s@tf172800s@1798761600:shop|user~a@b");
    assert_eq!(counter.note().noted_counter().as_ref(), Some(&counter));
    assert_eq!(counter.period(), Period::new(Unit::Day, 2));
    assert_eq!(Key::stored("ts3mo:shop").period(), Period::new(Unit::Month, 3));
    assert_eq!(Key::notes_flag(Unit::Hour).as_str(), "nf3600s:notes");
    assert_eq!(
        [counter.noted_counter(), Key::notes_flag(Unit::Hour).noted_counter()],
        [None, None]
    );
}
