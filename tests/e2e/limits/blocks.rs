//! A request that an override blocks is charged to nothing.

use serde_json::json;

use crate::harness::*;

const CONFIG: &str = "
domain: app
descriptors:
- {key: ip, rate_limit: &hundred {unit: year, requests_per_unit: 100}}
- {key: site, value: all, rate_limit: *hundred}
- {key: trial, shadow_mode: true, rate_limit: *hundred}
- {key: backend_name, quota_mode: true, rate_limit: *hundred}
";

fn block(weir: &Weir, key: &str, value: &str) {
    let body = json!({"entries": {key: value}, "amount": 0, "ttl": "1h", "reason": "abuse"});
    assert_eq!(weir.http.send("PUT", &format!("/admin/overrides/{key}"), body).status, 200);
}

#[test]
fn a_blocked_address_spends_neither_the_shared_limit_nor_its_own() {
    let redis = Redis::start();
    for store in ["memory", &redis.url()] {
        let weir = Weir::serve(CONFIG, &format!("--admin-open --store {store} {LONG_TIMEOUTS}"));
        block(&weir, "ip", "192.0.2.1");
        let flood = Load::of(&[&weir], 8, 200, |_| request("app", "ip=192.0.2.1 site=all"));
        assert_eq!(flood.finish().over, 200);
        assert_eq!(weir.ask("ip=192.0.2.2 site=all"), "OK 99/100 99/100");

        let mut with_refund = request("app", "ip=192.0.2.1 site=all");
        with_refund.descriptors[1].is_negative_hits = true;
        assert_eq!(weir.client().answer(with_refund), "OVER 0/0 -");
        assert!(weir.http.send("DELETE", "/admin/overrides/ip", "").status < 300);
        assert_eq!(weir.ask("ip=192.0.2.1 site=all"), "OK 99/100 99/100");
    }
}

#[test]
fn a_request_that_passes_despite_a_block_is_charged() {
    let weir = Weir::serve(CONFIG, "--admin-open");
    block(&weir, "trial", "a");
    block(&weir, "backend_name", "a");
    assert_eq!(weir.ask("trial=a site=all"), "OK 0/0 99/100");
    assert_eq!(weir.ask("backend_name=a site=all"), "OVER 0/0 -");
    assert_eq!(weir.ask("backend_name=a backend_name=b site=all"), "OK 0/0 99/100 98/100");

    let shadow = Weir::serve(CONFIG, "--admin-open --shadow");
    block(&shadow, "ip", "192.0.2.1");
    assert_eq!(shadow.ask("ip=192.0.2.1 site=all"), "OK 0/0 99/100");
}
