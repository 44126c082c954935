//! With a token set, the HTTP port gives no usage back to a caller who lacks it.

use serde_json::{Value, json};

use crate::harness::*;

const CONFIG: &str = "
domain: app
descriptors:
- {key: bucket, rate_limit: {unit: day, requests_per_unit: 1, algorithm: token_bucket}}
";

#[test]
fn a_callers_own_limit_over_json_needs_the_token_and_is_audited() {
    let call = |http: &Http| {
        let limit = json!({"requestsPerUnit": 4_000_000_000_u32, "unit": "DAY"});
        let descriptor = json!({"entries": [{"key": "bucket", "value": "ann"}], "limit": limit});
        http.send("POST", "/json", json!({"domain": "app", "descriptors": [descriptor]})).status
    };
    let weir = Weir::serve(CONFIG, "--admin-token ops:secret");
    assert_eq!(weir.ask("bucket=ann"), "OK 0/1");
    assert_eq!(call(&weir.http), 401);
    assert_eq!(call(&weir.http.with("authorization: Bearer wrong")), 401);
    assert_eq!(weir.ask("bucket=ann"), "OVER 0/1");
    assert!(!weir.process.log().contains("audit"));

    assert_eq!(call(&weir.http.with("authorization: Bearer secret")), 200);
    let line: Value = serde_json::from_str(&weir.process.logged("audit")).unwrap();
    let what = "count under the caller's own limit in app: 4000000000 per day for bucket=ann";
    assert_eq!([&line["who"], &line["what"], &line["outcome"]], ["ops", what, "done"]);
    assert_eq!(call(&Weir::serve(CONFIG, "").http), 200);
}
