//! The real servers of each topology, behind their relays.
//!
//! Sentinel and a cluster tell Weir where to connect, so each of their servers announces its relay's
//! port in place of its own. Neither fails over by itself, because a busy machine would then cause
//! losses that the history does not record.

use std::path::PathBuf;
use std::sync::Arc;
use std::{fmt, fs};

use redis::{Cmd, FromRedisValue, RedisResult, cmd};

use super::clock::{Clock, unlink_shared_memory};
use super::network::Network;
use crate::harness::{Cluster, Process, Redis, Signal, eventually, tool};
use crate::support::proxy::Proxy;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Topology {
    Single,
    Sentinel,
    Cluster,
    Proxy,
}

impl Topology {
    pub const ALL: [Self; 4] = [Self::Single, Self::Sentinel, Self::Cluster, Self::Proxy];

    pub fn named(name: &str) -> Self {
        let found = Self::ALL.into_iter().find(|topology| topology.to_string() == name);
        found.unwrap_or_else(|| panic!("{name:?} is not single, sentinel, cluster or proxy"))
    }
}

impl fmt::Display for Topology {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(&format!("{self:?}").to_lowercase())
    }
}

pub struct Store {
    pub url: String,
    pub network: Network,
    /// All the data servers read this clock.
    pub clock: Arc<Clock>,
    /// Whether a cluster has voted on a failover. It may then refuse to vote again for twice its
    /// node timeout, which here is very long.
    pub has_voted: bool,
    topology: Topology,
    servers: Vec<Server>,
    /// The indexes of the master that has the admin records and of its replica, if it has one.
    pair: Option<(usize, usize)>,
    sentinels: Vec<Redis>,
    /// This keeps twemproxy running.
    proxy: Option<Process>,
}

/// A Redis that holds data.
struct Server {
    redis: Redis,
    /// Clients reach it through this port.
    public_port: u16,
    folder: PathBuf,
    flags: String,
}

impl Store {
    pub fn start(topology: Topology) -> Self {
        let mut store = Self {
            url: String::new(),
            network: Network::default(),
            clock: Arc::new(Clock::new(0)),
            has_voted: false,
            topology,
            servers: Vec::new(),
            pair: None,
            sentinels: Vec::new(),
            proxy: None,
        };
        store.url = match topology {
            Topology::Single => format!("redis://127.0.0.1:{}", store.add(Redis::start(), "")),
            Topology::Sentinel => store.start_sentinels(),
            Topology::Cluster => store.start_cluster(),
            Topology::Proxy => store.start_proxy(),
        };
        store.wait_until_settled();
        store
    }

    fn start_sentinels(&mut self) -> String {
        let announce = "--replica-announce-port $RELAY";
        let master = self.add(Redis::start(), announce);
        self.add(Redis::with("redis-server", &format!("replicaof 127.0.0.1 {master}")), announce);
        self.pair = Some((0, 1));
        let mut addresses = Vec::new();
        for _ in 0..3 {
            let config = format!(
                "sentinel monitor main 127.0.0.1 {master} 2\n\
                 sentinel down-after-milliseconds main 600000\nsentinel failover-timeout main 3000"
            );
            let sentinel = Redis::with("redis-sentinel", &config);
            // With the usual periods, it takes over ten seconds to demote an old master.
            sentinel.run("SENTINEL DEBUG INFO-PERIOD 300 PUBLISH-PERIOD 400 TILT-TRIGGER 600000");
            addresses.push(format!("127.0.0.1:{}", self.network.relay(sentinel.port)));
            self.sentinels.push(sentinel);
        }
        format!("redis+sentinel://{}/main", addresses.join(","))
    }

