//! Slots, reservations and bans in usage, `top`, resets and overrides. Traffic goes to one replica
//! and questions to another, which with the memory store is the same one.

use chrono::DateTime;
use serde_json::{Value, json};

use crate::harness::proto::rate_limit_descriptor::RateLimitOverride;
use crate::harness::*;
use crate::support::proxy::Proxy;

const CONFIG: &str = "
domain: app
descriptors:
- {key: tenant, rate_limit: {name: slots, in_flight: 2}}
- {key: brief, rate_limit: {in_flight: 2, lease_timeout: 1ms}}
- {key: fixed_window, rate_limit: &budget {unit: year, requests_per_unit: 1000, reserve: 300}}
- {key: sliding_window, rate_limit: {<<: *budget, algorithm: sliding_window}}
- {key: token_bucket, rate_limit: {<<: *budget, algorithm: token_bucket}}
- {key: login, rate_limit: &login {name: logins, unit: second, requests_per_unit: 1, ban_for: 1h}}
- {key: trial, shadow_mode: true, rate_limit: {<<: *login, name: trial}}
- {key: plain, rate_limit: {unit: year, requests_per_unit: 5}}
- key: user_id
  descriptors:
  - key: path
    limits:
    - {name: yearly, unit: year, requests_per_unit: 2, ban_for: 1h}
    - {name: running, in_flight: 5}
  - {key: model, rate_limit: {<<: *budget, name: tokens}}
";

struct Servers {
    traffic: Weir,
    _asked: Option<Weir>,
    http: Http,
    can_search: bool,
}

impl Servers {
    fn on(store: &str) -> Self {
        let flags = format!("--store {store} {LONG_TIMEOUTS} --admin-open");
        let traffic = Weir::serve(CONFIG, &flags);
        let asked = (store != "memory").then(|| Weir::serve(CONFIG, &flags));
        let http = asked.as_ref().unwrap_or(&traffic).http.clone();
        Self { traffic, _asked: asked, http, can_search: true }
    }

    fn spend(&self, descriptor: &str, cost: u64) -> String {
        let mut call = request("app", descriptor);
        call.descriptors[0].hits_addend = Some(cost);
        self.traffic.client().answer(call)
    }

    fn counters(&self, query: &str) -> Vec<Value> {
        let answer = self.http.get(&format!("/admin/{query}")).json();
        assert_eq!(answer["complete"], true, "{answer}");
        answer["counters"].as_array().unwrap().clone()
    }

    /// Gives some fields of the one counter that has this entry, which a search must find alike.
    #[track_caller]
    fn fields(&self, entry: &str, names: &str) -> Value {
        let pick = |counters: Vec<Value>| {
            assert_eq!(counters.len(), 1, "{entry}: {counters:?}");
            names.split(' ').map(|name| counters[0][name].clone()).collect::<Value>()
        };
        let direct = pick(self.counters(&format!("usage?entry={entry}")));
        if self.can_search {
            let (key, value) = entry.split_once('=').unwrap();
            let mut found = self.counters("top?count=100");
            found.retain(|counter| counter["entries"][key] == value);
            assert_eq!(pick(found), direct);
        }
        direct
    }

    fn await_empty_counter(&self, entry: &str) {
        eventually("the window has turned", || {
            self.counters(&format!("usage?entry={entry}"))[0]["used"] == 0
        });
    }

    fn reset(&self, entries: Value) -> Value {
        let reply = self.http.send("POST", "/admin/usage/reset", json!({"entries": entries}));
        reply.json()["cleared"].clone()
    }

    fn set_override(&self, mut body: Value) -> Value {
        (body["ttl"], body["reason"]) = (json!("1h"), json!("test"));
        self.http.send("PUT", "/admin/overrides/a", body).json()
    }
}

/// These read whole keys, and so work behind a proxy too.
const DIRECT: [fn(&Servers); 4] = [slots, reservations, bans, shadow_bans];

fn everything(store: &str) {
    let servers = Servers::on(store);
    for scenario in DIRECT.into_iter().chain([resets_that_search, bans_under_a_callers_limit]) {
        scenario(&servers);
    }
}

