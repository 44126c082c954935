//! The names of counters. They are stored, so their form is fixed for a given [`VERSION`]:
//!
//! ```text
//! tf60s@1798761600:default.shop|plan=free|user~bob
//! ```
//!
//! That is the kind of rule (tree, set, override or quota), the algorithm (fixed, sliding or bucket), the
//! period, a fixed window's start, the domain, and one field for each step of the rule.
//!
//! A set of requests in flight has the letter `l` and no period. `companions` has the keys that go
//! with a counter.
//!
//! A field is `key=value` for an exact value, `key~value` for any value, and for a pattern
//! `key*glob~value` or `key^regex~value`, without the value if the counter is shared. A list of
//! ranges is written as any value or as a glob with no `*`, with the address in one spelling. Text is
//! escaped so that it holds none of those signs, which is why no two tuples share a key.

use std::fmt::{self, Write};

pub use companions::Companion;
use percent_encoding::percent_decode_str;

use crate::policy::{
    Algorithm, Entry, Limit, Period, Rule, RuleKind, Timestamp, Unit, ValueTest, format_range,
    parse_range, short_hash,
};

/// The version of the keys and of the values under them.
pub const VERSION: u32 = 1;

/// Text that is longer once escaped is replaced by `#` and this many bytes of its SHA-256, in hex.
const MAX_TEXT: usize = 64;
const DIGEST_BYTES: usize = 20;

/// The name of one counter, without the store's prefix.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Key(String);

impl Key {
    /// The counter that `rule` keeps for `entries`, which it matches.
    pub fn new(domain: &str, rule: &Rule, entries: &[Entry], limit: Limit, now: Timestamp) -> Self {
        let mut key = Self::start(domain, rule.kind, limit, now);
        if rule.kind == RuleKind::CallerLimit {
            for entry in entries {
                key.push_field(&entry.key, &ValueTest::Any, &entry.value, rule.kind);
            }
        }
        for (step, entry) in rule.bind(entries) {
            key.push_field(step.key.as_bytes(), &step.test, &entry.value, rule.kind);
        }
        key
    }

    pub(super) fn stored(text: &str) -> Self {
        Self(text.into())
    }

    /// What the keys of a rule's current counters have in common, whatever their values.
    pub fn shape_of(domain: &str, rule: &Rule, limit: Limit, now: Timestamp) -> String {
        let mut key = Self::start(domain, rule.kind, limit, now);
        for step in &rule.steps {
            key.push_field(
                step.key.as_bytes(),
                &step.test,
                step.test.exact().unwrap_or_default().as_bytes(),
                rule.kind,
            );
        }
        key.0
    }

    /// Returns [`shape_of`](Self::shape_of) for the rule that this key belongs to.
    pub fn shape(&self) -> String {
        let mut shape = String::with_capacity(self.0.len());
        for field in self.0.split('|') {
            let without_value = field.find('~').map_or(field, |index| &field[..=index]);
            shape.push_str(without_value);
            shape.push('|');
        }
        shape.pop();
        shape
    }

    /// Returns each field's value, which is empty where the counter is shared. A value that was too
    /// long to store gives its hash as an error.
    pub fn values(&self) -> impl Iterator<Item = Result<Vec<u8>, Vec<u8>>> {
        self.0.split('|').skip(1).map(|field| {
            match field.rsplit_once(['=', '~']).map_or("", |(_, value)| value) {
                hash if hash.starts_with('#') => Err(hash.into()),
                value => Ok(unescaped(value)),
            }
        })
    }

    /// Returns the hash that stands for a value, if the value is too long to be stored whole.
    pub fn hash_of(value: &[u8]) -> Option<Vec<u8>> {
        Some(escaped(value).into_bytes()).filter(|text| text.starts_with(b"#"))
    }

    /// Whether this has the form of what [`hash_of`](Self::hash_of) gives.
    pub fn is_hash(text: &[u8]) -> bool {
        let digits = text.strip_prefix(b"#").unwrap_or_default();
        digits.len() == DIGEST_BYTES * 2 && digits.iter().all(u8::is_ascii_hexdigit)
    }

