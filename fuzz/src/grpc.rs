//! A body gives its one message or an error, wherever it is cut. Counting a large message's
//! descriptors first refuses only what has too many.
#![no_main]

// For the one type that the module takes from axum.
extern crate self as axum;
type BoxError = Box<dyn std::error::Error + Send + Sync>;

#[path = "../../src/grpc/message.rs"]
mod message;

use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use http_body::{Body, Frame};
use prost::Message;
use weir_fuzz::proto::envoy::service::ratelimit::v3::RateLimitRequest;
use weir_fuzz::{policy, proto};

/// What is left of a body, and the sizes of its next pieces.
struct Pieces<'a>(Bytes, &'a [u8]);

impl Body for Pieces<'_> {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let Self(rest, sizes) = &mut *self;
        let size = match sizes.split_off_first() {
            Some(size) => rest.len().min((*size).into()),
            None if rest.is_empty() => return Poll::Ready(None),
            None => rest.len(),
        };
        Poll::Ready(Some(Ok(Frame::data(rest.split_to(size)))))
    }
}

fn read(body: &Bytes, sizes: &[u8]) -> Result<Bytes, String> {
    let (headers, mut pieces) = (http::HeaderMap::new(), Pieces(body.clone(), sizes));
    match pin!(message::read(&headers, &mut pieces)).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(result) => result.map_err(|status| status.to_string()),
        Poll::Pending => panic!("it waits for a body that has all come"),
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some((sizes, rest)) = bytes.split_at_checked(8) else { return };
    if let Ok(text) = http::HeaderValue::from_bytes(rest) {
        let headers = [("grpc-timeout".parse().unwrap(), text)].into_iter().collect();
        assert!(message::deadline(&headers).is_none_or(|time| !time.is_zero() && rest.len() > 1));
    }
    let rest = Bytes::copy_from_slice(rest);
    let framed =
        |message: &[u8]| [&[0][..], &(message.len() as u32).to_be_bytes(), message].concat();
    let whole = read(&rest, &[]);
    assert_eq!(read(&rest, sizes), whole);
    assert!(whole.iter().all(|message| framed(message) == rest));
    assert_eq!(read(&framed(&rest).into(), sizes).as_ref(), Ok(&rest));

    // Protobuf joins messages that follow each other, so copies make a large one.
    let bytes =
        Bytes::from(rest.repeat(if sizes[0] == 255 { 20_000 / (rest.len() + 1) } else { 1 }));
    match (message::decode(bytes.clone()), RateLimitRequest::decode(bytes)) {
        (Ok(ours), plain) => {
            assert_eq!(read(&message::encode(&ours), sizes), Ok(ours.encode_to_vec().into()));
            assert_eq!(Ok(ours), plain);
        }
        (Err(_), Ok(RateLimitRequest { descriptors, .. })) => {
            let longest = descriptors.iter().map(|one| one.entries.len()).max().unwrap();
            policy::Request::check_size(descriptors.len(), longest).unwrap_err();
        }
        (Err(_), Err(_)) => {}
    }
});
