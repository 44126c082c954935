//! Protobuf for `ShouldRateLimit`, with buffers sized for a usual message. They grow for a larger one.

use bytes::Buf;
use prost::Message;
use tonic::Status;
use tonic::codec::{self, BufferSettings, DecodeBuf, Decoder};
use tonic_prost::ProstEncoder;

use crate::policy::Request;
use crate::proto::envoy::service::ratelimit::v3::{RateLimitRequest, RateLimitResponse};

/// A message up to this size cannot grow to much when it is decoded.
const SMALL: usize = 16 << 10;
const YIELD_AFTER: usize = 32 << 10;

pub struct Codec;

impl codec::Codec for Codec {
    type Encode = RateLimitResponse;
    type Decode = RateLimitRequest;
    type Encoder = ProstEncoder<RateLimitResponse>;
    type Decoder = Self;

    fn encoder(&mut self) -> Self::Encoder {
        ProstEncoder::new(BufferSettings::new(128, YIELD_AFTER))
    }

    fn decoder(&mut self) -> Self {
        Self
    }
}

impl Decoder for Codec {
    type Item = RateLimitRequest;
    type Error = Status;

    fn decode(&mut self, buffer: &mut DecodeBuf<'_>) -> Result<Option<RateLimitRequest>, Status> {
        let bytes = buffer.copy_to_bytes(buffer.remaining());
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
        RateLimitRequest::decode(bytes).map(Some).map_err(malformed)
    }

    fn buffer_settings(&self) -> BufferSettings {
        BufferSettings::new(256, YIELD_AFTER)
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
