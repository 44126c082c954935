//! A fuzz target.
//!
//! Any bytes are a message or an error. Counting a large message's descriptors first refuses only
//! what has too many. The same bytes are also tried as a `grpc-timeout`.

use bytes::Bytes;
use prost::Message;

use super::codec;
use crate::net::deadline;
use crate::policy::Request;
use crate::proto::envoy::service::ratelimit::v3::RateLimitRequest;

pub fn run(bytes: &[u8]) {
    let Some((first, rest)) = bytes.split_first() else { return };
    if let Ok(text) = http::HeaderValue::from_bytes(rest) {
        let headers = [("grpc-timeout".parse().unwrap(), text)].into_iter().collect();
        assert!(deadline(&headers).is_none_or(|time| !time.is_zero() && rest.len() > 1));
    }
    // Protobuf joins messages that follow each other, so copies make a large one.
    let copies = if *first == 255 { 20_000 / (rest.len() + 1) } else { 1 };
    let message = Bytes::from(rest.repeat(copies));
    match (codec::decode(message.clone()), RateLimitRequest::decode(message)) {
        (Ok(ours), plain) => assert_eq!(Ok(ours), plain),
        (Err(_), Ok(RateLimitRequest { descriptors, .. })) => {
            let longest = descriptors.iter().map(|one| one.entries.len()).max().unwrap();
            Request::check_size(descriptors.len(), longest).unwrap_err();
        }
        (Err(_), Err(_)) => {}
    }
}
