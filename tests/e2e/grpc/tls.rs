//! TLS and mutual TLS on Weir's own ports.

use std::fs;

use crate::harness::*;
use crate::support::certs::Identity;

#[test]
fn only_a_client_with_the_right_certificate_is_served() {
    let (ours, theirs) = (Authority::new(), Authority::new());
    let Identity { cert, key } = ours.issue("127.0.0.1");
    let weir = Weir::start(weir(&format!(
        "serve --config examples/per-client.yaml --grpc-tls-cert {cert} --grpc-tls-key {key} --grpc-tls-client-ca {} \
         --grpc-tls-client-name envoy.test --grpc-tls-client-name spiffe://mesh/gateway",
        ours.ca
    )));
    let is_served = |client: Client| client.ask("app", "k=v") == "OK -";
    assert!(!is_served(weir.client()));
    weir.process.logged("it does not speak TLS");
    assert!(!is_served(tls_client(&weir, &ours, None)));
    assert!(!is_served(tls_client(&weir, &ours, Some(theirs.issue("envoy.test")))));
    assert!(!is_served(tls_client(&weir, &ours, Some(ours.issue("other.test")))));
    weir.process.logged("none of the names envoy.test");
    assert!(weir.refused("tls_handshake") >= 4);
    assert!(is_served(tls_client(&weir, &ours, Some(ours.issue("spiffe://mesh/gateway")))));

    let identity = ours.issue("envoy.test");
    let page = fs::read_to_string("docs/reference/ports.md").unwrap();
    let documented =
        page.split("```").find_map(|block| block.strip_prefix("yaml\ntransport_socket:"));
    let socket = documented
        .unwrap()
        .replace("ca.pem", &ours.ca)
        .replace("envoy.crt", &identity.cert)
        .replace("envoy.key", &identity.key);
    let envoy = Envoy::example(&weir, |bootstrap| {
        bootstrap["static_resources"]["clusters"][1]["transport_socket"] =
            serde_yaml_ng::from_str(&socket).unwrap();
    });
    stay_inside_window(3600);
    expect_hourly_limit(&envoy.http.with("x-plan: free").with("x-client: a"), "GET", "/", 5);
}

#[test]
fn a_certificate_that_cannot_be_used_stops_the_start_with_the_cause() {
    let authority = Authority::new();
    let (old, good) = (authority.issue_version_1(), authority.issue("127.0.0.1"));
    for (cert, cause) in [(&old.cert, "X.509 version 1"), (&good.cert, "is not the key of")] {
        let flags = format!("--grpc-tls-cert {cert} --grpc-tls-key {}", old.key);
        let (status, text) =
            run(&mut weir(&format!("serve --config examples/quickstart.yaml {flags}")));
        assert!(status == 1 && text.contains(cause), "{text}");
    }
}

#[test]
fn rotated_certificates_are_picked_up_on_both_ports() {
    let (old, new) = (Authority::new(), Authority::new());
    let (Identity { cert, key }, next) = (old.issue("127.0.0.1"), new.issue("127.0.0.1"));
    let weir = Weir::serve(
        &yearly(9),
        &format!(
            "--grpc-tls-cert {cert} --grpc-tls-key {key} --http-tls-cert {cert} --http-tls-key {key}"
        ),
    );
    let trusts = |authority: &Authority| {
        let https = tool("curl")
            .args([
                "-sf",
                "--noproxy",
                "*",
                "--cacert",
                &authority.ca,
                &format!("https://{}/livez", weir.http.address),
            ])
            .output();
        (
            tls_client(&weir, authority, None).ask("app", "k=v") == "OK -",
            https.unwrap().stdout == b"OK",
        )
    };
    let connected = tls_client(&weir, &old, None);
    assert_eq!(
        (connected.ask("app", "user=a"), trusts(&old), trusts(&new)),
        ("OK 8/9".into(), (true, true), (false, false))
    );

    fs::copy(&next.cert, &cert).unwrap();
    weir.process.logged("keeping the old certificate");
    assert_eq!(trusts(&old), (true, true));
    fs::copy(&next.key, &key).unwrap();
    eventually("the new certificate is served", || trusts(&new) == (true, true));
    assert_eq!(connected.ask("app", "user=a"), "OK 7/9");
}