    fn start_cluster(&mut self) -> String {
        let cluster = Cluster::with("cluster-node-timeout 600000", &[]);
        let has_records = |node: &Redis| send::<()>(node, cmd("GET").arg("{admin}")).is_ok();
        let master = cluster.nodes.iter().position(has_records).unwrap();
        let replica = cluster.add_replica(master);
        self.pair = Some((master, cluster.nodes.len()));
        let flags = "--cluster-announce-port $RELAY --cluster-node-timeout 600000";
        let mut addresses = Vec::new();
        for node in cluster.nodes.into_iter().chain([replica]) {
            addresses.push(format!("127.0.0.1:{}", self.add(node, flags)));
        }
        format!("redis+cluster://{}", addresses.join(","))
    }

    fn start_proxy(&mut self) -> String {
        let Proxy { process, shards, port } = Proxy::twemproxy(false);
        for shard in shards {
            self.add(shard, "");
        }
        self.proxy = Some(process);
        self.network.set_shards(vec![port]);
        format!("redis://127.0.0.1:{}", self.network.relay(port))
    }

    /// Gives a server a relay, and starts it again on the store's clock. In `flags`, `$RELAY` stands
    /// for the relay's port, which is also returned.
    fn add(&mut self, redis: Redis, flags: &str) -> u16 {
        let public_port = self.network.relay(redis.port);
        let (_, folder): (String, String) = redis.query("CONFIG GET dir");
        let flags = flags.replace("$RELAY", &public_port.to_string());
        let mut server = Server { redis, public_port, folder: folder.into(), flags };
        server.restart_empty(&self.clock);
        self.servers.push(server);
        public_port
    }

    /// The indexes of the servers that are masters now.
    fn masters(&self) -> Vec<usize> {
        let replica = self.pair.map(|(_, replica)| replica);
        (0..self.servers.len()).filter(|index| Some(*index) != replica).collect()
    }

    fn master_of(&self, shard: usize) -> usize {
        let masters = self.masters();
        masters[shard % masters.len()]
    }

    /// Waits until the servers agree on their roles and on the relays' ports, and the replica is in step.
    pub fn wait_until_settled(&self) {
        if let Some((master, replica)) = self.pair {
            let (master, replica) = (&self.servers[master], &self.servers[replica]);
            eventually("the replica follows its master through the relay", || {
                let port = format!("master_port:{}", master.public_port);
                let info: String = replica.query(cmd("INFO").arg("replication"));
                master.is_master() && info.contains(&port) && info.contains("link_status:up")
            });
            for sentinel in &self.sentinels {
                eventually("a sentinel knows the others", || {
                    let port = master.public_port;
                    let known = format!("address=127.0.0.1:{port},slaves=1,sentinels=3");
                    sentinel.query::<String>("INFO sentinel").contains(&known)
                });
            }
        }
        if self.topology == Topology::Cluster {
            eventually("the cluster agrees", || {
                self.servers.iter().all(|one| self.is_known_to(one))
            });
        }
        if self.topology != Topology::Proxy {
            let port = |index: usize| self.servers[index].redis.port;
            self.network.set_shards(self.masters().into_iter().map(port).collect());
        }
    }

    /// Whether this node of the cluster is up, and knows each node's relay and role.
    fn is_known_to(&self, node: &Server) -> bool {
        let nodes: String = node.redis.query("CLUSTER NODES");
        let masters = self.masters();
        let is_listed = |(index, server): (usize, &Server)| {
            let address = format!(":{}@", server.public_port);
            let role = if masters.contains(&index) { "master" } else { "slave" };
            nodes.lines().any(|line| line.contains(&address) && line.contains(role))
        };
        self.servers.iter().enumerate().all(is_listed)
            && node.redis.query::<String>("CLUSTER INFO").contains("cluster_state:ok")
    }

    pub fn flush(&self) {
        for index in self.masters() {
            self.servers[index].query::<()>(&cmd("FLUSHALL"));
        }
    }

    pub fn signal(&self, shard: usize, signal: Signal) {
        self.servers[self.master_of(shard)].redis.process.signal(signal);
    }

    pub fn restart_with_data(&mut self, shard: usize) {
        let index = self.master_of(shard);
        let server = &mut self.servers[index];
        // The server closes the connection in place of a reply.
        let _ = send::<()>(&server.redis, cmd("SHUTDOWN").arg(("SAVE", "NOW")));
        assert!(server.redis.process.wait().success());
        server.launch(&self.clock);
    }

