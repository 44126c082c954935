//! Standing in for envoyproxy/ratelimit.

use std::fs;

use serde_json::json;
use tempfile::TempDir;

use crate::harness::*;

#[test]
fn it_starts_from_their_variables_alone() {
    let (root, redis) =
        (TempDir::new().unwrap(), Redis::with("redis-server", "user app on >secret ~* +@all"));
    fs::create_dir_all(root.path().join("ratelimit/config")).unwrap();
    fs::write(root.path().join("ratelimit/config/limits.yaml"), yearly(2)).unwrap();
    let port = free_port().to_string();
    let mut command = weir("");
    command.env("RUNTIME_ROOT", root.path()).envs([
        ("RUNTIME_SUBDIRECTORY", "ratelimit"),
        ("REDIS_SOCKET_TYPE", "tcp"),
        ("REDIS_URL", &redis.address()),
        ("REDIS_AUTH", "app:secret"),
        ("REDIS_TIMEOUT", "1s"),
        ("CACHE_KEY_PREFIX", "edge_"),
        ("HOST", "127.0.0.1"),
        ("PORT", "0"),
        ("DEBUG_HOST", "127.0.0.1"),
        ("DEBUG_PORT", "0"),
        ("USE_STATSD", "false"),
        ("LIMIT_REQUEST_HEADERS_ENABLED", "true"),
        ("LIMIT_REQUEST_LIMIT_HEADER", "Most"),
        ("GRPC_HOST", "127.0.0.1"),
        ("GRPC_PORT", &port),
        ("GRPC_MAX_CONNECTION_AGE", "1h30m"),
        ("LOG_LEVEL", "DEBUG"),
        ("LOG_FORMAT", "json"),
        ("NEAR_LIMIT_RATIO", "0.9"),
        ("LIMIT_RESPONSE_HEADERS_ENABLED", "true"),
        ("LIMIT_REMAINING_HEADER", "Left"),
        ("RESPONSE_DYNAMIC_METADATA", "true"),
    ]);
    let weir = Weir::exactly(command);
    assert_eq!(weir.grpc_port(), port);
    let line = weir.process.logged("REDIS_TIMEOUT is a setting of envoyproxy/ratelimit");
    let line: serde_json::Value = serde_json::from_str(&line).unwrap();
    assert_eq!([&line["@message"], &line["@timestamp"]], [&line["message"], &line["timestamp"]]);
    assert_eq!(line["level"], "warning");
    expect_counting(&weir);
    assert!(redis.keys()[0].starts_with("edge_v1:"));

    // Their variables cannot lengthen the store's timeout, so a busy machine may need more tries.
    let attempt = |user| weir.client().call(request("app", &format!("load=a user={user}"))).ok();
    let response = (0..1000).find_map(attempt).unwrap();
    let headers: Vec<_> = response
        .response_headers_to_add
        .iter()
        .map(|header| (&*header.key, &*header.value))
        .collect();
    assert_eq!(headers[..2], [("RateLimit-Limit", "2"), ("Left", "1")]);
    let upstream =
        response.request_headers_to_add.iter().map(|header| (&*header.key, &*header.value));
    assert!(upstream.take(2).eq([("Most", "2"), ("RateLimit-Remaining", "1")]));
    assert!(response.dynamic_metadata.unwrap().fields.keys().eq(["descriptors", "domain"]));
}

#[test]
fn a_variable_that_would_change_enforcement_stops_the_start_unless_our_flag_is_given() {
    let (status, text) =
        run(weir("serve --config examples/quickstart.yaml").env("BACKEND_TYPE", "memcache"));
    assert!(status == 1 && text.contains("BACKEND_TYPE=memcache"), "{text}");

    let mut command = weir("serve --store memory --shadow false");
    command.envs([("BACKEND_TYPE", "memcache"), ("SHADOW_MODE", "true")]);
    assert_eq!(Weir::serve_with(&yearly(0), command).ask("user=a"), "OVER 0/0");
}

#[test]
fn their_login_fills_in_for_a_store_url_that_has_none() {
    let redis = Redis::with("redis-server", "requirepass right");
    for (login, theirs) in [(":right@", "old:stale"), ("", "right")] {
        let mut command = weir(&format!("serve --store redis://{login}{}", redis.address()));
        command.env("REDIS_AUTH", theirs);
        expect_counting(&Weir::serve_with(&yearly(2), command));
    }
}

