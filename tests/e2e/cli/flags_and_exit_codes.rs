//! `weir check`, flags and exit statuses.

use std::fs;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::harness::*;

#[test]
fn every_example_is_accepted_without_a_warning() {
    let report = output(weir("check --strict").args(examples()));
    assert_eq!(
        report.lines().filter(|line| line.starts_with("ACCEPTED")).count(),
        examples().len()
    );
}

#[test]
fn check_reports_each_document_of_a_folder_as_status_does() {
    let folder = TempDir::new().unwrap();
    for (name, text) in [
        ("a/deep/good.YML", "domain: good\ndescriptors: [{key: k, rate_limit: {unit: day}}]"),
        ("b.json", r#"{"domain": "bad", "descriptors": [{"key": ""}]}"#),
        ("c.yaml", "kind: Service"),
        ("notes.txt", "{"),
        (".hidden.yaml", "{"),
        (".git/config.yaml", "{"),
    ] {
        let path = folder.path().join("conf").join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text).unwrap();
    }
    let in_folder = |arguments| {
        let mut command = weir(arguments);
        command.current_dir(&folder);
        command
    };

    let (status, text) = run(&mut in_folder("check conf conf/b.json --json"));
    let expected = json!([
        {"file": "conf/a/deep/good.YML", "kind": "EnvoyRateLimit", "name": "good", "state": "ACCEPTED", "message": "", "warnings": [
            "conf/a/deep/good.YML:2: good: descriptors[0].rate_limit: `requestsPerUnit` is omitted, so it is 0 and every request is denied"
        ]},
        {"file": "conf/b.json", "kind": "EnvoyRateLimit", "name": "bad", "state": "REJECTED", "warnings": [],
         "message": "conf/b.json:1: bad: descriptors[0].key: `key` is missing or empty"},
    ]);
    assert_eq!((status, &serde_json::from_str::<Value>(&text).unwrap()), (1, &expected));
    assert_eq!(run(&mut in_folder("check conf/a")).0, 0);
    assert_eq!(run(&mut in_folder("check conf/a --strict")).0, 1);

    let server = Weir::start(in_folder("serve --config conf"));
    assert_eq!(server.http.get("/status").json(), expected);
    assert_eq!(server.client().ask("good", "k=v"), "OVER 0/0");
}

#[test]
fn the_readmes_first_try_prints_what_it_says() {
    let readme = fs::read_to_string("README.md").unwrap();
    let mut blocks = readme.split("```sh\n").skip(1).map(|rest| rest.split("```").next().unwrap());
    let serve = blocks.next().unwrap().strip_prefix("cargo run -- ").unwrap();
    let server = Weir::start(weir(serve.split('#').next().unwrap()));
    stay_inside_window(60);
    let calls = blocks.next().unwrap().replace("127.0.0.1:8080", &server.http.address);
    let printed = output(&mut shell(&calls));
    assert!(readme.contains(&format!("prints `{}`", printed.trim())), "{printed}");
}

#[test]
fn faults_exit_1_and_wrong_calls_exit_2() {
    let folder = TempDir::new().unwrap();
    let huge = folder.path().join("huge.yaml");
    fs::File::create(&huge).unwrap().set_len((64 << 20) + 1).unwrap();
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let serve = "serve --config examples/quickstart.yaml --http-addr 127.0.0.1:0";
    for (arguments, status, cause) in [
        ("check nowhere.yaml".to_owned(), 1, "nowhere.yaml: No such file"),
        ("check proto".to_owned(), 0, "no rate limit documents"),
        ("check proto --strict".to_owned(), 1, "no rate limit documents"),
        (format!("check {}", huge.display()), 1, "larger than 64 MiB"),
        (format!("{serve} --config nowhere"), 1, "nowhere: No such file"),
        ("serve --config deploy/envoy".into(), 1, "every document was rejected"),
        (
            format!("{serve} --grpc-addr {}", taken.local_addr().unwrap()),
            1,
            "cannot listen on 127.0.0.1:",
        ),
        (
            format!("{serve} --store redis://127.0.0.1:1 --store-password-file nowhere"),
            1,
            "nowhere: No such file",
        ),
        (String::new(), 2, "Usage"),
        ("serve".into(), 2, "--config"),
        ("serve a.yaml".into(), 2, "write `weir serve --config a.yaml`"),
        ("check examples --strict".into(), 0, "ACCEPTED  examples/quickstart.yaml"),
        (format!("{serve} --store-timeout 50"), 2, "unit"),
        (format!("{serve} --store redis:/:hunter2@host"), 2, "--store: this is not a URL"),
        (format!("{serve} --grpc-tls-cert a.pem"), 2, "go together"),
    ] {
        let (actual, text) = run(&mut weir(&arguments));
        assert!(
            actual == status && text.contains(cause) && !text.contains("hunter2"),
            "{arguments}: {actual} {text}"
        );
    }
}

#[test]
fn every_flag_is_a_variable_and_help_shows_no_value() {
    let mut command = weir("serve");
    command.envs([
        ("WEIR_CONFIG", "examples/sets.yaml,examples/quickstart.yaml"),
        ("WEIR_SHADOW", "1"),
        ("WEIR_STORE", ""),
        ("WEIR_STORE_TIMOUT", "1s"),
        ("WEIR_KUBERNETES_NAMESPACE", "shop"),
        ("WEIR_PORT", "tcp://192.0.2.1:8081"),
    ]);
    let server = Weir::start(command);
    server.process.logged("did you mean WEIR_STORE_TIMEOUT?");
    server.process.logged("--kubernetes-namespace does nothing without --kubernetes");
    assert_eq!(server.process.log().matches("does nothing without").count(), 1);
    assert_eq!(server.process.log().matches("is not a setting").count(), 1);
    let request =
        proto::RateLimitRequest { hits_addend: 4, ..request("default.quickstart", "user_id=a") };
    assert_eq!(server.client().answer(request), "OK 0/3");

    let help = output(
        weir("serve --help")
            .envs([("WEIR_STORE", "redis://:hunter2@host"), ("REDIS_AUTH", "hunter2")]),
    );
    assert!(help.contains("--store-timeout") && !help.contains("hunter2"));
}

#[test]
fn the_reason_for_not_starting_is_in_the_logs_format() {
    let (status, text) = run(&mut weir("serve --config nowhere --log-format json"));
    let line: serde_json::Value = serde_json::from_str(&text).unwrap();
    assert_eq!((status, line["level"].as_str()), (1, Some("ERROR")));
    assert!(line["message"].as_str().unwrap().starts_with("nowhere: No such file"), "{line}");
}

#[test]
fn an_environment_that_leaves_everything_out_is_not_silent() {
    let input = "examples/throttling-policy.json --environment";
    let check = |name| run(&mut weir(&format!("check --strict {input} {name}"))).0;
    assert_eq!([check("staging"), check("stagin")], [0, 1]);
    Weir::start(weir(&format!("serve --config {input} stagin")))
        .process
        .logged("every document is left out");
}
