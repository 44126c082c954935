//! `weir check` reads config files, and reports what a server would make of each document.

use std::process::ExitCode;

use clap::Args;

use super::inputs::{ConfigFiles, EnvoyFiles, Purpose};
use super::{note, print};
use crate::analysis::{lint_gateway, shared_limit_notes};
use crate::config::one_line;
use crate::policy::{Policy, Secrets};
use crate::source::{Report, Snapshot, State};

#[derive(Args)]
pub struct Check {
    #[command(flatten)]
    input: ConfigFiles,
    #[command(flatten)]
    envoy: EnvoyFiles,
    /// Print a JSON list, with one object for each document.
    #[arg(long)]
    json: bool,
    /// Fail on warnings too, and on finding no document that would be in force.
    #[arg(long)]
    strict: bool,
}

impl Check {
    pub fn run(&self) -> anyhow::Result<ExitCode> {
        let (Snapshot { policy, mut reports, .. }, _) =
            self.input.load(Purpose::Check, &self.envoy)?;
        let has_rules = !reports.iter().all(Report::is_left_out);
        if self.envoy.is_given() {
            reports.push(self.check_envoy(&policy));
        } else {
            for text in shared_limit_notes(&policy, &Secrets::none()) {
                note(&format!("note: {text}"));
            }
        }
        if self.json {
            print(&(serde_json::to_string_pretty(&reports)? + "\n"))?;
        } else if reports.is_empty() {
            print("no rate limit documents were found\n")?;
        } else {
            print(&reports.iter().map(describe).collect::<String>())?;
        }
        let fails = |report: &Report| {
            report.state == State::Rejected || self.strict && !report.warnings.is_empty()
        };
        let failed = reports.iter().any(fails) || self.strict && !has_rules;
        Ok(if failed { ExitCode::FAILURE } else { ExitCode::SUCCESS })
    }

    /// Reports on Envoy's config as on one more document.
    fn check_envoy(&self, policy: &Policy) -> Report {
        let mut report = Report {
            file: self.envoy.names().into(),
            kind: "EnvoyConfig",
            name: String::new(),
            state: State::Accepted,
            message: String::new(),
            warnings: Vec::new(),
            revision: 0,
        };
        match self.envoy.read() {
            Ok(gateway) => {
                let findings = lint_gateway(policy, &gateway, &self.envoy.secrets());
                for text in findings.notes {
                    note(&format!("note: {text}"));
                }
                report.warnings = findings.warnings;
            }
            Err(error) => (report.state, report.message) = (State::Rejected, format!("{error:#}")),
        }
        report
    }
}

fn describe(report: &Report) -> String {
    let state = if report.state == State::Accepted { "ACCEPTED" } else { "REJECTED" };
    let mut lines = vec![[state, &report.file, report.kind, &report.name].join("  ")];
    if !report.message.is_empty() {
        lines.push(format!("  {}", report.message));
    }
    lines.extend(report.warnings.iter().map(|warning| format!("  warning: {warning}")));
    lines.iter().map(|line| one_line(line.trim_end()) + "\n").collect()
}
