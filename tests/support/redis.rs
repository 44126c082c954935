//! Redis, Valkey, Sentinel and Cluster processes.

use std::fs;

use redis::FromRedisValue;
use tempfile::TempDir;

use super::certs::Authority;
use super::process::{Process, eventually, free_port, output, tool};

pub struct Redis {
    pub process: Process,
    pub port: u16,
    program: &'static str,
    folder: TempDir,
}

impl Redis {
    pub fn start() -> Self {
        Self::with("redis-server", "")
    }

    /// `config` is lines of `redis.conf`, in which `$PORT` stands for the port.
    pub fn with(program: &'static str, config: &str) -> Self {
        let (folder, port) = (TempDir::new().unwrap(), free_port());
        let storage =
            if program == "redis-sentinel" { "" } else { "save \"\"\nrepl-diskless-sync-delay 0" };
        let config = format!(
            "port $PORT\nbind 127.0.0.1\ndir {}\n{storage}\n{config}\n",
            folder.path().display()
        );
        fs::write(folder.path().join("redis.conf"), config.replace("$PORT", &port.to_string()))
            .unwrap();
        Self { process: Self::launch(program, &folder, port), port, program, folder }
    }

    /// Starts a Redis that speaks only TLS, and requires a client certificate.
    pub fn over_tls(authority: &Authority) -> Self {
        Self::with("redis-server", &tls_config(authority))
    }

    fn launch(program: &str, folder: &TempDir, port: u16) -> Process {
        Process::listening(tool(program).arg(folder.path().join("redis.conf")), port)
    }

    /// Starts the server again, empty, on the same port.
    pub fn restart(&mut self) {
        self.process.kill();
        self.process = Self::launch(self.program, &self.folder, self.port);
    }

    pub fn address(&self) -> String {
        format!("127.0.0.1:{}", self.port)
    }

    pub fn url(&self) -> String {
        format!("redis://{}", self.address())
    }

    /// Runs a command whose words are separated by spaces.
    #[track_caller]
    pub fn query<T: FromRedisValue>(&self, words: &str) -> T {
        let mut command = redis::Cmd::new();
        command.arg(words.split(' ').collect::<Vec<_>>());
        command
            .query(&mut redis::Client::open(self.url()).unwrap().get_connection().unwrap())
            .unwrap()
    }

    #[track_caller]
    pub fn run(&self, words: &str) {
        self.query::<redis::Value>(words);
    }

    pub fn keys(&self) -> Vec<String> {
        let mut keys: Vec<String> = self.query("KEYS *");
        keys.retain(|key| !key.contains(":probe:") && !key.contains("{admin}"));
        keys.sort();
        keys
    }

    /// How many times a command has run.
    pub fn calls(&self, command: &str) -> u64 {
        let stats: String = self.query("INFO commandstats");
        let count = stats
            .split_once(&format!("cmdstat_{command}:calls="))
            .and_then(|(_, rest)| rest.split(',').next());
        count.map_or(0, |count| count.parse().unwrap())
    }

    pub fn is_synced_replica(&self) -> bool {
        self.query::<String>("INFO replication").contains("master_link_status:up")
    }
}

pub fn tls_config(authority: &Authority) -> String {
    tls_config_for(authority, "127.0.0.1")
}

/// Returns the TLS config for a certificate that has only this name or address.
pub fn tls_config_for(authority: &Authority, name: &str) -> String {
    let identity = authority.issue(name);
    format!(
        "port 0\ntls-port $PORT\ntls-replication yes\ntls-cert-file {}\ntls-key-file {}\ntls-ca-cert-file {}",
        identity.cert, identity.key, authority.ca
    )
}

pub struct Cluster {
    pub nodes: Vec<Redis>,
}

impl Cluster {
    /// Starts three masters, with a third of the slots each.
    pub fn start() -> Self {
        Self::with("", &[])
    }

    /// Starts a cluster with more lines of config, and the flags that `redis-cli` then needs.
    pub fn with(config: &str, cli_flags: &[&str]) -> Self {
        Self::of("redis-server", config, cli_flags)
    }

    pub fn of(program: &'static str, config: &str, cli_flags: &[&str]) -> Self {
        let nodes: Vec<Redis> = (0..3).map(|_| Self::node_of(program, config)).collect();
        let cli = || {
            let mut cli = tool("redis-cli");
            cli.args(cli_flags);
            cli
        };
        output(
            cli()
                .args(["--cluster-yes", "--cluster", "create"])
                .args(nodes.iter().map(Redis::address)),
        );
        for node in &nodes {
            let info = || output(cli().args(["-p", &node.port.to_string(), "CLUSTER", "INFO"]));
            eventually("the cluster is up", || info().contains("cluster_state:ok"));
        }
        Self { nodes }
    }

    /// Starts one master with every slot. Like a managed cluster's endpoint, it takes any key, but
    /// no script across slots.
    pub fn of_one() -> Redis {
        let node = Self::node("");
        node.run("CLUSTER ADDSLOTSRANGE 0 16383");
        eventually("it is up", || {
            node.query::<String>("CLUSTER INFO").contains("cluster_state:ok")
        });
        node
    }

    /// Starts a node that knows no other, and has no slots.
    pub fn node(config: &str) -> Redis {
        Self::node_of("redis-server", config)
    }

    fn node_of(program: &'static str, config: &str) -> Redis {
        let cluster =
            format!("cluster-enabled yes\ncluster-port {}\ncluster-node-timeout 1500", free_port());
        Redis::with(program, &format!("{cluster}\ncluster-require-full-coverage no\n{config}"))
    }

    /// Adds a replica of the master at `index`, and waits until every master knows it.
    pub fn add_replica(&self, index: usize) -> Redis {
        let (replica, master) = (Self::node(""), &self.nodes[index]);
        let (_, bus_port): (String, String) = master.query("CONFIG GET cluster-port");
        let (id, replica_id): (String, String) =
            (master.query("CLUSTER MYID"), replica.query("CLUSTER MYID"));
        replica.run(&format!("CLUSTER MEET 127.0.0.1 {} {bus_port}", master.port));
        eventually("the replica meets its master", || {
            replica.query::<String>("CLUSTER NODES").contains(&id)
        });
        replica.run(&format!("CLUSTER REPLICATE {id}"));
        let knows = |node: &Redis| {
            node.query::<String>("CLUSTER NODES")
                .lines()
                .any(|line| line.starts_with(&replica_id) && line.contains("slave"))
        };
        eventually("the replica is in step", || {
            replica.is_synced_replica() && self.nodes.iter().all(knows)
        });
        replica
    }

    pub fn url(&self) -> String {
        format!(
            "redis+cluster://{}",
            self.nodes.iter().map(Redis::address).collect::<Vec<_>>().join(",")
        )
    }
}
