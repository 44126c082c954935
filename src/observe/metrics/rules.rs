//! Hits by rule, in a bounded number of series.

use std::collections::BTreeMap;
use std::hash::BuildHasher;
use std::sync::Arc;

use hashbrown::{DefaultHashBuilder, HashMap, HashSet};
use parking_lot::RwLock;
use prometheus::proto::MetricFamily;
use smallvec::SmallVec;

use super::Options;
use super::family::counter;
use super::labels::{labels, levels, path, shown_entries};
use super::stripes::Stripes;
use crate::policy::{Match, Rule, RuleKind, Secrets, Timestamp};

/// When the table is full, series that have been quiet for this long make way.
const QUIET_MS: u64 = 600_000;

const FAMILIES: [(&str, &str); 5] = [
    ("ratelimit_service_rate_limit_total_hits", "Hits on a rule."),
    ("ratelimit_service_rate_limit_within_limit", "Hits that fitted and were charged."),
    (
        "ratelimit_service_rate_limit_near_limit",
        "Hits that were charged, above the near-limit ratio.",
    ),
    ("ratelimit_service_rate_limit_over_limit", "Hits that did not fit."),
    ("ratelimit_service_rate_limit_shadow_mode", "Hits that did not fit a rule in shadow mode."),
];

/// These are StatsD's names for [`FAMILIES`].
pub(super) const STATS: [&str; 5] =
    ["total_hits", "within_limit", "near_limit", "over_limit", "shadow_mode"];

/// What one request did to one counter.
pub struct Hit {
    pub cost: u64,
    pub over: bool,
    /// A cost that fits is not charged if another counter denies the request.
    pub is_charged: bool,
    /// The counter's usage with this cost, whether it was counted or not.
    pub after: u64,
    pub capacity: u64,
}

/// The counts are in the order of [`FAMILIES`], followed by the calls that were within and over the
/// limit.
type Counts = [u64; 7];

/// The values of the labels `domain`, `key1`, `key2` and `limit`.
type Labels = [String; 4];

/// The id of the series that counts every rule which does not fit in the table.
const OTHER: u64 = 0;

/// The hit counts of each rule.
pub struct RuleMetrics {
    series: RwLock<Table>,
    /// What each thread has counted since the last scrape, by series.
    recent: Stripes<Recent>,
    hasher: DefaultHashBuilder,
    near_limit_ratio: f32,
    max_series: usize,
    statsd: bool,
}

#[derive(Default)]
struct Recent {
    counts: HashMap<u64, Counts>,
    overflows: u64,
}

#[derive(Default)]
struct Table {
    by_id: HashMap<u64, Series>,
    /// How many series hold request values. They may fill only half, so end users cannot crowd out
    /// rules.
    with_values: usize,
    /// What pruned series had counted. Others may have the same labels, now or soon, and their sum
    /// must not fall.
    pruned: HashMap<Labels, Counts>,
    overflows: u64,
    pruned_at: u64,
}

#[derive(Default)]
struct Series {
    /// The rule's own id, which differs from the series' where that holds request values.
    rule: u64,
    labels: Labels,
    counts: Counts,
    counts_at_last_prune: Counts,
    /// For StatsD: the domain and every step, and the counts when they were last sent.
    path: Arc<str>,
    sent: Counts,
}

impl RuleMetrics {
    pub(super) fn new(options: &Options) -> Self {
        Self {
            series: RwLock::default(),
            recent: Stripes::new(Recent::default),
            hasher: DefaultHashBuilder::default(),
            near_limit_ratio: options.near_limit_ratio,
            max_series: options.max_series,
            statsd: options.statsd,
        }
    }

    /// Tells a rule from the others, and stays the same across reloads.
    pub fn id(&self, domain: &str, rule: &Rule) -> u64 {
        let tier = rule.name.as_ref().filter(|_| rule.kind == RuleKind::Quota);
        self.hasher.hash_one((
            domain,
            rule.kind,
            &rule.steps,
            rule.limit.map(|limit| (limit.period, limit.is_in_flight())),
            tier,
            &rule.label,
        ))
    }

    pub fn record(&self, found: &Match<'_>, hit: &Hit, secrets: &Secrets) {
        let counts = self.split(hit, found.rule.shadow);
        let rule = self.id(found.domain(), found.rule);
        let shows_values = found.rule.steps.iter().any(|step| step.value_in_metrics);
        let with_values = shows_values.then(|| {
            let values = shown_entries(found)
                .take(self.depth())
                .map(|entry| entry.map(|entry| &entry.value));
            self.hasher.hash_one((rule, values.collect::<SmallVec<[_; 2]>>()))
        });

        let mut recent = self.recent.for_this_thread();
        for id in with_values.into_iter().chain([rule]) {
            if recent.counts.contains_key(&id) || self.admit(id, rule, found, secrets) {
                return add(recent.counts.entry(id).or_default(), &counts);
            }
            recent.overflows += 1;
        }
        add(recent.counts.entry(OTHER).or_default(), &counts);
    }

