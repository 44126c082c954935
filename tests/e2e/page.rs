//! The status page, in a real browser and by keyboard alone.

use serde_json::json;

use crate::harness::*;

const HOSTILE: &str = "<script>window.hacked=1</script><img/src=x/onerror=window.hacked=1>";

#[test]
fn it_asks_for_the_token_shows_what_is_limited_and_explains() {
    let mut redis = Redis::start();
    let config = std::fs::read_to_string("examples/per-client.yaml").unwrap()
        + "---\ndomain: '<b>bad'\ndescriptors: [{key: k, rate_limit: {}}]";
    let weir =
        Weir::serve(&config, &format!("--admin-token sésame --store {} {PATIENT}", redis.url()));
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

    for _ in 0..12 {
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
