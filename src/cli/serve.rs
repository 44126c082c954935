//! `weir serve`: the one place where the parts are wired together.

use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use tokio::runtime::Runtime;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::timeout;
use tracing::{info, warn};

use super::compat::{CompatSettings, Variables};
use super::flags::{Serve, misspelt};
use super::logging::Logging;
use super::{failure_status, resource_limits, sources, state, traces};
use crate::cores::Cores;
use crate::limiter::Limiter;
use crate::net::{Endpoint, Handler, Listener, Phase, Port, Tls, TlsSettings};
use crate::observe::Observer;
use crate::observe::events::{BreachDetector, Events};
use crate::observe::log_queue::LogQueue;
use crate::observe::metrics::statsd::Statsd;
use crate::observe::metrics::{Metrics, Writers};
use crate::observe::traces::Traces;
use crate::service::Service;
use crate::source::{Admission, FileWatcher, Publisher};
use crate::store::Store;
use crate::{grpc, http};

/// How long a stop waits for each of the decision log, events, traces and the log to leave.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(5);

/// Starts the log, runs the server, and lets the log's last lines leave. An error of the server goes
/// through the log too, because a direct write could wait for ever on a pipe that nobody reads.
pub fn with_log(
    logging: &Logging,
    has_compat_fields: bool,
    server: impl FnOnce(Arc<LogQueue>) -> anyhow::Result<()>,
) -> anyhow::Result<ExitCode> {
    resource_limits::survive_file_size_limit().context("cannot handle SIGXFSZ")?;
    let log = logging.start(has_compat_fields).context("cannot start the log")?;
    let result = server(log.clone());
    log.flush(FLUSH_TIMEOUT);
    let Err(error) = result else { return Ok(ExitCode::SUCCESS) };
    // The flush has made room for this line, if standard error is being read at all.
    logging.report_fatal(&log, &error);
    log.flush(FLUSH_TIMEOUT);
    Ok(failure_status(&error))
}

pub fn run(
    flags: &Serve,
    compat_settings: &CompatSettings,
    variables: &Variables,
    warnings: &[String],
    log_queue: Arc<LogQueue>,
) -> anyhow::Result<()> {
    for warning in warnings.iter().chain(&misspelt(variables)) {
        warn!("{warning}");
    }
    resource_limits::raise_descriptor_limit();

    let runtime = Runtime::new()?;
    // The number of workers follows a container's CPU quota.
    let (cores, others) = Cores::start(runtime.metrics().num_workers())?;
    let traces = {
        let _runtime = runtime.enter();
        traces::start(variables, compat_settings.traces.clone())
            .context("cannot set up traces")?
            .map(Arc::new)
    };
    let result = runtime.block_on(serve(flags, compat_settings, traces.clone(), cores, log_queue));
    if let Some(traces) = traces {
        traces.flush(FLUSH_TIMEOUT);
    }
    // A name lookup may be stuck in a blocking thread, and nothing needs it now.
    others.into_iter().chain([runtime]).for_each(Runtime::shutdown_background);
    result
}

