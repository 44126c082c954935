//! The metrics that are read from other parts at the moment of a scrape.

use prometheus::proto::MetricFamily;

use super::family::{counter, gauge, measure};

/// Values that other parts keep, and that are copied here for one scrape.
pub struct ScrapeValues {
    pub clean_loads: u64,
    pub loads_with_rejections: u64,
    pub accepted_documents: u64,
    pub rejected_documents: u64,
    /// Each Redis node, and whether its breaker is open.
    pub nodes: Vec<(String, bool)>,
    /// Each remote source of config, and whether it is connected.
    pub sources: Vec<(&'static str, bool)>,
    /// Each Redis node, with the bytes that it uses and its `maxmemory`, which is 0 if it has none.
    pub store_memory: Vec<(String, u64, u64)>,
    pub has_admin_records: bool,
    pub clock_skew: f64,
    pub live_counters: u64,
    pub evictions: u64,
    /// Each reason for which the gRPC port turns a caller away, and how often it has.
    pub refusals: Vec<(&'static str, u64)>,
    pub shed_calls: u64,
    /// Each sink, with its events sent and dropped.
    pub sinks: Vec<(String, u64, u64)>,
}

impl ScrapeValues {
    pub(super) fn families(&self) -> Vec<MetricFamily> {
        let one = |value| [(vec![], value)];
        let nodes =
            self.nodes.iter().map(|(node, open)| (vec![("node", &**node)], u64::from(*open)));
        let memory = self.store_memory.iter();
        let used = memory.clone().map(|(node, used, _)| (vec![("node", &**node)], *used));
        let bounded = memory.filter(|(_, _, max)| *max > 0);
        let max = bounded.map(|(node, _, max)| (vec![("node", &**node)], *max));
        let sent = self.sinks.iter().map(|(sink, sent, _)| (vec![("sink", &**sink)], *sent));
        let dropped =
            self.sinks.iter().map(|(sink, _, dropped)| (vec![("sink", &**sink)], *dropped));
        vec![
            counter(
                "ratelimit_service_config_load_success",
                "Loads that accepted every document.",
                one(self.clean_loads),
            ),
            counter(
                "ratelimit_service_config_load_error",
                "Loads that rejected a document.",
                one(self.loads_with_rejections),
            ),
            gauge(
                "weir_accepted_documents",
                "Config documents that are accepted now.",
                one(self.accepted_documents),
            ),
            gauge(
                "weir_rejected_documents",
                "Config documents that are rejected now.",
                one(self.rejected_documents),
            ),
            gauge("weir_store_breaker_open", "1 while a Redis node is failing.", nodes),
            gauge("weir_store_memory_used_bytes", "The memory that a Redis node uses.", used),
            gauge("weir_store_memory_max_bytes", "A Redis node's maxmemory, if it has one.", max),
            gauge(
                "weir_source_connected",
                "0 while a source of config is not connected, so the config may be stale.",
                self.sources.iter().map(|(source, is_connected)| {
                    (vec![("source", *source)], u64::from(*is_connected))
                }),
            ),
            gauge(
                "weir_admin_records_loaded",
                "0 until this replica has read the admin records.",
                one(self.has_admin_records.into()),
            ),
            measure(
                "weir_clock_skew_seconds",
                "How far this machine's clock is ahead of the store's.",
                self.clock_skew,
            ),
            gauge(
                "weir_live_counters",
                "Counters in this replica's memory.",
                one(self.live_counters),
            ),
            counter(
                "weir_evicted_counters_total",
                "Live counters dropped to stay under --max-counters.",
                one(self.evictions),
            ),
            counter(
                "weir_shed_calls_total",
                "Calls that were shed under overload, or were cancelled before their turn.",
                one(self.shed_calls),
            ),
            counter(
                "weir_refused_calls_total",
                "Calls and connections that the gRPC port turned away before any decision.",
                self.refusals.iter().map(|(reason, total)| (vec![("reason", *reason)], *total)),
            ),
            counter("weir_events_sent_total", "Events that a sink took.", sent),
            counter("weir_events_dropped_total", "Events that never reached a sink.", dropped),
        ]
    }
}
