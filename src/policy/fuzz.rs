//! Fuzzes patterns and address ranges.
//!
//! The first line is read as a regex, as a glob and as a list of ranges, and the other lines are
//! values. Each matcher must agree with a second, simpler implementation.

use std::sync::LazyLock;

use regex::bytes::{Regex, RegexBuilder};

use super::{Pattern, Ranges, format_range, parse_range, re2};

/// Matches syntax that RE2 and Rust both accept but read differently: spaces, word boundaries, set
/// operations in classes, and counts with spaces or leading zeros.
static DIFFERING_SYNTAX: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"(?s)\\[sS<>]|\\b\{|\[.*(\[[^:]|\[:|&&|--|~~)|\{[\d,]*\s|[{,]0\d|\d{9}").unwrap()
});

fn anchored_regex(source: &str) -> Option<Regex> {
    let mut builder = RegexBuilder::new(&format!(r"\A(?:{source})\z"));
    builder.unicode(false).dot_matches_new_line(true).size_limit(1 << 16).build().ok()
}

pub fn run(bytes: &[u8]) {
    let mut lines = bytes.split(|byte| *byte == b'\n');
    let Some(Ok(source)) = lines.next().map(str::from_utf8) else { return };
    let values: Vec<&[u8]> = lines.chain([source.as_bytes()]).collect();
    let agree = |ours: &Pattern, theirs: Option<Regex>| {
        for value in &values {
            let matches = ours.matches(value);
            if let Some(theirs) = &theirs {
                assert_eq!(theirs.is_match(value), matches, "{ours:?}");
            }
        }
    };

    if let Ok((pattern, _)) = Pattern::regex(source) {
        let is_common = source.is_ascii()
            && re2::parse(source).is_ok()
            && !DIFFERING_SYNTAX.is_match(source.as_bytes());
        agree(&pattern, is_common.then(|| anchored_regex(source)).flatten());
    }
    let parts: Vec<_> = source.split('*').map(regex::escape).collect();
    agree(&Pattern::glob(source), anchored_regex(&parts.join(".*")));

    let list: Vec<_> = source.split(',').filter_map(|text| parse_range(text.as_bytes())).collect();
    let ranges = Ranges::new(list.clone());
    for value in values {
        let inner = parse_range(value);
        assert_eq!(inner.and_then(|inner| parse_range(format_range(inner).as_bytes())), inner);
        let is_inside = inner.is_some_and(|inner| list.iter().any(|range| range.contains(&inner)));
        assert_eq!(ranges.matches(value), is_inside);
    }
}
