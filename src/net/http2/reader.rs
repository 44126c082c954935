//! Cuts what a client sends into frames, and gives every call an `:authority` that `h2` accepts.
//!
//! `h2` resets a stream whose authority is not valid in a URI, and has no option to allow one. But
//! Envoy sends its cluster's name, such as `outbound|8081||weir`, and gRPC's C library sends a Unix
//! socket's path. Weir has no use for the authority, so it replaces every one. A client spells its
//! authority out once and then refers to it, so the usual call needs no change.

use bytes::BytesMut;

use super::frame::{
    self, CONTINUATION, END_HEADERS, END_STREAM, HEAD_BYTES, HEADERS, Head, MAX_PAYLOAD_BYTES,
    PADDED, PRIORITY,
};
use super::hpack::Table;

/// Envoy passes on an end user's trace headers, and can be set to take 8 MiB of them. To refuse the
/// call would be to let the request through.
pub const MAX_HEADER_BYTES: usize = 9 << 20;
const PRIORITY_BYTES: usize = 5;

/// Why a client is cut off before `h2` has seen what it sent.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum Violation {
    #[error("a call's headers are over {} MiB", MAX_HEADER_BYTES >> 20)]
    HeadersTooLarge,
    #[error("its HTTP/2 frames are not valid")]
    BadFrame,
    #[error("it opens streams only to reset them")]
    RapidReset,
}

/// One frame, or all the frames of one header block.
#[derive(Debug, PartialEq)]
pub struct Frame {
    pub head: Head,
    pub bytes: BytesMut,
    /// Whether these are headers that later ones depend on, through HPACK's table.
    pub changes_table: bool,
}

#[derive(Default)]
pub struct FrameReader {
    /// The header block that is being collected from several frames.
    block: Option<Block>,
    table: Table,
}

struct Block {
    first: Head,
    bytes: Vec<u8>,
    /// This includes the frames' heads, so that a run of empty frames comes to an end too.
    wire_size: usize,
}

impl FrameReader {
    /// Takes the next frame from `input`, if all of it has come.
    pub fn next(&mut self, input: &mut BytesMut) -> Result<Option<Frame>, Violation> {
        while let Some(head) = Head::parse(input) {
            let is_expected = match &self.block {
                Some(block) => head.kind == CONTINUATION && head.stream == block.first.stream,
                None => head.kind != CONTINUATION,
            };
            if !is_expected || head.length > MAX_PAYLOAD_BYTES {
                return Err(Violation::BadFrame);
            }
            if input.len() < HEAD_BYTES + head.length {
                break;
            }
            let bytes = input.split_to(HEAD_BYTES + head.length);
            if head.kind != HEADERS && head.kind != CONTINUATION {
                return Ok(Some(Frame { head, bytes, changes_table: false }));
            }
            if let Some(frame) = self.read_headers(head, bytes)? {
                return Ok(Some(frame));
            }
        }
        Ok(None)
    }

    fn read_headers(&mut self, head: Head, bytes: BytesMut) -> Result<Option<Frame>, Violation> {
        let fragment = fragment(head, &bytes[HEAD_BYTES..]).ok_or(Violation::BadFrame)?;
        if head.kind == HEADERS && head.has(END_HEADERS) && self.table.try_pass(fragment) {
            return Ok(Some(Frame { head, bytes, changes_table: self.table.take_changed() }));
        }
        let mut block =
            self.block.take().unwrap_or(Block { first: head, bytes: Vec::new(), wire_size: 0 });
        block.wire_size += bytes.len();
        if block.wire_size > MAX_HEADER_BYTES {
            return Err(Violation::HeadersTooLarge);
        }
        block.bytes.extend_from_slice(fragment);
        if !head.has(END_HEADERS) {
            self.block = Some(block);
            return Ok(None);
        }
        let bytes = write_block(block.first, &self.table.rewrite(&block.bytes));
        Ok(Some(Frame { head: block.first, bytes, changes_table: self.table.take_changed() }))
    }
}

/// The part of a payload that belongs to the header block.
fn fragment(head: Head, mut payload: &[u8]) -> Option<&[u8]> {
    if head.kind == HEADERS && head.has(PADDED) {
        let padding = usize::from(*payload.split_off_first()?);
        payload = &payload[..payload.len().checked_sub(padding)?];
    }
    if head.kind == HEADERS && head.has(PRIORITY) {
        payload = payload.get(PRIORITY_BYTES..)?;
    }
    Some(payload)
}

/// Leaves out padding and priority, which mean nothing to `h2`.
fn write_block(first: Head, mut block: &[u8]) -> BytesMut {
    let mut output = BytesMut::new();
    let (mut kind, mut flags) = (HEADERS, first.flags & END_STREAM);
    while block.len() > MAX_PAYLOAD_BYTES {
        let (fragment, rest) = block.split_at(MAX_PAYLOAD_BYTES);
        frame::put(&mut output, kind, flags, first.stream, fragment);
        (block, kind, flags) = (rest, CONTINUATION, 0);
    }
    frame::put(&mut output, kind, flags | END_HEADERS, first.stream, block);
    output
}
