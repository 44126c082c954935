//! Decides which entries are secret. This is the only way to turn an entry or a rule into text.
//!
//! Nothing here runs until something is to be shown, so a decision does not pay for it.

use std::borrow::Cow;

use super::hash::short_hash;

use crate::policy::{
    Action, ActionList, Entry, HeaderMatcher, HeaderTest, Identities, Pattern, Rule, SafeText,
    Step, ValueTest,
};

const SECRET_KEY_SUFFIXES: [&str; 6] =
    ["apikey", "token", "secret", "password", "authorization", "cookie"];
/// These names are too common to be secret as keys, but in a query they carry credentials.
const SECRET_PARAMETERS: [&[u8]; 4] = [b"key", b"sig", b"signature", b"x-amz-signature"];
/// Showing even a little of a shorter value would give away too much.
const MIN_BYTES_TO_SHOW_PREFIX: usize = 16;
const MAX_PREFIX_BYTES: usize = 8;
const HASH_BYTES: usize = 6;

/// Knows which descriptor keys hold secrets, and masks their values.
#[derive(Debug)]
pub struct Secrets {
    api_key: String,
    named: Vec<Pattern>,
    plain: Vec<Pattern>,
}

impl Default for Secrets {
    fn default() -> Self {
        Self::new(&Identities::default().api_key, &[], &[])
    }
}

impl Secrets {
    /// `named` lists more secret keys and `plain` lists exceptions, with `*` for any text. `plain`
    /// wins.
    pub fn new(api_key_entry: &str, named: &[String], plain: &[String]) -> Self {
        let globs = |keys: &[String]| keys.iter().map(|key| Pattern::glob(key)).collect();
        Self { api_key: api_key_entry.into(), named: globs(named), plain: globs(plain) }
    }

    /// Masks nothing, for a command that shows people their own files.
    pub fn none() -> Self {
        Self::new("", &[], &["*".into()])
    }

    pub fn hides_nothing(&self) -> bool {
        self.plain.iter().any(|glob| glob.source() == "*")
    }

    /// Shows the value of `entry`, which must be one of `descriptor`'s entries.
    pub fn value(&self, entry: &Entry, descriptor: &[Entry]) -> SafeText {
        SafeText::public(self.hide_entry(entry, descriptor).1)
    }

    /// Shows an entry of `descriptor` as `key=value`.
    pub fn entry(&self, entry: &Entry, descriptor: &[Entry]) -> SafeText {
        let (key, value) = self.hide_entry(entry, descriptor);
        SafeText::join([key, value].map(SafeText::public), "=")
    }

    /// Shows a descriptor as `key=value, key=value`.
    pub fn descriptor(&self, entries: &[Entry]) -> SafeText {
        SafeText::join(entries.iter().map(|entry| self.entry(entry, entries)), ", ")
    }

    /// Shows a value that stands for an entry with this key, as in an admin call.
    pub fn value_of(&self, key: &str, value: &str) -> SafeText {
        SafeText::public(self.hide_value(key.as_bytes(), value.as_bytes(), None))
    }

    pub fn key(&self, key: &str) -> SafeText {
        SafeText::public(self.hide_key(key.as_bytes()))
    }

    /// Masks a rule's path that an operator typed, if any of its steps is secret.
    pub fn hide_path(&self, path: &str) -> String {
        let is_secret = |step: &str| {
            step.trim_matches([' ', '{', '}'])
                .split_once(['=', '~'])
                .is_some_and(|(key, value)| self.masks(key, value))
        };
        if path.split(['>', ',']).any(is_secret) { mask(path.as_bytes()) } else { path.into() }
    }

    /// Shows a rule's path.
    pub fn rule(&self, rule: &Rule) -> SafeText {
        SafeText::public(self.hide_rule(rule))
    }

    /// Shows a rule's name or, if it has none, its path and the label of its limit.
    pub fn title(&self, rule: &Rule) -> SafeText {
        match &rule.name {
            Some(name) => SafeText::public(&**name),
            None => SafeText::join(
                [self.rule(rule)].into_iter().chain(rule.label.as_deref().map(SafeText::public)),
                ": ",
            ),
        }
    }

    /// Shows each step's key, and its value or pattern if it has one.
    pub fn steps(&self, rule: &Rule) -> impl Iterator<Item = (SafeText, Option<SafeText>)> {
        self.hide_steps(&rule.steps)
            .map(|step| (SafeText::public(&*step.key), step.test.text().map(SafeText::public)))
    }

    /// Whether anything of this entry would be masked, if it stood alone.
    pub fn masks(&self, key: &str, value: &str) -> bool {
        let (key, value) = (key.as_bytes(), value.as_bytes());
        self.is_secret(key, value, None) || self.hide_key(key) != key
    }

