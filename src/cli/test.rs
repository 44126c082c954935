//! `weir test`, which runs `RateLimitTest` documents against the rules beside them.

use std::process::ExitCode;
use std::sync::Arc;

use anyhow::bail;
use clap::Args;

use super::inputs::{ConfigFiles, EnvoyFiles, LimiterFlags, Purpose, whole_policy};
use super::{explain, print};
use crate::config::one_line;
use crate::envoy::yaml::indent;
use crate::replay::{Failure, Options, Setup, run_test};

/// One test can name far fewer counters than this.
const MAX_COUNTERS: usize = 100_000;

#[derive(Args)]
pub struct Test {
    #[command(flatten)]
    input: ConfigFiles,
    #[command(flatten)]
    envoy: EnvoyFiles,
    /// How many proxies before Envoy add to x-forwarded-for, as for `weir envoy`.
    #[arg(long, value_name = "N", default_value_t = 0, conflicts_with = "envoy_config")]
    trusted_hops: u32,
    #[command(flatten)]
    limiter: LimiterFlags,
}

impl Test {
    pub fn run(&self) -> anyhow::Result<ExitCode> {
        let (snapshot, tests) = self.input.load(Purpose::Test, &self.envoy)?;
        let policy = &Arc::new(whole_policy(snapshot)?);
        if tests.is_empty() {
            bail!("the files have no document of the kind RateLimitTest");
        }
        if policy.resources().iter().all(|resource| resource.rules().next().is_none()) {
            bail!("the files have tests and no rule; name the files with the rules too");
        }
        let gateway = &self.envoy.gateway(policy, self.trusted_hops)?;
        let options = Options {
            max_counters: MAX_COUNTERS,
            limiter: self.limiter.resolve(),
            secrets: self.envoy.secrets(),
            ..Options::default()
        };

        let mut failures = Vec::new();
        for test in &tests {
            let result = run_test(Setup { policy, gateway }, test, &options);
            let mark = if result.is_ok() { "ok    " } else { "FAILED" };
            print(&(one_line(&format!("{mark}  {}  ({})", test.name, test.origin)) + "\n"))?;
            failures.extend(result.err().map(|failure| describe(&test.name, &failure)));
        }
        let (failed, passed) = (failures.len(), tests.len() - failures.len());
        print(&format!("{}\n{passed} passed, {failed} failed\n", failures.concat()))?;
        Ok(if failed == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE })
    }
}

fn describe(test: &str, Failure { origin, cause, explanation }: &Failure) -> String {
    let mut text = format!("\n{}\n", one_line(&format!("{origin}: {test}: {cause}")));
    if let Some(explanation) = explanation {
        text += &format!(
            "\n{}",
            indent(&explain::describe(explanation), 4).replace("\n    \n", "\n\n")
        );
    }
    text
}
