//! Flags, and the wiring of the parts. Nothing else reads the command line or the environment.
//!
//! - Each command has a module: `serve`, `check`, `envoy`, `explain`, `health`, `replay`, `test`
//!   and `admin/`. `inputs` has the flags and the loading of files that those without a server share.
//! - `flags/` has the flags of `serve`, and `compat/` translates envoyproxy/ratelimit's variables
//!   into them.
//! - `sources`, `state`, `traces`, `logging`, `readiness` and `resource_limits` each set up one
//!   part of the server.

mod admin;
mod check;
mod compat;
mod envoy;
mod explain;
mod flags;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod health;
mod inputs;
mod logging;
mod readiness;
#[cfg(test)]
mod reference;
mod replay;
mod resource_limits;
mod serve;
mod sources;
mod state;
mod test;
mod traces;

use std::ffi::OsString;
use std::io::{self, Write};
use std::process::ExitCode;

use clap::error::{ContextKind, ContextValue, ErrorKind};
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use crate::config;

/// An exact, fast global rate limit server for Envoy.
#[derive(Parser)]
#[command(name = "weir", version)]
enum Command {
    /// Answer rate limit calls.
    #[command(long_about = flags::INTRODUCTION)]
    Serve(Box<flags::Serve>),
    /// Say whether each config document is accepted.
    Check(check::Check),
    /// Print the Envoy configuration that sends what the files' rules count.
    Envoy(envoy::Envoy),
    /// Show which rules a request would match, and why it would miss the others.
    Explain(Box<explain::Explain>),
    /// See who is limited on a running server, and change it.
    Admin(Box<admin::Admin>),
    /// Show what the rules would have done to the requests in an access log.
    Replay(Box<replay::Replay>),
    /// Run the RateLimitTest documents in the files against the rules in them.
    Test(Box<test::Test>),
    /// Say whether the server on this machine is ready, and exit with 0 if so.
    Health(health::Health),
    /// Print a shell's completion script.
    Completions {
        /// The shell to write for.
        shell: clap_complete::Shell,
    },
}

/// An error in how Weir was called, and not in its input or its run. It makes the exit status 2.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct UsageError(String);

/// Runs the `weir` command with this process's arguments and environment.
///
/// The status is 0 for success, 1 for a fault in the input or the run, and 2 for a wrong call.
pub fn run() -> ExitCode {
    let variables: compat::Variables = std::env::vars_os()
        .filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)))
        .collect();
    let mut arguments: Vec<OsString> = std::env::args_os().collect();
    let translation = compat::translate(&variables, &mut arguments, is_command);
    let with_variables = |command| flags::with_variables(command, &variables, &translation);
    let parser = Command::command()
        .mut_subcommand("serve", with_variables)
        .mut_subcommand("health", with_variables);
    let is_serve = arguments.get(1).is_some_and(|word| word == "serve");
    let matches = parser.try_get_matches_from(arguments).unwrap_or_else(|error| {
        if is_serve { with_config_tip(error).exit() } else { error.exit() }
    });
    let result = match Command::from_arg_matches(&matches).unwrap_or_else(|error| error.exit()) {
        Command::Serve(mut flags) => {
            let given = |flag: &str| flags::is_given(matches.subcommand_matches("serve"), flag);
            flags.store.prefer_login_in_url(given);
            flags.statsd.prefer_given(given);
            if given("config") && !given("xds") {
                flags.xds.xds = None;
            }
            if given("xds") && !given("config") {
                flags.config.clear();
            }

            let compat_settings = translation.compat_settings(given);
            serve::with_log(&flags.logging, compat_settings.has_compat_log_fields, |log| {
                let mut warnings = translation.validate(given)?;
                warnings.extend(flags::unused_flag_warnings(&flags, given));
                serve::run(&flags, &compat_settings, &variables, &warnings, log)
            })
        }
        Command::Check(check) => check.run(),
        Command::Envoy(envoy) => envoy.run(),
        Command::Explain(explain) => explain.run(),
        Command::Admin(admin) => admin.run(&variables),
        Command::Replay(replay) => replay.run(),
        Command::Test(test) => test.run(),
        Command::Health(health) => health.run(),
        Command::Completions { shell } => completions(shell),
    };
    result.unwrap_or_else(|error| {
        note(&format!("error: {error:#}"));
        failure_status(&error)
    })
}

