//! Usage, top, resets and overrides. Traffic goes to one replica and questions to another, which
//! with the memory store is the same one.

use serde_json::{Value, json};

use crate::harness::proto::rate_limit_descriptor::RateLimitOverride;
use crate::harness::*;
use crate::support::proxy::Proxy;

const CONFIG: &str = "
domain: app
descriptors:
- {key: fixed_window, rate_limit: &five {unit: year, requests_per_unit: 5}}
- {key: sliding_window, rate_limit: {<<: *five, algorithm: sliding_window}}
- {key: token_bucket, rate_limit: {<<: *five, algorithm: token_bucket}}
- key: user
  rate_limit: {<<: *five, name: whole}
  descriptors: [{key: path, rate_limit: {<<: *five, name: each}}]
- {key: peer, value_cidr: '2001:db8::/32', rate_limit: *five}
- {key: staff, rate_limit: {unlimited: true}}
- {key: trial, shadow_mode: true, rate_limit: *five}
- key: team
  limits: [{<<: *five, name: yearly}, {unit: year, unit_multiplier: 2, requests_per_unit: 8, name: longer}]
";

/// Units, as Envoy's API numbers them.
const HOUR: i32 = 3;
const YEAR: i32 = 6;

struct Servers {
    traffic: Weir,
    asked: Option<Weir>,
    http: Http,
}

impl Servers {
    fn on(store: &str) -> Self {
        let flags = format!(
            "--store {store} {LONG_TIMEOUTS} --admin-token ops:secret --quota-tiers free=3 --api-key-entry token"
        );
        let traffic = Weir::serve(CONFIG, &flags);
        let asked = (store != "memory").then(|| Weir::serve(CONFIG, &flags));
        let http = asked.as_ref().unwrap_or(&traffic).http.with("authorization: Bearer secret");
        Self { traffic, asked, http }
    }

    fn log(&self) -> &Process {
        &self.asked.as_ref().unwrap_or(&self.traffic).process
    }

    /// Makes several calls, and returns the last answer.
    fn spend(&self, descriptor: &str, calls: usize) -> String {
        (0..calls).map(|_| self.traffic.ask(descriptor)).collect::<Vec<_>>().remove(calls - 1)
    }

    /// Makes several calls that bring their own limit, and returns the last answer.
    fn spend_under(
        &self,
        descriptor: &str,
        (amount, multiplier, unit): (u32, u32, i32),
        calls: usize,
    ) -> String {
        let mut call = request("app", descriptor);
        call.descriptors[0].limit = Some(RateLimitOverride {
            requests_per_unit: amount,
            unit,
            unit_multiplier: Some(multiplier),
        });
        (0..calls)
            .map(|_| self.traffic.client().answer(call.clone()))
            .collect::<Vec<_>>()
            .remove(calls - 1)
    }

    /// Waits until a call that counts nothing is told this limit.
    fn await_limit(&self, descriptor: &str, limit: u32) {
        let mut look = request("app", descriptor);
        look.descriptors[0].hits_addend = Some(0);
        let ending = format!("/{limit}");
        eventually("the limit is in force", || {
            self.traffic.client().answer(look.clone()).ends_with(&ending)
        });
    }

    /// Each counter's values, and `used/limit`.
    #[track_caller]
    fn read(&self, route: &str) -> Vec<String> {
        let answer = self.http.get(&format!("/admin/{route}")).json();
        assert_eq!(answer["complete"], true, "{answer}");
        let row = |counter: &Value| {
            let values = counter["entries"].as_object().unwrap().values();
            let values: Vec<_> = values.map(|value| value.as_str().unwrap()).collect();
            format!("{} {}/{}", values.join(","), counter["used"], counter["limit"])
        };
        answer["counters"].as_array().unwrap().iter().map(row).collect()
    }

    fn reset(&self, body: Value) -> Value {
        self.http.send("POST", "/admin/usage/reset", body).json()
    }

    /// Sets an override, which lasts an hour unless the body says otherwise.
    fn set(&self, id: &str, mut body: Value) -> (u16, Value) {
        body["reason"] = "a ticket".into();
        if body["ttl"].is_null() && body["expires_at"].is_null() {
            body["ttl"] = "1h".into();
        }
        let reply = self.http.send("PUT", &format!("/admin/overrides/{id}"), body);
        (reply.status, reply.json())
    }

    fn end(&self, id: &str) -> u16 {
        self.http.send("DELETE", &format!("/admin/overrides/{id}"), "").status
    }
}

