//! `weir admin unmatched`.

use super::client::Client;
use super::report::Report;
use super::words;
use crate::observe::unmatched::UnmatchedShapes;

pub fn run(client: &Client) -> anyhow::Result<Report> {
    let answer = client.get("/admin/unmatched")?;
    let UnmatchedShapes { shapes, unlisted, .. } = answer.read()?;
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