fn failure_status(error: &anyhow::Error) -> ExitCode {
    ExitCode::from(if error.is::<UsageError>() { 2 } else { 1 })
}

/// The other commands take their files without a flag, so people expect that of `serve` too.
fn with_config_tip(mut error: clap::Error) -> clap::Error {
    let word = error.get(ContextKind::InvalidArg).map(ToString::to_string);
    if let Some(path) = word.filter(|word| !word.starts_with('-'))
        && error.kind() == ErrorKind::UnknownArgument
    {
        let tip = format!("for a config file, write `weir serve --config {path}`");
        error.insert(ContextKind::Suggested, ContextValue::StyledStrs(vec![tip.into()]));
    }
    error
}

fn is_command(word: &str) -> bool {
    Command::has_subcommand(word) || ["help", "--help", "-h", "--version", "-V"].contains(&word)
}

fn completions(shell: clap_complete::Shell) -> anyhow::Result<ExitCode> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Command::command(), "weir", &mut script);
    print(&String::from_utf8_lossy(&script))?;
    Ok(ExitCode::SUCCESS)
}

/// Writes a command's output. It is no error if the reader stops early, as `head` does.
fn print(text: &str) -> io::Result<()> {
    match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        result => result,
    }
}

/// Writes one line to standard error.
fn note(text: &str) {
    let _ = writeln!(io::stderr(), "{}", config::one_line(text));
}

#[cfg(test)]
mod tests {
    use std::error::Error;

    use clap::Arg;

    use super::*;
    use crate::support::mutants::mutants;

    fn arguments(command: &clap::Command) -> Vec<&Arg> {
        command.get_arguments().chain(command.get_subcommands().flat_map(arguments)).collect()
    }

    /// Clap frames every refusal in the same words, so this looks at what the flag's parser added.
    fn gives_a_cause(error: &clap::Error, text: &str) -> bool {
        match (error.kind(), error.get(ContextKind::ValidValue)) {
            (ErrorKind::ValueValidation, _) => {
                let cause = error.source().map(ToString::to_string).unwrap_or_default();
                cause != text && cause.split_whitespace().count() > 1
            }
            (ErrorKind::InvalidValue, Some(ContextValue::Strings(choices))) => {
                !choices.is_empty() || text.is_empty()
            }
            _ => false,
        }
    }

    #[test]
    fn every_flag_takes_a_damaged_value_or_gives_a_cause() {
        let seeds = [
            "1h 30m",
            "0.8",
            "2.5%",
            "100",
            "/metrics",
            "team:a",
            "ns:path.key=5",
            "[::1]:8080",
            "unix:/run/a",
            "redis://a:b@host:6379/1",
            "udp://host:8125",
            "free=10,paid=100",
        ];
        let (all, mut refused) = (Command::command(), 0);
        for flag in arguments(&all).into_iter().filter(|flag| flag.get_action().takes_values()) {
            let argument = Arg::new("x").long("x").value_parser(flag.get_value_parser().clone());
            let mut alone = clap::Command::new("weir").arg(argument);
            for text in mutants(&seeds, 200) {
                let words = ["weir", &format!("--x={text}")];
                let Err(error) = alone.try_get_matches_from_mut(words) else { continue };
                assert!(gives_a_cause(&error, &text), "{} {text:?}: {error}", flag.get_id());
                refused += 1;
            }
        }
        assert!(refused > 1000, "{refused}");
    }
}
