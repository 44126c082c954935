//! Text to policy: one module a format, over a shared tree that remembers where things were written.

mod actions;
mod cluster;
mod descriptors;
mod envoy;
mod fields;
mod foreign;
mod format;
mod helm;
mod limit;
mod mesh;
mod node;
mod parse;
mod problem;
mod reader;
mod slips;
mod solo;
mod step;
#[cfg(test)]
pub mod tests;
mod text;
mod throttling;
mod values;
mod written;
pub mod xds;

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::{Arc, LazyLock};

pub use cluster::trespass;
use node::Node;
use problem::{Context, Fault};
pub use problem::{closest, is_harmful, one_line};
use reader::FileReader;
use regex::Regex;
pub use solo::{DOMAIN_ANNOTATION, is_meant_for_weir};
pub use written::Written;

use crate::policy::{Origin, Resource};

pub const MAX_FILE_BYTES: u64 = 64 << 20;
/// About what a full file of ordinary rules holds.
const MAX_VALUES: usize = 5_000_000;
const MAX_DOCUMENTS: usize = 100_000;

#[derive(Clone, Debug, Default)]
pub struct Options {
    /// Throttling policies that do not list it are left out.
    pub environment: Option<String>,
    /// Whether to note what would be different once a resource is applied to a cluster.
    pub foresee_cluster: bool,
}

/// One document of a file, and what came of reading it.
#[derive(Clone, Debug)]
pub struct Document {
    pub origin: Origin,
    /// Empty, like `name`, where the document is too broken to tell.
    pub kind: &'static str,
    pub name: String,
    pub id: Id,
    pub body: Body,
    pub warnings: Vec<String>,
    pub written: Option<Arc<Written>>,
}

/// What makes a document the same one after an edit.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Id {
    /// A namespace and name, which must be unique across files.
    Resource(String, String),
    /// The same for another kind, whose names are its own.
    OfKind(&'static str, String, String),
    /// With a digest of its top-level keys and values, since one file may have several for a domain.
    Domain(String, u64),
    /// A digest of a document that is too broken to have a name.
    Nameless(u64),
}

#[derive(Clone, Debug)]
pub enum Body {
    Rules(Arc<Resource>),
    /// Valid, but not for this server; with the reason.
    LeftOut(String),
    /// With the whole message: file, line, field path and cause.
    Rejected(String),
    /// No document of ours, but somebody may think so. With the whole message.
    Note(String),
}

impl Document {
    /// Stands for a whole file that could not be read.
    pub fn unreadable(file: &Arc<str>, cause: &str) -> Self {
        Self::broken(file, &Fault::new(0, cause), cause.as_bytes())
    }

    /// Stands for something that is skipped, and says so.
    pub fn note(origin: Origin, text: &str) -> Self {
        Self::whole_note(one_line(&format!("{origin}: {text}")), origin)
    }

    fn whole_note(message: String, origin: Origin) -> Self {
        let (id, body) = (Id::Nameless(digest(&message)), Body::Note(message));
        Self {
            origin,
            kind: "",
            name: String::new(),
            id,
            body,
            warnings: Vec::new(),
            written: None,
        }
    }

    fn broken(file: &Arc<str>, fault: &Fault, text: &[u8]) -> Self {
        let origin = Origin { file: file.clone(), line: fault.line };
        let body = Body::Rejected(one_line(&format!("{origin}: {}", fault.cause)));
        Self {
            origin,
            kind: "",
            name: String::new(),
            id: Id::Nameless(digest(text.trim_ascii())),
            body,
            warnings: Vec::new(),
            written: None,
        }
    }
}

fn digest(content: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    content.hash(&mut hasher);
    hasher.finish()
}

/// Reads every document of a file. A fault in one has no effect on the others.
pub fn read(file: &Arc<str>, bytes: &[u8], options: &Options) -> Vec<Document> {
    if bytes.is_empty() {
        return vec![Document::unreadable(file, "the file is empty")];
    }
    let text = match text::decode(bytes) {
        Ok(text) => text,
        Err(fault) => return vec![Document::broken(file, &fault, bytes)],
    };
    if text.len() > MAX_VALUES && text::count_values(&text) > MAX_VALUES {
        return vec![Document::unreadable(
            file,
            &format!("the file has more than {MAX_VALUES} fields and items"),
        )];
    }
    let chunks = text::documents(&text);
    if chunks.len() > MAX_DOCUMENTS {
        return vec![Document::unreadable(
            file,
            &format!("the file has more than {MAX_DOCUMENTS} documents"),
        )];
    }
    let mut reader = FileReader::new(file, options, &text);
    chunks.iter().for_each(|chunk| reader.read_chunk(chunk, None));
    reader.documents
}

/// Whether text with no telling name is worth reading. A `domain` alone is not enough: other
/// programs' files have one.
pub fn looks_like_config(bytes: &[u8]) -> bool {
    static SIGNS: LazyLock<Option<Regex>> = LazyLock::new(|| {
        let field = |names| format!(r#"(^ *|[{{,] *)["']?({names})["']? *:"#);
        let (domain, rules) =
            (field("domain"), field("descriptors?|requests_per_unit|requestsPerUnit"));
        let ours = r#"^descriptors:.*requests_?[pP]er_?[uU]nit|^kind: *["']?RateLimit|"kind" *: *"RateLimit|policy-api-based"#;
        Regex::new(&format!("(?ms){domain}.*{rules}|{rules}.*{domain}|{ours}")).ok()
    });
    let text = text::decode(bytes).unwrap_or_else(|_| String::from_utf8_lossy(bytes));
    SIGNS.as_ref().is_some_and(|signs| signs.is_match(&text))
}

/// Reads a resource from the Kubernetes API, which is already parsed and so has no lines.
pub fn read_json(place: &Arc<str>, json: &serde_json::Value) -> Vec<Document> {
    let options = Options::default();
    let mut reader = FileReader::new(place, &options, "");
    let (root, context) = (Node::from_json(json), Context::new(place.clone()));
    reader.read(&root);
    for document in &mut reader.documents {
        let doubts = cluster::values_that_are_no_strings(&root);
        let describe = |doubt| context.describe(&root, &document.name, doubt);
        document.warnings.extend(doubts.iter().map(describe));
    }
    Written::Text { file: place.clone(), lines_before: 0, text: json.to_string().into() }
        .mark(&mut reader.documents);
    reader.documents
}
