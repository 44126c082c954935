//! Turns the bytes that people save into clean text, and cuts it into YAML documents.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

use crate::config::diagnostics::{Message, message};

/// A file of ordinary rules, at the largest size allowed, has about this many fields and items.
pub const MAX_VALUES: usize = 5_000_000;
const NO_BREAK_SPACES: [char; 3] = ['\u{a0}', '\u{2007}', '\u{202f}'];

/// A fault in the text, found before there is a tree to point into.
#[derive(Debug)]
pub struct TextError {
    pub line: u32,
    pub cause: Message,
}

impl TextError {
    pub fn new(line: usize, cause: impl Into<Message>) -> Self {
        Self { line: line as u32, cause: cause.into() }
    }
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, to text with `\n` line ends.
pub fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, TextError> {
    let (encoding, body) = match (bytes, Encoding::for_bom(bytes)) {
        ([0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..], _) => {
            return Err(TextError::new(1, "the file is UTF-32; save it as UTF-8"));
        }
        (_, Some((encoding, mark))) => (encoding, &bytes[mark..]),
        ([1..=255, 0, ..], None) => (UTF_16LE, bytes),
        ([0, 1..=255, ..], None) => (UTF_16BE, bytes),
        _ => (UTF_8, bytes),
    };
    let (mut text, malformed) = encoding.decode_without_bom_handling(body);
    if malformed {
        let line = text.split('\u{fffd}').next().unwrap_or_default().split('\n').count();
        return Err(TextError::new(
            line,
            message!("this is not valid {}; save the file as UTF-8", encoding.name()),
        ));
    }
    if text.contains('\r') {
        text = text.replace("\r\n", "\n").replace('\r', "\n").into();
    }
    // YAML refuses a tab in some places where JSON allows one.
    if text.contains('\t') && serde_json::from_str::<serde::de::IgnoredAny>(&text).is_ok() {
        text = text.replace('\t', " ").into();
    }
    // Joining files with `cat` leaves their marks at the starts of lines.
    if text.contains("\n\u{feff}") {
        text = text.replace("\n\u{feff}", "\n").into();
    }
    if !text.is_ascii() && text.contains(NO_BREAK_SPACES) {
        text = text.split_inclusive('\n').map(plain_spaces).collect::<String>().into();
    }
    Ok(text)
}

/// Replaces the no-break spaces that a web page puts in place of layout. Those inside quotes or
/// between two words belong to a value, and stay.
fn plain_spaces(line: &str) -> String {
    let mut out = String::with_capacity(line.len());
    let mut quotes = Quotes::default();
    let mut chars = line.chars().peekable();
    while let Some(c) = chars.next() {
        let quoted = quotes.advance(c);
        let after_word = out.ends_with(|c: char| !c.is_whitespace() && !":-,[{\"'".contains(c));
        let before_word = chars.peek().is_some_and(|&c| !c.is_whitespace() && !":#,]}".contains(c));
        let is_layout = NO_BREAK_SPACES.contains(&c) && !quoted && !(after_word && before_word);
        out.push(if is_layout { ' ' } else { c });
    }
    out
}

/// Follows quoted scalars along one line.
#[derive(Default)]
struct Quotes {
    open: Option<char>,
    escaped: bool,
    in_word: bool,
}

impl Quotes {
    /// Takes the next character, and returns whether it is inside quotes.
    fn advance(&mut self, c: char) -> bool {
        match self.open {
            Some(_) if self.escaped => self.escaped = false,
            Some('"') if c == '\\' => self.escaped = true,
            Some(quote) if c == quote => self.open = None,
            Some(_) => {}
            None if matches!(c, '"' | '\'') && !self.in_word => self.open = Some(c),
            None => self.in_word = !c.is_whitespace() && !":,[{".contains(c),
        }
        self.open.is_some()
    }
}

/// Estimates how many fields and items the text holds, from the marks that start them. The YAML
/// parser takes a whole document into memory before any of it can be counted exactly.
pub fn count_values(text: &str) -> usize {
    let marks = |line: &str| {
        let starts_item =
            line.as_bytes().windows(2).filter(|pair| matches!(pair, [b'-' | b'?', b' '])).count();
        starts_item + line.bytes().filter(|byte| b":,[{".contains(byte)).count()
    };
    text.lines()
        .filter(|line| !line.trim_start().starts_with('#'))
        .map(|line| marks(line).max(usize::from(!line.is_empty())))
        .sum()
}

/// One YAML document's text.
pub struct Chunk<'a> {
    pub text: &'a str,
    /// The number of lines in the file before the document.
    pub lines_before: usize,
}

/// Cuts at `---` and `...`, which YAML forbids at the start of a line anywhere else. Parsing each
/// piece alone is what keeps one document's syntax error from the others.
pub fn documents(text: &str) -> Vec<Chunk<'_>> {
    let is_marker = |line: &str, marker| {
        line.strip_prefix(marker)
            .is_some_and(|rest: &str| rest.is_empty() || rest.starts_with([' ', '\t', '\n']))
    };
    let mut chunks = Vec::new();
    let mut offset = 0;
    // These describe the document that is being collected.
    let mut start = 0;
    let mut lines_before = 0;
    let mut has_content = false;
    for (index, line) in text.split_inclusive('\n').enumerate() {
        let ends = is_marker(line, "...");
        if has_content && (ends || is_marker(line, "---")) {
            chunks.push(Chunk { text: &text[start..offset], lines_before });
            start = offset;
            lines_before = index;
            has_content = false;
        }
        offset += line.len();
        if ends {
            start = offset;
            lines_before = index + 1;
        } else if !has_content {
            let content = line.trim_start();
            has_content =
                !(content.is_empty() || content.starts_with('#') || line.starts_with('%'));
        }
    }
    if has_content {
        chunks.push(Chunk { text: &text[start..], lines_before });
    }
    chunks
}

/// Returns the line, counted from 1, on which brackets first nest deeper than `limit`. The YAML
/// scanner takes quadratic time over such text, so it must not see it.
pub fn nests_too_deep(text: &str, limit: usize) -> Option<usize> {
    let mut depth = 0_usize;
    for (index, line) in text.lines().enumerate() {
        if depth == 0 && memchr::memchr2(b'[', b'{', line.as_bytes()).is_none() {
            continue;
        }
        let mut quotes = Quotes::default();
        for c in line.chars() {
            let starts_word = !quotes.in_word;
            match c {
                _ if quotes.advance(c) => {}
                '#' if starts_word => break,
                '[' | '{' if depth == limit => return Some(index + 1),
                '[' | '{' => depth += 1,
                ']' | '}' => depth = depth.saturating_sub(1),
                _ => {}
            }
        }
    }
    None
}
