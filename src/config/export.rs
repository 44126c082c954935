//! Writes a document that is in force as a config file, whichever source it came from.

use super::document::{Id, SourceText};
use super::formats::{Format, envoy, xds};
use super::yaml::{self, Chunk, Value, YamlNode};

/// A cluster adds these to a resource's `metadata`, and they say nothing about its limits.
const CLUSTER_FIELDS: [&str; 5] =
    ["managedFields", "resourceVersion", "uid", "generation", "creationTimestamp"];

/// Returns the document with this id as YAML. Its source may be a list that has others too.
pub fn export(id: &Id, source: &SourceText) -> Option<String> {
    let mut document = match source {
        SourceText::Xds(bytes) => xds::as_file(bytes)?,
        SourceText::Text { text, .. } => {
            find(yaml::parse(&Chunk { text, lines_before: 0 }).ok()?, id)?
        }
    };
    if let Value::Map(fields) = &mut document.value {
        fields.retain(|(name, _)| &**name != "status");
        for (_, metadata) in fields.iter_mut().filter(|(name, _)| &**name == "metadata") {
            if let Value::Map(fields) = &mut metadata.value {
                fields.retain(|(name, _)| !CLUSTER_FIELDS.contains(&&**name));
            }
        }
    }
    Some(document.to_yaml())
}

fn find(mut root: YamlNode, id: &Id) -> Option<YamlNode> {
    if matches!(Format::of(&root), Format::Envoy) {
        envoy::drop_repeated_fields(&mut root, &mut Vec::new());
    }
    let format = Format::of(&root);
    if !matches!(format, Format::List(_)) {
        return (format.identify(&root).as_ref() == Some(id)).then_some(root);
    }
    let list = match root.value {
        Value::Map(fields) => fields.into_iter().find(|(name, _)| &**name == "items")?.1.value,
        list => list,
    };
    let Value::List(items) = list else { return None };
    items.into_iter().find_map(|item| find(item, id))
}
