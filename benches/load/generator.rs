//! Makes calls on one thread, flat out or at a fixed rate, and times them.

use std::os::fd::AsFd;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, ppoll};

use crate::connection::{Answer, Connection, LEASE_KEY};

/// A server that has said nothing for this long has failed.
const SILENCE: Duration = Duration::from_secs(20);
/// Where hangs are tolerated, the open calls are given up after this much silence.
const HANG: Duration = Duration::from_secs(2);
/// Any HTTP/2 server is likely to allow this many streams on one connection.
const MAX_STREAMS: usize = 100;

#[derive(Clone, Copy)]
pub enum Pace {
    /// This many calls in flight on each of this many connections.
    FlatOut { in_flight: usize, connections: usize },
    /// Calls a second, over four connections.
    Rate(u32),
}

#[derive(Clone, Copy)]
pub enum Keys {
    Among(u64),
    Only(u64),
    /// Each call has a key that has never been used.
    Fresh,
}

#[derive(Clone, Copy)]
pub struct Load {
    /// `None` sends plain HTTP requests, for Envoy.
    pub domain: Option<&'static str>,
    /// In a value, `$` stands for the call's key.
    pub descriptors: &'static [&'static [(&'static str, &'static str)]],
    pub keys: Keys,
    pub pace: Pace,
    pub max_calls: u64,
    /// Whether each lease is returned at once. The two calls then count as one.
    pub ends_leases: bool,
    /// Whether calls that are never answered are given up, where they would end the benchmark.
    pub tolerates_hangs: bool,
}

pub const USUAL: Load = Load {
    domain: Some("bench"),
    descriptors: &[&[("user", "$")]],
    keys: Keys::Among(10_000),
    pace: Pace::FlatOut { in_flight: 64, connections: 4 },
    max_calls: 100_000_000,
    ends_leases: false,
    tolerates_hangs: false,
};

#[derive(Default)]
pub struct Run {
    pub allowed: u64,
    pub denied: u64,
    /// When each call that failed was due.
    pub failed_at: Vec<Instant>,
    pub seconds: f64,
    /// The latencies in nanoseconds, sorted.
    latencies: Vec<u32>,
}

impl Run {
    pub fn failed(&self) -> u64 {
        self.failed_at.len() as u64
    }

    pub fn calls(&self) -> f64 {
        self.latencies.len() as f64
    }

    pub fn quantile_ms(&self, quantile: f64) -> f64 {
        f64::from(self.latencies[((self.calls() - 1.0) * quantile) as usize]) / 1e6
    }
}

impl Load {
    pub fn run(&self, port: u16, time: Duration) -> Run {
        let (in_flight, count, gap) = match self.pace {
            Pace::FlatOut { in_flight, connections } => (in_flight, connections, None),
            Pace::Rate(rate) => (MAX_STREAMS, 4, Some(Duration::from_secs(1) / rate)),
        };
        let mut connections: Vec<Connection> =
            (0..count).map(|_| Connection::open(port, self.domain.is_some())).collect();
        let (mut run, mut random, mut payload, mut scratch) =
            (Run::default(), fastrand::Rng::new(), Vec::new(), vec![0; 1 << 16]);
        let (start, mut sent) = (Instant::now(), 0);
        let mut ends = Vec::new();
        for connection in &mut connections {
            connection.reads_leases = self.ends_leases;
        }
        loop {
            let now = Instant::now();
            // At a fixed rate, a call that leaves late is still timed from when it was due.
            let due = |sent: u64| {
                Some(gap.map_or(now, |gap| start + gap * sent as u32))
                    .filter(|due| *due < start + time && sent < self.max_calls)
            };
            let has_room = |connection: &Connection| {
                connection.in_flight() < in_flight && connection.can_send()
            };
            connections.rotate_left(1);
            for connection in &mut connections {
                while let Some(due) = due(sent).filter(|due| *due <= now && has_room(connection)) {
                    self.write(self.keys.next(&mut random), &mut payload);
                    connection.call(&payload, due);
                    sent += 1;
                }
                connection.flush();
            }
            if due(sent).is_none()
                && connections.iter().all(|connection| connection.in_flight() == 0)
            {
                break;
            }

            let next = due(sent)
                .filter(|_| connections.iter().any(has_room))
                .map(|due| due.saturating_duration_since(Instant::now()));
            let mut sockets: Vec<PollFd<'_>> = connections
                .iter()
                .map(|connection| PollFd::new(connection.socket.as_fd(), PollFlags::POLLIN))
                .collect();
            let silence = if self.tolerates_hangs { HANG } else { SILENCE };
            let ready = ppoll(&mut sockets, Some(next.unwrap_or(silence).into()), None).unwrap();
            if ready == 0 && next.is_none() {
                assert!(self.tolerates_hangs, "the server has stopped answering");
                break;
            }
            let readable: Vec<bool> =
                sockets.iter().map(|socket| socket.any() == Some(true)).collect();
            for (connection, _) in
                connections.iter_mut().zip(readable).filter(|(_, readable)| *readable)
            {
                let now = Instant::now();
                connection.receive(&mut scratch, |due, answer, lease| {
                    if let Some(id) = lease {
                        return ends.push((due, id));
                    }
                    run.latencies.push((now - due).as_nanos().try_into().unwrap_or(u32::MAX));
                    match answer {
                        Answer::Allowed => run.allowed += 1,
                        Answer::Denied => run.denied += 1,
                        Answer::Failed => run.failed_at.push(due),
                    }
                });
                for (due, id) in ends.drain(..) {
                    self.write_end(&id, &mut payload);
                    connection.call(&payload, due);
                }
            }
        }
        run.seconds = start.elapsed().as_secs_f64();
        run.latencies.sort_unstable();
        run
    }

    fn write_end(&self, id: &[u8], out: &mut Vec<u8>) {
        out.clear();
        field(out, 1, |out| out.extend(self.domain.unwrap_or_default().bytes()));
        field(out, 2, |out| {
            field(out, 1, |out| {
                field(out, 1, |out| out.extend(LEASE_KEY));
                field(out, 2, |out| out.extend(id));
            })
        });
    }

    pub fn write(&self, key: u64, out: &mut Vec<u8>) {
        let mut digits = itoa::Buffer::new();
        let key = digits.format(key);
        out.clear();
        let Some(domain) = self.domain else { return out.extend(key.bytes()) };
        let text = |out: &mut Vec<u8>, number, text: &str| {
            field(out, number, |out| out.extend(text.bytes()))
        };
        text(out, 1, domain);
        for entries in self.descriptors {
            field(out, 2, |out| {
                for (name, value) in *entries {
                    field(out, 1, |out| {
                        text(out, 1, name);
                        match value.strip_suffix('$') {
                            Some(start) => field(out, 2, |out| {
                                out.extend([start, key].map(str::bytes).into_iter().flatten())
                            }),
                            None => text(out, 2, value),
                        }
                    });
                }
            });
        }
    }
}

/// A length-delimited protobuf field. Every one here is under 128 bytes.
fn field(out: &mut Vec<u8>, number: u8, content: impl FnOnce(&mut Vec<u8>)) {
    out.extend([number << 3 | 2, 0]);
    let start = out.len();
    content(out);
    out[start - 1] = (out.len() - start) as u8;
}

impl Keys {
    pub fn next(self, random: &mut fastrand::Rng) -> u64 {
        static USED: AtomicU64 = AtomicU64::new(10_000_000);
        match self {
            Self::Among(count) => random.u64(..count),
            Self::Only(key) => key,
            Self::Fresh => USED.fetch_add(1, Relaxed),
        }
    }
}
