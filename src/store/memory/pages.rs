//! Values and their keys, packed side by side.
//!
//! Pages have one size, so that a growing store leaves the allocator no gaps. The keys of one rule
//! differ only at their ends, so each is kept without the start that it shares with its page's first.

const PAGE: usize = 64;

pub struct Pages<T> {
    pages: Vec<Page<T>>,
}

struct Page<T> {
    slots: Vec<Slot<T>>,
    /// The first key, and then the rest of each other.
    text: Vec<u8>,
}

struct Slot<T> {
    /// How many bytes its key shares with the first.
    shared: u32,
    /// Of its part of the text, which starts where the slot before it ends.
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
        self.pages.last().map_or(0, |last| (self.pages.len() - 1) * PAGE + last.slots.len())
    }

    /// Gives its place.
    pub fn push(&mut self, key: &[u8], value: T) -> u32 {
        let place = self.len();
        if place.is_multiple_of(PAGE) {
            self.pages.push(Page { slots: Vec::new(), text: Vec::new() });
        }
        let Page { slots, text } = &mut self.pages[place / PAGE];
        let shared = text.iter().zip(key).take_while(|(one, other)| one == other).count();
        text.extend(&key[shared..]);
        slots.push(Slot { shared: shared as u32, end: text.len() as u32, value });
        if slots.len() == PAGE {
            // A copy, since an allocator may leave a block that shrinks by less than half as it is.
            *text = text.to_vec();
        }
        place as u32
    }

    pub fn get(&self, place: u32) -> &T {
        &self.pages[place as usize / PAGE].slots[place as usize % PAGE].value
    }

    pub fn get_mut(&mut self, place: u32) -> &mut T {
        &mut self.pages[place as usize / PAGE].slots[place as usize % PAGE].value
    }

    pub fn has_key(&self, place: u32, key: &[u8]) -> bool {
        let [start, rest] = self.parts(place);
        key.strip_suffix(rest) == Some(start)
    }

    /// Puts the key together in `buffer`.
    pub fn key<'a>(&self, place: u32, buffer: &'a mut Vec<u8>) -> &'a [u8] {
        buffer.clear();
        self.parts(place).iter().for_each(|part| buffer.extend(*part));
        buffer
    }

    fn parts(&self, place: u32) -> [&[u8]; 2] {
        let (Page { slots, text }, at) =
            (&self.pages[place as usize / PAGE], place as usize % PAGE);
        let start = at.checked_sub(1).map_or(0, |before| slots[before].end);
        [&text[..slots[at].shared as usize], &text[start as usize..slots[at].end as usize]]
    }
}
