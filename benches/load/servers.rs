//! Starts what is measured, and reads what it uses.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::str::FromStr;
use std::sync::OnceLock;
use std::time::Duration;
use std::{fs, thread};

use tempfile::TempDir;

use crate::support::process::{Process, Signal, free_port, output, tool};
use crate::support::proxy::Proxy;
use crate::support::redis::{Cluster, Redis};

pub const CONFIG: &str = include_str!("limits.yaml");

static PROGRAM: OnceLock<PathBuf> = OnceLock::new();

/// Chooses the build of Weir that is measured. This must come before any server starts.
pub fn set_program(path: &Path) {
    PROGRAM.set(path.into()).expect("no server should have started");
}

fn program() -> &'static Path {
    PROGRAM.get_or_init(|| env!("CARGO_BIN_EXE_weir").into())
}

/// A server that somebody else started.
#[derive(Clone)]
pub struct Peer {
    name: String,
    port: u16,
    pids: Vec<u32>,
}

impl FromStr for Peer {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parse = || {
            let (name, numbers) = text.split_once('=')?;
            let mut numbers = numbers.split(',');
            let port = numbers.next()?.parse().ok()?;
            Some(Self {
                name: name.into(),
                port,
                pids: numbers.map(str::parse).collect::<Result<_, _>>().ok()?,
            })
        };
        parse().ok_or("expected NAME=PORT[,PID[,REDIS_PID]]")
    }
}

pub struct Server {
    pub name: String,
    pub port: u16,
    pub http_port: u16,
    /// The server's process, followed by those of its store.
    pub pids: Vec<u32>,
    pub redis: Vec<Redis>,
    /// Whether the server is there to be compared with this build of Weir.
    pub is_peer: bool,
    processes: Vec<Process>,
    folder: TempDir,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Store {
    Memory,
    Redis,
    /// One Redis, with a millisecond added to each round trip.
    FarRedis,
    /// A Redis Cluster of three masters.
    Cluster,
    /// twemproxy in front of three Redis servers.
    Proxy,
}

impl Store {
    /// Returns the store's URL, its Redis servers and any proxy.
    fn start(self) -> (String, Vec<Redis>, Option<Process>) {
        match self {
            Self::Memory => ("memory".into(), Vec::new(), None),
            Self::Redis => {
                let redis = Redis::start();
                (redis.url(), vec![redis], None)
            }
            Self::FarRedis => {
                let redis = Redis::start();
                (format!("redis://127.0.0.1:{}", delayed(redis.port)), vec![redis], None)
            }
            Self::Cluster => {
                let cluster = Cluster::start();
                (cluster.url(), cluster.nodes, None)
            }
            Self::Proxy => {
                let proxy = Proxy::twemproxy(false);
                (proxy.url(), proxy.shards, Some(proxy.process))
            }
        }
    }
}

impl Server {
    pub fn peer(Peer { name, port, pids }: Peer) -> Self {
        Self { port, pids, is_peer: true, ..Self::new(&name) }
    }

    fn new(name: &str) -> Self {
        Self {
            name: name.into(),
            port: free_port(),
            pids: Vec::new(),
            is_peer: false,
            http_port: 0,
            redis: Vec::new(),
            processes: Vec::new(),
            folder: TempDir::new().unwrap(),
        }
    }

    pub fn floor() -> Self {
        let mut server = Self::new("floor");
        server.start(
            Command::new(std::env::current_exe().unwrap()).arg(format!("--floor={}", server.port)),
        );
        server
    }

    pub fn weir(store: Store, config: &str, flags: &str) -> Self {
        Self::with_store(program(), "Weir", store, config, flags)
    }

    /// Another build of Weir.
    pub fn baseline(program: &Path, store: Store) -> Self {
        let name = program.file_name().unwrap_or_default().to_string_lossy();
        Self { is_peer: true, ..Self::with_store(program, &name, store, CONFIG, "") }
    }

    fn with_store(program: &Path, name: &str, store: Store, config: &str, flags: &str) -> Self {
        let name = format!("{name} {}", if store == Store::Memory { "memory" } else { "Redis" });
        let (url, redis, proxy) = store.start();
        let mut server = Self { redis, ..Self::serve(program, &name, &url, config, flags) };
        let store = server.redis.iter().map(|redis| &redis.process).chain(&proxy);
        server.pids.extend(store.map(Process::id));
        server.processes.extend(proxy);
        server
    }

    /// Weir, on a store that is running.
    pub fn on(name: &str, url: &str, config: &str, flags: &str) -> Self {
        Self::serve(program(), name, url, config, flags)
    }

    pub fn serve(program: &Path, name: &str, url: &str, config: &str, flags: &str) -> Self {
        let mut server = Self { http_port: free_port(), ..Self::new(name) };
        fs::write(server.config(), config).unwrap();
        let flags = format!(
            "serve --store {url} --grpc-addr 127.0.0.1:{} --http-addr 127.0.0.1:{} {flags}",
            server.port, server.http_port
        );
        server.start(command(program, &flags).arg("--config").arg(server.config()));
        server
    }

    fn start(&mut self, command: &mut Command) {
        self.processes.push(Process::listening(command, self.port));
        self.pids.push(self.processes[0].id());
    }

