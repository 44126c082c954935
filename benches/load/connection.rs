//! Just enough HTTP/2 to make calls. A full client would cost as much CPU as the server does.

use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;
use std::time::Instant;

use hashbrown::HashMap;

use crate::frame::{self, Frame, Framer};

/// These add four entries to HPACK's table.
pub const FIRST_GRPC_HEADERS: &[u8] = b"\x83\x86\x41\x05bench\x44\x3c/envoy.service.ratelimit.v3.RateLimitService/ShouldRateLimit\x5f\x10application/grpc\x40\x02te\x08trailers";

pub const LEASE_KEY: &[u8] = b"weir_lease";

#[derive(Clone, Copy, PartialEq)]
pub enum Answer {
    Allowed,
    Denied,
    Failed,
}

pub struct Connection {
    pub socket: TcpStream,
    pub reads_leases: bool,
    framer: Framer,
    next_stream: u32,
    /// When each open call was due, and what it has said so far.
    open: HashMap<u32, (Instant, Answer, Option<Vec<u8>>)>,
    /// Bytes of requests so far.
    sent: u64,
    is_grpc: bool,
}

impl Connection {
    pub fn open(port: u16, is_grpc: bool) -> Self {
        let socket = TcpStream::connect(("127.0.0.1", port)).expect("the server should listen");
        socket.set_nodelay(true).unwrap();
        socket.set_nonblocking(true).unwrap();
        let mut framer = Framer::default();
        framer.outgoing.extend(frame::PREFACE);
        framer.greet();
        Self {
            socket,
            reads_leases: false,
            framer,
            next_stream: 1,
            open: HashMap::new(),
            sent: 0,
            is_grpc,
        }
    }

    pub fn in_flight(&self) -> usize {
        self.open.len()
    }

    pub fn can_send(&self) -> bool {
        self.sent + 1024 < 65_535 + self.framer.granted
    }

    /// A gRPC message, or for plain HTTP the value of the header `x-user`.
    pub fn call(&mut self, payload: &[u8], due: Instant) {
        let stream = self.next_stream;
        self.next_stream += 2;
        self.open.insert(stream, (due, Answer::Failed, None));
        // The first call enters its fields in the header table, and the rest name them by number.
        let (first, later): (&[u8], &[u8]) = if self.is_grpc {
            (FIRST_GRPC_HEADERS, b"\x83\x86\xc1\xc0\xbf\xbe")
        } else {
            (b"\x82\x86\x84\x41\x05bench\x00\x06x-user", b"\x82\x86\x84\xbe\x00\x06x-user")
        };
        let fields = if stream == 1 { first } else { later };
        if self.is_grpc {
            self.framer.put(frame::HEADERS, frame::WHOLE, stream, &[fields]);
            self.framer.put(
                frame::DATA,
                frame::LAST,
                stream,
                &[&[0], &(payload.len() as u32).to_be_bytes(), payload],
            );
            self.sent += payload.len() as u64 + 5;
        } else {
            self.framer.put(
                frame::HEADERS,
                frame::WHOLE | frame::LAST,
                stream,
                &[fields, &[payload.len() as u8], payload],
            );
        }
    }

    pub fn flush(&mut self) {
        if !self.framer.outgoing.is_empty() {
            match self.socket.write(&self.framer.outgoing) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                written => {
                    let length = written.expect("the server should stay connected");
                    self.framer.outgoing.drain(..length);
                }
            }
        }
    }

    /// Reads what has arrived, and reports each finished call with the time at which it was due
    /// and the id of its lease.
    pub fn receive(
        &mut self,
        scratch: &mut [u8],
        mut ended: impl FnMut(Instant, Answer, Option<Vec<u8>>),
    ) {
        let length = self
            .socket
            .read(scratch)
            .ok()
            .filter(|length| *length > 0)
            .expect("the server should stay connected");
        self.framer.receive(&scratch[..length], |_, frame| {
            let Frame { kind, flags, stream, .. } = frame;
            if let Some(answer) = answer_in(&frame, self.is_grpc) {
                let lease = self.reads_leases.then(|| lease_in(frame.payload)).flatten();
                self.open.entry(stream).and_modify(|call| (call.1, call.2) = (answer, lease));
            }
            let is_end = kind == frame::RESET || kind <= frame::HEADERS && flags & frame::LAST != 0;
            if is_end && let Some((due, answer, lease)) = self.open.remove(&stream) {
                ended(due, answer, lease);
            }
        });
    }
}

/// The id ends the message. Between its name and it are two tags and two lengths of one byte.
fn lease_in(message: &[u8]) -> Option<Vec<u8>> {
    Some(message[memchr::memmem::find(message, LEASE_KEY)? + LEASE_KEY.len() + 4..].to_vec())
}

fn answer_in(Frame { kind, payload, .. }: &Frame<'_>, is_grpc: bool) -> Option<Answer> {
    match (*kind, is_grpc) {
        // After five bytes of framing, `overall_code` is the first field.
        (frame::DATA, true) => match payload.get(5..7)? {
            [8, 1] => Some(Answer::Allowed),
            [8, 2] => Some(Answer::Denied),
            _ => None,
        },
        // `:status: 200` is entry 8 of the static table, and may follow a change of table size.
        (frame::HEADERS, false) => {
            payload.iter().take(5).any(|byte| *byte == 0x88).then_some(Answer::Allowed)
        }
        _ => None,
    }
}
