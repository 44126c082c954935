//! `weir admin override`.

use chrono::{DateTime, Utc};
use clap::{ArgGroup, Args, Subcommand};
use http::Method;
use serde_json::json;

use super::client::{Client, segment};
use super::report::Report;
use super::scope::{Scope, Within};
use super::{Why, words};
use crate::admin::{LimitChange, OverrideSet};
use crate::policy::short_hash;
use crate::registry::OverrideRecord;

const ROUTE: &str = "/admin/overrides";

#[derive(Subcommand)]
pub enum Override {
    /// Change an identity's limits for a time. Setting it again replaces it.
    Set(Set),
    /// Show those in force, with their time left.
    List,
    /// End one now. The usage is kept.
    Delete {
        /// The override's id, as `list` shows it.
        id: String,
        #[command(flatten)]
        why: Why,
    },
}

#[derive(Args)]
#[command(group(ArgGroup::new("change").required(true)), group(ArgGroup::new("end").required(true)))]
pub struct Set {
    #[command(flatten)]
    scope: Scope,
    /// The new limit of each rule. 0 blocks.
    #[arg(long, group = "change", value_name = "NUMBER")]
    amount: Option<u64>,
    /// Multiply each rule's limit by this.
    #[arg(long, group = "change", value_name = "NUMBER", value_parser = factor)]
    factor: Option<f64>,
    /// How long it lasts, such as 90m.
    #[arg(long, group = "end", value_name = "TIME", value_parser = words::parse_seconds)]
    ttl: Option<u32>,
    /// When it ends, such as 2030-01-31T18:00:00Z.
    #[arg(long, group = "end", value_name = "DATE")]
    expires_at: Option<DateTime<Utc>>,
    /// Why, for the audit log and the list.
    #[arg(long, value_name = "TEXT")]
    reason: String,
    /// Its name. By default one is made from the identity, domain and rule.
    #[arg(long)]
    id: Option<String>,
}

impl Override {
    pub fn run(self, client: &Client) -> anyhow::Result<Report> {
        match self {
            Self::Set(set) => set.run(client),
            Self::List => list(client),
            Self::Delete { id, why } => {
                let path = format!("{ROUTE}/{}", segment(&id)?);
                let old = find(client, &id)?;
                let answer = client.send(Method::DELETE, &path, why)?;
                let was = old.map(|old| format!(" ({})", summary(&old))).unwrap_or_default();
                let line = format!("Ended the override {id}{was}. The usage is kept.");
                Ok(Report::new(answer).json(json!({"deleted": id})).line(line))
            }
        }
    }
}

impl Set {
    fn run(self, client: &Client) -> anyhow::Result<Report> {
        let mut body = self.scope.body()?;
        // Ids are logged whole, so one must not hold a value, which may be an API key.
        let id = self.id.unwrap_or_else(|| short_hash(body.to_string(), 6));
        body["amount"] = json!(self.amount);
        body["factor"] = json!(self.factor);
        body["ttl"] = json!(self.ttl.map(|seconds| format!("{seconds}s")));
        body["expires_at"] = json!(self.expires_at);
        body["reason"] = json!(self.reason);
        let path = format!("{ROUTE}/{}", segment(&id)?);
        let old = find(client, &id)?;
        let answer = client.send(Method::PUT, &path, body)?;
        let OverrideSet { record: new, changes, .. } = answer.read()?;

        let left = words::time_left(new.expires_at);
        let mut report = Report::new(answer)
            .line(format!("Set the override {id} ({}) for {left}.", summary(&new)));
        if let Some(old) = old {
            report = report.line(format!("It replaces: {}.", summary(&old)));
        }
        let rows = changes.into_iter().map(
            |LimitChange { domain, rule, period, in_flight, from, to, .. }| {
                let rate = |amount| words::allowance(amount, &period, in_flight);
                let now = if to == 0 { "blocked".into() } else { rate(to) };
                [domain, rule, rate(from), now]
            },
        );
        Ok(report.table(["DOMAIN", "RULE", "USUALLY", "NOW"], rows, "It matches no rule."))
    }
}

fn list(client: &Client) -> anyhow::Result<Report> {
    let answer = client.get(ROUTE)?;
    let rows = answer.read::<Vec<OverrideRecord>>()?.into_iter().map(|record| {
        let (whom, change, left) =
            (whom(&record), change(&record), words::time_left(record.expires_at));
        [record.id, whom, change, left, record.created_by, record.reason]
    });
    let heading = ["ID", "FOR", "CHANGE", "ENDS IN", "BY", "REASON"];
    Ok(Report::new(answer).table(heading, rows, "No override is in force."))
}

fn find(client: &Client, id: &str) -> anyhow::Result<Option<OverrideRecord>> {
    Ok(client.get(ROUTE)?.read::<Vec<OverrideRecord>>()?.into_iter().find(|record| record.id == id))
}

fn summary(record: &OverrideRecord) -> String {
    format!("{}: {}", whom(record), change(record))
}

fn whom(record: &OverrideRecord) -> String {
    let within = Within { domain: record.domain.clone(), rule: record.rule.clone() };
    words::entries(&record.entries) + &within.describe()
}

fn change(record: &OverrideRecord) -> String {
    match (record.amount, record.factor.unwrap_or(1.0)) {
        (Some(0), _) | (None, 0.0) => "blocked".into(),
        (Some(amount), _) => format!("limit {amount}"),
        (None, factor) => format!("{factor} times the limit"),
    }
}

/// JSON has no infinity.
fn factor(text: &str) -> Result<f64, &'static str> {
    let number = text.parse().ok().filter(|number: &f64| number.is_finite() && *number >= 0.0);
    number.ok_or("expected a number such as 2 or 0.5")
}
