//! Keeps a regex that would stop Envoy out of its config.

use crate::policy::re2;

/// The bootstrap allows 32,768 instructions. The margin is for the error of our estimate.
const MAX_PROGRAM_SIZE: usize = 30_000;

pub fn check(source: &str) -> Result<&str, String> {
    let why = match re2::parse(source) {
        Ok(parsed) if parsed.program_size <= MAX_PROGRAM_SIZE => return Ok(source),
        Ok(_) => "it is too large once compiled",
        Err(why) => why,
    };
    Err(format!("the regex {source:?} cannot be written for Envoy, whose RE2 refuses it: {why}"))
}
