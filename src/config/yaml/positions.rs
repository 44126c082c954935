//! Recovers two things that serde hides, and that a config reader needs.
//!
//! **Line numbers.** `serde_yaml_ng` gives positions only in its errors. But where it can, it hands
//! a visitor a slice of the input, not a copy. The slice's address, less the input's, is then its
//! offset, and [`Positions`] turns that into a line. Addresses are only compared, never read. Text
//! that had to be copied, such as a string with escapes, lies outside the input and has no
//! position, so its node takes the line of its field or its parent. If a later version of the
//! crate copied everything, only line numbers would be wrong, and the tests of them would fail.
//!
//! **Scalars as typed.** serde turns `1.10` into the float 1.1 and `0x1F` into 31, but a descriptor
//! must match the text. The crate gives the text only if it is asked for a string, and only a first
//! parse can tell where it is safe to ask. So [`restore_scalars`] parses again, along the finished
//! tree. That is skipped if each such scalar [`is_typed_as`] it prints, which is usual.

use std::fmt;

use serde::de::{self, DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};

use super::node::{Value, YamlNode};
use super::text::Chunk;

/// Finds where in a document a slice of it stands.
pub struct Positions<'t> {
    chunk: &'t Chunk<'t>,
    line_ends: Vec<usize>,
}

impl<'t> Positions<'t> {
    pub fn new(chunk: &'t Chunk<'t>) -> Self {
        Self { chunk, line_ends: memchr::memchr_iter(b'\n', chunk.text.as_bytes()).collect() }
    }

    /// Returns the line of the file on which `slice` starts, unless it is a copy.
    pub fn line_of(&self, slice: &str) -> Option<u32> {
        let offset = self.offset_of(slice)?;
        let lines_above = self.line_ends.partition_point(|end| *end < offset);
        Some((self.chunk.lines_before + lines_above + 1) as u32)
    }

    /// Returns the rest of the document after `slice`, unless it is a copy.
    pub fn text_after(&self, slice: &str) -> Option<&'t str> {
        self.chunk.text.get(self.offset_of(slice)? + slice.len()..)
    }

    fn offset_of(&self, slice: &str) -> Option<usize> {
        let offset = slice.as_ptr().addr().checked_sub(self.chunk.text.as_ptr().addr())?;
        (offset <= self.chunk.text.len()).then_some(offset)
    }
}

/// Whether the text after a field's name gives its value exactly as `printed`.
pub fn is_typed_as(after_name: &str, printed: &str) -> bool {
    let rest = after_name.trim_start_matches(['"', ':', ' ']).strip_prefix(printed);
    rest.is_some_and(|rest| rest.is_empty() || rest.starts_with([' ', '\n', ',', '}']))
}

/// Gives each number and boolean in `root`, which was parsed from `text`, its text as typed.
pub fn restore_scalars(root: &mut YamlNode, text: &str) -> Result<(), serde_yaml_ng::Error> {
    Restore(root).deserialize(serde_yaml_ng::Deserializer::from_str(text))
}

struct Restore<'n>(&'n mut YamlNode);

impl<'de> DeserializeSeed<'de> for Restore<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        match self.0.value {
            Value::Bare(_) => deserializer.deserialize_str(self),
            Value::List(_) => deserializer.deserialize_seq(self),
            Value::Map(_) => deserializer.deserialize_map(self),
            Value::Null | Value::Text(_) | Value::TooDeep => {
                deserializer.deserialize_ignored_any(IgnoredAny)?;
                Ok(())
            }
        }
    }
}

impl<'de> Visitor<'de> for Restore<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the same value as before")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<(), E> {
        self.0.value = Value::Bare(text.into());
        Ok(())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<(), A::Error> {
        for item in self.0.children_mut() {
            list.next_element_seed(Restore(item))?;
        }
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<(), A::Error> {
        for value in self.0.children_mut() {
            map.next_key::<IgnoredAny>()?;
            map.next_value_seed(Restore(value))?;
        }
        Ok(())
    }
}
