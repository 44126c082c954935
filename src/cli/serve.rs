//! `weir serve`: the one place where the parts are wired together.

use std::process::ExitCode;
use std::sync::Arc;

use anyhow::{Context, bail};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tracing::{info, warn};

use super::flags::Serve;
use super::{WrongCall, state};
use crate::limiter::Limiter;
use crate::net::{Endpoint, Listener, Phase, Port, Protocol, Tls, TlsSettings};
use crate::source::{FileWatcher, Files, Publisher, State};
use crate::{config, grpc, http};

pub fn run(flags: &Serve, warnings: &[String]) -> anyhow::Result<ExitCode> {
    flags.logging.start();
    warnings.iter().for_each(|warning| warn!("{warning}"));

    let runtime = tokio::runtime::Runtime::new()?;
    let result = runtime.block_on(serve(flags));
    // A name lookup may be stuck in a blocking thread, and nothing needs it now.
    runtime.shutdown_background();
    result.map(|()| ExitCode::SUCCESS)
}

async fn serve(flags: &Serve) -> anyhow::Result<()> {
    if flags.config.is_empty() {
        bail!(WrongCall("there is nothing to serve: give --config PATH".into()));
    }
    let (grpc_tls, http_tls) = (flags.ports.grpc_tls()?, flags.ports.http_tls()?);
    let auth = flags.admin.auth()?;
    let mut signals = Signals::listen()?;
    let (phase, watcher) = watch::channel(Phase::Starting);

    let publisher = Arc::new(Publisher::default());
    let files = watch_files(flags, &publisher)?;
    let state::State { store, local, admin } = state::open(flags).await?;
    let options = flags.decisions.options(&flags.store);
    let limiter =
        Arc::new(Limiter::new(publisher.policy(), store.clone(), local, admin.clone(), options));
    phase.send_replace(Phase::Ready);

    let grpc = grpc::routes(limiter.clone(), watcher.clone()).await?.into_axum_router();
    let http = http::router(http::App {
        limiter,
        admin,
        auth,
        publisher,
        phase: watcher.clone(),
        body_timeout: flags.ports.lifetimes().request,
    });
    let grpc = port(flags, &flags.ports.grpc_addr, Protocol::Grpc, grpc, grpc_tls).await?;
    let http = port(flags, &flags.ports.http_addr, Protocol::Http, http, http_tls).await?;
    info!(grpc = %grpc.listener, http = %http.listener, "serving");
    let ports: JoinSet<()> =
        [grpc, http].into_iter().map(|port| port.serve(watcher.clone())).collect();

    if signals.until_stop(&files).await == Stop::Drain {
        info!("draining for {:?}", flags.ports.drain_delay);
        phase.send_replace(Phase::Draining);
        let _ = tokio::time::timeout(flags.ports.drain_delay, signals.until_stop(&files)).await;
    }
    phase.send_replace(Phase::Stopping);
    ports.join_all().await;
    store.flush().await?;
    info!("stopped");
    Ok(())
}

fn watch_files(flags: &Serve, publisher: &Arc<Publisher>) -> anyhow::Result<FileWatcher> {
    let files = Files::new(
        flags.config.clone(),
        config::Options { environment: flags.environment.clone() },
    )?;
    let watcher = FileWatcher::start(files, publisher.clone())?;
    match &publisher.reports()[..] {
        [] => warn!("no rate limit documents were found, so nothing is limited yet"),
        all @ [first, ..] if all.iter().all(|report| report.state == State::Rejected) => {
            bail!("every document was rejected, starting with {}", first.message)
        }
        _ => {}
    }
    Ok(watcher)
}

async fn port(
    flags: &Serve,
    endpoint: &Endpoint,
    protocol: Protocol,
    router: axum::Router,
    tls: Option<TlsSettings>,
) -> anyhow::Result<Port> {
    let tls = tls.map(|settings| Tls::start(settings, protocol)).transpose()?;
    let listener =
        Listener::bind(endpoint).await.with_context(|| format!("cannot listen on {endpoint}"))?;
    Ok(Port { listener, protocol, router, tls, lifetimes: flags.ports.lifetimes() })
}

struct Signals {
    hangup: Signal,
    interrupt: Signal,
    terminate: Signal,
}

#[derive(PartialEq)]
enum Stop {
    Drain,
    Now,
}

impl Signals {
    fn listen() -> std::io::Result<Self> {
        Ok(Self {
            hangup: signal(SignalKind::hangup())?,
            interrupt: signal(SignalKind::interrupt())?,
            terminate: signal(SignalKind::terminate())?,
        })
    }

    async fn until_stop(&mut self, files: &FileWatcher) -> Stop {
        loop {
            tokio::select! {
                _ = self.hangup.recv() => files.reload(),
                _ = self.interrupt.recv() => return Stop::Now,
                _ = self.terminate.recv() => return Stop::Drain,
            }
        }
    }
}
