//! Text that is safe to put in logs, headers, metrics and events.

use std::fmt;
use std::ops::Deref;

use serde::Serialize;

use super::hash::short_hash;

const MAX_BYTES: usize = 256;
const HASH_BYTES: usize = 6;

/// Text that is masked if it is secret, has a bounded length, and has no character that a log line,
/// a header, a label or a CloudEvents attribute forbids. Use [`Secrets`](crate::policy::Secrets) to
/// make one from an entry or a rule.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub struct SafeText(String);

impl SafeText {
    /// Wraps text that is never secret, such as a domain or a rule's name.
    pub fn public(text: impl AsRef<[u8]>) -> Self {
        Self::truncate(text.as_ref(), MAX_BYTES).0
    }

    /// Wraps public text with another bound. Truncated text ends in a hash of the whole, so that
    /// two long texts with the same start stay distinct.
    pub fn distinct(text: impl AsRef<[u8]>, max_bytes: usize) -> Self {
        let (mut shown, is_truncated) = Self::truncate(text.as_ref(), max_bytes);
        if is_truncated {
            shown.0 += &short_hash(text.as_ref(), HASH_BYTES);
        }
        shown
    }

    /// Returns the sanitized text, and whether it was truncated.
    fn truncate(bytes: &[u8], max_bytes: usize) -> (Self, bool) {
        // Four more bytes are enough to finish the character at the bound.
        let text = String::from_utf8_lossy(&bytes[..bytes.len().min(max_bytes + 4)]);
        let kept = &text[..text.floor_char_boundary(max_bytes)];
        let mut shown = if kept.bytes().all(|byte| matches!(byte, b' '..=b'~')) {
            kept.to_owned()
        } else {
            kept.replace(is_forbidden, "_")
        };
        let is_truncated = kept.len() < text.len();
        if is_truncated {
            shown.push('…');
        }
        (Self(shown), is_truncated)
    }

    /// Each part keeps its own bound, so that a long one does not push the others out.
    pub fn join(parts: impl IntoIterator<Item = Self>, separator: &'static str) -> Self {
        Self(parts.into_iter().map(|part| part.0).collect::<Vec<_>>().join(separator))
    }

    /// Returns the text in a form that can stand between double quotes in a header.
    pub fn quotable(self) -> String {
        const SPECIAL: [char; 2] = ['"', '\\'];
        if self.0.contains(SPECIAL) { self.0.replace(SPECIAL, "_") } else { self.0 }
    }
}

/// Control characters and Unicode's noncharacters are forbidden.
fn is_forbidden(c: char) -> bool {
    c.is_control() || matches!(c, '\u{fdd0}'..='\u{fdef}') || c as u32 & 0xfffe == 0xfffe
}

impl Deref for SafeText {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for SafeText {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_bytes_become_one_bounded_line() {
        assert_eq!(&*SafeText::public("a\r\n\0\u{85}\u{ffff}\u{fdd0}é"), "a______é");
        assert_eq!(&*SafeText::public(b"caf\xe9"), "caf\u{fffd}");
        assert_eq!(SafeText::public("x".repeat(256)).len(), 256);
        assert_eq!(*SafeText::public("€".repeat(86)), "€".repeat(85) + "…");
        assert_eq!(*SafeText::public([0xff; 100]), "\u{fffd}".repeat(85) + "…");
    }
}