/// These calls read whole keys, and so work behind a proxy too.
const DIRECT: [fn(&Servers); 4] = [each_algorithm, odd_values, several_limits, quotas];

fn everything(store: &str) {
    let servers = Servers::on(store);
    DIRECT
        .iter()
        .chain(&[searches as fn(&Servers), runtime_limits, callers_limits])
        .for_each(|one| one(&servers));
}

#[test]
fn on_memory() {
    everything("memory");
}

#[test]
fn on_redis() {
    everything(&Redis::start().url());
}

#[test]
fn on_a_cluster() {
    everything(&Cluster::start().url());
}

#[test]
fn behind_a_sentinel() {
    let master = Redis::start();
    let watcher = sentinel(&master, 1, "");
    everything(&format!("redis+sentinel://{}/main", watcher.address()));
}

#[test]
fn behind_a_proxy_what_needs_a_search_says_why_not() {
    let proxy = Proxy::twemproxy(false);
    let servers = Servers::on(&proxy.url());
    DIRECT.iter().for_each(|one| one(&servers));
    servers.spend("user=ann user=ann,path=/a", 1);
    assert_eq!(servers.read("usage?entry=user=ann&entry=path=/a"), ["ann,/a 1/5"]);
    let partial = servers.http.get("/admin/usage?entry=user=ann").json();
    assert_eq!((&partial["counters"][0]["used"], &partial["complete"]), (&json!(1), &json!(false)));
    let top = servers.http.get("/admin/top");
    assert_eq!(top.status, 503);
    for said in [partial["warning"].as_str().unwrap(), &top.body] {
        assert!(said.contains("a proxy that cannot search"), "{said}");
    }

    servers.spend_under("fixed_window=kim", (3, 1, YEAR), 4);
    let unsure = servers.http.get("/admin/usage?entry=fixed_window=kim").json();
    assert_eq!(unsure["complete"], false);
    assert!(unsure["warning"].as_str().unwrap().contains("callers send limits of their own"));
}

fn each_algorithm(servers: &Servers) {
    for key in ALGORITHMS {
        let (ann, usage) = (&format!("{key}=ann"), &format!("usage?entry={key}=ann"));
        assert_eq!(servers.spend(ann, 5), "OK 0/5");
        assert_eq!(servers.read(usage), ["ann 5/5"]);

        let (status, set) = servers.set("raise", json!({"entries": {key: "ann"}, "factor": 2}));
        assert_eq!((status, &set["changes"][0]["to"]), (200, &json!(10)), "{set}");
        servers.await_limit(ann, 10);
        assert_eq!(servers.spend(ann, 2), "OK 3/10", "{key}");
        assert_eq!(servers.spend(&format!("{key}=bob"), 1), "OK 4/5");
        let counter = &servers.http.get(&format!("/admin/{usage}")).json()["counters"][0];
        let told = ["domain", "used", "remaining", "override"].map(|field| &counter[field]);
        assert_eq!(json!(told), json!(["app", 7, 3, "raise"]), "{key}");

        assert_eq!([servers.end("raise"), servers.end("raise")], [204, 404]);
        servers.await_limit(ann, 5);
        assert_eq!(servers.spend(ann, 1), "OVER 0/5");
        let cleared = servers.reset(json!({"entries": {key: "ann"}}));
        assert_eq!(cleared, json!({"cleared": 1, "complete": true}));
        assert!(servers.read(usage).is_empty());
        assert_eq!(servers.spend(ann, 1), "OK 4/5");

        servers.set(key, json!({"entries": {key: "eve"}, "amount": 0}));
        servers.await_limit(&format!("{key}=eve"), 0);
        assert_eq!(servers.spend(&format!("{key}=eve"), 1), "OVER 0/0");
    }
}

fn odd_values(servers: &Servers) {
    let long = "x".repeat(5000);
    for value in [&b"*?[a]\\{t}:|=%+ &"[..], b"\xff\0\n", b"", long.as_bytes()] {
        let mut call = request("app", "fixed_window=x");
        call.descriptors[0].entries[0].value = value.to_vec().into();
        assert_eq!(servers.traffic.client().answer(call), "OK 4/5");
        let encoded: String = value.iter().map(|byte| format!("%{byte:02x}")).collect();
        let rows = servers.read(&format!("usage?entry=fixed_window={encoded}"));
        assert!(rows.len() == 1 && rows[0].ends_with(" 1/5"), "{rows:?}");
    }
    servers.set("long", json!({"entries": {"fixed_window": long}, "amount": 9}));
    servers.await_limit(&format!("fixed_window={long}"), 9);

    servers.spend("peer=2001:db8::1", 2);
    assert!(servers.read("usage?entry=peer=2001:DB8:0::1")[0].ends_with(" 2/5"));
    servers.set("peer", json!({"entries": {"peer": "2001:DB8::0:1"}, "amount": 7}));
    servers.await_limit("peer=2001:db8::1", 7);
}

