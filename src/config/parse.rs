//! YAML or JSON text to a [`Node`] tree.
//!
//! serde hides two things that a config needs. Lines come from where a borrowed string points into
//! the source. The text of a number such as `1.10` comes from a second pass, which asks for that
//! scalar as a string; it runs only when some scalar was typed other than it prints.

use std::cell::Cell;
use std::collections::HashSet;
use std::fmt;

use serde::de::{
    self, DeserializeSeed, Deserializer, EnumAccess, IgnoredAny, MapAccess, SeqAccess,
    VariantAccess, Visitor,
};

use super::helm;
use super::node::{Node, Value};
use super::problem::Fault;
use super::text::{self, Chunk};

/// Brackets may nest deep enough for the longest descriptor that a call can have.
const MAX_NESTING: usize = 400;
/// The readers recurse only 128 deep, but can skip any depth. Descriptors are skipped from here on,
/// which leaves room for the fields of the last one that is read.
const MAX_DESCRIPTOR_NESTING: usize = 120;
/// Aliases may expand a document to this many times its size, plus an allowance.
const MAX_EXPANSION: usize = 8;
const EXPANSION_ALLOWANCE: usize = 4 << 20;
/// And by this many nodes beyond what its text could hold without them.
const NODE_ALLOWANCE: usize = 2_000_000;

pub fn parse(chunk: &Chunk<'_>) -> Result<Node, Fault> {
    if let Some(line) = text::nests_too_deep(chunk.text, MAX_NESTING) {
        return Err(Fault::new(
            chunk.lines_before + line,
            format!("nested more than {MAX_NESTING} deep"),
        ));
    }
    let mut root = match parse_yaml(chunk) {
        Ok(root) => root,
        // YAML readers refuse some valid JSON, such as surrogate pairs.
        Err(error) => parse_json(chunk).ok_or_else(|| syntax_fault(chunk, &error))?,
    };
    merge_keys(&mut root)?;
    Ok(root)
}

fn parse_yaml(chunk: &Chunk<'_>) -> Result<Node, serde_yaml_ng::Error> {
    let reader = Reader::new(chunk);
    let mut root =
        Seed::root(&reader).deserialize(serde_yaml_ng::Deserializer::from_str(chunk.text))?;
    if reader.text_lost.get() {
        Retext(&mut root).deserialize(serde_yaml_ng::Deserializer::from_str(chunk.text))?;
    }
    Ok(root)
}

fn parse_json(chunk: &Chunk<'_>) -> Option<Node> {
    let mut json = serde_json::Deserializer::from_str(chunk.text);
    let root = Seed::root(&Reader::new(chunk)).deserialize(&mut json).ok()?;
    json.end().ok().map(|()| root)
}

fn syntax_fault(chunk: &Chunk<'_>, error: &serde_yaml_ng::Error) -> Fault {
    let message = error.to_string();
    // For a forbidden character the reader gives a byte position and no line.
    let position = message.split_once(" at position ").and_then(|(_, number)| number.parse().ok());
    let line = match position.and_then(|end: usize| chunk.text.as_bytes().get(..end)) {
        Some(before) => memchr::memchr_iter(b'\n', before).count() + 1,
        None => error.location().map_or(1, |location| location.line()),
    };
    // The reader counts lines from the document's start, and people from the file's.
    let mut pieces = message.split(" at line ");
    let mut cause = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let (number, rest) = piece.split_once(' ').unwrap_or((piece, ""));
        cause += &format!(" at line {} {rest}", number.parse().unwrap_or(0) + chunk.lines_before);
    }
    if let Some((cut, _)) = cause.char_indices().rev().nth(300) {
        cause.replace_range(..cut, "…");
    }
    let mut code = chunk.text.lines().filter(|line| !line.trim_start().starts_with('#'));
    let template = format!("; {}", helm::TEMPLATE_ADVICE);
    let hint = match chunk.text.lines().nth(line.saturating_sub(1)).unwrap_or_default() {
        _ if cause.contains("repetition limit") => "; aliases expand too far",
        _ if cause.contains("recursion limit") => "; it is nested too deep",
        _ if code.any(helm::is_template) => &template,
        text if text.trim_start_matches(' ').starts_with('\t') => "; indent with spaces, not tabs",
        text if text.starts_with("```") => "; remove the Markdown fence",
        _ if chunk.text.lines().any(|text| text.trim_start().starts_with("//")) => {
            "; comments start with #, not //"
        }
        text if text.contains("{{") => "; is this a template that was not rendered?",
        _ => "",
    };
    Fault::new(chunk.lines_before + line, format!("not valid YAML or JSON: {cause}{hint}"))
}

