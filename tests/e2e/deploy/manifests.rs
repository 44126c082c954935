//! What is under `deploy/`, as far as it can be checked with no cluster and no container engine.

use std::fs;

use regex::Regex;
use serde::Deserialize;
use serde_json::{Value, json};
use tempfile::NamedTempFile;

use crate::harness::*;

fn documents(yaml: &str) -> Vec<Value> {
    serde_yaml_ng::Deserializer::from_str(yaml)
        .map(|document| Value::deserialize(document).unwrap())
        .collect()
}

#[test]
fn each_variant_renders_is_valid_and_starts_the_server() {
    for (variant, has_crd) in [("deploy/kubernetes", true), ("deploy/kubernetes/configmap", false)]
    {
        let (rendered, file) = (
            output(tool("kubectl").args(["kustomize", variant])),
            NamedTempFile::with_suffix(".yaml").unwrap(),
        );
        fs::write(&file, &rendered).unwrap();
        let (status, report) = run(tool("kubernetes-validate").arg("--strict").arg(file.path()));
        let objects = documents(&rendered);
        assert_eq!((status, report.matches("INFO").count()), (0, objects.len()), "{report}");

        let of_kind = |kind: &str| objects.iter().find(|object| object["kind"] == kind);
        assert_eq!(
            [of_kind("CustomResourceDefinition").is_some(), of_kind("ClusterRole").is_some()],
            [has_crd; 2]
        );
        let container =
            &of_kind("Deployment").unwrap()["spec"]["template"]["spec"]["containers"][0];
        let arguments: Vec<&str> = container["args"]
            .as_array()
            .unwrap()
            .iter()
            .map(|argument| argument.as_str().unwrap())
            .collect();

        // The same arguments, with each address and path one of this test's own.
        let (api, redis) = (ApiServer::start(), Redis::start());
        let flags = arguments[1..]
            .join(" ")
            .replace("redis://weir-redis:6379", &redis.url())
            .replace("[::]:8080", "127.0.0.1:0")
            .replace("[::]:8081", "127.0.0.1:0")
            .replace("[::]:9090", "127.0.0.1:0");
        let server = match flags.strip_suffix("--kubernetes") {
            Some(flags) => api.weir(flags),
            None => Weir::start(weir(&format!(
                "serve {}",
                flags.replace("/etc/weir", "deploy/kubernetes/configmap/limits.yaml")
            ))),
        };
        for probe in ["readinessProbe", "livenessProbe"] {
            eventually(probe, || {
                server.http.get(container[probe]["httpGet"]["path"].as_str().unwrap()).status == 200
            });
        }
    }
}

/// The help of a command, and of each that is under it.
fn all_help(command: &str) -> String {
    let help = output(&mut weir(&format!("{command} --help")));
    let list = help.split("\nCommands:\n").nth(1).unwrap_or_default().lines();
    // A description that wraps is indented further.
    let names = list.map_while(|line| line.strip_prefix("  ")?.split(' ').next());
    let under = names.filter(|name| !["", "help"].contains(name));
    under.map(|name| all_help(&format!("{command} {name}"))).collect::<String>() + &help
}

#[test]
fn every_flag_variable_and_metric_that_is_named_exists() {
    let redis = Redis::with("redis-server", "maxmemory 100mb");
    let ads = Ads::start();
    let flags =
        format!("--store {} --xds {} --events stdout {LONG_TIMEOUTS}", redis.url(), ads.address());
    let server = Weir::serve(&yearly(1), &flags);
    ads.push("1", Vec::new(), 1);
    server.ask("user=a");
    server.client().ask("nowhere", "user=a");
    eventually("Redis's memory is read", || {
        server.http.get("/metrics").body.contains("weir_store_memory_max_bytes")
    });
    let metrics = server.http.get("/metrics").body;
    let help = all_help("");
    assert!(help.contains("weir admin override set"));
    // Those of cargo, curl, apt, Envoy, Redis, Docker, Python, the test script and the benchmark.
    let others = "release locked path workspace no-install-recommends yes appendonly maxmemory maxmemory-policy disable-hot-restart \
                  requirepass interval timeout start-period package build-arg namespace create-namespace set set-file \
                  fail-with-body retry retry-all-errors bind overwrite weir peer baseline chart time rounds build from bench quick \
                  for wait lib cluster";

    let names = Regex::new(r"[^\w-]--([a-z][a-z-]+[a-z])\b|\bWEIR_([A-Z_]+)|\b((?:weir|ratelimit_service)_[a-z_]+[a-z])\b").unwrap();
    let files = ["deploy", "docs", "README.md"]
        .into_iter()
        .flat_map(walkdir::WalkDir::new)
        .map(|entry| entry.unwrap().into_path());
    let mut checked = 0;
    for (text, file) in files.filter_map(|file| Some((fs::read_to_string(&file).ok()?, file))) {
        for found in names.captures_iter(&text) {
            let flag = found
                .get(1)
                .or(found.get(2))
                .map(|name| name.as_str().to_lowercase().replace('_', "-"));
            let exists = match flag {
                Some(flag) => {
                    others.split_whitespace().any(|other| other == flag)
                        || help
                            .split([' ', '\n'])
                            .any(|word| word.strip_prefix("--") == Some(&flag))
                }
                // This is the key of a descriptor entry.
                None if &found[3] == "weir_lease" => true,
                None => {
                    metrics.lines().any(|line| line.split([' ', '{']).any(|word| *word == found[3]))
                }
            };
            assert!(exists, "{}: {}", file.display(), &found[0]);
            checked += 1;
        }
    }
    assert!(checked > 100);
}

