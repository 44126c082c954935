//! Hits by rule, in a bounded number of series.

use std::collections::BTreeMap;
use std::hash::BuildHasher;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use hashbrown::{DefaultHashBuilder, HashMap};
use parking_lot::RwLock;
use prometheus::proto::MetricFamily;
use regex::{Captures, Regex};
use smallvec::SmallVec;

use super::Options;
use super::family::counter;
use crate::policy::{Match, Rule, RuleKind, Timestamp};

/// When there is no room, series that have been quiet for this long make way.
const QUIET_MS: u64 = 600_000;
const MAX_LABEL_CHARS: usize = 128;

const FAMILIES: [(&str, &str); 5] = [
    ("ratelimit_service_rate_limit_total_hits", "Hits on a rule."),
    ("ratelimit_service_rate_limit_within_limit", "Hits that fitted."),
    (
        "ratelimit_service_rate_limit_near_limit",
        "Hits that fitted, but above the near-limit ratio.",
    ),
    ("ratelimit_service_rate_limit_over_limit", "Hits that did not fit."),
    ("ratelimit_service_rate_limit_shadow_mode", "Hits that did not fit a rule in shadow mode."),
];

/// What one request did to one counter.
pub struct Hit {
    pub cost: u64,
    pub over: bool,
    /// The counter's usage with this cost, whether it was counted or not.
    pub after: u64,
    pub capacity: u64,
}

pub struct Rules {
    series: RwLock<Table>,
    hasher: DefaultHashBuilder,
    near_limit_ratio: f32,
    max_series: usize,
    /// Takes the hits of rules that found no room.
    overflow: Series,
    overflows: AtomicU64,
}

#[derive(Default)]
struct Table {
    by_id: HashMap<u64, Series>,
    /// How many hold request values. They may fill only half, so end users cannot crowd out rules.
    with_values: usize,
    pruned_at: u64,
}

#[derive(Default)]
struct Series {
    /// The rule's own id, which differs from the series' where that holds request values.
    rule: u64,
    /// `domain`, `key1` and `key2`.
    labels: [String; 3],
    /// In the order of [`FAMILIES`], and then the calls that were within and over the limit.
    counts: [AtomicU64; 7],
    calls_at_last_prune: u64,
}

impl Rules {
    pub(super) fn new(options: &Options) -> Self {
        Self {
            series: RwLock::default(),
            hasher: DefaultHashBuilder::default(),
            near_limit_ratio: options.near_limit_ratio,
            max_series: options.max_series,
            overflow: Series {
                labels: ["_other", "_other", ""].map(Into::into),
                ..Series::default()
            },
            overflows: AtomicU64::new(0),
        }
    }

    /// Tells a rule from the others, and stays the same across reloads.
    pub fn id(&self, domain: &str, rule: &Rule) -> u64 {
        let tier = rule.name.as_ref().filter(|_| rule.kind == RuleKind::Quota);
        self.hasher.hash_one((
            domain,
            rule.kind,
            &rule.steps,
            rule.limit.map(|limit| limit.period),
            tier,
        ))
    }

    pub fn record(&self, found: &Match<'_>, hit: &Hit, now: Timestamp) {
        let counts = self.split(hit, found.rule.shadow);
        let rule = self.id(&found.target.domain.name, found.rule);
        let shows_values = found.rule.steps.iter().any(|step| step.value_in_metrics);
        let with_values = shows_values.then(|| {
            self.hasher.hash_one((rule, shown_values(found).collect::<SmallVec<[_; 2]>>()))
        });
        for id in with_values.into_iter().chain([rule]) {
            if self.add(id, rule, found, &counts, now) {
                return;
            }
            self.overflows.fetch_add(1, Relaxed);
        }
        self.overflow.add(&counts);
    }

