//! The state that is kept while one document is read.

use std::sync::Arc;

use super::problem::{Problem, Result};
use crate::config::Defaults;
use crate::config::diagnostics::{Message, message, quote};
use crate::config::yaml::YamlNode;
use crate::policy::{Caveat, Origin, Pattern};

/// More than this many warnings about one document help nobody.
pub const MAX_WARNINGS: usize = 50;
const MAX_REGEX_BYTES: usize = 64 << 20;

/// Knows which file a document is from, and collects its warnings.
pub struct Context<'a> {
    pub defaults: Defaults,
    file: Arc<str>,
    regex_bytes: usize,
    regex_count: usize,
    warnings: Vec<Problem<'a>>,
}

impl<'a> Context<'a> {
    pub fn new(file: Arc<str>, defaults: Defaults) -> Self {
        Self { defaults, file, regex_bytes: 0, regex_count: 0, warnings: Vec::new() }
    }

    pub fn origin(&self, node: &YamlNode) -> Origin {
        Origin { file: self.file.clone(), line: node.line }
    }

    pub fn warn(&mut self, problem: Problem<'a>) {
        if self.warnings_left() > 0 {
            self.warnings.push(problem);
        }
    }

    /// Returns the memory of the regexes so far, with one full cache for each.
    pub fn regex_bytes(&self) -> usize {
        self.regex_bytes + self.regex_count * Pattern::CACHE_BYTES
    }

    pub fn warnings_left(&self) -> usize {
        MAX_WARNINGS - self.warnings.len()
    }

    /// Returns the warnings about the document `root`, which is called `name`.
    pub fn describe_warnings(&self, root: &YamlNode, name: &str) -> Vec<Message> {
        self.warnings.iter().map(|problem| problem.describe(&self.file, root, name)).collect()
    }

    /// Compiles a regex, out of the document's budget for them.
    pub fn regex(&mut self, node: &'a YamlNode) -> Result<'a, Pattern> {
        let source = node.text()?;
        let quoted = || quote::value_or(source, "the text");
        let over_budget = || {
            let most = MAX_REGEX_BYTES >> 20;
            node.problem(message!("the document's regexes compile to more than {} MiB", most))
        };
        if self.regex_bytes > MAX_REGEX_BYTES {
            return Err(over_budget());
        }
        let (pattern, caveat) = match Pattern::regex(source) {
            Ok(compiled) => compiled,
            Err(cause) => {
                // Reading goes on after a fault in an action, so a failure must use up the budget too.
                if cause == Pattern::TOO_LARGE {
                    self.regex_bytes += Pattern::MAX_COMPILED_BYTES;
                }
                return Err(node.problem(message!("{} is not a valid regex: {}", quoted(), cause)));
            }
        };
        self.regex_bytes += pattern.compiled_bytes();
        self.regex_count += 1;
        if self.regex_bytes > MAX_REGEX_BYTES {
            return Err(over_budget());
        }
        if let Some(caveat) = caveat {
            self.warn(node.problem(match caveat {
                Caveat::RefusedByRe2(why) => {
                    message!("{} works only in Weir; RE2 refuses it: {}", quoted(), why)
                }
                Caveat::SplitsCharacters => message!(
                    "{} is matched byte by byte, as in Envoy, so a class or a repetition does not \
                     see a non-ASCII character whole",
                    quoted()
                ),
            }));
        }
        Ok(pattern)
    }
}
