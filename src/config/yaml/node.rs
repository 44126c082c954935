//! A document as a tree that remembers its lines and the text of its scalars.

/// One value of a document, with its line.
#[derive(Debug)]
pub struct YamlNode {
    /// Lines count from 1 in the file, and 0 means unknown. A field's value has the line of its name.
    pub line: u32,
    pub value: Value,
}

#[derive(Debug, Hash)]
pub enum Value {
    Null,
    Text(Box<str>),
    /// A scalar that YAML takes for a number or a boolean, as it was typed.
    Bare(Box<str>),
    List(Vec<YamlNode>),
    Map(Vec<(Box<str>, YamlNode)>),
    /// This stands for descriptors that are nested too deep to be read.
    TooDeep,
}

/// One step from a node down to its child.
pub enum PathStep<'a> {
    Index(usize),
    Field(&'a str),
}

/// The hash leaves out the line, so that a document is the same after an edit above it.
impl std::hash::Hash for YamlNode {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        self.value.hash(state);
    }
}

impl YamlNode {
    pub fn is_null(&self) -> bool {
        matches!(self.value, Value::Null)
    }

    /// Finds a field by its exact name, with no checks. This is for telling formats apart.
    pub fn peek(&self, name: &str) -> Option<&Self> {
        let Value::Map(fields) = &self.value else { return None };
        fields.iter().find(|(key, _)| **key == *name).map(|(_, node)| node)
    }

    /// Returns a mapping's fields. Any other node has none.
    pub fn fields(&self) -> impl Iterator<Item = (&str, &Self)> {
        let fields = if let Value::Map(fields) = &self.value { &fields[..] } else { &[] };
        fields.iter().map(|(key, node)| (&**key, node))
    }

    /// Returns a list's items, or the values of a mapping's fields.
    pub fn children_mut(&mut self) -> impl Iterator<Item = &mut Self> {
        let (items, fields): (&mut [_], &mut [_]) = match &mut self.value {
            Value::List(items) => (items, &mut []),
            Value::Map(fields) => (&mut [], fields),
            _ => (&mut [], &mut []),
        };
        items.iter_mut().chain(fields.iter_mut().map(|(_, value)| value))
    }

    /// Returns the node's own line among the `lines` of its file, or nothing if that is unknown.
    pub fn line_in<'t>(&self, lines: &[&'t str]) -> &'t str {
        let index = (self.line as usize).checked_sub(1);
        index.and_then(|index| lines.get(index)).unwrap_or(&"")
    }

    /// Whether some field, at any depth, passes the test.
    pub fn any_field(&self, test: &dyn Fn(&str, &Self) -> bool) -> bool {
        match &self.value {
            Value::List(items) => items.iter().any(|item| item.any_field(test)),
            _ => self.fields().any(|(key, node)| test(key, node) || node.any_field(test)),
        }
    }

    /// Puts the node and all that is below it on one line.
    pub fn move_to(&mut self, line: u32) {
        self.line = line;
        for child in self.children_mut() {
            child.move_to(line);
        }
    }

    /// Returns the text of a field, unless it is missing or empty.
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

    /// Returns the steps from this node down to `target`.
    pub fn path_to(&self, target: &Self) -> Option<Vec<PathStep<'_>>> {
        if std::ptr::eq(self, target) {
            return Some(Vec::new());
        }
        let (step, mut path) = match &self.value {
            Value::List(items) => items
                .iter()
                .enumerate()
                .find_map(|(index, item)| Some((PathStep::Index(index), item.path_to(target)?)))?,
            _ => self
                .fields()
                .find_map(|(name, node)| Some((PathStep::Field(name), node.path_to(target)?)))?,
        };
        path.insert(0, step);
        Some(path)
    }
}
