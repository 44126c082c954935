//! The last 15 minutes of this replica's traffic, so that a page that has just been opened can show
//! them. A timer reads the totals that the metrics keep anyway, so a call does no work for this.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::time::MissedTickBehavior;

use crate::observe::metrics::Metrics;

/// The time that one bar of the chart covers. `chart.js` assumes this and the next two numbers.
const STEP: Duration = Duration::from_secs(5);
const MAX_BARS: usize = 180;
/// A rule's chart is narrow, so each of its bars is the mean of this many.
const STEPS_PER_RULE_BAR: usize = 3;
/// A bar keeps only its busiest rules, which bounds the history at about 2 MB.
const MAX_RULES_PER_BAR: usize = 300;

/// What this replica has counted since it started.
#[derive(Default)]
pub struct Totals {
    /// The calls that were allowed, were denied, failed, and were decided without the store.
    pub calls: [u64; 4],
    /// For each rule's id, its calls that were within and over the limit.
    pub rules: HashMap<u64, [u64; 2]>,
}

impl Totals {
    pub fn read(metrics: &Metrics) -> Self {
        let [allowed, denied] = metrics.decisions();
        let failed = metrics.failed_calls.get() + metrics.invalid_calls.get();
        let without_store = metrics.store_timeouts.get()
            + metrics.store_overloads.get()
            + metrics.store_failures.get();
        Self { calls: [allowed, denied, failed, without_store], rules: metrics.rules.calls() }
    }
}

/// How fast the [`Totals`] grew in one step, in calls a second.
struct Bar {
    calls: [f32; 4],
    rules: HashMap<u64, [f32; 2]>,
}

impl Bar {
    fn between(before: &Totals, after: &Totals, elapsed: Duration) -> Self {
        // A step that has only begun counts as whole, or its first call would look like a flood.
        let seconds = elapsed.max(STEP).as_secs_f32();
        // A rule's total falls when the metrics drop one of its quiet series.
        let rate = |before: u64, after: u64| after.saturating_sub(before) as f32 / seconds;
        let mut rules = Vec::new();
        for (id, [within, over]) in &after.rules {
            let [within_before, over_before] = before.rules.get(id).copied().unwrap_or_default();
            let rates = [rate(within_before, *within), rate(over_before, *over)];
            if rates != [0.0; 2] {
                rules.push((*id, rates));
            }
        }
        rules.sort_by(|(_, one), (_, other)| (other[0] + other[1]).total_cmp(&(one[0] + one[1])));
        rules.truncate(MAX_RULES_PER_BAR);
        Self {
            calls: std::array::from_fn(|index| rate(before.calls[index], after.calls[index])),
            rules: rules.into_iter().collect(),
        }
    }
}

/// The finished bars, and the sample at which the next one begins.
pub struct History {
    bars: VecDeque<Arc<Bar>>,
    sampled_at: Instant,
    totals: Totals,
}

impl History {
    fn new(now: Instant) -> Self {
        Self { bars: VecDeque::new(), sampled_at: now, totals: Totals::default() }
    }

    /// Samples the metrics for as long as the runtime runs.
    pub fn start(metrics: Arc<Metrics>) -> Arc<Mutex<Self>> {
        let history = Arc::new(Mutex::new(Self::new(Instant::now())));
        let sampled = history.clone();
        tokio::spawn(async move {
            let mut timer = tokio::time::interval_at(tokio::time::Instant::now() + STEP, STEP);
            timer.set_missed_tick_behavior(MissedTickBehavior::Delay);
            loop {
                timer.tick().await;
                let (history, metrics) = (sampled.clone(), metrics.clone());
                // There may be thousands of rules to read, and no call should wait behind that.
                let sample = move || history.lock().record(Totals::read(&metrics), Instant::now());
                let _ = tokio::task::spawn_blocking(sample).await;
            }
        });
        history
    }

    fn record(&mut self, totals: Totals, now: Instant) {
        let elapsed = now - self.sampled_at;
        let bar = Arc::new(Bar::between(&self.totals, &totals, elapsed));
        // A late sample fills every step that it covers, so that older bars stay at their times.
        let steps = (elapsed.div_duration_f32(STEP).round() as usize).clamp(1, MAX_BARS);
        self.bars.extend(std::iter::repeat_n(bar, steps));
        // The unfinished bar takes the chart's last place.
        self.bars.drain(..self.bars.len().saturating_sub(MAX_BARS - 1));
        (self.totals, self.sampled_at) = (totals, now);
    }