    /// `previous` is the key of the entry before.
    fn is_secret(&self, key: &[u8], value: &[u8], previous: Option<&[u8]>) -> bool {
        // Envoy Gateway's other entries repeat their key, and a Distinct one holds the request's text.
        let is_distinct = split_gateway_key(key).is_some() && value != key
            || key == b"remote_address" && previous == Some(b"masked_remote_address");
        let is_listed = key == self.api_key.as_bytes()
            || SECRET_KEY_SUFFIXES.iter().any(|suffix| has_suffix(key, suffix))
            || self.named.iter().any(|glob| glob.matches(key));
        (is_listed || is_distinct) && !self.is_plain(key)
    }

    fn is_plain(&self, key: &[u8]) -> bool {
        self.plain.iter().any(|glob| glob.matches(key))
    }
}

/// These methods mask but do not truncate, for explanations and warnings that are printed verbatim.
impl Secrets {
    /// Envoy AI Gateway writes a configured value into a key: `rule-N-HEADER|VALUE-match-M`.
    fn hide_key<'a>(&self, key: &'a [u8]) -> Cow<'a, [u8]> {
        let parts =
            split_gateway_key(key).filter(|_| !self.is_plain(key)).and_then(|(start, end)| {
                let (start, value) = start.split_once('|')?;
                Some(format!("{start}|{}-match-{end}", mask(value.as_bytes())))
            });
        parts.map_or(key.into(), |key| key.into_bytes().into())
    }

    fn hide_value<'a>(
        &self,
        key: &[u8],
        value: &'a [u8],
        previous: Option<&[u8]>,
    ) -> Cow<'a, [u8]> {
        match value {
            [] => value.into(),
            _ if self.is_secret(key, value, previous) => mask(value).into_bytes().into(),
            _ if value == key => self.hide_key(value),
            [b'/', ..] | [b'h', b't', b't', b'p', ..] if !self.is_plain(key) => {
                self.hide_parameters(value)
            }
            _ => value.into(),
        }
    }

    /// A parameter in the query of a path or URL is secret if an entry of its name would be.
    fn hide_parameters<'a>(&self, target: &'a [u8]) -> Cow<'a, [u8]> {
        let Some(end) = memchr::memchr(b'?', target) else { return target.into() };
        let mut shown = target[..=end].to_vec();
        for parameter in target[end + 1..].split(|byte| *byte == b'&') {
            let equals = memchr::memchr(b'=', parameter).unwrap_or(parameter.len());
            let (name, value) = (&parameter[..equals], parameter.get(equals + 1..).unwrap_or(&[]));
            let is_usual = SECRET_PARAMETERS.iter().any(|one| name.eq_ignore_ascii_case(one));
            let is_secret = is_usual && !self.is_plain(name) || self.is_secret(name, value, None);
            if is_secret && !value.is_empty() {
                shown.extend([name, b"=", mask(value).as_bytes()].concat());
            } else {
                shown.extend(parameter);
            }
            shown.push(b'&');
        }
        shown.pop();
        shown.into()
    }

    pub fn hide_entry<'a>(
        &self,
        entry: &'a Entry,
        descriptor: &[Entry],
    ) -> (Cow<'a, [u8]>, Cow<'a, [u8]>) {
        let previous =
            descriptor.element_offset(entry).and_then(|index| descriptor[..index].last());
        let previous = previous.map(|entry| &*entry.key);
        (self.hide_key(&entry.key), self.hide_value(&entry.key, &entry.value, previous))
    }

    pub fn hide_steps(&self, steps: &[Step]) -> impl Iterator<Item = Step> {
        steps.iter().enumerate().map(|(index, step)| {
            let key = step.key.as_bytes();
            let previous = steps[..index].last().map(|step| step.key.as_bytes());
            let hide = |value: &str| text(&self.hide_value(key, value.as_bytes(), previous));
            let test = match &step.test {
                ValueTest::Any => ValueTest::Any,
                ValueTest::Exact(value) => ValueTest::Exact(hide(value).into()),
                test => ValueTest::pattern(Pattern::glob(&hide(test.text().unwrap_or_default()))),
            };
            Step::new(&text(&self.hide_key(key)), test)
        })
    }

    pub fn hide_rule(&self, rule: &Rule) -> String {
        let steps = self.hide_steps(&rule.steps).collect();
        Rule { kind: rule.kind, name: rule.name.clone(), steps, ..Rule::default() }.to_string()
    }

    pub fn hide_actions(&self, rate_limit: &ActionList) -> String {
        let mut rate_limit = rate_limit.clone();
        for action in &mut rate_limit.actions {
            if let Action::GenericKey { key, value }
            | Action::HeaderValueMatch { key, value, .. }
            | Action::ParameterMatch { key, value, .. }
            | Action::AddressMatch { key, value: Some(value), .. } = action
            {
                *value = self.hide_under(key, value);
                *key = text(&self.hide_key(key.as_bytes()));
            }
        }
        rate_limit.to_string()
    }

    /// A header is secret if an entry of its name would be.
    pub fn hide_matcher(&self, matcher: &HeaderMatcher) -> String {
        let mut matcher = matcher.clone();
        match &mut matcher.test {
            HeaderTest::Exact(value)
            | HeaderTest::Prefix(value)
            | HeaderTest::Suffix(value)
            | HeaderTest::Contains(value) => *value = self.hide_under(&matcher.name, value),
            HeaderTest::Regex(pattern) => {
                *pattern = Pattern::glob(&self.hide_under(&matcher.name, pattern.source()))
            }
            HeaderTest::Range(_) | HeaderTest::Present(_) | HeaderTest::Endpoint(_) => {}
        }
        matcher.to_string()
    }

    pub fn hide_under(&self, key: &str, value: &str) -> String {
        text(&self.hide_value(key.as_bytes(), value.as_bytes(), None))
    }
}

