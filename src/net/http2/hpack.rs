//! Replaces the `:authority` in an HPACK header block (RFC 7541), and decodes nothing else.
//!
//! The replacement is one character long, so its entry in the dynamic table is no larger than the
//! client believes. An index counts from the newest entry, and the oldest are evicted first. So
//! `h2`'s table holds every entry that the client's does, at the same index, and at most a few
//! older ones that the client will never name.

const STATIC_AUTHORITY: usize = 1;
const FIRST_DYNAMIC: usize = 62;
const HUFFMAN_AUTHORITY: &[u8] = &[0xb8, 0x3b, 0x53, 0x39, 0xec, 0x32, 0x7d, 0x7f];

/// `:authority: x`, with and without an entry in the dynamic table.
const REPLACEMENT_WITH_ENTRY: &[u8] = &[0x41, 1, b'x'];
const REPLACEMENT: &[u8] = &[0x01, 1, b'x'];

/// What is known of the dynamic table.
#[derive(Clone, Copy, Default)]
pub struct Table {
    /// Which entries are named `:authority`, since a field may borrow its name from one. Bit 0 is
    /// the newest. The table has 4,096 bytes and an entry takes at least 32.
    authorities: u128,
    has_changed: bool,
}

impl Table {
    /// Whether a block has added an entry, or changed the table's size, since this was last asked.
    pub fn take_changed(&mut self) -> bool {
        std::mem::take(&mut self.has_changed)
    }

    /// Takes note of a block that needs no change. For any other it does nothing, and returns
    /// false.
    pub fn try_pass(&mut self, mut block: &[u8]) -> bool {
        let mut table = *self;
        while let Some(field) = table.read_field(&mut block) {
            if field.replacement.is_some() {
                return false;
            }
        }
        *self = table;
        true
    }

    /// What cannot be parsed is left as it is, for `h2` to refuse.
    pub fn rewrite(&mut self, mut block: &[u8]) -> Vec<u8> {
        let mut output = Vec::with_capacity(block.len());
        loop {
            let before = block;
            let Some(field) = self.read_field(&mut block) else {
                output.extend_from_slice(before);
                return output;
            };
            let original = &before[..before.len() - block.len()];
            output.extend_from_slice(field.replacement.unwrap_or(original));
        }
    }

    fn read_field(&mut self, block: &mut &[u8]) -> Option<Field> {
        let replacement = match block.first()? {
            // Both name and value are in a table. The static table's authority is empty, which
            // `h2` refuses too. One in the dynamic table was replaced when it was added.
            0x80.. => (read_integer(block, 7)? == STATIC_AUTHORITY).then_some(REPLACEMENT),
            0x40.. => {
                let is_authority = self.read_literal(block, 6)?;
                self.authorities = self.authorities << 1 | u128::from(is_authority);
                self.has_changed = true;
                is_authority.then_some(REPLACEMENT_WITH_ENTRY)
            }
            // This changes the table's size, which moves no entry.
            0x20.. => {
                read_integer(block, 5)?;
                self.has_changed = true;
                None
            }
            _ => self.read_literal(block, 4)?.then_some(REPLACEMENT),
        };
        Some(Field { replacement })
    }

    /// Reads a field whose value is spelled out, and tells whether it is the authority.
    fn read_literal(&self, block: &mut &[u8], prefix_bits: u32) -> Option<bool> {
        let is_authority = match read_integer(block, prefix_bits)? {
            0 => matches!(read_string(block)?, (false, b":authority") | (true, HUFFMAN_AUTHORITY)),
            index @ ..FIRST_DYNAMIC => index == STATIC_AUTHORITY,
            index => {
                index - FIRST_DYNAMIC < 128 && self.authorities >> (index - FIRST_DYNAMIC) & 1 == 1
            }
        };
        read_string(block)?;
        Some(is_authority)
    }
}

struct Field {
    replacement: Option<&'static [u8]>,
}

/// Gives whether the string is Huffman-coded, and its bytes.
fn read_string<'a>(block: &mut &'a [u8]) -> Option<(bool, &'a [u8])> {
    let is_huffman = block.first()? & 0x80 != 0;
    let length = read_integer(block, 7)?;
    Some((is_huffman, block.split_off(..length)?))
}

fn read_integer(block: &mut &[u8], prefix_bits: u32) -> Option<usize> {
    let prefix_max = (1 << prefix_bits) - 1;
    let mut value = usize::from(*block.split_off_first()?) & prefix_max;
    if value < prefix_max {
        return Some(value);
    }
    // `h2` takes no more than four further bytes either.
    for shift in [0, 7, 14, 21] {
        let byte = *block.split_off_first()?;
        value += usize::from(byte & 0x7f) << shift;
        if byte & 0x80 == 0 {
            return Some(value);
        }
    }
    None
}