async fn serve(
    flags: &Serve,
    compat_settings: &CompatSettings,
    traces: Option<Arc<Traces>>,
    cores: Arc<Cores>,
    log_queue: Arc<LogQueue>,
) -> anyhow::Result<()> {
    let mut signals = Signals::listen()?;
    let (phase, watcher) = watch::channel(Phase::Ready);

    let secrets = Arc::new(flags.secrets.resolve(&flags.admin.identities().api_key));
    let publisher = Arc::new(Publisher::new(secrets.clone(), flags.defaults.resolve()));
    let metrics = Arc::new(Metrics::new(&flags.reporting.metrics(flags.statsd.is_on()))?);
    let log = flags.reporting.start_log(&metrics)?;
    let (files, admission) =
        sources::start(flags, compat_settings.file_selection, &publisher).await?;
    let statsd = flags.statsd.settings(compat_settings)?.map(|settings| {
        let publisher = publisher.clone();
        Statsd::start(settings, metrics.clone(), move || publisher.loads())
    });
    let statsd = statsd.transpose()?;
    let events = Arc::new(Events::start(
        &flags.reporting.sinks()?,
        flags.reporting.envelope(),
        secrets.clone(),
    )?);
    let state::State { store, local, registry, admin } =
        state::open(flags, metrics.clone(), secrets.clone(), &cores).await?;
    metrics.writers.get_or_init(|| Writers { log: log_queue, store: store.clone() });
    sources::complete(flags, &publisher, &store).await?;
    tokio::spawn(admin.memory.clone().run(publisher.policy()));
    flags.readiness.follow(publisher.clone(), store.clone(), &admin, phase.clone());

    let options = flags.decisions.options(&flags.store);
    if options.shadow {
        warn!("--shadow is on: requests are counted and reported, but none is denied");
    }
    let limiter =
        Limiter::new(publisher.policy(), registry.clone(), store.clone(), local.clone(), options);
    let breaches = BreachDetector::start(
        events.clone(),
        flags.admin.identities(),
        store.clone(),
        local.clone(),
    );
    let mut observer = Observer::new(metrics.clone(), breaches, secrets.clone());
    observer.log = log;
    observer.traces = traces;
    tokio::spawn(observer.unmatched.clone().keep_warning(
        publisher.policy(),
        secrets.clone(),
        store.clone(),
    ));
    let reply_options = flags.decisions.reply_options(flags.admin.identities(), secrets.clone());
    let service = Arc::new(Service { limiter, observer, reply_options });

    let app = http::App {
        service: service.clone(),
        registry,
        secrets,
        admin,
        store: store.clone(),
        memory: if let Store::Memory(memory) = &store { Some(memory.clone()) } else { local },
        history: http::History::start(metrics.clone()),
        metrics,
        events,
        auth: flags.admin.auth()?,
        publisher,
        phase: watcher,
        refusals: Arc::default(),
    };
    let ports = open_ports(flags, Arc::new(app), admission, cores).await?;

    if signals.until_stop(files.as_ref()).await == Stop::Drain {
        info!("draining for {:?}", flags.ports.drain_delay);
        phase.send_replace(Phase::Draining);
        let _ = timeout(flags.ports.drain_delay, signals.until_stop(files.as_ref())).await;
    }
    phase.send_replace(Phase::Stopping);
    ports.join_all().await;
    if let Some(log) = &service.observer.log {
        // This blocks only the main thread, on which no task runs.
        log.flush(FLUSH_TIMEOUT);
    }
    if timeout(FLUSH_TIMEOUT, service.observer.breaches.flush()).await.is_err() {
        warn!("some events could not be sent before stopping");
    }
    if let Some(statsd) = statsd {
        let _ = timeout(FLUSH_TIMEOUT / 5, statsd.stop()).await;
    }
    store.flush().await?;
    info!("stopped");
    Ok(())
}

/// Each port's task ends once it has stopped and its connections have closed.
async fn open_ports(
    flags: &Serve,
    app: Arc<http::App>,
    admission: Option<Admission>,
    cores: Arc<Cores>,
) -> anyhow::Result<JoinSet<()>> {
    let open = async |endpoint: &Endpoint, handler: Handler, tls: Option<TlsSettings>| {
        let tls = tls.map(|settings| Tls::start(settings, handler.alpn())).transpose()?;
        let listener = Listener::bind(endpoint)
            .await
            .with_context(|| format!("cannot listen on {endpoint}"))?;
        // Only the gRPC port's refusals let traffic through, so only they are a metric.
        let refusals = if matches!(handler, Handler::Grpc(..)) {
            app.refusals.clone()
        } else {
            Arc::default()
        };
        anyhow::Ok(Port { listener, handler, tls, lifetimes: flags.ports.lifetimes(), refusals })
    };
    let router = grpc::Router::start(app.service.clone(), app.phase.clone()).await?;
    let handler = Handler::Grpc(Arc::new(router), cores);
    let grpc = open(&flags.ports.grpc_addr, handler, flags.ports.grpc_tls()?).await?;
    let handler = Handler::Http(http::router(app.clone()));
    let http = open(&flags.ports.http_addr, handler, flags.ports.http_tls()?).await?;
    let mut ports = JoinSet::new();
    if let Some(endpoint) = &flags.reporting.metrics_addr {
        let handler =
            Handler::Http(http::metrics_router(app.clone(), flags.reporting.metrics_path.clone()));
        ports.spawn(open(endpoint, handler, None).await?.serve(app.phase.clone()));
    }
    if let Some(((endpoint, tls), admission)) = flags.kubernetes.webhook()?.zip(admission) {
        let handler = Handler::Http(http::webhook_router(admission));
        ports.spawn(open(endpoint, handler, Some(tls)).await?.serve(app.phase.clone()));
    }
    if let Some(endpoint) = &flags.ports.debug_addr {
        // The debug port is on by default where Weir stands in for envoyproxy/ratelimit, and no
        // limit depends on it, so a failure to open it is only a warning.
        match open(endpoint, Handler::Http(http::debug_router(app.clone())), None).await {
            Ok(port) => {
                ports.spawn(port.serve(app.phase.clone()));
            }
            Err(error) => warn!("there is no debug port: {error:#}"),
        }
    }
    info!(grpc = %grpc.listener, http = %http.listener, "serving");
    ports.spawn(grpc.serve(app.phase.clone()));
    ports.spawn(http.serve(app.phase.clone()));
    Ok(ports)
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

    async fn until_stop(&mut self, files: Option<&FileWatcher>) -> Stop {
        loop {
            tokio::select! {
                _ = self.hangup.recv() => {
                    if let Some(files) = files {
                        files.reload();
                    }
                }
                _ = self.interrupt.recv() => return Stop::Now,
                _ = self.terminate.recv() => return Stop::Drain,
            }
        }
    }
}
