//! `weir admin export`.

use super::client::Client;
use super::report::Report;
use crate::http::Export;

pub fn run(client: &Client) -> anyhow::Result<Report> {
    let answer = client.get("/admin/export")?;
    let Export { documents, .. } = answer.read()?;
    let mut report = Report::new(answer);
    for document in &documents {
        report = report.line("---").line(format!("# From {}", document.source));
        for line in document.yaml.lines() {
            report = report.line(line);
        }
    }
    let is_empty = documents.is_empty();
    Ok(report
        .warn(is_empty.then(|| "the server has no document in force".into()))
        .failed_if(is_empty))
}
