//! `weir admin usage`, `top` and `reset`.

use chrono::SecondsFormat;
use clap::Args;
use http::Method;
use serde_json::json;

use super::client::{Answer, Client};
use super::report::Report;
use super::scope::{Scope, Within};
use super::{Why, words};
use crate::admin::{Cleared, CounterUsage, Counters};

#[derive(Args)]
pub struct Usage {
    #[command(flatten)]
    scope: Scope,
}

#[derive(Args)]
pub struct Top {
    #[command(flatten)]
    within: Within,
    /// How many to show.
    #[arg(long, value_name = "NUMBER", default_value_t = 20)]
    count: usize,
}

#[derive(Args)]
pub struct Reset {
    #[command(flatten)]
    scope: Scope,
    #[command(flatten)]
    why: Why,
}

impl Usage {
    pub fn run(self, client: &Client) -> anyhow::Result<Report> {
        let answer = client.get(&format!("/admin/usage?{}", self.scope.query()?))?;
        let none = format!("Found no live counter for {}.", self.scope.describe());
        show(answer, &none)
    }
}

impl Top {
    pub fn run(self, client: &Client) -> anyhow::Result<Report> {
        let answer =
            client.get(&format!("/admin/top?count={}{}", self.count, self.within.query()))?;
        show(answer, &format!("Found no live counter{}.", self.within.describe()))
    }
}

impl Reset {
    pub fn run(self, client: &Client) -> anyhow::Result<Report> {
        let mut body = self.scope.body()?;
        body["reason"] = json!(self.why.reason);
        let answer = client.send(Method::POST, "/admin/usage/reset", body)?;
        let Cleared { cleared, complete, .. } = answer.read()?;
        let has_failed = !complete || cleared == 0 && answer.warning.is_some();
        let whose = self.scope.describe();
        let line = match cleared {
            0 => format!("Nothing changed: found no live counter for {whose}."),
            _ => format!("Cleared {} of {whose}.", words::plural(cleared as u64, "counter")),
        };
        let report = Report::new(answer).line(line).warn(incomplete(complete));
        Ok(report.failed_if(has_failed))
    }
}

fn show(answer: Answer, none: &str) -> anyhow::Result<Report> {
    let Counters { counters, complete, .. } = answer.read()?;
    let heading =
        ["DOMAIN", "RULE", "ENTRIES", "USED", "HELD", "LEFT", "LIMIT", "RESETS IN", "NOTE"];
    let rows = counters.into_iter().map(row);
    Ok(Report::new(answer).table(heading, rows, none).warn(incomplete(complete)))
}

fn incomplete(complete: bool) -> Option<String> {
    (!complete).then(|| {
        "the search was not complete, so it may have missed counters; narrow it with --domain, or \
         give all of a rule's entries"
            .into()
    })
}

fn row(counter: CounterUsage) -> [String; 9] {
    let state = match (counter.shadow, counter.remaining) {
        _ if counter.allowlisted => Some("allowlisted".into()),
        (true, _) => Some("shadow mode".into()),
        (false, _) if counter.banned_until.is_some() => None,
        (false, 0) if counter.quota_mode => Some("OVER QUOTA".into()),
        (false, 0) => Some("LIMITED".into()),
        (false, _) => None,
    };
    let ban = counter.banned_until.map(|end| {
        let verb = if state.is_none() { "BANNED" } else { "would be banned" };
        format!("{verb} until {}", end.to_rfc3339_opts(SecondsFormat::Secs, true))
    });
    let caller_limit = counter.caller_limit.then(|| "the caller's own limit".into());
    let notes = state
        .into_iter()
        .chain(ban)
        .chain(caller_limit)
        .chain(counter.override_id.map(|id| format!("override {id}")));
    let limit = words::allowance(counter.limit, &counter.period, counter.in_flight);
    let has_reset = !counter.in_flight || counter.banned_until.is_some();
    let entries = counter.entries.iter();
    [
        counter.domain,
        counter.rule,
        words::entries(entries.map(|(key, value)| (key, value.as_str().unwrap_or_default()))),
        counter.used.to_string(),
        counter.held.map(|held| held.to_string()).unwrap_or_default(),
        counter.remaining.to_string(),
        limit,
        if has_reset { words::roughly(counter.reset_seconds) } else { String::new() },
        notes.collect::<Vec<_>>().join(", "),
    ]
}
