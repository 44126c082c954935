//! `weir replay`, which runs access logs against a policy.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, Read};
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::{Context, bail};
use clap::Args;
use indicatif::{ProgressBar, ProgressStyle};
use walkdir::WalkDir;

use super::flags::secrets::SecretFlags;
use super::inputs::{ConfigFiles, EnvoyFiles, LimiterFlags};
use super::{UsageError, note, print};
use crate::envoy::Gateway;
use crate::policy::Identities;
use crate::replay::{Field, Log, Options, Report, Setup, replay};

#[derive(Args)]
pub struct Replay {
    #[command(flatten)]
    input: ConfigFiles,
    #[command(flatten)]
    envoy: EnvoyFiles,
    /// Access logs or decision logs, plain or gzipped, or folders of them. `-` is standard input.
    #[arg(long, value_name = "FILE", required = true, num_args = 1..)]
    log: Vec<PathBuf>,
    /// Show only what differs from this older config.
    #[arg(long, value_name = "PATH", num_args = 1..)]
    against: Vec<PathBuf>,
    /// Show each rule's peak use, its heaviest users, and what some other amounts would deny.
    #[arg(long)]
    suggest: bool,
    /// Exit 1 if more than this share of the requests is denied, such as 0.5%, or if that cannot be told.
    #[arg(long, value_name = "PERCENT", value_parser = percent)]
    max_denied: Option<f64>,
    /// Print JSON.
    #[arg(long)]
    json: bool,
    /// Also write the report, with charts, to this file.
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// What a JSON field holds, such as user=header:x-user, sub=metadata:NAMESPACE:KEY or tokens=cost. Repeat for more.
    #[arg(long, value_name = "FIELD=TARGET")]
    field: Vec<Field>,
    /// How many proxies before Envoy add to x-forwarded-for, as for `weir envoy`.
    #[arg(long, value_name = "N", default_value_t = 0, conflicts_with = "envoy_config")]
    trusted_hops: u32,
    /// Envoy's own cluster.
    #[arg(long, value_name = "NAME")]
    source_cluster: Option<String>,
    /// The cluster that requests are routed to, where the log does not say.
    #[arg(long, value_name = "NAME")]
    destination_cluster: Option<String>,
    /// How many requests are sorted in memory at once. A longer log is sorted in a temporary file.
    #[arg(long, value_name = "N", default_value_t = 500_000)]
    sort_window: usize,
    /// The most counters that are kept at once.
    #[arg(long, value_name = "COUNT", default_value = "5000000")]
    max_counters: NonZeroUsize,
    #[command(flatten)]
    limiter: LimiterFlags,
    #[command(flatten)]
    secrets: SecretFlags,
}

impl Replay {
    pub fn run(&self) -> anyhow::Result<ExitCode> {
        let logs = self.log_files()?;
        self.check_files(&logs).map_err(UsageError)?;
        let policy = Arc::new(self.input.whole_policy(&self.envoy)?);
        let mut old = self.input.clone();
        old.paths.clone_from(&self.against);
        let old = (!self.against.is_empty()).then(|| old.whole_policy(&self.envoy).map(Arc::new));
        let old = old.transpose()?;
        if old.is_none()
            && policy.resources().iter().all(|resource| resource.rules().next().is_none())
        {
            bail!("the config has no rule to replay against");
        }

        let gateway = &self.envoy.gateway(&policy, self.trusted_hops)?;
        let old_gateway = old.as_ref().filter(|_| !gateway.is_read);
        let old_gateway = old_gateway.map(|old| Gateway::of_rules(old, self.trusted_hops));
        let old = old
            .as_ref()
            .map(|policy| Setup { policy, gateway: old_gateway.as_ref().unwrap_or(gateway) });

        let progress = progress(&logs)?;
        let logs = logs.iter().map(|path| open(path, &progress));
        let report = replay(Setup { policy: &policy, gateway }, old, logs, &self.options());
        progress.finish_and_clear();
        let mut report = report?;

        // The table is printed even if the page cannot be written, since the log may not come again.
        let page = self.html.as_ref().map(|path| (path, report.html()));
        if !self.suggest {
            for rule in &mut report.rules {
                rule.usage = None;
            }
        }
        print(&if self.json {
            serde_json::to_string_pretty(&report)? + "\n"
        } else {
            report.text()
        })?;
        if let Some((path, page)) = page {
            fs::write(path, page).with_context(|| path.display().to_string())?;
        }
        self.check_max_denied(&report)
    }