    /// Lets the server end by itself, where a drop would kill it.
    pub fn stop(mut self) {
        self.processes[0].signal(Signal::SIGTERM);
        assert!(self.processes[0].wait().success(), "{} did not stop cleanly", self.name);
    }

    pub fn config(&self) -> PathBuf {
        self.folder.path().join("limits.yaml")
    }

    pub fn named(self, suffix: &str) -> Self {
        Self { name: format!("{}, {suffix}", self.name), ..self }
    }

    /// Puts an Envoy in front. Its own CPU time is not counted.
    pub fn behind_envoy(mut self, upstream: u16) -> Self {
        fs::write(self.config(), CONFIG.split("\n---").next().unwrap()).unwrap();
        let (rls, port) = (self.port, free_port());
        let flags = format!(
            "envoy --upstream 127.0.0.1:{upstream} --rls 127.0.0.1:{rls} --listen 127.0.0.1:{port}"
        );
        let bootstrap = output(weir(&flags).arg(self.config()))
            .replace("failure_mode_deny: false", "failure_mode_deny: true");
        let mut envoy = Process::listening(
            tool("envoy").args([
                "--disable-hot-restart",
                "--concurrency",
                "1",
                "--config-yaml",
                &bootstrap,
            ]),
            port,
        );
        envoy.until("its workers start", |envoy| envoy.log().contains("starting workers"));
        self.processes.push(envoy);
        Self { port, ..self }
    }

    /// Returns the microseconds of CPU time that the server and its store have used. Either is NaN
    /// if there is no process.
    pub fn cpu(&self) -> [f64; 2] {
        let used = |pid: &u32| {
            let clock = nix::time::clock_getcpuclockid(nix::unistd::Pid::from_raw(*pid as i32));
            let time = clock.and_then(|clock| clock.now()).expect("the process should exist");
            Duration::from(time).as_secs_f64() * 1e6
        };
        let mut each = self.pids.iter().map(used);
        [each.next(), each.reduce(|sum, time| sum + time)].map(|time| time.unwrap_or(f64::NAN))
    }

    /// Returns NaN if there is no process.
    pub fn resident_mib(&self) -> f64 {
        let kib = || -> Option<f64> {
            let status = fs::read_to_string(format!("/proc/{}/status", self.pids.first()?)).ok()?;
            status.split_once("VmRSS:")?.1.split_whitespace().next()?.parse().ok()
        };
        kib().unwrap_or(f64::NAN) / 1024.0
    }

    /// Sends requests on one connection to the HTTP port, and gives the replies as they came.
    pub fn http(&self, requests: impl Iterator<Item = (String, String)>) -> String {
        let mut text: String = requests
            .map(|(line, body)| {
                format!("{line} HTTP/1.1\r\ncontent-length: {}\r\n\r\n{body}", body.len())
            })
            .collect();
        text += "GET /livez HTTP/1.1\r\nconnection: close\r\n\r\n";
        let (socket, mut replies) =
            (TcpStream::connect(("127.0.0.1", self.http_port)).unwrap(), String::new());
        thread::scope(|scope| {
            scope.spawn(|| (&socket).write_all(text.as_bytes()).unwrap());
            (&socket).read_to_string(&mut replies).unwrap();
        });
        replies
    }

    pub fn metric(&self, name: &str) -> f64 {
        let text = self.http([("GET /metrics".into(), String::new())].into_iter());
        text.lines().find_map(|line| line.strip_prefix(name)?.trim().parse().ok()).unwrap()
    }
}

pub fn weir(flags: &str) -> Command {
    command(program(), flags)
}

fn command(program: &Path, flags: &str) -> Command {
    let mut command = Command::new(program);
    command.env_clear().args(flags.split_whitespace());
    command
}

/// A port that answers 200 to any HTTP request, as an upstream or a webhook.
pub fn http_sink() -> u16 {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
    let port = listener.local_addr().unwrap().port();
    thread::spawn(move || {
        runtime.block_on(
            axum::serve(listener, axum::Router::new().fallback(async |_: bytes::Bytes| ()))
                .into_future(),
        )
    });
    port
}

/// A port that passes bytes to and from `port`, half a millisecond late each way.
fn delayed(port: u16) -> u16 {
    let relay = |mut from: TcpStream, mut to: TcpStream| {
        to.set_nodelay(true).unwrap();
        let (queue, queued) = std::sync::mpsc::channel::<(std::time::Instant, Vec<u8>)>();
        thread::spawn(move || {
            let mut bytes = vec![0; 1 << 16];
            while let Ok(length @ 1..) = from.read(&mut bytes) {
                let _ = queue.send((std::time::Instant::now(), bytes[..length].into()));
            }
        });
        thread::spawn(move || {
            queued.iter().try_for_each(|(since, bytes)| {
                thread::sleep(Duration::from_micros(500).saturating_sub(since.elapsed()));
                to.write_all(&bytes)
            })
        });
    };
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let own_port = listener.local_addr().unwrap().port();
    thread::spawn(move || {
        for near in listener.incoming().flatten() {
            let Ok(far) = TcpStream::connect(("127.0.0.1", port)) else { return };
            relay(near.try_clone().unwrap(), far.try_clone().unwrap());
            relay(far, near);
        }
    });
    own_port
}
