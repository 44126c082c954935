//! `weir admin quota`.

use clap::Subcommand;
use http::Method;
use serde_json::json;

use super::client::{Client, segment};
use super::report::Report;
use super::{Why, words};
use crate::admin;

#[derive(Subcommand)]
pub enum Quota {
    /// Give an API key a tier, or change its tier. Its usage is kept.
    Register {
        /// The API key, as requests send it.
        api_key: String,
        /// One of the server's --quota-tiers, such as starter.
        #[arg(long, value_name = "NAME")]
        tier: String,
        #[command(flatten)]
        why: Why,
    },
    /// Show a key's usage this month.
    Show {
        /// The API key, as requests send it.
        api_key: String,
    },
    /// Show every registered key.
    List,
    /// Set a key's usage to zero.
    Reset {
        /// The API key, as requests send it.
        api_key: String,
        #[command(flatten)]
        why: Why,
    },
    /// Take a key's quota away, so that none limits it.
    Unregister {
        /// The API key, as requests send it.
        api_key: String,
        #[command(flatten)]
        why: Why,
    },
}

impl Quota {
    pub fn run(self, client: &Client) -> anyhow::Result<Report> {
        let route = |key: &str| segment(key).map(|key| format!("/admin/rate-limit/quota/{key}"));
        // The quota is read only to say what changed. If the read fails for any reason but a new
        // key, the change will fail too.
        let current =
            |route: &str| client.get(route).and_then(|old| old.read::<admin::Quota>()).ok();
        match self {
            Self::Register { api_key, tier, why } => {
                let route = route(&api_key)?;
                let old = current(&route);
                let body = json!({"tier": tier, "reason": why.reason});
                let answer = client.send(Method::PUT, &format!("{route}/tier"), body)?;
                let report = Report::new(answer).line(match old.map(|old| old.tier) {
                    None => format!("Registered {api_key} in the tier {tier}."),
                    Some(old) if old == tier => {
                        format!("Nothing changed: {api_key} was in {tier}.")
                    }
                    Some(old) => {
                        format!("Moved {api_key} from {old} to {tier}. The usage is kept.")
                    }
                });
                Ok(table(report, current(&route), "Its usage cannot be read just now."))
            }
            Self::Show { api_key } => {
                let answer = client.get(&route(&api_key)?)?;
                let quota = answer.read()?;
                Ok(table(Report::new(answer), [quota], ""))
            }
            Self::List => {
                let answer = client.get("/admin/rate-limit/quotas")?;
                let all: Vec<_> = answer.read()?;
                Ok(table(Report::new(answer), all, "No API key is registered."))
            }
            Self::Reset { api_key, why } => {
                let route = route(&api_key)?;
                let was = current(&route).map(|old| format!(" from {}", old.usage));
                let answer = client.send(Method::POST, &format!("{route}/reset"), why)?;
                let line = format!("Set the usage of {api_key}{} to 0.", was.unwrap_or_default());
                Ok(Report::new(answer).line(line))
            }
            Self::Unregister { api_key, why } => {
                let answer = client.send(Method::DELETE, &route(&api_key)?, why)?;
                let line = format!("Unregistered {api_key}. No quota limits it now.");
                Ok(Report::new(answer).json(json!({"deleted": api_key})).line(line))
            }
        }
    }
}

fn table(report: Report, all: impl IntoIterator<Item = admin::Quota>, otherwise: &str) -> Report {
    let rows = all.into_iter().map(|quota| {
        let limit = format!("{} per month", quota.limit);
        let left = words::time_left(quota.reset_at);
        [
            quota.api_key_id,
            quota.tier,
            quota.usage.to_string(),
            quota.remaining.to_string(),
            limit,
            left,
        ]
    });
    report.table(["API KEY", "TIER", "USED", "LEFT", "LIMIT", "RESETS IN"], rows, otherwise)
}
