//! Turns the bytes of a YAML or JSON file into trees whose nodes know their lines.
//!
//! - `text` decodes a file and cuts it into documents.
//! - `parse` turns one document into a tree, or explains its syntax error.
//! - `node` is that tree. The rest of `config` sees nothing else of the parser.
//! - `builder` builds the tree from serde's events, within bounds on its size.
//! - `positions` recovers what serde hides: line numbers, and numbers as they were typed.
//! - `template` recognizes a Helm template that was not rendered.
//! - `write` turns a tree back into text.

mod builder;
mod node;
mod parse;
mod positions;
pub mod template;
pub mod text;
mod write;

pub use builder::from_json;
pub use node::{PathStep, Value, YamlNode};
pub use parse::parse;
pub use text::{Chunk, TextError};
