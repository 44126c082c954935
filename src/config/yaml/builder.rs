//! Builds a tree from serde's events. Aliases can make a small document huge, so the size is bounded.

use std::cell::Cell;
use std::fmt;

use serde::de::{
    self, DeserializeSeed, Deserializer, EnumAccess, IgnoredAny, MapAccess, SeqAccess,
    VariantAccess, Visitor,
};

use super::node::{Value, YamlNode};
use super::positions::{self, Positions};
use super::text::{Chunk, MAX_VALUES};

pub const TOO_MANY_ALIASES: &str = "aliases expand too far";

/// The parsers recurse only 128 deep, but can skip any depth. Descriptors are skipped from this
/// depth on, which leaves enough for the fields of the last one that is read.
const MAX_DESCRIPTOR_NESTING: usize = 120;
/// Aliases may expand a document to this many times its size, plus an allowance.
const MAX_EXPANSION: usize = 8;
const EXPANSION_ALLOWANCE: usize = 4 << 20;
/// Aliases may add this many nodes to those that the text could hold without them.
const NODE_ALLOWANCE: usize = 2_000_000;

pub fn from_yaml(chunk: &Chunk<'_>) -> Result<YamlNode, serde_yaml_ng::Error> {
    let builder = Builder::new(chunk);
    let mut root = NodeSeed::root(&builder, chunk)
        .deserialize(serde_yaml_ng::Deserializer::from_str(chunk.text))?;
    if builder.must_restore_scalars.get() {
        positions::restore_scalars(&mut root, chunk.text)?;
    }
    Ok(root)
}

pub fn from_json(chunk: &Chunk<'_>) -> Option<YamlNode> {
    let mut json = serde_json::Deserializer::from_str(chunk.text);
    let root = NodeSeed::root(&Builder::new(chunk), chunk).deserialize(&mut json).ok()?;
    json.end().ok()?;
    Some(root)
}

/// The state that all nodes of a document share.
struct Builder<'s> {
    positions: Positions<'s>,
    bytes_left: Cell<usize>,
    nodes_left: Cell<usize>,
    /// Whether some number or boolean may have been typed differently from how it prints.
    must_restore_scalars: Cell<bool>,
}

impl<'s> Builder<'s> {
    fn new(chunk: &'s Chunk<'s>) -> Self {
        Self {
            positions: Positions::new(chunk),
            bytes_left: Cell::new(chunk.text.len() * MAX_EXPANSION + EXPANSION_ALLOWANCE),
            nodes_left: Cell::new((chunk.text.len() / 2).min(2 * MAX_VALUES) + NODE_ALLOWANCE),
            must_restore_scalars: Cell::new(false),
        }
    }

    fn spend<E: de::Error>(&self, bytes: usize) -> Result<(), E> {
        let bytes = self.bytes_left.get().checked_sub(bytes + 4);
        let nodes = self.nodes_left.get().checked_sub(1);
        let (bytes, nodes) = bytes.zip(nodes).ok_or_else(|| E::custom(TOO_MANY_ALIASES))?;
        self.bytes_left.set(bytes);
        self.nodes_left.set(nodes);
        Ok(())
    }
}

/// Reads one node.
#[derive(Clone, Copy)]
struct NodeSeed<'r> {
    builder: &'r Builder<'r>,
    line: u32,
    /// The text that follows the field's name, if the node is a field's value.
    after_name: Option<&'r str>,
    /// The number of lists and mappings around the node.
    depth: usize,
    /// Whether the node is a list of descriptors that is nested too deep to be read.
    is_too_deep: bool,
}

impl<'r> NodeSeed<'r> {
    fn root(builder: &'r Builder<'r>, chunk: &Chunk<'_>) -> Self {
        let line = chunk.lines_before as u32 + 1;
        Self { builder, line, after_name: None, depth: 0, is_too_deep: false }
    }

    fn node<E: de::Error>(self, value: Value, bytes: usize) -> Result<YamlNode, E> {
        self.builder.spend(bytes)?;
        Ok(YamlNode { line: self.line, value })
    }

    fn bare<E: de::Error>(self, value: impl ToString) -> Result<YamlNode, E> {
        let printed = value.to_string();
        if !self.after_name.is_some_and(|text| positions::is_typed_as(text, &printed)) {
            self.builder.must_restore_scalars.set(true);
        }
        self.node(Value::Bare(printed.into()), 0)
    }
}

impl<'de> DeserializeSeed<'de> for NodeSeed<'_> {
    type Value = YamlNode;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<YamlNode, D::Error> {
        deserializer.deserialize_any(self)
    }
}

macro_rules! visit_bare {
    ($($method:ident: $type:ty),*) => {$(
        fn $method<E: de::Error>(self, value: $type) -> Result<YamlNode, E> {
            self.bare(value)
        }
    )*};
}

impl<'de> Visitor<'de> for NodeSeed<'_> {
    type Value = YamlNode;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a value")
    }

    visit_bare!(visit_bool: bool, visit_i64: i64, visit_u64: u64, visit_i128: i128, visit_u128: u128, visit_f64: f64);

    fn visit_unit<E: de::Error>(self) -> Result<YamlNode, E> {
        self.node(Value::Null, 0)
    }

    fn visit_none<E: de::Error>(self) -> Result<YamlNode, E> {
        self.visit_unit()
    }

    fn visit_str<E: de::Error>(mut self, text: &str) -> Result<YamlNode, E> {
        if self.after_name.is_none() {
            self.line = self.builder.positions.line_of(text).unwrap_or(self.line);
        }
        self.node(Value::Text(text.into()), text.len())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<YamlNode, A::Error> {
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

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<YamlNode, A::Error> {
        let mut fields = Vec::new();
        while let Some((name, value_seed)) = map.next_key_seed(NameSeed(self))? {
            if fields.is_empty() && self.after_name.is_none() {
                self.line = value_seed.line;
            }
            fields.push((name, map.next_value_seed(value_seed)?));
        }
        self.node(Value::Map(fields), 0)
    }

    /// A `!tag` means nothing here. With no value after it, it was most likely meant as text.
    fn visit_enum<A: EnumAccess<'de>>(self, tagged: A) -> Result<YamlNode, A::Error> {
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
struct NameSeed<'r>(NodeSeed<'r>);

impl<'de, 'r> DeserializeSeed<'de> for NameSeed<'r> {
    type Value = (Box<str>, NodeSeed<'r>);

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Self::Value, D::Error> {
        deserializer.deserialize_str(self)
    }
}

impl<'r> Visitor<'_> for NameSeed<'r> {
    type Value = (Box<str>, NodeSeed<'r>);

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a field name")
    }

    fn visit_str<E: de::Error>(self, name: &str) -> Result<Self::Value, E> {
        let NodeSeed { builder, line, depth, .. } = self.0;
        builder.spend(name.len())?;
        let after_name = builder.positions.text_after(name);
        let line = builder.positions.line_of(name).unwrap_or(line);
        let depth = depth + 1;
        let is_too_deep = depth >= MAX_DESCRIPTOR_NESTING && name == "descriptors";
        Ok((name.into(), NodeSeed { builder, line, after_name, depth, is_too_deep }))
    }
}