/// Replaces each `<<` with the fields of the mappings that it names, unless they are given too.
fn merge_keys(node: &mut Node) -> Result<(), Fault> {
    let fields = match &mut node.value {
        Value::List(items) => return items.iter_mut().try_for_each(merge_keys),
        Value::Map(fields) => fields,
        _ => return Ok(()),
    };
    fields.iter_mut().try_for_each(|(_, child)| merge_keys(child))?;
    let merges: Vec<_> = fields.extract_if(.., |(key, _)| &**key == "<<").collect();
    if merges.is_empty() {
        return Ok(());
    }
    let mut given: HashSet<Box<str>> = fields.iter().map(|(key, _)| key.clone()).collect();
    for (_, merge) in merges {
        let line = merge.line as usize;
        let sources = if let Value::List(items) = merge.value { items } else { vec![merge] };
        for source in sources {
            let Value::Map(inherited) = source.value else {
                return Err(Fault::new(line, "`<<` takes a mapping or a list of mappings"));
            };
            fields.extend(inherited.into_iter().filter(|(key, _)| given.insert(key.clone())));
        }
    }
    Ok(())
}

/// What the first pass shares across a document.
struct Reader<'s> {
    chunk: &'s Chunk<'s>,
    line_ends: Vec<usize>,
    bytes_left: Cell<usize>,
    nodes_left: Cell<usize>,
    text_lost: Cell<bool>,
}

impl<'s> Reader<'s> {
    fn new(chunk: &'s Chunk<'s>) -> Self {
        Self {
            chunk,
            line_ends: memchr::memchr_iter(b'\n', chunk.text.as_bytes()).collect(),
            bytes_left: Cell::new(chunk.text.len() * MAX_EXPANSION + EXPANSION_ALLOWANCE),
            nodes_left: Cell::new(
                (chunk.text.len() / 2).min(2 * super::MAX_VALUES) + NODE_ALLOWANCE,
            ),
            text_lost: Cell::new(false),
        }
    }

    /// Where `piece` starts in the source, if it is a slice of it.
    fn offset(&self, piece: &str) -> Option<usize> {
        let source = self.chunk.text;
        piece
            .as_ptr()
            .addr()
            .checked_sub(source.as_ptr().addr())
            .filter(|offset| *offset <= source.len())
    }

    fn line(&self, piece: &str) -> Option<u32> {
        let offset = self.offset(piece)?;
        Some(
            (self.chunk.lines_before + self.line_ends.partition_point(|end| *end < offset) + 1)
                as u32,
        )
    }

    fn spend<E: de::Error>(&self, bytes: usize) -> Result<(), E> {
        let bytes = self.bytes_left.get().checked_sub(bytes + 4);
        let nodes = self.nodes_left.get().checked_sub(1);
        let (bytes, nodes) = bytes.zip(nodes).ok_or_else(|| E::custom("aliases expand too far"))?;
        self.bytes_left.set(bytes);
        self.nodes_left.set(nodes);
        Ok(())
    }
}

/// Reads one node.
#[derive(Clone, Copy)]
struct Seed<'r> {
    reader: &'r Reader<'r>,
    line: u32,
    /// The source just after the name, if this is a field's value.
    after_name: Option<&'r str>,
    /// How many lists and mappings it is in.
    depth: usize,
    /// Whether it is a list of descriptors that is nested too deep to be read.
    is_too_deep: bool,
}

impl<'r> Seed<'r> {
    fn root(reader: &'r Reader<'r>) -> Self {
        let line = reader.chunk.lines_before as u32 + 1;
        Self { reader, line, after_name: None, depth: 0, is_too_deep: false }
    }

    fn node<E: de::Error>(self, value: Value, bytes: usize) -> Result<Node, E> {
        self.reader.spend(bytes)?;
        Ok(Node { line: self.line, value })
    }

    fn bare<E: de::Error>(self, value: impl ToString) -> Result<Node, E> {
        let printed = value.to_string();
        let rest = self
            .after_name
            .and_then(|text| text.trim_start_matches(['"', ':', ' ']).strip_prefix(&printed));
        if !rest.is_some_and(|rest| rest.is_empty() || rest.starts_with([' ', '\n', ',', '}'])) {
            self.reader.text_lost.set(true);
        }
        self.node(Value::Bare(printed.into()), 0)
    }
}

impl<'de> DeserializeSeed<'de> for Seed<'_> {
    type Value = Node;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Node, D::Error> {
        deserializer.deserialize_any(self)
    }
}

