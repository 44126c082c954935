//! Patterns that match a whole value.

use regex_automata::meta::Regex;
use regex_syntax::hir::{Class, Hir, HirKind, Look};

use crate::policy::re2::{self, Refusal};

#[derive(Clone, Debug)]
pub struct Pattern {
    source: Box<str>,
    /// `None` for a glob.
    regex: Option<Regex>,
    is_unicode: bool,
}

/// What the author of a regex that loads should know about it.
#[derive(Debug, PartialEq, Eq)]
pub enum Caveat {
    RefusedByRe2(Refusal),
    /// It seems to be written for characters, and is matched on bytes.
    SplitsCharacters,
}

impl Pattern {
    pub const TOO_LARGE: Refusal = "it is too large once compiled";
    /// Keeps one hostile pattern from taking seconds to compile.
    pub const MAX_COMPILED_BYTES: usize = 2 << 20;

    /// A pattern in which `*` stands for any bytes, and nothing else is special.
    pub fn glob(source: &str) -> Self {
        Self { source: source.into(), regex: None, is_unicode: false }
    }

    /// A regular expression, which means what it does to Envoy: it works on bytes, and `\w` is
    /// ASCII. The error is a one-line cause.
    pub fn regex(source: &str) -> Result<(Self, Option<Caveat>), Refusal> {
        let ((hir, is_unicode), caveat) = match re2::parse(source) {
            Ok(parsed) => {
                ((parsed.hir, false), parsed.expects_characters.then_some(Caveat::SplitsCharacters))
            }
            Err(why) => (re2::wider::parse(source).ok_or(why)?, Some(Caveat::RefusedByRe2(why))),
        };
        let regex = Regex::builder()
            .configure(
                Regex::config().utf8_empty(false).nfa_size_limit(Some(Self::MAX_COMPILED_BYTES)),
            )
            .build_from_hir(&Hir::concat(vec![Hir::look(Look::Start), hir, Hir::look(Look::End)]))
            .map_err(|_| Self::TOO_LARGE)?;
        Ok((Self { source: source.into(), regex: Some(regex), is_unicode }, caveat))
    }

    pub fn compiled_bytes(&self) -> usize {
        self.regex.as_ref().map_or(0, Regex::memory_usage)
    }

    pub fn source(&self) -> &str {
        &self.source
    }

    pub fn is_glob(&self) -> bool {
        self.regex.is_none()
    }

    /// A short value that it matches, if one is easily found.
    pub fn example(&self) -> Option<String> {
        let mut example = Vec::new();
        match self.regex {
            None => example.extend(self.source.replace('*', "a").bytes()),
            Some(_) => write_example(&re2::parse(&self.source).ok()?.hir, &mut example),
        }
        String::from_utf8(example).ok().filter(|example| self.matches(example.as_bytes()))
    }

    pub fn matches(&self, value: &[u8]) -> bool {
        match &self.regex {
            // Lossy, so that a stray byte does not slip a value past `.*`.
            Some(regex) if self.is_unicode => regex.is_match(&*String::from_utf8_lossy(value)),
            Some(regex) => regex.is_match(value),
            None => glob_matches(&self.source, value).is_some(),
        }
    }
}

impl PartialEq for Pattern {
    fn eq(&self, other: &Self) -> bool {
        self.source == other.source && self.is_glob() == other.is_glob()
    }
}

impl Eq for Pattern {}

impl std::hash::Hash for Pattern {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        self.source.hash(state);
    }
}

fn write_example(hir: &Hir, out: &mut Vec<u8>) {
    match hir.kind() {
        HirKind::Empty | HirKind::Look(_) => {}
        HirKind::Literal(literal) => out.extend(&literal.0),
        HirKind::Class(class) => {
            let bytes = match class {
                Class::Bytes(bytes) => Some(bytes.clone()),
                Class::Unicode(characters) => characters.to_byte_class(),
            };
            let ranges = bytes.iter().flat_map(|bytes| bytes.iter());
            let members = ranges.flat_map(|range| range.start()..=range.end());
            // The example is for people, who read letters and digits best.
            out.extend(
                members
                    .min_by_key(|byte| (!byte.is_ascii_lowercase(), !byte.is_ascii_alphanumeric())),
            );
        }
        HirKind::Repetition(repeated) => {
            (0..repeated.min).for_each(|_| write_example(&repeated.sub, out))
        }
        HirKind::Capture(capture) => write_example(&capture.sub, out),
        HirKind::Concat(parts) => parts.iter().for_each(|part| write_example(part, out)),
        HirKind::Alternation(branches) => write_example(&branches[0], out),
    }
}

fn glob_matches(glob: &str, value: &[u8]) -> Option<()> {
    let mut parts = glob.split('*').map(str::as_bytes);
    let rest = value.strip_prefix(parts.next()?)?;
    let Some(last) = parts.next_back() else {
        return rest.is_empty().then_some(());
    };
    let mut rest = rest.strip_suffix(last)?;
    for part in parts {
        rest = &rest[memchr::memmem::find(rest, part)? + part.len()..];
    }
    Some(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_glob_matches_anywhere_without_overlap() {
        let matches = |glob, value: &str| Pattern::glob(glob).matches(value.as_bytes());
        assert!(matches("a*", "a") && matches("*", "") && matches("a*b*c", "a-b-b-c"));
        assert!(!matches("ab*ba", "aba") && !matches("a*b*b", "ab") && !matches("a.*", "ab"));
    }

    #[test]
    fn a_regex_matches_the_whole_value_whatever_its_bytes() {
        let (pattern, _) = Pattern::regex("bob.*|eve").unwrap();
        assert!(pattern.matches(b"bob\xff\n") && pattern.matches(b"eve"));
        assert!(!pattern.matches(b"xbob") && !pattern.matches(b"eve\n"));
        assert_eq!(Pattern::regex("a)|(b").unwrap_err(), "unopened group");
    }
}
