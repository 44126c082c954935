//! Picks out the counters of one identity, by their keys.

use ipnet::IpNet;
use percent_encoding::percent_decode_str;

use super::key::{escaped, fields};
use crate::policy::parse_ip;

#[derive(Clone, Debug)]
pub struct Selector {
    key: String,
    value: Wanted,
    /// Another field that the counter must have.
    also: Option<(String, String)>,
}

#[derive(Clone, Debug)]
enum Wanted {
    Text(String),
    /// Any spelling of any address in the range.
    Range(IpNet),
}

impl Selector {
    pub fn text(key: &str, value: &str) -> Self {
        Self { key: escaped(key), value: Wanted::Text(escaped(value)), also: None }
    }

    pub fn range(key: &str, range: IpNet) -> Self {
        Self { key: escaped(key), value: Wanted::Range(range), also: None }
    }

    pub fn and(self, key: &str, value: &str) -> Self {
        Self { also: Some((escaped(key), escaped(value))), ..self }
    }

    pub(super) fn matches(&self, counter: &str) -> bool {
        let is_wanted = |value: &str| match &self.value {
            Wanted::Text(text) => value == text,
            Wanted::Range(range) => parse_ip(&percent_decode_str(value).collect::<Vec<u8>>())
                .is_some_and(|ip| range.contains(&ip)),
        };
        fields(counter).any(|(key, value)| key == self.key && is_wanted(value))
            && self
                .also
                .as_ref()
                .is_none_or(|(key, value)| fields(counter).any(|field| field == (key, value)))
    }

    /// A Redis pattern that spares us most other keys. Escaped text holds no special character.
    pub(super) fn glob(&self) -> String {
        match &self.value {
            Wanted::Text(text) => format!("*|{}*{text}*", self.key),
            Wanted::Range(_) => format!("*|{}*", self.key),
        }
    }
}
