//! Patterns that match a whole value.

use regex_automata::meta::Regex;
use regex_syntax::ParserBuilder;
use regex_syntax::hir::{Hir, Look};

/// Keeps one hostile pattern from taking seconds to compile.
const MAX_COMPILED_BYTES: usize = 2 << 20;

#[derive(Clone, Debug)]
pub struct Pattern {
    source: Box<str>,
    /// `None` for a glob.
    regex: Option<Regex>,
    is_unicode: bool,
}

impl Pattern {
    /// A pattern in which `*` stands for any bytes, and nothing else is special.
    pub fn glob(source: &str) -> Self {
        Self { source: source.into(), regex: None, is_unicode: false }
    }

    /// A regular expression. The error is a one-line cause.
    ///
    /// As in Envoy, it works on bytes and `\w` is ASCII, which also keeps it small. Only one that
    /// makes no sense that way, such as `\p{L}` or `[é]`, works on characters.
    pub fn regex(source: &str) -> Result<Self, String> {
        let native = from_re2(source);
        let parse = |unicode| {
            let mut parser = ParserBuilder::new()
                .unicode(unicode)
                .utf8(false)
                .dot_matches_new_line(true)
                .build();
            parser.parse(&native).map(|hir| (hir, unicode)).map_err(|error| last_line(&error))
        };
        let (hir, is_unicode) = parse(false).or_else(|_| parse(true))?;
        let regex = Regex::builder()
            .configure(Regex::config().utf8_empty(false).nfa_size_limit(Some(MAX_COMPILED_BYTES)))
            .build_from_hir(&Hir::concat(vec![Hir::look(Look::Start), hir, Hir::look(Look::End)]))
            .map_err(|_| "it is too large once compiled")?;
        Ok(Self { source: source.into(), regex: Some(regex), is_unicode })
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

/// Escapes what RE2 takes literally and our parser would refuse: `\Q…\E`, and a brace that starts
/// no repetition, as in `/users/{id}`.
fn from_re2(source: &str) -> String {
    let (mut out, mut rest) = (String::new(), source);
    while let Some(at) = rest.find(['\\', '{']) {
        out += &rest[..at];
        rest = &rest[at..];
        if let Some(quoted) = rest.strip_prefix(r"\Q") {
            let (literal, after) = quoted.split_once(r"\E").unwrap_or((quoted, ""));
            (out, rest) = (out + &regex_syntax::escape(literal), after);
            continue;
        }
        let length = match rest.as_bytes() {
            [b'\\', b'p' | b'P' | b'x' | b'u' | b'U', b'{', ..] => 3,
            [b'\\', b'\\' | b'{', ..] => 2,
            [b'{', next, ..] if !next.is_ascii_digit() => {
                out.push('\\');
                1
            }
            _ => 1,
        };
        (out, rest) = (out + &rest[..length], &rest[length..]);
    }
    out + rest
}

fn last_line(error: &impl ToString) -> String {
    let text = error.to_string();
    text.lines().last().unwrap_or_default().trim_start_matches("error: ").to_owned()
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
        let pattern = Pattern::regex("bob.*|eve").unwrap();
        assert!(pattern.matches(b"bob\xff\n") && pattern.matches(b"eve"));
        assert!(!pattern.matches(b"xbob") && !pattern.matches(b"eve\n"));
        assert_eq!(Pattern::regex("a)|(b").unwrap_err(), "unopened group");
    }

    #[test]
    fn a_regex_is_read_as_envoy_reads_it() {
        for (source, yes, no) in [
            (r"\w{1,200}", "ab_1", "é"),
            (r"/u/{id}\{x{2}", "/u/{id}{xx", "/u/"),
            (r"\Qa.b\E+", "a.bb", "axb"),
            (r"\p{L}[é]", "ñé", "1é"),
        ] {
            let pattern = Pattern::regex(source).unwrap();
            assert!(pattern.matches(yes.as_bytes()) && !pattern.matches(no.as_bytes()), "{source}");
        }
    }
}
