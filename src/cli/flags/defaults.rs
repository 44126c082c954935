//! The defaults for rules, which every command that reads config takes.

use clap::Args;

use crate::config::Defaults;
use crate::policy::Algorithm;

#[derive(Args, Clone)]
pub struct DefaultFlags {
    /// The `reserve` of rules that name none: how much each check (a cost of 0) holds until its real cost comes.
    #[arg(long, value_name = "N")]
    reserve: Option<u32>,
    /// The `algorithm` of rules that name none: fixed-window (the default), sliding-window or token-bucket.
    #[arg(long, value_name = "NAME", value_parser = algorithm)]
    algorithm: Option<Algorithm>,
}

impl DefaultFlags {
    pub fn resolve(&self) -> Defaults {
        Defaults { reserve: self.reserve.unwrap_or(0), algorithm: self.algorithm }
    }
}

/// Takes the spellings that a config file may have.
fn algorithm(text: &str) -> Result<Algorithm, &'static str> {
    let letters = |name: &str| name.replace(['_', '-'], "").to_ascii_uppercase();
    let found = Algorithm::ALL.into_iter().find(|one| letters(one.name()) == letters(text));
    found.ok_or("use fixed-window, sliding-window or token-bucket")
}
