//! The report as one page. It has no script, and its policy lets it load nothing.

use super::tables::Table;
use super::{Report, RuleReport, chart};
use crate::config::one_line;

const WORST_PER_RULE: usize = 10;
const MAX_CHARTED_RULES: usize = 50;

impl Report {
    pub fn html(&self) -> String {
        let [traffic, verdict] = self.headline().map(|line| escape(&line));
        let caveats: String =
            self.caveats().iter().map(|(title, lines)| rate_limit(title, lines)).collect();
        let timeline = chart::over_time(self, &self.timeline, chart::WIDE);
        let tables: String =
            self.outcome(WORST_PER_RULE).into_iter().chain(self.suggestions()).map(table).collect();
        let charted = self.rules.iter().filter(|rule| rule.usage.is_some()).take(MAX_CHARTED_RULES);
        let rules: String = charted.map(|rule| self.charts(rule)).collect();
        let style = include_str!("style.css");
        format!(
            r#"<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Weir replay</title>
<style>{style}</style>
<main>
<h1>{verdict}</h1>
<p class="quiet">Weir replay of {traffic}</p>
{caveats}<section><h2>Traffic and denials</h2>{timeline}</section>
{tables}{rules}</main>
</html>
"#
        )
    }

    fn charts(&self, rule: &RuleReport) -> String {
        let (name, limit) = (escape(&rule.name()), escape(&rule.limit));
        let timeline = chart::over_time(self, &rule.timeline, chart::HALF);
        let amount = rule.configured.map(|limit| limit.amount);
        let peak_histogram = rule
            .usage
            .as_ref()
            .map(|usage| chart::peak_histogram(usage, amount, rule.is_in_flight()))
            .unwrap_or_default();
        format!(
            "<section><h2>{name} <span class=\"quiet\">{limit}</span></h2><div class=\"pair\">{timeline}{peak_histogram}</div></section>\n"
        )
    }
}

fn table(Table { title, columns, rows, notes }: Table) -> String {
    let cell = |tag: &str, column: &str, text: &str| {
        let class = if column.starts_with('>') { " class=\"figure\"" } else { "" };
        format!("<{tag}{class}>{}</{tag}>", escape(text))
    };
    let heading: String =
        columns.iter().map(|name| cell("th", name, name.trim_start_matches('>'))).collect();
    let row = |row: &Vec<String>| {
        let cells = columns
            .iter()
            .enumerate()
            .map(|(index, name)| cell("td", name, row.get(index).map_or("", |text| text)));
        format!("<tr>{}</tr>\n", cells.collect::<String>())
    };
    let rows: String = rows.iter().map(row).collect();
    let notes: String =
        notes.iter().map(|note| format!("<p class=\"quiet\">{}</p>", escape(note))).collect();
    format!(
        "<section><h2>{}</h2><table><tr>{heading}</tr>\n{rows}</table>{notes}</section>\n",
        escape(&title)
    )
}

fn rate_limit(title: &str, lines: &[String]) -> String {
    let items: String = lines.iter().map(|line| format!("<li>{}</li>", escape(line))).collect();
    format!("<section class=\"caveat\"><h2>{}</h2><ul>{items}</ul></section>\n", escape(title))
}

/// Escapes text for an element's content. No text from a log or a config goes into an attribute.
fn escape(text: &str) -> String {
    one_line(text).replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}
