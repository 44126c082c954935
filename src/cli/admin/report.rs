//! What a command prints. Values come from end users, so none reaches the terminal as it is.

use std::fmt::Write;
use std::process::ExitCode;

use serde_json::Value;
use unicode_width::UnicodeWidthStr;

use super::client::Answer;
use crate::cli::{note, print};
use crate::config::{is_harmful, one_line};

pub struct Report {
    json: Value,
    text: String,
    warnings: Vec<String>,
    has_failed: bool,
}

impl Report {
    pub fn new(Answer { json, warning }: Answer) -> Self {
        Self { json, text: String::new(), warnings: Vec::from_iter(warning), has_failed: false }
    }

    /// Replaces the JSON of an answer that has no body, or says too little.
    pub fn json(self, json: Value) -> Self {
        Self { json, ..self }
    }

    pub fn line(mut self, line: impl AsRef<str>) -> Self {
        self.text += &(one_line(line.as_ref()) + "\n");
        self
    }

    /// Adds a table, or the line `otherwise` if there are no rows. A column with no text is left
    /// out.
    pub fn table<const N: usize>(
        mut self,
        heading: [&str; N],
        rows: impl IntoIterator<Item = [String; N]>,
        otherwise: &str,
    ) -> Self {
        let mut rows: Vec<_> =
            rows.into_iter().map(|row| row.map(|cell| one_line(&cell))).collect();
        if rows.is_empty() {
            return self.line(otherwise);
        }
        let columns: Vec<_> = (0..N)
            .filter(|&column| rows.iter().any(|row| !row[column].is_empty()))
            .map(|column| {
                (
                    column,
                    rows.iter()
                        .map(|row| row[column].width())
                        .fold(heading[column].len(), usize::max),
                )
            })
            .collect();
        rows.insert(0, heading.map(Into::into));
        for row in rows {
            let cells = columns.iter().map(|&(column, width)| {
                row[column].clone() + &" ".repeat(width + 2 - row[column].width())
            });
            self.text.extend([cells.collect::<String>().trim_end(), "\n"]);
        }
        self
    }

    pub fn warn(mut self, warning: Option<String>) -> Self {
        self.warnings.extend(warning);
        self
    }

    /// Makes the exit status 1, for a call that the server took but could not carry out.
    pub fn failed_if(self, has_failed: bool) -> Self {
        Self { has_failed, ..self }
    }

    pub fn print(mut self, as_json: bool) -> anyhow::Result<ExitCode> {
        if let Some(fields) = self.json.as_object_mut().filter(|_| !self.warnings.is_empty()) {
            fields.insert("warning".into(), self.warnings.join("; ").into());
        }
        print(&if as_json { harmless_json(&self.json) } else { self.text })?;
        for text in &self.warnings {
            note(&format!("warning: {text}"));
        }
        Ok(if self.has_failed { ExitCode::FAILURE } else { ExitCode::SUCCESS })
    }
}

/// JSON itself escapes only the first 32 controls.
fn harmless_json(json: &Value) -> String {
    let mut out = String::new();
    for c in format!("{json:#}\n").chars() {
        if c != '\n' && is_harmful(c) {
            let _ = write!(out, "\\u{:04x}", u32::from(c));
        } else {
            out.push(c);
        }
    }
    out
}