fn several_limits(servers: &Servers) {
    servers.spend("team=red", 2);
    assert_eq!(servers.read("usage?entry=team=red"), ["red 2/5", "red 2/8"]);
    servers.set("team", json!({"entries": {"team": "red"}, "rule": "yearly", "amount": 100}));
    servers.await_limit("team=red", 8);
    assert_eq!(servers.reset(json!({"entries": {"team": "red"}, "rule": "longer"}))["cleared"], 1);
    assert_eq!(servers.read("usage?entry=team=red"), ["red 2/100"]);
}

fn quotas(servers: &Servers) {
    let route = "/admin/rate-limit/quota/k1";
    servers.http.send("PUT", &format!("{route}/tier"), json!({"tier": "free"}));
    servers.await_limit("token=k1", 3);
    assert_eq!(servers.reset(json!({"entries": {"token": "k1"}}))["complete"], true);
    assert_eq!(servers.spend("token=k1", 4), "OVER 0/3");
    assert_eq!(servers.read("usage?entry=token=k1"), ["k1 3/3"]);
    servers.set("quota", json!({"entries": {"token": "k1"}, "amount": 6}));
    servers.await_limit("token=k1", 6);
    assert_eq!(servers.spend("token=k1", 1), "OK 2/6");
    assert_eq!(servers.reset(json!({"entries": {"token": "k1"}}))["cleared"], 1);
    assert_eq!(servers.spend("token=k1", 1), "OK 5/6");

    assert_eq!([(); 2].map(|()| servers.http.send("DELETE", route, "").status), [204, 404]);
    eventually("it is unregistered", || servers.traffic.ask("token=k1") == "OK -");
    assert!(!servers.log().log().contains("=k1"), "the audit masks a key");
}

fn searches(servers: &Servers) {
    let long = "y".repeat(5000);
    for (descriptor, calls) in [
        ("user=an*", 1),
        ("user=an*,path=/a", 3),
        ("user=an*,path=/b", 2),
        ("user=ann,path=/a", 4),
        (&format!("user={long},path=/c"), 5),
    ] {
        servers.spend(descriptor, calls);
    }
    assert_eq!(servers.read("usage?entry=user=an*"), ["an*,/a 3/5", "an*,/b 2/5", "an* 1/5"]);
    assert_eq!(servers.read("usage?entry=path=/a&domain=app"), ["ann,/a 4/5", "an*,/a 3/5"]);
    assert_eq!(servers.read(&format!("usage?entry=user={long}")), [format!("{long},/c 5/5")]);
    let top = servers.read("top?rule=each&count=2");
    assert!(top.len() == 2 && top[0].starts_with('#') && top[1] == "ann,/a 4/5", "{top:?}");
    assert!(servers.read("top?count=100").contains(&"ann 1/5".to_owned()));

    assert_eq!(servers.reset(json!({"entries": {"user": "an*"}}))["cleared"], 3);
    assert_eq!(servers.read("usage?entry=path=/a"), ["ann,/a 4/5"]);
}

