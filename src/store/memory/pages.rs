//! Values and their keys, packed side by side.
//!
//! Pages have one size, so that a growing store leaves the allocator no gaps. The keys of one rule
//! differ only at their ends, so each is kept without the start that it shares with its page's first.

const PAGE_SIZE: usize = 64;

pub struct Pages<T> {
    pages: Vec<Page<T>>,
}

struct Page<T> {
    slots: Vec<Slot<T>>,
    /// The first key whole, and then the part of each other key that it does not share with that.
    text: Vec<u8>,
}

struct Slot<T> {
    /// How many bytes its key shares with the first.
    shared: u32,
    /// Where its part of the text ends. It starts where the previous slot's part ends.
    end: u32,
    value: T,
}

impl<T> Default for Pages<T> {
    fn default() -> Self {
        Self { pages: Vec::new() }
    }
}

impl<T> Pages<T> {
    pub fn len(&self) -> usize {
        self.pages.last().map_or(0, |last| (self.pages.len() - 1) * PAGE_SIZE + last.slots.len())
    }

    /// Adds a value, and returns its index.
    pub fn push(&mut self, key: &[u8], value: T) -> u32 {
        let index = self.len();
        if index.is_multiple_of(PAGE_SIZE) {
            self.pages.push(Page { slots: Vec::new(), text: Vec::new() });
        }
        let Page { slots, text } = &mut self.pages[index / PAGE_SIZE];
        let shared = text.iter().zip(key).take_while(|(one, other)| one == other).count();
        text.extend(&key[shared..]);
        slots.push(Slot { shared: shared as u32, end: text.len() as u32, value });
        if slots.len() == PAGE_SIZE {
            // The text is copied, since an allocator may leave a block that shrinks by less than half as it is.
            *text = text.to_vec();
        }
        index as u32
    }

    pub fn get(&self, index: u32) -> &T {
        &self.pages[index as usize / PAGE_SIZE].slots[index as usize % PAGE_SIZE].value
    }

    pub fn get_mut(&mut self, index: u32) -> &mut T {
        &mut self.pages[index as usize / PAGE_SIZE].slots[index as usize % PAGE_SIZE].value
    }

    pub fn has_key(&self, index: u32, key: &[u8]) -> bool {
        let [start, rest] = self.parts(index);
        key.strip_suffix(rest) == Some(start)
    }

    /// Puts the key together in `buffer`.
    pub fn key<'a>(&self, index: u32, buffer: &'a mut Vec<u8>) -> &'a [u8] {
        buffer.clear();
        for part in self.parts(index) {
            buffer.extend(part);
        }
        buffer
    }

    /// How many bytes of text this key takes.
    pub fn key_bytes(&self, index: u32) -> usize {
        self.parts(index)[1].len()
    }

    /// Returns the start that a key shares, and the rest of it.
    fn parts(&self, index: u32) -> [&[u8]; 2] {
        let Page { slots, text } = &self.pages[index as usize / PAGE_SIZE];
        let slot = index as usize % PAGE_SIZE;
        let start = slot.checked_sub(1).map_or(0, |before| slots[before].end);
        [&text[..slots[slot].shared as usize], &text[start as usize..slots[slot].end as usize]]
    }
}
