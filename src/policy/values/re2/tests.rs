//! Tests what cannot be compared with a real Envoy. `tests/e2e/envoy/regexes.rs` compares the rest.

use proptest::prelude::*;

use super::*;
use crate::policy::{Caveat, Pattern};

fn matches(source: &str, value: impl AsRef<[u8]>) -> bool {
    Pattern::regex(source).unwrap().0.matches(value.as_ref())
}

#[test]
fn no_byte_slips_past_a_dot_unless_the_pattern_says_so() {
    for source in ["a.*", r"\pL.*", "a++.*", r"\p{Letter}.*", "(?u)a.*"] {
        assert!(matches(source, b"a\n\xff\0"), "{source}");
    }
    assert!(!matches("(?-s).", "\n") && matches("(?m)a$\n^b", "a\nb") && !matches("a$\n", "a\n"));
    assert!(!matches(r"\s", "\x0b") && matches(r"\a\f\n\r\v\0", "\x07\x0c\n\r\x0b\0"));
}

#[test]
fn what_only_weir_understands_works_and_says_why_re2_refuses_it() {
    for (source, value, why) in [
        ("/{id}/a++", "/{id}/aa", "one repetition straight after another"),
        ("(?x) a b", "ab", "a flag other than i, m, s and U"),
        (r"\u00e9", "é", r"a \u escape"),
        (r"\x{3b1}", "α", r"an escape above \xff"),
        (r"(?u)\pL[é]", "ñé", "a flag other than i, m, s and U"),
        ("a{1001}", &"a".repeat(1001), "a repetition above 1000"),
    ] {
        let (pattern, caveat) = Pattern::regex(source).unwrap();
        assert!(pattern.matches(value.as_bytes()) && !pattern.matches(b"a!"), "{source}");
        assert_eq!((pattern.source(), caveat), (source, Some(Caveat::RefusedByRe2(why))));
    }
}

#[test]
fn a_pattern_that_would_split_a_character_is_pointed_out() {
    let caveat = |source| Pattern::regex(source).unwrap().1;
    for source in ["[é]", "é+", "é{2}", r"\p{Greek}", r"[\pL]"] {
        assert_eq!(caveat(source), Some(Caveat::SplitsCharacters), "{source}");
    }
    for source in ["São.*", "(é)+", "é{id}", r"[\x80-\xff]"] {
        assert_eq!(caveat(source), None, "{source}");
    }
}

#[test]
fn depth_and_size_are_bounded() {
    let nested = |depth| "(a".repeat(depth) + &")*".repeat(depth);
    assert!(matches(&nested(125), "aaa"));
    for source in [nested(126), "(".repeat(1 << 20), "a".to_owned() + &"*(?i)".repeat(1 << 16)] {
        assert_eq!(Pattern::regex(&source).unwrap_err(), TOO_DEEP);
    }
    assert_eq!(parse(&"[:".repeat(1 << 17)).err(), Some("unclosed character class"));
    assert_eq!(parse(&"ab".repeat(1 << 20)).err(), Some("it is longer than 1 MiB"));
    let large = Pattern::regex(&r"\w{1000}".repeat(200));
    assert_eq!(large.unwrap_err(), "it is too large once compiled");
}

proptest! {
    #![proptest_config(crate::seeded(3000))]

    #[test]
    fn any_text_is_read_or_refused_and_means_itself_when_quoted(
        text in r"[\\\\\[\](){}?*+|^$:<>,.pPxQi0189aé-]{0,12}"
    ) {
        if let Ok((_, caveat)) = Pattern::regex(&text) {
            prop_assert_eq!(matches!(caveat, Some(Caveat::RefusedByRe2(_))), parse(&text).is_err());
        }
        let quoted = format!(r"\Q{text}\E");
        prop_assert!(matches(&quoted, &text));
    }
}
