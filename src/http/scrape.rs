//! `GET /metrics`.

use axum::response::IntoResponse;
use http::header;

use super::{ApiError, App, State};
use crate::observe::metrics::ScrapeValues;
use crate::source;

/// Prometheus metrics
#[utoipa::path(get, path = "/metrics", tag = "status", responses((status = 200, description = "In the text format", body = String)))]
pub async fn metrics(app: State) -> Result<impl IntoResponse, ApiError> {
    // Thousands of series take milliseconds, which a decision on this thread should not wait for.
    let text =
        tokio::task::spawn_blocking(move || app.metrics.render(&gauges(&app), app.store.now()))
            .await;
    let text = text.map_err(ApiError::unavailable)?.map_err(ApiError::unavailable)?;
    Ok(([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], text))
}

fn gauges(app: &App) -> ScrapeValues {
    let reports = app.publisher.reports();
    let memory = app.memory.as_deref();
    let rejected = reports.iter().filter(|report| report.state == source::State::Rejected).count();
    let (clean_loads, loads_with_rejections) = app.publisher.loads();
    ScrapeValues {
        clean_loads,
        loads_with_rejections,
        accepted_documents: (reports.len() - rejected) as u64,
        rejected_documents: rejected as u64,
        nodes: app
            .store
            .nodes()
            .into_iter()
            .map(|node| (node.name, node.failure.is_some()))
            .collect(),
        sources: app
            .publisher
            .remotes()
            .map(|contact| (contact.source, contact.is_connected()))
            .collect(),
        store_memory: app
            .admin
            .memory
            .readings()
            .into_iter()
            .map(|reading| (reading.name, reading.used_bytes, reading.max_bytes))
            .collect(),
        has_admin_records: app.registry.require_loaded().is_ok(),
        clock_skew: app.store.clock_skew(),
        live_counters: memory.map_or(0, |memory| memory.live_counters() as u64),
        evictions: memory.map_or(0, |memory| memory.evictions()),
        shed_calls: app.refusals.shed(),
        refusals: app.refusals.totals(),
        sinks: app.events.totals(),
    }
}
