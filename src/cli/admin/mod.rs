//! `weir admin`: a running server's admin API, from a terminal.
//!
//! `usage`, `overrides`, `allow`, `quota`, `limits`, `unmatched` and `export` are the subcommands, and
//! `scope` has the arguments that they share. `connection` and `client` make the calls, and
//! `failure` explains a call that failed. `report` and `words` print the answers.

mod allow;
mod client;
mod connection;
mod export;
mod failure;
mod limits;
mod overrides;
mod quota;
mod report;
mod scope;
mod unmatched;
mod usage;
pub(super) mod words;

use std::process::ExitCode;

use clap::{Args, Subcommand};

use super::compat::Variables;

#[derive(Args)]
#[command(after_help = "Each flag under Server is also a variable: --server is WEIR_SERVER.")]
pub struct Admin {
    #[command(subcommand)]
    task: Task,
    /// Print the answer as JSON.
    #[arg(long, global = true)]
    json: bool,
    #[command(flatten)]
    connection: connection::Connection,
}

#[derive(Subcommand)]
enum Task {
    /// Show one identity's live counters. Nothing is counted.
    Usage(usage::Usage),
    /// Show the fullest counters. This searches the whole store.
    Top(usage::Top),
    /// Clear one identity's counters.
    Reset(usage::Reset),
    /// Raise, lower or block one identity for a time, and keep its usage.
    #[command(subcommand)]
    Override(overrides::Override),
    /// Exempt an address or a user from every limit.
    #[command(subcommand)]
    Allow(allow::Allow),
    /// Manage monthly quotas by API key.
    #[command(subcommand)]
    Quota(quota::Quota),
    /// Manage runtime limits.
    #[command(subcommand)]
    Limits(limits::Limits),
    /// Show the shapes of descriptors that matched no rule on this replica.
    Unmatched,
    /// Print the rules in force as a config file, for check, explain, replay and test.
    Export,
}

/// Why a change is made, where that may be left out.
#[derive(Args, serde::Serialize)]
struct Why {
    /// Why, for the audit log.
    #[arg(long, value_name = "TEXT")]
    reason: Option<String>,
}

impl Admin {
    pub fn run(self, variables: &Variables) -> anyhow::Result<ExitCode> {
        let client = &self.connection.client(variables)?;
        let report = match self.task {
            Task::Usage(usage) => usage.run(client),
            Task::Top(top) => top.run(client),
            Task::Reset(reset) => reset.run(client),
            Task::Override(task) => task.run(client),
            Task::Allow(task) => task.run(client),
            Task::Quota(task) => task.run(client),
            Task::Limits(task) => task.run(client),
            Task::Unmatched => unmatched::run(client),
            Task::Export => export::run(client),
        };
        report?.print(self.json)
    }
}
