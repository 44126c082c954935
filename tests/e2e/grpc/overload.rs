//! More calls than Weir can decide in time. A stopped server stands in for a busy one: it finds all
//! the calls waiting at once, whatever the speed of the machine.

use std::collections::BTreeSet;
use std::io::{Read, Write};
use std::net::TcpStream;

use prost::Message;

use crate::harness::raw::{METHOD, framed};
use crate::harness::*;

const DATA: u8 = 0;
const HEADERS: u8 = 1;
const RST_STREAM: u8 = 3;
const WINDOW_UPDATE: u8 = 8;
const ENHANCE_YOUR_CALM: [u8; 4] = [0, 0, 0, 11];

/// A client that writes its frames by hand, so that it can send any number without waiting.
struct Caller {
    socket: TcpStream,
    outgoing: Vec<u8>,
    next_stream: u32,
    timeout: &'static str,
    /// Whether each call adds a header to HPACK's table, as an Envoy that traces does.
    is_traced: bool,
    /// How many bytes of messages it may still send.
    window: i64,
    decided: BTreeSet<u32>,
    shed: BTreeSet<u32>,
}

impl Caller {
    /// Its first call is answered, so Weir knows its timeout and it knows Weir's window.
    fn connect(weir: &Weir, timeout: &'static str, is_traced: bool) -> Self {
        let socket = TcpStream::connect(&weir.grpc).unwrap();
        let outgoing = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n".to_vec();
        let (decided, shed) = Default::default();
        let mut caller = Self {
            socket,
            outgoing,
            next_stream: 1,
            timeout,
            is_traced,
            window: 65_535,
            decided,
            shed,
        };
        caller.put(4, 0, 0, &[]);
        caller.put(WINDOW_UPDATE, 0, 0, &(1_u32 << 30).to_be_bytes());
        caller.ask("other=a");
        caller.decided.clear();
        caller
    }

    fn put(&mut self, kind: u8, flags: u8, stream: u32, payload: &[u8]) {
        self.outgoing.extend(&(payload.len() as u32).to_be_bytes()[1..]);
        self.outgoing.extend([kind, flags]);
        self.outgoing.extend(stream.to_be_bytes());
        self.outgoing.extend(payload);
    }

    fn call(&mut self, descriptors: &str) -> u32 {
        let stream = self.next_stream;
        self.next_stream += 2;
        let literal = |flags: u8, name: &str, value: &str| {
            [&[flags, name.len() as u8], name.as_bytes(), &[value.len() as u8], value.as_bytes()]
                .concat()
        };
        // A traced call takes the name `:path` from an entry that the call before it added.
        let path = format!("/{METHOD}");
        let mut block = vec![0x83, 0x86];
        if stream == 1 {
            block.extend(literal(0x40, ":path", &path));
        } else if self.is_traced {
            block.extend([&[0x7f, 0, path.len() as u8], path.as_bytes()].concat());
        } else {
            block.push(0xbe);
        }
        block.extend(literal(0, "grpc-timeout", self.timeout));
        if self.is_traced {
            block.extend(literal(0x40, "trace", &stream.to_string()));
        }
        self.put(HEADERS, 4, stream, &block);
        let message = framed(0, &request("app", descriptors).encode_to_vec());
        self.put(DATA, 1, stream, &message);
        self.window -= message.len() as i64;
        stream
    }

    fn cancel(&mut self, stream: u32) {
        self.put(RST_STREAM, 0, stream, &[0, 0, 0, 8]);
    }

    fn flush(&mut self) -> std::io::Result<()> {
        self.socket.write_all(&std::mem::take(&mut self.outgoing))
    }

    /// Sends what is waiting while the server is stopped, as far as the sockets' buffers hold it.
    fn flush_at_once(&mut self, weir: &Weir) {
        weir.process.signal(Signal::SIGSTOP);
        self.socket.set_nonblocking(true).unwrap();
        let written = self.socket.write(&self.outgoing).unwrap();
        self.outgoing.drain(..written);
        self.socket.set_nonblocking(false).unwrap();
        weir.process.signal(Signal::SIGCONT);
        self.flush().unwrap();
    }