    fn start(domain: &str, kind: RuleKind, limit: Limit, now: Timestamp) -> Self {
        let mut text = String::with_capacity(96);
        text.push(match kind {
            RuleKind::Tree => 't',
            RuleKind::Set => 's',
            RuleKind::CallerLimit => 'o',
            RuleKind::Quota => 'q',
        });
        text.push(match limit.algorithm {
            Algorithm::FixedWindow => 'f',
            Algorithm::SlidingWindow => 's',
            Algorithm::TokenBucket => 'b',
            Algorithm::InFlight => 'l',
        });
        if !limit.is_in_flight() {
            let (count, unit) = limit.period.canonical();
            text.push_str(itoa::Buffer::new().format(count));
            text.push_str(unit);
        }
        if limit.algorithm == Algorithm::FixedWindow {
            text.push('@');
            text.push_str(itoa::Buffer::new().format(limit.period.window(now).start / 1000));
        }
        let mut key = Self(text);
        key.push(':', domain.as_bytes());
        key
    }

    fn push_field(&mut self, key: &[u8], test: &ValueTest, value: &[u8], kind: RuleKind) {
        self.push('|', key);
        match test {
            ValueTest::Exact(_) => self.push('=', value),
            ValueTest::Any => self.push('~', value),
            ValueTest::Pattern { pattern, shared } => {
                self.push(if pattern.is_glob() { '*' } else { '^' }, pattern.source().as_bytes());
                if !shared {
                    self.push('~', value);
                }
            }
            ValueTest::Ranges { ranges, shared } => {
                // In a tree an address meets only one sibling, so its usage can outlast an edit of the ranges.
                if *shared || kind == RuleKind::Set {
                    self.push('*', format!("{:x}", ranges.digest).as_bytes());
                }
                if !shared {
                    self.push(
                        '~',
                        parse_range(value).map(format_range).unwrap_or_default().as_bytes(),
                    );
                }
            }
        }
    }

    fn push(&mut self, sign: char, text: &[u8]) {
        self.0.push(sign);
        escape(text, &mut self.0);
    }

    /// Names a further limit on this counter, so that their breaches can be told apart.
    pub fn for_extra_limit(&self, limit: Limit) -> Self {
        Self(format!("{} {}", self.0, limit.capacity))
    }

    /// Names a breach of this counter that denied nothing, so that the first denial
    /// is still announced.
    pub fn for_undenied_breach(&self) -> Self {
        Self(format!("{} spared", self.0))
    }