fn callers_limits(servers: &Servers) {
    stay_inside_window(86_400);
    let first_row = |entry: &str| {
        let answer = servers.http.get(&format!("/admin/usage?entry={entry}")).json();
        json!(["period", "remaining", "caller_limit"].map(|field| &answer["counters"][0][field]))
    };
    for key in ALGORITHMS {
        // With the rule's period it is the rule's counter, and the latest limit is shown.
        let (kim, usage) = (&format!("{key}=kim"), &format!("usage?entry={key}=kim"));
        servers.spend_under(kim, (9, 1, YEAR), 1);
        assert_eq!(servers.spend_under(kim, (3, 1, YEAR), 2), "OK 0/3");
        assert_eq!(servers.read(usage), ["kim 3/3"], "{key}");
        assert_eq!(first_row(kim), json!(["year", 0, true]));
        let answer = servers.http.get(&format!("/admin/{usage}")).body;
        assert!(answer.contains("calls that send none are held to 5 per year"), "{answer}");

        // With another period it is a counter of its own, and one reset clears both.
        let (lee, usage) = (&format!("{key}=lee"), &format!("usage?entry={key}=lee"));
        servers.spend(lee, 1);
        servers.spend_under(lee, (3, 48, HOUR), 3);
        assert_eq!(servers.read(usage), ["lee 3/3", "lee 1/5"], "{key}");
        assert_eq!(first_row(lee), json!(["2 days", 0, true]));
        assert!(servers.read(&format!("top?rule={key}")).contains(&"lee 3/3".to_owned()));
        assert_eq!(
            servers.reset(json!({"entries": {key: "lee"}})),
            json!({"cleared": 2, "complete": true})
        );
        assert!(servers.read(usage).is_empty());
        assert_eq!(servers.spend_under(lee, (3, 48, HOUR), 1), "OK 2/3");
    }

    // A caller's limit also counts under an unlimited rule, and under none.
    for (descriptor, key, row) in
        [("staff=max", "staff", "max 2/3"), ("app=max,plan=gold", "app", "max,gold 2/3")]
    {
        servers.spend_under(descriptor, (3, 1, YEAR), 2);
        assert_eq!(servers.read(&format!("usage?entry={key}=max")), [row]);
        assert_eq!(servers.reset(json!({"entries": {key: "max"}}))["cleared"], 1);
        assert_eq!(servers.spend_under(descriptor, (3, 1, YEAR), 1), "OK 2/3");
    }
}

fn runtime_limits(servers: &Servers) {
    let check = |client| {
        let body = json!({"limit_id": "signup", "client_id": client});
        servers.traffic.http.send("POST", "/check", body).json()
    };
    servers.http.send("PUT", "/limits/signup", json!({"period": 86400, "limit": 2}));
    eventually("it is known", || check("probe")["allowed"] == true);
    assert_eq!(check("cat")["remaining"], 1);
    assert_eq!(servers.read("usage?entry=client_id=cat"), ["signup,cat 1/2"]);

    let cat = json!({"type": "user_id", "identifier": "cat", "reason": "test"});
    assert_eq!(servers.http.send("POST", "/admin/rate-limit/allowlist", &cat).status, 200);
    eventually("the allowlist reaches it", || (0..3).all(|_| check("cat")["allowed"] == true));
    check("dog");
    let dog = json!({"type": "user_id", "identifier": "dog"});
    assert!(servers.http.send("POST", "/admin/rate-limit/reset", dog).status < 300);
    assert_eq!(check("dog")["remaining"], 1);
    servers.set("client", json!({"entries": {"client_id": "probe"}, "amount": 50}));
    eventually("the override reaches it", || check("probe")["remaining"].as_u64() > Some(10));
}

#[test]
fn the_override_that_names_most_wins_and_then_the_newest() {
    let servers = Servers::on("memory");
    let limits =
        || ["user=ann", "user=ann,path=/a", "user=ann,path=/b"].map(|one| servers.spend(one, 1));
    servers.set("narrow", json!({"entries": {"user": "ann", "path": "/a"}, "amount": 30}));
    servers.set("a", json!({"entries": {"user": "ann"}, "amount": 10}));
    assert_eq!(limits(), ["OK 9/10", "OK 29/30", "OK 9/10"]);
    servers.set("b", json!({"entries": {"user": "ann"}, "amount": 20}));
    assert_eq!(limits(), ["OK 18/20", "OK 28/30", "OK 18/20"]);

    servers.set(
        "brief",
        json!({"entries": {"user": "ann"}, "rule": "whole", "amount": 0, "ttl": "1s"}),
    );
    servers.await_limit("user=ann", 20);
    let listed = servers.http.get("/admin/overrides").json();
    let ids: Vec<_> = listed.as_array().unwrap().iter().map(|one| &one["id"]).collect();
    assert_eq!(ids, ["a", "b", "narrow"]);
    let audit: Value =
        serde_json::from_str(&servers.log().logged("set the override narrow")).unwrap();
    assert_eq!([&audit["who"], &audit["why"]], ["ops", "a ticket"]);
}

