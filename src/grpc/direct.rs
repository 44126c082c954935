//! A shortcut for the usual `ShouldRateLimit` call, which is one whole uncompressed message.
//!
//! tonic's layers cost more than a decision does. Any other call is handed to tonic, with what has
//! been read of it.

use std::future::poll_fn;

use axum::BoxError;
use bytes::{Buf, BufMut, Bytes};
use futures_util::{StreamExt, stream};
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderName, HeaderValue, Request, Response};
use http_body::Frame;
use http_body_util::{BodyExt, BodyStream, StreamBody};
use prost::Message;
use tonic::Status;

use super::rate_limit::PATH;
use super::{Router, codec, refusal, routed};
use crate::net::{GrpcRequest, RefusalRecorder, RequestBody, Responder, TimedBody};
use crate::proto::envoy::service::ratelimit::v3::RateLimitResponse;

/// A message comes after a flag for compression and its length.
const PREFIX_BYTES: usize = 5;

/// The start of a body that turned out not to be the usual one.
type Frames = Vec<Result<Frame<Bytes>, BoxError>>;

pub fn may_serve(call: &GrpcRequest) -> bool {
    static ENCODING: HeaderName = HeaderName::from_static("grpc-encoding");
    call.uri().path() == PATH && call.headers().get(&ENCODING).is_none_or(|name| name == "identity")
}

pub async fn answer(
    router: &Router,
    call: GrpcRequest,
    mut responder: Responder,
    refusals: &RefusalRecorder,
) {
    let (head, mut body) = call.into_parts();
    let decide = async {
        let message = read_whole_message(&mut body).await?;
        Ok::<_, Frames>(match codec::decode(message) {
            Ok(request) => router.rate_limit.decide(request, &head.headers).await,
            Err(status) => Err(status),
        })
    };
    let answer = tokio::select! {
        biased;
        answer = decide => answer,
        // Dropping the decision withdraws it from the store's queue.
        _ = poll_fn(|context| responder.poll_reset(context)) => return,
    };
    // A failure to send means that the caller has gone.
    match answer {
        Ok(Ok(response)) => {
            let _ = send(&response, &mut responder);
        }
        Ok(Err(status)) => {
            refusal::record(PATH, &status, refusals);
            let _ = responder.send_response(status.into_http(), true);
        }
        Err(start) => {
            let body = StreamBody::new(stream::iter(start).chain(BodyStream::new(body)));
            let call = Request::from_parts(head, tonic::body::Body::new(body));
            // The box keeps tonic's future out of the size of every usual call.
            Box::pin(routed::answer(&router.routes, call, responder, refusals)).await;
        }
    }
}

async fn read_whole_message(body: &mut TimedBody<RequestBody>) -> Result<Bytes, Frames> {
    let mut message = match body.frame().await {
        Some(Ok(frame)) if frame.data_ref().is_some_and(|data| is_whole_message(data)) => {
            frame.into_data().unwrap_or_default()
        }
        other => return Err(other.into_iter().collect()),
    };
    // Some clients end the stream with an empty frame.
    while let Some(next) = body.frame().await {
        if !next.as_ref().is_ok_and(|frame| frame.data_ref().is_some_and(Bytes::is_empty)) {
            return Err(vec![Ok(Frame::data(message)), next]);
        }
    }
    message.advance(PREFIX_BYTES);
    Ok(message)
}

/// A frame is at most 16 KiB, so such a message is within the size limit.
fn is_whole_message(frame: &[u8]) -> bool {
    match frame.split_first_chunk::<PREFIX_BYTES>() {
        Some(([0, length @ ..], message)) => u32::from_be_bytes(*length) as usize == message.len(),
        _ => false,
    }
}

fn send(response: &RateLimitResponse, responder: &mut Responder) -> Result<(), h2::Error> {
    let length = response.encoded_len();
    let mut message = Vec::with_capacity(PREFIX_BYTES + length);
    message.put_uint(length as u64, PREFIX_BYTES);
    response.encode_raw(&mut message);

    let mut head = Response::new(());
    *head.headers_mut() =
        single_header(CONTENT_TYPE, const { HeaderValue::from_static("application/grpc") });
    let mut stream = responder.send_response(head, false)?;
    stream.send_data(message.into(), false)?;
    stream
        .send_trailers(single_header(Status::GRPC_STATUS, const { HeaderValue::from_static("0") }))
}

fn single_header(name: HeaderName, value: HeaderValue) -> HeaderMap {
    let mut headers = HeaderMap::with_capacity(1);
    headers.insert(name, value);
    headers
}
