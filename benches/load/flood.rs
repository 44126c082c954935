//! Offers more calls than a server can decide, as a fleet of Envoys does in a flood.

use std::collections::VecDeque;
use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;
use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use crate::Options;
use crate::comparisons::field;
use crate::connection::FIRST_GRPC_HEADERS;
use crate::frame::{self, Framer};
use crate::generator::{Load, USUAL};
use crate::report::median;
use crate::servers::Server;

const CONNECTIONS: usize = 32;
/// This is the default of Envoy's circuit breaker.
const MAX_OPEN_CALLS: usize = 1024;
const TICK: Duration = Duration::from_millis(1);
const CANCEL: u32 = 8;
const TRACE_HEADER: &[u8] =
    b"\x40\x0btraceparent\x3700-0102030405060708090a0b0c0d0e0f10-0102030405060708-00";

#[derive(Clone, Copy)]
struct Flood {
    /// The offered rate, as a multiple of the closed-loop rate.
    multiple: f64,
    deadline: Duration,
    /// Whether each call adds a header to HPACK's table, as an Envoy that traces does.
    is_traced: bool,
}

pub fn flood(options: &Options) {
    let servers = field(options);
    println!("\n## A flood from {CONNECTIONS} connections\n");
    println!(
        "| Server | Offered | Deadline | Traced | In time | Closed | Slowest health check, ms | Rate after | MiB |"
    );
    println!("| --- |{}", " ---: |".repeat(8));
    for (multiple, millis, is_traced) in [
        (0.5, 100, false),
        (1.3, 100, false),
        (2.0, 100, false),
        (2.0, 20, false),
        (2.0, 100, true),
    ] {
        let flood = Flood { multiple, deadline: Duration::from_millis(millis), is_traced };
        for server in &servers[1..] {
            let rounds: Vec<_> =
                (0..options.rounds.get()).map(|_| flood.round(server, options.time)).collect();
            let column = |index: usize| rounds.iter().map(move |round| round[index]);
            println!(
                "| {} | {multiple} | {millis} ms | {is_traced} | {:.2} | {} | {:.0} | {:.2} | {:.0} |",
                server.name,
                median(column(0).collect()),
                column(1).sum::<f64>(),
                column(2).fold(0.0, f64::max),
                median(column(3).collect()),
                server.resident_mib()
            );
        }
    }
}

/// Floods a server at twice its rate. Gives the share of that rate which it decided in time, and
/// whether it closed a connection.
pub fn burst(server: &Server, time: Duration) -> (f64, bool) {
    let flood = Flood { multiple: 2.0, deadline: Duration::from_millis(100), is_traced: false };
    let [in_time, closed, ..] = flood.round(server, time);
    (in_time, closed > 0.0)
}

impl Flood {
    /// Gives the decisions in time as a share of the closed-loop rate, the connections that were
    /// closed, the slowest health check, and the closed-loop rate just afterwards as a share too.
    fn round(self, server: &Server, time: Duration) -> [f64; 4] {
        let closed_loop = || {
            let run = Load { tolerates_hangs: server.is_peer, ..USUAL }.run(server.port, time / 2);
            (run.allowed + run.denied) as f64 / run.seconds
        };
        let capacity = closed_loop();
        let (tally, slowest_check) = scope(|scope| {
            let offering = scope.spawn(|| self.offer(server.port, capacity * self.multiple, time));
            let mut slowest = Duration::ZERO;
            while !offering.is_finished() && server.http_port != 0 {
                let start = Instant::now();
                assert!(server.http(std::iter::empty()).starts_with("HTTP/1.1 200"));
                slowest = slowest.max(start.elapsed());
                sleep(Duration::from_millis(50));
            }
            (offering.join().unwrap(), slowest)
        });
        let in_time = tally.decided as f64 / time.as_secs_f64() / capacity;
        [in_time, tally.closed as f64, slowest_check.as_secs_f64() * 1e3, closed_loop() / capacity]
    }

    fn offer(self, port: u16, rate: f64, time: Duration) -> Tally {
        let mut callers: Vec<_> = (0..CONNECTIONS).map(|_| Caller::connect(port, self)).collect();
        let (mut random, mut message, mut scratch) =
            (fastrand::Rng::new(), Vec::new(), vec![0; 1 << 18]);
        let (start, mut offered, mut tally) = (Instant::now(), 0, Tally::default());
        while start.elapsed() < time + self.deadline {
            let now = Instant::now();
            let due = ((now - start).min(time).as_secs_f64() * rate) as usize;
            for number in offered..due {
                USUAL.write(USUAL.keys.next(&mut random), &mut message);
                callers[number % CONNECTIONS].call(&message, now);
            }
            offered = due;
            for caller in &mut callers {
                if !caller.exchange(&mut scratch, &mut tally) {
                    tally.closed += 1;
                    *caller = Caller::connect(port, self);
                }
            }
            sleep(TICK);
        }
        tally
    }
}

