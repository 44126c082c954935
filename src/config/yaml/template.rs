//! Recognizes Go templates, which Helm must render before they are config.

use std::sync::LazyLock;

use regex::Regex;

pub const ADVICE: &str =
    "this looks like a Helm template; render the chart first, with `helm template`";

/// Whether the text holds an action of a Go template, such as `{{ .Values.limit }}`.
pub fn is_template(text: &str) -> bool {
    static ACTION: LazyLock<Option<Regex>> = LazyLock::new(|| {
        let words = "if|range|with|end|define|include|template|tpl|toYaml|toJson|default|required|printf|quote";
        Regex::new(&format!(r"\{{\{{-?\s*(\.[A-Za-z ]|[$(]|/\*|({words})\s)")).ok()
    });
    text.contains("{{") && ACTION.as_ref().is_some_and(|action| action.is_match(text))
}