    /// Divides a cost among the counts, as envoyproxy/ratelimit does.
    fn split(&self, hit: &Hit, shadow: bool) -> Counts {
        let Hit { cost, over, is_charged, after, capacity } = *hit;
        let before = after.saturating_sub(cost);
        let near_threshold = (capacity as f32 * self.near_limit_ratio) as u64;
        let beyond = if over { after.saturating_sub(capacity.max(before)) } else { 0 };
        let near = after.min(capacity).saturating_sub(near_threshold.max(before));
        // One absurd cost must not spoil a sum for good.
        let counts = [
            cost,
            if is_charged && !over { cost } else { 0 },
            if is_charged { near } else { 0 },
            beyond,
            if shadow { beyond } else { 0 },
            (!over).into(),
            over.into(),
        ];
        counts.map(|count| count.min(u32::MAX.into()))
    }

    /// Says whether the series exists, or there was room to make it.
    fn admit(&self, id: u64, rule: u64, found: &Match<'_>, secrets: &Secrets) -> bool {
        let is_settled =
            |table: &Table| table.by_id.contains_key(&id) || !self.has_room(table, id != rule);
        let table = self.series.read();
        if is_settled(&table) {
            return table.by_id.contains_key(&id);
        }
        drop(table);
        let mut table = self.series.write();
        if !is_settled(&table) {
            table.with_values += usize::from(id != rule);
            let levels = levels(found, if id == rule { 0 } else { self.depth() }, secrets);
            let path = if self.statsd { path(&levels, found.rule).into() } else { Arc::default() };
            table.by_id.insert(
                id,
                Series { rule, labels: labels(&levels, found.rule), path, ..Series::default() },
            );
        }
        table.by_id.contains_key(&id)
    }

    /// How many steps show in some name.
    fn depth(&self) -> usize {
        if self.statsd { usize::MAX } else { 2 }
    }

    fn has_room(&self, table: &Table, for_values: bool) -> bool {
        table.by_id.len() < self.max_series
            && !(for_values && table.with_values >= self.max_series / 2)
    }

    /// Moves what the threads have counted into the table.
    fn collect(&self) {
        let all: Vec<Recent> =
            self.recent.each().map(|mut recent| std::mem::take(&mut *recent)).collect();
        let mut table = self.series.write();
        for Recent { counts, overflows } in all {
            table.overflows += overflows;
            for (id, counts) in counts {
                let id = if table.by_id.contains_key(&id) { id } else { OTHER };
                let other = || Series {
                    labels: ["_other", "_other", "", ""].map(Into::into),
                    path: "_other._other".into(),
                    ..Series::default()
                };
                add(&mut table.by_id.entry(id).or_insert_with(other).counts, &counts);
            }
        }
    }

    /// For each rule's id, its calls that were within and over the limit.
    pub fn calls(&self) -> HashMap<u64, [u64; 2]> {
        self.collect();
        let mut sums = HashMap::<u64, Counts>::new();
        for series in self.series.read().by_id.values() {
            add(sums.entry(series.rule).or_default(), &series.counts);
        }
        sums.into_iter().map(|(rule, [.., within, over])| (rule, [within, over])).collect()
    }

    /// For each series that has grown since the last call, its path and by how much.
    pub(super) fn growth(&self, now: Timestamp) -> Vec<(Arc<str>, Counts)> {
        self.collect();
        let mut table = self.series.write();
        let grown = table.by_id.values_mut().filter(|series| series.sent != series.counts);
        let growth = grown.map(|series| {
            let sent = std::mem::replace(&mut series.sent, series.counts);
            (series.path.clone(), std::array::from_fn(|index| series.counts[index] - sent[index]))
        });
        let growth = growth.collect();
        if !self.has_room(&table, true) {
            table.prune(now);
        }
        growth
    }

    pub(super) fn families(&self, now: Timestamp) -> Vec<MetricFamily> {
        self.collect();
        let table = self.series.read();
        let must_prune =
            !self.has_room(&table, true) && now.0.abs_diff(table.pruned_at) >= QUIET_MS;
        // Rules that agree in their first two steps have the same labels.
        let mut sums = BTreeMap::<Labels, Counts>::new();
        for series in table.by_id.values() {
            add(sums.entry(series.labels.clone()).or_default(), &series.counts);
        }
        for (labels, sum) in &mut sums {
            if let Some(counts) = table.pruned.get(labels) {
                add(sum, counts);
            }
        }
        let overflows = table.overflows;
        drop(table);
        if must_prune {
            self.series.write().prune(now);
        }

        let families = FAMILIES.iter().enumerate().map(|(index, (name, help))| {
            let samples = sums.iter().map(|([domain, key1, key2, limit], counts)| {
                (
                    vec![("domain", &**domain), ("key1", key1), ("key2", key2), ("limit", limit)],
                    counts[index],
                )
            });
            counter(name, help, samples)
        });
        let overflows = [(vec![], overflows)];
        families
            .chain([counter(
                "weir_metric_series_overflow_total",
                "Hits that found no room under --max-metric-series.",
                overflows,
            )])
            .collect()
    }
}

