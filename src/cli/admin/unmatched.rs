//! `weir admin unmatched`.

use chrono::{DateTime, Utc};
use serde::Deserialize;

use super::client::Client;
use super::report::Report;
use super::words;

#[derive(Deserialize)]
struct Unmatched {
    shapes: Vec<Shape>,
    unlisted: u64,
}

#[derive(Deserialize)]
struct Shape {
    domain: String,
    keys: Vec<String>,
    count: u64,
    nearest: Option<String>,
    reason: String,
    last_seen: DateTime<Utc>,
}

pub fn run(client: &Client) -> anyhow::Result<Report> {
    let answer = client.get("/admin/unmatched")?;
    let Unmatched { shapes, unlisted } = answer.read()?;
    let rows = shapes.into_iter().map(|one| {
        let (nearest, last) = (one.nearest.unwrap_or("none".into()), words::ago(one.last_seen));
        [one.domain, one.keys.join(", "), one.count.to_string(), last, nearest, one.reason]
    });
    let heading = ["DOMAIN", "KEYS", "COUNT", "LAST SEEN", "NEAREST RULE", "WHY"];
    let gap = format!("the table had no room for {}", words::plural(unlisted, "more descriptor"));
    Ok(Report::new(answer)
        .table(heading, rows, "No descriptor has missed every rule on this replica.")
        .warn((unlisted > 0).then_some(gap)))
}