#[test]
fn an_override_that_overlaps_another_says_which_wins() {
    let servers = Servers::on("memory");
    let warning = |id, entries: Value, amount: u64| {
        let (status, answer) = servers.set(id, json!({"entries": entries, "amount": amount}));
        assert_eq!(status, 200, "{answer}");
        answer["warning"].as_str().unwrap_or_default().to_owned()
    };
    assert_eq!(warning("export", json!({"user": "ann", "path": "/export"}), 30), "");
    assert_eq!(warning("import", json!({"user": "ann", "path": "/import"}), 30), "");
    assert_eq!(
        warning("abuse", json!({"user": "ann"}), 0),
        "more specific overrides win where they apply: export, import"
    );
    assert_eq!(servers.spend("user=ann,path=/export", 1), "OK 29/30");
    assert_eq!(
        warning("search", json!({"user": "ann", "path": "/search"}), 30),
        "it wins over these blocks where both apply: abuse"
    );
    // These meet other counters, or give the same limit.
    assert_eq!(warning("other", json!({"user": "bob"}), 0), "");
    assert_eq!(warning("same", json!({"user": "bob", "path": "/export"}), 0), "");
    assert_eq!(warning("other", json!({"user": "bob"}), 0), "");

    for id in ["export", "import", "search"] {
        assert_eq!(servers.end(id), 204);
    }
    assert_eq!(warning("abuse", json!({"user": "ann"}), 0), "");
}

#[test]
fn a_raise_of_the_wrong_rule_names_the_one_that_denies() {
    let servers = Servers::on("memory");
    servers.spend("team=red", 6);
    let raise = |rule| {
        let body = json!({"entries": {"team": "red"}, "rule": rule, "amount": 100});
        servers.set("raise", body).1["warning"].clone()
    };
    assert_eq!(
        raise("longer"),
        "it is still limited under yearly, with 6 used of 5; if its requests also match that rule of app, raise it too, or reset its usage"
    );
    assert_eq!(raise("yearly"), Value::Null);
    servers.set("abuse", json!({"entries": {"team": "red"}, "rule": "longer", "amount": 0}));
    assert_eq!(raise("yearly"), "these blocks still apply under other rules: abuse");
}

#[test]
fn what_could_do_nothing_says_so() {
    let servers = Servers::on("memory");
    let ann = json!({"user": "ann"});
    for (body, cause) in [
        (
            json!({"entries": {"user_id": "ann"}, "amount": 1}),
            "the keys that exist are: fixed_window, path",
        ),
        (json!({"entries": ann, "domain": "shop", "amount": 1}), "the domains are: app"),
        (json!({"entries": ann, "rule": "hole", "amount": 1}), "there is no such rule"),
        (json!({"entries": {"peer": "192.0.2.1"}, "amount": 1}), "no rule keeps a counter"),
        (json!({"entries": {}, "amount": 1}), "entries: give from 1"),
        (json!({"entries": ann}), "`amount` or `factor`"),
        (json!({"entries": ann, "factor": -1}), "negative"),
        (json!({"entries": ann, "amount": 1, "ttl": "99999years"}), "after the year 9999"),
        (
            json!({"entries": ann, "amount": 1, "expires_at": "2001-01-01T00:00:00Z"}),
            "expired already",
        ),
    ] {
        let (status, answer) = servers.set("x", body);
        assert!(status == 400 && answer.to_string().contains(cause), "{cause}: {answer}");
    }
    let (_, trial) = servers.set("x", json!({"entries": {"trial": "ann"}, "amount": 0}));
    assert!(trial["warning"].as_str().unwrap().contains("shadow mode"));

    let user = json!({"type": "user_id", "identifier": "ann", "reason": "test"});
    for reply in [
        servers.http.send("POST", "/admin/rate-limit/allowlist", &user),
        servers.http.send("POST", "/admin/rate-limit/reset", &user),
        servers.http.send("POST", "/admin/usage/reset", json!({"entries": {"user_id": "ann"}})),
        servers.http.get("/admin/usage?entry=user_id=ann"),
    ] {
        let warning = reply.header("weir-warning");
        assert!(reply.status < 300 && warning.contains("trial, user"), "{reply:?}");
    }
    servers.log().logged("no rule has the entry user_id");

    for route in ["usage?entry=user=ann", "top", "overrides"] {
        assert_eq!(servers.traffic.http.get(&format!("/admin/{route}")).status, 401);
    }
    for route in ["usage", "usage?entry=user", "usage?entries=a=b", "top?count=0"] {
        assert_eq!(servers.http.get(&format!("/admin/{route}")).status, 400, "{route}");
    }
}

#[test]
fn an_override_outlives_a_restart_with_a_state_file() {
    let folder = tempfile::TempDir::new().unwrap();
    let flags = format!("--admin-open --state-file {}/state.json", folder.path().display());
    let body = json!({"entries": {"user": "eve"}, "amount": 0, "ttl": "1h", "reason": "abuse"});
    let mut first = Weir::serve(CONFIG, &flags);
    assert_eq!(first.http.send("PUT", "/admin/overrides/block", body).status, 200);
    first.process.kill();
    assert_eq!(Weir::serve(CONFIG, &flags).ask("user=eve"), "OVER 0/0");
}
