//! Text to policy: one module a format, over a shared tree that remembers where things were written.

mod actions;
mod descriptors;
mod envoy;
mod fields;
mod format;
mod limit;
mod node;
mod parse;
mod problem;
mod solo;
#[cfg(test)]
pub mod tests;
mod text;
mod throttling;
mod values;
pub mod xds;

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::{Arc, LazyLock};

use format::Format;
use node::Node;
use problem::{Context, Fault};
pub use problem::{closest, one_line};
use regex::Regex;
pub use solo::DOMAIN_ANNOTATION;

use crate::policy::{Origin, Resource};

pub const MAX_FILE_BYTES: u64 = 64 << 20;
/// About what a full file of ordinary rules holds.
const MAX_VALUES: usize = 5_000_000;
const MAX_DOCUMENTS: usize = 100_000;

#[derive(Clone, Debug, Default)]
pub struct Options {
    /// Throttling policies that do not list it are left out.
    pub environment: Option<String>,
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
}

/// What makes a document the same one after an edit.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Id {
    /// A namespace and name, which must be unique across files.
    Resource(String, String),
    Settings(String, String),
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
}

impl Document {
    /// Stands for a whole file that could not be read.
    pub fn unreadable(file: &Arc<str>, cause: &str) -> Self {
        Self::broken(file, &Fault::new(0, cause), cause.as_bytes())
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
    let mut reader = FileReader { file, options, documents: Vec::new() };
    for chunk in chunks {
        match parse::parse(&chunk) {
            Ok(root) => reader.read(&root),
            Err(fault) => {
                reader.documents.push(Document::broken(file, &fault, chunk.text.as_bytes()))
            }
        }
    }
    reader.documents
}

/// Whether a file with no telling name is worth reading, by the fields at the start of its lines.
pub fn looks_like_config(bytes: &[u8]) -> bool {
    static SIGNS: LazyLock<Option<Regex>> = LazyLock::new(|| {
        Regex::new(r#"(?m)^(domain|descriptors):|^kind: *["']?RateLimit|"(domain|descriptors)" *:|policy-api-based"#).ok()
    });
    let text = text::decode(bytes).unwrap_or_else(|_| String::from_utf8_lossy(bytes));
    SIGNS.as_ref().is_some_and(|signs| signs.is_match(&text))
}

/// Reads a document that is already parsed, and so has no lines.
pub fn read_json(place: &Arc<str>, json: &serde_json::Value) -> Vec<Document> {
    let mut reader =
        FileReader { file: place, options: &Options::default(), documents: Vec::new() };
    reader.read(&Node::from_json(json));
    reader.documents
}

struct FileReader<'f> {
    file: &'f Arc<str>,
    options: &'f Options,
    documents: Vec<Document>,
}

impl FileReader<'_> {
    fn read(&mut self, root: &Node) {
        let format = Format::of(root);
        let kind = format.kind();
        let id = identify(root, &format).unwrap_or_else(|| Id::Nameless(digest(root)));
        let name = match &id {
            Id::Resource(namespace, name) | Id::Settings(namespace, name) => {
                format!("{namespace}.{name}")
            }
            Id::Domain(domain, _) => domain.clone(),
            Id::Nameless(_) => String::new(),
        };

        let mut context = Context::new(self.file.clone());
        let origin = context.origin(root);
        let rules = |resource| {
            Body::Rules(Arc::new(Resource {
                name: name.clone(),
                origin: origin.clone(),
                ..resource
            }))
        };
        let body = match format {
            Format::Skipped => return,
            Format::List(items) => return items.iter().for_each(|item| self.read(item)),
            Format::Unknown(problem) => Err(problem),
            Format::Resource(_) => solo::rate_limit_config(root, &name, &mut context).map(rules),
            Format::Settings(section) => solo::settings(section, &mut context).map(rules),
            Format::Envoy => envoy::read(root, envoy::Envoy::InFile, &mut context).map(rules),
            Format::Throttling => {
                throttling::read(root, &name, &mut context).and_then(|resource| {
                    let left_out = throttling::left_out(root, self.options.environment.as_deref())?;
                    Ok(left_out.map_or_else(|| rules(resource), Body::LeftOut))
                })
            }
        };

        let describe = |problem| context.describe(root, &name, problem);
        let warnings = context.warnings.iter().map(describe).collect();
        let body =
            body.unwrap_or_else(|problem| Body::Rejected(context.describe(root, &name, &problem)));
        self.documents.push(Document { origin, kind, name, id, body, warnings });
    }
}

fn identify(root: &Node, format: &Format<'_>) -> Option<Id> {
    match format {
        Format::Resource(_) => {
            solo::name(root).map(|(namespace, name)| Id::Resource(namespace.into(), name.into()))
        }
        Format::Settings(_) => {
            let (namespace, name) = solo::name(root).unwrap_or(("default", "default"));
            Some(Id::Settings(namespace.into(), name.into()))
        }
        Format::Throttling => {
            Some(Id::Resource("default".into(), root.peek("policy")?.peek_text("name")?.into()))
        }
        Format::Envoy => Some(envoy::id(root)),
        Format::List(_) | Format::Skipped | Format::Unknown(_) => None,
    }
}
