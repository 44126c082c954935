//! What the commands without a server read: rules, and perhaps Envoy's own config.

use std::fs::File;
use std::io::{self, Read};
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, anyhow, bail};
use clap::builder::BoolishValueParser;
use clap::{ArgAction, Args};

use super::flags::defaults::DefaultFlags;
use super::note;
use crate::config::test::Test;
use crate::config::{self, Body, EnvoyReader, MAX_ENVOY_CONFIG_BYTES};
use crate::envoy::Gateway;
use crate::limiter;
use crate::policy::{Policy, Secrets};
use crate::source::{self, FileSelection, Files, Snapshot, State};

/// The config that a command other than `serve` works on.
#[derive(Args, Clone)]
pub struct ConfigFiles {
    /// Config files, or folders of them.
    #[arg(required = true, value_name = "PATH")]
    pub paths: Vec<PathBuf>,
    /// Leave out throttling policies that do not list this environment.
    #[arg(long, value_name = "NAME")]
    environment: Option<String>,
    #[command(flatten)]
    defaults: DefaultFlags,
}

#[derive(Args, Default)]
pub struct EnvoyFiles {
    /// Take the routes and actions from Envoy's bootstrap or config dump. Repeat for more files.
    #[arg(long, value_name = "FILE")]
    pub envoy_config: Vec<PathBuf>,
    /// The name or port of the listener that requests come to, where several could serve them.
    #[arg(long, value_name = "NAME", requires = "envoy_config")]
    listener: Option<String>,
}

/// The flags of `weir serve` that change what is decided.
#[derive(Args)]
pub struct LimiterFlags {
    /// Whether fixed windows count denied requests, as for `weir serve`.
    #[arg(long, value_name = "BOOL", default_value = "true", default_missing_value = "true", num_args = 0..=1, action = ArgAction::Set, value_parser = BoolishValueParser::new())]
    count_denied: bool,
    /// Count a cost above 1 even when it does not fit, as for `weir serve`.
    #[arg(long)]
    overdraft: bool,
    /// Deny a request only when all of its rules are exceeded, as for `weir serve`.
    #[arg(long)]
    quota_mode: bool,
}

/// What a command reads the files for.
#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    Check,
    Test,
    Other,
}

impl ConfigFiles {
    /// Envoy's config may be in the same folder as the rules, and its actions replace theirs.
    pub fn load(
        &self,
        purpose: Purpose,
        envoy: &EnvoyFiles,
    ) -> io::Result<(Snapshot, Vec<Arc<Test>>)> {
        let options = config::Options {
            environment: self.environment.clone(),
            kubernetes_notes: purpose == Purpose::Check,
            reads_tests: purpose == Purpose::Test,
            defaults: self.defaults.resolve(),
        };
        let mut files = Files::new(self.paths.clone(), FileSelection::ByEnding, options)?;
        let mut listing = files.list();
        listing.leave_out(&envoy.envoy_config);
        let sets = files.load(&listing);
        let mut tests = Vec::new();
        for document in sets.iter().flat_map(|set| &*set.documents) {
            if let Body::Test(test) = &document.body {
                tests.push(test.clone());
            }
        }
        let snapshot =
            if envoy.is_given() { source::join_without_lints(&sets) } else { source::join(&sets) };
        for text in &snapshot.notes {
            note(&format!("note: {text}"));
        }
        Ok((snapshot, tests))
    }

    pub fn whole_policy(&self, envoy: &EnvoyFiles) -> anyhow::Result<Policy> {
        whole_policy(self.load(Purpose::Other, envoy)?.0)
    }
}

/// Fails if a document was rejected, since results for the rest would mislead.
pub fn whole_policy(Snapshot { policy, reports, .. }: Snapshot) -> anyhow::Result<Policy> {
    for warning in reports.iter().flat_map(|report| &report.warnings) {
        note(&format!("warning: {warning}"));
    }
    match reports.iter().find(|report| report.state == State::Rejected) {
        Some(report) => bail!("{}", report.message),
        None => Ok(policy),
    }
}

impl EnvoyFiles {
    pub fn is_given(&self) -> bool {
        !self.envoy_config.is_empty()
    }

    /// People may see their own rules whole, but a dump has other people's secrets too.
    pub fn secrets(&self) -> Secrets {
        if self.is_given() { Secrets::default() } else { Secrets::none() }
    }

    /// Returns the model of Envoy's config, or else that of the rules' own actions.
    pub fn gateway(&self, policy: &Policy, trusted_hops: u32) -> anyhow::Result<Gateway> {
        if !self.is_given() {
            return Ok(Gateway::of_rules(policy, trusted_hops));
        }
        let gateway = self.read()?;
        for finding in &gateway.findings {
            note(&format!("warning: {finding}"));
        }
        Ok(gateway)
    }

    pub fn read(&self) -> anyhow::Result<Gateway> {
        let mut reader = EnvoyReader::default();
        for path in &self.envoy_config {
            let name: Arc<str> = path.to_string_lossy().into();
            let mut bytes = Vec::new();
            File::open(path)
                .and_then(|file| file.take(MAX_ENVOY_CONFIG_BYTES + 1).read_to_end(&mut bytes))
                .with_context(|| name.clone())?;
            if bytes.len() as u64 > MAX_ENVOY_CONFIG_BYTES {
                bail!("{name}: it is larger than {} MiB", MAX_ENVOY_CONFIG_BYTES >> 20);
            }
            reader.read(&name, &bytes).map_err(anyhow::Error::msg)?;
        }
        let mut gateway = Gateway::compile(reader.config, self.listener.as_deref())
            .map_err(|cause| anyhow!("{}: {cause}", self.names()))?;
        gateway.findings.extend(reader.warnings);
        Ok(gateway)
    }

    pub fn names(&self) -> String {
        let names: Vec<_> = self.envoy_config.iter().map(|path| path.to_string_lossy()).collect();
        names.join(", ")
    }
}

impl LimiterFlags {
    pub fn resolve(&self) -> limiter::Options {
        let Self { count_denied, overdraft, quota_mode } = *self;
        limiter::Options { count_denied, overdraft, quota_mode, ..limiter::Options::default() }
    }
}
