//! What is wrong with a document, and where.

use std::sync::Arc;

use super::node::Node;
use crate::policy::{Caveat, Origin, Pattern};

/// More than this many warnings about one document help nobody.
pub const MAX_WARNINGS: usize = 50;
const MAX_REGEX_BYTES: usize = 64 << 20;

/// A fault in the text, found before there is a tree to point into.
#[derive(Debug)]
pub struct Fault {
    pub line: u32,
    pub cause: String,
}

impl Fault {
    pub fn new(line: usize, cause: impl Into<String>) -> Self {
        Self { line: line as u32, cause: cause.into() }
    }
}

/// A fault in one node. Its field path is worked out only if it is shown.
#[derive(Debug)]
pub struct Problem<'a> {
    pub node: &'a Node,
    /// Differs from the node's own where the fault is one of its fields.
    pub line: u32,
    pub cause: String,
}

pub type Result<'a, T> = std::result::Result<T, Problem<'a>>;

/// What a format's reader needs beside the tree, and where it leaves its warnings.
pub struct Context<'a> {
    file: Arc<str>,
    regex_bytes: usize,
    pub warnings: Vec<Problem<'a>>,
}

impl<'a> Context<'a> {
    pub fn new(file: Arc<str>) -> Self {
        Self { file, regex_bytes: 0, warnings: Vec::new() }
    }

    pub fn origin(&self, node: &Node) -> Origin {
        Origin { file: self.file.clone(), line: node.line }
    }

    pub fn room_for_warnings(&self) -> usize {
        MAX_WARNINGS - self.warnings.len()
    }

    /// Compiles a regex, out of the document's budget for them.
    pub fn regex(&mut self, node: &'a Node) -> Result<'a, Pattern> {
        let source = node.text()?;
        let over_budget = || {
            let most = MAX_REGEX_BYTES >> 20;
            node.problem(format!("the document's regexes compile to more than {most} MiB"))
        };
        // Reading goes on after a fault in an action, so a failure must use up the budget too.
        if self.regex_bytes > MAX_REGEX_BYTES {
            return Err(over_budget());
        }
        let (pattern, caveat) = Pattern::regex(source).map_err(|cause| {
            if cause == Pattern::TOO_LARGE {
                self.regex_bytes += Pattern::MAX_COMPILED_BYTES;
            }
            node.problem(format!("{} is not a valid regex: {cause}", quoted(source)))
        })?;
        self.regex_bytes += pattern.compiled_bytes();
        if self.regex_bytes > MAX_REGEX_BYTES {
            return Err(over_budget());
        }
        if let Some(caveat) = caveat {
            let cause = match caveat {
                Caveat::RefusedByRe2(why) => format!("works only in Weir; RE2 refuses it: {why}"),
                Caveat::SplitsCharacters => {
                    "is matched byte by byte, as in Envoy, so a class or a repetition does not \
                     see a non-ASCII character whole"
                        .to_owned()
                }
            };
            self.warn(node.problem(format!("{} {cause}", quoted(source))));
        }
        Ok(pattern)
    }

    pub fn warn(&mut self, problem: Problem<'a>) {
        if self.room_for_warnings() > 0 {
            self.warnings.push(problem);
        }
    }

    /// `file:line: name: field.path: cause`, without the parts that are not known.
    pub fn describe(&self, root: &Node, name: &str, problem: &Problem<'_>) -> String {
        let place = Origin { file: self.file.clone(), line: problem.line }.to_string();
        let path = shortened(root.path_to(problem.node).unwrap_or_default());
        let parts = [&place, name, path.trim_start_matches('.'), &problem.cause];
        one_line(&parts.into_iter().filter(|part| !part.is_empty()).collect::<Vec<_>>().join(": "))
    }
}

/// Leaves out the middle of a field path that is too long to read.
fn shortened(path: String) -> String {
    const KEPT_AT_EACH_END: usize = 8;
    let steps: Vec<&str> = path.split('.').collect();
    if steps.len() <= 3 * KEPT_AT_EACH_END {
        return path;
    }
    let (start, end) = (&steps[..KEPT_AT_EACH_END], &steps[steps.len() - KEPT_AT_EACH_END..]);
    format!("{}…{}", start.join("."), end.join("."))
}

/// Controls, and what breaks a line or turns its direction.
pub fn is_harmful(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Escapes those, so that a file's text cannot forge a log line or drive a terminal.
pub fn one_line(text: &str) -> String {
    let mut out = String::with_capacity(text.len());
    for c in text.chars() {
        if is_harmful(c) { out.extend(c.escape_default()) } else { out.push(c) }
    }
    out
}

/// A user's text in backquotes, cut short if it is long.
pub fn quoted(text: &str) -> String {
    match text.char_indices().nth(80) {
        Some((end, _)) => format!("`{}…`", &text[..end]),
        None => format!("`{text}`"),
    }
}

/// The known word that `written` is most likely a slip for.
pub fn closest<'k>(written: &str, known: impl IntoIterator<Item = &'k str>) -> Option<&'k str> {
    let fold = |word: &str| {
        word.chars().take(64).collect::<String>().replace(['_', '-'], "").to_lowercase()
    };
    let written = fold(written);
    known
        .into_iter()
        .map(|word| (strsim::damerau_levenshtein(&written, &fold(word)), word))
        .filter(|(distance, word)| *distance <= (word.len() / 4).clamp(1, 3))
        .min_by_key(|(distance, _)| *distance)
        .map(|(_, word)| word)
}
