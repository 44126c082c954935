//! A document as a tree that remembers its lines and the text of its scalars.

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
    /// Stands for descriptors that are nested too deep to be read.
    TooDeep,
}

/// Without its line, so that a document is the same after an edit above it.
impl std::hash::Hash for Node {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        self.value.hash(state);
    }
}

impl Node {
    pub fn is_null(&self) -> bool {
        matches!(self.value, Value::Null)
    }

    /// A field by its exact name, with no checks, for telling formats apart.
    pub fn peek(&self, name: &str) -> Option<&Self> {
        let Value::Map(fields) = &self.value else { return None };
        fields.iter().find(|(key, _)| **key == *name).map(|(_, node)| node)
    }

    /// None, unless it is a mapping.
    pub fn fields(&self) -> impl Iterator<Item = (&str, &Self)> {
        let fields = if let Value::Map(fields) = &self.value { &fields[..] } else { &[] };
        fields.iter().map(|(key, node)| (&**key, node))
    }

    /// Whether some field passes, at any depth.
    pub fn any_field(&self, test: &dyn Fn(&str, &Self) -> bool) -> bool {
        match &self.value {
            Value::List(items) => items.iter().any(|item| item.any_field(test)),
            _ => self.fields().any(|(key, node)| test(key, node) || node.any_field(test)),
        }
    }

    /// Puts all of it on one line.
    pub fn move_to(&mut self, line: u32) {
        self.line = line;
        match &mut self.value {
            Value::List(items) => items.iter_mut().for_each(|item| item.move_to(line)),
            Value::Map(fields) => fields.iter_mut().for_each(|(_, node)| node.move_to(line)),
            _ => {}
        }
    }

    /// The text of a field, if it has any.
    pub fn peek_text(&self, name: &str) -> Option<&str> {
        match &self.peek(name)?.value {
            Value::Text(text) | Value::Bare(text) if !text.is_empty() => Some(text),
            _ => None,
        }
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
            Value::Null | Value::TooDeep => serde_json::Value::Null,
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
