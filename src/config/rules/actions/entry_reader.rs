//! Reads the parts of one `rateLimits` entry, and turns their faults into warnings.

use crate::config::diagnostics::quote;
use crate::config::fields::{Context, Fields, Result, spells};
use crate::config::yaml::YamlNode;
use crate::policy::Secrets;

/// These fields get a warning as unknown, but are plainly meant for people and change nothing.
const REMARKS: &[&str] = &["description", "comment"];

/// Remembers what could not be understood in one `rateLimits` entry.
pub struct EntryReader<'c, 'a> {
    pub context: &'c mut Context<'a>,
    /// The name of the first unknown field. A server can do without it, but Envoy's config cannot.
    pub unknown_field: Option<String>,
    /// The reason why the entry cannot be modelled.
    pub unmodelled: Option<String>,
    pub is_in_envoy_config: bool,
}

impl<'c, 'a> EntryReader<'c, 'a> {
    pub fn new(context: &'c mut Context<'a>, is_in_envoy_config: bool) -> Self {
        Self { context, unknown_field: None, unmodelled: None, is_in_envoy_config }
    }

    pub fn fields(
        &mut self,
        node: &'a YamlNode,
        known: &[&[&'static str]],
    ) -> Result<'a, Fields<'a>> {
        let fields = Fields::lenient(node, known, self.context)?;
        let is_known =
            |key| known.iter().copied().flatten().chain(REMARKS).any(|name| spells(key, name));
        if self.unknown_field.is_none()
            && let Some((name, value)) = fields.iter().find(|(key, _)| !is_known(*key))
        {
            self.unknown_field = Some(shown_name(name, value, &known.concat()));
        }
        Ok(fields)
    }

    /// Turns a fault in this part of the entry into a warning, and marks the entry as not modelled.
    pub fn tolerate<T>(&mut self, part: &str, result: Result<'a, T>) -> Option<T> {
        let mut problem = match result {
            Ok(value) => return Some(value),
            Err(problem) => problem,
        };
        problem.cause.push("; the rules are in force, but Weir cannot model this list");
        self.context.warn(problem);
        self.unmodelled.get_or_insert(format!("its {part} cannot be modelled"));
        None
    }

    /// Reads a field if it is there, and tolerates a fault in it.
    pub fn optional<T>(
        &mut self,
        fields: Fields<'a>,
        name: &str,
        read: impl FnOnce(&'a YamlNode, &mut Self) -> Result<'a, T>,
    ) -> Option<T> {
        let result = read(fields.get(name)?, self);
        self.tolerate(&format!("`{name}`"), result)
    }
}

/// Returns an unknown field's name as the policy may keep it. The status page shows such names, so
/// one that may hold a secret is masked.
pub fn shown_name(name: &str, value: &YamlNode, known: &[&str]) -> String {
    let quoted = quote::field(name, !value.is_null(), known).render(&Secrets::default());
    quoted.trim_matches('`').to_owned()
}
