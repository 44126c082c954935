//! Reads a mapping's fields by their camelCase or snake_case names.

use super::node::{Node, Value};
use super::problem::{Context, Problem, Result, closest, quoted};

#[derive(Clone, Copy)]
pub struct Fields<'a> {
    pub node: &'a Node,
    fields: &'a [(Box<str>, Node)],
}

impl<'a> Fields<'a> {
    /// For rules, where a field that is ignored would limit the wrong thing.
    pub fn strict(node: &'a Node, known: &[&[&str]]) -> Result<'a, Self> {
        let fields = Self::new(node, known)?;
        fields.unknown(known).next().map_or(Ok(fields), Err)
    }

    /// For everything else, where other tools and newer versions add fields of their own.
    pub fn lenient(
        node: &'a Node,
        known: &[&[&str]],
        context: &mut Context<'a>,
    ) -> Result<'a, Self> {
        let fields = Self::new(node, known)?;
        fields
            .unknown(known)
            .take(context.room_for_warnings())
            .for_each(|problem| context.warn(problem));
        Ok(fields)
    }

    /// Checks only that no field in `known` is given twice.
    pub fn new(node: &'a Node, known: &[&[&str]]) -> Result<'a, Self> {
        let fields = match &node.value {
            Value::Map(fields) => &fields[..],
            Value::Null => &[],
            _ => return Err(node.expected("a mapping")),
        };
        for name in known.iter().copied().flatten() {
            let mut given = fields.iter().filter(|(key, _)| spells(key, name));
            if let (Some((_, first)), Some((key, second))) = (given.next(), given.next()) {
                let cause = format!(
                    "field `{key}` is given twice, first on line {}; is a `-` missing?",
                    first.line
                );
                return Err(Problem { node, line: second.line, cause });
            }
        }
        Ok(Self { node, fields })
    }

    fn unknown(self, known: &[&[&str]]) -> impl Iterator<Item = Problem<'a>> {
        let names = || known.iter().copied().flatten().copied();
        self.fields.iter().filter(move |(key, _)| !names().any(|name| spells(key, name))).map(
            move |(key, value)| {
                // Advice is spelt as the neighbouring fields are.
                let style =
                    |mark: fn(char) -> bool| self.fields.iter().any(|(key, _)| key.contains(mark));
                let advice = match closest(key, names())
                    .map(|name| (name, snake_case(name).collect::<String>()))
                {
                    Some((_, snake)) if style(|c| c == '_') => format!("; did you mean `{snake}`?"),
                    Some((camel, snake)) if camel == snake || style(char::is_uppercase) => {
                        format!("; did you mean `{camel}`?")
                    }
                    Some((camel, snake)) => format!("; did you mean `{camel}` or `{snake}`?"),
                    None if names().next().is_none() => String::new(),
                    None => {
                        format!("; the fields here are {}", names().collect::<Vec<_>>().join(", "))
                    }
                };
                Problem {
                    node: self.node,
                    line: value.line,
                    cause: format!("unknown field {}{advice}", quoted(key)),
                }
            },
        )
    }

    pub fn iter(self) -> impl Iterator<Item = (&'a str, &'a Node)> {
        self.fields.iter().map(|(key, node)| (&**key, node))
    }

    /// A field that is there and not null.
    pub fn get(self, name: &str) -> Option<&'a Node> {
        self.iter().find(|(key, node)| spells(key, name) && !node.is_null()).map(|(_, node)| node)
    }

    pub fn require(self, name: &str) -> Result<'a, &'a Node> {
        self.get(name).ok_or_else(|| self.node.problem(format!("`{name}` is missing")))
    }

    pub fn read<T>(
        self,
        name: &str,
        read: impl FnOnce(&'a Node) -> Result<'a, T>,
    ) -> Result<'a, Option<T>> {
        self.get(name).map(read).transpose()
    }

    /// A field's text. Empty text is none, as in protobuf.
    pub fn text(self, name: &str) -> Result<'a, Option<&'a str>> {
        Ok(self.read(name, Node::text)?.filter(|text| !text.is_empty()))
    }

    pub fn require_text(self, name: &str) -> Result<'a, &'a str> {
        let place = self.get(name).unwrap_or(self.node);
        self.text(name)?.ok_or_else(|| place.problem(format!("`{name}` is missing or empty")))
    }

    pub fn flag(self, name: &str) -> Result<'a, bool> {
        Ok(self.read(name, Node::flag)?.unwrap_or(false))
    }

    pub fn list(self, name: &str) -> Result<'a, &'a [Node]> {
        Ok(self.read(name, Node::list)?.unwrap_or_default())
    }
}

/// Whether `written` is `camel` itself or its snake_case.
pub fn spells(written: &str, camel: &str) -> bool {
    written == camel || written.len() > camel.len() && written.chars().eq(snake_case(camel))
}

/// A run of capitals is one word, as in `endpointHTTPMethod`.
fn snake_case(camel: &str) -> impl Iterator<Item = char> {
    let is_lower = |at: usize| camel.as_bytes().get(at).is_some_and(u8::is_ascii_lowercase);
    camel.char_indices().flat_map(move |(at, c)| {
        let starts_word =
            c.is_ascii_uppercase() && at > 0 && (is_lower(at - 1) || is_lower(at + 1));
        starts_word.then_some('_').into_iter().chain([c.to_ascii_lowercase()])
    })
}