    fn read_until(&mut self, is_done: impl Fn(&Self) -> bool) {
        while !is_done(self) {
            let mut head = [0; 9];
            self.socket.read_exact(&mut head).expect("the connection should stay open");
            let mut payload = vec![0; u32::from_be_bytes([0, head[0], head[1], head[2]]) as usize];
            self.socket.read_exact(&mut payload).unwrap();
            let stream = u32::from_be_bytes(head[5..].try_into().unwrap());
            match head[3] {
                DATA => assert!(self.decided.insert(stream)),
                RST_STREAM => assert!(payload == ENHANCE_YOUR_CALM && self.shed.insert(stream)),
                WINDOW_UPDATE if stream == 0 => {
                    self.window += i64::from(u32::from_be_bytes(payload.try_into().unwrap()))
                }
                7 => panic!("GOAWAY {payload:?}"),
                _ => {}
            }
        }
    }

    fn ask(&mut self, descriptors: &str) {
        let stream = self.call(descriptors);
        self.flush().unwrap();
        self.read_until(|caller| caller.decided.contains(&stream));
    }
}

fn used(weir: &Weir) -> u64 {
    let answer = weir.client().call(request("app", "load=a")).unwrap();
    1_000_000_000 - 1 - u64::from(answer.statuses[0].limit_remaining)
}

#[test]
fn calls_that_would_be_late_are_shed_and_the_newest_are_decided() {
    for is_traced in [false, true] {
        let weir = Weir::serve(&yearly(1), "");
        let mut caller = Caller::connect(&weir, "1u", is_traced);
        let streams: Vec<u32> = (0..1000).map(|_| caller.call("load=a")).collect();
        caller.flush_at_once(&weir);
        caller.read_until(|caller| caller.decided.len() + caller.shed.len() == streams.len());

        assert!(caller.decided.contains(&streams[999]) && !caller.shed.is_empty());
        assert!(caller.decided.is_disjoint(&caller.shed));
        assert_eq!(used(&weir), caller.decided.len() as u64);
        assert_eq!(weir.metric("weir_shed_calls_total"), caller.shed.len() as u64);
        weir.process.logged("more calls come than can be decided in time");
        caller.ask("load=a");
        assert_eq!(weir.refused("bad_framing"), 0);
    }
}

#[test]
fn a_burst_is_served_whole_if_its_callers_wait() {
    let weir = Weir::serve(&yearly(1), "");
    let mut caller = Caller::connect(&weir, "1H", false);
    for _ in 0..4000 {
        caller.call("load=a");
    }
    caller.flush_at_once(&weir);
    caller.read_until(|caller| caller.decided.len() + caller.shed.len() == 4000);
    assert_eq!((used(&weir), weir.metric("weir_shed_calls_total")), (4000, 0));
}

#[test]
fn a_caller_that_has_gone_costs_no_decision_and_keeps_its_connection_and_window() {
    for is_traced in [false, true] {
        let weir = Weir::serve(&yearly(1), "");
        let mut caller = Caller::connect(&weir, "1H", is_traced);
        let window = caller.window;
        // Each batch fits in one read, and all of them together use more than the whole window.
        for _ in 0..300 {
            let streams: Vec<u32> = (0..200).map(|_| caller.call("load=a")).collect();
            for stream in streams {
                caller.cancel(stream);
            }
            caller.ask("other=a");
            caller.read_until(|caller| caller.window > window / 4);
        }
        assert_eq!((used(&weir), weir.metric("weir_shed_calls_total")), (0, 60_000));
        assert_eq!(weir.refused("bad_framing"), 0);
    }
}

#[test]
fn a_client_that_only_opens_and_resets_streams_is_cut_off() {
    for (batch, batches) in [(1, 20_000), (500, 1000)] {
        let weir = Weir::serve(&yearly(1), "");
        let mut caller = Caller::connect(&weir, "1H", false);
        for _ in 0..batches {
            let first = caller.next_stream;
            caller.next_stream += 2 * batch;
            let streams = (first..caller.next_stream).step_by(2);
            streams.clone().for_each(|stream| caller.put(HEADERS, 4, stream, &[0x83, 0x86, 0xbe]));
            streams.for_each(|stream| caller.cancel(stream));
        }
        // The server may close the connection before all is written.
        let _ = caller.flush();
        weir.process.logged("it opens streams only to reset them");
        let _ = caller.socket.read_to_end(&mut Vec::new());
        assert_eq!(weir.ask("user=a"), "OK 0/1");
    }
}