    pub fn restart_empty(&mut self, shard: usize) {
        let index = self.master_of(shard);
        self.servers[index].restart_empty(&self.clock);
    }

    /// Promotes the replica, and waits until the old master follows it. If `crash` is given, it runs
    /// first, and then the master is killed and comes back empty after the promotion.
    pub fn fail_over(&mut self, crash: Option<&dyn Fn(&Network)>) {
        self.wait_until_settled();
        let (old, new) = self.pair.unwrap();
        if let Some(before_crash) = crash {
            before_crash(&self.network);
            self.servers[old].redis.process.kill();
        }
        let (asked, request) = match self.sentinels.first() {
            Some(sentinel) => (sentinel, ["SENTINEL", "FAILOVER", "main"].as_slice()),
            None if crash.is_some() => {
                (&self.servers[new].redis, &["CLUSTER", "FAILOVER", "TAKEOVER"][..])
            }
            None => (&self.servers[new].redis, &["CLUSTER", "FAILOVER"][..]),
        };
        self.promote(new, || send(asked, Cmd::new().arg(request)));
        if crash.is_some() {
            self.servers[old].restart_empty(&self.clock);
        }
        self.has_voted |= self.topology == Topology::Cluster && crash.is_none();
        self.pair = Some((new, old));
        self.wait_until_settled();
    }

    /// Repeats the request until it has worked, since network faults can make it fail or time out.
    fn promote(&self, index: usize, request: impl Fn() -> RedisResult<()>) {
        let mut next_request = 0;
        eventually("the replica is promoted", || {
            if self.servers[index].is_master() {
                return true;
            }
            if self.clock.now() >= next_request && request().is_ok() {
                next_request = self.clock.now() + 6000;
            }
            false
        });
    }

    /// Returns each key of each master, other than the admin records, and whether it expires.
    pub fn keys(&self) -> Vec<(String, bool)> {
        const SCRIPT: &str = "local found = {}
            for _, key in ipairs(redis.call('KEYS', '*')) do
              found[#found + 1] = {key, redis.call('PTTL', key)}
            end
            return found";
        let mut found = Vec::new();
        for index in self.masters() {
            let keys: Vec<(String, i64)> = self.servers[index].query(cmd("EVAL").arg((SCRIPT, 0)));
            found.extend(keys.into_iter().map(|(key, lifetime)| (key, lifetime != -1)));
        }
        found.retain(|(key, _)| !key.contains("{admin}"));
        found
    }
}

impl Server {
    fn restart_empty(&mut self, clock: &Clock) {
        self.redis.process.kill();
        let _ = fs::remove_file(self.folder.join("dump.rdb"));
        self.launch(clock);
    }

    fn launch(&mut self, clock: &Clock) {
        let mut command = tool("redis-server");
        command.arg(self.folder.join("redis.conf")).args(self.flags.split_whitespace());
        clock.attach(&mut command);
        self.redis.process = Process::listening(&mut command, self.redis.port);
        eventually("Redis has loaded its data", || {
            self.query::<String>(cmd("INFO").arg("persistence")).contains("\nloading:0")
        });
        unlink_shared_memory(&self.redis.process);
    }

    fn is_master(&self) -> bool {
        self.query::<String>(cmd("INFO").arg("replication")).contains("role:master")
    }

    /// Tries again after an error, because Sentinel closes a server's connections when it changes
    /// that server's role.
    fn query<T: FromRedisValue>(&self, command: &Cmd) -> T {
        let mut reply = None;
        eventually("Redis answers", || {
            reply = send(&self.redis, command).ok();
            reply.is_some()
        });
        reply.unwrap()
    }
}

/// Sends a command that may fail, past the relay.
fn send<T: FromRedisValue>(redis: &Redis, command: &Cmd) -> RedisResult<T> {
    command.query(&mut redis::Client::open(redis.url())?.get_connection()?)
}