#[test]
fn in_memory() {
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
fn behind_a_proxy() {
    let proxy = Proxy::twemproxy(false);
    let servers = Servers { can_search: false, ..Servers::on(&proxy.url()) };
    for scenario in DIRECT {
        scenario(&servers);
    }
}

fn slots(servers: &Servers) {
    let ask = || servers.traffic.ask("tenant=acme");
    assert_eq!([ask(), ask(), ask()], ["OK 1/2", "OK 0/2", "OVER 0/2"]);
    let names = "in_flight used remaining period period_seconds reset_seconds held";
    assert_eq!(servers.fields("tenant=acme", names), json!([true, 2, 0, "", 0, 0, null]));

    let set = servers.set_override(json!({"entries": {"tenant": "acme"}, "amount": 3}));
    let change = ["in_flight", "period", "from", "to"].map(|name| &set["changes"][0][name]);
    assert_eq!((json!(change), &set["warning"]), (json!([true, "", 2, 3]), &Value::Null));
    eventually("the third slot is given", || ask() == "OK 0/3");
    assert_eq!(servers.fields("tenant=acme", "used limit override"), json!([3, 3, "a"]));

    assert_eq!(servers.reset(json!({"tenant": "acme"})), 1);
    assert_eq!(ask(), "OK 2/3");

    servers.traffic.ask("brief=a");
    eventually("the lease has expired", || servers.counters("usage?entry=brief=a").is_empty());
}

fn reservations(servers: &Servers) {
    for key in ALGORITHMS {
        let red = &format!("{key}=red");
        for cost in [0, 0, 0, 50] {
            assert!(servers.spend(red, cost).starts_with("OK"));
        }
        assert_eq!(servers.fields(red, "used held remaining"), json!([50, 600, 350]), "{key}");

        // A reservation that was left would be replaced by this cost, which would then count nothing.
        assert_eq!(servers.reset(json!({key: "red"})), 1);
        servers.spend(red, 20);
        assert_eq!(servers.fields(red, "used held remaining"), json!([20, 0, 980]), "{key}");
    }
}

fn bans(servers: &Servers) {
    let start = unix_time();
    assert_eq!(servers.spend("login=ann", 2), "OVER 0/1");
    servers.await_empty_counter("login=ann");
    assert_eq!(servers.fields("login=ann", "used remaining shadow"), json!([0, 0, null]));
    let counter = &servers.counters("usage?entry=login=ann")[0];
    let end = DateTime::parse_from_rfc3339(counter["banned_until"].as_str().unwrap()).unwrap();
    let began = end.timestamp() as u64 - 3600;
    assert!((start - 2..=unix_time() + 2).contains(&began), "{counter}");
    assert!((3000..=3602).contains(&counter["reset_seconds"].as_u64().unwrap()), "{counter}");
    if servers.can_search {
        servers.spend("plain=nearly", 4);
        assert_eq!(servers.counters("top?count=1")[0]["entries"], json!({"login": "ann"}));
    }

    let set = servers.set_override(json!({"entries": {"login": "ann"}, "amount": 9}));
    assert!(set["warning"].as_str().unwrap().starts_with("it is banned under logins until 2"));
    eventually("the raise is in force", || servers.spend("login=ann", 0) == "OVER 0/9");
    assert_eq!(servers.reset(json!({"login": "ann"})), 1);
    assert_eq!(servers.spend("login=ann", 1), "OK 8/9");
}

fn shadow_bans(servers: &Servers) {
    assert!(servers.spend("trial=ann", 2).starts_with("OK"));
    servers.await_empty_counter("trial=ann");
    assert_eq!(servers.fields("trial=ann", "remaining shadow"), json!([0, true]));
    assert_eq!(servers.reset(json!({"trial": "ann"})), 1);
    assert!(servers.counters("usage?entry=trial=ann").is_empty());
}

fn resets_that_search(servers: &Servers) {
    for (route, body) in [
        ("/admin/usage/reset", json!({"entries": {"user_id": "bob"}})),
        ("/admin/rate-limit/reset", json!({"type": "user_id", "identifier": "bob"})),
    ] {
        let answers = [(); 3].map(|()| servers.traffic.ask("user_id=bob,path=/a"));
        assert_eq!(answers, ["OK 1/2", "OK 0/2", "OVER 0/2"]);
        servers.spend("user_id=bob,model=m", 0);
        let summary = |counter: &Value| {
            json!([
                counter["rule"],
                counter["used"],
                counter["held"],
                counter["banned_until"].is_string()
            ])
        };
        assert_eq!(
            servers.counters("usage?entry=user_id=bob").iter().map(summary).collect::<Value>(),
            json!([
                ["yearly", 3, null, true],
                ["running", 2, null, false],
                ["tokens", 0, 300, false]
            ])
        );

        assert!(servers.http.send("POST", route, body).status < 300);
        assert!(servers.counters("usage?entry=user_id=bob").is_empty());
        assert_eq!(servers.reset(json!({"user_id": "bob"})), 0);
    }
    assert_eq!(servers.spend("user_id=bob,model=m", 20), "OK 980/1000");
}

fn bans_under_a_callers_limit(servers: &Servers) {
    let mut call = request("app", "user_id=kim,path=/a");
    let per_second = RateLimitOverride { requests_per_unit: 1, unit: 1, unit_multiplier: None };
    (call.descriptors[0].limit, call.descriptors[0].hits_addend) = (Some(per_second), Some(2));
    assert!(servers.traffic.client().answer(call.clone()).starts_with("OVER"));
    servers.await_empty_counter("user_id=kim");
    assert_eq!(
        servers.fields("user_id=kim", "period caller_limit remaining"),
        json!(["second", true, 0])
    );

    // With another counter in use, the reset makes no search of last resort.
    servers.spend("user_id=kim,model=m", 1);
    assert_eq!(servers.reset(json!({"user_id": "kim"})), 2);
    call.descriptors[0].hits_addend = Some(1);
    assert_eq!(servers.traffic.client().answer(call), "OK 0/1");
}

#[test]
fn a_reset_clears_what_a_removed_rule_has_left() {
    let redis = Redis::start();
    let servers = Servers::on(&redis.url());
    servers.spend("user_id=bob,path=/a", 3);
    servers.spend("user_id=bob,model=m", 0);
    assert_eq!(redis.keys().len(), 4, "{:?}", redis.keys());
    let flags = format!("--store {} {LONG_TIMEOUTS} --admin-open", redis.url());
    let later = Weir::serve(&yearly(1), &flags);
    let reply =
        later.http.send("POST", "/admin/usage/reset", json!({"entries": {"user_id": "bob"}}));
    assert_eq!((&reply.json()["cleared"], redis.keys()), (&json!(2), Vec::new()));
}

#[test]
fn a_lifted_ban_does_not_come_back_in_an_outage() {
    let mut redis = Redis::start();
    let flags =
        format!("--store {} --on-store-error local {LONG_TIMEOUTS} --admin-open", redis.url());
    let weir = Weir::serve(CONFIG, &flags);
    let earn_ban = |user: &str| {
        let answers = [(); 3].map(|()| weir.ask(&format!("user_id={user},path=/a")));
        assert_eq!(answers[2], "OVER 0/2");
    };
    earn_ban("stored");
    redis.process.kill();
    earn_ban("local");
    earn_ban("subject");
    earn_ban("kept");
    redis.restart();
    for (route, body) in [
        ("/admin/usage/reset", json!({"entries": {"user_id": "stored"}})),
        ("/admin/usage/reset", json!({"entries": {"user_id": "local"}})),
        ("/admin/rate-limit/reset", json!({"type": "user_id", "identifier": "subject"})),
    ] {
        eventually("the reset is made", || weir.http.send("POST", route, &body).status < 300);
    }
    redis.process.kill();
    let answers = ["stored", "local", "subject", "kept"]
        .map(|user| weir.ask(&format!("user_id={user},path=/a")));
    assert_eq!(answers, ["OK 1/2", "OK 1/2", "OK 1/2", "OVER 0/2"]);
}

#[test]
fn a_rule_without_these_fields_costs_no_further_reads() {
    type LoggedCommand = (u64, u64, u64, Vec<Vec<u8>>, String, String);
    let redis = Redis::with("redis-server", "slowlog-log-slower-than 0\nslowlog-max-len 10000");
    let servers = Servers::on(&redis.url());
    servers.spend("plain=ann", 1);
    // A scan may take several pages, and only its first has the cursor 0.
    let scans = |query| {
        redis.run("SLOWLOG RESET");
        assert_eq!(servers.counters(query).len(), 1);
        let log: Vec<LoggedCommand> = redis.query("SLOWLOG GET 10000");
        log.iter().filter(|(_, _, _, words, ..)| words[0] == b"SCAN" && words[1] == b"0").count()
    };
    assert_eq!([scans("usage?entry=plain=ann"), scans("top?rule=plain")], [0, 1]);
    assert_eq!(redis.calls("zrangebyscore"), 0);
    assert_eq!(scans("top"), 2);
    let counter = &servers.counters("usage?entry=plain=ann")[0];
    assert_eq!(["in_flight", "held", "banned_until"].map(|name| counter.get(name)), [None; 3]);
}

#[test]
fn a_large_override_is_enforced_and_says_where_it_is_cut() {
    const MOST: u64 = 1_000_000_000_000_000;
    let redis = Redis::start();
    let servers = Servers::on(&redis.url());
    let set = |key: &str, change: &str, value: Value| {
        let set = servers.set_override(json!({"entries": {key: "ann"}, change: value}));
        (set["changes"][0]["to"].as_u64(), set["warning"].as_str().unwrap_or_default().to_owned())
    };
    let (to, warning) = set("plain", "amount", json!(MOST));
    assert_eq!(to, Some(MOST));
    assert!(warning.starts_with("replicas of a version whose limits end at"), "{warning}");
    eventually("it is in force", || servers.spend("plain=ann", 0).ends_with("/4294967295"));
    assert!(servers.spend("plain=ann", MOST - 1).starts_with("OK 1/"));
    assert_eq!(servers.fields("plain=ann", "used limit remaining"), json!([MOST - 1, MOST, 1]));
    assert!(servers.spend("plain=ann", 2).starts_with("OVER"));

    let cut = |to: &str| format!("it is cut to the most that a rule can count: {to}");
    assert_eq!(set("tenant", "amount", json!(100_000)), (Some(100_000), String::new()));
    assert_eq!(set("tenant", "amount", json!(100_001)), (Some(100_000), cut("slots to 100000")));
    assert_eq!(
        set("token_bucket", "factor", json!(1e300)),
        (Some(u32::MAX.into()), cut("token_bucket to 4294967295"))
    );
    let refused = servers.set_override(json!({"entries": {"plain": "ann"}, "amount": MOST + 1}));
    assert_eq!(refused["error_description"], format!("amount: it can be at most {MOST}"));
}

#[test]
fn the_command_line_and_the_status_routes_give_slots_no_period() {
    let servers = Servers::on("memory");
    let admin = |command: &str| {
        let (status, text) =
            run(&mut weir(&format!("admin --server http://{} {command}", servers.http.address)));
        assert_eq!(status, 0, "{text}");
        text.split_whitespace().collect::<Vec<_>>().join(" ")
    };
    servers.spend("tenant=acme", 1);
    servers.spend("fixed_window=red", 0);
    servers.spend("trial=ann", 2);
    assert!(
        admin("usage tenant=acme")
            .ends_with("USED LEFT LIMIT app slots tenant=acme 1 1 2 in flight")
    );
    let budget = admin("usage fixed_window=red");
    assert!(
        budget.contains("USED HELD LEFT") && budget.contains("=red 0 300 700 1000 per year"),
        "{budget}"
    );
    assert!(admin("usage trial=ann").contains("shadow mode, would be banned until 2"));
    let set = admin("override set tenant=acme --factor 2 --ttl 1h --reason test");
    assert!(set.ends_with("app slots 2 in flight 4 in flight"), "{set}");

    let line = "app.tenant: unit=UNKNOWN requests_per_unit=2, shadow_mode: false, quota_mode: false, in_flight: true\n";
    assert!(servers.http.get("/rlconfig").body.contains(line));
    let schemas = &servers.http.get("/openapi.json").json()["components"]["schemas"];
    for name in ["in_flight", "held", "banned_until"] {
        assert!(schemas["CounterUsage"]["properties"][name].is_object(), "{name}");
    }
}
