//! `weir admin unmatched`.

use super::client::Client;
use super::report::Report;
use super::words;
use crate::observe::unmatched::UnmatchedShapes;

pub fn run(client: &Client) -> anyhow::Result<Report> {
    let answer = client.get("/admin/unmatched")?;
    let UnmatchedShapes { shapes, unlisted, .. } = answer.read()?;
    let rows = shapes.into_iter().map(|shape| {
        let nearest = shape.nearest.unwrap_or("none".into());
        let last = words::ago(shape.last_seen);
        [shape.domain, shape.keys.join(", "), shape.count.to_string(), last, nearest, shape.reason]
    });
    let heading = ["DOMAIN", "KEYS", "COUNT", "LAST SEEN", "NEAREST RULE", "WHY"];
    let gap = format!("the table had no room for {}", words::plural(unlisted, "more descriptor"));
    Ok(Report::new(answer)
        .table(heading, rows, "No descriptor has missed every rule on this replica.")
        .warn((unlisted > 0).then_some(gap)))
}
