//! Takes what may be a secret out of a message about a document. The file, the line and the field
//! still say where it is, and `weir check` quotes it.

use std::sync::LazyLock;

use regex::{Captures, Regex};

use crate::policy::Secrets;

/// Quotes `key=value`, or several in braces.
static DUPLICATE: LazyLock<Option<Regex>> = LazyLock::new(|| {
    Regex::new("(duplicate (?:descriptor|set rule)) `(.*)`(, first given | in domain `|: )").ok()
});
/// Quotes a value without its key, so nothing says whether it is secret.
static VALUE: LazyLock<Option<Regex>> = LazyLock::new(|| {
    Regex::new(r"(:| matches) `.*` (is not a valid regex|works only in Weir|is matched byte|holds U\+|first$)").ok()
});

pub fn redact(message: &mut String, secrets: &Secrets) {
    let (Some(duplicate), Some(value)) = (&*DUPLICATE, &*VALUE) else { return };
    if secrets.hides_nothing() {
        return;
    }
    let unquoted = duplicate.replace(message, |found: &Captures<'_>| {
        match may_hold_a_secret(&found[2], secrets) {
            true => format!("{}{}", &found[1], &found[3]),
            false => found[0].to_owned(),
        }
    });
    *message = value.replace(&unquoted, "$1 the text $2").into_owned();
}

fn may_hold_a_secret(steps: &str, secrets: &Secrets) -> bool {
    steps.trim_matches(['{', '}']).split(", ").any(|step| {
        // A key that holds a value may be cut short, past recognition.
        step.starts_with("rule-") && step.contains('|')
            || step.split_once(['=', '~']).is_some_and(|(key, value)| secrets.masks(key, value))
    })
}
