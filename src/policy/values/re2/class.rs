//! Reads the syntax that stands for one byte out of a set.

use regex_syntax::hir::{Class, ClassBytes, ClassBytesRange, Hir};

use super::cursor::Cursor;
use super::{Refusal, named};

pub fn hir(set: ClassBytes) -> Hir {
    Hir::class(Class::Bytes(set))
}

pub fn range(low: u8, high: u8, fold: bool) -> ClassBytes {
    fold_and_negate(ClassBytes::new([ClassBytesRange::new(low, high)]), fold, false)
}

/// Reads a class, starting after its `[`. Classes do not nest, and have no operators.
pub fn bracketed(cursor: &mut Cursor<'_>, fold: bool) -> Result<ClassBytes, Refusal> {
    let negate = cursor.eat("^");
    // The first member is read unconditionally, because a `]` that comes first is a member.
    let mut set = member(cursor, fold)?;
    while !cursor.eat("]") {
        set.union(&member(cursor, fold)?);
    }
    Ok(fold_and_negate(set, false, negate))
}

fn member(cursor: &mut Cursor<'_>, fold: bool) -> Result<ClassBytes, Refusal> {
    if let Some(name) = cursor.class_name() {
        return by_name(name, named::posix, fold, false).ok_or("an unknown [:name:] class");
    }
    let mut ahead = cursor.clone();
    if ahead.eat(r"\")
        && let Some(set) = escaped(&mut ahead, fold)?
    {
        *cursor = ahead;
        return Ok(set);
    }
    let low = bound(cursor)?;
    let high =
        if !cursor.rest.starts_with(b"-]") && cursor.eat("-") { bound(cursor)? } else { low };
    if high < low {
        return Err("a range whose ends are the wrong way round");
    }
    Ok(range(low, high, fold))
}

fn bound(cursor: &mut Cursor<'_>) -> Result<u8, Refusal> {
    match cursor.take().ok_or("unclosed character class")? {
        b'\\' => cursor.escaped_byte(),
        byte => {
            cursor.expects_characters |= !byte.is_ascii();
            Ok(byte)
        }
    }
}

/// Reads `\d`, `\pL` and the like, starting after the backslash. Any other escape is left unread.
pub fn escaped(cursor: &mut Cursor<'_>, fold: bool) -> Result<Option<ClassBytes>, Refusal> {
    let Some(&letter) = cursor.rest.first() else { return Ok(None) };
    let (negate, letter) = (letter.is_ascii_uppercase(), letter.to_ascii_lowercase());
    if letter == b'p' {
        cursor.take();
        cursor.expects_characters = true;
        let name = if cursor.eat("{") { cursor.until("}") } else { cursor.rest.split_off(..1) };
        let set = name.and_then(|name| by_name(name, named::unicode, fold, negate));
        return set.map(Some).ok_or(r"a \p name that is no script or short category");
    }
    let Some(set) = named::perl(letter) else { return Ok(None) };
    cursor.take();
    Ok(Some(fold_and_negate(set, fold, negate)))
}

fn by_name(
    name: &[u8],
    look_up: fn(&[u8]) -> Option<ClassBytes>,
    fold: bool,
    negate: bool,
) -> Option<ClassBytes> {
    let plain = name.strip_prefix(b"^");
    Some(fold_and_negate(look_up(plain.unwrap_or(name))?, fold, negate != plain.is_some()))
}

/// Folding comes first, so that `(?i)[^a]` leaves out `A`.
fn fold_and_negate(mut set: ClassBytes, fold: bool, negate: bool) -> ClassBytes {
    if fold {
        set.case_fold_simple();
    }
    if negate {
        set.negate();
    }
    set
}
