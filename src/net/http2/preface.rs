//! Tells from a connection's first bytes whether it speaks HTTP/2, and if not, what it speaks.

use std::io;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::frame::PREFACE;
use crate::net::refusals::{Reason, RefusalRecorder};

const TLS_HANDSHAKE: u8 = 0x16;
const HTTP1_METHODS: [&str; 7] =
    ["GET ", "POST ", "PUT ", "HEAD ", "DELETE ", "OPTIONS ", "PATCH "];
const HTTP1_ANSWER: &[u8] = b"HTTP/1.1 505 HTTP Version Not Supported\r\n\
    connection: close\r\ncontent-type: text/plain\r\ncontent-length: 46\r\n\r\n\
    This is Weir's gRPC port, which needs HTTP/2.\n";

/// Gives the bytes that it read after the preface. Any other client has been refused,
/// unless it left without a word, as a TCP probe does.
pub async fn read(
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    refusals: &RefusalRecorder,
) -> io::Result<Option<Vec<u8>>> {
    // There is room for a whole HTTP/1 request, since to close with bytes unread loses the answer.
    let mut start = Vec::with_capacity(4096);
    while start.len() < PREFACE.len() && PREFACE.starts_with(&start) {
        if stream.read_buf(&mut start).await? == 0 {
            return Ok(None);
        }
    }
    if start.starts_with(PREFACE) {
        return Ok(Some(start.split_off(PREFACE.len())));
    }
    if start[0] == TLS_HANDSHAKE {
        refusals.record(Reason::UnexpectedTls, "it speaks TLS to a port without TLS");
    } else if HTTP1_METHODS.iter().any(|method| start.starts_with(method.as_bytes())) {
        refusals.record(Reason::Http1, "it speaks HTTP/1 to the gRPC port");
        stream.write_all(HTTP1_ANSWER).await?;
        stream.shutdown().await?;
    } else {
        refusals.record(Reason::BadFraming, "its first bytes are not HTTP/2");
    }
    Ok(None)
}
