//! The status page, in a real browser.

use serde_json::json;

use crate::harness::*;

const HOSTILE: &str = "<script>window.hacked=1</script><img/src=x/onerror=window.hacked=1>";

#[test]
fn it_asks_for_the_token_shows_what_is_limited_and_explains() {
    let mut redis = Redis::start();
    let config = std::fs::read_to_string("examples/per-client.yaml").unwrap()
        + "---\ndomain: '<b>bad'\ndescriptors: [{key: k, rate_limit: {}}]";
    let weir = Weir::serve(
        &config,
        &format!("--admin-token sésame --store {} {LONG_TIMEOUTS}", redis.url()),
    );
    assert_eq!(
        [weir.http.get("/page/data").status, weir.http.send("POST", "/page/explain", "").status],
        [401; 2]
    );
    stay_inside_window(3600);

    let mut browser = Browser::open(&format!("http://{}/", weir.http.address));
    for (token, selector, text) in
        [("wrong", "#login", "That token is wrong"), ("sésame", "#health", "Redis: 1 node up")]
    {
        browser.until("document.activeElement.name === 'token'");
        browser.type_text(token);
        browser.press("Enter");
        browser.shows(selector, text);
    }
    browser.shows("#documents", "<b>bad: descriptors[0].rate_limit: `unit` is missing");

    let call = || weir.client().ask("shop.per-client", &format!("plan=free,client={HOSTILE}"));
    assert_eq!([(); 7].map(|()| call())[6], "OVER 0/5");
    browser.shows("#breaches", &format!("plan=free, client={HOSTILE}"));
    browser.shows("#rules", "plan > client\t5 per hour\t5\t2");
    browser.until("['allowed', 'denied'].every(bars => document.querySelector(`#chart .${bars}`).getBBox().height > 0)");

    for _ in 0..20 {
        if browser.eval("document.activeElement.name") != "headers" {
            browser.press("Tab");
        }
    }
    browser.type_text("x-plan: free\nx-client: <script>");
    ["Tab", "Tab", "Enter"].into_iter().for_each(|key| browser.press(key));
    browser.shows("#explanation", "plan=free, client=<script>");
    browser.shows("#explanation", r#"plan is "free", not "paid""#);
    assert_eq!(weir.client().ask("shop.per-client", "plan=free,client=<script>"), "OK 4/5");
    assert_eq!(
        browser.eval("[window.hacked, document.querySelectorAll('body script, body img').length]"),
        json!([null, 0])
    );
    assert_eq!(browser.eval("performance.getEntriesByType('resource').every(entry => entry.name.startsWith(location.origin))"), true);

    let [light, dark] = ["light", "dark"].map(|scheme| {
        browser.call(
            "Emulation.setEmulatedMedia",
            json!({"features": [{"name": "prefers-color-scheme", "value": scheme}]}),
        );
        browser.eval("getComputedStyle(document.body).backgroundColor")
    });
    assert_ne!(light, dark);

    redis.process.kill();
    browser.shows("#health", "refused");
}

const SEVERAL: &str = "
domain: app
descriptors:
- {key: user, rate_limit: {unit: year, requests_per_unit: 2}}
- key: api_key
  limits:
  - {name: live, unit: year, requests_per_unit: 600}
  - {name: trial, unit: month, requests_per_unit: 300, shadow_mode: true}
";

fn open(weir: &Weir) -> Browser {
    let mut browser = Browser::open(&format!("http://{}/", weir.http.address));
    browser.shows("#rules", "per");
    browser
}

#[test]
fn it_finds_an_identity_and_resets_or_overrides_it_from_any_replica() {
    const KEY: &str = "sk-0123456789abcdefghij";
    let redis = Redis::start();
    let flags = format!("--admin-open --store {} {LONG_TIMEOUTS}", redis.url());
    let (weir, other) = (Weir::serve(SEVERAL, &flags), Weir::serve(SEVERAL, &flags));
    let user = format!("user=<img/src=x/onerror=hacked=1>{}", "w".repeat(9));
    assert_eq!([(); 2].map(|()| other.ask(&user))[1], "OK 0/2");
    other.ask(&format!("api_key={KEY} user={}", "long".repeat(30)));
    weir.ask("usr=a");

    let mut browser = open(&weir);
    browser.shows("#unmatched", "usr");
    browser.shows("#overrides", "No override is in force.");
    assert_eq!(redis.calls("scan"), 0);
    browser.click("#top");
    browser.shows("#counters tr", &format!("{user} limited"));
    browser.shows("#counters", "Look up the whole value");
    browser.shows("#counters", "api_key=sk-01…");

    browser.submit("#search input", "user_id=ann");
    browser.shows("#search-state", "the keys that exist are: api_key, user");
    browser.submit("#search input", &user);
    browser.shows("#search-state", "Counters of this identity: 1,");
    browser.click("#counters button:nth-child(2)");
    browser.fill("[name=amount]", "10");
    browser.fill("[name=ttl]", "soon");
    browser.submit("[name=reason]", HOSTILE);
    browser.shows("#change-error", "ttl: ");
    browser.submit("[name=ttl]", "2h");
    browser.shows("#outcome", "is at 10 per");
    browser.shows("#overrides", "10\t2 hours");
    browser.shows("#overrides", HOSTILE);
    browser.shows("#counters", "override");
    let usage = || other.client().answer(check_request("app", &user));
    eventually("the other replica has it", || usage() == "OK 8/10");

    browser.resize(375, 700);
    assert_eq!(browser.eval(OFF_TO_THE_SIDE), json!([]));
    browser.click("#counters button");
    browser.submit("[name=reason]", "ticket");
    browser.shows("#outcome", "Cleared 1 counter");
    assert_eq!(usage(), "OK 10/10");
    browser.click("#overrides button");
    browser.submit("[name=reason]", "done");
    browser.shows("#overrides", "No override is in force.");
    eventually("it has ended", || usage() == "OK 2/2");

    browser.submit("#search input", &format!("api_key={KEY}"));
    browser.shows("#counters", "trial");
    assert_eq!(browser.eval(&format!("document.body.innerHTML.includes('{KEY}')")), false);
    assert_eq!(browser.eval("document.querySelectorAll('body script, body img').length"), 0);
}

fn check_request(domain: &str, descriptor: &str) -> proto::RateLimitRequest {
    let mut request = request(domain, descriptor);
    request.descriptors[0].hits_addend = Some(0);
    request
}

/// What would need a sideways scroll to be read.
const OFF_TO_THE_SIDE: &str = "[...document.querySelectorAll('body *')]
    .filter(e => e.getBoundingClientRect().right > 375).map(e => e.outerHTML.slice(0, 80))";

#[test]
fn it_is_right_about_runtime_limits_quotas_and_an_outage() {
    let mut redis = Redis::start();
    let in_files = "---\ndomain: limits\ndescriptors: [{key: own, rate_limit: {unit: day, requests_per_unit: 7}}]";
    let weir = Weir::serve(
        &format!("{SEVERAL}{in_files}"),
        &format!("--admin-open --store {} {LONG_TIMEOUTS}", redis.url()),
    );
    let raise = json!({"entries": {"client_id": "ann"}, "amount": 8, "ttl": "1h", "reason": "a"});
    for (method, path, body) in [
        ("PUT", "/limits/signup", json!({"period": 3600, "limit": 4})),
        ("PUT", "/admin/rate-limit/quota/k1/tier", json!({"tier": "free"})),
        ("PUT", "/admin/overrides/a", raise),
        (
            "POST",
            "/admin/rate-limit/allowlist",
            json!({"type": "user_id", "identifier": "vip", "reason": "a"}),
        ),
    ] {
        assert!(weir.http.send(method, path, body).status < 300);
    }
    weir.ask("api_key=k1");
    let mut browser = open(&weir);
    browser.shows("#rules", "quotas\tquota free\t100 per month\t1\t0");
    browser.shows("#rules", "live\n\n\t600 per year\t1\t0");
    browser.shows("#rules", "trial\n\n\t300 per month shadow\t1\t0");

    browser.click("#explain summary");
    for (domain, descriptors, text) in [
        ("limits", "limit_id=signup,client_id=bob", "reaches limit_id=signup > client_id"),
        ("limits", "own=1\nlimit_id=signup,client_id=ann", "An override sets signup to 8 per"),
        ("limits", "own=2", "reaches own"),
        ("app", "api_key=k1", "quotas: quota free: 100 per month"),
        ("app", "user=a\nuser_id=vip", "on the allowlist"),
    ] {
        browser.fill("[name=descriptors]", descriptors);
        browser.submit("[name=domain]", domain);
        browser.shows("#explanation", text);
    }

    redis.process.kill();
    assert!(weir.ask("user=a").starts_with("Unavailable"));
    browser.shows(".legend", "Errors");
    browser.shows(".legend", "fallback answers");
    browser.until("document.querySelector('#chart .failed').getBBox().height > 0");
    browser.shows("#override-error", "Cannot read the overrides");
    browser.resize(375, 700);
    assert_eq!(browser.eval(OFF_TO_THE_SIDE), json!([]));
}

#[test]
fn with_the_admin_api_off_it_says_how_to_turn_it_on() {
    let weir = Weir::serve(SEVERAL, "");
    let mut browser = open(&weir);
    browser.shows("#admin-off", "--admin-token");
    assert_eq!(browser.eval("document.querySelector('#search').checkVisibility()"), false);
}

#[test]
fn it_shows_slots_reservations_and_bans_and_lifts_a_ban() {
    const CONFIG: &str = "
domain: app
descriptors:
- {key: tenant, rate_limit: {in_flight: 2}}
- {key: team, rate_limit: {unit: year, requests_per_unit: 1000, reserve: 300}}
- {key: account, rate_limit: {unit: year, requests_per_unit: 1, ban_for: 1h}}
";
    let weir = Weir::serve(CONFIG, "--admin-open");
    assert_eq!([(); 2].map(|()| weir.ask("account=ann"))[1], "OVER 0/1");
    assert_eq!(weir.ask("tenant=acme"), "OK 1/2");
    assert_eq!(weir.client().answer(check_request("app", "team=red")), "OK 700/1000");

    let mut browser = open(&weir);
    browser.shows("#rules", "2 in flight");
    browser.click("#top");
    browser.shows("#counters tr", "account=ann banned");
    browser.shows("#counters tr", "banned until");
    browser.shows("#counters tr:nth-child(2)", "2 in flight\tas requests end");
    browser.shows("#counters tr:nth-child(3)", "and 300 held");

    browser.click("#counters tr:nth-child(2) button:nth-child(2)");
    browser.fill("[name=amount]", "5000000000");
    browser.submit("[name=reason]", "launch");
    browser.shows("#outcome", "is at 100000 in flight for 1 hour, in place of 2 in flight.");
    browser.shows("#outcome", "it is cut");
    browser.shows("#counters", "100000 in flight");
    assert_eq!(browser.eval("document.body.innerText.includes('per second')"), false);

    browser.resize(375, 700);
    assert_eq!(browser.eval(OFF_TO_THE_SIDE), json!([]));
    browser.click("#counters button");
    browser.submit("[name=reason]", "ticket");
    browser.shows("#outcome", "Cleared 1 counter of account=ann");
    assert_eq!(weir.ask("account=ann"), "OK 0/1");
}

#[test]
fn a_page_that_is_opened_later_shows_the_calls_from_before() {
    let weir = Weir::serve(SEVERAL, "");
    assert_eq!([(); 7].map(|()| weir.ask("user=ann"))[6], "OVER 0/2");
    let data = || weir.http.get("/page/data").json();
    eventually("the calls are in finished bars", || {
        data()["history"]["denied"].as_array().unwrap().last().unwrap() == 0.0
    });
    assert_eq!([&data()["allowed"], &data()["denied"]], [2, 5]);

    let mut browser = open(&weir);
    for chart in ["#chart", "#rules"] {
        for bars in ["allowed", "denied"] {
            let height = format!("document.querySelector('{chart} .{bars}').getBBox().height");
            assert!(browser.eval(&height).as_f64().unwrap() > 0.0, "{height}");
        }
    }
    browser.shows("#started", "This replica started about");
}

#[test]
fn it_says_which_parts_are_this_replicas_alone() {
    let redis = Redis::start();
    let flags = format!("--admin-open --store {} {LONG_TIMEOUTS}", redis.url());
    let (weir, other) = (Weir::serve(SEVERAL, &flags), Weir::serve(SEVERAL, &flags));
    assert_eq!([(); 3].map(|()| other.ask("user=ann"))[2], "OVER 0/2");

    let mut browser = open(&weir);
    browser.shows("#breaches", "This replica has seen no breach. Other replicas may have.");
    browser.shows("header", "This replica");
    for part in ["traffic", "rules", "breaches", "unmatched", "documents", "explain"] {
        browser.shows(&format!("#{part}-title"), "on this replica");
    }
    browser.click("#top");
    browser.shows("#counters", "user=ann limited");

    let in_memory = Weir::serve(SEVERAL, "--admin-open");
    let (shared, alone) = ("on all replicas", "on this replica alone");
    for (mut browser, right, wrong) in [(browser, shared, alone), (open(&in_memory), alone, shared)]
    {
        for title in ["#counters-title", "#overrides-title"] {
            browser.shows(title, right);
        }
        assert_eq!(browser.eval(&format!("document.body.innerText.includes('{wrong}')")), false);
    }
}

const PLANS: &str = "
domain: app
descriptors:
- {key: plan, value: paid, descriptors: [{key: client, rate_limit: {unit: year, requests_per_unit: 1000}}]}
- {key: plan, descriptors: [{key: client, rate_limit: {unit: year, requests_per_unit: 5}}]}
---
domain: search
descriptors: [{key: client, rate_limit: {unit: year, requests_per_unit: 9}}]
";

/// Asks under each rule of `PLANS`.
fn ask_everywhere(weir: &Weir, client: &str) -> [String; 3] {
    [("app", "plan=free,"), ("app", "plan=paid,"), ("search", "")]
        .map(|(domain, plan)| weir.client().ask(domain, &format!("{plan}client={client}")))
}

#[test]
fn a_block_covers_the_whole_identity_with_or_without_a_live_counter() {
    let weir = Weir::serve(PLANS, "--admin-open");
    assert_eq!(weir.client().ask("app", "plan=free,client=scraper"), "OK 4/5");
    let mut browser = open(&weir);
    browser.click("#top");
    browser.click("#counters button:last-child");
    browser.fill("[name=reason]", "copies the catalogue");
    assert_eq!(browser.eval("document.querySelector('#change').checkValidity()"), false);
    browser.eval("[...document.querySelectorAll('option')].find(e => e.text === 'client=scraper').selected = true");
    browser.press("Enter");
    browser.shows("#outcome", "client=scraper is blocked for 1 hour");
    browser.shows("#overrides", "under every rule");
    assert_eq!(ask_everywhere(&weir, "scraper"), ["OVER 0/0"; 3]);

    browser.fill("#search input", "client=unseen");
    browser.click("#block");
    browser.submit("[name=reason]", "expected");
    browser.shows("#outcome", "client=unseen is blocked for 1 hour");
    browser.shows("#counters", "Found no live counter.");
    assert_eq!(ask_everywhere(&weir, "unseen"), ["OVER 0/0"; 3]);
    assert_eq!(ask_everywhere(&weir, "ann"), ["OK 4/5", "OK 999/1000", "OK 8/9"]);
}

#[test]
fn a_block_that_would_miss_says_so() {
    let weir = Weir::serve(PLANS, "--admin-open");
    let raise = json!({"entries": {"plan": "free", "client": "acme"}, "amount": 50, "ttl": "1h", "reason": "a"});
    assert_eq!(weir.http.send("PUT", "/admin/overrides/import", raise).status, 200);
    let mut browser = open(&weir);
    for (typed, refusal) in [
        ("client=a client=b", "client is given twice"),
        ("client=sk-01…", "looks masked"),
        ("acme plan=free", "Give each entry as KEY=VALUE"),
    ] {
        browser.fill("#search input", typed);
        browser.click("#block");
        browser.shows("#search-state", refusal);
    }

    browser.fill("#search input", "clint=acme");
    browser.click("#block");
    browser.shows("#change", "This changes only this replica");
    browser.submit("[name=reason]", "abuse");
    browser.shows("#change-error", "the keys that exist are: client, plan");
    browser.click("#change-cancel");

    browser.fill("#search input", "client=acme");
    browser.click("#block");
    browser.submit("[name=reason]", "abuse");
    browser.shows("#outcome", "more specific overrides win where they apply: import");
    assert_eq!(ask_everywhere(&weir, "acme"), ["OK 49/50", "OVER 0/0", "OVER 0/0"]);
}

#[test]
fn sign_in_takes_a_token_with_or_without_its_name() {
    let weir = Weir::serve(SEVERAL, "--admin-token ops:sé:same");
    let mut browser = Browser::open(&format!("http://{}/", weir.http.address));
    browser.submit("#login input", "ops:wrong");
    browser.shows("#login-error", "That token is wrong");
    for typed in ["ops:sé:same", "sé:same"] {
        browser.submit("#login input", typed);
        browser.shows("#overrides", "No override is in force.");
        browser.eval("sessionStorage.clear()");
    }
}

/// Each text on the page in which a character is drawn to the left of the one before it.
const REORDERED: &str = "(() => {
    const texts = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT), found = new Set();
    while (texts.nextNode()) {
        const text = texts.currentNode, range = new Range();
        let last;
        for (let index = 0; index < text.length; index++) {
            range.setStart(text, index), range.setEnd(text, index + 1);
            const box = range.getBoundingClientRect();
            if (!box.width) continue;
            if (last?.top === box.top && box.left < last.left) found.add(text.data);
            last = box;
        }
    }
    return [...found];
})()";

#[test]
fn a_right_to_left_override_in_a_value_moves_nothing() {
    const SHOWN: &str = r"client=a\u{2069}\u{202e}bc";
    let weir = Weir::serve(PLANS, "--admin-open");
    // The first of these characters would end any isolation that the page put around the value.
    let ask = || weir.client().ask("app", "plan=free,client=a\u{2069}\u{202e}bc");
    assert_eq!([(); 6].map(|()| ask())[5], "OVER 0/5");
    weir.client().ask("app", "k\u{202e}ey=1,other=2");

    let mut browser = open(&weir);
    browser.click("#top");
    browser.click("#counters button");
    browser.shows("#change-subject", "under plan > client");
    browser.shows("#unmatched", "other");
    assert_eq!(browser.eval(REORDERED), json!([]));
    browser.shows("#breaches", SHOWN);
    browser.click("#change-cancel");

    browser.fill("#search input", SHOWN);
    browser.click("#block");
    browser.submit("[name=reason]", "it \u{202e}hides");
    browser.shows("#outcome", &format!("{SHOWN} is blocked"));
    browser.shows("#overrides", SHOWN);
    assert_eq!(browser.eval(REORDERED), json!([]));
    assert_eq!(ask(), "OVER 0/0");
}
