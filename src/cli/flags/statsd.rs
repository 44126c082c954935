//! The flags for StatsD and DogStatsD.

use std::time::Duration;

use clap::Args;

use super::positive_duration;
use crate::cli::UsageError;
use crate::cli::compat::CompatSettings;
use crate::observe::metrics::statsd::{Dialect, Receiver, Settings};

#[derive(Args)]
#[command(next_help_heading = "StatsD")]
pub struct StatsdFlags {
    /// Send envoyproxy/ratelimit's statistics to this udp:// or tcp:// address.
    #[arg(long, value_name = "URL")]
    statsd: Option<Receiver>,
    /// The same in DogStatsD's format, with real tags.
    #[arg(long, value_name = "URL")]
    dogstatsd: Option<Receiver>,
    /// A tag for every statistic. Repeat for more.
    #[arg(long, value_name = "KEY:VALUE", value_parser = tag)]
    statsd_tag: Vec<(String, String)>,
    /// How often to send them.
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = positive_duration)]
    statsd_interval: Duration,
}

fn tag(text: &str) -> Result<(String, String), &'static str> {
    let (key, value) =
        text.split_once(':').filter(|(key, _)| !key.is_empty()).ok_or("expected KEY:VALUE")?;
    Ok((key.into(), value.into()))
}

impl StatsdFlags {
    pub fn is_on(&self) -> bool {
        self.statsd.is_some() || self.dogstatsd.is_some()
    }

    /// A receiver that is named by a flag wins over one from envoyproxy/ratelimit's variables.
    pub fn prefer_given(&mut self, is_given: impl Fn(&str) -> bool) {
        if is_given("dogstatsd") && !is_given("statsd") {
            self.statsd = None;
        }
        if is_given("statsd") && !is_given("dogstatsd") {
            self.dogstatsd = None;
        }
    }

    pub fn settings(
        &self,
        compat_settings: &CompatSettings,
    ) -> Result<Option<Settings>, UsageError> {
        let (receiver, dialect) = match (&self.statsd, &self.dogstatsd) {
            (None, None) => return Ok(None),
            (Some(receiver), None) => (receiver, Dialect::Plain),
            (None, Some(receiver)) => (receiver, Dialect::Dog(compat_settings.mogrifiers.clone())),
            _ => return Err(UsageError("give --statsd or --dogstatsd, not both".into())),
        };
        Ok(Some(Settings {
            receiver: receiver.clone(),
            dialect,
            tags: self.statsd_tag.clone(),
            interval: self.statsd_interval,
            is_unasked: compat_settings.statsd_is_default,
        }))
    }
}
