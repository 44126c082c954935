//! Just enough HTTP/2 to make calls. A full client would cost as much CPU as the server does.

use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;
use std::time::Instant;

use bytes::{Buf, BufMut};
use hashbrown::HashMap;

const FRAME_HEADER: usize = 9;

mod frame {
    pub const DATA: u8 = 0;
    pub const HEADERS: u8 = 1;
    pub const RESET: u8 = 3;
    pub const SETTINGS: u8 = 4;
    pub const PING: u8 = 6;
    pub const WINDOW_UPDATE: u8 = 8;
    /// The end of a stream, or on a setting or ping an acknowledgement.
    pub const LAST: u8 = 1;
    pub const WHOLE: u8 = 4;
}

#[derive(Clone, Copy, PartialEq)]
pub enum Answer {
    Allowed,
    Denied,
    Failed,
}

pub struct Connection {
    pub socket: TcpStream,
    outgoing: Vec<u8>,
    incoming: Vec<u8>,
    next_stream: u32,
    /// When each open call was due, and what it has said so far.
    open: HashMap<u32, (Instant, Answer)>,
    /// How many bytes of requests the server has room for.
    window: i64,
    unacknowledged: u32,
    is_grpc: bool,
}

impl Connection {
    pub fn open(port: u16, is_grpc: bool) -> Self {
        let socket = TcpStream::connect(("127.0.0.1", port)).expect("the server should listen");
        socket.set_nodelay(true).unwrap();
        socket.set_nonblocking(true).unwrap();
        let outgoing = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n".to_vec();
        let mut connection = Self {
            socket,
            outgoing,
            incoming: Vec::new(),
            next_stream: 1,
            open: HashMap::new(),
            window: 65_535,
            unacknowledged: 0,
            is_grpc,
        };
        connection.put(frame::SETTINGS, 0, 0, &[]);
        connection.put(frame::WINDOW_UPDATE, 0, 0, &[&(1_u32 << 24).to_be_bytes()]);
        connection
    }

    pub fn in_flight(&self) -> usize {
        self.open.len()
    }

    pub fn can_send(&self) -> bool {
        self.window > 1024
    }

    /// A gRPC message, or for plain HTTP the value of the header `x-user`.
    pub fn call(&mut self, payload: &[u8], due: Instant) {
        let stream = self.next_stream;
        self.next_stream += 2;
        self.open.insert(stream, (due, Answer::Failed));
        // The first call enters its fields in the header table, and the rest name them by number.
        let (first, later): (&[u8], &[u8]) = match self.is_grpc {
            true => (
                b"\x83\x86\x41\x05bench\x44\x3c/envoy.service.ratelimit.v3.RateLimitService/ShouldRateLimit\x5f\x10application/grpc\x40\x02te\x08trailers",
                b"\x83\x86\xc1\xc0\xbf\xbe",
            ),
            false => (b"\x82\x86\x84\x41\x05bench\x00\x06x-user", b"\x82\x86\x84\xbe\x00\x06x-user"),
        };
        let fields = if stream == 1 { first } else { later };
        if self.is_grpc {
            self.put(frame::HEADERS, frame::WHOLE, stream, &[fields]);
            self.put(
                frame::DATA,
                frame::LAST,
                stream,
                &[&[0], &(payload.len() as u32).to_be_bytes(), payload],
            );
            self.window -= payload.len() as i64 + 5;
        } else {
            self.put(
                frame::HEADERS,
                frame::WHOLE | frame::LAST,
                stream,
                &[fields, &[payload.len() as u8], payload],
            );
        }
    }

    fn put(&mut self, kind: u8, flags: u8, stream: u32, parts: &[&[u8]]) {
        self.outgoing.put_uint(parts.iter().map(|part| part.len() as u64).sum(), 3);
        self.outgoing.put_slice(&[kind, flags]);
        self.outgoing.put_u32(stream);
        parts.iter().for_each(|part| self.outgoing.put_slice(part));
    }

    pub fn flush(&mut self) {
        if !self.outgoing.is_empty() {
            match self.socket.write(&self.outgoing) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                written => {
                    drop(self.outgoing.drain(..written.expect("the server should stay connected")))
                }
            }
        }
    }

    /// Reads what has come, and reports each call that it ends with when that was due.
    pub fn receive(&mut self, scratch: &mut [u8], mut ended: impl FnMut(Instant, Answer)) {
        let length = self
            .socket
            .read(scratch)
            .ok()
            .filter(|length| *length > 0)
            .expect("the server should stay connected");
        let mut buffer = std::mem::take(&mut self.incoming);
        buffer.extend_from_slice(&scratch[..length]);
        let mut unread = &buffer[..];
        while unread.len() >= FRAME_HEADER {
            let mut header = unread;
            let (length, kind, flags, stream) =
                (header.get_uint(3) as usize, header.get_u8(), header.get_u8(), header.get_u32());
            let Some((payload, rest)) = header.split_at_checked(length) else { break };
            unread = rest;
            self.handle(kind, flags, stream, payload);
            if kind == frame::RESET || kind <= frame::HEADERS && flags & frame::LAST != 0 {
                self.open.remove(&stream).into_iter().for_each(|(due, answer)| ended(due, answer));
            }
        }
        buffer.drain(..buffer.len() - unread.len());
        self.incoming = buffer;
        if self.unacknowledged > 1 << 22 {
            let room = std::mem::take(&mut self.unacknowledged);
            self.put(frame::WINDOW_UPDATE, 0, 0, &[&room.to_be_bytes()]);
        }
    }

    fn handle(&mut self, kind: u8, flags: u8, stream: u32, mut payload: &[u8]) {
        let answer = match kind {
            // After five bytes of framing, `overall_code` is the first field.
            frame::DATA => {
                self.unacknowledged += payload.len() as u32;
                match payload.get(5..7).filter(|_| self.is_grpc) {
                    Some([8, 1]) => Answer::Allowed,
                    Some([8, 2]) => Answer::Denied,
                    _ => return,
                }
            }
            // `:status: 200` is entry 8 of the static table, and may follow a change of table size.
            frame::HEADERS if !self.is_grpc && payload.iter().take(5).any(|byte| *byte == 0x88) => {
                Answer::Allowed
            }
            frame::SETTINGS if flags == 0 => return self.put(kind, frame::LAST, 0, &[]),
            frame::PING if flags == 0 => return self.put(kind, frame::LAST, 0, &[payload]),
            frame::WINDOW_UPDATE if stream == 0 => {
                return self.window += i64::from(payload.get_u32());
            }
            _ => return,
        };
        self.open.entry(stream).and_modify(|call| call.1 = answer);
    }
}
