//! `weir health`, which the image's health check runs.

use tempfile::TempDir;

use crate::harness::*;

fn health(address: &str) -> (i32, String) {
    run(&mut weir(&format!("health --http-addr {address}")))
}

#[test]
fn it_finds_the_server_by_the_servers_own_variables() {
    let (folder, authority) = (TempDir::new().unwrap(), Authority::new());
    let identity = authority.issue("weir.test");
    let socket = format!("unix:{}/http", folder.path().display());
    let [plain, compat, tls] = [(); 3].map(|()| free_port().to_string());
    let [plain, tls] = [plain, tls].map(|port| format!("127.0.0.1:{port}"));
    for variables in [
        vec![("WEIR_HTTP_ADDR", plain.as_str())],
        vec![("WEIR_HTTP_ADDR", &socket)],
        vec![("HOST", "::"), ("PORT", &compat)],
        vec![
            ("WEIR_HTTP_ADDR", &tls),
            ("WEIR_HTTP_TLS_CERT", &identity.cert),
            ("WEIR_HTTP_TLS_KEY", &identity.key),
        ],
    ] {
        let mut serve = weir(
            "serve --config examples/quickstart.yaml --grpc-addr 127.0.0.1:0 --log-format json",
        );
        serve.envs(variables.clone());
        let _server = Weir::exactly(serve);
        let proxy = format!("http://127.0.0.1:{}", free_port());
        let (status, said) = run(weir("health").envs(variables.clone()).env("ALL_PROXY", proxy));
        assert!(status == 0 && said.ends_with(" is ready.\n"), "{variables:?}: {said}");
    }
}

#[test]
fn it_fails_with_the_cause() {
    let (ads, address) = (Ads::start(), format!("127.0.0.1:{}", free_port()));
    let fails = |address: &str, cause: &str| {
        let (status, said) = health(address);
        assert!(status == 1 && said.contains(cause), "{said}");
    };
    fails(&address, "check that Weir is running");

    let server = Weir::start(weir(&format!("serve --xds {} --http-addr {address}", ads.address())));
    fails(&address, "is not ready: no config is loaded yet");
    ads.push("1", Vec::new(), 1);
    eventually("it is ready", || health(&address).0 == 0);
    fails(&server.grpc, "give --http-addr");

    let other = serve_http(axum::Router::new().fallback(async || "hello"));
    fails(&format!("127.0.0.1:{other}"), "but not as Weir does");

    server.process.signal(Signal::SIGSTOP);
    fails(&address, "did not answer within 3 s");
}
