//! Relays that stand before the servers, and mistreat the connections that pass through them.
//!
//! A relay does only what a TCP connection can suffer. It never reorders a connection's bytes, and
//! once it has dropped some, it passes no more in that direction.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use memchr::memmem;
use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::rules::DOMAIN;
use crate::harness::RUNTIME;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Effect {
    /// Each piece waits this long.
    Delay { ms: u64 },
    /// Nothing passes until the trouble ends, and then all of it does.
    Hold,
    /// Nothing passes, and the connection is closed when the trouble ends.
    Drop,
    /// The connection is closed as soon as it carries something.
    Cut,
    /// A piece with a decision in it is kept for later, and its client's connection is closed.
    Keep,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Direction {
    Commands,
    Replies,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Connections {
    All,
    /// Every other connection, so that some replicas suffer and others do not.
    Half,
    ToShard(usize),
    /// The connections over which one Redis copies another.
    Replication,
}

#[derive(Default)]
pub struct Network {
    state: Arc<Mutex<State>>,
    listeners: JoinSet<()>,
}

#[derive(Default)]
struct State {
    trouble: Vec<Trouble>,
    /// The ports of the servers that `Connections::ToShard` chooses from.
    shards: Vec<u16>,
    /// Each piece that was kept, with its connection to the server, which is still open.
    kept: Vec<(TcpStream, Vec<u8>)>,
}

struct Trouble {
    effect: Effect,
    direction: Direction,
    connections: Connections,
    until: Instant,
    has_fired: Arc<AtomicBool>,
}

struct Connection {
    number: usize,
    server: u16,
    is_replication: AtomicBool,
    state: Arc<Mutex<State>>,
}

impl Network {
    /// Starts a relay to the server on this port, and returns the relay's port.
    pub fn relay(&mut self, server: u16) -> u16 {
        let listener = RUNTIME.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let port = listener.local_addr().unwrap().port();
        let state = self.state.clone();
        let accept = async move {
            for number in 0.. {
                let (client, _) = listener.accept().await.unwrap();
                let is_replication = AtomicBool::new(false);
                let connection =
                    Connection { number, server, is_replication, state: state.clone() };
                tokio::spawn(connection.relay(client));
            }
        };
        self.listeners.spawn_on(accept, RUNTIME.handle());
        port
    }

    pub fn set_shards(&self, ports: Vec<u16>) {
        self.state.lock().shards = ports;
    }

    /// Starts some trouble, and returns a flag that is set once it has met traffic.
    pub fn disturb(
        &self,
        effect: Effect,
        direction: Direction,
        connections: Connections,
        duration: Duration,
    ) -> Arc<AtomicBool> {
        let has_fired = Arc::new(AtomicBool::new(false));
        let until = Instant::now() + duration;
        let trouble =
            Trouble { effect, direction, connections, until, has_fired: has_fired.clone() };
        self.state.lock().trouble.push(trouble);
        has_fired
    }

    /// Ends the trouble that was started last.
    pub fn end_latest(&self) {
        self.state.lock().trouble.pop();
    }

    /// Waits until all trouble has run its course.
    pub fn wait_until_calm(&self) {
        let end = self.state.lock().trouble.iter().map(|trouble| trouble.until).max();
        if let Some(end) = end {
            std::thread::sleep(end.saturating_duration_since(Instant::now()));
        }
        self.state.lock().trouble.clear();
    }

    pub fn kept_count(&self) -> usize {
        self.state.lock().kept.len()
    }

    /// Sends the pieces that were kept, and returns whether a server answered any of them.
    pub fn deliver_kept(&self) -> bool {
        let kept = std::mem::take(&mut self.state.lock().kept);
        let mut was_answered = false;
        for (mut server, piece) in kept {
            let exchange = async {
                server.write_all(&piece).await?;
                server.read_u8().await
            };
            let answer =
                RUNTIME.block_on(async { timeout(Duration::from_secs(1), exchange).await });
            was_answered |= matches!(answer, Ok(Ok(_)));
        }
        was_answered
    }
}

impl Connection {
    async fn relay(self, mut client: TcpStream) -> io::Result<()> {
        let mut server = TcpStream::connect(("127.0.0.1", self.server)).await?;
        client.set_nodelay(true)?;
        server.set_nodelay(true)?;
        let (from_client, to_client) = client.split();
        let (from_server, to_server) = server.split();
        let kept = tokio::select! {
            kept = self.forward(Direction::Commands, from_client, to_server) => kept?,
            kept = self.forward(Direction::Replies, from_server, to_client) => kept?,
        };
        if let Some(piece) = kept {
            self.state.lock().kept.push((server, piece));
        }
        Ok(())
    }

    /// Copies one direction until the connection should close. It returns a piece that is to be kept.
    async fn forward(
        &self,
        direction: Direction,
        mut source: ReadHalf<'_>,
        mut target: WriteHalf<'_>,
    ) -> io::Result<Option<Vec<u8>>> {
        let mut piece = Vec::with_capacity(1 << 16);
        while source.read_buf(&mut piece).await? > 0 {
            if direction == Direction::Commands && memmem::find(&piece, b"PSYNC").is_some() {
                self.is_replication.store(true, SeqCst);
            }
            match self.trouble_for(direction, &piece) {
                None => {}
                Some((Effect::Delay { ms }, _)) => sleep(Duration::from_millis(ms)).await,
                Some((Effect::Hold, until)) => sleep_until(until).await,
                Some((Effect::Drop, until)) => {
                    sleep_until(until).await;
                    break;
                }
                Some((Effect::Cut, _)) => break,
                Some((Effect::Keep, _)) => return Ok(Some(piece)),
            }
            target.write_all(&piece).await?;
            piece.clear();
        }
        Ok(None)
    }

    /// Finds the newest trouble that applies to this piece, and when it ends.
    fn trouble_for(&self, direction: Direction, piece: &[u8]) -> Option<(Effect, Instant)> {
        let state = self.state.lock();
        for trouble in state.trouble.iter().rev() {
            let is_chosen = match trouble.connections {
                Connections::All => true,
                Connections::Half => self.number.is_multiple_of(2),
                Connections::ToShard(shard) => {
                    state.shards[shard % state.shards.len()] == self.server
                }
                Connections::Replication => self.is_replication.load(SeqCst),
            };
            let is_spared =
                trouble.effect == Effect::Keep && memmem::find(piece, DOMAIN.as_bytes()).is_none();
            let is_active = trouble.direction == direction && Instant::now() < trouble.until;
            if is_active && is_chosen && !is_spared {
                trouble.has_fired.store(true, SeqCst);
                return Some((trouble.effect, trouble.until));
            }
        }
        None
    }
}
