//! `docs/runbook.md`, as it is written, against two replicas on Redis.

use regex::Regex;
use serde_json::json;

use crate::harness::*;

/// Removes what depends on the minute: the end of a ban, the time until a reset, and so the widths of
/// columns.
fn timeless(text: &str) -> String {
    let reset = Regex::new(r"(per hour) +(\d+ (hour|minute|second)s? ?)+").unwrap();
    let text = Regex::new(r"until \d{4}-\S+Z").unwrap().replace_all(text, "until THEN");
    reset.replace_all(&text, "$1 SOON ").split_whitespace().collect::<Vec<_>>().join(" ")
}

/// Runs the commands under this heading, each on the next replica, and compares what they print.
fn follow(heading: &str, replicas: &[Weir]) {
    let text = std::fs::read_to_string("docs/runbook.md").unwrap();
    let (_, section) = text.split_once(&format!("\n## {heading}")).unwrap();
    let block = section.split("```").nth(1).unwrap();
    assert!(block.starts_with("console\n$ "), "{block}");
    for (example, replica) in block.split("\n$ ").skip(1).zip(replicas.iter().cycle()) {
        let (command, expected) = example.split_once('\n').unwrap();
        let server = format!("http://{}", replica.http.address);
        let (status, printed) =
            run(shell(command).env("WEIR_SERVER", server).env("WEIR_ADMIN_TOKEN", "secret"));
        // A slow machine may take a minute off what is left.
        let printed =
            printed.replace("23 hours 59 minutes", "1 day").replace("59 minutes", "1 hour");
        assert_eq!((status, timeless(&printed)), (0, timeless(expected)), "{command}");
    }
}

#[test]
fn it_goes_from_a_429_to_a_raise_and_a_block() {
    let redis = Redis::start();
    let replicas = [(); 2].map(|()| {
        let flags = format!("--admin-token ops:secret --store {} {LONG_TIMEOUTS}", redis.url());
        Weir::start(weir(&format!("serve --config examples/per-client.yaml {flags}")))
    });
    let call = |replica: usize, plan: &str, client: &str, cost: u32| {
        let entries = json!([{"key": "plan", "value": plan}, {"key": "client", "value": client}]);
        let descriptor = json!({"entries": entries, "hitsAddend": cost});
        let body = json!({"domain": "shop.per-client", "descriptors": [descriptor]});
        replicas[replica].http.send("POST", "/json", body).status
    };
    // A cost of 0 only checks.
    let both_answer = |plan, client, status| {
        eventually("both replicas agree", || {
            [0, 1].map(|at| call(at, plan, client, 0)) == [status; 2]
        });
    };

    stay_inside_window(3600);
    let statuses = [0, 1, 0, 1, 0, 1].map(|replica| call(replica, "free", "acme", 1));
    assert_eq!(statuses, [200, 200, 200, 200, 200, 429]);
    assert_eq!(call(1, "paid", "scraper", 900), 200);
    follow("1.", &replicas);

    follow("2.", &replicas);
    both_answer("free", "acme", 200);
    assert_eq!(replicas[0].client().ask("shop.per-client", "plan=free,client=acme"), "OK 43/50");

    follow("3.", &replicas);
    both_answer("paid", "scraper", 429);
    assert_eq!([call(0, "free", "scraper", 1), call(1, "paid", "other", 1)], [429, 200]);

    follow("4.", &replicas);
    eventually("the raise is over", || {
        replicas[0].client().ask("shop.per-client", "plan=free,client=acme").ends_with("/5")
    });
}

#[test]
fn it_lifts_a_ban_and_frees_leaked_slots() {
    const CONFIG: &str = "
domain: shop
descriptors:
- {key: account, rate_limit: {name: logins, unit: hour, requests_per_unit: 5, ban_for: 1d}}
- {key: tenant, rate_limit: {name: exports, in_flight: 2}}
";
    let redis = Redis::start();
    let flags = format!("--admin-token ops:secret --store {} {LONG_TIMEOUTS}", redis.url());
    let replicas = [(); 2].map(|()| Weir::serve(CONFIG, &flags));
    let ask = |descriptor| replicas[0].client().ask("shop", descriptor);

    stay_inside_window(3600);
    assert_eq!([(); 6].map(|()| ask("account=ann"))[5], "OVER 0/5");
    follow("Lift a ban", &replicas);
    assert_eq!(ask("account=ann"), "OK 4/5");

    assert_eq!([(); 3].map(|()| ask("tenant=acme"))[2], "OVER 0/2");
    follow("Free leaked slots", &replicas);
    assert_eq!(ask("tenant=acme"), "OK 1/2");
}
