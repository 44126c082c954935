//! A position in a pattern, and the small tokens that can be read from it.

use memchr::memmem;

use super::Refusal;

#[derive(Clone)]
pub struct Cursor<'a> {
    pub rest: &'a [u8],
    /// See [`super::Parsed`].
    pub expects_characters: bool,
    /// The distance of the last `:]` from the end. It saves a search for each `[:`, which would be
    /// quadratic.
    last_name_end: Option<usize>,
}

impl<'a> Cursor<'a> {
    pub fn new(source: &'a str) -> Self {
        let last_name_end = source.rfind(":]").map(|at| source.len() - at);
        Self { rest: source.as_bytes(), expects_characters: false, last_name_end }
    }

    pub fn take(&mut self) -> Option<u8> {
        self.rest.split_off_first().copied()
    }

    pub fn eat(&mut self, text: &str) -> bool {
        let Some(rest) = self.rest.strip_prefix(text.as_bytes()) else { return false };
        self.rest = rest;
        true
    }

    /// Returns what comes before `end`, and consumes `end` too.
    pub fn until(&mut self, end: &str) -> Option<&'a [u8]> {
        let (before, rest) = self.rest.split_at(memmem::find(self.rest, end.as_bytes())?);
        self.rest = &rest[end.len()..];
        Some(before)
    }

    /// Reads the name in `[:name:]`. In RE2 it runs to the next `:]`, however far off that is.
    pub fn class_name(&mut self) -> Option<&'a [u8]> {
        let is_closed = self.last_name_end? + 2 <= self.rest.len();
        if is_closed && self.eat("[:") { self.until(":]") } else { None }
    }

    /// Reads the bounds of the repetition that `first` starts. A brace that starts none is a
    /// literal.
    pub fn repetition(&mut self, first: u8) -> Option<(u32, Option<u32>)> {
        match first {
            b'*' => Some((0, None)),
            b'+' => Some((1, None)),
            b'?' => Some((0, Some(1))),
            b'{' => {
                let mut ahead = self.clone();
                let min = ahead.count()?;
                let max = if ahead.eat(",") { ahead.count() } else { Some(min) };
                if !ahead.eat("}") {
                    return None;
                }
                *self = ahead;
                Some((min, max))
            }
            _ => None,
        }
    }

    pub fn is_at_repetition(&self) -> bool {
        let mut ahead = self.clone();
        ahead.take().and_then(|first| ahead.repetition(first)).is_some()
    }

    /// RE2 does not read digits as a count if they have a leading zero, or if there are more than
    /// nine.
    fn count(&mut self) -> Option<u32> {
        if matches!(self.rest, [b'0', b'0'..=b'9', ..]) {
            return None;
        }
        self.number(10, 1, 9)
    }

    /// Reads a number, or consumes nothing if there are fewer than `min_digits` digits.
    fn number(&mut self, radix: u32, min_digits: usize, max_digits: usize) -> Option<u32> {
        let digits =
            self.rest.iter().take(max_digits).map_while(|&b| char::from(b).to_digit(radix));
        let (length, value) = digits.fold((0, 0u32), |(length, value), digit| {
            (length + 1, value.saturating_mul(radix).saturating_add(digit))
        });
        if length < min_digits {
            return None;
        }
        self.rest = &self.rest[length..];
        Some(value)
    }

    /// Reads the byte that an escape stands for, starting after its backslash.
    pub fn escaped_byte(&mut self) -> Result<u8, Refusal> {
        let code = match self.rest {
            [b'0', ..] => self.number(8, 1, 3),
            [b'1'..=b'9', ..] => Some(self.number(8, 2, 3).ok_or("a backreference")?),
            _ => match self.take().ok_or("a backslash at the end")? {
                b'x' if self.eat("{") => self.number(16, 1, usize::MAX).filter(|_| self.eat("}")),
                b'x' => self.number(16, 2, 2),
                b'a' => Some(0x07),
                b't' => Some(0x09),
                b'n' => Some(0x0a),
                b'v' => Some(0x0b),
                b'f' => Some(0x0c),
                b'r' => Some(0x0d),
                b'u' | b'U' => return Err(r"a \u escape"),
                byte => (byte.is_ascii() && !byte.is_ascii_alphanumeric()).then_some(byte.into()),
            },
        };
        u8::try_from(code.ok_or("an unknown escape")?).map_err(|_| r"an escape above \xff")
    }
}
