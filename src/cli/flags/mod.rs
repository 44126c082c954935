//! `weir serve`'s flags, in groups that each resolve to one part's settings.
//!
//! Each file is one heading of `weir serve --help`.

mod admin;
mod decisions;
pub mod defaults;
mod kubernetes;
mod ports;
mod reporting;
pub mod secrets;
mod statsd;
mod store;
mod xds;

use std::path::PathBuf;
use std::time::Duration;

use clap::builder::BoolishValueParser;
use clap::parser::ValueSource;
use clap::{Arg, ArgAction, ArgMatches, Args};

use super::compat::{Translation, Variables};
use super::logging::Logging;
use super::readiness::Readiness;
use crate::config::closest;
use crate::policy::parse_duration;

pub const INTRODUCTION: &str = "\
Answer rate limit calls. For example:

  weir serve --config limits.yaml --store redis://localhost --grpc-addr '[::]:8081'

Most servers need only these flags:

  --config PATH            The file or folder that has the limits
  --store URL              The Redis to count in; without it, counters are in memory
  --grpc-addr ADDRESS      Where Envoy calls; by default, only this machine can
  --http-addr ADDRESS      Where the status page, the metrics and the admin API are
  --admin-token-file FILE  The tokens that `weir admin` and the status page sign in with";

#[derive(Args)]
#[command(after_help = "Every flag is also a variable: --store-timeout is WEIR_STORE_TIMEOUT. \
                        In a variable, commas separate the values of a flag that repeats.")]
pub struct Serve {
    /// A config file, or a folder of them. Repeat for more.
    #[arg(long, value_name = "PATH")]
    pub config: Vec<PathBuf>,
    /// Leave out throttling policies that do not list this environment.
    #[arg(long, value_name = "NAME")]
    pub environment: Option<String>,
    #[command(flatten)]
    pub defaults: defaults::DefaultFlags,
    #[command(flatten)]
    pub kubernetes: kubernetes::KubernetesFlags,
    #[command(flatten)]
    pub xds: xds::XdsFlags,
    #[command(flatten)]
    pub ports: ports::Ports,
    #[command(flatten)]
    pub readiness: Readiness,
    #[command(flatten)]
    pub store: store::StoreFlags,
    #[command(flatten)]
    pub decisions: decisions::Decisions,
    #[command(flatten)]
    pub admin: admin::AdminFlags,
    #[command(flatten)]
    pub reporting: reporting::Reporting,
    #[command(flatten)]
    pub statsd: statsd::StatsdFlags,
    #[command(flatten)]
    pub secrets: secrets::SecretFlags,
    #[command(flatten)]
    pub logging: Logging,
}

/// Gives each flag its `WEIR_` variable, and makes any value from envoyproxy/ratelimit's variables
/// its default.
pub fn with_variables(
    serve: clap::Command,
    variables: &Variables,
    translation: &Translation,
) -> clap::Command {
    serve.mut_args(|mut arg: Arg| {
        let flag = arg.get_long().unwrap_or_default().to_owned();
        let variable = variable_for(&flag);
        match arg.get_action() {
            // A switch takes a value too, so that a flag can turn off what a variable turned on.
            ArgAction::SetTrue => {
                arg = arg
                    .action(ArgAction::Set)
                    .num_args(0..=1)
                    .value_name("BOOL")
                    .value_parser(BoolishValueParser::new());
                arg = arg.default_missing_value("true").hide_possible_values(true);
                if arg.get_default_values().is_empty() {
                    arg = arg.default_value("false").hide_default_value(true);
                }
            }
            ArgAction::Append if variables.contains_key(&variable) => {
                arg = arg.value_delimiter(',')
            }
            _ => {}
        }
        if let values @ [_, ..] = translation.values(&flag) {
            arg = arg.default_values(values.to_owned()).hide_default_value(true);
        }
        // Templates often leave a variable set but empty.
        if variables.get(&variable).is_some_and(String::is_empty) {
            arg
        } else {
            arg.env(variable).hide_env(true)
        }
    })
}

fn variable_for(flag: &str) -> String {
    format!("WEIR_{}", flag.replace('-', "_").to_uppercase())
}

/// Returns a warning for each variable that is nearly a flag's. Others that start with `WEIR_` may
/// be those that Kubernetes sets for a Service.
pub fn misspelt(variables: &Variables) -> Vec<String> {
    let serve = Serve::augment_args(clap::Command::default());
    let advise = |name: &String| {
        let flags = serve.get_arguments().filter_map(Arg::get_long);
        let meant = variable_for(closest(name.strip_prefix("WEIR_")?, flags)?);
        (meant != *name).then(|| format!("{name:?} is not a setting; did you mean {meant}?"))
    };
    variables.keys().filter_map(advise).collect()
}

/// Returns a warning for each flag that was given for a source which is off.
pub fn unused_flag_warnings(flags: &Serve, is_given: impl Fn(&str) -> bool) -> Vec<String> {
    let sources = [("kubernetes", flags.kubernetes.kubernetes), ("xds", flags.xds.xds.is_some())];
    let advise = |flag: &str| {
        let (source, _) = flag.split_once('-')?;
        (sources.contains(&(source, false)) && is_given(flag))
            .then(|| format!("--{flag} does nothing without --{source}"))
    };
    let serve = Serve::augment_args(clap::Command::default());
    serve.get_arguments().filter_map(Arg::get_long).filter_map(advise).collect()
}

/// Whether a flag was set by name or by its `WEIR_` variable.
pub fn is_given(serve: Option<&ArgMatches>, flag: &str) -> bool {
    serve
        .and_then(|serve| serve.value_source(&flag.replace('-', "_")))
        .is_some_and(|source| source != ValueSource::DefaultValue)
}

/// Parses a duration with its unit, such as `50ms`, of at most ten years.
fn duration(text: &str) -> Result<Duration, String> {
    match parse_duration(text) {
        Ok(duration) if duration.as_secs() > 10 * 366 * 86_400 => {
            Err("it must be at most ten years".into())
        }
        parsed => parsed.map_err(|error| error.to_string()),
    }
}

fn positive_duration(text: &str) -> Result<Duration, String> {
    let duration = duration(text)?;
    if duration.is_zero() { Err("it must be above zero".into()) } else { Ok(duration) }
}
