//! An xDS server, followed by state-of-the-world ADS, as a source of documents.
//!
//! - This file keeps a stream open, and acknowledges or refuses each snapshot.
//! - `snapshot` puts a snapshot in force.
//! - `settings` says how to reach the server.

mod settings;
mod snapshot;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{anyhow, bail};
use futures_util::stream;
pub use settings::{XdsSettings, XdsTls};
use snapshot::Snapshots;
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};
use tonic::transport::Channel;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_client::HealthClient;
use tracing::{info, warn};

use super::publisher::{Publisher, Source};
use super::remote::RemoteStatus;
use crate::config::MAX_FILE_BYTES;
use crate::config::xds::TYPE_URL;
use crate::proto::envoy::service::discovery::v3::DiscoveryRequest;
use crate::proto::envoy::service::discovery::v3::aggregated_discovery_service_client::AggregatedDiscoveryServiceClient;
use crate::proto::envoy::service::discovery::v3::discovery_request::Status;
use crate::timing::Backoff;

const BACKOFF: Backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(2));
/// A refusal brings the same snapshot back at once, so a repeated one waits this long. A mended
/// snapshot cannot arrive meanwhile, and must still be in force within a second.
const REPEATED_REFUSAL_DELAY: Duration = Duration::from_millis(500);
/// After a refusal, a server that sends nothing for this long may have been rolled back.
const RESEND_TIMEOUT: Duration = Duration::from_millis(400);
/// The server is asked for a sign of life this often, and has this long to give one.
const KEEPALIVE: Duration = Duration::from_secs(10);

/// Fails only on faulty settings. A server that is away is joined when it comes.
pub fn watch_xds(settings: XdsSettings, publisher: Arc<Publisher>) -> anyhow::Result<()> {
    settings.endpoint()?;
    let remote = publisher.add_remote(Source::Xds);
    let client =
        XdsClient { settings, remote, snapshots: Snapshots::new(publisher), backoff: BACKOFF };
    tokio::spawn(client.run());
    Ok(())
}

struct XdsClient {
    settings: XdsSettings,
    remote: Arc<RemoteStatus>,
    snapshots: Snapshots,
    backoff: Backoff,
}

impl XdsClient {
    async fn run(mut self) {
        loop {
            let Err(error) = self.connect_and_follow().await else { continue };
            let cause = crate::net::causes(&*error);
            self.remote.mark_lost(&format!("the xDS server {}: {cause}", self.settings.server));
            sleep(self.backoff.next_delay()).await;
        }
    }

    async fn connect_and_follow(&mut self) -> anyhow::Result<()> {
        // The endpoint is made anew each time, which reads the certificates again.
        let endpoint = self.settings.endpoint()?;
        let channel = timeout(KEEPALIVE * 3, endpoint.connect())
            .await
            .map_err(|_| anyhow!("it does not answer"))??;
        let remote = self.remote.clone();
        let node = self.settings.node_id.clone();
        let is_alive = || {
            // With no snapshot for a node, a server says nothing at all.
            if remote.mark_connected() && remote.is_awaited() {
                info!("the xDS server has no snapshot for the node {node:?} yet");
            }
        };
        tokio::select! {
            result = self.follow(channel.clone()) => result,
            () = until_silent(channel, is_alive) => bail!("it has gone silent"),
        }
    }

    /// Returns without an error when only a new stream can bring the truth. A refusal names the last
    /// accepted version, though part of a later snapshot is in force. So a server that is rolled back
    /// to that version says nothing, or sends only what it thinks is missing.
    async fn follow(&mut self, channel: Channel) -> anyhow::Result<()> {
        // The request names no version, since a restarted server may use an old one for other rules.
        let mut request = DiscoveryRequest {
            node: Some(self.settings.node()),
            type_url: TYPE_URL.into(),
            ..DiscoveryRequest::default()
        };
        let (requests, mut queued) = mpsc::channel(4);
        requests.send(request.clone()).await?;
        let mut call =
            tonic::Request::new(stream::poll_fn(move |context| queued.poll_recv(context)));
        *call.metadata_mut() = self.settings.headers.clone();
        let mut responses = AggregatedDiscoveryServiceClient::new(channel)
            .max_decoding_message_size(MAX_FILE_BYTES as usize)
            .stream_aggregated_resources(call)
            .await
            .map_err(describe_status)?
            .into_inner();

        let mut is_held_back = false;
        let mut expects_resend = false;
        loop {
            let response = tokio::select! {
                response = responses.message() => response.map_err(describe_status)?,
                () = sleep(REPEATED_REFUSAL_DELAY), if is_held_back => {
                    is_held_back = false;
                    requests.send(request.clone()).await?;
                    continue;
                }
                () = sleep(RESEND_TIMEOUT), if expects_resend && !is_held_back => return Ok(()),
            };
            let Some(response) = response else { bail!("it ended the stream") };
            if !response.type_url.is_empty() && response.type_url != TYPE_URL {
                warn!("ignoring an xDS response of the type {:?}", response.type_url);
                continue;
            }
            let was_refusing = request.error_detail.is_some();
            if was_refusing
                && !request.version_info.is_empty()
                && response.version_info == request.version_info
            {
                return Ok(());
            }
            let outcome = self.snapshots.apply(response.resources).await?;
            self.remote.mark_connected();
            self.backoff.reset();

            is_held_back = outcome.is_repeat && was_refusing;
            // With no version named, as on a new stream, nothing can be mistaken for it.
            expects_resend = outcome.rejections.is_some() && !request.version_info.is_empty();
            request.response_nonce = response.nonce;
            request.error_detail = outcome
                .rejections
                .map(|message| Status { code: tonic::Code::InvalidArgument as i32, message });
            if request.error_detail.is_none() {
                request.version_info = response.version_info;
            }
            if !is_held_back {
                requests.send(request.clone()).await?;
            }
        }
    }
}

/// Go's servers hang up on HTTP/2 pings that are under five minutes apart. A call is no ping, and
/// any answer will do, even that there is no such method.
async fn until_silent(channel: Channel, is_alive: impl Fn()) {
    let mut client = HealthClient::new(channel);
    loop {
        sleep(KEEPALIVE).await;
        if timeout(KEEPALIVE, client.check(HealthCheckRequest::default())).await.is_err() {
            return;
        }
        is_alive();
    }
}

fn describe_status(status: tonic::Status) -> anyhow::Error {
    match std::error::Error::source(&status) {
        Some(cause) => anyhow!("{}", crate::net::causes(cause)),
        None => anyhow!("{:?}: {}", status.code(), status.message()),
    }
}
