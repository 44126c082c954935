//! `weir admin allow`.

use chrono::{DateTime, TimeDelta, Utc};
use clap::{Args, Subcommand, ValueEnum};
use http::Method;
use serde::Serialize;
use serde_json::json;

use super::client::Client;
use super::report::Report;
use super::{Why, words};
use crate::registry::AllowlistEntry;

const ROUTE: &str = "/admin/rate-limit/allowlist";

#[derive(Subcommand)]
pub enum Allow {
    /// Let an address or user pass every limit, uncounted.
    Add {
        #[command(flatten)]
        subject: Subject,
        /// How long it lasts, such as 90m. By default, until it is removed.
        #[arg(long, value_name = "TIME", value_parser = words::parse_seconds)]
        ttl: Option<u32>,
        /// When it ends, such as 2030-01-31T18:00:00Z.
        #[arg(long, value_name = "DATE", conflicts_with = "ttl")]
        expires_at: Option<DateTime<Utc>>,
        /// Why, for the audit log and the list.
        #[arg(long, value_name = "TEXT")]
        reason: String,
    },
    /// Show the allowlist.
    List,
    /// Make the limits apply again.
    Remove {
        #[command(flatten)]
        subject: Subject,
        #[command(flatten)]
        why: Why,
    },
}

#[derive(Args)]
pub struct Subject {
    /// What the identifier is.
    #[arg(value_name = "TYPE")]
    kind: Kind,
    /// An IP address, a CIDR range or a user.
    identifier: String,
}

#[derive(Clone, Copy, Serialize, ValueEnum)]
#[serde(rename_all = "snake_case")]
enum Kind {
    Ip,
    #[value(name = "user_id", alias = "user")]
    UserId,
}

impl Allow {
    pub fn run(self, client: &Client) -> anyhow::Result<Report> {
        match self {
            Self::Add { subject: Subject { kind, identifier }, ttl, expires_at, reason } => {
                let end =
                    ttl.map(|ttl| words::now() + TimeDelta::seconds(ttl.into())).or(expires_at);
                let body = json!({"type": kind, "identifier": identifier, "reason": reason, "expires_at": end});
                let answer = client.send(Method::POST, ROUTE, body)?;
                let line = format!(
                    "{} is on the allowlist {}.",
                    answer.json["identifier"].as_str().unwrap_or(&identifier),
                    end.map_or("until it is removed".into(), |end| format!(
                        "for {}",
                        words::time_left(end)
                    ))
                );
                Ok(Report::new(answer).line(line))
            }
            Self::List => {
                let answer = client.get(ROUTE)?;
                let rows = answer.read::<Vec<AllowlistEntry>>()?.into_iter().map(|entry| {
                    let left = entry.expires_at.map_or("never".into(), words::time_left);
                    [
                        entry.kind.name().into(),
                        entry.identifier,
                        left,
                        entry.created_by,
                        entry.reason,
                    ]
                });
                let heading = ["TYPE", "IDENTIFIER", "ENDS IN", "BY", "REASON"];
                Ok(Report::new(answer).table(heading, rows, "The allowlist is empty."))
            }
            Self::Remove { subject: Subject { kind, identifier }, why } => {
                let body = json!({"type": kind, "identifier": identifier, "reason": why.reason});
                let report = Report::new(client.send(Method::DELETE, ROUTE, body)?);
                let line = format!("Removed {identifier} from the allowlist.");
                Ok(report.json(json!({"deleted": identifier})).line(line))
            }
        }
    }
}
