//! HTTP/2's frames, for the load generator and the floor.

use bytes::{Buf, BufMut};

pub const PREFACE: &[u8; 24] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";

pub const DATA: u8 = 0;
pub const HEADERS: u8 = 1;
pub const RESET: u8 = 3;
pub const SETTINGS: u8 = 4;
pub const PING: u8 = 6;
const WINDOW_UPDATE: u8 = 8;

/// The end of a stream, or on a setting or ping an acknowledgement.
pub const LAST: u8 = 1;
pub const WHOLE: u8 = 4;

pub struct Frame<'a> {
    pub kind: u8,
    pub flags: u8,
    pub stream: u32,
    pub payload: &'a [u8],
}

/// One side of a connection: what it has to send, and what flow control and pings ask of it.
#[derive(Default)]
pub struct Framer {
    pub outgoing: Vec<u8>,
    /// How many bytes of data the other side has made room for, beyond the first 65,535.
    pub granted: u64,
    incoming: Vec<u8>,
    unacknowledged: u32,
}

impl Framer {
    pub fn greet(&mut self) {
        self.put(SETTINGS, 0, 0, &[]);
        self.put(WINDOW_UPDATE, 0, 0, &[&(1_u32 << 24).to_be_bytes()]);
    }

    pub fn put(&mut self, kind: u8, flags: u8, stream: u32, parts: &[&[u8]]) {
        self.outgoing.put_uint(parts.iter().map(|part| part.len() as u64).sum(), 3);
        self.outgoing.put_slice(&[kind, flags]);
        self.outgoing.put_u32(stream);
        for part in parts {
            self.outgoing.put_slice(part);
        }
    }

    /// Takes bytes as they were read, and hands over each whole frame of a stream.
    pub fn receive(&mut self, bytes: &[u8], mut take: impl FnMut(&mut Self, Frame<'_>)) {
        let mut buffer = std::mem::take(&mut self.incoming);
        buffer.extend_from_slice(bytes);
        let mut unread = &buffer[..];
        while let Some(mut frame) = split(&mut unread) {
            self.unacknowledged += if frame.kind == DATA { frame.payload.len() as u32 } else { 0 };
            match (frame.stream, frame.kind, frame.flags) {
                (1.., ..) => take(self, frame),
                (0, SETTINGS, 0) => self.put(SETTINGS, LAST, 0, &[]),
                (0, PING, 0) => self.put(PING, LAST, 0, &[frame.payload]),
                (0, WINDOW_UPDATE, _) => self.granted += u64::from(frame.payload.get_u32()),
                _ => {}
            }
        }
        buffer.drain(..buffer.len() - unread.len());
        self.incoming = buffer;
        if self.unacknowledged > 1 << 22 {
            let room = std::mem::take(&mut self.unacknowledged);
            self.put(WINDOW_UPDATE, 0, 0, &[&room.to_be_bytes()]);
        }
    }
}

fn split<'a>(unread: &mut &'a [u8]) -> Option<Frame<'a>> {
    let (mut header, rest) = unread.split_at_checked(9)?;
    let (payload, rest) = rest.split_at_checked(header.get_uint(3) as usize)?;
    *unread = rest;
    Some(Frame { kind: header.get_u8(), flags: header.get_u8(), stream: header.get_u32(), payload })
}
