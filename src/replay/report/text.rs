//! The report for a terminal.

use super::Report;
use super::tables::Table;
use crate::config::one_line;

const WORST_PER_RULE: usize = 5;
/// A longer cell pushes only its own row out.
const MAX_COLUMN_WIDTH: usize = 60;

impl Report {
    pub fn text(&self) -> String {
        let tables = self.outcome(WORST_PER_RULE).into_iter().chain(self.suggestions());
        let mut lines = self.headline().to_vec();
        for (title, body) in
            tables.map(|table| (table.title.clone(), aligned(&table))).chain(self.caveats())
        {
            lines.extend([String::new(), title]);
            lines.extend(body.iter().map(|line| format!("  {}", line.trim_end())));
        }
        lines.iter().map(|line| one_line(line) + "\n").collect()
    }
}

fn aligned(table: &Table) -> Vec<String> {
    let heading: Vec<String> =
        table.columns.iter().map(|name| name.trim_start_matches('>').into()).collect();
    let rows = || [&heading].into_iter().chain(&table.rows);
    let width = |column: usize| {
        let lengths = rows().filter_map(|row| row.get(column)).map(|cell| cell.chars().count());
        lengths.filter(|length| *length <= MAX_COLUMN_WIDTH).max().unwrap_or(0)
    };
    let widths: Vec<usize> = (0..heading.len()).map(width).collect();
    let line = |row: &Vec<String>| {
        let cells = row.iter().zip(&widths).zip(table.columns).map(|((cell, &width), name)| {
            if name.starts_with('>') { format!("{cell:>width$}") } else { format!("{cell:width$}") }
        });
        cells.collect::<Vec<_>>().join("  ")
    };
    rows().map(line).chain(table.notes.iter().cloned()).collect()
}