macro_rules! visit_bare {
    ($($method:ident: $type:ty),*) => {$(
        fn $method<E: de::Error>(self, value: $type) -> Result<Node, E> {
            self.bare(value)
        }
    )*};
}

impl<'de> Visitor<'de> for Seed<'_> {
    type Value = Node;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a value")
    }

    visit_bare!(visit_bool: bool, visit_i64: i64, visit_u64: u64, visit_i128: i128, visit_u128: u128, visit_f64: f64);

    fn visit_unit<E: de::Error>(self) -> Result<Node, E> {
        self.node(Value::Null, 0)
    }

    fn visit_none<E: de::Error>(self) -> Result<Node, E> {
        self.visit_unit()
    }

    fn visit_str<E: de::Error>(mut self, text: &str) -> Result<Node, E> {
        if self.after_name.is_none() {
            self.line = self.reader.line(text).unwrap_or(self.line);
        }
        self.node(Value::Text(text.into()), text.len())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Node, A::Error> {
        let mut items = Vec::new();
        if self.is_too_deep {
            while list.next_element::<IgnoredAny>()?.is_some() {
                items.push(self.node(Value::TooDeep, 0)?);
            }
            return self.node(Value::List(items), 0);
        }
        let item_seed = Self { after_name: None, depth: self.depth + 1, ..self };
        while let Some(item) = list.next_element_seed(item_seed)? {
            items.push(item);
        }
        self.node(Value::List(items), 0)
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Node, A::Error> {
        let mut fields = Vec::new();
        while let Some((name, value_seed)) = map.next_key_seed(Name(self))? {
            if fields.is_empty() && self.after_name.is_none() {
                self.line = value_seed.line;
            }
            fields.push((name, map.next_value_seed(value_seed)?));
        }
        self.node(Value::Map(fields), 0)
    }

    /// A `!tag` means nothing here. With no value after it, it was most likely meant as text.
    fn visit_enum<A: EnumAccess<'de>>(self, tagged: A) -> Result<Node, A::Error> {
        let (tag, value) = tagged.variant::<String>()?;
        let node = value.newtype_variant_seed(self)?;
        if node.is_null() {
            self.node(Value::Text(format!("!{}", tag.trim_start_matches('!')).into()), tag.len())
        } else {
            Ok(node)
        }
    }
}

/// Reads a field's name, and gives the seed for its value.
struct Name<'r>(Seed<'r>);

impl<'de, 'r> DeserializeSeed<'de> for Name<'r> {
    type Value = (Box<str>, Seed<'r>);

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Self::Value, D::Error> {
        deserializer.deserialize_str(self)
    }
}

impl<'r> Visitor<'_> for Name<'r> {
    type Value = (Box<str>, Seed<'r>);

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a field name")
    }

    fn visit_str<E: de::Error>(self, name: &str) -> Result<Self::Value, E> {
        let Seed { reader, line, depth, .. } = self.0;
        reader.spend(name.len())?;
        let after_name =
            reader.offset(name).and_then(|offset| reader.chunk.text.get(offset + name.len()..));
        let (line, depth) = (reader.line(name).unwrap_or(line), depth + 1);
        let is_too_deep = depth >= MAX_DESCRIPTOR_NESTING && name == "descriptors";
        Ok((name.into(), Seed { reader, line, after_name, depth, is_too_deep }))
    }
}

/// The second pass: follows the tree that the first built, and restores each bare scalar's text.
struct Retext<'n>(&'n mut Node);

impl<'de> DeserializeSeed<'de> for Retext<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        match self.0.value {
            Value::Bare(_) => deserializer.deserialize_str(self),
            Value::List(_) => deserializer.deserialize_seq(self),
            Value::Map(_) => deserializer.deserialize_map(self),
            Value::Null | Value::Text(_) | Value::TooDeep => {
                deserializer.deserialize_ignored_any(IgnoredAny).map(drop)
            }
        }
    }
}

impl<'de> Visitor<'de> for Retext<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the same value as before")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<(), E> {
        self.0.value = Value::Bare(text.into());
        Ok(())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<(), A::Error> {
        let Value::List(items) = &mut self.0.value else { return Ok(()) };
        items.iter_mut().try_for_each(|item| list.next_element_seed(Retext(item)).map(drop))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<(), A::Error> {
        let Value::Map(fields) = &mut self.0.value else { return Ok(()) };
        fields.iter_mut().try_for_each(|(_, node)| {
            map.next_key::<IgnoredAny>()?;
            map.next_value_seed(Retext(node))
        })
    }
}
