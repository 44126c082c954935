//! Hands each document of a file to its format's reader.

use std::sync::Arc;

use super::format::Format;
use super::node::Node;
use super::problem::{Context, Fault, MAX_WARNINGS, one_line, quoted};
use super::text::{self, Chunk};
use super::{
    Body, Document, Id, Options, Written, cluster, digest, envoy, foreign, helm, looks_like_config,
    mesh, parse, slips, solo, throttling,
};
use crate::policy::{Origin, Resource};

pub struct FileReader<'f> {
    file: &'f Arc<str>,
    options: &'f Options,
    text: &'f str,
    /// Its lines, once they have been needed.
    lines: Option<Vec<&'f str>>,
    is_in_config_map: bool,
    pub documents: Vec<Document>,
}

impl<'f> FileReader<'f> {
    pub fn new(file: &'f Arc<str>, options: &'f Options, text: &'f str) -> Self {
        Self { file, options, text, lines: None, is_in_config_map: false, documents: Vec::new() }
    }

    /// With `on_line`, all of the chunk was written on that line of the file.
    pub fn read_chunk(&mut self, chunk: &Chunk<'_>, on_line: Option<u32>) {
        let mut root = match parse::parse(chunk) {
            Ok(root) => root,
            Err(fault) => {
                let fault = Fault { line: on_line.unwrap_or(fault.line), ..fault };
                return self.documents.push(Document::broken(
                    self.file,
                    &fault,
                    chunk.text.as_bytes(),
                ));
            }
        };
        on_line.into_iter().for_each(|line| root.move_to(line));
        let mut repeats = Vec::new();
        if matches!(Format::of(&root), Format::Envoy) {
            slips::drop_repeats(&mut root, &mut repeats);
        }
        let earlier = self.documents.len();
        self.read(&root);
        if self.documents.len() > earlier {
            let (file, lines_before) = (self.file.clone(), chunk.lines_before as u32);
            Written::Text { file, lines_before, text: chunk.text.into() }
                .mark(&mut self.documents[earlier..]);
        }
        let Some(document) = self.documents.last_mut() else { return };
        for (key, dropped, kept) in repeats.into_iter().take(MAX_WARNINGS) {
            document.warnings.push(one_line(&format!(
                "{}:{dropped}: {}: field {} is given again on line {kept}, and the last wins; is a `-` or a `---` missing?",
                self.file, document.name, quoted(&key)
            )));
        }
    }

    fn read_config_map(&mut self, data: &Node) {
        if std::mem::replace(&mut self.is_in_config_map, true) {
            return;
        }
        for (key, value) in data.fields() {
            let inner = value.text().unwrap_or_default();
            if !looks_like_config(inner.as_bytes()) {
                if let Some(note) = foreign::note_on_text(inner) {
                    let origin = Origin { file: self.file.clone(), line: value.line };
                    self.documents.push(Document::note(origin, &format!("{key}: {note}")));
                }
                continue;
            }
            let lines = self.lines.get_or_insert_with(|| self.text.lines().collect());
            // Only a literal block has its lines one for one in the manifest, starting on the next.
            let is_block = lines.get((value.line as usize).wrapping_sub(1)).is_some_and(|line| {
                line.split_once(':').is_some_and(|(_, rest)| rest.trim_start().starts_with('|'))
            });
            for chunk in text::documents(inner) {
                let chunk =
                    Chunk { lines_before: chunk.lines_before + value.line as usize, ..chunk };
                self.read_chunk(&chunk, (!is_block).then_some(value.line));
            }
        }
        self.is_in_config_map = false;
    }

    pub fn read(&mut self, root: &Node) {
        let format = Format::of(root);
        let kind = format.kind();
        let id = identify(root, &format).unwrap_or_else(|| Id::Nameless(digest(root)));
        let name = match &id {
            Id::Resource(namespace, name) | Id::OfKind(_, namespace, name) => {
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
        if self.options.foresee_cluster && matches!(format, Format::Resource(_)) {
            let lines = self.lines.get_or_insert_with(|| self.text.lines().collect());
            let note = |surprise| context.describe(root, &name, &surprise);
            let notes = cluster::surprises(root, lines).into_iter().map(note);
            self.documents.extend(notes.map(|note| Document::whole_note(note, origin.clone())));
        }
        let body = match format {
            Format::Skipped => return,
            Format::List(items) => return items.iter().for_each(|item| self.read(item)),
            Format::ConfigMap(data) => return self.read_config_map(data),
            Format::Foreign(None, note) => {
                return self.documents.push(Document::note(origin, note));
            }
            // A ConfigMap may be any program's, and some of them have domains and descriptors too.
            Format::Unknown(_) if self.is_in_config_map && is_another_programs(root) => {
                let note = "Weir does not read this format, so it enforces none of the rate limit settings in it";
                return self.documents.push(Document::note(origin, note));
            }
            Format::Foreign(Some(kind), note) => {
                let name = solo::name(root)
                    .map_or(String::new(), |(namespace, name)| format!(" {namespace}.{name}"));
                return self
                    .documents
                    .push(Document::note(origin, &format!("{kind}{name}: {note}")));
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

        if body.is_ok()
            && let Some(template) = helm::template_in(root)
        {
            context.warn(template.problem(helm::TEMPLATE_ADVICE));
        }
        let describe = |problem| context.describe(root, &name, problem);
        let warnings = context.warnings.iter().map(describe).collect();
        let body = body.unwrap_or_else(|mut problem| {
            if let Some(advice) = helm::advice(self.file, root) {
                problem.cause += &format!("; {advice}");
            }
            Body::Rejected(context.describe(root, &name, &problem))
        });
        self.documents.push(Document { origin, kind, name, id, body, warnings, written: None });
    }
}

fn is_another_programs(root: &Node) -> bool {
    let is_a_mapping = root.fields().next().is_some();
    is_a_mapping
        && ["kind", "policy"].iter().all(|name| root.peek(name).is_none())
        && !foreign::holds_limits(root)
}

fn identify(root: &Node, format: &Format<'_>) -> Option<Id> {
    match format {
        Format::Resource(_) => {
            solo::name(root).map(|(namespace, name)| Id::Resource(namespace.into(), name.into()))
        }
        Format::Settings | Format::ClientConfig | Format::MeshPolicy => {
            let (namespace, name) = solo::name(root).unwrap_or(("default", "default"));
            Some(Id::OfKind(format.kind(), namespace.into(), name.into()))
        }
        Format::Throttling => {
            Some(Id::Resource("default".into(), root.peek("policy")?.peek_text("name")?.into()))
        }
        Format::Envoy => Some(envoy::id(root)),
        Format::List(_)
        | Format::ConfigMap(_)
        | Format::Foreign(..)
        | Format::Skipped
        | Format::Unknown(_) => None,
    }
}
