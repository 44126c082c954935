//! Starts the sources of config.

use std::sync::Arc;

use anyhow::{Context, bail};
use tracing::warn;

use super::UsageError;
use super::flags::Serve;
use crate::config;
use crate::source::{
    Admission, FileSelection, FileWatcher, Files, Publisher, Report, State, share_last_good,
    watch_kubernetes, watch_xds,
};
use crate::store::Store;

/// Returns once the files have been read. The other sources follow when they answer.
pub async fn start(
    flags: &Serve,
    file_selection: FileSelection,
    publisher: &Arc<Publisher>,
) -> anyhow::Result<(Option<FileWatcher>, Option<Admission>)> {
    let files = if flags.config.is_empty() {
        None
    } else {
        let options = config::Options {
            environment: flags.environment.clone(),
            kubernetes_notes: false,
            reads_tests: false,
            defaults: publisher.defaults,
        };
        Some(FileWatcher::start(
            Files::new(flags.config.clone(), file_selection, options)?,
            publisher.clone(),
        )?)
    };

    let kubernetes = flags.kubernetes.settings();
    let xds = flags.xds.settings()?;
    if kubernetes.is_none() && xds.is_none() {
        match &publisher.reports()[..] {
            [] if files.is_none() => bail!(UsageError(
                "there is nothing to serve: give --config PATH, --kubernetes or --xds HOST:PORT"
                    .into()
            )),
            [] => {
                warn!(paths = ?flags.config, "no rate limit documents were found, so nothing is limited yet")
            }
            all @ [first, ..] if all.iter().all(Report::is_left_out) => {
                warn!("nothing is limited, since every document is left out: {}", first.message)
            }
            _ => {}
        }
    }
    let mut admission = None;
    if let Some(settings) = kubernetes {
        let started = watch_kubernetes(settings, publisher.clone()).await;
        admission = Some(started.context("cannot find the Kubernetes API")?);
    }
    if let Some(settings) = xds {
        watch_xds(settings, publisher.clone()).context("cannot set up xDS")?;
    }
    Ok((files, admission))
}

/// Takes last good versions from the store, and fails if there is still nothing that could limit.
pub async fn complete(
    flags: &Serve,
    publisher: &Arc<Publisher>,
    store: &Store,
) -> anyhow::Result<()> {
    if let Store::Redis(redis) = store {
        share_last_good(publisher.clone(), redis.clone(), &flags.config).await;
    } else {
        for remote in publisher.remotes() {
            remote.mark_restored();
        }
    }
    let cannot_get_config =
        publisher.remotes().next().is_none() && publisher.policy().load().resources().is_empty();
    match &publisher.reports()[..] {
        all @ [first, ..]
            if cannot_get_config && all.iter().all(|report| report.state == State::Rejected) =>
        {
            bail!("every document was rejected, starting with {}", first.message)
        }
        _ => Ok(()),
    }
}
