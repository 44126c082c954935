//! Follows the master that Sentinel names.
//!
//! The redis crate's own client cannot be given a resolver, and gives up on a slow name.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::{ConnectionAddr, FromRedisValue};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tracing::info;

use crate::store::redis::client::Failure;
use crate::store::redis::client::url::Address;
use crate::store::redis::pool::AddressWatch;
use crate::store::redis::shared_state::SharedState;

/// A master that was replaced on purpose takes writes for some seconds more, and those are lost.
/// So the sentinels are asked even while all is well. They take a little over a second to name the
/// new master, and this keeps the whole under two.
const POLL_INTERVAL: Duration = Duration::from_millis(600);
/// The next sentinel is asked when one has not answered for this long.
const SENTINEL_TIMEOUT: Duration = Duration::from_secs(1);
/// The sentinels are asked at most this often while the master fails.
const MIN_POLL_INTERVAL: Duration = Duration::from_millis(100);

const ACL_COMMANDS: &str = "+sentinel|get-master-addr-by-name +sentinel|master +sentinel|replicas";

/// What a sentinel knows of one master, by the names of the fields.
type Fields = HashMap<String, String>;

/// Asks for the master once, and then keeps its address up to date for as long as anyone watches.
pub async fn follow(
    shared: Arc<SharedState>,
    sentinels: Vec<Address>,
    master: String,
) -> AddressWatch {
    let sentinels = sentinels.into_iter().map(|address| Sentinel { address, session: None });
    let mut finder = MasterFinder { shared, sentinels: sentinels.collect(), master };
    let (sender, address_watch) = watch::channel(finder.find().await);
    tokio::spawn(async move {
        while !sender.is_closed() {
            sleep(MIN_POLL_INTERVAL).await;
            let _ = timeout(
                POLL_INTERVAL - MIN_POLL_INTERVAL,
                finder.shared.topology_refresh.notified(),
            )
            .await;
            let found = finder.find().await;
            // Losing the sentinels is no reason to leave a master that works.
            let has_changed = match (&*sender.borrow(), &found) {
                (Ok(_), Err(_)) => false,
                (known, _) => *known != found,
            };
            if has_changed {
                if let Ok(address) = &found {
                    info!("Sentinel names {address} as the master");
                }
                sender.send_modify(|address| *address = found);
            }
        }
    });
    address_watch
}

struct MasterFinder {
    shared: Arc<SharedState>,
    sentinels: Vec<Sentinel>,
    master: String,
}

struct Sentinel {
    address: Address,
    session: Option<Session>,
}

struct Session {
    connection: MultiplexedConnection,
    /// The subcommands that this user may not run. Each further try would add to the ACL log.
    forbidden: Vec<&'static str>,
}

/// What one sentinel says.
struct Answer {
    master: Address,
    /// Whether the sentinel leads a failover, and this user may only have the master described. The
    /// leader describes the old master until the failover ends, so the next poll asks another.
    may_be_outdated: bool,
}

impl MasterFinder {
    /// The sentinel that answers stays first, so that a frozen one is waited for only once.
    async fn find(&mut self) -> Result<ConnectionAddr, Failure> {
        let mut failure = Failure::Timeout;
        for _ in 0..self.sentinels.len() {
            match timeout(SENTINEL_TIMEOUT, self.sentinels[0].ask(&self.shared, &self.master)).await
            {
                Ok(Ok(answer)) => {
                    if answer.may_be_outdated {
                        self.sentinels.rotate_left(1);
                    }
                    return Ok(self.shared.settings.tcp_address(&answer.master));
                }
                Ok(Err(cause)) => failure = cause,
                Err(_) => {}
            }
            self.sentinels.rotate_left(1);
        }
        let cause = failure.to_string();
        let hint = if cause.starts_with("authentication") {
            "; the sentinels take --sentinel-password, and the master --store-password"
        } else {
            ""
        };
        Err(Failure::other(format!("finding the master through Sentinel: {cause}{hint}")))
    }
}

impl Sentinel {
    async fn ask(&mut self, shared: &SharedState, name: &str) -> Result<Answer, Failure> {
        // After a failure the session is opened anew, which reads the secrets and tries the rights again.
        let mut session = match self.session.take() {
            Some(session) => session,
            None => Session {
                connection: shared.settings.connect_to_sentinel(&self.address).await?,
                forbidden: Vec::new(),
            },
        };
        // Clients differ in how they ask, and so users differ in their rights. Either answer will do.
        let fields = session.describe(name).await?;
        let flags = fields.as_ref().and_then(|fields| fields.get("flags"));
        let is_failing_over = flags.is_some_and(|flags| flags.contains("failover_in_progress"));
        // The two differ only during a failover, so the usual poll is one command.
        let named: Option<Option<(String, u16)>> = if fields.is_none() || is_failing_over {
            session.query("GET-MASTER-ADDR-BY-NAME", Some(name)).await?
        } else {
            None
        };
        let may_be_outdated = is_failing_over && named.is_none();
        if named.is_none() && fields.is_none() {
            return Err(Failure::other(format!(
                "NOPERM sentinel {} does not let this user ask for the master; \
                 the user of --sentinel-username needs {ACL_COMMANDS}",
                self.address
            )));
        }
        self.session = Some(session);

        let fields = fields.unwrap_or_default();
        let field = |name: &str| fields.get(name).map_or("", String::as_str);
        let described = field("port").parse().ok().map(|port| (field("ip").to_owned(), port));
        // During a failover the fields still describe the old master when the new one is named.
        let Some(master) = named.unwrap_or_else(|| described.clone()) else {
            return Err(Failure::other(format!(
                "the master {name:?} is not found in sentinel {}",
                self.address
            )));
        };
        if described.as_ref() == Some(&master) && field("flags").contains("_down") {
            return Err(Failure::other(format!("the master {name:?} is down")));
        }
        Ok(Answer {
            master: Address::from_reply(&master.0, master.1, &self.address),
            may_be_outdated,
        })
    }
}

impl Session {
    /// Returns no fields for an unknown master, and `None` if the user may not ask.
    async fn describe(&mut self, name: &str) -> Result<Option<Fields>, Failure> {
        if let Some(fields) = self.query("MASTER", Some(name)).await? {
            return Ok(Some(fields));
        }
        let all: Option<Vec<Fields>> = self.query("MASTERS", None).await?;
        let is_ours = |fields: &Fields| fields.get("name").is_some_and(|found| found == name);
        Ok(all.map(|all| all.into_iter().find(is_ours).unwrap_or_default()))
    }

    /// Returns `None` if the user may not run this subcommand.
    async fn query<T: FromRedisValue + Default>(
        &mut self,
        subcommand: &'static str,
        master: Option<&str>,
    ) -> Result<Option<T>, Failure> {
        if self.forbidden.contains(&subcommand) {
            return Ok(None);
        }
        let command = redis::cmd("SENTINEL").arg(subcommand).arg(master).clone();
        match command.query_async(&mut self.connection).await {
            Ok(reply) => Ok(Some(reply)),
            Err(error) if error.code() == Some("NOPERM") => {
                self.forbidden.push(subcommand);
                Ok(None)
            }
            Err(error) if error.detail().is_some_and(|text| text.contains("No such master")) => {
                Ok(Some(T::default()))
            }
            Err(error) => Err(error.into()),
        }
    }
}
