//! Reads typed values from a YAML tree, and reports what is wrong with them.
//!
//! - `mapping` finds a mapping's fields by name, and refuses unknown ones.
//! - `values` reads one node as text, a list, a number or a choice.
//! - `problem` ties a message to a node, and gives it its file, line and field path.
//! - `context` collects one document's warnings, and bounds the size of its regexes.

mod context;
mod mapping;
mod problem;
mod values;

pub use context::{Context, MAX_WARNINGS};
pub use mapping::{Fields, spells};
pub use problem::{Problem, Result};