    /// The counter that says whether this one's breach has been announced. Its key starts with `e`,
    /// and has no fields, so that a reset leaves it alone.
    pub fn breach_marker(&self) -> Self {
        let algorithm = if &self.0[1..2] == "f" { 'f' } else { 's' };
        let period = self.0[2..].split(':').next().unwrap_or_default();
        let mut marker = format!("e{algorithm}{period}:");
        push_digest(self.0.as_bytes(), &mut marker);
        Self(marker)
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

/// A note holds the amount of the limit that a caller last sent for a counter. Its key is `nf`, the
/// period, `@` and the counter's key, so that a search for some entries finds it too.
impl Key {
    pub fn note(&self) -> Self {
        Self(format!("nf{}@{}", period_text(&self.0), self.0))
    }

    /// The counter that this is a note on, if it is a note.
    pub fn noted_counter(&self) -> Option<Self> {
        Some(Self::stored(self.0.strip_prefix("nf")?.split_once('@')?.1))
    }

    /// This key exists while there may be notes for periods of up to this unit.
    pub fn notes_flag(unit: Unit) -> Self {
        let (count, suffix) = Period::from(unit).canonical();
        Self(format!("nf{count}{suffix}:notes"))
    }

    /// The counter's period, in the longest unit that spells it.
    pub fn period(&self) -> Option<Period> {
        let text = period_text(&self.0);
        let (count, suffix) = text.split_at(text.find(|c: char| !c.is_ascii_digit())?);
        let count: u64 = count.parse().ok()?;
        Unit::ALL.into_iter().rev().find_map(|unit| {
            let (length, unit_suffix) = Period::from(unit).canonical();
            let fits = unit_suffix == suffix && count.is_multiple_of(length);
            Period::new(unit, (count / length).try_into().ok()?).filter(|_| fits)
        })
    }

    /// Whether this counter has the limit's algorithm and period, and is not of an earlier window.
    pub fn is_current_under(&self, limit: Limit, now: Timestamp) -> bool {
        let start = Self::start("", RuleKind::Tree, limit, now).0;
        self.0.get(1..start.len()) == Some(&start[1..])
    }

    /// What the counters of this one's rule have in common, whatever their values and limits. Counters
    /// that have no rule have only their domain in common.
    pub fn shape_under_any_limit(&self) -> String {
        let shape = self.shape();
        match shape.split_once(':').unwrap_or_default() {
            (start, _) if start.starts_with('o') => format!("o:{}", domain(&shape)),
            (start, rest) => format!("{}:{rest}", start.get(..1).unwrap_or_default()),
        }
    }

    /// Returns [`shape_under_any_limit`](Self::shape_under_any_limit) for a rule's counters.
    pub fn rule_shape_under_any_limit(domain: &str, rule: &Rule) -> String {
        let any = Limit::new(0, Unit::Second, Algorithm::SlidingWindow);
        Self(Self::shape_of(domain, rule, any, Timestamp(0))).shape_under_any_limit()
    }

    /// The key of each field's entry.
    pub fn names(&self) -> impl Iterator<Item = Vec<u8>> {
        fields(&self.0).map(|(name, _)| unescaped(name))
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// Returns the keys and values by which a counter is told apart. They are still escaped.
pub(super) fn fields(key: &str) -> impl Iterator<Item = (&str, &str)> {
    key.split('|').skip(1).filter_map(|field| {
        let (name, _) = field.split_once(['=', '~', '*', '^'])?;
        Some((name, field.rsplit_once(['=', '~'])?.1))
    })
}

fn period_text(key: &str) -> &str {
    key.get(2..).and_then(|rest| rest.split([':', '@']).next()).unwrap_or_default()
}

/// Whether the state file keeps this counter. It keeps bans, and periods of a day or longer.
pub(super) fn is_persistent(key: &str) -> bool {
    let is_a_day = |seconds: &str| seconds.parse().is_ok_and(|seconds: u64| seconds >= 86_400);
    !holds_leases(key) && period_text(key).strip_suffix('s').is_none_or(is_a_day)
}

/// Whether a set of leases is stored under this key.
pub(super) fn holds_leases(key: &str) -> bool {
    key.as_bytes().get(1) == Some(&b'l')
}

/// Returns a counter's domain, which is still escaped.
pub(super) fn domain(key: &str) -> &str {
    key.split('|').next().and_then(|start| start.split_once(':')).map_or("", |(_, domain)| domain)
}

pub(super) fn escaped(text: impl AsRef<[u8]>) -> String {
    let mut out = String::new();
    escape(text.as_ref(), &mut out);
    out
}

pub(super) fn unescaped(text: &str) -> Vec<u8> {
    percent_decode_str(text).collect()
}

/// Braces and glob signs are escaped too, so a value can pick no cluster slot and widen no scan.
fn escape(text: &[u8], out: &mut String) {
    let is_plain = |byte: u8| {
        byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'.' | b'_' | b'/' | b':' | b'@')
    };
    let start = out.len();
    for &byte in text.iter().take(MAX_TEXT + 1) {
        if is_plain(byte) {
            out.push(byte.into());
        } else {
            let _ = write!(out, "%{byte:02X}");
        }
    }
    if out.len() - start > MAX_TEXT {
        out.truncate(start);
        push_digest(text, out);
    }
}

fn push_digest(text: &[u8], out: &mut String) {
    out.push('#');
    out.push_str(&short_hash(text, DIGEST_BYTES));
}

mod companions;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
#[cfg(test)]
mod tests;
