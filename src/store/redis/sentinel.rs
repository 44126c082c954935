//! Follows the master that Sentinel names.

use std::sync::Arc;
use std::time::{Duration, Instant};

use redis::ConnectionAddr;
use redis::sentinel::SentinelClient;
use tokio::sync::{Notify, watch};
use tokio::time::{sleep, timeout};
use tracing::info;

use super::connect::RedisSettings;
use super::failure::Failure;
use super::link::Whereabouts;
use super::url::Address;

/// A master that was replaced on purpose takes writes for some seconds more, and those are lost.
/// So the sentinels are asked even while all is well.
const POLL: Duration = Duration::from_secs(1);
const SLOW: Duration = Duration::from_millis(400);
const PACE: Duration = Duration::from_millis(100);

pub async fn follow(
    settings: Arc<RedisSettings>,
    sentinels: Vec<Address>,
    master: String,
    trouble: Arc<Notify>,
) -> Whereabouts {
    let mut finder = Finder { settings, sentinels, master, client: None };
    let (sender, whereabouts) = watch::channel(finder.find().await);
    tokio::spawn(async move {
        while !sender.is_closed() {
            sleep(PACE).await;
            let _ = timeout(POLL - PACE, trouble.notified()).await;
            let found = finder.find().await;
            // Losing the sentinels is no reason to leave a master that works.
            let is_news = match (&*sender.borrow(), &found) {
                (Ok(_), Err(_)) => false,
                (known, _) => *known != found,
            };
            if is_news {
                found.iter().for_each(|address| info!("Sentinel names {address} as the master"));
                drop(sender.send_replace(found));
            }
        }
    });
    whereabouts
}

struct Finder {
    settings: Arc<RedisSettings>,
    sentinels: Vec<Address>,
    master: String,
    client: Option<SentinelClient>,
}

impl Finder {
    async fn find(&mut self) -> Result<ConnectionAddr, Failure> {
        // After a failure the client is made anew, which reads the secrets again.
        let mut client = match self.client.take() {
            Some(client) => client,
            None => self.settings.sentinel_client(&self.sentinels, &self.master)?,
        };
        let (since, master) = (Instant::now(), client.async_get_client().await);
        let master = master.map_err(|error| {
            let cause = Failure::from(error).to_string();
            // The client logs in to both, and does not say which refused.
            let hint = match cause.starts_with("authentication") {
                true => "; the sentinels take --sentinel-password, and the master --store-password",
                false => "",
            };
            Failure::broken(format!("finding the master through Sentinel: {cause}{hint}"))
        })?;
        // The client takes the answers in order, so a frozen sentinel must not stay first.
        if since.elapsed() < SLOW {
            self.client = Some(client)
        } else {
            self.sentinels.rotate_left(1)
        }
        Ok(match master.get_connection_info().addr().clone() {
            ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. } => {
                self.settings.tcp(&Address { host, port })
            }
            other => other,
        })
    }
}
