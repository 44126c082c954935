//! The page's charts, as SVG. Only numbers and times go into them.

use std::time::Duration;

use super::{Report, Step, Time, Usage, count, number};
use crate::policy::Timestamp;

pub const WIDE: f64 = 1040.0;
pub const HALF: f64 = 510.0;
const LEFT: f64 = 64.0;
const TOP: f64 = 20.0;
const BOTTOM: f64 = 160.0;

/// A chart that is being drawn. Positions run from 0 to 1, from the left and from the bottom.
struct Plot {
    width: f64,
    marks: String,
}

impl Plot {
    /// `top` is what the full height stands for.
    fn new(width: f64, top: u64) -> Self {
        let line = |(y, value): (f64, u64)| {
            format!(
                r#"<path class="grid" d="M{LEFT} {y}H{width}"/><text x="{}" y="{}" text-anchor="end">{}</text>"#,
                LEFT - 8.0,
                y + 4.0,
                number(value)
            )
        };
        Self { width, marks: [(TOP, top), (BOTTOM, 0)].map(line).concat() }
    }

    fn x(&self, position: f64) -> f64 {
        LEFT + position * (self.width - LEFT)
    }

    /// Even the smallest bar is visible, since one denial in a million matters.
    fn bar(&mut self, class: &str, (from, to): (f64, f64), height: f64, tooltip: &str) {
        let (x, height) = (self.x(from), (height * (BOTTOM - TOP)).max(2.0));
        let width = ((self.x(to) - x) * 0.88).max(1.0);
        self.marks += &format!(
            r#"<rect class="{class}" x="{x:.1}" y="{:.1}" width="{width:.1}" height="{height:.1}"><title>{tooltip}</title></rect>"#,
            BOTTOM - height
        );
    }

    fn label(&mut self, position: f64, y: f64, text: &str) {
        let anchor = match position {
            ..0.1 => "start",
            0.9.. => "end",
            _ => "middle",
        };
        self.marks += &format!(
            r#"<text x="{:.1}" y="{y}" text-anchor="{anchor}">{text}</text>"#,
            self.x(position)
        );
    }

    fn figure(self, name: &str, caption: &str) -> String {
        let Self { width, marks } = self;
        format!(
            r#"<figure><svg viewBox="0 0 {width} {}" role="img" aria-label="{name}">{marks}</svg><figcaption>{caption}</figcaption></figure>"#,
            BOTTOM + 24.0
        )
    }
}

/// Draws requests over time, on the axis of the whole report so that rules can be compared.
pub fn over_time(report: &Report, steps: &[Step], width: f64) -> String {
    let step_ms = report.step_seconds * 1000;
    let start = report.first.0.0 / step_ms * step_ms;
    let end = (report.last.0.0 / step_ms + 1) * step_ms;
    let position = |time: u64| time.saturating_sub(start) as f64 / (end - start) as f64;
    let top = steps.iter().map(|step| step.requests).max().unwrap_or(0).max(1);

    let mut plot = Plot::new(width, top);
    for Step { time, requests, denied } in steps {
        let tooltip =
            format!("{time}: {}, {} denied", count(*requests, "request"), number(*denied));
        let span = (position(time.0.0), position(time.0.0 + step_ms));
        for (class, value) in [("within", *requests), ("over", *denied)] {
            if value > 0 {
                plot.bar(class, span, value as f64 / top as f64, &tooltip);
            }
        }
    }
    for time in [start, end] {
        plot.label(position(time), BOTTOM + 18.0, &Time(Timestamp(time)).to_string());
    }
    let step = humantime::format_duration(Duration::from_millis(step_ms));
    let caption = format!(
        r#"Requests in each {step}, in UTC: <b class="within">allowed</b> <b class="over">denied</b>"#
    );
    plot.figure("Requests and denials over time", &caption)
}

/// Both axes are logarithmic: most identities use little, and the few that matter use a lot.
pub fn peak_histogram(usage: &Usage, amount: Option<u64>, is_in_flight: bool) -> String {
    let highest = usage.bands.last().map_or(0, |band| band.to).max(amount.unwrap_or(0));
    let end = (highest as f64 * 1.5 + 2.0).ln();
    let position = |value: u64| (value.max(1) as f64).ln() / end;
    let top = usage.bands.iter().map(|band| band.identities).max().unwrap_or(1);

    let mut plot = Plot::new(HALF, top);
    for band in &usage.bands {
        let class = if amount.is_some_and(|amount| band.from > amount) { "over" } else { "within" };
        let tooltip = format!(
            "A peak of {} to {}: {}",
            number(band.from),
            number(band.to),
            number(band.identities)
        );
        let height = (band.identities as f64).ln_1p() / (top as f64).ln_1p();
        plot.bar(class, (position(band.from), position(band.to + 1)), height, &tooltip);
    }
    let stride = match highest {
        ..=100_000 => 10,
        100_001..=1_000_000_000 => 1000,
        _ => 1_000_000,
    };
    let ticks = std::iter::successors(Some(1u64), |tick| tick.checked_mul(stride));
    for tick in ticks.take_while(|tick| position(*tick) <= 1.0) {
        plot.label(position(tick), BOTTOM + 18.0, &number(tick));
    }
    if let Some(amount) = amount {
        plot.marks += &format!(
            r#"<path class="limit" d="M{:.1} {}V{BOTTOM}"/>"#,
            plot.x(position(amount + 1)),
            TOP - 4.0
        );
        plot.label(position(amount + 1), TOP - 8.0, &format!("limit {}", number(amount)));
    }
    let measure = if is_in_flight { "in flight" } else { "in a period" };
    let caption = format!(
        r#"Identities by their peak {measure}, on log scales: <b class="within">within</b> <b class="over">over</b>"#
    );
    plot.figure("The spread of use against the limit", &caption)
}