/// Decodes bytes as UTF-8, replacing any that are invalid.
pub fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

/// Keeps at most a quarter of the value, and adds the start of its SHA-256. There is no salt, so
/// every replica gives the same mask, and whoever has the value can search for it.
fn mask(value: &[u8]) -> String {
    let length = match value.len() {
        ..MIN_BYTES_TO_SHOW_PREFIX => 0,
        length => (length / 4).min(MAX_PREFIX_BYTES),
    };
    let start = value[..length].utf8_chunks().next().map_or("", |chunk| chunk.valid());
    format!("{start}…{}", short_hash(value, HASH_BYTES))
}

/// Compares the end of a key, ignoring case and punctuation.
fn has_suffix(key: &[u8], suffix: &str) -> bool {
    let letters = key.iter().rev().filter(|byte| byte.is_ascii_alphanumeric());
    letters.take(suffix.len()).map(u8::to_ascii_lowercase).eq(suffix.bytes().rev())
}

/// Splits `rule-N-match-M` or `rule-N-…-match-M` around its `-match-`.
fn split_gateway_key(key: &[u8]) -> Option<(&str, &str)> {
    let is_number = |text: &str| text.parse::<i64>().is_ok();
    let (start, end) = str::from_utf8(key).ok()?.rsplit_once("-match-")?;
    let rule = start.strip_prefix("rule-")?.split('-').next()?;
    (is_number(rule) && is_number(end)).then_some((start, end))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shown(secrets: &Secrets, descriptor: &str) -> String {
        let pairs = descriptor.split(", ").filter_map(|entry| entry.split_once('='));
        let entries: Vec<_> = pairs.map(|(key, value)| Entry::new(key, value)).collect();
        secrets.descriptor(&entries).replace("…ba7816bf8f01", "#")
    }

    #[test]
    fn a_mask_is_a_quarter_at_most_and_a_hash() {
        assert_eq!(mask(b"abc"), "…ba7816bf8f01");
        for (length, start) in [(15, 0), (16, 4), (31, 7), (32, 8), (5000, 8)] {
            assert_eq!(mask(&vec![b'k'; length]).find('…'), Some(start));
        }
        assert!(mask("€".repeat(6).as_bytes()).starts_with("€…"));
    }

    #[test]
    fn which_entries_are_secret() {
        let secrets =
            Secrets::new("client", &["x-*".into()], &["x-plan".into(), "page_token".into()]);
        for expected in [
            "client=#, apiKey=#, X-API-Key=#, access.token_=#, Set-Cookie=#, x-id=#, password=",
            "x-plan=abc, page_token=abc, tokens=abc, key=abc, remote_address=abc",
            "path=/a?api_key=#&b=abc&Key=#&page_token=abc&token, url=http://a/?sig=#, k=a?token=abc",
            "masked_remote_address=abc, remote_address=#, remote_address=abc",
            "rule-0-match-1=#, rule-12-x-user-match-0=#, rule-0-match--1=rule-0-match--1",
            "rule-0-x-org|#-match-0=rule-0-x-org|#-match-0, rule-x-match-0=abc, rule-0-path=abc",
        ] {
            let whole = expected.replace('#', "abc");
            assert_eq!(shown(&secrets, &whole), expected);
            assert_eq!(shown(&Secrets::none(), &whole), whole);
        }
    }
}
