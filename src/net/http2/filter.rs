//! Follows the frames that a client sends, and gives every call an `:authority` that `h2` accepts.
//!
//! `h2` resets a stream whose authority is not valid in a URI, and has no option to allow one. But
//! Envoy sends its cluster's name, such as `outbound|8081||weir`, and gRPC's C library sends a Unix
//! socket's path. Weir has no use for the authority, so it replaces every one.
//!
//! A client spells its authority out once and then refers to it. So the usual call is only looked
//! at, where it lies in `h2`'s buffer, and is not copied.

use bytes::{Buf, BufMut, BytesMut};

use super::hpack::Table;

pub const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
/// Envoy passes on an end user's trace headers, and can be set to take 8 MiB of them. To refuse the
/// call would be to let the request through.
pub const MAX_HEADER_BYTES: usize = 9 << 20;

const HEAD_BYTES: usize = 9;
/// HTTP/2's default, which Weir does not raise.
const MAX_PAYLOAD_BYTES: usize = 16_384;
const PRIORITY_BYTES: usize = 5;

const HEADERS: u8 = 1;
const CONTINUATION: u8 = 9;

const END_STREAM: u8 = 0x01;
const END_HEADERS: u8 = 0x04;
const PADDED: u8 = 0x08;
const PRIORITY: u8 = 0x20;

#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum FilterError {
    #[error("a call's headers are over {} MiB", MAX_HEADER_BYTES >> 20)]
    HeadersTooLarge,
    #[error("a call's headers are not in valid HTTP/2 frames")]
    BadFrame,
}

pub struct Filter {
    /// How much is still to come of the preface, or of a frame that has no headers.
    passing: usize,
    /// What has been read but cannot be judged until more comes.
    held: BytesMut,
    /// The header block that is being collected from several frames.
    block: Option<Block>,
    table: Table,
    newest_stream: u32,
    streams: u32,
}

struct Block {
    first: Head,
    bytes: Vec<u8>,
    /// This includes the frames' heads, so that a run of empty frames comes to an end too.
    wire_size: usize,
}

/// The start of a frame.
#[derive(Clone, Copy)]
struct Head {
    length: usize,
    kind: u8,
    flags: u8,
    stream: u32,
}

impl Default for Filter {
    fn default() -> Self {
        Self {
            passing: PREFACE.len(),
            held: BytesMut::new(),
            block: None,
            table: Table::default(),
            newest_stream: 0,
            streams: 0,
        }
    }
}

impl Filter {
    /// Takes the next bytes of the connection, and gives how many at their start pass unchanged.
    /// What becomes of the rest is added to `output`, now or when more has come.
    pub fn feed(&mut self, bytes: &[u8], output: &mut BytesMut) -> Result<usize, FilterError> {
        let unchanged = if self.held.is_empty() { self.pass_unchanged(bytes) } else { 0 };
        if unchanged < bytes.len() {
            self.held.extend_from_slice(&bytes[unchanged..]);
            let mut held = std::mem::take(&mut self.held);
            self.rewrite(&mut held, output)?;
            self.held = held;
        }
        Ok(unchanged)
    }

    /// How many streams the client has opened, in what has been passed on.
    pub fn streams(&self) -> u32 {
        self.streams
    }

    /// Steps over frames up to the first whose headers must change or have not all come.
    fn pass_unchanged(&mut self, bytes: &[u8]) -> usize {
        if self.block.is_some() {
            return 0;
        }
        let mut rest = bytes;
        loop {
            let step = self.passing.min(rest.len());
            self.passing -= step;
            rest = &rest[step..];
            let Some(head) = Head::parse(rest) else { break };
            if head.kind == HEADERS {
                let fragment = head.payload(rest).and_then(|payload| head.fragment(payload));
                let whole_block = fragment.filter(|_| head.has(END_HEADERS));
                if !whole_block.is_some_and(|block| self.table.try_pass(block)) {
                    break;
                }
                self.count_stream(head);
            }
            self.passing = HEAD_BYTES + head.length;
        }
        bytes.len() - rest.len()
    }

