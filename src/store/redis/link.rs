//! Talks to one Redis node, and tells its breaker how that goes.

use std::pin::pin;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Once};
use std::time::{Duration, Instant};

use redis::aio::MultiplexedConnection;
use redis::{ConnectionAddr, RedisError};
use tokio::sync::{Mutex, watch};
use tokio::time::{sleep, timeout};
use tracing::{debug, warn};

use super::batch::{self, Job};
use super::breaker::Breaker;
use super::failure::Failure;
use super::losses::Losses;
use super::plain::Keys;
use super::site::{Layout, Site};
use super::survey;
use crate::store::clock::Reading;

/// The breaker opens when Redis has been silent for this many timeouts in a row.
const STRIKES: u32 = 3;
const CHECKUP: Duration = Duration::from_secs(1);
/// At one checkup in this many, Weir also looks at what is behind the address, and for lost keys.
const SURVEY_EVERY: usize = 4;

/// Where the node is, or why that is not known. Sentinel changes it.
pub type Whereabouts = watch::Receiver<Result<ConnectionAddr, Failure>>;

/// How a node came to be known.
#[derive(Clone, Copy, PartialEq)]
pub enum Known {
    /// From a plain URL, behind which there may be anything.
    ByAddress,
    /// From Sentinel or a cluster, which say when it is replaced.
    AsMaster,
}

pub struct Link {
    pub whereabouts: Whereabouts,
    pub known: Known,
    pub site: Arc<Site>,
    pub breaker: Arc<Breaker>,
    /// The number of a probe key that this node owns.
    pub probe: Arc<AtomicU32>,
    pub keys: Arc<Keys>,
    pub lead: Option<Lead>,
}

/// What only a node's first link has.
pub struct Lead {
    /// The other links' whereabouts. They connect only while this one can, and so never take its
    /// place at a Redis that is short of room for clients.
    pub followers: watch::Sender<Result<ConnectionAddr, Failure>>,
    pub losses: Mutex<Losses>,
}

impl Link {
    /// Whether the address has turned out to be one node of a cluster, whose own lanes take over.
    pub fn is_superseded(&self) -> bool {
        self.known == Known::ByAddress && self.site.layout() == Layout::Cluster
    }

    /// A connection whose layout and clock are known, and on which a write has worked.
    pub async fn connect(&mut self) -> Result<MultiplexedConnection, Failure> {
        let address = self.whereabouts.borrow_and_update().clone()?;
        debug!(node = %self.breaker.node, "connecting to {address}");
        let site = &self.site;
        let connection = self
            .watched(Duration::ZERO, async {
                let mut connection = site.settings.connect(address.clone()).await?;
                let examine = async {
                    if self.known == Known::ByAddress {
                        survey::layout(site, &mut connection).await?;
                    }
                    self.check_health(&mut connection).await
                };
                examine.await.map_err(|error| site.settings.at_first_contact(error))?;
                Ok(connection)
            })
            .await?;
        let is_first = site.connections.fetch_add(1, Relaxed) == 0;
        if is_first && self.known == Known::ByAddress && site.layout() == Layout::Whole {
            site.announce();
        }
        self.tell_followers(Ok(address));
        Ok(connection)
    }

    pub fn tell_followers(&self, news: Result<ConnectionAddr, Failure>) {
        if let Some(lead) = &self.lead {
            drop(lead.followers.send_replace(news));
        }
    }

    /// Keeps the clock right, and ends when the connection should be left: without a failure if new
    /// connections reach another server. It has no deadline, since calls and pings notice silence.
    pub async fn check_up(&self, mut connection: MultiplexedConnection) -> Result<(), Failure> {
        self.check_losses(&mut connection).await?;
        for round in (0..SURVEY_EVERY).rev().cycle().take_while(|_| !self.is_superseded()) {
            sleep(CHECKUP).await;
            self.check_health(&mut connection).await?;
            if round > 0 {
                continue;
            }
            self.check_losses(&mut connection).await?;
            if self.known != Known::ByAddress {
                continue;
            }
            // A proxy may have been given more shards.
            if self.site.layout() == Layout::Whole {
                survey::layout(&self.site, &mut connection).await?;
            }
            if timeout(CHECKUP * 2, self.leads_elsewhere(&mut connection)).await == Ok(Some(true)) {
                warn!(
                    node = %self.breaker.node,
                    "the store's address now leads to another Redis, so counting moves there; if this repeats, \
                     several servers share the address, and each admits the limit"
                );
                break;
            }
        }
        Ok(())
    }

