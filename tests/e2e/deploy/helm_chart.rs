//! The Helm chart in the real Helm, and the binary started as its Deployment would start it.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::process::Command;

use base64::prelude::{BASE64_STANDARD, Engine};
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

    fn redis_pod(&self) -> &Value {
        &self.of("StatefulSet")["spec"]["template"]["spec"]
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
        set_variables(&mut command, container, root);
        command
    }
}

fn set_variables(command: &mut Command, container: &Value, root: &Path) {
    for variable in list(&container["env"]) {
        let secret = &variable["valueFrom"]["secretKeyRef"];
        match fs::read_to_string(root.join(text(&secret["name"])).join(text(&secret["key"]))) {
            Ok(value) => _ = command.env(text(&variable["name"]), value),
            Err(_) => assert_eq!(secret["optional"], true),
        }
    }
}

/// The chart's Redis container, on a port of the test's own and with `root` as its disk.
struct RedisContainer<'a> {
    spec: &'a Value,
    root: &'a Path,
    port: u16,
}

impl RedisContainer<'_> {
    fn start(&self, flags: &str) -> Process {
        let mut command = self.exec(list(&self.spec["command"]).chain(list(&self.spec["args"])));
        command.args(format!("--bind 127.0.0.1 --port {} {flags}", self.port).split_whitespace());
        Process::listening(&mut command, self.port)
    }

    fn is_ready(&self) -> bool {
        run(&mut self.exec(list(&self.spec["readinessProbe"]["exec"]["command"]))).0 == 0
    }

    fn cli(&self, words: &str) -> Command {
        self.exec(list(&json!(["sh", "-c", format!("redis-cli {words}")])))
    }

    fn exec<'a>(&self, words: impl Iterator<Item = &'a Value>) -> Command {
        let cli = format!("redis-cli -p {}", self.port);
        let mut command = shell(r#"exec "$@""#);
        command.arg("bash").args(words.map(|word| text(word).replace("redis-cli", &cli)));
        command.current_dir(self.root).env_remove("REDISCLI_AUTH");
        set_variables(&mut command, self.spec, self.root);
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
        let chart = Objects::render("weir", &json!({"redis": {"generatePassword": false}}), flags);
        for object in &chart.0 {
            assert!(kustomized.0.contains(object), "{folder} lacks {object:#}");
        }
        // Its own are the Namespace and the ConfigMap.
        assert_eq!(kustomized.0.len(), chart.0.len() + own);
    }

    let chart = Objects::parse(&output(&mut helm("weir", "")));
    assert_eq!(
        chart.names().join(", "),
        "ClusterRole weir, ClusterRole weir-edit, ClusterRole weir-view, ClusterRoleBinding weir, \
         CustomResourceDefinition ratelimitconfigs.ratelimit.solo.io, Deployment weir, \
         NetworkPolicy weir, NetworkPolicy weir-redis, PodDisruptionBudget weir, \
         Secret weir-redis, Service weir, Service weir-redis, ServiceAccount weir, StatefulSet weir-redis"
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
    let container = &chart.redis_pod()["containers"][0];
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
fn the_charts_redis_needs_its_password_and_is_ready_once_it_has_loaded_its_data() {
    let (root, port) = (TempDir::new().unwrap(), free_port());
    let values = json!({
        "limits": {"resources": {"enabled": false}, "files": {"app.yaml": yearly(5)}},
        "redis": {"generatePassword": false},
        "extraArgs": LONG_TIMEOUTS.split(' ').collect::<Vec<_>>(),
    });
    let mut chart = Objects::render("weir", &values, "");
    let deployment = chart.0.iter_mut().find(|object| object["kind"] == "Deployment").unwrap();
    let local = format!("127.0.0.1:{port}");
    *deployment = deployment.to_string().replace("weir-redis:6379", &local).parse().unwrap();
    let redis =
        RedisContainer { spec: &chart.redis_pod()["containers"][0], root: root.path(), port };

    // Without the Secret there is no password, as in the kustomization.
    let mut process = redis.start("");
    eventually("Redis is ready", || redis.is_ready());
    assert_eq!(Weir::exactly(chart.command(root.path())).ask("user=a"), "OK 4/5");
    output(&mut redis.cli(r#"eval 'for n = 1, 100000 do redis.call("set", n, n) end' 0"#));
    process.signal(Signal::SIGTERM);
    process.wait();

    put(&root.path().join("weir-redis/password"), r#"--a "b" $c 'd'"#);
    let _process = redis.start("--key-load-delay 500");
    assert!(!redis.is_ready());
    assert!(output(&mut redis.cli("ping")).starts_with("LOADING"));
    output(&mut redis.cli("config set key-load-delay 0"));
    eventually("Redis is ready", || redis.is_ready());
    assert!(output(redis.cli("ping").env_remove("REDISCLI_AUTH")).starts_with("NOAUTH"));
    assert_eq!(Weir::exactly(chart.command(root.path())).ask("user=a"), "OK 3/5");
}

#[test]
fn weir_and_redis_share_a_password_and_restart_together_when_it_is_new() {
    let sources = |chart: &Objects| {
        [(chart.pod(), 1), (chart.redis_pod(), 0)].map(|(pod, index)| {
            pod["containers"][0]["env"][index]["valueFrom"]["secretKeyRef"].clone()
        })
    };
    let checksum = || {
        let chart = Objects::parse(&output(&mut helm("weir", "")));
        let source = json!({"name": "weir-redis", "key": "password", "optional": false});
        assert_eq!(sources(&chart), [source.clone(), source]);
        assert!(text(&chart.of("Secret")["data"]["password"]).len() >= 32);
        let [weir, redis] = ["Deployment", "StatefulSet"].map(|kind| {
            let annotations = &chart.of(kind)["spec"]["template"]["metadata"]["annotations"];
            text(&annotations["checksum/redis-password"]).to_owned()
        });
        assert_eq!(weir, redis);
        weir
    };
    assert_ne!(checksum(), checksum());

    let own = || output(&mut helm("weir", "--set redis.secret=own,redis.passwordKey=word"));
    assert_eq!(own(), own());
    let source = json!({"name": "own", "key": "word", "optional": false});
    assert_eq!(sources(&Objects::parse(&own())), [source.clone(), source]);
}

#[test]
fn redis_is_scheduled_by_its_own_values() {
    let node = json!({"matchExpressions": [{"key": "disk", "operator": "Exists"}]});
    let required = json!({"nodeSelectorTerms": [node]});
    let values = json!({"image": {"pullSecrets": ["pull"]}, "redis": {
        "nodeSelector": {"pool": "data"},
        "tolerations": [{"key": "data", "operator": "Exists"}],
        "affinity": {"nodeAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": required}},
        "priorityClassName": "high",
    }});
    let chart = Objects::render("weir", &values, "");
    for (field, value) in values["redis"].as_object().unwrap() {
        assert_eq!((&chart.redis_pod()[field], chart.pod().get(field)), (value, None));
    }
    assert_eq!(chart.redis_pod()["imagePullSecrets"], json!([{"name": "pull"}]));
    let chart = Objects::render("weir", &values, "--set redis.imagePullSecrets={hub}");
    assert_eq!(chart.redis_pod()["imagePullSecrets"], json!([{"name": "hub"}]));
}

#[test]
fn the_pods_name_no_user_on_request_or_on_openshift() {
    let openshift = "--api-versions security.openshift.io/v1";
    for (flags, fields) in [
        ("", 4),
        ("--set fixedUserIds=false", 2),
        (openshift, 2),
        (&format!("{openshift} --set fixedUserIds=true"), 4),
    ] {
        let chart = Objects::parse(&output(&mut helm("weir", flags)));
        for pod in [chart.pod(), chart.redis_pod()] {
            let context = pod["securityContext"].as_object().unwrap();
            assert_eq!(context["runAsNonRoot"], true);
            assert_eq!((context.len(), context.contains_key("runAsUser")), (fields, fields == 4));
        }
    }
}

#[test]
fn the_webhook_covers_what_the_release_watches() {
    let selector = "a=b, c != d,example.com/e in (x, y),!f,g,h==in1,i notin (z),j=";
    let values = json!({
        "webhook": {"enabled": true},
        "limits": {"resources": {"namespaces": ["shop", "007"], "selector": selector}},
    });
    let chart = Objects::render("weir", &values, "");
    let webhook = &chart.of("ValidatingWebhookConfiguration")["webhooks"][0];
    assert_eq!(webhook["failurePolicy"], "Ignore");
    assert_eq!(
        webhook["namespaceSelector"]["matchExpressions"],
        json!([{"key": "kubernetes.io/metadata.name", "operator": "In", "values": ["shop", "007"]}])
    );
    assert_eq!(
        webhook["objectSelector"]["matchExpressions"],
        json!([
            {"key": "a", "operator": "In", "values": ["b"]},
            {"key": "c", "operator": "NotIn", "values": ["d"]},
            {"key": "example.com/e", "operator": "In", "values": ["x", "y"]},
            {"key": "f", "operator": "DoesNotExist"},
            {"key": "g", "operator": "Exists"},
            {"key": "h", "operator": "In", "values": ["in1"]},
            {"key": "i", "operator": "NotIn", "values": ["z"]},
            {"key": "j", "operator": "In", "values": [""]},
        ])
    );

    // The API server's call must pass the Service and the NetworkPolicy, and reach Weir's flag.
    let container = &chart.pod()["containers"][0];
    let service =
        chart.0.iter().find(|it| it["kind"] == "Service" && it["metadata"]["name"] == "weir");
    let called = &webhook["clientConfig"]["service"]["port"];
    let target = list(&service.unwrap()["spec"]["ports"]).find(|port| port["port"] == *called);
    let target = &target.unwrap()["targetPort"];
    let port = list(&container["ports"]).find(|port| port["name"] == *target).unwrap();
    let flag = format!("--webhook-addr=[::]:{}", port["containerPort"]);
    assert!(list(&container["args"]).any(|argument| *argument == flag));
    let open = json!({"ports": [{"port": target}]});
    assert!(list(&chart.of("NetworkPolicy")["spec"]["ingress"]).any(|rule| *rule == open));
}

#[test]
fn the_webhook_takes_a_certificate_from_elsewhere() {
    let ca = fs::read_to_string(&Authority::new().ca).unwrap();
    let annotations = json!({"cert-manager.io/inject-ca-from": "weir-system/own"});
    for (field, value, bundle) in [
        ("caBundle", json!(ca), json!(BASE64_STANDARD.encode(&ca))),
        ("annotations", annotations, Value::Null),
    ] {
        let webhook = json!({"enabled": true, "secret": "own", field: value});
        let chart = Objects::render("weir", &json!({"webhook": webhook}), "");
        let configuration = chart.of("ValidatingWebhookConfiguration");
        assert_eq!(configuration["webhooks"][0]["clientConfig"]["caBundle"], bundle);
        assert_eq!(configuration["metadata"]["annotations"], webhook["annotations"]);
        assert_eq!(chart.pod()["volumes"][0]["secret"]["secretName"], "own");
        assert!(!chart.names().contains(&"Secret weir-webhook".into()));
    }
}

/// Asserts that the CRD's schema and the editor's have the same fields, as deep as the CRD's goes.
fn assert_same_fields(described: &Value, node: &Value, schema: &Value) {
    if let Some(reference) = node["$ref"].as_str() {
        return assert_same_fields(described, schema.pointer(&reference[1..]).unwrap(), schema);
    }
    if let Some(items) = described.get("items") {
        assert_same_fields(items, &node["items"], schema);
    }
    let Some(fields) = described["properties"].as_object() else { return };
    let names = |node: &Value| -> BTreeSet<String> {
        node["properties"].as_object().unwrap().keys().cloned().collect()
    };
    assert_eq!(names(described), names(node), "see {CHART}/resource-fields.yaml");
    for (name, field) in fields {
        assert!(text(&field["description"]).ends_with('.'), "{name}");
        assert_same_fields(field, &node["properties"][name], schema);
    }
}

#[test]
fn the_crd_describes_the_fields_that_weir_reads() {
    let chart = Objects::parse(&output(&mut helm("weir", "")));
    let version = &chart.of("CustomResourceDefinition")["spec"]["versions"][0];
    let raw = &version["schema"]["openAPIV3Schema"]["properties"]["spec"]["properties"]["raw"];
    let schema: Value = fs::read_to_string("deploy/config.schema.json").unwrap().parse().unwrap();
    assert!(raw["properties"].is_object());
    assert_same_fields(raw, &schema["$defs"]["raw"], &schema);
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
        ("store.url=redis://host,redis.secret=login", "use store.secret"),
        ("webhook.enabled=true,webhook.secret=own", "set webhook.caBundle"),
        (
            "webhook.enabled=true,webhook.caBundle=-----BEGIN CERTIFICATE-----",
            "needs webhook.secret",
        ),
        ("webhook.enabled=true,webhook.secret=own,webhook.caBundle=LS0t", "/webhook/caBundle"),
        ("webhook.enabled=true,limits.resources.selector=tier>1", "cannot select by"),
        ("webhook.enabled=true,limits.resources.enabled=false,limits.xds=a:1", "needs limits.res"),
        ("extraArgs={--webhook-addr=:1}", "the chart sets --webhook-addr itself"),
        ("fullnameOverride=Weir", "cannot name the Services"),
        ("autoscaling.enabled=true,autoscaling.minReplicas=11", "is above"),
        ("autoscaling.enabled=true,resources.requests.cpu=null", "needs resources.requests.cpu"),
    ] {
        let (status, said) = run(helm("weir", "--set").arg(values));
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

#[test]
fn the_contour_example_limits_what_contour_sends() {
    let server = Weir::start(weir(&format!("serve --config {GATEWAYS}/contour.yaml")));
    assert_eq!(server.client().ask("contour", "remote_address=192.0.2.1"), "OK 599/600");
    assert_eq!(server.client().ask("contour", "generic_key=api,user_id=ann"), "OK 99/100");
}
