//! Sets up logging to standard error, through a queue that never blocks.

use std::io::{self, IsTerminal, Write};
use std::sync::Arc;

use clap::{Args, ValueEnum};
use serde_json::{Map, Value};
use tracing::Metadata;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::MakeWriter;
use tracing_subscriber::prelude::*;

use crate::admin::AUDIT;
use crate::config::one_line;
use crate::observe::log_queue::{LineKind, LogQueue};

#[derive(Args)]
#[command(next_help_heading = "Logs")]
pub struct Logging {
    /// The least severe level to log: error, warn, info, debug or trace.
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    log_level: LevelFilter,
    /// How to write each line.
    #[arg(long, value_name = "FORMAT", default_value = "text", ignore_case = true)]
    log_format: Format,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Format {
    Text,
    Json,
}

impl Logging {
    fn is_json(&self) -> bool {
        self.log_format == Format::Json
    }

    /// Logs the error that ends the server, in the log's format and whatever its level.
    pub fn report_fatal(&self, queue: &LogQueue, error: &anyhow::Error) {
        if self.is_json() && tracing::enabled!(tracing::Level::ERROR) {
            tracing::error!("{error:#}");
        } else {
            let line = one_line(&format!("error: {error:#}")) + "\n";
            queue.push(LineKind::Other, line.as_bytes());
        }
    }

    /// `has_compat_fields` adds envoyproxy/ratelimit's fields to each line of JSON.
    pub fn start(&self, has_compat_fields: bool) -> io::Result<Arc<LogQueue>> {
        // Other crates' finer levels may print what they send, secrets included.
        let others = self.log_level.min(LevelFilter::WARN);
        // This client logs every try of an outage, which Weir reports once.
        let client = if self.log_level >= LevelFilter::DEBUG { others } else { LevelFilter::OFF };
        let filter = Targets::new()
            .with_default(others)
            .with_target("kube_client::client", client)
            .with_target("weir", self.log_level)
            .with_target(AUDIT, LevelFilter::INFO);
        let queue = Arc::new(LogQueue::start(io::stderr())?);
        let has_compat_fields = has_compat_fields && self.is_json();
        let lines = tracing_subscriber::fmt::layer()
            .with_writer(Output { queue: queue.clone(), has_compat_fields })
            .with_target(false)
            .log_internal_errors(false);
        let lines = match self.log_format {
            Format::Text => lines.with_ansi(io::stderr().is_terminal()).boxed(),
            Format::Json => lines.json().flatten_event(true).boxed(),
        };
        tracing_subscriber::registry().with(lines).with(filter).init();
        Ok(queue)
    }
}

/// Where the formatted lines go.
struct Output {
    queue: Arc<LogQueue>,
    has_compat_fields: bool,
}

/// Queues lines of one kind. Each write must be one whole line.
struct LineWriter<'a> {
    output: &'a Output,
    kind: LineKind,
}

impl<'a> MakeWriter<'a> for Output {
    type Writer = LineWriter<'a>;

    fn make_writer(&'a self) -> LineWriter<'a> {
        LineWriter { output: self, kind: LineKind::Other }
    }

    fn make_writer_for(&'a self, metadata: &Metadata<'_>) -> LineWriter<'a> {
        let kind = if metadata.target() == AUDIT { LineKind::Audit } else { LineKind::Other };
        LineWriter { output: self, kind }
    }
}

impl Write for LineWriter<'_> {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        if self.output.has_compat_fields {
            self.output.queue.push(self.kind, with_compat_fields(line)?.as_bytes());
        } else {
            self.output.queue.push(self.kind, line);
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Adds envoyproxy/ratelimit's fields to a line of JSON.
fn with_compat_fields(line: &[u8]) -> io::Result<String> {
    let mut fields: Map<String, Value> = serde_json::from_slice(line)?;
    for name in ["timestamp", "message"] {
        fields.insert(format!("@{name}"), fields.get(name).cloned().unwrap_or_default());
    }
    if let Some(Value::String(level)) = fields.get_mut("level") {
        *level = if level == "WARN" { "warning".into() } else { level.to_ascii_lowercase() };
    }
    Ok(format!("{}\n", Value::Object(fields)))
}
