//! Says what became of each document.

use std::sync::Arc;

use serde::Serialize;
use utoipa::ToSchema;

use crate::config::Document;
use crate::policy::{Policy, Secrets};

pub const LAST_GOOD_STAYS: &str = "; the last good version stays in force";

/// A policy, and what became of each document that was offered for it.
pub struct Snapshot {
    pub policy: Policy,
    pub reports: Vec<Report>,
    /// Each note is about something that limits less than it seems to, such as a skipped document.
    pub notes: Vec<String>,
}

/// What became of one document.
#[derive(Clone, Debug, PartialEq, Serialize, ToSchema)]
pub struct Report {
    #[schema(value_type = String)]
    pub file: Arc<str>,
    pub kind: &'static str,
    pub name: String,
    pub state: State,
    pub message: String,
    pub warnings: Vec<String>,
    /// The revision of the document's set.
    #[serde(skip)]
    pub revision: u64,
}

/// Whether a document was accepted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ToSchema)]
#[serde(rename_all = "UPPERCASE")]
pub enum State {
    Accepted,
    Rejected,
}

impl Report {
    pub(super) fn accepted(document: &Document, revision: u64, secrets: &Secrets) -> Self {
        Self {
            file: document.origin.file.clone(),
            kind: document.kind,
            name: document.name.clone(),
            state: State::Accepted,
            message: String::new(),
            warnings: document.warnings.iter().map(|warning| warning.render(secrets)).collect(),
            revision,
        }
    }

    /// Whether the document is valid, but not for this server. The message says why.
    pub fn is_left_out(&self) -> bool {
        self.state == State::Accepted && !self.message.is_empty()
    }

    /// Returns the message, less the part that depends on what this replica happens to remember.
    pub fn cause(&self) -> &str {
        self.message.strip_suffix(LAST_GOOD_STAYS).unwrap_or(&self.message)
    }

    /// Returns the reason for a rejection, and the warnings.
    pub fn diagnostics(&self) -> impl Iterator<Item = &str> {
        let rejection = (self.state == State::Rejected).then_some(&self.message);
        rejection.into_iter().chain(&self.warnings).map(String::as_str)
    }
}
