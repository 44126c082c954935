//! Follows the master that Sentinel names.
//!
//! The redis crate's own client cannot be given a resolver, and gives up on a slow name.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use redis::ConnectionAddr;
use redis::aio::MultiplexedConnection;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tracing::info;

use super::failure::Failure;
use super::link::Whereabouts;
use super::site::Site;
use super::url::Address;

/// A master that was replaced on purpose takes writes for some seconds more, and those are lost.
/// So the sentinels are asked even while all is well.
const POLL: Duration = Duration::from_secs(1);
const PATIENCE: Duration = Duration::from_secs(1);
const PACE: Duration = Duration::from_millis(100);

pub async fn follow(site: Arc<Site>, sentinels: Vec<Address>, master: String) -> Whereabouts {
    let sentinels = sentinels.into_iter().map(|address| Sentinel { address, connection: None });
    let mut finder = Finder { site, sentinels: sentinels.collect(), master };
    let (sender, whereabouts) = watch::channel(finder.find().await);
    tokio::spawn(async move {
        while !sender.is_closed() {
            sleep(PACE).await;
            let _ = timeout(POLL - PACE, finder.site.trouble.notified()).await;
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
    site: Arc<Site>,
    sentinels: Vec<Sentinel>,
    master: String,
}

struct Sentinel {
    address: Address,
    connection: Option<MultiplexedConnection>,
}

impl Finder {
    /// The sentinel that answers stays first, so that a frozen one is waited for only once.
    async fn find(&mut self) -> Result<ConnectionAddr, Failure> {
        let mut failure = Failure::Silent;
        for _ in 0..self.sentinels.len() {
            match timeout(PATIENCE, self.sentinels[0].ask(&self.site, &self.master)).await {
                Ok(Ok(master)) => return Ok(self.site.settings.tcp(&master)),
                Ok(Err(cause)) => failure = cause,
                Err(_) => {}
            }
            self.sentinels.rotate_left(1);
        }
        let cause = failure.to_string();
        let hint = match cause.starts_with("authentication") {
            true => "; the sentinels take --sentinel-password, and the master --store-password",
            false => "",
        };
        Err(Failure::broken(format!("finding the master through Sentinel: {cause}{hint}")))
    }
}

impl Sentinel {
    async fn ask(&mut self, site: &Site, name: &str) -> Result<Address, Failure> {
        // After a failure it is made anew, which reads the secrets again.
        let mut connection = match self.connection.take() {
            Some(connection) => connection,
            None => site.settings.connect_to_sentinel(&self.address).await?,
        };
        let masters: Vec<HashMap<String, String>> =
            redis::cmd("SENTINEL").arg("MASTERS").query_async(&mut connection).await?;
        self.connection = Some(connection);

        let master =
            masters.iter().find(|master| master.get("name").is_some_and(|own| own == name));
        let master = master.ok_or_else(|| {
            Failure::broken(format!(
                "the master {name:?} is not found in sentinel {}",
                self.address
            ))
        })?;
        let field = |name: &str| master.get(name).map_or("", String::as_str);
        match field("port").parse() {
            Ok(port) if !field("flags").contains("_down") => {
                Ok(Address::from_reply(field("ip"), port, &self.address))
            }
            _ => Err(Failure::broken(format!("the master {name:?} is down"))),
        }
    }
}
