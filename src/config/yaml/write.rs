//! Writes a tree as YAML that reads back as the same tree.

use super::node::{Value, YamlNode};
use crate::envoy::yaml::flow;

/// Some YAML readers take these for a boolean or for nothing.
const RESERVED_WORDS: [&str; 9] = ["true", "false", "yes", "no", "y", "n", "on", "off", "null"];

impl YamlNode {
    pub fn to_yaml(&self) -> String {
        let mut text = String::new();
        self.write(0, &mut text);
        text
    }

    /// The first line continues where `out` ends, and the others are indented.
    fn write(&self, indent: usize, out: &mut String) {
        let start_line = |index: usize, out: &mut String| {
            if index > 0 {
                out.push_str(&" ".repeat(indent));
            }
        };
        match &self.value {
            Value::List(items) if self.is_block() => {
                for (index, item) in items.iter().enumerate() {
                    start_line(index, out);
                    out.push_str("- ");
                    item.write(indent + 2, out);
                }
            }
            Value::Map(fields) if self.is_block() => {
                for (index, (name, value)) in fields.iter().enumerate() {
                    start_line(index, out);
                    out.push_str(&scalar(name));
                    if value.is_block() {
                        out.push_str(&format!(":\n{}", " ".repeat(indent + 2)));
                    } else {
                        out.push_str(": ");
                    }
                    value.write(indent + 2, out);
                }
            }
            Value::List(_) => out.push_str("[]\n"),
            Value::Map(_) => out.push_str("{}\n"),
            Value::Null | Value::TooDeep => out.push_str("null\n"),
            Value::Bare(text) => out.extend([text, "\n"]),
            Value::Text(text) => out.extend([&scalar(text), "\n"]),
        }
    }

    fn is_block(&self) -> bool {
        self.fields().next().is_some()
            || matches!(&self.value, Value::List(items) if !items.is_empty())
    }
}

fn scalar(text: &str) -> String {
    let is_plain = text.starts_with(|c: char| c.is_ascii_alphabetic())
        && text.chars().all(|c| c.is_ascii_alphanumeric() || "_-./".contains(c))
        && !RESERVED_WORDS.iter().any(|word| word.eq_ignore_ascii_case(text));
    if is_plain { text.into() } else { flow(&text.into()) }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::{Value, json};

    use crate::config::yaml::{Chunk, YamlNode, parse};

    fn json() -> impl Strategy<Value = Value> {
        let text = "(no|1\\.0|[-a:# '\"\n{*é\u{85}]){0,4}";
        let leaf = prop_oneof![
            Just(Value::Null),
            (0..99).prop_map(Value::from),
            text.prop_map(Value::from)
        ];
        leaf.prop_recursive(4, 30, 4, move |inner| {
            prop_oneof![
                prop::collection::vec(inner.clone(), 0..4).prop_map(Value::from),
                prop::collection::btree_map(text, inner, 0..4).prop_map(|fields| json!(fields)),
            ]
        })
    }

    proptest! {
        #![proptest_config(crate::seeded(1000))]

        #[test]
        fn what_is_written_reads_back_the_same(json in json()) {
            let text = YamlNode::from_json(&json).to_yaml();
            let again = parse(&Chunk { text: &text, lines_before: 0 }).unwrap();
            prop_assert_eq!(again.to_json(), json, "{}", text);
        }
    }
}