    async fn check_losses(&self, connection: &mut MultiplexedConnection) -> Result<(), RedisError> {
        let Some(lead) = &self.lead else { return Ok(()) };
        lead.losses.lock().await.check(&self.site, &self.breaker.node, connection).await
    }

    /// An old master that was never demoted gives no sign that its name has moved on.
    async fn leads_elsewhere(&self, current: &mut MultiplexedConnection) -> Option<bool> {
        let address = self.whereabouts.borrow().clone().ok()?;
        let mut fresh = self.site.settings.connect(address).await.ok()?;
        survey::are_apart(&self.site, &mut fresh, current).await.ok()
    }

    /// Behind a proxy one healthy shard is enough, so that the others' keys fail alone.
    async fn check_health(&self, connection: &mut MultiplexedConnection) -> Result<(), RedisError> {
        static WARNED: Once = Once::new();
        let mut probe = self.probe.load(Relaxed);
        let clock = loop {
            match survey::health(&self.site, connection, probe).await {
                Err(error)
                    if self.site.layout() == Layout::Sharded
                        && error.code().is_some()
                        && (probe as usize) < survey::SAMPLE =>
                {
                    probe += 1
                }
                result => break result?,
            }
        };
        match clock {
            Ok(reading) => self.site.clock.correct(&reading),
            Err(error) if error.redirect_node().is_some() => {}
            Err(error) => match self.read_plain_time(connection, probe).await {
                Some(reading) => self.site.clock.correct(&reading),
                None => WARNED.call_once(|| {
                    warn!(
                        "cannot read the store's clock, so replicas whose clocks differ may admit too much: {}",
                        Failure::from(error)
                    )
                }),
            },
        }
        Ok(())
    }

    async fn read_plain_time(
        &self,
        connection: &mut MultiplexedConnection,
        rank: u32,
    ) -> Option<Reading> {
        let address = self.whereabouts.borrow().clone().ok()?;
        self.site.plain_time.read(&self.site.settings, address, connection, rank).await
    }

    /// Ends when the node is no longer where it was at the last [`connect`](Self::connect).
    pub async fn moved(&self) {
        if self.whereabouts.clone().changed().await.is_err() {
            std::future::pending().await
        }
    }

    pub async fn round_trip(
        &self,
        mut connection: MultiplexedConnection,
        jobs: Vec<Job>,
    ) -> Result<(), Failure> {
        let (requests, start) = (jobs.len(), Instant::now());
        let longest = jobs.iter().map(|job| job.timeout).max().unwrap_or_default();
        self.watched(longest, batch::send(&mut connection, jobs, &self.site, &self.keys)).await?;
        (self.site.settings.on_round_trip)(requests, start.elapsed());
        Ok(())
    }

    pub async fn ping(&self, mut connection: MultiplexedConnection) -> Result<(), Failure> {
        self.watched(Duration::ZERO, async {
            Ok(redis::cmd("PING").exec_async(&mut connection).await?)
        })
        .await
    }

    /// Waits for Redis, and keeps the breaker open for as long as the answer is overdue. This is
    /// not left to the callers, because Envoy cancels them before their timeouts end.
    async fn watched<T>(
        &self,
        longest: Duration,
        exchange: impl Future<Output = Result<T, Failure>>,
    ) -> Result<T, Failure> {
        let (since, overdue) = (Instant::now(), self.site.settings.timeout * STRIKES);
        let mut exchange = pin!(exchange);
        if let Ok(result) = timeout(overdue, &mut exchange).await {
            return result;
        }
        self.breaker.trip(since, self.breaker.failure().unwrap_or(Failure::Silent));
        self.site.trouble.notify_one();

        let answer = tokio::select! {
            result = exchange => result?,
            () = sleep(longest.max(self.site.settings.patience()).saturating_sub(overdue)) => return Err(Failure::Silent),
            () = self.moved() => return Err(Failure::Silent),
        };
        self.breaker.reset();
        Ok(answer)
    }
}
