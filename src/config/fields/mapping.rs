//! Reads a mapping's fields by their camelCase or snake_case names.

use super::context::Context;
use super::problem::{Problem, Result};
use crate::config::diagnostics::{Message, closest, did_you_mean, message, quote};
use crate::config::yaml::{Value, YamlNode};

/// The fields of one mapping. Each `known` argument lists the camelCase names that it may have.
#[derive(Clone, Copy)]
pub struct Fields<'a> {
    pub node: &'a YamlNode,
    fields: &'a [(Box<str>, YamlNode)],
}

impl<'a> Fields<'a> {
    /// Refuses an unknown field. This is for rules, where ignoring one would limit the wrong thing.
    pub fn strict(node: &'a YamlNode, known: &[&[&'static str]]) -> Result<'a, Self> {
        let fields = Self::new(node, known)?;
        fields.unknown(known).next().map_or(Ok(fields), Err)
    }

    /// Warns of an unknown field. This is for mappings to which other tools and versions add fields.
    pub fn lenient(
        node: &'a YamlNode,
        known: &[&[&'static str]],
        context: &mut Context<'a>,
    ) -> Result<'a, Self> {
        let fields = Self::new(node, known)?;
        for problem in fields.unknown(known).take(context.warnings_left()) {
            context.warn(problem);
        }
        Ok(fields)
    }

    /// Checks only that no field in `known` is given twice.
    pub fn new(node: &'a YamlNode, known: &[&[&'static str]]) -> Result<'a, Self> {
        let fields = match &node.value {
            Value::Map(fields) => &fields[..],
            Value::Null => &[],
            _ => return Err(node.expected("a mapping")),
        };
        for name in known.iter().copied().flatten() {
            let mut given = fields.iter().filter(|(key, _)| spells(key, name));
            if let (Some((_, first)), Some((key, second))) = (given.next(), given.next()) {
                let cause = message!(
                    "field {} is given twice, first on line {}; is a `-` missing?",
                    quote::harmless(key),
                    first.line
                );
                return Err(Problem { node, line: second.line, cause });
            }
        }
        Ok(Self { node, fields })
    }

    fn unknown(self, known: &[&[&'static str]]) -> impl Iterator<Item = Problem<'a>> {
        let is_known = |key| known.iter().copied().flatten().any(|name| spells(key, name));
        self.iter().filter(move |(key, _)| !is_known(*key)).map(move |(key, value)| {
            let names = known.concat();
            let quoted = quote::field(key, !value.is_null(), &names);
            let cause = message!("unknown field {}{}", quoted, self.advice(key, &names));
            Problem { node: self.node, line: value.line, cause }
        })
    }

    /// Suggests a name for an unknown field, spelt in the style of its neighbours.
    fn advice(self, unknown: &str, known: &[&'static str]) -> Message {
        if known.is_empty() {
            return Message::default();
        }
        let Some(camel) = closest(unknown, known.iter().copied()) else {
            return Message::harmless(format!("; the fields here are {}", known.join(", ")));
        };
        let snake: String = snake_case(camel).collect();
        if self.iter().any(|(key, _)| key.contains('_')) {
            Message::harmless(format!("; did you mean `{snake}`?"))
        } else if camel == snake || self.iter().any(|(key, _)| key.contains(char::is_uppercase)) {
            did_you_mean(Some(camel))
        } else {
            Message::harmless(format!("; did you mean `{camel}` or `{snake}`?"))
        }
    }

    pub fn iter(self) -> impl Iterator<Item = (&'a str, &'a YamlNode)> {
        self.fields.iter().map(|(key, node)| (&**key, node))
    }

    /// Returns a field, unless it is missing or null.
    pub fn get(self, name: &str) -> Option<&'a YamlNode> {
        self.iter().find(|(key, node)| spells(key, name) && !node.is_null()).map(|(_, node)| node)
    }

    pub fn require(self, name: &'static str) -> Result<'a, &'a YamlNode> {
        self.get(name).ok_or_else(|| self.node.problem(message!("`{}` is missing", name)))
    }

    pub fn read<T>(
        self,
        name: &str,
        read: impl FnOnce(&'a YamlNode) -> Result<'a, T>,
    ) -> Result<'a, Option<T>> {
        self.get(name).map(read).transpose()
    }

    /// Returns a field's text. Empty text counts as missing, as in protobuf.
    pub fn text(self, name: &str) -> Result<'a, Option<&'a str>> {
        Ok(self.read(name, YamlNode::text)?.filter(|text| !text.is_empty()))
    }

    pub fn require_text(self, name: &'static str) -> Result<'a, &'a str> {
        let node = self.get(name).unwrap_or(self.node);
        self.text(name)?.ok_or_else(|| node.problem(message!("`{}` is missing or empty", name)))
    }

    pub fn flag(self, name: &str) -> Result<'a, bool> {
        Ok(self.read(name, YamlNode::flag)?.unwrap_or(false))
    }

    pub fn list(self, name: &str) -> Result<'a, &'a [YamlNode]> {
        Ok(self.read(name, YamlNode::list)?.unwrap_or_default())
    }
}

/// Whether `written` is `camel` itself or its snake_case.
pub fn spells(written: &str, camel: &str) -> bool {
    written == camel || written.len() > camel.len() && written.chars().eq(snake_case(camel))
}

/// A run of capitals is one word, as in `endpointHTTPMethod`.
fn snake_case(camel: &str) -> impl Iterator<Item = char> {
    let is_lower = |index: usize| camel.as_bytes().get(index).is_some_and(u8::is_ascii_lowercase);
    camel.char_indices().flat_map(move |(index, c)| {
        let starts_word =
            c.is_ascii_uppercase() && index > 0 && (is_lower(index - 1) || is_lower(index + 1));
        starts_word.then_some('_').into_iter().chain([c.to_ascii_lowercase()])
    })
}
