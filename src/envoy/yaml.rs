//! Puts users' text into YAML so that it stays text.

use serde_json::Value;

/// Writes a value on one line, with every string in quotes.
pub fn flow(value: &Value) -> String {
    match value {
        Value::Object(fields) if !fields.is_empty() => format!("{{ {} }}", field(value)),
        Value::Array(items) => {
            format!("[{}]", items.iter().map(flow).collect::<Vec<_>>().join(", "))
        }
        // JSON's escapes are YAML's, but YAML forbids or breaks the line at a few more characters.
        scalar => scalar
            .to_string()
            .chars()
            .map(|c| if is_unsafe(c) { format!("\\u{:04x}", c as u32) } else { c.into() })
            .collect(),
    }
}

/// Writes an object's fields without its braces.
pub fn field(object: &Value) -> String {
    let fields = object.as_object().into_iter().flatten();
    fields.map(|(name, value)| format!("{name}: {}", flow(value))).collect::<Vec<_>>().join(", ")
}

pub fn comment(text: &str) -> String {
    text.replace(is_unsafe, " ")
}

pub fn indent(text: &str, spaces: usize) -> String {
    text.lines().map(|line| format!("{:spaces$}{line}\n", "")).collect()
}

fn is_unsafe(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}' | '\u{2029}' | '\u{feff}' | '\u{fffe}' | '\u{ffff}')
}
