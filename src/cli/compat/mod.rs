//! Lets Weir replace envoyproxy/ratelimit, by translating that server's variables into Weir's flags.
//!
//! `table` lists every variable, and maps the simple ones straight to a flag. `config`, `ports`,
//! `store` (with `redis_url`) and `reporting` translate those that need more than a row.

mod config;
mod ports;
mod redis_url;
mod reporting;
mod store;
mod table;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::Path;

use anyhow::bail;
use table::{Meaning, NOT_HONOURED, TABLE, TLS};

use crate::observe::metrics::statsd::Mogrifier;
use crate::observe::traces::TraceSettings;
use crate::source::FileSelection;

/// The process's environment variables.
pub type Variables = BTreeMap<String, String>;

/// The flag values, warnings and errors that envoyproxy/ratelimit's variables amount to.
#[derive(Debug, Default)]
pub struct Translation {
    /// Whether Weir was started as `ratelimit`, or the variables say where the config is.
    is_drop_in: bool,
    values: BTreeMap<&'static str, Vec<String>>,
    compat_settings: CompatSettings,
    /// The reasons not to start. Each is ignored if the flag beside it is given.
    refusals: Vec<(&'static str, String)>,
    warnings: Vec<String>,
}

/// The settings that envoyproxy/ratelimit's variables ask for and that have no flag.
#[derive(Clone, Debug, Default)]
pub struct CompatSettings {
    pub file_selection: FileSelection,
    pub has_compat_log_fields: bool,
    pub statsd_is_default: bool,
    pub mogrifiers: Vec<Mogrifier>,
    pub traces: Option<TraceSettings>,
}

impl Translation {
    pub fn values(&self, flag: &str) -> &[String] {
        self.values.get(flag).map_or(&[], Vec::as_slice)
    }

    /// Returns the settings that have no flag, without those that a given flag replaces.
    pub fn compat_settings(&self, is_given: impl Fn(&str) -> bool) -> CompatSettings {
        let mut compat_settings = self.compat_settings.clone();
        if is_given("config") {
            compat_settings.file_selection = FileSelection::default();
        }
        compat_settings.has_compat_log_fields &= !is_given("log-format");
        compat_settings.statsd_is_default &= !is_given("statsd") && !is_given("dogstatsd");
        compat_settings
    }

    /// Returns the warnings to log, or the reason that the server must not start.
    pub fn validate(&self, is_given: impl Fn(&str) -> bool) -> anyhow::Result<Vec<String>> {
        if let Some((_, refusal)) =
            self.refusals.iter().find(|(flag, _)| flag.is_empty() || !is_given(flag))
        {
            bail!("{refusal}");
        }
        let mut warnings = self.warnings.clone();
        if self.is_drop_in
            && !is_given("config")
            && !is_given("store")
            && self.values("store").is_empty()
        {
            warnings.push(
                "REDIS_URL is not set, so this replica counts alone, in its own memory".into(),
            );
        }
        if !self.values("xds").is_empty() && is_given("config") && !is_given("xds") {
            warnings
                .push("--config takes the place of CONFIG_TYPE; give --xds to have both".into());
        }
        if !self.values("config").is_empty() && is_given("xds") && !is_given("config") {
            warnings
                .push("--xds takes the place of RUNTIME_ROOT; give --config to have both".into());
        }
        Ok(warnings)
    }
}

/// Translates the variables. envoyproxy/ratelimit reads no arguments, so when Weir replaces it and
/// the arguments name none of Weir's commands, they become `serve`.
pub fn translate(
    variables: &Variables,
    arguments: &mut Vec<OsString>,
    is_command: fn(&str) -> bool,
) -> Translation {
    let has_command = arguments.get(1).and_then(|word| word.to_str()).is_some_and(is_command);
    let name = arguments.first().and_then(|path| Path::new(path).file_name());
    let is_drop_in = !has_command && name.is_some_and(|name| name == "ratelimit");

    let mut translator =
        Translator { variables, out: Translation { is_drop_in, ..Translation::default() } };
    translator.table();
    translator.config();
    translator.ports();
    translator.store();
    translator.statistics();
    translator.logs();
    translator.traces();

    let mut out = translator.out;
    if out.is_drop_in && !has_command {
        let words = arguments.split_off(arguments.len().min(1));
        let stray = without_values(&words);
        arguments.push("serve".into());
        if !stray.is_empty() {
            out.warnings.push(format!(
                "ignoring the arguments {stray:?}, as envoyproxy/ratelimit does; Weir's own go after `serve`"
            ));
        }
    }
    out
}

/// Returns the arguments without the values of flags, since a value may be a password.
fn without_values(words: &[OsString]) -> Vec<String> {
    let mut shown = Vec::new();
    let mut follows_flag = false;
    for word in words {
        let word = word.to_string_lossy();
        let is_flag = word.starts_with('-');
        if follows_flag && !is_flag {
            shown.push("…".into());
        } else if let Some((flag, _)) = word.split_once('=') {
            shown.push(format!("{flag}=…"));
        } else {
            shown.push(word.to_string());
        }
        follows_flag = is_flag && !word.contains('=');
    }
    shown
}

struct Translator<'a> {
    variables: &'a Variables,
    out: Translation,
}

