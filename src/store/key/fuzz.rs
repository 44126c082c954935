//! A fuzz target.
//!
//! Two tuples share a key only if they are equal, and a reset finds each field of one again.

use crate::policy::{Algorithm, Entry, Limit, Pattern, Rule, Step, Timestamp, Unit, ValueTest};
use crate::store::{key, selector};

/// A domain, and for each field its key, whether it is exact, any pattern, and its value.
type Tuple = (String, Vec<(String, bool, Option<String>, Vec<u8>)>);

fn key_of((domain, fields): &Tuple) -> key::Key {
    let step = |(key, is_exact, glob, _): &(String, bool, Option<String>, _)| {
        let test = match glob {
            Some(glob) => ValueTest::pattern(Pattern::glob(glob)),
            None if *is_exact => ValueTest::Exact("".into()),
            None => ValueTest::Any,
        };
        Step::new(key, test)
    };
    let rule = Rule { steps: fields.iter().map(step).collect(), ..Rule::default() };
    let entries: Vec<Entry> =
        fields.iter().map(|(key, .., value)| Entry::new(key, value)).collect();
    key::Key::new(
        domain,
        &rule,
        &entries,
        Limit::new(1, Unit::Day, Algorithm::FixedWindow),
        Timestamp(0),
    )
}

/// The byte 0xff separates the domain and each field's key, kind of test and value.
fn parse(bytes: &[u8]) -> Tuple {
    let text = |part: &[u8]| String::from_utf8_lossy(part).into_owned();
    let parts: Vec<&[u8]> = bytes.split(|byte| *byte == 0xff).collect();
    let mut fields = Vec::new();
    for field in parts[1..].chunks_exact(3) {
        let glob = field[1].contains(&b'*').then(|| text(field[1]));
        fields.push((text(field[0]), field[1] == b"=", glob, field[2].to_vec()));
    }
    (text(parts[0]), fields)
}

pub fn run(bytes: &[u8]) {
    let mut halves = bytes.splitn(2, |byte| *byte == 0xfe);
    let tuples = [(); 2].map(|()| parse(halves.next().unwrap_or_default()));
    let keys = tuples.each_ref().map(key_of);
    assert_eq!(keys[0] == keys[1], tuples[0] == tuples[1]);

    let (text, fields) = (keys[0].as_str(), &tuples[0].1);
    assert!(text.len() <= 100 + 200 * fields.len() && !text.contains(['{', '}', ' ', '\n']));
    assert_eq!(key::fields(text).count(), fields.len());
    for (found, (name, .., value)) in key::fields(text).zip(fields) {
        assert_eq!(found.0, key::escaped(name));
        assert!(str::from_utf8(value).ok().is_none_or(|value| found.1 == key::escaped(value)));
    }

    let mut selector = selector::Selector::default().in_domain(Some(&tuples[0].0));
    for (name, .., value) in fields {
        selector = selector.with(&Entry::new(name, value));
    }
    assert!(selector.matches(text));
    // Redis is asked only for the keys that match the glob.
    for key in keys.iter().map(key::Key::as_str).filter(|key| selector.matches(key)) {
        assert!(Pattern::glob(&selector.glob()).matches(key.as_bytes()));
    }
}
