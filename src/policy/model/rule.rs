//! One limit, and the descriptors that it is for.

use std::sync::Arc;
use std::time::Duration;
use std::{fmt, ptr};

use hashbrown::HashSet;
use smallvec::SmallVec;
use smol_str::SmolStr;

use crate::policy::{Entry, Limit, Pattern, Ranges};

/// A set of rules, each identified by its [`address`](Rule::address).
pub type RuleSet = HashSet<usize>;

/// How a rule is matched, or where it comes from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum RuleKind {
    /// The rule's steps match a descriptor's entries in order.
    #[default]
    Tree,
    /// The rule's steps match in any order.
    Set,
    /// The rule is a placeholder for a descriptor that brings its own limit and matches no rule.
    CallerLimit,
    /// The rule is a tier of monthly quotas.
    Quota,
}

/// A limit, the descriptors that it applies to, and its options.
#[derive(Clone, Debug, Default)]
pub struct Rule {
    pub kind: RuleKind,
    /// A tree rule's path from the root, or a set rule's simple descriptors in sorted order. A
    /// single step is stored inline, which saves a cache miss in a very large policy.
    pub steps: SmallVec<[Step; 1]>,
    /// `None` is unlimited.
    pub limit: Option<Limit>,
    pub name: Option<Arc<str>>,
    pub weight: u32,
    pub always_apply: bool,
    /// Names of rules that do not apply when this one matches.
    pub replaces: Vec<Arc<str>>,
    /// A rule in shadow mode counts and reports, but never denies.
    pub shadow: bool,
    /// A rule in quota mode denies only when every quota group of the request is over its limit.
    pub quota_mode: bool,
    /// Envoy receives this as dynamic metadata while the rule is not exceeded.
    pub metadata: Option<Arc<serde_json::Map<String, serde_json::Value>>>,
    pub on_store_error: Option<Fallback>,
    pub store_timeout: Option<Duration>,
    pub origin: Origin,
    /// The descriptor's other `limits`, each as a rule with the same steps.
    pub extra_limits: Box<[Rule]>,
    /// The label that tells a descriptor's limits apart in metrics. A descriptor's only limit has
    /// none.
    pub label: Option<Arc<str>>,
    /// Whether the rule stays out of quota groups, even in quota mode. That is so of a limit that
    /// must always hold, and of a trial beside such a limit.
    pub is_outside_quota_groups: bool,
}

/// What to answer when the store cannot.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Fallback {
    #[default]
    Error,
    Allow,
    Deny,
    /// The replica counts in its own memory.
    Local,
}

/// The file and line where something was written.
#[derive(Clone, Debug, Default)]
pub struct Origin {
    pub file: Arc<str>,
    /// The line number, or 0 if the source has no lines.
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

/// Which values a [`Step`] matches, and whether they share a counter.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum ValueTest {
    /// Any value matches, and each has its own counter.
    Any,
    /// One value matches. A short one is stored inline, like the rest of what a decision reads.
    Exact(SmolStr),
    /// Each matching value has its own counter, unless `shared` is set.
    Pattern { pattern: Arc<Pattern>, shared: bool },
    /// Each address in these ranges has its own counter, unless `shared` is set.
    Ranges { ranges: Arc<Ranges>, shared: bool },
}

impl Rule {
    /// Returns the rule's address in memory, which is all that tells two rules of a policy apart.
    pub fn address(&self) -> usize {
        ptr::from_ref(self).addr()
    }

    /// Returns this rule, followed by the other limits of its descriptor.
    pub fn with_extra_limits(&self) -> impl Iterator<Item = &Self> {
        [self].into_iter().chain(&self.extra_limits)
    }

    /// Whether the rule is in quota mode, given the global switch. A monthly quota never is.
    pub fn is_in_quota_mode(&self, all_in_quota_mode: bool) -> bool {
        !self.is_outside_quota_groups
            && (self.quota_mode || all_in_quota_mode && self.kind != RuleKind::Quota)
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

    /// Whether all the values that the step matches share one counter.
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

    /// Returns the value or pattern as it was written.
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

/// Writes `plan=free > user` for a tree rule and `{plan=free, user}` for a set rule.
impl fmt::Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let steps: Vec<String> = self.steps.iter().map(Step::to_string).collect();
        match self.kind {
            RuleKind::Tree if steps.is_empty() => write!(f, "(every request)"),
            RuleKind::Tree => write!(f, "{}", steps.join(" > ")),
            RuleKind::Set => write!(f, "{{{}}}", steps.join(", ")),
            RuleKind::Quota => write!(f, "quota {}", self.name.as_deref().unwrap_or_default()),
            RuleKind::CallerLimit => write!(f, "(the caller's own limit)"),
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
