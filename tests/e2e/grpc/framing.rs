//! What `ShouldRateLimit` makes of bytes that no generated client sends.

use std::io::Write;

use bytes::Bytes;
use flate2::write::GzEncoder;
use prost::Message;
use tonic::Code;

use crate::harness::raw::{Answer, METHOD, call, connect, framed, head};
use crate::harness::*;

fn gzipped(message: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(message).unwrap();
    framed(1, &encoder.finish().unwrap())
}

#[test]
fn only_one_whole_message_is_counted_and_all_else_is_seen() {
    let weir = Weir::serve(&yearly(10), "");
    let message = request("app", "user=ann").encode_to_vec();
    let whole = framed(0, &message);
    let huge = request("app", &format!("user={}", "x".repeat(4 << 20))).encode_to_vec();
    // Each two bytes are a descriptor.
    let many = [0x12, 0].repeat(2_000_000);
    let long = request("app", &["k=v"; 1000].join(",")).encode_to_vec();
    for (encoding, bytes, expected, reason) in [
        (None, vec![], Code::Internal, "bad_framing"),
        (None, whole[..3].into(), Code::Internal, "bad_framing"),
        (None, whole[..9].into(), Code::Internal, "bad_framing"),
        (None, whole.repeat(2), Code::Internal, "bad_framing"),
        (None, [&whole[..], &[0]].concat(), Code::Internal, "bad_framing"),
        (None, framed(1, &message), Code::Internal, "bad_framing"),
        (None, framed(7, &message), Code::Internal, "bad_framing"),
        (None, vec![0, 0, 0x40, 0, 1], Code::OutOfRange, "too_large"),
        (None, framed(0, &[0xff]), Code::InvalidArgument, "bad_framing"),
        (None, framed(0, &[]), Code::InvalidArgument, "invalid_request"),
        (None, framed(0, &long), Code::InvalidArgument, "too_large"),
        (Some("gzip"), framed(1, &message), Code::Internal, "bad_framing"),
        (Some("gzip"), gzipped(&huge), Code::ResourceExhausted, "too_large"),
        (Some("gzip"), gzipped(&many), Code::InvalidArgument, "too_large"),
        (Some("snappy"), framed(1, &message), Code::Unimplemented, "unsupported_compression"),
    ] {
        let before = weir.refused(reason);
        let answer = call(&weir, encoding, &[&bytes], true);
        assert_eq!(answer.status().code(), expected, "{encoding:?} {:?}", answer.fields);
        assert_eq!(weir.refused(reason), before + 1, "{reason} {:?}", answer.fields);
        assert_eq!(answer.fields.contains_key("grpc-accept-encoding"), encoding == Some("snappy"));
    }
    assert_eq!(call(&weir, None, &[&whole, &whole], true).status().code(), Code::Internal);
    assert_eq!(call(&weir, Some("identity"), &[&whole], true).status().code(), Code::Ok);
    assert_eq!(weir.ask("user=ann"), "OK 8/10");
}

#[test]
fn tonic_and_the_direct_path_give_equal_answers() {
    let flags = "--response-headers ratelimit --dynamic-metadata";
    let servers = [(); 4].map(|()| Weir::serve(&yearly(2), flags));
    let calls = ["user=ann", "user=ann load=a other=b", "user=ann", "", "other=b"];
    let mut messages =
        calls.map(|descriptors| request("app", descriptors).encode_to_vec()).to_vec();
    messages.extend([request("", "user=ann").encode_to_vec(), vec![0xff]]);
    for message in messages {
        let whole = framed(0, &message);
        let answers = [
            call(&servers[0], None, &[&whole], true),
            call(&servers[1], None, &whole.chunks(1).collect::<Vec<_>>(), true),
            call(&servers[2], Some("gzip"), &[&gzipped(&message)], true),
            call(&servers[3], Some("gzip"), &[&whole], true),
        ];
        let [direct, through_tonic @ ..] = answers.map(|answer| {
            let bytes = answer.body.get(5..).unwrap_or_default();
            let mut response = proto::RateLimitResponse::decode(bytes).unwrap();
            // A second may pass between two calls.
            response.response_headers_to_add.retain(|header| header.key != "RateLimit-Reset");
            for status in &mut response.statuses {
                status.duration_until_reset =
                    status.duration_until_reset.map(|_| Default::default());
            }
            (answer.status().code(), answer.status().message().to_owned(), response)
        });
        for answer in through_tonic {
            assert_eq!(answer, direct);
        }
    }
    assert_eq!(servers.map(|weir| weir.ask("user=ann")), ["OVER 0/2"; 4]);
}

#[test]
fn thousands_of_calls_that_end_with_an_empty_frame_are_served() {
    let weir = Weir::serve(&yearly(1000), LONG_TIMEOUTS);
    let message = Bytes::from(framed(0, &request("app", "user=ann").encode_to_vec()));
    RUNTIME.block_on(async {
        let mut client = connect(&weir).await;
        // Until the first answer, the client does not know how many calls it may open.
        let (first, _) = client.send_request(head(METHOD, None), true).unwrap();
        Answer::read(first).await;
        // All are then read at once, as they are after a pause.
        weir.process.signal(Signal::SIGSTOP);
        let mut responses = Vec::new();
        for _ in 0..4000 {
            client = client.ready().await.unwrap();
            let (response, mut stream) = client.send_request(head(METHOD, None), false).unwrap();
            stream.send_data(message.clone(), false).unwrap();
            stream.send_data(Bytes::new(), true).unwrap();
            responses.push(tokio::spawn(Answer::read(response)));
        }
        weir.process.signal(Signal::SIGCONT);
        for response in responses {
            assert_eq!(response.await.unwrap().status().code(), Code::Ok);
        }
    });
    assert_eq!(weir.metric(r#"weir_decisions_total{result="allowed"}"#), 1000);
}

#[test]
fn a_message_that_never_ends_is_given_up() {
    let weir = Weir::serve(&yearly(10), "--request-timeout 1s");
    let answer = call(&weir, None, &[&[0, 0, 0]], false);
    assert_eq!(answer.status().message(), "the body took too long to arrive");
    assert_eq!(weir.refused("bad_framing"), 1);
}

#[test]
fn a_cancelled_call_that_has_not_left_is_not_counted() {
    let redis = Redis::start();
    // Calls stay queued while their connection waits for Redis to load the scripts.
    let gate = Gate::holding(&redis, "Settles a batch of requests");
    let weir = Weir::serve(&yearly(10), &format!("--store {} {LONG_TIMEOUTS}", gate.url));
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
    assert_eq!(weir.ask("user=ann"), "OK 9/10");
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
