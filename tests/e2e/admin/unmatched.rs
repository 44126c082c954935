//! `/admin/unmatched`.

use std::fs;

use serde_json::{Value, json};

use crate::harness::*;

const CONFIG: &str = "
domain: app
descriptors:
- {key: user_id, rate_limit: &limit {unit: year, requests_per_unit: 9}}
- {key: plan, value: free, descriptors: [{key: client, rate_limit: *limit}]}
";

fn shapes(weir: &Weir) -> Value {
    let answer = weir.http.get("/admin/unmatched").json();
    let row =
        |shape: &Value| json!([shape["domain"], shape["keys"], shape["count"], shape["nearest"]]);
    answer["shapes"].as_array().unwrap().iter().map(row).collect()
}

#[test]
fn shapes_are_counted_with_the_nearest_rule_and_no_value() {
    let weir = Weir::serve(CONFIG, "--admin-open");
    weir.ask("user=hunter2");
    let warning = weir.process.logged("match no rule");
    assert!(warning.contains("WARN") && warning.contains("the nearest is `user_id`"), "{warning}");

    weir.http.send("PUT", "/admin/rate-limit/quota/known/tier", json!({"tier": "free"}));
    weir.ask("user=hunter2 user=b user=c user_id=ann api_key=known");
    weir.ask("client=c,plan=hunter2 client=d,plan=free client=e,plan=free");
    weir.ask("plan=hunter2,client=c plan=gold,client=c rule-0-h|hunter2-match-0=x");
    weir.client().ask("shop", "user_id=hunter2");
    let expected = json!([
        ["app", ["user"], 4, "user_id"],
        ["app", ["client", "plan"], 3, "plan=free > client"],
        ["app", ["plan", "client"], 2, "plan=free > client"],
        ["app", ["rule-0-h|…f52fbd32b2b3-match-0"], 1, null],
        ["shop", ["user_id"], 1, null],
    ]);
    assert_eq!(shapes(&weir), expected);
    let reply = weir.http.get("/admin/unmatched");
    assert_eq!(reply.json()["shapes"][1]["reason"], "the keys are in another order");
    assert!(!(reply.body + &weir.process.log()).contains("hunter2"));
}

#[test]
fn a_reload_forgets_the_shapes_that_it_may_have_fixed() {
    let weir = Weir::serve(CONFIG, "--admin-open");
    weir.ask("user=ann other=x other=y plan=gold,client=c");
    fs::write(weir.file("limits.yaml"), format!("{CONFIG}- {{key: user, rate_limit: *limit}}\n"))
        .unwrap();
    eventually("the rule is in force", || weir.http.get("/rlconfig").body.contains("app.user:"));
    weir.ask("user=ann");
    assert_eq!(shapes(&weir), json!([["app", ["other"], 2, null]]));
    weir.ask("plan=gold,client=c");
    assert_eq!(shapes(&weir)[1][1], json!(["plan", "client"]));
}
