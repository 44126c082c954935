//! A caller that Weir cannot serve is counted, and the log names the cure.

use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::json;

use crate::harness::raw::{Answer, METHOD, connect, head};
use crate::harness::*;
use crate::support::certs::Identity;

const PREFACE_AND_SETTINGS: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0";

/// Sends these bytes and no more, and waits until Weir closes the connection.
fn send(weir: &Weir, bytes: &[u8]) -> Vec<u8> {
    let mut socket = TcpStream::connect(&weir.grpc).unwrap();
    socket.write_all(bytes).unwrap();
    socket.shutdown(std::net::Shutdown::Write).unwrap();
    let mut answer = Vec::new();
    // Weir may close with bytes unread, which resets the connection.
    let _ = socket.read_to_end(&mut answer);
    answer
}

fn all_refused(weir: &Weir) -> u64 {
    let metrics = weir.http.get("/metrics").body;
    let series = metrics.lines().filter(|line| line.starts_with("weir_refused_calls_total{"));
    series.map(|line| line.rsplit(' ').next().unwrap().parse::<u64>().unwrap()).sum()
}

#[test]
fn an_envoy_cluster_without_http2_is_named() {
    let weir = Weir::start(weir("serve --config examples/per-client.yaml"));
    let envoy = Envoy::example(&weir, |bootstrap| {
        bootstrap["static_resources"]["clusters"][1]["typed_extension_protocol_options"] =
            json!({});
    });
    for _ in 0..3 {
        assert_eq!(envoy.http.with("x-plan: free").with("x-client: a").get("/").status, 500);
    }
    assert!(weir.process.logged("http2_protocol_options").contains("it speaks HTTP/1"));
    assert_eq!((weir.refused("http1"), all_refused(&weir)), (3, 3));
    assert_eq!(weir.process.log().matches("refused a client").count(), 1);

    let reply = Http::new(weir.grpc.clone()).get("/healthcheck");
    assert_eq!(
        (reply.status, &*reply.body),
        (505, "This is Weir's gRPC port, which needs HTTP/2.\n")
    );
}

#[test]
fn tls_on_a_plain_port_is_named() {
    let weir = Weir::serve(&yearly(1), "");
    let answer = tls_client(&weir, &Authority::new(), None).ask("app", "user=a");
    assert!(!answer.starts_with("OK"), "{answer}");
    weir.process.logged("give Weir --grpc-tls-cert");
    assert!(weir.refused("unexpected_tls") > 0);
}

#[test]
fn a_probe_or_a_cancelled_call_is_no_refusal() {
    let authority = Authority::new();
    let Identity { cert, key } = authority.issue("127.0.0.1");
    let secure = Weir::serve(&yearly(1), &format!("--grpc-tls-cert {cert} --grpc-tls-key {key}"));
    let plain = Weir::serve(&yearly(1), "");
    send(&secure, b"");
    send(&plain, b"");
    send(&plain, PREFACE_AND_SETTINGS);
    RUNTIME.block_on(async {
        let mut client = connect(&plain).await;
        for encoding in [None, Some("gzip")] {
            let (_response, mut stream) =
                client.send_request(head(METHOD, encoding), false).unwrap();
            stream.send_data(vec![0, 0].into(), false).unwrap();
            // Once a later call is answered, this one has reached Weir and is waiting for its body.
            let health = head("grpc.health.v1.Health/Check", None);
            let (later, mut body) = client.send_request(health, false).unwrap();
            body.send_data(vec![0; 5].into(), true).unwrap();
            Answer::read(later).await;
            stream.send_reset(h2::Reason::CANCEL);
        }
    });
    assert_eq!(plain.ask("user=a"), "OK 0/1");
    assert_eq!((all_refused(&plain), all_refused(&secure)), (0, 0));
}

#[test]
fn what_http2_itself_refuses_is_counted() {
    let weir = Weir::serve(&yearly(1), "");
    send(&weir, b"PROXY TCP4 192.0.2.1 192.0.2.2 1 2\r\n");
    assert_eq!(weir.refused("bad_framing"), 1);

    // Two calls have a path and a scheme but no method, so `h2` resets them.
    let mut socket = TcpStream::connect(&weir.grpc).unwrap();
    let call = |stream| [0, 0, 2, 1, 5, 0, 0, 0, stream, 0x84, 0x86];
    socket.write_all(&[PREFACE_AND_SETTINGS, &call(1), &call(3)].concat()).unwrap();
    eventually("both are counted", || weir.refused("bad_framing") == 3);

    // This names an entry that HPACK's table does not have.
    send(&weir, &[PREFACE_AND_SETTINGS, &[0, 0, 1, 1, 5, 0, 0, 0, 1, 0xfe]].concat());
    eventually("it is counted", || weir.refused("bad_framing") == 4);
    assert_eq!(all_refused(&weir), 4);
}

#[test]
fn a_call_to_another_service_is_named() {
    let weir = Weir::serve(&yearly(1), "");
    let methods = ["other.Service/Method", "envoy.service.ratelimit.v3.RateLimitService/Other"];
    for method in methods {
        let answer = RUNTIME.block_on(async {
            let (response, _) =
                connect(&weir).await.send_request(head(method, None), true).unwrap();
            Answer::read(response).await
        });
        assert_eq!(answer.status().code(), tonic::Code::Unimplemented);
        weir.process.logged(method);
    }
    assert_eq!((weir.refused("unknown_method"), all_refused(&weir)), (2, 2));
}