    /// As envoyproxy/ratelimit shares a cost out.
    fn split(&self, &Hit { cost, over, after, capacity }: &Hit, shadow: bool) -> [u64; 7] {
        let (before, near) =
            (after.saturating_sub(cost), (capacity as f32 * self.near_limit_ratio) as u64);
        let beyond = if over { after.saturating_sub(capacity.max(before)) } else { 0 };
        let near = after.min(capacity).saturating_sub(near.max(before));
        [
            cost,
            if over { 0 } else { cost },
            near,
            beyond,
            if shadow { beyond } else { 0 },
            (!over).into(),
            over.into(),
        ]
    }

    /// Says whether the series exists, or there was room for it.
    fn add(
        &self,
        id: u64,
        rule: u64,
        found: &Match<'_>,
        counts: &[u64; 7],
        now: Timestamp,
    ) -> bool {
        let has_room = |table: &Table| {
            table.by_id.len() < self.max_series
                && (id == rule || table.with_values < self.max_series / 2)
        };
        let may_prune = |table: &Table| now.0.abs_diff(table.pruned_at) >= QUIET_MS;
        {
            let table = self.series.read();
            match table.by_id.get(&id) {
                Some(series) => {
                    series.add(counts);
                    return true;
                }
                None if !has_room(&table) && !may_prune(&table) => return false,
                None => {}
            }
        }
        let mut table = self.series.write();
        if !has_room(&table) && may_prune(&table) {
            table.prune(now);
        }
        if !table.by_id.contains_key(&id) && has_room(&table) {
            table.with_values += usize::from(id != rule);
            table.by_id.insert(
                id,
                Series { rule, labels: labels(found, id != rule), ..Series::default() },
            );
        }
        table.by_id.get(&id).map(|series| series.add(counts)).is_some()
    }

    /// For each rule's id, its calls that were within and over the limit.
    pub fn calls(&self) -> HashMap<u64, [u64; 2]> {
        let mut calls = HashMap::<u64, [u64; 2]>::new();
        for series in self.series.read().by_id.values() {
            let [.., within, over] = series.read();
            let sum = calls.entry(series.rule).or_default();
            *sum = [sum[0] + within, sum[1] + over];
        }
        calls
    }

    pub(super) fn families(&self) -> Vec<MetricFamily> {
        let mut all: Vec<_> = self
            .series
            .read()
            .by_id
            .values()
            .map(|series| (series.labels.clone(), series.read()))
            .collect();
        all.extend(
            Some((self.overflow.labels.clone(), self.overflow.read()))
                .filter(|(_, counts)| counts[0] > 0),
        );
        // Rules that agree in their first two steps have the same labels.
        let mut sums = BTreeMap::<[String; 3], [u64; 7]>::new();
        for (labels, counts) in all {
            sums.entry(labels)
                .or_default()
                .iter_mut()
                .zip(counts)
                .for_each(|(sum, count)| *sum = sum.saturating_add(count));
        }
        let families = FAMILIES.iter().enumerate().map(|(index, (name, help))| {
            let samples = sums.iter().map(|([domain, key1, key2], counts)| {
                (vec![("domain", &**domain), ("key1", key1), ("key2", key2)], counts[index])
            });
            counter(name, help, samples)
        });
        let overflows = [(vec![], self.overflows.load(Relaxed))];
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
        self.by_id.retain(|_, series| {
            let [.., within, over] = series.read();
            std::mem::replace(&mut series.calls_at_last_prune, within + over) != within + over
        });
        self.with_values = self.by_id.iter().filter(|(id, series)| **id != series.rule).count();
        self.pruned_at = now.0;
    }
}

impl Series {
    fn add(&self, counts: &[u64; 7]) {
        for (sum, count) in self.counts.iter().zip(counts).filter(|(_, count)| **count > 0) {
            // One absurd cost must not wrap a sum round.
            sum.fetch_add(*count.min(&u32::MAX.into()), Relaxed);
        }
    }

    fn read(&self) -> [u64; 7] {
        self.counts.each_ref().map(|count| count.load(Relaxed))
    }
}