impl<'a> Translator<'a> {
    /// Applies the table's rows, and warns of each of envoyproxy/ratelimit's variables that is not
    /// honoured.
    fn table(&mut self) {
        for (switch, flag, rows) in TLS {
            if self.is_on(switch, flag) {
                for (name, flag) in rows {
                    self.copy(name, flag);
                }
            }
        }
        for (name, value) in self.variables.iter().filter(|(_, value)| !value.is_empty()) {
            match TABLE.iter().find(|(known, _)| known == name).map(|(_, meaning)| meaning) {
                Some(Meaning::Flag(flag)) => self.set(flag, value),
                Some(Meaning::List(flag)) => {
                    for item in self.items(name) {
                        self.add(flag, item);
                    }
                }
                Some(Meaning::Switch(flag, on)) => {
                    if self.is_on(name, flag) {
                        self.set(flag, *on);
                    }
                }
                Some(Meaning::Custom) => {}
                Some(Meaning::Always(always)) if boolean(value) == Some(*always) => {}
                Some(Meaning::Zero) if value.trim_end_matches(char::is_alphabetic) == "0" => {}
                None if !is_ratelimit_variable(name, value) => {}
                Some(Meaning::Always(_) | Meaning::Zero) | None => self.out.warnings.push(format!(
                    "{name} is a setting of envoyproxy/ratelimit that Weir does not honour"
                )),
            }
        }
    }

    fn get(&self, name: &str) -> Option<&'a str> {
        self.variables.get(name).map(String::as_str).filter(|value| !value.is_empty())
    }

    /// Returns the comma-separated items of a variable.
    fn items(&self, name: &str) -> impl Iterator<Item = &'a str> + use<'a> {
        self.get(name).unwrap_or_default().split(',').map(str::trim).filter(|item| !item.is_empty())
    }

    fn set(&mut self, flag: &'static str, value: impl Into<String>) {
        self.out.values.insert(flag, vec![value.into()]);
    }

    fn add(&mut self, flag: &'static str, value: &str) {
        self.out.values.entry(flag).or_default().push(value.into());
    }

    fn copy(&mut self, name: &str, flag: &'static str) {
        if let Some(value) = self.get(name) {
            self.set(flag, value);
        }
    }

    /// Stops the start, unless `flag` is given. `flag` is empty if no flag can settle the matter.
    fn refuse(&mut self, flag: &'static str, cause: impl Into<String>) {
        self.out.refusals.push((flag, cause.into()));
    }

    fn is_on(&mut self, name: &str, flag: &'static str) -> bool {
        let value = self.get(name).unwrap_or("0");
        boolean(value).unwrap_or_else(|| {
            self.refuse(flag, format!("{name} must be true or false, not {value:?}"));
            false
        })
    }
}

/// Whether a variable that is not in the main table belongs to envoyproxy/ratelimit.
fn is_ratelimit_variable(name: &str, value: &str) -> bool {
    let is_tls_variable =
        TLS.iter().any(|(switch, _, rows)| *switch == name || rows.iter().any(|row| row.0 == name));
    // Kubernetes sets these for each Service, such as one named statsd.
    let is_service_link = value.starts_with("tcp://")
        || value.starts_with("udp://")
        || ["_SERVICE_HOST", "_SERVICE_PORT", "_TCP_", "_UDP_"]
            .iter()
            .any(|part| name.contains(part));
    !is_tls_variable && !is_service_link && NOT_HONOURED.iter().any(|start| name.starts_with(start))
}

/// Parses a boolean as Go does.
fn boolean(text: &str) -> Option<bool> {
    match text.to_ascii_lowercase().as_str() {
        "1" | "t" | "true" => Some(true),
        "0" | "f" | "false" => Some(false),
        _ => None,
    }
}

fn host_and_port(host: &str, port: &str) -> String {
    match host.trim_matches(['[', ']']) {
        host if host.contains(':') => format!("[{host}]:{port}"),
        host => format!("{host}:{port}"),
    }
}
