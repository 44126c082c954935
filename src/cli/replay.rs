//! `weir replay`, which runs access logs against a policy.

use std::fs::{self, File};
use std::io::{self, Read};
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::{Context, bail};
use clap::builder::BoolishValueParser;
use clap::{ArgAction, Args};
use indicatif::{ProgressBar, ProgressStyle};

use super::flags::secrets::SecretFlags;
use super::{ConfigFiles, UsageError, note, print};
use crate::limiter;
use crate::policy::Identities;
use crate::replay::{Field, Log, Options, Report, replay};

#[derive(Args)]
pub struct Replay {
    #[command(flatten)]
    input: ConfigFiles,
    /// Access logs or decision logs, plain or gzipped. `-` is standard input.
    #[arg(long, value_name = "FILE", required = true, num_args = 1..)]
    log: Vec<PathBuf>,
    /// Show only what differs from this older config.
    #[arg(long, value_name = "PATH", num_args = 1..)]
    against: Vec<PathBuf>,
    /// Show each rule's peak use, and the amount that denies only the top 0.1% of identities.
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
    #[arg(long, value_name = "N", default_value_t = 0)]
    trusted_hops: u32,
    /// Envoy's own cluster.
    #[arg(long, value_name = "NAME")]
    source_cluster: Option<String>,
    /// The cluster that requests are routed to, where the log does not say.
    #[arg(long, value_name = "NAME")]
    destination_cluster: Option<String>,
    /// How many requests are held back, to be put in the order of their times.
    #[arg(long, value_name = "N", default_value_t = 100_000)]
    sort_window: usize,
    /// The most counters that are kept at once.
    #[arg(long, value_name = "COUNT", default_value = "5000000")]
    max_counters: NonZeroUsize,
    /// Whether fixed windows count denied requests, as for `weir serve`.
    #[arg(long, value_name = "BOOL", default_value = "true", default_missing_value = "true", num_args = 0..=1, action = ArgAction::Set, value_parser = BoolishValueParser::new())]
    count_denied: bool,
    /// Count a cost above 1 even when it does not fit, as for `weir serve`.
    #[arg(long)]
    overdraft: bool,
    /// Deny a request only when all of its rules are exceeded, as for `weir serve`.
    #[arg(long)]
    quota_mode: bool,
    #[command(flatten)]
    secrets: SecretFlags,
}

impl Replay {
    pub fn run(&self) -> anyhow::Result<ExitCode> {
        self.check_files().map_err(UsageError)?;
        let policy = self.input.whole_policy()?;
        let old = ConfigFiles { paths: self.against.clone(), ..self.input.clone() };
        let old = (!self.against.is_empty()).then(|| old.whole_policy()).transpose()?;
        if old.is_none()
            && policy.resources().iter().all(|resource| resource.rules().next().is_none())
        {
            bail!("the config has no rule to replay against");
        }

        let progress = self.progress()?;
        let logs =
            self.log.iter().map(|path| open(path, &progress)).collect::<anyhow::Result<_>>()?;
        let report = replay(&Arc::new(policy), old.map(Arc::new).as_ref(), logs, &self.options());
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

    fn check_files(&self) -> Result<(), String> {
        let canonical = |path: &PathBuf| path.canonicalize().unwrap_or_else(|_| path.clone());
        let logs: Vec<PathBuf> = self.log.iter().map(canonical).collect();
        if let Some(twice) = (1..logs.len()).find(|index| logs[..*index].contains(&logs[*index])) {
            return Err(format!("--log names {} twice", self.log[twice].display()));
        }
        let mut read = self.log.iter().chain(&self.input.paths).chain(&self.against).map(canonical);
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
            limiter: limiter::Options {
                count_denied: self.count_denied,
                overdraft: self.overdraft,
                quota_mode: self.quota_mode,
                ..limiter::Options::default()
            },
        }
    }

    /// The progress bar is drawn only if standard error is a terminal.
    fn progress(&self) -> anyhow::Result<ProgressBar> {
        let size = |path: &PathBuf| {
            fs::metadata(path).ok().filter(|file| file.is_file()).map(|file| file.len())
        };
        let (bar, template) = match self.log.iter().map(size).sum() {
            Some(total) => {
                (ProgressBar::new(total), "{wide_bar} {bytes} of {total_bytes}, {eta} left")
            }
            None => (ProgressBar::no_length(), "{spinner} {bytes} read"),
        };
        Ok(bar.with_style(ProgressStyle::with_template(template)?))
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