    /// Returns the logs, with the files of each folder in its place.
    fn log_files(&self) -> anyhow::Result<Vec<PathBuf>> {
        let mut files = Vec::new();
        for path in &self.log {
            if !path.is_dir() {
                files.push(path.clone());
                continue;
            }
            // Kubernetes has a link to each container's log beside the log itself.
            let mut seen = HashSet::new();
            let walk = WalkDir::new(path).follow_links(true).sort_by_file_name().into_iter();
            let is_hidden = |name: &OsStr| name.as_encoded_bytes().starts_with(b".");
            for entry in walk.filter_entry(|one| one.depth() == 0 || !is_hidden(one.file_name())) {
                let entry = entry?;
                if entry.file_type().is_file() && seen.insert(canonical(entry.path())) {
                    files.push(entry.into_path());
                }
            }
            if seen.is_empty() {
                bail!("{}: the folder has no file", path.display());
            }
        }
        Ok(files)
    }

    fn check_files(&self, logs: &[PathBuf]) -> Result<(), String> {
        let mut seen = HashSet::new();
        if let Some(twice) = logs.iter().find(|path| !seen.insert(canonical(path))) {
            return Err(format!("--log names {} twice", twice.display()));
        }
        let configs = self.input.paths.iter().chain(&self.against).chain(&self.envoy.envoy_config);
        let mut read = logs.iter().chain(configs).map(|path| canonical(path));
        match &self.html {
            Some(page) if read.any(|path| path == canonical(page)) => {
                Err(format!("--html would overwrite {}, which is an input", page.display()))
            }
            _ => Ok(()),
        }
    }

    fn options(&self) -> Options {
        Options {
            fields: self.field.clone(),
            trusted_hops: self.trusted_hops,
            source_cluster: self.source_cluster.clone(),
            destination_cluster: self.destination_cluster.clone(),
            sort_window: self.sort_window,
            max_counters: self.max_counters.get(),
            measures_use: self.suggest || self.html.is_some(),
            secrets: self.secrets.resolve(&Identities::default().api_key),
            limiter: self.limiter.resolve(),
        }
    }

    fn check_max_denied(&self, report: &Report) -> anyhow::Result<ExitCode> {
        let Some(max_percent) = self.max_denied else { return Ok(ExitCode::SUCCESS) };
        if report.denied_percent() > max_percent {
            bail!(
                "{} of {} requests would be denied, which is more than {max_percent}%",
                report.denied,
                report.requests
            );
        }
        if let Some(reason) = report.inconclusive {
            bail!("--max-denied cannot be checked: {reason}");
        }
        for warning in &report.warnings {
            note(&format!("warning: {warning}"));
        }
        Ok(ExitCode::SUCCESS)
    }
}

fn canonical(path: &Path) -> PathBuf {
    path.canonicalize().unwrap_or_else(|_| path.into())
}

/// The progress bar is drawn only if standard error is a terminal.
fn progress(logs: &[PathBuf]) -> anyhow::Result<ProgressBar> {
    let size = |path: &PathBuf| {
        fs::metadata(path).ok().filter(|file| file.is_file()).map(|file| file.len())
    };
    let (bar, template) = match logs.iter().map(size).sum() {
        Some(total) => (ProgressBar::new(total), "{wide_bar} {bytes} of {total_bytes} read"),
        None => (ProgressBar::no_length(), "{spinner} {bytes} read"),
    };
    Ok(bar.with_style(ProgressStyle::with_template(template)?))
}

fn open(path: &Path, progress: &ProgressBar) -> anyhow::Result<Log> {
    let (name, bytes): (String, Box<dyn Read>) = match path.display().to_string() {
        name if name == "-" => ("standard input".into(), Box::new(io::stdin().lock())),
        name => (name.clone(), Box::new(File::open(path).context(name)?)),
    };
    Ok(Log { name, bytes: Box::new(progress.wrap_read(bytes)) })
}

/// The percent sign is required, because a bare 0.5 could be a half or half a percent.
fn percent(text: &str) -> Result<f64, &'static str> {
    let number = text
        .strip_suffix('%')
        .or((text == "0").then_some(text))
        .and_then(|number| number.trim().parse().ok());
    number
        .filter(|number| (0.0..=100.0).contains(number))
        .ok_or("expected a percentage with its sign, such as 0.5%")
}
