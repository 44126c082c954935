//! `weir admin unmatched`.

use serde::Deserialize;

use super::client::Client;
use super::report::Report;

#[derive(Deserialize)]
struct Unmatched {
    shapes: Vec<Shape>,
}

#[derive(Deserialize)]
struct Shape {
    domain: String,
    keys: Vec<String>,
    count: u64,
    nearest: Option<String>,
}

pub fn run(client: &Client) -> anyhow::Result<Report> {
    let answer = client.get("/admin/unmatched")?;
    let rows = answer.read::<Unmatched>()?.shapes.into_iter().map(|shape| {
        let nearest = shape.nearest.unwrap_or("none".into());
        [shape.domain, shape.keys.join(", "), shape.count.to_string(), nearest]
    });
    let none = "No descriptor has missed every rule on this replica.";
    Ok(Report::new(answer).table(["DOMAIN", "KEYS", "COUNT", "NEAREST RULE"], rows, none))
}
