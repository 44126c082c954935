//! Reads a file, and hands each of its documents to the reader of its format.

use std::sync::Arc;

use super::Defaults;
use super::diagnostics::{Message, message, quote};
use super::document::{Body, Document, Id, SourceText, digest};
use super::fields::{Context, MAX_WARNINGS};
use super::formats::{
    Format, envoy, foreign, helm, looks_like_config, mesh, solo, test, throttling, xds,
};
use super::kubernetes;
use super::yaml::text::{self, MAX_VALUES};
use super::yaml::{self, Chunk, YamlNode, template};
use crate::policy::{Origin, Resource};

pub const MAX_FILE_BYTES: u64 = 64 << 20;
const MAX_DOCUMENTS: usize = 100_000;

/// The settings that affect how files are read.
#[derive(Clone, Debug, Default)]
pub struct Options {
    /// Throttling policies that do not list this environment are left out.
    pub environment: Option<String>,
    /// Whether to note what would change once a resource is applied to a cluster. These notes
    /// quote values, so they are only for `weir check`.
    pub kubernetes_notes: bool,
    /// Whether to read `RateLimitTest` documents, which only `weir test` does.
    pub reads_tests: bool,
    pub defaults: Defaults,
}

/// Reads every document of a file. A fault in one has no effect on the others.
pub fn read(file: &Arc<str>, bytes: &[u8], options: &Options) -> Vec<Document> {
    if bytes.is_empty() {
        return vec![Document::unreadable(file, "the file is empty")];
    }
    let text = match text::decode(bytes) {
        Ok(text) => text,
        Err(error) => return vec![Document::broken(file, error, bytes)],
    };
    if text.len() > MAX_VALUES && text::count_values(&text) > MAX_VALUES {
        let cause = message!("the file has more than {} fields and items", MAX_VALUES);
        return vec![Document::unreadable(file, cause)];
    }
    let chunks = text::documents(&text);
    if chunks.len() > MAX_DOCUMENTS {
        let cause = message!("the file has more than {} documents", MAX_DOCUMENTS);
        return vec![Document::unreadable(file, cause)];
    }
    let mut reader = FileReader::new(file, options, &text);
    for chunk in &chunks {
        reader.read_chunk(chunk, None);
    }
    reader.documents
}

/// Reads a resource from the Kubernetes API, which is already parsed and so has no lines.
pub fn read_json(file: &Arc<str>, json: &serde_json::Value, defaults: Defaults) -> Vec<Document> {
    let options = Options { defaults, ..Options::default() };
    let root = YamlNode::from_json(json);
    let mut reader = FileReader::new(file, &options, "");
    reader.read_tree(&root);
    for document in &mut reader.documents {
        for problem in kubernetes::non_string_values(&root) {
            document.warnings.push(problem.describe(file, &root, &document.name));
        }
    }
    reader.attach_source_text(0, &Chunk { text: &json.to_string(), lines_before: 0 });
    reader.documents
}

/// Reads documents from the text that a replica has stored.
pub fn read_again(source_text: &SourceText, defaults: Defaults) -> Vec<Document> {
    match source_text {
        SourceText::Text { file, lines_before, text } => {
            let options = Options { defaults, ..Options::default() };
            let mut reader = FileReader::new(file, &options, "");
            // No file has more lines, and a damaged number must not overflow.
            let lines_before = MAX_FILE_BYTES.min((*lines_before).into()) as usize;
            reader.read_chunk(&Chunk { text, lines_before }, None);
            reader.documents
        }
        SourceText::Xds(bytes) => vec![xds::read(xds::TYPE_URL, bytes, defaults)],
    }
}

struct FileReader<'f> {
    file: &'f Arc<str>,
    options: &'f Options,
    text: &'f str,
    /// The text is split into lines only when they are first needed.
    lines: Option<Vec<&'f str>>,
    is_in_config_map: bool,
    documents: Vec<Document>,
}

impl<'f> FileReader<'f> {
    fn new(file: &'f Arc<str>, options: &'f Options, text: &'f str) -> Self {
        Self { file, options, text, lines: None, is_in_config_map: false, documents: Vec::new() }
    }

    fn lines(&mut self) -> &[&'f str] {
        self.lines.get_or_insert_with(|| self.text.lines().collect())
    }

    /// `only_line` is given if the whole chunk was written on that one line of the file.
    fn read_chunk(&mut self, chunk: &Chunk<'_>, only_line: Option<u32>) {
        let mut root = match yaml::parse(chunk) {
            Ok(root) => root,
            Err(mut error) => {
                error.line = only_line.unwrap_or(error.line);
                self.documents.push(Document::broken(self.file, error, chunk.text.as_bytes()));
                return;
            }
        };
        if let Some(line) = only_line {
            root.move_to(line);
        }
        let mut repeats = Vec::new();
        if matches!(Format::of(&root), Format::Envoy) {
            envoy::drop_repeated_fields(&mut root, &mut repeats);
        }
        let first = self.documents.len();
        self.read_tree(&root);
        self.attach_source_text(first, chunk);
        let Some(document) = self.documents.last_mut() else { return };
        for repeat in repeats.into_iter().take(MAX_WARNINGS) {
            document.warnings.push(message!(
                "{}: {}: field {} is given again on line {}, and the last wins; is a `-` or a `---` missing?",
                &Origin { file: self.file.clone(), line: repeat.dropped.line },
                Message::harmless(&document.name),
                quote::field(&repeat.name, !repeat.dropped.is_null(), &[]),
                repeat.kept_line
            ));
        }
    }