impl Table {
    fn prune(&mut self, now: Timestamp) {
        // Two scrapes may both have found that pruning is due.
        if now.0.abs_diff(self.pruned_at) < QUIET_MS {
            return;
        }
        // Labels that no scrape has shown since the last time are a new series if they return.
        let in_use: HashSet<&Labels> = self.by_id.values().map(|series| &series.labels).collect();
        self.pruned.retain(|labels, _| in_use.contains(labels));
        drop(in_use);
        let quiet = self.by_id.extract_if(|id, series| {
            let before = std::mem::replace(&mut series.counts_at_last_prune, series.counts);
            before == series.counts && *id != OTHER
        });
        for (_, series) in quiet {
            add(self.pruned.entry(series.labels).or_default(), &series.counts);
        }
        self.with_values = self.by_id.iter().filter(|(id, series)| **id != series.rule).count();
        self.pruned_at = now.0;
    }
}

fn add(sums: &mut Counts, counts: &Counts) {
    for (sum, count) in sums.iter_mut().zip(counts) {
        *sum = sum.saturating_add(*count);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::tests::policy;
    use crate::policy::{Entry, Request};

    fn rules(max_series: usize) -> RuleMetrics {
        RuleMetrics::new(&Options {
            enabled: true,
            near_limit_ratio: 0.8,
            max_series,
            statsd: false,
        })
    }

    #[test]
    fn a_cost_is_shared_out_across_the_thresholds() {
        let split = |cost, after| {
            rules(0)
                .split(&Hit { cost, over: after > 10, is_charged: true, after, capacity: 10 }, true)
        };
        assert_eq!(split(8, 8), [8, 8, 0, 0, 0, 1, 0]);
        assert_eq!(split(3, 10), [3, 3, 2, 0, 0, 1, 0]);
        assert_eq!(split(7, 13), [7, 0, 2, 3, 3, 0, 1]);
        assert_eq!(split(2, 15), [2, 0, 0, 2, 2, 0, 1]);
    }

    /// `total_hits` by `key1`, after one hit for each of these addresses.
    fn hits_after(rules: &RuleMetrics, values: &[&str], now: u64) -> String {
        let policy = policy(
            "domain: d\ndescriptors: [{key: ip, detailed_metric: true, rate_limit: {unit: day, requests_per_unit: 1}}]",
        );
        for value in values {
            let request = Request::new("d", [vec![Entry::new("ip", value)]]);
            let hit = Hit { cost: 1, over: false, is_charged: true, after: 1, capacity: 1 };
            rules.record(&policy.matches(&request)[0], &hit, &Secrets::default());
        }
        let family = &rules.families(Timestamp(now))[0];
        let samples = family.get_metric().iter().map(|metric| {
            format!("{} {}", metric.get_label()[1].value(), metric.get_counter().get_value())
        });
        samples.collect::<Vec<_>>().join(", ")
    }

    #[test]
    fn request_values_are_capped_and_quiet_ones_make_way() {
        let rules = &rules(4);
        assert_eq!(
            hits_after(rules, &["192.0.2.1", "::1", "c", "d", "::1"], QUIET_MS),
            "ip 2, ip_192_0_2_1 1, ip___1 2"
        );
        hits_after(rules, &["::1"], 2 * QUIET_MS);
        assert_eq!(hits_after(rules, &["e"], 2 * QUIET_MS), "ip___1 3, ip_e 1");
    }

    #[test]
    fn no_count_falls_when_series_are_pruned() {
        let rules = &rules(6);
        assert_eq!(hits_after(rules, &["a:", "a:", "a|", "b", "b"], QUIET_MS), "ip_a_ 3, ip_b 2");
        hits_after(rules, &["a|"], 2 * QUIET_MS);
        // One of two series with the same labels has gone, and another is back before any scrape.
        assert_eq!(hits_after(rules, &["b"], 2 * QUIET_MS), "ip_a_ 4, ip_b 3");

        for round in 3..20 {
            hits_after(rules, &[&format!("x{round}"), &format!("y{round}")], round * QUIET_MS);
            assert!(rules.series.read().pruned.len() <= 2 * 6);
        }
    }
}
