//! What `ShouldRateLimit` makes of bytes that no generated client sends.

use bytes::Bytes;
use http::HeaderMap;
use prost::Message;
use tonic::{Code, Status};

use crate::harness::*;

const METHOD: &str = "envoy.service.ratelimit.v3.RateLimitService/ShouldRateLimit";

fn framed(flag: u8, message: &[u8]) -> Vec<u8> {
    [&[flag][..], &(message.len() as u32).to_be_bytes(), message].concat()
}

async fn connect(weir: &Weir) -> h2::client::SendRequest<Bytes> {
    let socket = tokio::net::TcpStream::connect(&weir.grpc).await.unwrap();
    let (client, connection) = h2::client::handshake(socket).await.unwrap();
    tokio::spawn(connection);
    client
}

fn head(method: &str, encoding: Option<&str>) -> http::Request<()> {
    let head = http::Request::post(format!("http://weir/{method}"));
    let head = encoding.into_iter().fold(head, |head, name| head.header("grpc-encoding", name));
    head.header("content-type", "application/grpc").body(()).unwrap()
}

/// Sends each piece as a frame, and gives the fields that hold the status.
fn call(weir: &Weir, encoding: Option<&str>, pieces: &[&[u8]], is_ended: bool) -> HeaderMap {
    RUNTIME.block_on(async {
        let mut client = connect(weir).await;
        let (response, mut stream) = client.send_request(head(METHOD, encoding), false).unwrap();
        for piece in pieces {
            stream.send_data(Bytes::copy_from_slice(piece), false).unwrap();
        }
        if is_ended {
            stream.send_data(Bytes::new(), true).unwrap();
        }
        let (head, mut body) = response.await.unwrap().into_parts();
        assert_eq!(head.headers["content-type"], "application/grpc");
        if head.headers.contains_key("grpc-status") {
            return head.headers;
        }
        while body.data().await.is_some() {}
        body.trailers().await.unwrap().unwrap()
    })
}

fn code(fields: &HeaderMap) -> Code {
    Status::from_header_map(fields).unwrap().code()
}

#[test]
fn only_one_whole_plain_message_is_counted() {
    let weir = Weir::serve(&yearly(10), "");
    let message = request("app", "user=ann").encode_to_vec();
    let whole = framed(0, &message);
    for (encoding, bytes, expected) in [
        (None, vec![], Code::Internal),
        (None, whole[..3].into(), Code::Internal),
        (None, whole[..9].into(), Code::Internal),
        (None, whole.repeat(2), Code::Internal),
        (None, [&whole[..], &[0]].concat(), Code::Internal),
        (None, framed(1, &message), Code::Internal),
        (None, framed(7, &message), Code::Internal),
        (None, vec![0, 0, 0x40, 0, 1], Code::OutOfRange),
        (None, framed(0, &[0xff]), Code::InvalidArgument),
        (None, framed(0, &[]), Code::InvalidArgument),
        (Some("gzip"), framed(1, &message), Code::Unimplemented),
        (Some("identity"), whole.clone(), Code::Ok),
    ] {
        let fields = call(&weir, encoding, &[&bytes], true);
        assert_eq!(code(&fields), expected, "{encoding:?} {bytes:?}");
        assert_eq!(fields.contains_key("grpc-accept-encoding"), encoding == Some("gzip"));
    }
    assert_eq!(code(&call(&weir, None, &whole.chunks(1).collect::<Vec<_>>(), true)), Code::Ok);
    assert_eq!(weir.ask("user=ann"), "OK 7/10");
}

#[test]
fn a_message_that_never_ends_is_given_up() {
    let weir = Weir::serve(&yearly(10), "--request-timeout 1s");
    let fields = call(&weir, None, &[&[0, 0, 0]], false);
    assert_eq!(
        Status::from_header_map(&fields).unwrap().message(),
        "the body took too long to arrive"
    );
}

#[test]
fn a_cancelled_call_that_has_not_left_is_not_counted() {
    let redis = Redis::start();
    let gate = Gate::before(&redis);
    let weir = Weir::serve(&yearly(10), &format!("--store {} {PATIENT}", gate.url));
    let ahead = Load::of(&[&weir], 1, 1, |_| request("app", "load=held"));
    gate.expect_a_call();

    let answered =
        || weir.metric(r#"ratelimit_service_total_requests{grpc_method="ShouldRateLimit"}"#);
    RUNTIME.block_on(async {
        let mut client = connect(&weir).await;
        let mut send = |descriptors| {
            let (response, mut stream) = client.send_request(head(METHOD, None), false).unwrap();
            let message = framed(0, &request("app", descriptors).encode_to_vec());
            stream.send_data(message.into(), true).unwrap();
            (response, stream)
        };
        // A connection's calls start in order, so once the second is answered the first is queued.
        let ((_waiting, mut stream), (unmatched, _)) = (send("user=ann"), send("other=a"));
        unmatched.await.unwrap();
        stream.send_reset(h2::Reason::CANCEL);
    });
    eventually("it has ended", || answered() == 2);
    gate.open();
    assert_eq!((ahead.finish().ok, weir.ask("user=ann")), (1, "OK 9/10".into()));
}

#[test]
fn a_health_watch_hears_each_change_and_does_not_hold_up_a_stop() {
    let mut weir = Weir::serve(&yearly(10), "--drain-delay 1h --connection-grace 1h");
    let mut statuses = RUNTIME.block_on(async {
        let watch = head("grpc.health.v1.Health/Watch", None);
        let (response, mut stream) = connect(&weir).await.send_request(watch, false).unwrap();
        stream.send_data(framed(0, &[]).into(), true).unwrap();
        response.await.unwrap().into_body()
    });
    for status in [1, 2] {
        assert_eq!(RUNTIME.block_on(statuses.data()).unwrap().unwrap(), framed(0, &[8, status]));
        weir.process.signal(Signal::SIGTERM);
    }
    assert!(weir.process.wait().success());
}
