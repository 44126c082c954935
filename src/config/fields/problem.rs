//! Says what is wrong with a node, and where the node is.

use std::sync::Arc;

use crate::config::diagnostics::{Message, message, quote};
use crate::config::yaml::{PathStep, YamlNode};
use crate::policy::Origin;

/// A fault in one node. Its field path is worked out only if it is shown.
#[derive(Debug)]
pub struct Problem<'a> {
    pub node: &'a YamlNode,
    /// This differs from the node's line where the fault is in the name of one of its fields.
    pub line: u32,
    pub cause: Message,
}

pub type Result<'a, T> = std::result::Result<T, Problem<'a>>;

impl YamlNode {
    pub fn problem(&self, cause: impl Into<Message>) -> Problem<'_> {
        Problem { node: self, line: self.line, cause: cause.into() }
    }
}

impl Problem<'_> {
    /// Returns `file:line: name: field.path: cause`, without the parts that are not known.
    pub fn describe(&self, file: &Arc<str>, root: &YamlNode, name: &str) -> Message {
        let mut message = message!("{}: ", &Origin { file: file.clone(), line: self.line });
        if !name.is_empty() {
            message.push(Message::harmless(format!("{name}: ")));
        }
        let steps = root.path_to(self.node).unwrap_or_default();
        let path = spell_path(&steps, |_| true);
        if !path.is_empty() {
            let masked = spell_path(&steps, quote::is_plain_name);
            message.push(message!("{}: ", Message::sensitive(path, masked)));
        }
        message.push(self.cause.clone());
        message
    }
}

/// Spells a path as `field[index].field`, and leaves out the middle of one that is too long to read.
fn spell_path(steps: &[PathStep<'_>], may_show: fn(&str) -> bool) -> String {
    const KEPT_AT_EACH_END: usize = 8;
    let spell = |step: &PathStep<'_>| match step {
        PathStep::Index(index) => format!("[{index}]"),
        PathStep::Field(name) if may_show(name) => format!(".{name}"),
        PathStep::Field(_) => ".…".to_owned(),
    };
    let mut path: String = steps.iter().map(spell).collect();
    let names: Vec<&str> = path.split('.').collect();
    if names.len() > 3 * KEPT_AT_EACH_END {
        let (start, end) = (&names[..KEPT_AT_EACH_END], &names[names.len() - KEPT_AT_EACH_END..]);
        path = format!("{}…{}", start.join("."), end.join("."));
    }
    path.trim_start_matches('.').to_owned()
}
