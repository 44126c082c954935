//! Patterns that match a whole value.

use regex_automata::meta::Regex;
use regex_syntax::hir::{Class, Hir, HirKind, Look};

use crate::policy::re2::{self, Refusal};

/// A glob or a regular expression, which must match the whole of a value.
#[derive(Clone, Debug)]
pub struct Pattern {
    source: Box<str>,
    /// The compiled regex, or `None` for a glob.
    regex: Option<Regex>,
    is_unicode: bool,
}

/// A warning about a regex that Weir accepts.
#[derive(Debug, PartialEq, Eq)]
pub enum Caveat {
    RefusedByRe2(Refusal),
    /// The regex seems to be written for characters, but is matched on bytes.
    SplitsCharacters,
}

impl Pattern {
    pub const TOO_LARGE: Refusal = "it is too large once compiled";
    /// This bound keeps one hostile pattern from taking seconds to compile.
    pub const MAX_COMPILED_BYTES: usize = 2 << 20;
    /// Matching fills a cache for each regex on each thread, which requests could otherwise grow to 2 MiB.
    pub const CACHE_BYTES: usize = 32 << 10;

    /// Makes a pattern in which `*` stands for any bytes, and nothing else is special.
    pub fn glob(source: &str) -> Self {
        Self { source: source.into(), regex: None, is_unicode: false }
    }

    /// Compiles a regular expression as Envoy does: it works on bytes, and `\w` is ASCII.
    pub fn regex(source: &str) -> Result<(Self, Option<Caveat>), Refusal> {
        let (hir, is_unicode, caveat) = match re2::parse(source) {
            Ok(parsed) => {
                (parsed.hir, false, parsed.expects_characters.then_some(Caveat::SplitsCharacters))
            }
            Err(why) => {
                let (hir, is_unicode) = re2::rust_syntax::parse(source).ok_or(why)?;
                (hir, is_unicode, Some(Caveat::RefusedByRe2(why)))
            }
        };
        let regex = Regex::builder()
            .configure(
                Regex::config()
                    .utf8_empty(false)
                    .hybrid_cache_capacity(Self::CACHE_BYTES)
                    .nfa_size_limit(Some(Self::MAX_COMPILED_BYTES)),
            )
            .build_from_hir(&Hir::concat(vec![Hir::look(Look::Start), hir, Hir::look(Look::End)]))
            .map_err(|_| Self::TOO_LARGE)?;
        Ok((Self { source: source.into(), regex: Some(regex), is_unicode }, caveat))
    }

    /// Returns the bytes with which every match of a regex starts. It is far quicker than compiling.
    pub fn literal_prefix(regex: &str) -> Vec<u8> {
        let Ok(parsed) = re2::parse(regex) else { return Vec::new() };
        let parts = match parsed.hir.kind() {
            HirKind::Concat(parts) => &parts[..],
            _ => std::slice::from_ref(&parsed.hir),
        };
        match parts.iter().map(Hir::kind).find(|kind| !matches!(kind, HirKind::Look(_))) {
            Some(HirKind::Literal(literal)) => literal.0.to_vec(),
            _ => Vec::new(),
        }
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

    /// Returns a short value that the pattern matches, if one is easy to find.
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
            // Decoding is lossy, so that an invalid byte does not let a value escape `.*`.
            Some(regex) if self.is_unicode => regex.is_match(&*String::from_utf8_lossy(value)),
            Some(regex) => regex.is_match(value),
            None => glob_matches(&self.source, value),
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
            for _ in 0..repeated.min {
                write_example(&repeated.sub, out);
            }
        }
        HirKind::Capture(capture) => write_example(&capture.sub, out),
        HirKind::Concat(parts) => {
            for part in parts {
                write_example(part, out);
            }
        }
        HirKind::Alternation(branches) => write_example(&branches[0], out),
    }
}

fn glob_matches(glob: &str, value: &[u8]) -> bool {
    let mut parts = glob.split('*').map(str::as_bytes);
    let Some(rest) = value.strip_prefix(parts.next().unwrap_or_default()) else { return false };
    let Some(last) = parts.next_back() else { return rest.is_empty() };
    let Some(mut rest) = rest.strip_suffix(last) else { return false };
    for part in parts {
        let Some(start) = memchr::memmem::find(rest, part) else { return false };
        rest = &rest[start + part.len()..];
    }
    true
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
    fn a_literal_prefix_is_only_what_every_match_has() {
        for (regex, prefix) in
            [(r"^/a\.b/\d+", "/a.b/"), ("/ab?", "/a"), ("/a|b", ""), ("(?i)ab", ""), ("(", "")]
        {
            assert_eq!(Pattern::literal_prefix(regex), prefix.as_bytes(), "{regex}");
        }
    }

    #[test]
    fn no_values_grow_the_cache_of_a_regex_far() {
        let regex = Pattern::regex(".*/[a-f]*a[a-f]{16}/x.*").unwrap().0.regex.unwrap();
        let (mut cache, mut random) = (regex.create_cache(), fastrand::Rng::with_seed(1));
        for _ in 0..20 {
            let letters: String = (0..900).map(|_| random.char('a'..='b')).collect();
            let value = format!("/{letters}");
            assert_eq!(regex.search_half_with(&mut cache, &value.as_str().into()), None);
            assert!(cache.memory_usage() < 2 * Pattern::CACHE_BYTES, "{}", cache.memory_usage());
        }
    }

    #[test]
    fn a_regex_matches_the_whole_value_whatever_its_bytes() {
        let (pattern, _) = Pattern::regex("bob.*|eve").unwrap();
        assert!(pattern.matches(b"bob\xff\n") && pattern.matches(b"eve"));
        assert!(!pattern.matches(b"xbob") && !pattern.matches(b"eve\n"));
        assert_eq!(Pattern::regex("a)|(b").unwrap_err(), "unopened group");
    }
}
