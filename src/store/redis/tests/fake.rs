//! A fake Redis that speaks the real protocol over in-memory streams, so that tests can run on
//! tokio's paused clock. It can be a plain server, a cluster's node or a sentinel.
//!
//! It runs no Lua: it knows the scripts of the health checks, and the sums of `add.lua`. Its keys
//! never expire. What Redis itself does is tested against real servers, in `store::tests`.

use std::collections::HashMap;
use std::io;
use std::ops::RangeInclusive;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use redis::ConnectionAddr;
use redis::cluster_routing::Slot;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWriteExt, BufReader, DuplexStream};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until};

/// Runs of slots, each with the host of its master.
pub type SlotMap = Vec<(RangeInclusive<u16>, &'static str)>;

/// One fake server. It listens on every port of its host name.
#[derive(Clone)]
pub struct Server(Arc<Mutex<State>>);

/// A test sets the public fields to make a server behave, and reads them to see what it was sent.
#[derive(Default)]
pub struct State {
    /// How long a reply takes. Replies to commands that were sent together arrive together.
    pub latency: Duration,
    /// How long the server works on each unit that it adds to a counter. It does nothing else then.
    pub time_per_hit: Duration,
    /// Whether the server accepts connections but reads nothing, as a stopped process does.
    pub is_frozen: bool,
    pub refuses_connections: bool,
    /// Whether the server refuses writes, as a replica does.
    pub is_read_only: bool,
    /// Whether `EVALSHA` fails until a script's source is sent.
    pub has_lost_scripts: bool,
    /// Whether the server runs the next increment, and then hangs up without a reply.
    pub drops_next_reply: bool,
    /// This makes the server a node of a cluster.
    pub slot_map: SlotMap,
    /// The host to which the server sends requests for counters with `ASK`.
    pub migrating_to: Option<&'static str>,
    /// This makes the server a sentinel that names a master with this host and these flags.
    pub master: Option<(&'static str, &'static str)>,
    /// The host that a sentinel has promoted in a failover that it still leads.
    pub promoted: Option<&'static str>,
    /// The user may not run the subcommands of `SENTINEL` that start with this.
    pub forbidden: Option<&'static str>,

    /// The amount of each increment so far. A batch on one counter is one increment.
    pub increments: Vec<i64>,
    /// How many commands for counters were answered with `MOVED` or `ASK`.
    pub redirects: usize,
    pub connection_attempts: usize,
    /// How many commands the server has run. Each script of a check counts for one more.
    pub commands: usize,

    host: &'static str,
    values: HashMap<String, i64>,
    busy_until: Option<Instant>,
    connections: JoinSet<io::Result<()>>,
}

impl Server {
    pub fn new(host: &'static str) -> Self {
        Self(Arc::new(Mutex::new(State { host, ..State::default() })))
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock()
    }

    pub fn increments(&self) -> Vec<i64> {
        self.state().increments.clone()
    }

    pub fn close_connections(&self) {
        self.state().connections.abort_all();
    }

    pub fn stop(&self) {
        self.state().refuses_connections = true;
        self.close_connections();
    }

    async fn serve(self, stream: DuplexStream) -> io::Result<()> {
        let (reader, mut writer) = tokio::io::split(stream);
        let (replies, mut delayed) = mpsc::unbounded_channel::<(Instant, String)>();
        let read = async {
            let mut reader = BufReader::new(reader);
            let mut is_asking = false;
            loop {
                let command = read_command(&mut reader).await?;
                while self.state().is_frozen {
                    sleep(Duration::from_millis(1)).await;
                }
                let mut state = self.state();
                let increments = state.increments.len();
                let reply = state.reply_to(&command, is_asking);
                is_asking = command[0] == b"ASKING";
                if state.drops_next_reply && state.increments.len() > increments {
                    state.drops_next_reply = false;
                    return Ok(());
                }
                let hits: i64 = state.increments[increments..].iter().sum();
                let start = state.busy_until.unwrap_or(Instant::now()).max(Instant::now());
                let done = start + state.time_per_hit * hits as u32;
                state.busy_until = Some(done);
                let _ = replies.send((done + state.latency, reply));
            }
        };
        let write = async {
            while let Some((due, reply)) = delayed.recv().await {
                if due > Instant::now() {
                    sleep_until(due).await;
                }
                writer.write_all(reply.as_bytes()).await?;
            }
            Ok(())
        };
        tokio::select! {
            result = read => result,
            result = write => result,
        }
    }
}

/// Connects to the server that has the address's host name.
pub fn dial(servers: &[Server], address: &ConnectionAddr) -> io::Result<DuplexStream> {
    let ConnectionAddr::Tcp(host, _) = address else { panic!("{address} is not plain TCP") };
    let server = servers.iter().find(|server| server.state().host == host).expect("a known host");
    let mut state = server.state();
    state.connection_attempts += 1;
    if state.refuses_connections {
        return Err(io::ErrorKind::ConnectionRefused.into());
    }
    let (client_end, server_end) = tokio::io::duplex(1 << 20);
    state.connections.spawn(server.clone().serve(server_end));
    Ok(client_end)
}

pub fn slot_of(key: &str) -> u16 {
    static NUMBERS: LazyLock<HashMap<Slot, u16>> =
        LazyLock::new(|| (0..16_384).map(|number| (Slot::new(number).unwrap(), number)).collect());
    NUMBERS[&Slot::for_key(key)]
}

impl State {
    fn reply_to(&mut self, command: &[Vec<u8>], is_asking: bool) -> String {
        let text: Vec<_> = command.iter().map(|word| String::from_utf8_lossy(word)).collect();
        let words: Vec<&str> = text.iter().map(|word| &**word).collect();
        self.commands += if words[0] == "EVAL" { 2 } else { 1 };
        let keys = match words[0] {
            "EVAL" | "EVALSHA" => &words[3..3 + words[2].parse::<usize>().unwrap()],
            "SET" | "UNLINK" => &words[1..2],
            _ => &[],
        };
        if let Some(key) = keys.first() {
            if let Some(redirect) = self.redirect(key, is_asking) {
                self.redirects += usize::from(is_counter(key));
                return redirect;
            }
            if self.is_read_only {
                return "-READONLY You can't write against a read only replica.\r\n".into();
            }
        }
        match words[..] {
            ["ASKING"] => "+OK\r\n".into(),
            ["SET", key, value, ref options @ ..] => {
                let forbidding = if self.values.contains_key(key) { "NX" } else { "XX" };
                if options.contains(&forbidding) {
                    return "$-1\r\n".into();
                }
                self.values.insert(key.into(), value.parse().unwrap());
                "+OK\r\n".into()
            }
            ["UNLINK", key] => integer(self.values.remove(key).is_some().into()),
            ["EVAL", .., ""] => {
                self.has_lost_scripts = false;
                bulk("")
            }
            ["EVAL", script, ..] if script.contains("'TIME'") => {
                array([bulk("1798761600"), bulk("0")])
            }
            ["EVAL", script, ..] if script.contains("evicted_keys") => bulk("0"),
            ["EVAL", include_str!("../detect.lua"), ..] => {
                integer(keys.iter().filter(|key| self.values.contains_key(**key)).count() as i64)
            }
            ["EVALSHA", ..] if self.has_lost_scripts => "-NOSCRIPT No matching script.\r\n".into(),
            ["EVALSHA", ..] | ["EVAL", include_str!("../commands/add.lua"), ..] => {
                self.has_lost_scripts = false;
                let records = command.last().unwrap().chunks(26);
                array(keys.iter().zip(records).map(|(key, record)| {
                    self.increment(key, f64::from_le_bytes(record[..8].try_into().unwrap()) as i64)
                }))
            }
            ["CLUSTER", "SLOTS"] => array(self.slot_map.iter().map(|(slots, host)| {
                let master = array([bulk(host), integer(6379)]);
                array([integer((*slots.start()).into()), integer((*slots.end()).into()), master])
            })),
            ["SENTINEL", subcommand, ..]
                if self.forbidden.is_some_and(|start| subcommand.starts_with(start)) =>
            {
                "-NOPERM this user has no permissions\r\n".into()
            }
            ["SENTINEL", subcommand, "main"] => match (subcommand, self.master.unwrap()) {
                ("MASTER", (host, flags)) => {
                    array(["ip", host, "port", "6379", "flags", flags].map(bulk))
                }
                (_, (host, _)) => array([self.promoted.unwrap_or(host), "6379"].map(bulk)),
            },
            _ => panic!("the fake does not know {words:?}"),
        }
    }

    fn redirect(&self, key: &str, is_asking: bool) -> Option<String> {
        if self.slot_map.is_empty() || is_asking {
            return None;
        }
        let slot = slot_of(key);
        match self.slot_map.iter().find(|(slots, _)| slots.contains(&slot)) {
            None => Some("-CLUSTERDOWN Hash slot not served\r\n".into()),
            Some((_, owner)) if *owner != self.host => {
                Some(format!("-MOVED {slot} {owner}:6379\r\n"))
            }
            Some(_) => {
                let target = self.migrating_to.filter(|_| is_counter(key))?;
                Some(format!("-ASK {slot} {target}:6379\r\n"))
            }
        }
    }

    fn increment(&mut self, key: &str, amount: i64) -> String {
        self.increments.push(amount);
        let total = self.values.entry(key.into()).or_default();
        *total += amount;
        integer(*total)
    }
}

fn is_counter(key: &str) -> bool {
    !key.contains(":probe:")
}

async fn read_command(reader: &mut BufReader<impl AsyncRead + Unpin>) -> io::Result<Vec<Vec<u8>>> {
    let mut words = Vec::new();
    for _ in 0..read_length(reader).await? {
        let length = read_length(reader).await?;
        let mut word = vec![0; length + "\r\n".len()];
        reader.read_exact(&mut word).await?;
        word.truncate(length);
        words.push(word);
    }
    Ok(words)
}

/// Reads a line such as `*3` or `$5`.
async fn read_length(reader: &mut BufReader<impl AsyncRead + Unpin>) -> io::Result<usize> {
    let mut line = String::new();
    reader.read_line(&mut line).await?;
    line.trim_start_matches(['*', '$']).trim_end().parse().map_err(io::Error::other)
}

fn integer(number: i64) -> String {
    format!(":{number}\r\n")
}

fn bulk(text: &str) -> String {
    format!("${}\r\n{text}\r\n", text.len())
}

fn array(items: impl IntoIterator<Item = String>) -> String {
    let items: Vec<String> = items.into_iter().collect();
    format!("*{}\r\n{}", items.len(), items.concat())
}
