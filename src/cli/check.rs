//! `weir check`.

use std::process::ExitCode;

use clap::Args;

use super::{Input, print};
use crate::config::one_line;
use crate::source::{Report, State};

#[derive(Args)]
pub struct Check {
    #[command(flatten)]
    input: Input,
    /// Print a JSON list, with one object for each document.
    #[arg(long)]
    json: bool,
    /// Fail on warnings too, and on finding no document that would be in force.
    #[arg(long)]
    strict: bool,
}

impl Check {
    pub fn run(&self) -> anyhow::Result<ExitCode> {
        let reports = self.input.load(true)?.reports;
        print(&match self.json {
            true => serde_json::to_string_pretty(&reports)? + "\n",
            false if reports.is_empty() => "no rate limit documents were found\n".to_owned(),
            false => reports.iter().map(describe).collect(),
        })?;
        let fails = |report: &Report| {
            report.state == State::Rejected || self.strict && !report.warnings.is_empty()
        };
        let failed =
            reports.iter().any(fails) || self.strict && reports.iter().all(Report::is_left_out);
        Ok(if failed { ExitCode::FAILURE } else { ExitCode::SUCCESS })
    }
}

fn describe(report: &Report) -> String {
    let state = if report.state == State::Accepted { "ACCEPTED" } else { "REJECTED" };
    let heading = [state, &report.file, report.kind, &report.name].join("  ");
    let message = Some(format!("  {}", report.message)).filter(|_| !report.message.is_empty());
    let warnings = report.warnings.iter().map(|warning| format!("  warning: {warning}"));
    [heading]
        .into_iter()
        .chain(message)
        .chain(warnings)
        .map(|line| one_line(line.trim_end()) + "\n")
        .collect()
}