    /// Gives the finished bars, and then an unfinished one that ends at these totals.
    pub(super) fn chart(&self, totals: &Totals, now: Instant) -> Chart {
        let unfinished = Bar::between(&self.totals, totals, now - self.sampled_at);
        Chart(self.bars.iter().cloned().chain([Arc::new(unfinished)]).collect())
    }
}

/// The bars to draw, oldest first.
pub struct Chart(Vec<Arc<Bar>>);

impl Chart {
    pub fn of_calls(&self) -> Value {
        let series = |index: usize| -> Vec<f64> {
            self.0.iter().map(|bar| rounded(bar.calls[index])).collect()
        };
        json!({"allowed": series(0), "denied": series(1), "failed": series(2), "withoutStore": series(3)})
    }

    pub fn of_rule(&self, id: u64) -> Value {
        let series = |index: usize| {
            let mut means = Vec::new();
            for bars in self.0.rchunks(STEPS_PER_RULE_BAR).rev() {
                let rates = bars.iter().filter_map(|bar| bar.rules.get(&id));
                let sum = rates.fold(0.0, |sum, rates| sum + rates[index]);
                means.push(rounded(sum / STEPS_PER_RULE_BAR as f32));
            }
            means
        };
        json!({"allowed": series(0), "denied": series(1)})
    }
}

/// Two decimals keep the JSON short, and still show a single call.
fn rounded(rate: f32) -> f64 {
    (f64::from(rate) * 100.0).round() / 100.0
}

#[cfg(test)]
mod tests {
    use super::*;

    const RULE: u64 = 7;

    fn totals(allowed: u64, denied: u64) -> Totals {
        Totals { calls: [allowed, denied, 0, 0], rules: [(RULE, [allowed, denied])].into() }
    }

    #[test]
    fn a_burst_shows_for_fifteen_minutes_and_no_longer() {
        let start = Instant::now();
        let mut history = History::new(start);
        let mut now = start;
        while now + STEP < start + Duration::from_secs(15 * 60) {
            now += STEP;
            history.record(totals(150, 15), now);
        }
        let chart = history.chart(&totals(150, 15), now);
        let (calls, rule) = (chart.of_calls(), chart.of_rule(RULE));
        assert_eq!([&calls["allowed"][0], &calls["denied"][0]], [30.0, 3.0]);
        assert_eq!([&rule["allowed"][0], &rule["denied"][0]], [10.0, 1.0]);

        history.record(totals(150, 15), now + STEP);
        let chart = history.chart(&totals(150, 15), now + STEP);
        assert_eq!(chart.of_calls()["allowed"], json!(vec![0.0; 180]));
        assert_eq!(chart.of_rule(RULE)["allowed"], json!(vec![0.0; 60]));
    }

    #[test]
    fn a_late_sample_is_spread_over_its_steps_and_the_newest_calls_show_at_once() {
        let start = Instant::now();
        let mut history = History::new(start);
        history.record(totals(50, 0), start + STEP);
        history.record(totals(80, 0), start + 4 * STEP);
        let chart = history.chart(&totals(81, 0), start + 4 * STEP);
        assert_eq!(chart.of_calls()["allowed"], json!([10.0, 2.0, 2.0, 2.0, 0.2]));

        history.record(totals(0, 0), start + 1_000_000 * STEP);
        assert_eq!(history.bars.len(), MAX_BARS - 1);
        assert!(history.bars.iter().all(|bar| bar.calls == [0.0; 4] && bar.rules.is_empty()));
    }

    #[test]
    fn a_bar_keeps_only_the_busiest_rules() {
        let rules = (1..=5000).map(|id| (id, [id, 0])).collect();
        let bar = Bar::between(&Totals::default(), &Totals { calls: [0; 4], rules }, STEP);
        assert_eq!(bar.rules.len(), MAX_RULES_PER_BAR);
        assert_eq!(bar.rules[&5000], [1000.0, 0.0]);
    }
}
