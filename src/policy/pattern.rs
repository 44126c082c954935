//! Patterns that match a whole value.

use regex::{Regex, RegexBuilder};

/// Keeps one hostile pattern from taking seconds to compile.
const MAX_COMPILED_BYTES: usize = 2 << 20;

#[derive(Clone, Debug)]
pub struct Pattern {
    source: Box<str>,
    /// `None` for a glob.
    regex: Option<Regex>,
}

impl Pattern {
    /// A pattern in which `*` stands for any bytes, and nothing else is special.
    pub fn glob(source: &str) -> Self {
        Self { source: source.into(), regex: None }
    }

    /// A regular expression. The error is a one-line cause.
    pub fn regex(source: &str) -> Result<Self, String> {
        // Parsed alone first, or `a)|(b` could close the group that anchors it.
        regex_syntax::parse(source).map_err(|error| last_line(&error))?;
        let regex = RegexBuilder::new(&format!(r"\A(?:{source})\z"))
            .dot_matches_new_line(true)
            .size_limit(MAX_COMPILED_BYTES)
            .build()
            .map_err(|error| last_line(&error))?;
        Ok(Self { source: source.into(), regex: Some(regex) })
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
            Some(regex) => regex.is_match(&String::from_utf8_lossy(value)),
            None => glob_matches(&self.source, value).is_some(),
        }
    }

    /// As Envoy's RE2 runs a regex: on bytes, so that `.` does not match all of `é`.
    pub fn matches_bytewise(&self, value: &[u8]) -> bool {
        let bytewise = self.regex.as_ref().and_then(|regex| {
            regex::bytes::RegexBuilder::new(regex.as_str()).unicode(false).build().ok()
        });
        bytewise.map_or_else(|| self.matches(value), |regex| regex.is_match(value))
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
}
