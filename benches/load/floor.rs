//! Answers `OK` to every call without decoding it, so its cost is that of the kernel and the load
//! generator. No server can be cheaper.

use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::thread;

use crate::frame::{DATA, Frame, Framer, HEADERS, LAST, PREFACE, WHOLE};

pub fn serve(port: u16) {
    for socket in TcpListener::bind(("127.0.0.1", port)).unwrap().incoming().flatten() {
        thread::spawn(move || answer(socket));
    }
}

fn answer(mut socket: TcpStream) -> io::Result<()> {
    socket.set_nodelay(true)?;
    let (mut framer, mut scratch) = (Framer::default(), vec![0; 1 << 16]);
    socket.read_exact(&mut scratch[..PREFACE.len()])?;
    framer.greet();
    while let length @ 1.. = socket.read(&mut scratch)? {
        framer.receive(&scratch[..length], |framer, Frame { kind, flags, stream, .. }| {
            if kind == DATA && flags & LAST != 0 {
                // `:status: 200` is entry 8 of the static table, and `content-type` entry 31.
                framer.put(HEADERS, WHOLE, stream, &[b"\x88\x0f\x10\x10", b"application/grpc"]);
                framer.put(DATA, 0, stream, &[&[0], &2_u32.to_be_bytes(), &[8, 1]]);
                framer.put(HEADERS, WHOLE | LAST, stream, &[b"\0\x0b", b"grpc-status", b"\x010"]);
            }
        });
        socket.write_all(&framer.outgoing)?;
        framer.outgoing.clear();
    }
    Ok(())
}
