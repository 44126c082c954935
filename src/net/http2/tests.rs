//! Holds the frame reader to `h2`'s own decoder, behind a client that uses every freedom of HPACK.

use std::collections::VecDeque;

use bytes::BufMut;
use fastrand::Rng;
use tokio::io::AsyncWriteExt;

use super::reader::{FrameReader, Violation};
use super::stream::{FilteredStream, Shared};
use crate::net::RefusalRecorder;

const HUFFMAN_AUTHORITY: &[u8] = b"\xb8\x3b\x53\x39\xec\x32\x7d\x7f";
/// Characters with short and long Huffman codes, of which only `0` is valid in an authority.
const CODES: [(char, &str); 4] =
    [('0', "00000"), ('/', "011000"), ('|', "11111111100"), ('^', "11111111111100")];

/// An HPACK encoder that makes each choice at random, and keeps its table as the RFC says.
struct Encoder {
    rng: Rng,
    table: VecDeque<(&'static str, String)>,
    capacity: usize,
}

impl Encoder {
    fn field(&mut self, name: &'static str, value: &str, block: &mut Vec<u8>) {
        let same = self.table.iter().position(|entry| entry.0 == name && entry.1 == value);
        match same {
            Some(index) if self.rng.u8(..8) > 0 => return integer(0x80, 7, 62 + index, block),
            _ if (name, value) == (":authority", "") => return block.push(0x81),
            _ => {}
        }
        let (flags, bits) = [(0x40, 6), (0x40, 6), (0x00, 4), (0x10, 4)][self.rng.usize(..4)];
        match (self.rng.u8(..4), self.table.iter().rposition(|entry| entry.0 == name)) {
            (0, Some(index)) => integer(flags, bits, 62 + index, block),
            (1, _) if name == ":authority" => integer(flags, bits, 1, block),
            (2, _) if name == ":authority" => {
                block.push(flags);
                string(true, HUFFMAN_AUTHORITY, block);
            }
            _ => {
                block.push(flags);
                string(false, name.as_bytes(), block);
            }
        }
        match self.rng.bool() {
            true => string(true, &huffman(value), block),
            false => string(false, value.as_bytes(), block),
        }
        if flags == 0x40 {
            self.table.push_front((name, value.to_owned()));
            self.evict();
        }
    }

    fn resize(&mut self, block: &mut Vec<u8>) {
        self.capacity = self.rng.usize(..=4096);
        integer(0x20, 5, self.capacity, block);
        self.evict();
    }

    fn evict(&mut self) {
        let size = |entry: &(&str, String)| 32 + entry.0.len() + entry.1.len();
        while self.table.iter().map(size).sum::<usize>() > self.capacity {
            self.table.pop_back();
        }
    }

    fn text(&mut self, length: usize) -> String {
        (0..length).map(|_| CODES[self.rng.usize(..CODES.len())].0).collect()
    }

    /// Cuts a block into up to four frames, or more if it is long. The first may be padded.
    fn frames(&mut self, stream: u32, mut block: &[u8], wire: &mut Vec<u8>) {
        let (mut kind, mut cuts) = (1, self.rng.usize(..4));
        loop {
            let wanted = if cuts > 0 { self.rng.usize(..=block.len()) } else { block.len() };
            cuts = cuts.saturating_sub(1);
            let mut payload = block.split_off(..wanted.min(16_000)).unwrap().to_vec();
            let mut flags = if block.is_empty() { 0x04 } else { 0 };
            if kind == 1 && self.rng.bool() {
                flags |= 0x28;
                payload = [&[3, 0, 0, 0, 0, 9][..], &payload, &[0; 3]].concat();
            }
            wire.extend(frame(kind, flags, stream, &payload));
            if block.is_empty() {
                return;
            }
            kind = 9;
        }
    }
}

fn integer(flags: u8, bits: u32, value: usize, block: &mut Vec<u8>) {
    let max = (1 << bits) - 1;
    block.push(flags | value.min(max) as u8);
    if let Some(rest) = value.checked_sub(max) {
        prost::encoding::encode_varint(rest as u64, block);
    }
}

fn string(is_huffman: bool, bytes: &[u8], block: &mut Vec<u8>) {
    integer(u8::from(is_huffman) << 7, 7, bytes.len(), block);
    block.extend(bytes);
}

fn huffman(text: &str) -> Vec<u8> {
    let code = |wanted| CODES.iter().find(|(character, _)| *character == wanted).unwrap().1;
    let mut bits: String = text.chars().map(code).collect();
    while !bits.len().is_multiple_of(8) {
        bits.push('1');
    }
    (0..bits.len()).step_by(8).map(|at| u8::from_str_radix(&bits[at..at + 8], 2).unwrap()).collect()
}

fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    let mut frame = Vec::new();
    frame.put_uint(payload.len() as u64, 3);
    frame.extend([kind, flags]);
    frame.put_u32(stream);
    frame.extend(payload);
    frame
}

