//! The Helm chart and the other files under `deploy/`.

mod helm_chart;
mod manifests;
