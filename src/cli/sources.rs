//! Starts the sources of config.

use std::sync::Arc;

use anyhow::{Context, bail};
use tokio::sync::watch;
use tracing::warn;

use super::WrongCall;
use super::flags::Serve;
use crate::config;
use crate::net::Phase;
use crate::source::{FileWatcher, Files, Publisher, State, watch_kubernetes};

/// Moves `phase` to ready once every source has been read whole.
pub async fn start(
    flags: &Serve,
    publisher: &Arc<Publisher>,
    phase: watch::Sender<Phase>,
) -> anyhow::Result<Option<FileWatcher>> {
    let files = if flags.config.is_empty() {
        None
    } else {
        let files = Files::new(
            flags.config.clone(),
            config::Options { environment: flags.environment.clone() },
        )?;
        Some(FileWatcher::start(files, publisher.clone())?)
    };

    if let Some(settings) = flags.kubernetes.settings() {
        let listed = watch_kubernetes(settings, publisher.clone())
            .await
            .context("cannot find the Kubernetes API")?;
        tokio::spawn(async move {
            let _ = listed.await;
            phase.send_modify(|phase| {
                *phase = if *phase == Phase::Starting { Phase::Ready } else { *phase }
            });
        });
        return Ok(files);
    }
    match &publisher.reports()[..] {
        [] if files.is_none() => {
            bail!(WrongCall("there is nothing to serve: give --config PATH or --kubernetes".into()))
        }
        [] => warn!("no rate limit documents were found, so nothing is limited yet"),
        all @ [first, ..] if all.iter().all(|report| report.state == State::Rejected) => {
            bail!("every document was rejected, starting with {}", first.message)
        }
        _ => {}
    }
    phase.send_replace(Phase::Ready);
    Ok(files)
}