/// A connection's bytes, and the `trace` header of each of its calls.
fn connection(seed: u64) -> (Vec<u8>, Vec<String>) {
    let mut encoder = Encoder { rng: Rng::with_seed(seed), table: VecDeque::new(), capacity: 4096 };
    let authorities = [0, 1, 1, 40, 200, 5000].map(|length| encoder.text(length));
    let old_traces = [0, 3, 30, 55, 300].map(|length| encoder.text(length));
    let (mut wire, mut traces) = (frame(4, 0, 0, &[]), Vec::new());
    for stream in (1..400).step_by(2) {
        let mut block = Vec::new();
        if encoder.rng.u8(..40) == 0 {
            encoder.resize(&mut block);
        }
        // These are `:method: POST`, and then `:scheme: http` and `:path: /`.
        block.push(0x83);
        let authority = &authorities[encoder.rng.usize(..authorities.len())];
        encoder.field(":authority", authority, &mut block);
        block.extend([0x86, 0x84]);
        let trace = match encoder.rng.usize(..100) {
            0 => encoder.text(20_000),
            1..50 => encoder.text(55),
            pick => old_traces[pick % old_traces.len()].clone(),
        };
        encoder.field("trace", &trace, &mut block);
        traces.push(trace);
        encoder.frames(stream, &block, &mut wire);
        // A body that looks like headers must pass unchanged.
        wire.extend(frame(0, 1, stream, &frame(1, 4, stream, &[0x81])));
    }
    (wire, traces)
}

#[tokio::test]
async fn every_call_arrives_whole_whatever_its_authority_and_wherever_it_is_cut() {
    for seed in 0..24 {
        let (wire, traces) = connection(seed);
        // The pipe's size decides where the reads end.
        let (reader, mut writer) = tokio::io::simplex([7, 61, 1000, 100_000][seed as usize % 4]);
        let sending = tokio::spawn(async move { writer.write_all(&wire).await.map(|()| writer) });

        let shared = Shared::default();
        let refusals = RefusalRecorder { port: Default::default(), peer: String::new() };
        let socket = tokio::io::join(reader, tokio::io::sink());
        let stream = FilteredStream::new(socket, &[], &shared, &refusals).unwrap();
        let mut server = h2::server::handshake(stream).await.unwrap();
        let mut open = Vec::new();
        for (number, trace) in traces.iter().enumerate() {
            let (request, responder) = server.accept().await.unwrap().unwrap();
            assert_eq!(responder.stream_id().as_u32(), 2 * number as u32 + 1, "seed {seed}");
            assert_eq!(request.headers()["trace"], trace, "seed {seed}, call {number}");
            open.push((request, responder));
        }
        for (mut request, responder) in open.drain(..traces.len() - 1) {
            let body = request.body_mut().data().await.unwrap().unwrap();
            assert_eq!(body, frame(1, 4, responder.stream_id().as_u32(), &[0x81]));
        }
        sending.abort();
    }
}

#[test]
fn only_a_call_that_spells_out_its_authority_is_rewritten() {
    let mut reader = FrameReader::default();
    for (sent, expected, changes_table) in [
        (&b"\x83\x41\x03a|b"[..], &b"\x83\x41\x01x"[..], true),
        (b"\x83\xbe", b"\x83\xbe", false),
        (b"\x83\x81", b"\x83\x01\x01x", false),
        (b"\x20\x83", b"\x20\x83", true),
    ] {
        let read = reader.next(&mut frame(1, 4, 1, sent)[..].into()).unwrap().unwrap();
        assert_eq!(
            (&read.bytes[..], read.changes_table),
            (&frame(1, 4, 1, expected)[..], changes_table)
        );
    }
}

#[test]
fn a_header_block_that_never_ends_or_is_interrupted_is_refused() {
    let start = frame(1, 0, 1, &[0x83]);
    for (next, expected) in [
        (frame(9, 0, 1, &[0x83; 16_384]).repeat(600), Violation::HeadersTooLarge),
        (frame(9, 0, 1, &[]).repeat(1_100_000), Violation::HeadersTooLarge),
        (frame(9, 4, 3, &[]), Violation::BadFrame),
        (frame(0, 0, 1, &[]), Violation::BadFrame),
        (frame(9, 4, 1, &[0x83; 16_385]), Violation::BadFrame),
    ] {
        let bytes = [&start[..], &next].concat();
        assert_eq!(FrameReader::default().next(&mut bytes[..].into()), Err(expected));
    }
}
