//! The gRPC API, on both stores.

use serde_json::{Value, json};

use crate::harness::proto::rate_limit_descriptor::RateLimitOverride;
use crate::harness::*;

const SERVICE: &str = "envoy.service.ratelimit.v3.RateLimitService";

#[test]
fn grpcurl_needs_no_proto_files() {
    let weir = Weir::start(weir("serve --config examples/quickstart.yaml"));
    let grpcurl = |flags: &[&str], method: &str| {
        output(tool("grpcurl").arg("-plaintext").args(flags).args([&weir.grpc, method]))
    };
    let services = grpcurl(&[], "list");
    let expected = [
        SERVICE,
        "grpc.health.v1.Health",
        "grpc.reflection.v1.ServerReflection",
        "grpc.reflection.v1alpha.ServerReflection",
    ];
    assert!(services.lines().eq(expected), "{services}");
    assert!(grpcurl(&[], "grpc.health.v1.Health/Check").contains(r#""SERVING""#));

    let call = json!({"domain": "default.quickstart", "descriptors": [{"entries": [{"key": "user_id", "value": "ann"}]}]});
    let answer: Value = serde_json::from_str(&grpcurl(
        &["-d", &call.to_string()],
        &format!("{SERVICE}/ShouldRateLimit"),
    ))
    .unwrap();
    assert_eq!(answer["overallCode"], "OK");
    assert_eq!(
        answer["statuses"][0]["currentLimit"],
        json!({"requestsPerUnit": 3, "unit": "MINUTE"})
    );
    assert_eq!(answer["statuses"][0]["limitRemaining"], 2);
}

#[test]
fn reflection_speaks_v1_too() {
    use tonic_reflection::pb::v1::ServerReflectionRequest;
    use tonic_reflection::pb::v1::server_reflection_client::ServerReflectionClient;
    use tonic_reflection::pb::v1::server_reflection_request::MessageRequest;

    let weir = Weir::serve(&yearly(1), "");
    let list = ServerReflectionRequest {
        host: String::new(),
        message_request: Some(MessageRequest::ListServices(String::new())),
    };
    let mut client = ServerReflectionClient::new(weir.client().channel);
    let answer = RUNTIME.block_on(async {
        client
            .server_reflection_info(futures_util::stream::iter([list]))
            .await?
            .into_inner()
            .message()
            .await
    });
    assert!(format!("{answer:?}").contains(SERVICE), "{answer:?}");
}

#[test]
fn costs_checks_refunds_and_overrides_cross_the_wire() {
    let redis = Redis::start();
    for store in ["memory", &redis.url()] {
        let weir = Weir::serve(&yearly(10), &format!("--store {store} {LONG_TIMEOUTS}"));
        let ask = |change: fn(&mut proto::RateLimitDescriptor)| {
            let mut request =
                proto::RateLimitRequest { hits_addend: 3, ..request("app", "user=ann other=x") };
            change(&mut request.descriptors[0]);
            weir.client().answer(request)
        };
        assert_eq!(ask(|_| ()), "OK 7/10 -");
        assert_eq!(ask(|descriptor| descriptor.hits_addend = Some(0)), "OK 7/10 -");
        assert_eq!(ask(|descriptor| descriptor.is_negative_hits = true), "OK 10/10 -");
        assert_eq!(ask(|descriptor| descriptor.hits_addend = Some(u64::MAX)), "OVER 0/10 -");
        assert_eq!(
            ask(|descriptor| descriptor.limit = Some(RateLimitOverride {
                requests_per_unit: 50,
                unit: 4,
                unit_multiplier: Some(2)
            })),
            "OK 47/50 -"
        );
    }
}

#[test]
fn gloos_addressing_shares_counters_with_the_direct_domain() {
    let weir = Weir::start(weir("serve --config examples/per-client.yaml"));
    stay_inside_window(3600);
    let client = weir.client();
    assert_eq!(client.ask("shop.per-client", "plan=free,client=a"), "OK 4/5");
    assert_eq!(client.ask("crd", "generic_key=shop.per-client,plan=free,client=a"), "OK 3/5");
    assert_eq!(
        client.ask(
            "solo.io",
            "generic_key=shop.per-client,plan=free,client=a generic_key=shop.other"
        ),
        "OK 2/5 -"
    );
}

#[test]
fn a_wrong_call_gets_a_clear_error_and_an_unknown_domain_one_warning() {
    let weir = Weir::serve(&yearly(10), "");
    let client = weir.client();
    assert_eq!(client.ask("", "user=a"), "InvalidArgument: the domain is empty");
    assert_eq!(client.ask("app", ""), "InvalidArgument: the descriptor list is empty");
    assert!(weir.ask(&"load=a ".repeat(4096)).starts_with("OK "));
    assert_eq!(
        weir.ask(&"load=a ".repeat(4097)),
        "InvalidArgument: the request has 4097 descriptors; the most is 4096"
    );
    assert_eq!(weir.ask(&["k=v"; 64].join(",")), "OK -");
    assert_eq!(
        weir.ask(&["k=v"; 161].join(",")),
        "InvalidArgument: a descriptor has 161 entries; the most is 160"
    );
    assert_eq!(weir.ask(&format!("user={}", "x".repeat(4_000_000))), "OK 9/10");
    assert!(
        weir.ask(&format!("user={}", "x".repeat(4 << 20))).contains("the limit is: 4194304 bytes")
    );

    (0..20).for_each(|_| assert_eq!(client.ask("ap\np", "user=a"), "OK -"));
    assert!(weir.process.logged("unknown domain").contains(r#"the known domains are [\"app\"]"#));
    assert_eq!(weir.process.log().matches("unknown domain").count(), 1);
}

#[test]
fn two_replicas_on_one_redis_are_exact() {
    two_replicas_admit_exactly_the_limit(&Redis::start().url());
}

#[test]
fn an_app_that_is_denied_does_not_use_up_its_organisation() {
    let config = yearly(5) + "- {key: org, rate_limit: {unit: year, requests_per_unit: 10}}";
    for (flags, second_app) in [("", 2), ("--count-denied false", 5)] {
        let weir = Weir::serve(&config, flags);
        let allowed = |app| {
            (0..8).filter(|_| weir.ask(&format!("org=o user={app}")).starts_with("OK")).count()
        };
        assert_eq!((allowed("first"), allowed("second")), (5, second_app));
    }
}

#[test]
fn a_call_to_an_old_api_is_logged_once_with_the_fix() {
    for service in ["envoy.service.ratelimit.v2", "pb.lyft.ratelimit"] {
        let weir = Weir::serve(&yearly(1), "");
        let path = format!("/{service}.RateLimitService/ShouldRateLimit");
        let mut client = tonic::client::Grpc::new(weir.client().channel);
        for _ in 0..3 {
            let answer: tonic::Result<tonic::Response<()>> = RUNTIME.block_on(async {
                client.ready().await.unwrap();
                let codec = tonic_prost::ProstCodec::default();
                client.unary(tonic::Request::new(()), path.parse().unwrap(), codec).await
            });
            assert_eq!(answer.unwrap_err().code(), tonic::Code::Unimplemented);
        }
        assert!(weir.process.logged("transport_api_version: V3").contains(&path));
        assert_eq!(weir.process.log().matches("transport_api_version").count(), 1);
        assert_eq!(weir.refused("old_api"), 3);
    }
}
