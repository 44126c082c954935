//! Reads a node as text, a list, a number or a choice, and says why not if it is none.

use super::problem::{Problem, Result};
use crate::config::diagnostics::{Message, closest, did_you_mean, message, quote};
use crate::config::yaml::{Value, YamlNode};

impl YamlNode {
    pub fn expected(&self, what: impl Into<Message>) -> Problem<'_> {
        let found = match &self.value {
            Value::Null => "nothing".into(),
            Value::Text(text) | Value::Bare(text) => quote::value(text),
            Value::List(_) => "a list".into(),
            Value::Map(_) => "a mapping".into(),
            Value::TooDeep => "something that is nested too deep".into(),
        };
        self.problem(message!("expected {}, found {}", what, found))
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
            Ok("true" | "yes" | "y" | "on") => Ok(true),
            Ok("false" | "no" | "n" | "off") => Ok(false),
            _ => Err(self.expected("true or false")),
        }
    }

    pub fn integer(&self) -> Result<'_, i128> {
        let not_whole = || self.expected("a whole number");
        let text = self.text().map_err(|_| not_whole())?.trim().replace('_', "");
        for (mark, radix) in [("0x", 16), ("0X", 16), ("0o", 8), ("0O", 8), ("0b", 2), ("0B", 2)] {
            if let Some(digits) =
                text.strip_prefix(mark).filter(|digits| !digits.starts_with(['+', '-']))
            {
                return i128::from_str_radix(digits, radix).map_err(|_| not_whole());
            }
        }
        let digits = text.trim_start_matches(['+', '-']);
        match text.parse::<i128>() {
            Ok(number) if digits.starts_with('0') && number.unsigned_abs() > 7 => Err(self
                .problem(message!(
                    "{} is octal to some YAML readers; drop the leading zero",
                    quote::value_or(&text, "the number")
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
        Ok(self.amount(u32::MAX.into())? as u32)
    }

    pub fn amount(&self, most: u64) -> Result<'_, u64> {
        let number = self.integer()?;
        if number < 0 {
            return Err(self.problem(message!("{} is negative", quote::number(number))));
        }
        u64::try_from(number).ok().filter(|number| *number <= most).ok_or_else(|| {
            let number = quote::value_or(self.text().unwrap_or_default(), "the number");
            self.problem(message!("{} is too large; the most is {}", number, most))
        })
    }

    pub fn count_up_to(&self, most: u32) -> Result<'_, u32> {
        let number = u32::try_from(self.integer()?).ok().filter(|number| *number <= most);
        number.ok_or_else(|| self.expected(message!("a number from 0 to {}", most)))
    }

    pub fn positive(&self) -> Result<'_, u32> {
        match self.count()? {
            0 => Err(self.problem("must be at least 1")),
            count => Ok(count),
        }
    }

    /// Reads one of `choices`, by its name in any case, or by its number where it has one.
    pub fn choice<T: Copy>(
        &self,
        what: &'static str,
        choices: &[(&'static str, Option<u8>, T)],
    ) -> Result<'_, T> {
        let text = self.text()?.trim();
        let letters = |name: &'_ str| name.replace(['_', '-'], "").to_ascii_uppercase();
        let written_number = text.parse().ok();
        let found =
            choices.iter().find(|(name, ..)| name.eq_ignore_ascii_case(text)).or_else(|| {
                choices.iter().find(|(name, number, _)| {
                    letters(name) == letters(text) || number.is_some() && *number == written_number
                })
            });
        found.map(|(.., value)| *value).ok_or_else(|| {
            let names: Vec<&str> = choices.iter().map(|(name, ..)| *name).collect();
            let advice = match closest(text, names.iter().copied()) {
                None => Message::harmless(format!("; use one of {}", names.join(", "))),
                suggestion => did_you_mean(suggestion),
            };
            self.problem(message!(
                "{} is not a valid {}{}",
                quote::keyword(text, names),
                what,
                advice
            ))
        })
    }
}
