//! Metrics, traces, events and logs, and the masking of secrets in them.

mod decision_log;
mod event_delivery;
mod events;
mod leases;
mod metrics;
mod secrets;
mod stalled_output;
mod statsd;
mod traces;
