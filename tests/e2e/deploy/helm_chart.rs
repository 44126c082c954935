//! The Helm chart in the real Helm, and the binary started as its Deployment would start it.

use std::fs;
use std::path::Path;
use std::process::Command;

use serde::Deserialize;
use serde_json::{Value, json};
use tempfile::{NamedTempFile, TempDir};
use tonic::transport::{Certificate, ClientTlsConfig, Endpoint, Identity};

use crate::harness::*;
use crate::support::redis::tls_config;

const CHART: &str = "deploy/helm/weir";
const GATEWAYS: &str = "deploy/kubernetes/gateways";
const ALONE: &str = "--set store.url=memory,replicas=1,limits.resources.enabled=false";

fn helm(release: &str, flags: &str) -> Command {
    let mut command = tool("helm");
    command.args(["template", release, CHART, "--namespace", "weir-system"]);
    command.args(flags.split_whitespace());
    command
}

struct Objects(Vec<Value>);

impl Objects {
    fn parse(yaml: &str) -> Self {
        let documents = serde_yaml_ng::Deserializer::from_str(yaml);
        Self(documents.map(|document| Value::deserialize(document).unwrap()).collect())
    }

    /// Renders and lints the chart, and checks it against the schemas of Kubernetes' own kinds.
    fn render(release: &str, values: &Value, flags: &str) -> Self {
        let file = NamedTempFile::with_suffix(".yaml").unwrap();
        serde_json::to_writer(&file, values).unwrap();
        let flags = format!("--values {} {flags}", file.path().display());
        output(tool("helm").args(["lint", "--strict", CHART]).args(flags.split_whitespace()));
        let objects = Self::parse(&output(&mut helm(release, &flags)));

        let known: Vec<String> = (objects.0.iter())
            .filter(|object| object["kind"] != "ServiceMonitor")
            .map(|object| format!("{object}\n"))
            .collect();
        fs::write(&file, known.join("---\n")).unwrap();
        let (status, report) = run(tool("kubernetes-validate").arg("--strict").arg(file.path()));
        assert_eq!((status, report.matches("INFO").count()), (0, known.len()), "{report}");
        objects
    }

    fn names(&self) -> Vec<String> {
        let name = |it: &Value| format!("{} {}", text(&it["kind"]), text(&it["metadata"]["name"]));
        let mut names: Vec<String> = self.0.iter().map(name).collect();
        names.sort();
        names
    }

    #[track_caller]
    fn of(&self, kind: &str) -> &Value {
        self.0.iter().find(|object| object["kind"] == kind).expect(kind)
    }

    fn pod(&self) -> &Value {
        &self.of("Deployment")["spec"]["template"]["spec"]
    }

    /// The container's command, with its volumes under `root` and its ports left to the system.
    /// A Secret is the folder of its name in `root`.
    fn command(&self, root: &Path) -> Command {
        let container = &self.pod()["containers"][0];
        let mut arguments: Vec<String> =
            list(&container["args"]).map(|argument| text(argument).to_owned()).collect();
        let mut replace = |from: &str, to: &str| {
            arguments.iter_mut().for_each(|argument| *argument = argument.replace(from, to));
        };
        replace("[::]:8080", "127.0.0.1:0");
        replace("[::]:8081", "127.0.0.1:0");
        replace("[::]:9090", &format!("127.0.0.1:{}", free_port()));
        for mount in list(&container["volumeMounts"]) {
            let volume = list(&self.pod()["volumes"]).find(|it| it["name"] == mount["name"]);
            let volume = volume.unwrap();
            let folder = root.join(volume["secret"]["secretName"].as_str().unwrap_or("limits"));
            if let Some(source) = volume.get("configMap") {
                let map = self.of("ConfigMap");
                assert_eq!(source["name"], map["metadata"]["name"]);
                for (name, content) in map["data"].as_object().unwrap() {
                    put(&folder.join(name), text(content));
                }
            }
            let path = text(&mount["mountPath"]);
            let end = if volume.get("secret").is_some() { "/" } else { "" };
            replace(&format!("={path}{end}"), &format!("={}{end}", folder.display()));
        }
        let mut command = weir("");
        command.args(arguments);
        for variable in list(&container["env"]) {
            let secret = &variable["valueFrom"]["secretKeyRef"];
            match fs::read_to_string(root.join(text(&secret["name"])).join(text(&secret["key"]))) {
                Ok(value) => _ = command.env(text(&variable["name"]), value),
                Err(_) => assert_eq!(secret["optional"], true),
            }
        }
        command
    }
}

