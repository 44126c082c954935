//! A rate limit call's protobuf, decoded so that a small message cannot take much memory.

use bytes::{Buf, Bytes};
use prost::Message;
use tonic::Status;
use tonic::codec::{DecodeBuf, Decoder};
use tonic_prost::ProstEncoder;

use super::refusal;
use crate::net::Reason;
use crate::policy::Request;
use crate::proto::envoy::service::ratelimit::v3::{RateLimitRequest, RateLimitResponse};

/// A message up to this size cannot grow to much when it is decoded.
const SMALL: usize = 16 << 10;

/// The request's text points into `bytes`, and is not copied.
pub fn decode(bytes: Bytes) -> Result<RateLimitRequest, Status> {
    let malformed =
        |error: prost::DecodeError| refusal::invalid(Reason::BadFraming, error.to_string());
    let too_large = |cause| refusal::invalid(Reason::TooLarge, cause);
    // Two bytes of message can be a whole descriptor in memory, so they are counted first.
    if bytes.len() > SMALL {
        let count = CountOnly::decode(&*bytes).map_err(malformed)?.descriptors.len();
        Request::check_size(count, 0).map_err(too_large)?;
        for descriptor in Outline::decode(&*bytes).map_err(malformed)?.descriptors {
            Request::check_size(count, descriptor.entries.len()).map_err(too_large)?;
        }
    }
    RateLimitRequest::decode(bytes).map_err(malformed)
}

/// Has tonic use [`decode`]. `build.rs` names it.
#[derive(Default)]
pub struct Codec;

impl tonic::codec::Codec for Codec {
    type Encode = RateLimitResponse;
    type Decode = RateLimitRequest;
    type Encoder = ProstEncoder<RateLimitResponse>;
    type Decoder = Self;

    fn encoder(&mut self) -> Self::Encoder {
        ProstEncoder::default()
    }

    fn decoder(&mut self) -> Self {
        Self
    }
}

impl Decoder for Codec {
    type Item = RateLimitRequest;
    type Error = Status;

    fn decode(&mut self, buffer: &mut DecodeBuf<'_>) -> Result<Option<Self::Item>, Status> {
        decode(buffer.copy_to_bytes(buffer.remaining())).map(Some)
    }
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