    /// Records that the documents from index `first` on came from this chunk. Those inside a
    /// ConfigMap keep the smaller chunk that they already have.
    fn attach_source_text(&mut self, first: usize, chunk: &Chunk<'_>) {
        if first == self.documents.len() {
            return;
        }
        let source_text = Arc::new(SourceText::Text {
            file: self.file.clone(),
            lines_before: chunk.lines_before as u32,
            text: chunk.text.into(),
        });
        for document in &mut self.documents[first..] {
            document.source_text.get_or_insert_with(|| source_text.clone());
        }
    }

    fn read_config_map(&mut self, data: &YamlNode) {
        if self.is_in_config_map {
            return;
        }
        self.is_in_config_map = true;
        for (key, value) in data.fields() {
            let inner = value.text().unwrap_or_default();
            if !looks_like_config(inner.as_bytes()) {
                if let Some(note) = foreign::note_on_text(inner) {
                    self.note(value, &format!("{key}: {note}"));
                }
                continue;
            }
            // Only a literal block has its lines one for one in the manifest, starting on the next.
            let is_block = value
                .line_in(self.lines())
                .split_once(':')
                .is_some_and(|(_, rest)| rest.trim_start().starts_with('|'));
            for mut chunk in text::documents(inner) {
                chunk.lines_before += value.line as usize;
                self.read_chunk(&chunk, (!is_block).then_some(value.line));
            }
        }
        self.is_in_config_map = false;
    }

    fn note(&mut self, node: &YamlNode, text: &str) {
        let origin = Origin { file: self.file.clone(), line: node.line };
        self.documents.push(Document::note(origin, text));
    }

    fn read_tree(&mut self, root: &YamlNode) {
        let format = Format::of(root);
        let kind = format.kind();
        let id = format.identify(root).unwrap_or_else(|| Id::Nameless(digest(root)));
        let name = match &id {
            Id::Resource(namespace, name) | Id::OfKind(_, namespace, name) => {
                format!("{namespace}.{name}")
            }
            Id::Domain(domain, _) => domain.clone(),
            Id::Nameless(_) => String::new(),
        };

        let mut context = Context::new(self.file.clone(), self.options.defaults);
        let origin = context.origin(root);
        if self.options.kubernetes_notes && matches!(format, Format::Resource(_)) {
            for problem in kubernetes::changes_once_applied(root, self.lines()) {
                let note = problem.describe(self.file, root, &name).unmasked();
                self.documents.push(Document::nameless(
                    origin.clone(),
                    digest(&note),
                    Body::Note(note),
                ));
            }
        }
        let rules = |resource| {
            Body::Rules(Arc::new(Resource {
                name: name.clone(),
                origin: origin.clone(),
                ..resource
            }))
        };
        let mut body = match format {
            Format::Skipped => return,
            Format::Test if !self.options.reads_tests => return,
            Format::Test => test::read(root, &mut context).map(|test| Body::Test(Arc::new(test))),
            Format::List(items) => {
                for item in items {
                    self.read_tree(item);
                }
                return;
            }
            Format::ConfigMap(data) => return self.read_config_map(data),
            Format::Foreign(None, note) => return self.note(root, note),
            Format::Foreign(Some(kind), note) => {
                let name = solo::name(root)
                    .map_or(String::new(), |(namespace, name)| format!(" {namespace}.{name}"));
                return self.note(root, &format!("{kind}{name}: {note}"));
            }
            // A ConfigMap may be any program's, and some of them have domains and descriptors too.
            Format::Unknown(_) if self.is_in_config_map && foreign::is_another_programs(root) => {
                return self.note(root, foreign::UNKNOWN_FORMAT);
            }
            Format::Unknown(problem) => Err(problem),
            Format::Resource(_) => solo::rate_limit_config(root, &name, &mut context).map(rules),
            Format::Settings => solo::settings(root, &mut context).map(rules),
            Format::ClientConfig => mesh::client_config(root, &mut context).map(rules),
            Format::MeshPolicy => mesh::policy(root, &mut context).map(rules),
            Format::Envoy => envoy::read(root, envoy::Envoy::InFile, &mut context).map(rules),
            Format::Throttling => {
                throttling::read(root, &name, &mut context).and_then(|resource| {
                    let left_out = throttling::left_out(root, self.options.environment.as_deref())?;
                    Ok(left_out.map_or_else(|| rules(resource), Body::LeftOut))
                })
            }
        };

        if let Ok(Body::Rules(resource)) = &mut body
            && let Some(resource) = Arc::get_mut(resource)
        {
            resource.regex_bytes = context.regex_bytes();
        }
        if body.is_ok()
            && let Some(node) = helm::template_in(root)
        {
            context.warn(node.problem(template::ADVICE));
        }
        let warnings = context.describe_warnings(root, &name);
        let body = body.unwrap_or_else(|mut problem| {
            if let Some(advice) = helm::advice(self.file, root) {
                problem.cause.push(message!("; {}", advice));
            }
            Body::Rejected(problem.describe(self.file, root, &name))
        });
        self.documents.push(Document { origin, kind, name, id, body, warnings, source_text: None });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_damaged_line_number_does_not_lose_the_document() {
        let stored = SourceText::Text {
            file: "a".into(),
            lines_before: u32::MAX,
            text: "domain: shop".into(),
        };
        assert_eq!(read_again(&stored, Defaults::default())[0].name, "shop");
    }
}
