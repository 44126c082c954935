//! A document as a tree that remembers its lines and the text of its scalars.

use super::problem::{Problem, Result, closest, quoted};

#[derive(Debug)]
pub struct Node {
    /// Counted from 1 in the file. A field's value has the line of its name.
    pub line: u32,
    pub value: Value,
}

#[derive(Debug, Hash)]
pub enum Value {
    Null,
    Text(Box<str>),
    /// What YAML takes for a number or a boolean, as it was typed.
    Bare(Box<str>),
    List(Vec<Node>),
    Map(Vec<(Box<str>, Node)>),
}

/// Without its line, so that a document is the same after an edit above it.
impl std::hash::Hash for Node {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        self.value.hash(state);
    }
}

impl Node {
    pub fn problem(&self, cause: impl Into<String>) -> Problem<'_> {
        Problem { node: self, line: self.line, cause: cause.into() }
    }

    pub fn expected(&self, what: &str) -> Problem<'_> {
        let found = match &self.value {
            Value::Null => "nothing".to_owned(),
            Value::Text(text) | Value::Bare(text) => quoted(text),
            Value::List(_) => "a list".to_owned(),
            Value::Map(_) => "a mapping".to_owned(),
        };
        self.problem(format!("expected {what}, found {found}"))
    }

    pub fn is_null(&self) -> bool {
        matches!(self.value, Value::Null)
    }

    /// A field by its exact name, with no checks, for telling formats apart.
    pub fn peek(&self, name: &str) -> Option<&Self> {
        let Value::Map(fields) = &self.value else { return None };
        fields.iter().find(|(key, _)| **key == *name).map(|(_, node)| node)
    }

    /// The text of a field, if it has any.
    pub fn peek_text(&self, name: &str) -> Option<&str> {
        self.peek(name)?.text().ok().filter(|text| !text.is_empty())
    }

    pub fn text(&self) -> Result<'_, &str> {
        match &self.value {
            Value::Text(text) | Value::Bare(text) => Ok(text),
            _ => Err(self.expected("text")),
        }
    }

    pub fn list(&self) -> Result<'_, &[Self]> {
        match &self.value {
            Value::List(items) => Ok(items),
            _ => Err(self.expected("a list")),
        }
    }

    pub fn flag(&self) -> Result<'_, bool> {
        match self.text().map(|text| text.trim().to_ascii_lowercase()).as_deref() {
            Ok("true" | "yes" | "on") => Ok(true),
            Ok("false" | "no" | "off") => Ok(false),
            _ => Err(self.expected("true or false")),
        }
    }

    pub fn integer(&self) -> Result<'_, i128> {
        let not_whole = || self.expected("a whole number");
        let text = self.text().map_err(|_| not_whole())?.trim().replace('_', "");
        let digits = text.trim_start_matches(['+', '-']);
        match text.parse::<i128>() {
            Ok(number) if digits.starts_with('0') && number.unsigned_abs() > 7 => Err(self
                .problem(format!(
                    "{} is octal to some YAML readers; drop the leading zero",
                    quoted(&text)
                ))),
            Ok(number) => Ok(number),
            // `1e6` and `10.0` are how some tools write whole numbers, but `1.000` may mean a thousand.
            Err(_) => match text.parse::<f64>() {
                Ok(number) if number.fract() == 0.0 && !text.ends_with(".000") => {
                    Ok(number as i128)
                }
                _ => Err(not_whole()),
            },
        }
    }

    pub fn count(&self) -> Result<'_, u32> {
        match self.integer()? {
            number @ ..0 => Err(self.problem(format!("{number} is negative"))),
            number => u32::try_from(number).map_err(|_| {
                self.problem(format!(
                    "{} is too large; the most is {}",
                    quoted(self.text().unwrap_or_default()),
                    u32::MAX
                ))
            }),
        }
    }

    pub fn positive(&self) -> Result<'_, u32> {
        match self.count()? {
            0 => Err(self.problem("must be at least 1")),
            count => Ok(count),
        }
    }

    /// One of `choices`, by its name in any case, or by its number where it has one.
    pub fn choice<T: Copy>(
        &self,
        what: &str,
        choices: &[(&'static str, Option<u8>, T)],
    ) -> Result<'_, T> {
        let text = self.text()?.trim();
        let letters = |name: &'_ str| name.replace(['_', '-'], "").to_ascii_uppercase();
        let written = text.parse().ok();
        let found =
            choices.iter().find(|(name, ..)| name.eq_ignore_ascii_case(text)).or_else(|| {
                choices.iter().find(|(name, number, _)| {
                    letters(name) == letters(text) || number.is_some() && *number == written
                })
            });
        found.map(|(.., value)| *value).ok_or_else(|| {
            let names: Vec<&str> = choices.iter().map(|(name, ..)| *name).collect();
            let advice = match closest(text, names.iter().copied()) {
                Some(name) => format!("did you mean `{name}`?"),
                None => format!("use one of {}", names.join(", ")),
            };
            self.problem(format!("{} is not a valid {what}; {advice}", quoted(text)))
        })
    }

    pub fn from_json(json: &serde_json::Value) -> Self {
        let value = match json {
            serde_json::Value::Null => Value::Null,
            serde_json::Value::String(text) => Value::Text(text.as_str().into()),
            serde_json::Value::Array(items) => {
                Value::List(items.iter().map(Self::from_json).collect())
            }
            serde_json::Value::Object(fields) => Value::Map(
                fields
                    .iter()
                    .map(|(key, json)| (key.as_str().into(), Self::from_json(json)))
                    .collect(),
            ),
            bare => Value::Bare(bare.to_string().into()),
        };
        Self { line: 0, value }
    }

    pub fn to_json(&self) -> serde_json::Value {
        match &self.value {
            Value::Null => serde_json::Value::Null,
            Value::Text(text) => (**text).into(),
            Value::Bare(text) => serde_yaml_ng::from_str(text).unwrap_or_else(|_| (**text).into()),
            Value::List(items) => items.iter().map(Self::to_json).collect(),
            Value::Map(fields) => {
                fields.iter().map(|(key, node)| (&**key, node.to_json())).collect()
            }
        }
    }

    /// The way from this node down to `target`, as `.field[index]` steps.
    pub fn path_to(&self, target: &Self) -> Option<String> {
        match &self.value {
            _ if std::ptr::eq(self, target) => Some(String::new()),
            Value::List(items) => items
                .iter()
                .enumerate()
                .find_map(|(index, item)| Some(format!("[{index}]{}", item.path_to(target)?))),
            Value::Map(fields) => fields
                .iter()
                .find_map(|(key, node)| Some(format!(".{key}{}", node.path_to(target)?))),
            _ => None,
        }
    }
}
