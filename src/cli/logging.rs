//! Sets up logging to standard error.

use std::io::{self, IsTerminal, Write};

use clap::{Args, ValueEnum};
use serde_json::{Map, Value};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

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
    pub fn is_json(&self) -> bool {
        self.log_format == Format::Json
    }

    /// `has_compat_fields` adds envoyproxy/ratelimit's fields to each line of JSON.
    pub fn start(&self, has_compat_fields: bool) {
        // Other crates' finer levels may print what they send, secrets included.
        let others = self.log_level.min(LevelFilter::WARN);
        // This client logs every try of an outage, which Weir reports once.
        let client = if self.log_level >= LevelFilter::DEBUG { others } else { LevelFilter::OFF };
        let filter = Targets::new()
            .with_default(others)
            .with_target("kube_client::client", client)
            .with_target("weir", self.log_level)
            .with_target(crate::admin::AUDIT, LevelFilter::INFO);
        let lines = tracing_subscriber::fmt::layer()
            .with_writer(io::stderr)
            .with_target(false)
            .log_internal_errors(false);
        let lines = match self.log_format {
            Format::Text => lines.with_ansi(io::stderr().is_terminal()).boxed(),
            Format::Json if has_compat_fields => {
                lines.json().flatten_event(true).with_writer(|| CompatFieldsWriter).boxed()
            }
            Format::Json => lines.json().flatten_event(true).boxed(),
        };
        tracing_subscriber::registry().with(lines).with(filter).init();
    }
}

/// Adds envoyproxy/ratelimit's fields to a line of JSON. Each write must be one whole line.
struct CompatFieldsWriter;

impl Write for CompatFieldsWriter {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let mut fields: Map<String, Value> = serde_json::from_slice(line)?;
        for name in ["timestamp", "message"] {
            fields.insert(format!("@{name}"), fields.get(name).cloned().unwrap_or_default());
        }
        if let Some(Value::String(level)) = fields.get_mut("level") {
            *level = if level == "WARN" { "warning".into() } else { level.to_ascii_lowercase() };
        }
        io::stderr().write_all(format!("{}\n", Value::Object(fields)).as_bytes())?;
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
