//! OTLP traces. The collector is a stand-in that keeps the bytes that it is sent.

use std::sync::Arc;

use parking_lot::Mutex;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use tokio::net::{TcpListener, TcpStream};

use crate::harness::*;

const PROTOCOLS: [&str; 2] = ["http/protobuf", "grpc"];

struct Collector {
    port: u16,
    posts: Arc<Mutex<Vec<u8>>>,
}

impl Collector {
    fn start() -> Self {
        let posts = Arc::new(Mutex::new(Vec::<u8>::new()));
        let received = posts.clone();
        let collect = async move |body: bytes::Bytes| {
            received.lock().extend(body);
            [("content-type", "application/grpc"), ("grpc-status", "0")]
        };
        Self { port: serve_http(axum::Router::new().fallback(collect)), posts }
    }

    /// The collector requires a client certificate from the same authority.
    fn over_tls(authority: &Authority) -> Self {
        let (plain, identity) = (Self::start(), authority.issue("127.0.0.1"));
        let mut roots = rustls::RootCertStore::empty();
        roots.add(CertificateDer::from_pem_file(&authority.ca).unwrap()).unwrap();
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let clients = WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone());
        let mut config = rustls::ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_client_cert_verifier(clients.build().unwrap())
            .with_single_cert(
                vec![CertificateDer::from_pem_file(identity.cert).unwrap()],
                PrivateKeyDer::from_pem_file(identity.key).unwrap(),
            )
            .unwrap();
        config.alpn_protocols = vec!["h2".into(), "http/1.1".into()];
        let acceptor = tokio_rustls::TlsAcceptor::from(Arc::new(config));
        let listener = RUNTIME.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let (port, inner) = (listener.local_addr().unwrap().port(), plain.port);
        RUNTIME.spawn(async move {
            while let Ok((socket, _)) = listener.accept().await {
                let handshake = acceptor.accept(socket);
                tokio::spawn(async move {
                    let mut inner = TcpStream::connect(("127.0.0.1", inner)).await?;
                    tokio::io::copy_bidirectional(&mut handshake.await?, &mut inner).await
                });
            }
        });
        Self { port, ..plain }
    }

    /// Returns all that the collector has received once the server has stopped.
    fn after(&self, mut weir: Weir) -> String {
        weir.process.signal(Signal::SIGINT);
        assert!(weir.process.wait().success());
        String::from_utf8_lossy(&self.posts.lock()).into_owned()
    }
}

#[test]
fn a_span_continues_envoys_trace_over_either_protocol() {
    for protocol in PROTOCOLS {
        let collector = Collector::start();
        let mut command = weir("serve --config examples/per-client.yaml");
        command.envs([
            ("OTEL_EXPORTER_OTLP_ENDPOINT", &*format!("http://127.0.0.1:{}", collector.port)),
            ("OTEL_EXPORTER_OTLP_PROTOCOL", protocol),
        ]);
        let weir = Weir::start(command);
        let envoy = Envoy::example(&weir, Envoy::with_tracing);
        // The trace's id is the bytes of "weir-test-trace!".
        let traced =
            envoy.http.with("traceparent: 00-776569722d746573742d747261636521-0102030405060708-01");
        assert_eq!(traced.with("x-plan: free").with("x-client: private").get("/").status, 200);
        weir.client().ask("two\r\nlines", "k=v");

        let text = collector.after(weir);
        assert!(
            ["weir-test-trace!", "ShouldRateLimit", "ratelimit.code", "two__lines"]
                .iter()
                .all(|part| text.contains(part))
                && !text.contains("private"),
            "{protocol}: {text:?}"
        );
    }
}

#[test]
fn a_collector_is_trusted_by_the_systems_cas_or_the_named_one() {
    const SYSTEM: &str = "SSL_CERT_FILE";
    const NAMED: &str = "OTEL_EXPORTER_OTLP_CERTIFICATE";
    const FOR_TRACES: &str = "OTEL_EXPORTER_OTLP_TRACES_CERTIFICATE";
    let (ours, theirs) = (Authority::new(), Authority::new());
    let identity = ours.issue("weir.test");
    for protocol in PROTOCOLS {
        for (trust, arrives) in [
            ([(SYSTEM, &ours.ca), (NAMED, &theirs.ca)], true),
            ([(SYSTEM, &theirs.ca), (NAMED, &ours.ca)], true),
            ([(NAMED, &theirs.ca), (FOR_TRACES, &ours.ca)], true),
            ([(SYSTEM, &theirs.ca), (NAMED, &theirs.ca)], false),
        ] {
            let collector = Collector::over_tls(&ours);
            let mut command = weir("serve");
            command.envs(trust).envs([
                ("OTEL_EXPORTER_OTLP_ENDPOINT", &*format!("https://127.0.0.1:{}", collector.port)),
                ("OTEL_EXPORTER_OTLP_PROTOCOL", protocol),
                ("OTEL_EXPORTER_OTLP_CLIENT_CERTIFICATE", &identity.cert),
                ("OTEL_EXPORTER_OTLP_CLIENT_KEY", &identity.key),
            ]);
            let weir = Weir::serve_with(&yearly(1), command);
            weir.ask("user=ann");
            assert_eq!(
                collector.after(weir).contains("ShouldRateLimit"),
                arrives,
                "{protocol} {trust:?}"
            );
        }
    }
}
