//! An event counts as sent only once its sink has it.

use std::fs;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use http::StatusCode;
use parking_lot::Mutex;
use tempfile::NamedTempFile;

use crate::harness::*;
use crate::support::certs::Identity;

fn nats(config: &str) -> (Process, u16) {
    let (port, file) = (free_port(), NamedTempFile::new().unwrap());
    fs::write(&file, format!("listen: 127.0.0.1:{port}\n{config}")).unwrap();
    (Process::listening(tool("nats-server").arg("-c").arg(file.path()), port), port)
}

/// Returns how many events were sent, and how many were dropped.
fn totals(weir: &Weir, sink: &str) -> [u64; 2] {
    ["sent", "dropped"]
        .map(|fate| weir.metric(&format!(r#"weir_events_{fate}_total{{sink="{sink}"}}"#)))
}

#[test]
fn a_frozen_nats_has_received_nothing() {
    let (server, port) = nats("authorization {token: sesame}");
    let weir = Weir::serve(&yearly(0), &format!("--events nats://sesame@127.0.0.1:{port}"));
    weir.ask("user=ann");
    eventually("the first is sent", || totals(&weir, "nats") == [1, 0]);

    server.signal(Signal::SIGSTOP);
    weir.ask("user=bob user=eve");
    weir.process.logged("NATS does not answer");
    assert_eq!(totals(&weir, "nats"), [1, 0]);
    server.signal(Signal::SIGCONT);
    eventually("the others are sent", || totals(&weir, "nats") == [3, 0]);
}

#[test]
fn a_publish_that_nats_refuses_is_dropped_and_no_other_permission_is_needed() {
    let user = |name, subject| {
        format!(
            r#"{{user: {name}, password: p, permissions: {{publish: "{subject}", subscribe: {{deny: ">"}}}}}}"#
        )
    };
    let users = [user("right", "system-events.rate-limit"), user("wrong", "other")].join(", ");
    let (_server, port) = nats(&format!("authorization {{users: [{users}]}}"));
    let sinks = ["right", "wrong"].map(|user| format!("--events nats://{user}:p@127.0.0.1:{port}"));
    let weir = Weir::serve(&yearly(0), &sinks.join(" "));
    weir.ask("user=ann user=bob user=eve");
    eventually("each has its fate", || {
        [totals(&weir, "nats"), totals(&weir, "nats-2")] == [[3, 0], [0, 3]]
    });
    weir.process.logged("Permissions Violation");
}

#[test]
fn events_move_to_another_server_of_a_nats_cluster_over_tls() {
    let (authority, routes) = (Authority::new(), [free_port(), free_port()]);
    let Identity { cert, key } = authority.issue("127.0.0.1");
    let [(mut first, port), (_second, _)] = [0, 1].map(|own| {
        nats(&format!(
            "tls {{cert_file: {cert:?}, key_file: {key:?}}}\n\
             cluster {{name: c, listen: 127.0.0.1:{}, routes: [\"nats://127.0.0.1:{}\"]}}",
            routes[own],
            routes[1 - own]
        ))
    });
    eventually("the first names its peer", || {
        let mut info = String::new();
        let socket = std::net::TcpStream::connect(("127.0.0.1", port)).unwrap();
        std::io::BufRead::read_line(&mut std::io::BufReader::new(socket), &mut info).unwrap();
        info.matches("127.0.0.1:").count() == 2
    });
    let mut command = weir(&format!("serve --events tls://127.0.0.1:{port}"));
    command.env("SSL_CERT_FILE", &authority.ca);
    let weir = Weir::serve_with(&yearly(0), command);
    weir.ask("user=ann");
    eventually("the first is sent", || totals(&weir, "nats") == [1, 0]);
    first.kill();
    weir.ask("user=bob");
    eventually("the second is sent", || totals(&weir, "nats") == [2, 0]);
}

#[test]
fn a_webhook_is_left_alone_for_as_long_as_it_asks() {
    let in_words: [fn(SystemTime) -> String; 2] =
        [|_| "2".into(), |now| httpdate::fmt_http_date(now + Duration::from_secs(3))];
    for retry_after in in_words {
        let posts = Arc::new(Mutex::new(Vec::new()));
        let received = posts.clone();
        let take = async move || {
            let (now, mut posts) = (SystemTime::now(), received.lock());
            posts.push(now);
            let status =
                if posts.len() == 1 { StatusCode::TOO_MANY_REQUESTS } else { StatusCode::OK };
            (status, [("retry-after", retry_after(now))])
        };
        let port = serve_http(axum::Router::new().fallback(take));
        let weir = Weir::serve(&yearly(0), &format!("--events http://127.0.0.1:{port}"));
        weir.ask("user=ann");
        weir.process.logged("the webhook answered 429");
        weir.ask("user=bob");
        eventually("both are sent", || totals(&weir, "webhook") == [2, 0]);
        let posts = posts.lock();
        assert!(posts.len() == 3 && posts[1] >= posts[0] + Duration::from_secs(2), "{posts:?}");
    }
}
