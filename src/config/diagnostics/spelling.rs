//! Suggests the word that a typo was meant to be.

use super::message::{Message, message};

/// Returns the known word that `written` is most likely a typo for.
pub fn closest<'k>(written: &str, known: impl IntoIterator<Item = &'k str>) -> Option<&'k str> {
    let normalize = |word: &str| {
        word.chars().take(64).collect::<String>().replace(['_', '-'], "").to_lowercase()
    };
    let written = normalize(written);
    known
        .into_iter()
        .map(|word| (strsim::damerau_levenshtein(&written, &normalize(word)), word))
        .filter(|(distance, word)| *distance <= (word.len() / 4).clamp(1, 3))
        .min_by_key(|(distance, _)| *distance)
        .map(|(_, word)| word)
}

/// Returns the end of a message that suggests a word. It is empty if there is no suggestion.
pub fn did_you_mean(suggestion: Option<&'static str>) -> Message {
    suggestion.map(|word| message!("; did you mean `{}`?", word)).unwrap_or_default()
}
