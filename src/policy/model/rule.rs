//! One limit, and the descriptors that it is for.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use smallvec::SmallVec;
use smol_str::SmolStr;

use crate::policy::{Entry, Limit, Pattern, Ranges};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum RuleKind {
    /// Its steps match a descriptor's entries in order.
    #[default]
    Tree,
    /// Its steps match in any order.
    Set,
    /// Stands in for a rule where a descriptor brings its own limit and matches none.
    Override,
    /// A tier of monthly quotas.
    Quota,
}

#[derive(Clone, Debug, Default)]
pub struct Rule {
    pub kind: RuleKind,
    /// A tree rule's path from the root, or a set rule's simple descriptors in sorted order.
    /// One is inline, which among very many rules saves a cache miss.
    pub steps: SmallVec<[Step; 1]>,
    /// `None` is unlimited.
    pub limit: Option<Limit>,
    pub name: Option<Arc<str>>,
    pub weight: u32,
    pub always_apply: bool,
    /// Names of rules that do not apply when this one matches.
    pub replaces: Vec<Arc<str>>,
    /// Counts and reports, but never denies.
    pub shadow: bool,
    /// Denies only when every quota group of the request is over.
    pub quota_mode: bool,
    /// Returned to Envoy as dynamic metadata while the rule is not exceeded.
    pub metadata: Option<Arc<serde_json::Map<String, serde_json::Value>>>,
    pub on_store_error: Option<Fallback>,
    pub store_timeout: Option<Duration>,
    pub origin: Origin,
    /// The other `limits` of its descriptor, each as a rule with the same steps.
    pub others: Box<[Rule]>,
    /// Tells it from those, in metrics. Only a rule that is one of several has it.
    pub label: Option<Arc<str>>,
    /// It must have room even in quota mode, or it is only a trial beside the rule that must.
    pub is_no_alternative: bool,
}

/// What to answer when the store cannot.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Fallback {
    #[default]
    Error,
    Allow,
    Deny,
    /// Count in this replica's memory.
    Local,
}

/// Where something was written.
#[derive(Clone, Debug, Default)]
pub struct Origin {
    pub file: Arc<str>,
    /// 0 where the source has no lines.
    pub line: u32,
}

/// What a rule asks of one entry.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Step {
    pub key: Arc<str>,
    pub test: ValueTest,
    /// Whether metrics show the request's value.
    pub value_in_metrics: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum ValueTest {
    /// Any value, each counted apart.
    Any,
    /// Inline if it is short, like the rest of what a decision reads of a rule.
    Exact(SmolStr),
    /// Matching values, each counted apart unless `shared`.
    Pattern { pattern: Arc<Pattern>, shared: bool },
    /// Addresses in these ranges, likewise.
    Ranges { ranges: Arc<Ranges>, shared: bool },
}

impl Rule {
    /// Itself, and the other limits of its descriptor.
    pub fn with_others(&self) -> impl Iterator<Item = &Self> {
        [self].into_iter().chain(&self.others)
    }

    /// Whether it is in quota mode, given the global switch. A monthly quota never is.
    pub fn is_in_quota_mode(&self, all_are: bool) -> bool {
        !self.is_no_alternative && (self.quota_mode || all_are && self.kind != RuleKind::Quota)
    }

    /// Pairs each step with the entry that satisfied it, among `entries` that the rule matches.
    pub fn bind<'a>(
        &'a self,
        entries: &'a [Entry],
    ) -> impl Iterator<Item = (&'a Step, &'a Entry)> + Clone {
        self.steps.iter().enumerate().filter_map(move |(index, step)| match self.kind {
            RuleKind::Set => Some((step, entries.iter().find(|entry| step.matches(entry))?)),
            _ => Some((step, entries.get(index)?)),
        })
    }
}

impl Step {
    pub fn new(key: &str, test: ValueTest) -> Self {
        Self { key: key.into(), test, value_in_metrics: false }
    }

    /// Whether all the values that it matches have one counter.
    pub fn is_shared(&self) -> bool {
        matches!(
            self.test,
            ValueTest::Pattern { shared: true, .. } | ValueTest::Ranges { shared: true, .. }
        )
    }

    pub fn matches(&self, entry: &Entry) -> bool {
        entry.key == self.key.as_bytes() && self.test.matches(&entry.value)
    }
}

impl ValueTest {
    pub fn pattern(pattern: Pattern) -> Self {
        Self::Pattern { pattern: Arc::new(pattern), shared: false }
    }

    pub fn matches(&self, value: &[u8]) -> bool {
        match self {
            Self::Any => true,
            Self::Exact(exact) => exact.as_bytes() == value,
            Self::Pattern { pattern, .. } => pattern.matches(value),
            Self::Ranges { ranges, .. } => ranges.matches(value),
        }
    }

    pub fn exact(&self) -> Option<&str> {
        if let Self::Exact(value) = self { Some(value) } else { None }
    }

    /// The value or pattern as it was written.
    pub fn text(&self) -> Option<&str> {
        match self {
            Self::Any => None,
            Self::Exact(value) => Some(value),
            Self::Pattern { pattern, .. } => Some(pattern.source()),
            Self::Ranges { ranges, .. } => Some(ranges.summary()),
        }
    }
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.test {
            ValueTest::Any => write!(f, "{}", self.key),
            ValueTest::Exact(value) => write!(f, "{}={value}", self.key),
            test => write!(f, "{}~{}", self.key, test.text().unwrap_or_default()),
        }
    }
}

/// `plan=free > user` for a tree rule and `{plan=free, user}` for a set rule.
impl fmt::Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let steps: Vec<String> = self.steps.iter().map(Step::to_string).collect();
        match self.kind {
            RuleKind::Tree if steps.is_empty() => write!(f, "(every request)"),
            RuleKind::Tree => write!(f, "{}", steps.join(" > ")),
            RuleKind::Set => write!(f, "{{{}}}", steps.join(", ")),
            RuleKind::Quota => write!(f, "quota {}", self.name.as_deref().unwrap_or_default()),
            RuleKind::Override => write!(f, "(the caller's own limit)"),
        }
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.line {
            0 => write!(f, "{}", self.file),
            line => write!(f, "{}:{line}", self.file),
        }
    }
}