#[test]
fn promtool_accepts_the_alerts_and_the_dashboards_queries() {
    assert!(
        output(tool("promtool").args(["check", "rules", "deploy/monitoring/alerts.yaml"]))
            .contains("SUCCESS")
    );

    let dashboard: Value = serde_json::from_str(
        &fs::read_to_string("deploy/monitoring/dashboard.json")
            .unwrap()
            .replace("$__rate_interval", "1m"),
    )
    .unwrap();
    let targets = dashboard["panels"]
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|panel| panel["targets"].as_array().unwrap());
    let rules: Value = targets
        .enumerate()
        .map(|(number, target)| json!({"record": format!("query{number}"), "expr": target["expr"]}))
        .collect();
    let file = NamedTempFile::new().unwrap();
    serde_json::to_writer(&file, &json!({"groups": [{"name": "dashboard", "rules": rules}]}))
        .unwrap();
    assert!(output(tool("promtool").args(["check", "rules"]).arg(file.path())).contains("SUCCESS"));
}

#[test]
fn the_compose_files_envoy_config_is_current_and_limits() {
    let bootstrap = fs::read_to_string("deploy/compose/envoy.yaml").unwrap();
    let generate = |upstream, rls, listen| {
        output(&mut weir(&format!(
            "envoy examples/quickstart.yaml --upstream {upstream} --rls {rls} --listen {listen}"
        )))
    };
    assert_eq!(bootstrap, generate("upstream:80", "weir:8081", "0.0.0.0:10000"));

    let (weir, port, upstream) = (
        Weir::start(weir("serve --config examples/quickstart.yaml")),
        free_port(),
        serve_http(axum::Router::new().fallback(async || ())),
    );
    let local = bootstrap
        .replace(
            r#""upstream", port_value: 80"#,
            &format!(r#""localhost", port_value: {upstream}"#),
        )
        .replace(
            r#""weir", port_value: 8081"#,
            &format!(r#""localhost", port_value: {}"#, weir.grpc_port()),
        )
        .replace(r#""0.0.0.0", port_value: 10000"#, &format!(r#""127.0.0.1", port_value: {port}"#));
    let envoy = Envoy::start(&local, port, |_| ());
    stay_inside_window(60);
    assert_eq!(
        [(); 4].map(|()| envoy.http.with("x-user: ann").get("/").status),
        [200, 200, 200, 429]
    );
}

#[test]
fn the_schema_takes_the_examples_and_refuses_a_typo() {
    let texts: Vec<String> =
        examples().iter().map(|path| fs::read_to_string(path).unwrap()).collect();
    let good: Vec<Value> = texts.iter().flat_map(|text| documents(text)).collect();
    assert_eq!(schema_errors("deploy/config.schema.json", &good), vec![""; good.len()]);
    let slip = |text: &String| {
        documents(
            &text
                .replace("unit:", "unti:")
                .replace("inFlight:", "inFlite:")
                .replace("throttlingInterval", "interval"),
        )
    };
    assert!(
        schema_errors(
            "deploy/config.schema.json",
            &texts.iter().flat_map(slip).collect::<Vec<_>>()
        )
        .iter()
        .all(|error| !error.is_empty())
    );
}

#[test]
fn bash_completes_a_flag() {
    let script = r#"eval "$(weir completions bash)"; COMP_WORDS=(weir serve --store-time); COMP_CWORD=2; _weir weir --store-time serve; echo "${COMPREPLY[@]}""#;
    assert_eq!(output(&mut shell(script)), "--store-timeout\n");
    let script = r#"eval "$(weir completions bash)"; COMP_WORDS=(weir admin override set --fac); COMP_CWORD=4; _weir weir --fac set; echo "${COMPREPLY[@]}""#;
    assert_eq!(output(&mut shell(script)), "--factor\n");
}