#[test]
fn json_and_rlconfig() {
    let weir = Weir::serve(&yearly(3), "");
    let call = json!({"domain": "app", "descriptors": [{"entries": [{"key": "user", "value": "a"}], "hits_addend": "2"}, {"entries": [{"key": "x"}]}]});
    let reply = weir.http.send("POST", "/json", &call);
    let reset = &reply.json()["statuses"][0]["durationUntilReset"];
    let counted = json!({"code": "OK", "currentLimit": {"requestsPerUnit": 3, "unit": "YEAR"}, "limitRemaining": 1, "durationUntilReset": reset});
    assert_eq!(
        (reply.status, reply.json()),
        (200, json!({"overallCode": "OK", "statuses": [counted, {"code": "OK"}]}))
    );
    let reply = weir.http.send("POST", "/json", &call);
    assert_eq!((reply.status, &reply.json()["overallCode"]), (429, &json!("OVER_LIMIT")));
    assert_eq!(weir.ask("user=a"), "OVER 0/3");

    for (body, status, cause) in [
        ("{".to_owned(), 400, "EOF"),
        (r#"{"domain": "", "descriptors": [{}]}"#.into(), 400, "the domain is empty"),
        (
            r#"{"domain": "app", "descriptors": [{"hitsAddend": -1}]}"#.into(),
            400,
            "descriptors[0].hitsAddend",
        ),
        (r#"{"domain": "app", "descriptor": []}"#.into(), 400, "unknown field `descriptor`"),
        (
            r#"{"domain": "app", "descriptors": [{"limit": [1, 1]}]}"#.into(),
            400,
            "expected an object",
        ),
        (
            json!({"domain": "app", "descriptors": vec![json!({}); 4097]}).to_string(),
            400,
            "the most is 4096",
        ),
        (" ".repeat((4 << 20) + 1), 413, "larger than 4096 KiB"),
    ] {
        let reply = weir.http.send("POST", "/json", body);
        assert!(reply.status == status && reply.body.contains(cause), "{reply:?}");
    }
    assert!(weir.http.get("/rlconfig").body.starts_with(
        "app.user: unit=YEAR requests_per_unit=3, shadow_mode: false, quota_mode: false\n"
    ));
}

/// Runs Weir as `ratelimit`, with its folder under `root` and no port that a test did not choose.
fn stand_in(root: &TempDir, variables: &[(&str, &str)]) -> Weir {
    let mut command = weir("-config stray.yaml");
    command.env("RUNTIME_ROOT", root.path());
    command.envs([("DEBUG_HOST", "127.0.0.1"), ("DEBUG_PORT", "0"), ("USE_STATSD", "false")]);
    command.envs(variables.iter().copied());
    Weir::start(command)
}

#[test]
fn it_starts_with_no_folder_and_then_reads_files_of_any_name() {
    let root = TempDir::new().unwrap();
    let weir = stand_in(&root, &[("HEALTHY_WITH_AT_LEAST_ONE_CONFIG_LOADED", "true")]);
    assert!(weir.process.logged("ignoring the arguments").contains("-config"));
    let health = || weir.http.get("/healthcheck").status;
    assert_eq!((health(), &*weir.ask("user=a")), (503, "OK -"));

    let (draft, folder) = (root.path().join("draft"), root.path().join("config"));
    fs::create_dir(&draft).unwrap();
    for (name, text) in
        [("shop", yearly(2)), ("a.bak", yearly(9)), ("README", "Limits: see [the wiki".into())]
    {
        fs::write(draft.join(name), text).unwrap();
    }
    fs::rename(draft, &folder).unwrap();
    eventually("it is ready", || health() == 200);
    assert_eq!(weir.ask("user=a"), "OK 1/2");
    assert_eq!(weir.http.get("/status").json().as_array().unwrap().len(), 1);
    fs::remove_dir_all(folder).unwrap();
    eventually("it is unready again", || health() == 503);
}

#[test]
fn health_can_follow_redis_and_the_debug_port_wants_the_token() {
    let (root, mut redis, port) =
        (TempDir::new().unwrap(), Redis::start(), free_port().to_string());
    let weir = stand_in(
        &root,
        &[
            ("REDIS_URL", &redis.address()),
            ("REDIS_HEALTH_CHECK_ACTIVE_CONNECTION", "true"),
            ("DEBUG_PORT", &port),
            ("WEIR_ADMIN_TOKEN", "secret"),
        ],
    );
    let debug = Http::new(format!("127.0.0.1:{port}"));
    assert_eq!(
        [debug.clone(), debug.with("authorization: Bearer secret")]
            .map(|http| http.get("/rlconfig").status),
        [401, 200]
    );
    stand_in(&root, &[("DEBUG_PORT", &port)]).process.logged("there is no debug port");

    let health = |status| {
        eventually("the health follows", || weir.http.get("/healthcheck").status == status)
    };
    health(200);
    redis.process.kill();
    health(503);
    redis.restart();
    health(200);
}

#[test]
fn their_tracing_variables() {
    for (protocol, rate, is_sampled) in
        [("http", "1", true), ("grpc", "1", true), ("http", "0", false)]
    {
        let posts = std::sync::Arc::new(parking_lot::Mutex::new(Vec::<u8>::new()));
        let received = posts.clone();
        let collect = async move |uri: http::Uri, body: bytes::Bytes| {
            received.lock().extend([uri.path().as_bytes(), &body].concat());
            [("content-type", "application/grpc"), ("grpc-status", "0")]
        };
        let endpoint =
            format!("http://127.0.0.1:{}", serve_http(axum::Router::new().fallback(collect)));
        let variables = [
            ("TRACING_ENABLED", "true"),
            ("TRACING_SERVICE_NAMESPACE", "our-namespace"),
            ("TRACING_EXPORTER_PROTOCOL", protocol),
            ("TRACING_SAMPLING_RATE", rate),
            ("OTEL_EXPORTER_OTLP_ENDPOINT", &endpoint),
        ];
        let mut weir = stand_in(&TempDir::new().unwrap(), &variables);
        weir.ask("user=a");
        weir.process.signal(Signal::SIGINT);
        assert!(weir.process.wait().success());
        let text = String::from_utf8_lossy(&posts.lock()).into_owned();
        let path = if protocol == "http" { "/v1/traces" } else { "TraceService/Export" };
        assert_eq!(
            [path, "our-namespace"].map(|part| text.contains(part)),
            [is_sampled; 2],
            "{text:?}"
        );
    }
}

/// Writes a file that allows `amount` calls in a domain that is named as the file is.
fn write_limit(root: &TempDir, name: &str, amount: u32) {
    let path = root.path().join("limiter").join(name);
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(path, yearly(amount).replace("app", name)).unwrap();
}

fn in_subdirectory(root: &TempDir, variables: &[(&str, &str)]) -> Weir {
    stand_in(root, &[variables, &[("RUNTIME_SUBDIRECTORY", "limiter")]].concat())
}

#[test]
fn what_starts_with_the_folders_name_and_a_dot_is_read_while_the_root_is_watched() {
    let names = [
        "config/a.yaml",
        "config.yaml",
        "config.eu",
        "config.d/a.yaml",
        "config.yaml.bak",
        "config.old/a.yaml",
        "configs.yaml",
        "other/config.yaml",
        "rules.yaml",
    ];
    let root = TempDir::new().unwrap();
    names.iter().for_each(|name| write_limit(&root, name, 2));
    for (variables, expected, note) in [
        (&[][..], &names[..4], "config.yaml.bak: this looks like config"),
        (&[("RUNTIME_WATCH_ROOT", "false")], &names[..1], "RUNTIME_WATCH_ROOT is false"),
        (&[("RUNTIME_APPDIRECTORY", "rules")], &names[8..], ""),
    ] {
        let weir = in_subdirectory(&root, variables);
        let is_read = |name: &&str| weir.client().ask(name, "user=ann") == "OK 1/2";
        assert_eq!(names.into_iter().filter(is_read).collect::<Vec<_>>(), expected);
        assert!(weir.process.log().contains(note), "{note}");
    }
}

#[test]
fn a_file_beside_the_folder_comes_changes_and_goes() {
    let root = TempDir::new().unwrap();
    let weir = in_subdirectory(&root, &[]);
    let limit_is = |ending: &str| weir.client().ask("config.yaml", "user=ann").ends_with(ending);
    for amount in [2, 5] {
        write_limit(&root, "config.yaml", amount);
        eventually("it is read", || limit_is(&format!("/{amount}")));
    }
    let path = root.path().join("limiter/config.yaml");
    fs::write(&path, "domain: [").unwrap();
    weir.process.logged("the last good version stays in force");
    assert!(limit_is("/5"));
    fs::remove_file(path).unwrap();
    eventually("its rules go", || limit_is("OK -"));
}