fn metrics_port(command: &Command) -> Http {
    let mut arguments = command.get_args().filter_map(|argument| argument.to_str());
    Http::new(arguments.find_map(|flag| flag.strip_prefix("--metrics-addr=")).unwrap().into())
}

#[track_caller]
fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

fn list(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

fn put(path: &Path, content: &str) {
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(path, content).unwrap();
}

#[test]
fn the_kustomizations_are_the_chart_and_keep_their_names() {
    let fresh = TempDir::new().unwrap();
    output(Command::new("scripts/render-kustomization").arg(fresh.path()));
    for entry in walkdir::WalkDir::new(&fresh).into_iter().map(Result::unwrap) {
        let kept = Path::new("deploy/kubernetes").join(entry.path().strip_prefix(&fresh).unwrap());
        let read = |path: &Path| fs::read_to_string(path).ok();
        assert_eq!(read(&kept), read(entry.path()), "run scripts/render-kustomization");
    }

    let from_map = "--set limits.resources.enabled=false,limits.configMap=weir-limits";
    for (variant, flags, own) in [("", "", 1), ("configmap", from_map, 2)] {
        let folder = format!("deploy/kubernetes/{variant}");
        let kustomized = Objects::parse(&output(tool("kubectl").args(["kustomize", &folder])));
        let chart = Objects::render("weir", &json!({}), flags);
        for object in &chart.0 {
            assert!(kustomized.0.contains(object), "{folder} lacks {object:#}");
        }
        // Its own are the Namespace and the ConfigMap.
        assert_eq!(kustomized.0.len(), chart.0.len() + own);
    }

    let chart = Objects::parse(&output(&mut helm("weir", "")));
    assert_eq!(
        chart.names().join(", "),
        "ClusterRole weir, ClusterRoleBinding weir, \
         CustomResourceDefinition ratelimitconfigs.ratelimit.solo.io, Deployment weir, \
         NetworkPolicy weir, NetworkPolicy weir-redis, PodDisruptionBudget weir, Service weir, \
         Service weir-redis, ServiceAccount weir, StatefulSet weir-redis"
    );
    // Kubernetes refuses to change these.
    for (kind, name) in [("Deployment", "weir"), ("StatefulSet", "weir-redis")] {
        let selector = json!({"matchLabels": {"app.kubernetes.io/name": name}});
        assert_eq!(chart.of(kind)["spec"]["selector"], selector);
    }
    assert_eq!(chart.pod()["containers"][0]["image"], concat!("weir:", env!("CARGO_PKG_VERSION")));
    let budget = &chart.of("PodDisruptionBudget")["spec"];
    assert_eq!(budget["unhealthyPodEvictionPolicy"], "AlwaysAllow");
}

#[test]
fn limits_in_values_reach_weir_unchanged() {
    let limits = "\n  # {{ .Release.Name }} <no value> \"é\\n\"\t \r\n---\ndomain: app\ndescriptors:\n\
        - {key: v, value: 1.10, rate_limit: {unit: year, requests_per_unit: 1000000}}\n\n\n";
    let values = json!({"limits": {"files": {"app.yaml": limits}}});
    let chart = Objects::render("edge", &values, ALONE);
    assert_eq!(chart.of("ConfigMap")["data"], values["limits"]["files"]);
    assert_eq!(
        chart.names().join(", "),
        "ConfigMap edge-weir-limits, Deployment edge-weir, NetworkPolicy edge-weir, \
         PodDisruptionBudget edge-weir, Service edge-weir, ServiceAccount edge-weir"
    );

    let root = TempDir::new().unwrap();
    let server = Weir::exactly(chart.command(root.path()));
    assert_eq!(server.ask("v=1.10"), "OK 999999/1000000");
    assert_eq!(server.ask("v=1.1"), "OK -");
}

#[test]
fn the_secrets_reach_the_store_the_ports_and_the_admin_api() {
    let (authority, root) = (Authority::new(), TempDir::new().unwrap());
    let config = format!("{}\nuser limiter on >sesame ~* &* +@all\n", tls_config(&authority));
    let redis = Redis::with("redis-server", &config);
    let read = |path: &str| fs::read_to_string(path).unwrap();
    for secret in ["to-redis", "grpc", "web"] {
        let identity = authority.issue("127.0.0.1");
        let files =
            [("ca.crt", &authority.ca), ("tls.crt", &identity.cert), ("tls.key", &identity.key)];
        for (key, path) in files {
            put(&root.path().join(secret).join(key), &read(path));
        }
    }
    put(&root.path().join("login/word"), "sesame");
    put(&root.path().join("operators/token"), "ops:secret");
    let values = json!({
        "limits": {"resources": {"enabled": false}, "files": {"app.yaml": yearly(1)}},
        "store": {
            "url": format!("rediss://{}", redis.address()),
            "username": "limiter", "secret": "login", "passwordKey": "word",
            "tls": {"secret": "to-redis", "clientCertificate": true},
        },
        "tls": {
            "grpc": {"secret": "grpc", "verifyClients": true, "clientNames": ["envoy.test"]},
            "http": {"secret": "web"},
        },
        "admin": {"secret": "operators"},
        "extraArgs": LONG_TIMEOUTS.split(' ').collect::<Vec<_>>(),
    });
    let chart = Objects::render("weir", &values, "");
    let server = Weir::exactly(chart.command(root.path()));

    let ask_as = |name: &str| {
        let identity = authority.issue(name);
        let tls = ClientTlsConfig::new()
            .ca_certificate(Certificate::from_pem(read(&authority.ca)))
            .identity(Identity::from_pem(read(&identity.cert), read(&identity.key)));
        let endpoint = Endpoint::from_shared(format!("https://{}", server.grpc)).unwrap();
        Client::to(&endpoint.tls_config(tls).unwrap()).ask("app", "user=a")
    };
    assert!(!ask_as("other.test").starts_with("OK"));
    assert!(ask_as("envoy.test").starts_with("OK"));
    assert!(ask_as("envoy.test").starts_with("OVER"));

    let serving: Value = serde_json::from_str(&server.process.logged(r#""serving""#)).unwrap();
    let status = |scheme: &str, path: &str, token: &str| {
        output(&mut shell(&format!(
            "curl -sS -o /dev/null -w '%{{http_code}}' --cacert {} -H 'Authorization: Bearer {token}' {scheme}://{}{path}",
            authority.ca,
            text(&serving["http"])
        )))
    };
    for probe in ["readinessProbe", "livenessProbe"] {
        let get = &chart.pod()["containers"][0][probe]["httpGet"];
        assert_eq!(status(text(&get["scheme"]), text(&get["path"]), ""), "200");
    }
    assert_eq!(
        ["secret", "wrong"].map(|token| status("https", "/admin/overrides", token)),
        ["200", "401"]
    );
}

#[test]
fn a_narrow_watch_gets_narrow_rights_and_the_options_fit_together() {
    let redis = Redis::start();
    let values = json!({
        "image": {"repository": "mirror/weir", "tag": "1.10", "pullSecrets": ["pull"]},
        "limits": {"resources": {
            "namespaces": ["shop", "007"], "selector": "tier=a", "writeStatus": false,
        }},
        "crd": {"install": false},
        "store": {"url": redis.url()},
        "networkPolicy": {"gatewayNamespaces": [], "monitoringNamespace": ""},
        "serviceMonitor": {"enabled": true, "labels": {"release": "prometheus"}},
        "disruptionBudget": {"maxUnavailable": "25%"},
        "autoscaling": {"enabled": true},
        "nodeSelector": {"pool": "edge"},
        "tolerations": [{"key": "edge", "operator": "Exists"}],
    });
    let chart = Objects::render("weir", &values, "");
    assert_eq!(
        chart.names().join(", "),
        "Deployment weir, HorizontalPodAutoscaler weir, NetworkPolicy weir, \
         PodDisruptionBudget weir, Role weir, Role weir, RoleBinding weir, RoleBinding weir, \
         Service weir, ServiceAccount weir, ServiceMonitor weir"
    );
    let roles = chart.0.iter().filter(|object| object["kind"] == "Role");
    let rights: Vec<_> = roles
        .map(|role| (text(&role["metadata"]["namespace"]), list(&role["rules"]).count()))
        .collect();
    assert_eq!(rights, [("shop", 1), ("007", 1)]);
    assert_eq!(chart.pod()["nodeSelector"], values["nodeSelector"]);
    // Or each upgrade would undo the autoscaler's work.
    assert_eq!(chart.of("Deployment")["spec"].get("replicas"), None);

    let (monitor, service) = (&chart.of("ServiceMonitor")["spec"], chart.of("Service"));
    let endpoint = &monitor["endpoints"][0];
    assert_eq!(monitor["selector"]["matchLabels"], service["metadata"]["labels"]);
    assert_eq!(service["spec"]["ports"][2]["name"], endpoint["port"]);

    // The harness adds `serve --kubernetes` itself.
    let command = chart.command(Path::new("no-secrets"));
    let flags: Vec<&str> = (command.get_args().skip(1))
        .map(|argument| argument.to_str().unwrap())
        .filter(|argument| *argument != "--kubernetes")
        .collect();
    let api = ApiServer::start();
    let rule = json!({"key": "user", "rateLimit": {"unit": "DAY", "requestsPerUnit": 8}});
    for key in ["shop/app", "other/app"] {
        let spec = json!({"raw": {"descriptors": [rule]}});
        api.cluster().apply(key, json!({"labels": {"tier": "a"}}), spec);
    }
    let server = api.weir(&format!("{} {LONG_TIMEOUTS}", flags.join(" ")));
    eventually("it is ready", || server.http.get("/healthcheck").status == 200);
    assert_eq!(server.client().ask("shop.app", "user=a"), "OK 7/8");
    assert_eq!(server.client().ask("other.app", "user=a"), "OK -");
    assert!(
        metrics_port(&command).get(text(&endpoint["path"])).body.contains("weir_decisions_total")
    );
}

#[test]
fn the_monitoring_namespace_reaches_only_the_metrics() {
    let values = json!({"limits": {"files": {"app.yaml": yearly(1)}}});
    let chart = Objects::render("weir", &values, ALONE);
    let rules = list(&chart.of("NetworkPolicy")["spec"]["ingress"]);
    let for_monitoring = rules.filter(|rule| rule["from"].to_string().contains("monitoring"));
    let ports: Vec<_> = for_monitoring.map(|rule| &rule["ports"]).collect();
    assert_eq!(json!(ports), json!([[{"port": "metrics"}]]));
    let port = json!({"name": "metrics", "containerPort": 9090});
    assert!(list(&chart.pod()["containers"][0]["ports"]).any(|listed| *listed == port));
    let annotations = &chart.of("Deployment")["spec"]["template"]["metadata"]["annotations"];
    assert_eq!(annotations["prometheus.io/port"], "9090");

    let root = TempDir::new().unwrap();
    let command = chart.command(root.path());
    let metrics = metrics_port(&command);
    let _server = Weir::exactly(command);
    assert!(metrics.get("/metrics").body.contains("weir_decisions_total"));
    assert_eq!(
        [metrics.send("POST", "/json", "{}").status, metrics.get("/status").status],
        [404; 2]
    );
}

#[test]
fn the_charts_redis_keeps_limiting_when_a_flood_fills_it() {
    let chart = Objects::parse(&output(&mut helm("weir", "")));
    let container = &chart.of("StatefulSet")["spec"]["template"]["spec"]["containers"][0];
    let mut arguments = list(&container["args"]).map(text);
    arguments.find(|argument| *argument == "--maxmemory-policy");
    let redis =
        Redis::with("redis-server", &format!("maxmemory-policy {}", arguments.next().unwrap()));
    let weir = Weir::serve(&yearly(50), &format!("--store {} {LONG_TIMEOUTS}", redis.url()));
    for _ in 0..50 {
        weir.ask("user=spent");
    }
    let stat = |name: &str| -> u64 {
        let info: String = redis.query("INFO");
        info.lines().find_map(|line| line.strip_prefix(name)).unwrap().parse().unwrap()
    };
    redis.run(&format!("CONFIG SET maxmemory {}", stat("used_memory:") + 400_000));

    let flood =
        Load::of(&[&weir], 8, 6000, |number| request("app", &format!("user={number:x<60}")));
    assert_eq!(flood.finish().ok, 6000);
    assert!(stat("evicted_keys:") > 0);
    assert_eq!(weir.ask("user=spent"), "OVER 0/50");
}

#[test]
fn values_that_would_not_limit_are_refused_with_the_cause() {
    for (values, cause) in [
        ("limits.resources.enabled=false", "no source of limits"),
        ("store.url=memory", "each replica would allow the whole limit"),
        ("store.url=memory,replicas=1,autoscaling.enabled=true", "each replica"),
        ("extraArgs={--store=memory}", "the chart sets --store itself"),
        ("extraArgs={--kubernetes=false}", "the chart sets --kubernetes itself"),
        ("replicas=0", "/replicas"),
        (r"limits.files.a\.yaml.domain=app", "want string"),
        (r"limits.files.a\.yaml=#later", "holds no limits"),
        (r"limits.files.a\.txt=x", "a.txt"),
        (r"limits.files.a\.yaml=x,limits.configMap=own", "not both"),
        ("limits.resource.enabled=true", "'resource' not allowed"),
        ("store.url=redis://:sesame@host", "use store.secret"),
        ("store.secret=login", "your own Redis"),
        ("store.url=redis://host,store.tls.secret=ca", "starts with rediss"),
        ("store.tls.clientCertificate=true", "needs store.tls.secret"),
        ("store.sentinelPasswordKey=word", "needs store.secret"),
        ("tls.grpc.verifyClients=true", "needs tls.grpc.secret"),
        ("tls.grpc.secret=grpc,tls.grpc.clientNames={envoy}", "needs tls.grpc.verifyClients"),
        ("extraArgs={--metrics-addr=:9100}", "the chart sets --metrics-addr itself"),
        ("autoscaling.enabled=true,autoscaling.minReplicas=11", "is above"),
        ("autoscaling.enabled=true,resources.requests.cpu=null", "needs resources.requests.cpu"),
    ] {
        let (status, said) = run(&mut helm("weir", &format!("--set {values}")));
        assert!(status != 0 && said.contains(cause), "{values}: {said}");
    }
}

#[test]
fn the_crd_admits_weirs_status_and_gloos() {
    let crd = Objects::parse(&fs::read_to_string("deploy/kubernetes/crd.yaml").unwrap());
    let version = &crd.of("CustomResourceDefinition")["spec"]["versions"][0];
    let status = &version["schema"]["openAPIV3Schema"]["properties"]["status"];
    // Kubernetes' two extensions, in plain JSON Schema. Here a pruned field is an error.
    let schema = (status.to_string())
        .replace(r#""x-kubernetes-int-or-string":true"#, r#""type":["integer","string"]"#);
    let mut schema: Value = serde_json::from_str(&schema).unwrap();
    schema["additionalProperties"] =
        (status["x-kubernetes-preserve-unknown-fields"] == true).into();
    let file = NamedTempFile::new().unwrap();
    serde_json::to_writer(&file, &schema).unwrap();

    let gloo = json!({"state": "ACCEPTED", "observedGeneration": "3"});
    let statuses = [
        json!({"state": "REJECTED", "message": "why", "observedGeneration": 3}),
        json!({"statuses": {"gloo-system": gloo}}),
        gloo,
    ];
    assert_eq!(schema_errors(file.path().to_str().unwrap(), &statuses), [""; 3]);
}

#[test]
fn each_gloo_example_limits_what_its_edition_sends() {
    let named = "generic_key=gloo-system.per-address,remote_address=192.0.2.1";
    for (file, domain, descriptor) in
        [("gloo", "custom", "remote_address=192.0.2.1"), ("gloo-enterprise", "crd", named)]
    {
        let flags = format!(r"{ALONE} --set-file limits.files.gloo\.yaml={GATEWAYS}/{file}.yaml");
        let chart = Objects::parse(&output(&mut helm("weir", &flags)));
        let root = TempDir::new().unwrap();
        let server = Weir::exactly(chart.command(root.path()));
        assert_eq!(server.client().ask(domain, descriptor), "OK 599/600", "{file}");
    }
}
