//! Packs a request into a few bytes, in which it waits until all of the logs are sorted.

use hashbrown::HashMap;
use prost::{decode_length_delimiter, encode_length_delimiter};

use super::{Body, Format, Hints, InputSet, Line, Reader, Slot, Values};

/// What many lines have in common.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Shape {
    format: Format,
    carried: InputSet,
    hints: Hints,
}

/// A record is the number of its shape, and then each value's slot, length and text. For a call of a
/// decision log, the line itself follows the number.
#[derive(Default)]
pub struct Records {
    shapes: Vec<Shape>,
    numbers: HashMap<Shape, usize>,
}

impl Records {
    /// `text` is what the line was read from.
    pub fn pack(&mut self, line: &Line<'_>, text: &str, out: &mut Vec<u8>) {
        let empty = Values::default();
        let values = if let Body::Http(values) = &line.body { values } else { &empty };
        let shape = Shape { format: line.format, carried: values.carried, hints: values.hints };
        let number = *self.numbers.entry(shape).or_insert_with(|| {
            self.shapes.push(shape);
            self.shapes.len() - 1
        });
        // A vector has room for any length.
        let _ = encode_length_delimiter(number, out);
        if line.format == Format::Decisions {
            out.extend(text.as_bytes());
        }
        for (slot, value) in &values.present {
            out.push(slot.0);
            let _ = encode_length_delimiter(value.len(), out);
            out.extend(value.as_bytes());
        }
    }

    /// Returns `None` only if the bytes were damaged.
    pub fn unpack<'t>(
        &self,
        mut bytes: &'t [u8],
        reader: &Reader<'_>,
    ) -> Option<(Format, Body<'t>)> {
        let Shape { format, carried, hints } =
            *self.shapes.get(decode_length_delimiter(&mut bytes).ok()?)?;
        if format == Format::Decisions {
            return Some((format, reader.read(str::from_utf8(bytes).ok()?).ok()?.body));
        }
        let mut values = Values { carried, hints, ..Values::default() };
        while let Some(&slot) = bytes.split_off_first() {
            let length = decode_length_delimiter(&mut bytes).ok()?;
            let value = str::from_utf8(bytes.split_off(..length)?).ok()?;
            values.present.push((Slot(slot), value.into()));
        }
        Some((format, Body::Http(values)))
    }
}
