//! Metric families for numbers that are kept elsewhere and read at a scrape.

use prometheus::proto::{Counter, Gauge, LabelPair, Metric, MetricFamily, MetricType};

pub type Sample<'a> = (Vec<(&'a str, &'a str)>, u64);

pub fn counter<'a>(
    name: &str,
    help: &str,
    samples: impl IntoIterator<Item = Sample<'a>>,
) -> MetricFamily {
    family(name, help, MetricType::COUNTER, samples, |metric, value| {
        let mut counter = Counter::default();
        counter.set_value(value);
        metric.set_counter(counter);
    })
}

pub fn gauge<'a>(
    name: &str,
    help: &str,
    samples: impl IntoIterator<Item = Sample<'a>>,
) -> MetricFamily {
    family(name, help, MetricType::GAUGE, samples, set_gauge)
}

/// A gauge with one value, which need not be whole.
pub fn measure(name: &str, help: &str, value: f64) -> MetricFamily {
    let mut family = gauge(name, help, []);
    let mut metric = Metric::default();
    set_gauge(&mut metric, value);
    family.set_metric(vec![metric]);
    family
}

fn set_gauge(metric: &mut Metric, value: f64) {
    let mut gauge = Gauge::default();
    gauge.set_value(value);
    metric.set_gauge(gauge);
}

fn family<'a>(
    name: &str,
    help: &str,
    kind: MetricType,
    samples: impl IntoIterator<Item = Sample<'a>>,
    set: fn(&mut Metric, f64),
) -> MetricFamily {
    let label = |(name, value): (&str, &str)| {
        let mut label = LabelPair::default();
        label.set_name(name.into());
        label.set_value(value.into());
        label
    };
    let metric = |(labels, value): Sample<'_>| {
        let mut metric = Metric::from_label(
            labels.into_iter().filter(|(_, value)| !value.is_empty()).map(label).collect(),
        );
        set(&mut metric, value as f64);
        metric
    };
    let mut family = MetricFamily::default();
    family.set_name(name.into());
    family.set_help(help.into());
    family.set_field_type(kind);
    family.set_metric(samples.into_iter().map(metric).collect());
    family
}
