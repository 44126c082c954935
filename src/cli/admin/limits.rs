//! `weir admin limits`.

use clap::Subcommand;
use http::Method;
use serde_json::json;

use super::client::{Client, segment};
use super::report::Report;
use super::{Why, words};
use crate::registry::RuntimeLimit;

#[derive(Subcommand)]
pub enum Limits {
    /// Create or change a limit, which each client has for itself.
    Set {
        /// The name by which calls to /check ask for the limit.
        id: String,
        /// How many requests each client may make in a period.
        #[arg(long, value_name = "NUMBER")]
        amount: u32,
        /// The sliding window, such as 1h.
        #[arg(long, value_name = "TIME", value_parser = words::parse_seconds)]
        period: u32,
        #[command(flatten)]
        why: Why,
    },
    /// Show the runtime limits.
    List,
    /// Delete a limit.
    Delete {
        /// The name by which calls to /check ask for the limit.
        id: String,
        #[command(flatten)]
        why: Why,
    },
}

impl Limits {
    pub fn run(self, client: &Client) -> anyhow::Result<Report> {
        let answer = client.get("/limits")?;
        let all: Vec<RuntimeLimit> = answer.read()?;
        let find = |id: &str| all.iter().find(|limit| limit.id == id);
        match self {
            Self::Set { id, amount, period, why } => {
                let body = json!({"limit": amount, "period": period, "reason": why.reason});
                let answer =
                    client.send(Method::PUT, &format!("/limits/{}", segment(&id)?), body)?;
                let new = RuntimeLimit { id: id.clone(), period, limit: amount };
                let line = match find(&id) {
                    None => format!("Created the limit {id}: {}.", rate(&new)),
                    Some(old) if *old == new => format!("Nothing changed: {id} was {}.", rate(old)),
                    Some(old) => format!(
                        "Changed the limit {id} from {} to {}. {}",
                        rate(old),
                        rate(&new),
                        if old.period == period {
                            "The usage is kept."
                        } else {
                            "A new period counts afresh."
                        }
                    ),
                };
                Ok(Report::new(answer).json(json!(new)).line(line))
            }
            Self::List => {
                let rows = all.iter().map(|limit| [limit.id.clone(), rate(limit)]);
                Ok(Report::new(answer).table(["ID", "LIMIT"], rows, "No runtime limit is set."))
            }
            Self::Delete { id, why } => {
                let answer =
                    client.send(Method::DELETE, &format!("/limits/{}", segment(&id)?), why)?;
                let was = find(&id).map(|old| format!(" ({})", rate(old))).unwrap_or_default();
                let line = format!("Deleted the limit {id}{was}.");
                Ok(Report::new(answer).json(json!({"deleted": id})).line(line))
            }
        }
    }
}

fn rate(limit: &RuntimeLimit) -> String {
    words::rate(limit.limit.into(), limit.period.into())
}
