//! What gRPC puts around the one message of a call, and its protobuf.
//!
//! A message that arrives in one piece is not copied: a request's text points into what was read.

use std::time::Duration;

use bytes::{Buf, BufMut, Bytes, BytesMut};
use http::{HeaderMap, HeaderName};
use http_body::Body;
use http_body_util::BodyExt;
use prost::Message;
use tonic::Status;
use tonic::metadata::MetadataValue;

use crate::policy::Request;
use crate::proto::envoy::service::ratelimit::v3::RateLimitRequest;

/// A flag for compression, and a length.
const PREFIX: usize = 5;
/// A message up to this size cannot grow to much when it is decoded.
const SMALL: usize = 16 << 10;

pub async fn read(
    headers: &HeaderMap,
    body: &mut (impl Body<Data = Bytes, Error = axum::BoxError> + Unpin),
) -> Result<Bytes, Status> {
    refuse_compression(headers)?;
    let (mut bytes, mut size) = (Bytes::new(), None);
    while let Some(frame) = body.frame().await {
        let piece = frame.map_err(Status::from_error)?.into_data().unwrap_or_default();
        bytes = if bytes.is_empty() { piece } else { join(bytes, &piece) };
        size = whole_size(&bytes)?;
        if size.is_some_and(|size| bytes.len() > size) {
            return Err(Status::internal("the call has more than one message"));
        }
    }
    match size {
        Some(size) if size == bytes.len() => bytes.advance(PREFIX),
        _ if bytes.is_empty() => return Err(Status::internal("the call has no message")),
        _ => return Err(Status::internal("the call ends inside its message")),
    }
    Ok(bytes)
}

/// How long the caller waits, from `grpc-timeout`: some digits and a unit.
pub fn deadline(headers: &HeaderMap) -> Option<Duration> {
    static NAME: HeaderName = HeaderName::from_static("grpc-timeout");
    let (unit, digits) = headers.get(&NAME)?.as_bytes().split_last()?;
    let unit = match unit {
        b'n' => Duration::from_nanos(1),
        b'u' => Duration::from_micros(1),
        b'm' => Duration::from_millis(1),
        b'S' => Duration::from_secs(1),
        b'M' => Duration::from_secs(60),
        b'H' => Duration::from_secs(3600),
        _ => return None,
    };
    unit.checked_mul(str::from_utf8(digits).ok()?.parse().ok()?).filter(|time| !time.is_zero())
}

fn refuse_compression(headers: &HeaderMap) -> Result<(), Status> {
    static NAME: HeaderName = HeaderName::from_static("grpc-encoding");
    let Some(name) = headers.get(&NAME).filter(|name| *name != "identity") else { return Ok(()) };
    let mut status = Status::unimplemented(format!("compression with {name:?} is not supported"));
    status.metadata_mut().insert("grpc-accept-encoding", MetadataValue::from_static("identity"));
    Err(status)
}

/// Copies `start` only the first time, when it still points into what was read.
fn join(start: Bytes, piece: &[u8]) -> Bytes {
    let mut joined = BytesMut::from(start);
    joined.put(piece);
    joined.freeze()
}

/// With its prefix, once that has come.
fn whole_size(bytes: &[u8]) -> Result<Option<usize>, Status> {
    let Some([flag, length @ ..]) = bytes.first_chunk::<PREFIX>() else { return Ok(None) };
    match (flag, u32::from_be_bytes(*length) as usize) {
        (0, length @ ..=Request::MAX_BYTES) => Ok(Some(PREFIX + length)),
        (0, length) => Err(Status::out_of_range(format!(
            "the message has {length} bytes, and the limit is: {} bytes",
            Request::MAX_BYTES
        ))),
        _ => Err(Status::internal("the message is marked as compressed, with no grpc-encoding")),
    }
}

pub fn decode(bytes: Bytes) -> Result<RateLimitRequest, Status> {
    let malformed = |error: prost::DecodeError| Status::invalid_argument(error.to_string());
    // Two bytes of message can be a whole descriptor in memory, so they are counted first.
    if bytes.len() > SMALL {
        let count = CountOnly::decode(&*bytes).map_err(malformed)?.descriptors.len();
        Request::check_size(count, 0).map_err(Status::invalid_argument)?;
        let descriptors = Outline::decode(&*bytes).map_err(malformed)?.descriptors;
        descriptors
            .iter()
            .try_for_each(|one| Request::check_size(count, one.entries.len()))
            .map_err(Status::invalid_argument)?;
    }
    RateLimitRequest::decode(bytes).map_err(malformed)
}

pub fn encode(message: &impl Message) -> Bytes {
    let length = message.encoded_len();
    let mut bytes = Vec::with_capacity(PREFIX + length);
    bytes.put_uint(length as u64, PREFIX);
    message.encode_raw(&mut bytes);
    bytes.into()
}

/// A list of `()` has a length and takes no memory.
#[derive(Message)]
struct CountOnly {
    #[prost(message, repeated, tag = "2")]
    descriptors: Vec<()>,
}

#[derive(Message)]
struct Outline {
    #[prost(message, repeated, tag = "2")]
    descriptors: Vec<DescriptorOutline>,
}

#[derive(Message)]
struct DescriptorOutline {
    #[prost(message, repeated, tag = "1")]
    entries: Vec<()>,
}