    /// Moves all that it can from `input` to `output`.
    fn rewrite(&mut self, input: &mut BytesMut, output: &mut BytesMut) -> Result<(), FilterError> {
        loop {
            let unchanged = self.pass_unchanged(input);
            output.extend_from_slice(&input[..unchanged]);
            input.advance(unchanged);

            let Some(head) = Head::parse(input) else { return Ok(()) };
            let is_expected = match &self.block {
                Some(block) => head.kind == CONTINUATION && head.stream == block.first.stream,
                None => head.kind == HEADERS,
            };
            if !is_expected || head.length > MAX_PAYLOAD_BYTES {
                return Err(FilterError::BadFrame);
            }
            let Some(payload) = head.payload(input) else { return Ok(()) };
            self.collect(head, payload, output)?;
            input.advance(HEAD_BYTES + head.length);
        }
    }

    /// Adds a frame to its header block, and writes the block once it is whole.
    fn collect(
        &mut self,
        head: Head,
        payload: &[u8],
        output: &mut BytesMut,
    ) -> Result<(), FilterError> {
        let mut block =
            self.block.take().unwrap_or(Block { first: head, bytes: Vec::new(), wire_size: 0 });
        block.wire_size += HEAD_BYTES + head.length;
        if block.wire_size > MAX_HEADER_BYTES {
            return Err(FilterError::HeadersTooLarge);
        }
        block.bytes.extend_from_slice(head.fragment(payload).ok_or(FilterError::BadFrame)?);
        if head.has(END_HEADERS) {
            write_block(block.first, &self.table.rewrite(&block.bytes), output);
            self.count_stream(head);
        } else {
            self.block = Some(block);
        }
        Ok(())
    }

    /// A block on a stream that is already open holds trailers.
    fn count_stream(&mut self, head: Head) {
        if head.stream > self.newest_stream {
            self.newest_stream = head.stream;
            self.streams += 1;
        }
    }
}

/// Leaves out padding and priority, which mean nothing to `h2`.
fn write_block(first: Head, mut block: &[u8], output: &mut BytesMut) {
    let (mut kind, mut flags) = (HEADERS, first.flags & END_STREAM);
    loop {
        let (fragment, rest) = block.split_at(block.len().min(MAX_PAYLOAD_BYTES));
        output.put_uint(fragment.len() as u64, 3);
        output.put_u8(kind);
        output.put_u8(if rest.is_empty() { flags | END_HEADERS } else { flags });
        output.put_u32(first.stream);
        output.put_slice(fragment);
        if rest.is_empty() {
            return;
        }
        (block, kind, flags) = (rest, CONTINUATION, 0);
    }
}

impl Head {
    fn parse(bytes: &[u8]) -> Option<Self> {
        let [a, b, c, kind, flags, stream @ ..] = *bytes.first_chunk::<HEAD_BYTES>()?;
        Some(Self {
            length: u32::from_be_bytes([0, a, b, c]) as usize,
            kind,
            flags,
            stream: u32::from_be_bytes(stream) & 0x7fff_ffff,
        })
    }

    fn has(self, flag: u8) -> bool {
        self.flags & flag != 0
    }

    /// The payload of the frame that starts `bytes`, if all of it has come.
    fn payload(self, bytes: &[u8]) -> Option<&[u8]> {
        bytes.get(HEAD_BYTES..HEAD_BYTES + self.length).filter(|_| self.length <= MAX_PAYLOAD_BYTES)
    }

    /// The part of a payload that belongs to the header block.
    fn fragment(self, mut payload: &[u8]) -> Option<&[u8]> {
        if self.kind == HEADERS && self.has(PADDED) {
            let padding = usize::from(*payload.split_off_first()?);
            payload = &payload[..payload.len().checked_sub(padding)?];
        }
        if self.kind == HEADERS && self.has(PRIORITY) {
            payload = payload.get(PRIORITY_BYTES..)?;
        }
        Some(payload)
    }
}
