//! Connections that end, and servers that leave.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use serde_json::json;

use crate::harness::*;

const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0";
/// A call's headers, with its body never to come.
const STALLED_CALL: &[u8] = b"\0\0\x40\x01\x04\0\0\0\x01\x83\x86\x04\x3c/envoy.service.ratelimit.v3.RateLimitService/ShouldRateLimit";
const PING: &[u8] = b"\0\0\x08\x06\0\0\0\0\0";
const GOAWAY: &[u8] = b"\0\0\x08\x07\0\0\0\0\0";

/// Sends these bytes and nothing more, and gives what comes before the server hangs up.
fn until_closed(address: &str, bytes: &[u8]) -> Vec<u8> {
    let mut socket = TcpStream::connect(address).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    socket.write_all(bytes).unwrap();
    let mut received = Vec::new();
    socket.read_to_end(&mut received).expect("the server should close the connection");
    received
}

fn holds(bytes: &[u8], part: &[u8]) -> bool {
    memchr::memmem::find(bytes, part).is_some()
}

#[test]
fn idle_slow_dead_and_old_connections_are_closed() {
    let call = [PREFACE, STALLED_CALL].concat();
    let weir = Weir::serve(
        &yearly(1),
        "--request-timeout 200ms --idle-timeout 300ms --connection-grace 100ms",
    );
    assert!(!holds(&until_closed(&weir.grpc, b"PRI * HT"), PING));
    assert!(holds(&until_closed(&weir.grpc, PREFACE), GOAWAY));
    assert!(holds(&until_closed(&weir.grpc, &call), GOAWAY));
    assert!(!holds(&until_closed(&weir.http.address, b"GET /livez HTTP/1.1\r\nhost"), b"200"));
    assert!(holds(
        &until_closed(&weir.http.address, b"POST /json HTTP/1.1\r\ncontent-length: 9\r\n\r\n{"),
        b"408"
    ));

    let weir = Weir::serve(&yearly(1), "--request-timeout 300ms --keepalive-interval 100ms");
    assert!(holds(&until_closed(&weir.grpc, &call), PING));
    let weir = Weir::serve(
        &yearly(1),
        "--request-timeout 1h --max-connection-age 200ms --connection-grace 100ms",
    );
    assert!(holds(&until_closed(&weir.grpc, &call), GOAWAY));
}

#[test]
fn sigterm_reports_not_ready_keeps_serving_and_finishes_calls_in_flight() {
    let redis = Redis::start();
    let gate = Gate::before(&redis);
    let mut weir = Weir::serve(
        &yearly(9),
        &format!("--store {} {LONG_TIMEOUTS} --drain-delay 1h --connection-grace 1h", gate.url),
    );
    assert_eq!(weir.http.get("/healthcheck").status, 200);
    weir.process.signal(Signal::SIGTERM);
    eventually("it is not ready", || weir.http.get("/healthcheck").status == 503);
    assert!(
        output(tool("grpcurl").args(["-plaintext", &weir.grpc, "grpc.health.v1.Health/Check"]))
            .contains("NOT_SERVING")
    );
    assert_eq!((weir.http.get("/livez").status, weir.ask("user=a")), (200, "OK 8/9".into()));

    let call = Load::of(&[&weir], 1, 1, |_| request("app", "user=gated"));
    gate.expect_a_call();
    // A second signal cuts the delay short.
    weir.process.signal(Signal::SIGTERM);
    eventually("it stops accepting", || TcpStream::connect(&weir.grpc).is_err());
    gate.open();
    assert_eq!(call.finish().ok, 1);
    assert!(weir.process.wait().success());
}

#[test]
fn restarting_each_of_two_replicas_behind_envoy_fails_no_request() {
    let redis = Redis::start();
    let config =
        std::fs::read_to_string("examples/per-client.yaml").unwrap().replace("1000", "10000000");
    let start = |port| {
        Weir::serve(
            &config,
            &format!(
                "--store {} {LONG_TIMEOUTS} --grpc-addr 127.0.0.1:{port} --max-connection-age 700ms",
                redis.url()
            ),
        )
    };
    let ports = [free_port(), free_port()];
    let (mut replicas, admin_port) = (ports.map(start), free_port());
    let envoy = Envoy::example(&replicas[0], |bootstrap| {
        let cluster = &mut bootstrap["static_resources"]["clusters"][1];
        let endpoint = |port| json!({"endpoint": {"address": {"socket_address": {"address": "127.0.0.1", "port_value": port}}}});
        cluster["load_assignment"]["endpoints"][0]["lb_endpoints"] = ports.map(endpoint).into();
        cluster["health_checks"] = json!([{
            "grpc_health_check": {}, "interval": "0.1s", "no_traffic_interval": "0.1s", "timeout": "5s", "healthy_threshold": 1, "unhealthy_threshold": 1,
        }]);
        bootstrap["admin"] = json!({"address": {"socket_address": {"address": "127.0.0.1", "port_value": admin_port}}});
    });
    let client = envoy.http.with("x-plan: paid").with("x-client: a");

    let admin = Http::new(format!("127.0.0.1:{admin_port}"));
    let done = AtomicBool::new(false);
    let statuses: Vec<u16> = std::thread::scope(|scope| {
        let caller = || {
            (0..20_000)
                .take_while(|_| !done.load(SeqCst))
                .map(|_| client.get("/").status)
                .collect::<Vec<_>>()
        };
        let callers = [(); 4].map(|()| scope.spawn(caller));
        for (replica, port) in replicas.iter_mut().zip(ports) {
            replica.process.signal(Signal::SIGTERM);
            assert!(replica.process.wait().success());
            *replica = start(port);
            eventually("Envoy uses it again", || {
                admin.get("/stats?filter=weir.membership_healthy").body.contains(": 2")
            });
        }
        done.store(true, SeqCst);
        callers.into_iter().flat_map(|caller| caller.join().unwrap()).collect()
    });
    let failures: Vec<_> = statuses.iter().filter(|status| **status != 200).collect();
    assert!(failures.is_empty() && statuses.len() > 100, "{failures:?} among {}", statuses.len());
}
