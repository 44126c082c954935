//! Reads RE2's syntax as Envoy sets RE2 up: each byte, of the pattern and of the value, is one
//! Latin-1 character, and only ASCII letters have a case.
//!
//! One thing differs on purpose: the `s` flag starts on. A header holds no newline, but a
//! descriptor may, and it must not slip a value past `.*`.

mod class;
mod cursor;
mod named;
mod piece;
pub mod rust_syntax;
#[cfg(test)]
mod tests;

use cursor::Cursor;
use piece::{Piece, TOO_DEEP};
use regex_syntax::hir::{Dot, Hir, Look};

/// The source is bounded because each byte costs a node while it is parsed.
const MAX_SOURCE_BYTES: usize = 1 << 20;
const MAX_OPEN_GROUPS: usize = 1000;

/// Why a pattern is refused. It never quotes the pattern, which may be a secret.
pub type Refusal = &'static str;

/// A pattern that RE2 accepts.
pub struct Parsed {
    pub hir: Hir,
    /// An estimate of how many instructions RE2 compiles the pattern to.
    pub program_size: usize,
    /// Whether the pattern seems to treat a multi-byte character as one byte, as `[é]` and `\pL`
    /// do.
    pub expects_characters: bool,
}

pub fn parse(source: &str) -> Result<Parsed, Refusal> {
    if source.len() > MAX_SOURCE_BYTES {
        return Err("it is longer than 1 MiB");
    }
    let mut parser = Parser {
        cursor: Cursor::new(source),
        group: Group::new(Flags { fold: false, multiline: false, dot_all: true }),
        outer: Vec::new(),
        after_repetition: false,
    };
    while let Some(byte) = parser.cursor.take() {
        parser.step(byte)?;
    }
    if !parser.outer.is_empty() {
        return Err("unclosed group");
    }
    let Piece { hir, size, .. } = parser.group.close()?;
    Ok(Parsed { hir, program_size: size, expects_characters: parser.cursor.expects_characters })
}

#[derive(Clone, Copy)]
struct Flags {
    fold: bool,
    multiline: bool,
    dot_all: bool,
}

struct Group {
    flags: Flags,
    captures: bool,
    branches: Vec<Piece>,
    /// The pieces of the branch that is being read.
    pieces: Vec<Piece>,
}

impl Group {
    fn new(flags: Flags) -> Self {
        Self { flags, captures: false, branches: Vec::new(), pieces: Vec::new() }
    }

    fn end_branch(&mut self) -> Result<(), Refusal> {
        self.branches.push(Piece::join(std::mem::take(&mut self.pieces), Hir::concat)?);
        Ok(())
    }

    fn close(mut self) -> Result<Piece, Refusal> {
        self.end_branch()?;
        let forks = self.branches.len() - 1;
        let mut piece = Piece::join(self.branches, Hir::alternation)?;
        // RE2 marks both ends of a capture.
        piece.size += 2 * (forks + usize::from(self.captures));
        Ok(piece)
    }
}

struct Parser<'a> {
    cursor: Cursor<'a>,
    group: Group,
    outer: Vec<Group>,
    after_repetition: bool,
}

impl Parser<'_> {
    fn step(&mut self, byte: u8) -> Result<(), Refusal> {
        let bounds = self.cursor.repetition(byte);
        let follows_repetition = std::mem::replace(&mut self.after_repetition, bounds.is_some());
        if let Some((min, max)) = bounds {
            if follows_repetition {
                return Err("one repetition straight after another");
            }
            // Laziness cannot change whether a whole value matches.
            self.cursor.eat("?");
            let piece = self.group.pieces.pop().ok_or("a repetition of nothing")?;
            self.group.pieces.push(piece.repeat(min, max)?);
            return Ok(());
        }
        let Flags { fold, multiline, dot_all } = self.group.flags;
        match byte {
            b'(' => self.open()?,
            b')' => {
                let outer = self.outer.pop().ok_or("unopened group")?;
                let piece = std::mem::replace(&mut self.group, outer).close()?;
                self.group.pieces.push(piece);
            }
            b'|' => self.group.end_branch()?,
            b'^' => self.push(Hir::look(if multiline { Look::StartLF } else { Look::Start })),
            b'$' => self.push(Hir::look(if multiline { Look::EndLF } else { Look::End })),
            b'.' => self.push(Hir::dot(if dot_all { Dot::AnyByte } else { Dot::AnyByteExceptLF })),
            b'[' => {
                let set = class::bracketed(&mut self.cursor, fold)?;
                self.push(class::hir(set));
            }
            b'\\' => self.escape()?,
            _ => {
                self.cursor.expects_characters |=
                    !byte.is_ascii() && self.cursor.is_at_repetition();
                self.literal(byte);
            }
        }
        Ok(())
    }

    fn push(&mut self, hir: Hir) {
        self.group.pieces.push(Piece::leaf(hir));
    }

    fn literal(&mut self, byte: u8) {
        self.push(class::hir(class::range(byte, byte, self.group.flags.fold)));
    }

    fn escape(&mut self) -> Result<(), Refusal> {
        let looks = [
            ("A", Look::Start),
            ("z", Look::End),
            ("b", Look::WordAscii),
            ("B", Look::WordAsciiNegate),
        ];
        if let Some((_, look)) = looks.into_iter().find(|(letter, _)| self.cursor.eat(letter)) {
            self.push(Hir::look(look));
        } else if self.cursor.eat("C") {
            self.push(Hir::dot(Dot::AnyByte));
        } else if self.cursor.eat("Q") {
            while !self.cursor.eat(r"\E")
                && let Some(byte) = self.cursor.take()
            {
                self.literal(byte);
            }
        } else if let Some(set) = class::escaped(&mut self.cursor, self.group.flags.fold)? {
            self.push(class::hir(set));
        } else {
            let byte = self.cursor.escaped_byte()?;
            self.literal(byte);
        }
        Ok(())
    }

    fn open(&mut self) -> Result<(), Refusal> {
        let mut inner = Group::new(self.group.flags);
        if ["?=", "?!", "?<=", "?<!"].into_iter().any(|start| self.cursor.eat(start)) {
            return Err("a look-ahead or look-behind");
        } else if self.cursor.eat("?P<") || self.cursor.eat("?<") {
            if !self.cursor.until(">").is_some_and(named::is_group_name) {
                return Err("a group name that is not a word");
            }
            inner.captures = true;
        } else if self.cursor.eat("?") {
            if self.flags(&mut inner.flags)? == b')' {
                self.group.flags = inner.flags;
                return Ok(());
            }
        } else {
            inner.captures = true;
        }
        if self.outer.len() == MAX_OPEN_GROUPS {
            return Err(TOO_DEEP);
        }
        self.outer.push(std::mem::replace(&mut self.group, inner));
        Ok(())
    }

    /// Applies the flags after `(?`, and gives the `:` or `)` that ends them.
    fn flags(&mut self, flags: &mut Flags) -> Result<u8, Refusal> {
        let mut on = true;
        let mut previous = b'?';
        loop {
            let byte = self.cursor.take().ok_or("unclosed group")?;
            match byte {
                b'i' => flags.fold = on,
                b'm' => flags.multiline = on,
                b's' => flags.dot_all = on,
                b'U' => {}
                b'-' if on => on = false,
                b':' | b')' if previous != b'-' => return Ok(byte),
                _ => return Err("a flag other than i, m, s and U"),
            }
            previous = byte;
        }
    }
}
