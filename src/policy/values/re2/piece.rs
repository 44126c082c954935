//! A part of a pattern, with the measures that limit how parts combine.

use regex_syntax::hir::{Class, ClassBytesRange, Hir, HirKind, Repetition};

use super::Refusal;

const MAX_COPIES: u32 = 1000;
/// This limit is Weir's and not RE2's. It is needed because compiling a tree recurses.
const MAX_DEPTH: u32 = 250;
pub const TOO_DEEP: Refusal = "it is nested too deeply";

pub struct Piece {
    pub hir: Hir,
    /// An estimate of RE2's instructions.
    pub size: usize,
    /// The largest product of counts, among repetitions inside one another.
    copies: u32,
    depth: u32,
}

impl Piece {
    pub fn leaf(hir: Hir) -> Self {
        let size = match hir.kind() {
            // RE2's own `.` is two ranges, either side of the newline.
            HirKind::Class(Class::Bytes(set)) if set.ranges() == [ClassBytesRange::new(0, 255)] => {
                2
            }
            HirKind::Class(Class::Bytes(set)) => set.ranges().len(),
            _ => 1,
        };
        Self { hir, size, copies: 1, depth: 0 }
    }

    pub fn join(pieces: Vec<Self>, combine: fn(Vec<Hir>) -> Hir) -> Result<Self, Refusal> {
        let most = |measure: fn(&Self) -> u32| pieces.iter().map(measure).max();
        Self {
            size: pieces.iter().map(|piece| piece.size).sum(),
            copies: most(|piece| piece.copies).unwrap_or(1),
            depth: most(|piece| piece.depth).unwrap_or(0) + u32::from(pieces.len() > 1),
            hir: combine(pieces.into_iter().map(|piece| piece.hir).collect()),
        }
        .checked()
    }

    pub fn repeat(self, min: u32, max: Option<u32>) -> Result<Self, Refusal> {
        let count = max.unwrap_or(min);
        if count < min {
            return Err("a repetition whose bounds are the wrong way round");
        }
        if count > MAX_COPIES {
            return Err("a repetition above 1000");
        }
        let choices = max.map_or(2, |max| max - min);
        Self {
            size: self.size * count.max(1) as usize + choices as usize,
            copies: self.copies * count.max(1),
            depth: self.depth + 1,
            hir: Hir::repetition(Repetition { min, max, greedy: true, sub: self.hir.into() }),
        }
        .checked()
    }

    fn checked(self) -> Result<Self, Refusal> {
        if self.copies > MAX_COPIES {
            Err("nested repetitions that multiply to more than 1000")
        } else if self.depth > MAX_DEPTH {
            Err(TOO_DEEP)
        } else {
            Ok(self)
        }
    }
}
