//! Which counters a command is about.

use std::collections::BTreeMap;
use std::ffi::OsString;

use clap::Args;
use serde_json::{Value, json};

use super::client::encoded;
use super::words;
use crate::cli::UsageError;

#[derive(Args)]
pub struct Within {
    /// Only in this domain.
    #[arg(long, value_name = "NAME")]
    pub domain: Option<String>,
    /// Only under this rule, as the RULE column shows it.
    #[arg(long, value_name = "RULE")]
    pub rule: Option<String>,
}

#[derive(Args)]
pub struct Scope {
    /// The identity, by any entries that rules count by, such as user_id=ann.
    #[arg(required = true, value_name = "KEY=VALUE")]
    entries: Vec<OsString>,
    #[command(flatten)]
    within: Within,
}

impl Within {
    pub fn query(&self) -> String {
        let parts = [("domain", &self.domain), ("rule", &self.rule)].into_iter();
        parts
            .filter_map(|(name, text)| Some(format!("&{name}={}", encoded(text.as_ref()?))))
            .collect()
    }

    /// Gives the words that follow an identity, such as ` in shop`, or nothing.
    pub fn describe(&self) -> String {
        let parts = [("in", &self.domain), ("under", &self.rule)].into_iter();
        parts.filter_map(|(word, text)| Some(format!(" {word} {}", text.as_ref()?))).collect()
    }
}

impl Scope {
    /// A query can carry any bytes.
    pub fn query(&self) -> Result<String, UsageError> {
        let pairs = self.entries.iter().map(|entry| match entry.as_encoded_bytes() {
            bytes if bytes.contains(&b'=') => Ok(format!("entry={}", encoded(bytes))),
            _ => Err(no_entry(entry)),
        });
        Ok(pairs.collect::<Result<Vec<_>, _>>()?.join("&") + &self.within.query())
    }

    /// The fields of a change's body.
    pub fn body(&self) -> Result<Value, UsageError> {
        let mut entries = BTreeMap::new();
        for entry in &self.entries {
            let text = entry.to_str().ok_or_else(|| {
                UsageError(format!(
                    "{entry:?} is not UTF-8, so it can be looked up but not changed"
                ))
            })?;
            let (key, value) = text.split_once('=').ok_or_else(|| no_entry(entry))?;
            if entries.insert(key, value).is_some() {
                return Err(UsageError(format!("{key} is given twice; run one command for each")));
            }
        }
        Ok(json!({"entries": entries, "domain": self.within.domain, "rule": self.within.rule}))
    }

    pub fn describe(&self) -> String {
        words::entries(self.pairs()) + &self.within.describe()
    }

    fn pairs(&self) -> impl Iterator<Item = (String, String)> {
        self.entries.iter().filter_map(|entry| {
            entry.to_string_lossy().split_once('=').map(|(key, value)| (key.into(), value.into()))
        })
    }
}

fn no_entry(text: &OsString) -> UsageError {
    UsageError(format!("{text:?} is not KEY=VALUE; name the entry too, as in user_id=ann"))
}