#[derive(Default)]
struct Tally {
    decided: u64,
    closed: u64,
}

/// One Envoy's connection.
struct Caller {
    flood: Flood,
    socket: TcpStream,
    framer: Framer,
    /// When each call since the oldest open one was sent. One that has ended is `None`.
    calls: VecDeque<Option<Instant>>,
    oldest_stream: u32,
    open: usize,
    sent_bytes: u64,
    /// How many trace headers are in HPACK's table ahead of the usual headers.
    traces: u8,
}

impl Caller {
    fn connect(port: u16, flood: Flood) -> Self {
        let socket = TcpStream::connect(("127.0.0.1", port)).expect("the server should listen");
        socket.set_nodelay(true).unwrap();
        socket.set_nonblocking(true).unwrap();
        let mut framer = Framer::default();
        framer.outgoing.extend(frame::PREFACE);
        framer.greet();
        let calls = VecDeque::new();
        Self { flood, socket, framer, calls, oldest_stream: 1, open: 0, sent_bytes: 0, traces: 0 }
    }

    /// A call that finds no room is not sent, and Envoy would let its request through.
    fn call(&mut self, message: &[u8], now: Instant) {
        if self.open == MAX_OPEN_CALLS || self.sent_bytes + 1024 > 65_535 + self.framer.granted {
            return;
        }
        let stream = self.oldest_stream + 2 * self.calls.len() as u32;
        // The usual headers are spelled out again before the traces push them out of the table.
        if stream == 1 || self.traces == 30 {
            let timeout = format!("{}m", self.flood.deadline.as_millis());
            let parts = [
                FIRST_GRPC_HEADERS,
                b"\x40\x0cgrpc-timeout",
                &[timeout.len() as u8],
                timeout.as_bytes(),
            ];
            self.framer.put(frame::HEADERS, frame::WHOLE, stream, &parts);
            self.traces = 0;
        } else {
            let indexes = [0xc2, 0xc1, 0xc0, 0xbf, 0xbe].map(|index| index + self.traces);
            let trace: &[u8] = if self.flood.is_traced { TRACE_HEADER } else { b"" };
            self.framer.put(frame::HEADERS, frame::WHOLE, stream, &[b"\x83\x86", &indexes, trace]);
            self.traces += u8::from(self.flood.is_traced);
        }
        let length = (message.len() as u32).to_be_bytes();
        self.framer.put(frame::DATA, frame::LAST, stream, &[&[0], &length, message]);
        self.sent_bytes += message.len() as u64 + 5;
        self.calls.push_back(Some(now));
        self.open += 1;
    }

    /// Reads answers, cancels what is overdue and writes. It is false once the server has closed.
    fn exchange(&mut self, scratch: &mut [u8], tally: &mut Tally) -> bool {
        let length = match self.socket.read(scratch) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => 0,
            Ok(0) | Err(_) => return false,
            Ok(length) => length,
        };
        let (now, deadline) = (Instant::now(), self.flood.deadline);
        self.framer.receive(&scratch[..length], |_, frame| {
            let index = frame.stream.checked_sub(self.oldest_stream).map(|gap| gap as usize / 2);
            let Some(call) = index.and_then(|index| self.calls.get_mut(index)) else { return };
            let Some(sent) = *call else { return };
            // Only a decision has a message. An error has only headers.
            tally.decided += u64::from(frame.kind == frame::DATA && now - sent <= deadline);
            if frame.kind == frame::RESET
                || frame.kind == frame::HEADERS && frame.flags & frame::LAST != 0
            {
                *call = None;
                self.open -= 1;
            }
        });
        while let Some(call) =
            self.calls.pop_front_if(|call| call.is_none_or(|sent| now - sent > deadline))
        {
            if call.is_some() {
                self.framer.put(frame::RESET, 0, self.oldest_stream, &[&CANCEL.to_be_bytes()]);
                self.open -= 1;
            }
            self.oldest_stream += 2;
        }
        if !self.framer.outgoing.is_empty()
            && let Ok(length) = self.socket.write(&self.framer.outgoing)
        {
            self.framer.outgoing.drain(..length);
        }
        true
    }
}