/// For each of the first two steps, the request's value if the rule asks to show it.
fn shown_values<'a>(found: &Match<'a>) -> impl Iterator<Item = Option<&'a [u8]>> {
    found
        .rule
        .bind(found.target.entries)
        .take(2)
        .map(|(step, entry)| (step.value_in_metrics && !step.is_shared()).then_some(&*entry.value))
}

fn labels(found: &Match<'_>, with_values: bool) -> [String; 3] {
    let mut keys =
        found.rule.steps.iter().zip(shown_values(found)).map(|(step, shown)| {
            match shown
                .filter(|_| with_values)
                .map(String::from_utf8_lossy)
                .or(step.test.text().map(Into::into))
            {
                Some(value) if !value.is_empty() => format!("{}_{value}", step.key),
                _ => step.key.to_string(),
            }
        });
    let keys = match found.rule.kind {
        RuleKind::Quota => [found.rule.name.as_deref().map(|tier| format!("tier_{tier}")), None],
        RuleKind::Override => [Some("_override".into()), None],
        RuleKind::Tree | RuleKind::Set => [keys.next(), keys.next()],
    };
    let [key1, key2] = keys.map(|key| sanitize(&key.unwrap_or_default()));
    [sanitize(&found.target.domain.name), key1, key2]
}

/// envoyproxy/ratelimit's labels pass through StatsD, which changes these characters.
fn sanitize(label: &str) -> String {
    static IPV4: LazyLock<Option<Regex>> =
        LazyLock::new(|| Regex::new(r"[0-9]{1,3}(\.[0-9]{1,3}){3}").ok());
    let label = label
        .chars()
        .take(MAX_LABEL_CHARS)
        .collect::<String>()
        .replace(|c: char| matches!(c, ':' | '|') || c.is_control(), "_");
    IPV4.iter().fold(label, |label, ipv4| {
        ipv4.replace_all(&label, |address: &Captures<'_>| address[0].replace('.', "_")).into()
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::tests::policy;
    use crate::policy::{Entry, Request};

    fn rules(max_series: usize) -> Rules {
        Rules::new(&Options { enabled: true, near_limit_ratio: 0.8, max_series })
    }

    #[test]
    fn a_cost_is_shared_out_across_the_thresholds() {
        let split = |cost, after| {
            rules(0).split(&Hit { cost, over: after > 10, after, capacity: 10 }, true)
        };
        assert_eq!(split(8, 8), [8, 8, 0, 0, 0, 1, 0]);
        assert_eq!(split(3, 10), [3, 3, 2, 0, 0, 1, 0]);
        assert_eq!(split(7, 13), [7, 0, 2, 3, 3, 0, 1]);
        assert_eq!(split(2, 15), [2, 0, 0, 2, 2, 0, 1]);
    }

    #[test]
    fn request_values_are_capped_and_quiet_ones_make_way() {
        let policy = policy(
            "domain: d\ndescriptors: [{key: ip, detailed_metric: true, rate_limit: {unit: day, requests_per_unit: 1}}]",
        );
        let rules = rules(4);
        let hits_after = |values: &[&str], now| {
            for value in values {
                let request = Request::new("d", [vec![Entry::new("ip", value)]]);
                rules.record(
                    &policy.matches(&request)[0],
                    &Hit { cost: 1, over: false, after: 1, capacity: 1 },
                    Timestamp(now),
                );
            }
            let family = &rules.families()[0];
            let samples = family.get_metric().iter().map(|metric| {
                format!("{} {}", metric.get_label()[1].value(), metric.get_counter().get_value())
            });
            samples.collect::<Vec<_>>().join(", ")
        };
        assert_eq!(
            hits_after(&["192.0.2.1", "::1", "c", "d", "::1"], QUIET_MS),
            "ip 2, ip_192_0_2_1 1, ip___1 2"
        );
        assert_eq!(hits_after(&["::1", "e"], 2 * QUIET_MS), "ip 2, ip___1 3, ip_e 1");
    }
}
