//! Picks out counters by their keys.

use ipnet::IpNet;

use super::key::{Companion, domain, escaped, fields, unescaped};
use crate::policy::{Entry, format_range, parse_ip, parse_range};

/// Which counters a search or a reset is for. The default selects every counter.
#[derive(Clone, Debug, Default)]
pub struct Selector {
    domain: Option<String>,
    /// A counter must have all of these.
    fields: Vec<(String, ValueFilter)>,
    /// If there are any, only keys of these kinds are selected.
    companions: &'static [Companion],
}

#[derive(Clone, Debug)]
enum ValueFilter {
    /// The value must be one of these spellings, which are escaped.
    Text(Vec<String>),
    /// The value must be an address in the range, in any spelling.
    Range(IpNet),
}

impl Selector {
    pub fn in_domain(self, domain: Option<&str>) -> Self {
        Self { domain: domain.map(escaped), ..self }
    }

    pub fn with(mut self, Entry { key, value }: &Entry) -> Self {
        // A rule with ranges keeps an address in one spelling.
        let address = parse_range(value).map(|range| escaped(format_range(range)));
        let mut spellings: Vec<_> = [escaped(value)].into_iter().chain(address).collect();
        spellings.dedup();
        self.fields.push((escaped(key), ValueFilter::Text(spellings)));
        self
    }

    pub fn within(mut self, key: &str, range: IpNet) -> Self {
        self.fields.push((escaped(key), ValueFilter::Range(range)));
        self
    }

    /// Selects these companions of the counters, in place of the counters.
    pub fn companions(&self, kinds: &'static [Companion]) -> Self {
        Self { companions: kinds, ..self.clone() }
    }

    pub fn matches(&self, counter: &str) -> bool {
        let has = |(name, wanted): &(String, ValueFilter)| {
            fields(counter).any(|(key, value)| key == name && wanted.matches(value))
        };
        let is_of_kind = |kind: &Companion| counter.starts_with(kind.prefix());
        (self.companions.is_empty() || self.companions.iter().any(is_of_kind))
            && self.domain.as_ref().is_none_or(|wanted| domain(counter) == wanted)
            && self.fields.iter().all(has)
    }

    /// A Redis pattern that spares us most other keys. Escaped text holds no special character.
    pub(super) fn glob(&self) -> String {
        let domain = self.domain.as_ref().map_or("*".into(), |domain| format!("*:{domain}*"));
        match self.fields.first() {
            Some((key, ValueFilter::Text(spellings))) if spellings.len() == 1 => {
                format!("{domain}|{key}*{}*", spellings[0])
            }
            Some((key, _)) => format!("{domain}|{key}*"),
            None => domain,
        }
    }
}

impl ValueFilter {
    fn matches(&self, value: &str) -> bool {
        match self {
            Self::Text(spellings) => spellings.iter().any(|text| text == value),
            Self::Range(range) => parse_ip(&unescaped(value)).is_some_and(|ip| range.contains(&ip)),
        }
    }
}
