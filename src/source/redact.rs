//! Takes what may be a secret out of a message about a document. The file, the line and the field
//! still say where it is, and `weir check` quotes it.

use std::sync::LazyLock;

use regex::{Captures, Regex};

use crate::policy::Secrets;

/// Quotes `key=value`, or several in braces.
static DUPLICATE: LazyLock<Option<Regex>> = LazyLock::new(|| {
    Regex::new("(duplicate (?:descriptor|set rule)) `(.*)`(, first given | in domain `|: )").ok()
});
/// What quotes a value without its key, so that nothing says whether it is secret, and what to say instead.
static VALUES: LazyLock<Vec<(Regex, &str)>> = LazyLock::new(|| {
    let forms = [
        (
            r"(:| matches) `.*` (is not a valid regex|works only in Weir|is matched byte|holds U\+|first$)",
            "$1 the text $2",
        ),
        // A short one shows what kubectl made of the text.
        (": `[^`]{8,}` is not a string", ": the number is not a string"),
        // With no space after its colon, YAML takes a value for part of the field's name.
        ("(unknown field `[^`:]*:)[^`]*", "$1…"),
    ];
    forms
        .into_iter()
        .filter_map(|(form, instead)| Some((Regex::new(form).ok()?, instead)))
        .collect()
});

pub fn redact(message: &mut String, secrets: &Secrets) {
    let Some(duplicate) = DUPLICATE.as_ref().filter(|_| !secrets.hides_nothing()) else { return };
    let unquoted = duplicate.replace(message, |found: &Captures<'_>| {
        match may_hold_a_secret(&found[2], secrets) {
            true => format!("{}{}", &found[1], &found[3]),
            false => found[0].to_owned(),
        }
    });
    let hide =
        |text: String, (form, instead): &(Regex, &str)| form.replace(&text, *instead).into_owned();
    *message = VALUES.iter().fold(unquoted.into_owned(), hide);
}

fn may_hold_a_secret(steps: &str, secrets: &Secrets) -> bool {
    steps.trim_matches(['{', '}']).split(", ").any(|step| {
        // A key that holds a value may be cut short, past recognition.
        step.starts_with("rule-") && step.contains('|')
            || step.split_once(['=', '~']).is_some_and(|(key, value)| secrets.masks(key, value))
    })
}
