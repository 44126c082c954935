//! Turns config text, Kubernetes objects and xDS resources into policy, with diagnostics.
//!
//! Each part uses only those that are listed above it.
//!
//! | Part | Its job |
//! | --- | --- |
//! | `diagnostics/` | Builds messages, and decides which of their quotes a server may show. |
//! | `yaml/` | Turns bytes into a tree whose nodes know their lines. |
//! | `defaults.rs` | Holds what `--reserve` and `--algorithm` give to limits that name neither. |
//! | `fields/` | Reads names, numbers and choices from that tree, and reports what is wrong. |
//! | `document.rs` | Holds the result: one `Document`, accepted or rejected. |
//! | `rules/` | Reads what several formats share: descriptors, limits and actions. |
//! | `envoy_config/` | Reads Envoy's own config, for `--envoy-config`. |
//! | `formats/` | Has one file for each format, and tells the formats apart. |
//! | `kubernetes.rs` | Checks what is different about a resource in a cluster. |
//! | `reader.rs` | Is the entry point. It hands each document of a file to its format. |
//! | `export.rs` | Writes a document that is in force as a file again. |
//!
//! # Adding a field
//!
//! 1. Find the file that reads the field's neighbours. Add its camelCase name to the list of
//!    fields there, and read it into the `policy` type. The snake_case name then works too.
//!
//!    | A field of | Goes in |
//!    | --- | --- |
//!    | a limit, beside `requestsPerUnit` | `rules/limit.rs` |
//!    | a lease or a ban | `rules/leases.rs` |
//!    | a descriptor's match, beside `key` and `value` | `rules/step.rs` |
//!    | a `rateLimits` entry, or an action | `rules/actions/` |
//!    | one format only | that format's file in `formats/` |
//!
//! 2. Add it to `deploy/config.schema.json` and to `docs/reference/configuration.md`. A test in
//!    `src/config/tests/schema.rs` fails until the schema has it.
//! 3. Report a bad value with `node.problem(message!(…))`, and quote the user's text with
//!    `diagnostics::quote`, so that a server masks it.
//! 4. Give it its effect, which for most fields is in `src/limiter/plan.rs`. If it is a field of
//!    `Limit`, decide in `Limit::with_caller_limit` whether a caller's own limit keeps it.

mod defaults;
mod diagnostics;
mod document;
mod envoy_config;
mod export;
mod fields;
mod formats;
mod kubernetes;
mod reader;
mod rules;
#[cfg(test)]
pub mod tests;
mod yaml;

pub use defaults::Defaults;
pub(crate) use diagnostics::message;
pub use diagnostics::{Message, closest, is_harmful, one_line, quote};
pub use document::{Body, Document, Id, SourceText};
pub use envoy_config::{EnvoyReader, MAX_ENVOY_CONFIG_BYTES};
pub use export::export;
pub use formats::solo::{DOMAIN_ANNOTATION, is_meant_for_weir};
pub use formats::{looks_like_config, test, xds};
pub use kubernetes::domain_ownership_error;
pub use reader::{MAX_FILE_BYTES, Options, read, read_again, read_json};
