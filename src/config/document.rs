//! The result of reading one document.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::diagnostics::{Message, message, one_line};
use super::formats::test::Test;
use super::yaml::TextError;
use crate::policy::{Origin, Resource};

/// One document of a file, and what came of reading it.
#[derive(Clone, Debug)]
pub struct Document {
    pub origin: Origin,
    /// The kind and the name are empty if the document is too broken to tell.
    pub kind: &'static str,
    pub name: String,
    pub id: Id,
    pub body: Body,
    pub warnings: Vec<Message>,
    pub source_text: Option<Arc<SourceText>>,
}

/// Identifies a document across edits.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Id {
    /// A namespace and name, which must be unique across files.
    Resource(String, String),
    /// A kind, namespace and name, which must be unique within that kind.
    OfKind(&'static str, String, String),
    /// A domain and a digest of its top-level keys and values, since documents may share a domain.
    Domain(String, u64),
    /// A digest of a document that is too broken to have a name.
    Nameless(u64),
}

/// A document's rules, or the reason why it has none.
#[derive(Clone, Debug)]
pub enum Body {
    Rules(Arc<Resource>),
    /// The document is valid, but is not for this server, for the given reason.
    LeftOut(String),
    /// The message has the file, line, field path and cause.
    Rejected(Message),
    /// Weir does not read the document, but somebody may think that it does. Nothing masks a note,
    /// so one that a server can give quotes no value.
    Note(String),
    Test(Arc<Test>),
}

/// What a document was read from, so that another replica can read it again. This is a stored format.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SourceText {
    /// One YAML or JSON document, which may be a list of several resources.
    Text {
        file: Arc<str>,
        lines_before: u32,
        text: Box<str>,
    },
    Xds(Box<[u8]>),
}

impl Document {
    /// Stands for a whole file that could not be read.
    pub fn unreadable(file: &Arc<str>, cause: impl Into<Message>) -> Self {
        let error = TextError::new(0, cause);
        let text = error.cause.unmasked();
        Self::broken(file, error, text.as_bytes())
    }

    /// Stands for something that is skipped, and says so.
    pub fn note(origin: Origin, text: &str) -> Self {
        let note = one_line(&format!("{origin}: {text}"));
        Self::nameless(origin, digest(&note), Body::Note(note))
    }

    /// Stands for rules that are in force already, so that another document can be tried beside them.
    pub fn in_force(resource: &Arc<Resource>) -> Self {
        let id = Id::Domain(resource.domain.to_string(), 0);
        Self { id, ..Self::nameless(resource.origin.clone(), 0, Body::Rules(resource.clone())) }
    }

    /// Stands for `text` that could not be parsed.
    pub(super) fn broken(file: &Arc<str>, error: TextError, text: &[u8]) -> Self {
        let origin = Origin { file: file.clone(), line: error.line };
        let body = Body::Rejected(message!("{}: {}", &origin, error.cause));
        Self::nameless(origin, digest(text.trim_ascii()), body)
    }

    pub(super) fn nameless(origin: Origin, digest: u64, body: Body) -> Self {
        Self {
            origin,
            kind: "",
            name: String::new(),
            id: Id::Nameless(digest),
            body,
            warnings: Vec::new(),
            source_text: None,
        }
    }
}

pub(super) fn digest(content: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    content.hash(&mut hasher);
    hasher.finish()
}
