//! A message that carries what it quotes as data, so that a server can mask it.
//!
//! Only string literals, numbers and positions convert to a [`Message`] by themselves. Text from a
//! document does not compile until it goes through `quote`, or is declared [`Message::harmless`].

use super::escape::one_line;
use crate::policy::{Origin, Secrets, Step};

/// A rejection or a warning about a document, or a part of one.
#[derive(Clone, Debug, Default)]
pub struct Message(Vec<Part>);

#[derive(Clone, Debug)]
enum Part {
    Harmless(String),
    /// A server shows `mask` in place of this text.
    Sensitive {
        text: String,
        mask: String,
    },
    /// This text spells out descriptors. A server leaves it out if one of them is secret.
    Descriptors {
        text: String,
        steps: Vec<Step>,
    },
}

/// Builds a [`Message`] as `format!` builds a string, but with bare `{}` placeholders only.
macro_rules! message {
    ($template:literal $(, $argument:expr)* $(,)?) => {{
        // The compiler checks the number of arguments here, and `concat!` makes it refuse `{name}`.
        let _ = format_args!(concat!($template) $(, stringify!($argument))*);
        $crate::config::Message::fill($template, [$($argument.into()),*])
    }};
}
pub(crate) use message;

impl Message {
    /// Wraps text that anyone may see: Weir's own words, or a name that metrics show anyway.
    pub fn harmless(text: impl Into<String>) -> Self {
        Self(vec![Part::Harmless(text.into())])
    }

    /// Wraps text that may hold a secret. A server shows `mask` instead.
    pub fn sensitive(text: impl Into<String>, mask: impl Into<String>) -> Self {
        Self(vec![Part::Sensitive { text: text.into(), mask: mask.into() }])
    }

    /// Wraps text that spells out `steps`. A server leaves it out if one of them is secret.
    pub fn descriptors(text: String, steps: &[Step]) -> Self {
        Self(vec![Part::Descriptors { text, steps: steps.to_vec() }])
    }

    /// Puts the arguments in place of the template's `{}`. Call it through `message!`.
    pub fn fill<const N: usize>(template: &'static str, arguments: [Self; N]) -> Self {
        let mut message = Self::default();
        let mut arguments = arguments.into_iter();
        for words in template.split("{}") {
            message.push(words);
            message.push(arguments.next().unwrap_or_default());
        }
        message
    }

    pub fn push(&mut self, more: impl Into<Self>) {
        self.0.extend(more.into().0);
    }

    /// Returns the message as one line, without whatever may be a secret.
    pub fn render(&self, secrets: &Secrets) -> String {
        let shows_all = secrets.hides_nothing();
        let mut line = String::new();
        for part in &self.0 {
            line += match part {
                Part::Sensitive { mask, .. } if !shows_all => mask,
                Part::Descriptors { steps, .. } if holds_secret(steps, secrets) => "",
                Part::Harmless(text)
                | Part::Sensitive { text, .. }
                | Part::Descriptors { text, .. } => text,
            };
        }
        one_line(&line)
    }

    /// Returns the whole message as one line, for a command that shows people their own files.
    pub fn unmasked(&self) -> String {
        self.render(&Secrets::none())
    }
}

fn holds_secret(steps: &[Step], secrets: &Secrets) -> bool {
    let mut pairs = steps.iter().zip(secrets.hide_steps(steps));
    pairs.any(|(step, shown)| step.key != shown.key || step.test.text() != shown.test.text())
}

impl From<&'static str> for Message {
    fn from(words: &'static str) -> Self {
        Self::harmless(words)
    }
}

macro_rules! harmless_types {
    ($($type:ty),*) => {$(
        impl From<$type> for Message {
            fn from(value: $type) -> Self {
                Self::harmless(value.to_string())
            }
        }
    )*};
}

harmless_types!(u32, u64, usize, &Origin);
