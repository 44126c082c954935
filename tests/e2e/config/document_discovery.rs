//! Which documents and files Weir reads, and what it says of those that it skips.

use std::fs;

use serde_json::{Value, json};

use crate::harness::*;

fn config_map(amount: &str) -> String {
    let inner: String =
        yearly(7).replace('7', amount).lines().map(|line| format!("    {line}\n")).collect();
    format!(
        "kind: ConfigMap\nmetadata: {{name: limits}}\ndata:\n  site.yaml: |\n    domain: example.test\n  notes: '{{['\n  config.yaml: |\n{inner}"
    )
}

#[test]
fn a_config_map_is_checked_served_and_reloaded() {
    let weir = Weir::serve(&config_map("2"), "");
    assert_eq!(weir.ask("user=ann"), "OK 1/2");
    assert_eq!(weir.http.get("/status").json().as_array().unwrap().len(), 1);
    fs::write(weir.file("limits.yaml"), config_map("many")).unwrap();
    assert!(weir.process.logged("expected a whole number").contains("limits.yaml:10: app: "));
    assert_eq!(weir.ask("user=ann"), "OK 0/2");
    fs::write(weir.file("limits.yaml"), config_map("5")).unwrap();
    eventually("it reloads", || weir.ask("user=bob").ends_with("/5"));

    let quoted = json!({"kind": "ConfigMap", "data": {"a": yearly(7).replace('7', "many")}});
    let (status, text) =
        run_on_files(&[("a.json", &serde_json::to_string_pretty(&quoted).unwrap())], "check");
    assert!(status == 1 && text.contains("a.json:4: app: "), "{text}");
}

#[test]
fn a_typo_in_a_config_maps_kind_keeps_its_limits() {
    for kind in ["configmap", "ConfigMap.", "ＣｏｎｆｉｇＭａｐ"] {
        let (status, text) =
            run_on_files(&[("a.yaml", &config_map("2").replace("ConfigMap", kind))], "check");
        assert!(status == 0 && text.contains("EnvoyRateLimit  app"), "{kind}: {text}");
    }
}

#[test]
fn a_typo_rejects_the_document_but_rules_emptied_on_purpose_go() {
    let rules = "[{key: user, rateLimit: {unit: YEAR, requestsPerUnit: 100}}]";
    let solo = format!(
        "kind: RateLimitConfig\nmetadata: {{name: a, annotations: {{weir/domain: app}}}}\nspec:\n  raw:\n    descriptors: {rules}"
    );
    let settings = format!("kind: Settings\nspec:\n  ratelimit:\n    descriptors: {rules}");
    for (domain, good, slips) in [
        (
            "app",
            format!("domain: app\ndescriptors: {rules}"),
            &[("descriptors", "descriptor"), ("descriptors", "rules")][..],
        ),
        (
            "app",
            solo,
            &[
                ("descriptors", "setDescriptor"),
                ("    descriptors", "    rateLimits: []\n  descriptors"),
            ],
        ),
        ("custom", settings, &[("ratelimit", "ratelimits"), ("ratelimit", "throttle")]),
    ] {
        let weir = Weir::serve(&good, "");
        let limited = || weir.client().ask(domain, "user=ann").ends_with("/100");
        for (round, (from, to)) in (1..).zip(slips) {
            fs::write(weir.file("limits.yaml"), good.replace(from, to)).unwrap();
            eventually(to, || weir.metric("ratelimit_service_config_load_error") >= round);
            assert!(limited(), "{to}");
        }
        fs::write(weir.file("limits.yaml"), good.replace(rules, "[]")).unwrap();
        eventually("the rules go", || !limited());
    }
}

#[test]
fn what_holds_settings_but_is_not_read_gets_a_note() {
    for (name, text, note) in [
        (
            "a.yaml",
            "kind: VirtualService\nspec: {virtualHost: {options: {ratelimitBasic: {anonymousLimits: {}}}}}",
            "are not enforced",
        ),
        (
            "a.yaml",
            "kind: RouteTable\nspec: {routes: [{options: {ratelimitEarly: {rateLimits: []}}}]}",
            "do not see these actions",
        ),
        ("a.yaml", "kind: BackendTrafficPolicy\nspec: {rateLimit: {global: {}}}", "over xDS"),
        (
            "a.yaml",
            "kind: EnvoyFilter\nspec: {configPatches: [{patch: {value: {rate_limits: []}}}]}",
            "it sets Envoy up",
        ),
        ("a.yaml", "kind: RateLimitPolicy\nspec: {limits: {}}", "does not read this kind"),
        ("shop", &yearly(1), "does not end in .yaml"),
        (".shop.yaml", &yearly(1), "starts with a dot"),
        ("a.yaml", "kind: Deployment\nspec: {selector: {matchLabels: {ratelimit: 'yes'}}}", ""),
        ("README", "domain: what a rule is for", ""),
    ] {
        let files = [(name, text), ("good.yaml", &yearly(1))];
        let (status, text) = run_on_files(&files, "check --strict --json");
        let (json, notes) = text.split_at(text.find("note: ").unwrap_or(text.len()));
        assert_eq!(
            (status, serde_json::from_str::<Vec<Value>>(json).unwrap().len()),
            (0, 1),
            "{text}"
        );
        assert!(notes.contains(note) && notes.is_empty() == note.is_empty(), "{text}");
    }
    let weir = Weir::serve(&yearly(1), "");
    fs::write(weir.file("more.txt"), yearly(1)).unwrap();
    weir.process.logged("more.txt: this looks like config");
}

#[test]
fn a_policy_joins_actions_to_their_rules() {
    let document = |kind, spec: &str| {
        format!("kind: {kind}\nmetadata: {{name: search, namespace: shop}}\nspec: {spec}")
    };
    let lists = |key| {
        format!(
            "raw: {{rateLimits: [{{actions: [{{requestHeaders: {{headerName: x-team, descriptorKey: {key}}}}}]}}]}}"
        )
    };
    let rules = document(
        "RateLimitServerConfig",
        "{raw: {descriptors: [{key: team, rateLimit: {unit: DAY, requestsPerUnit: 2}}]}}",
    );
    let client = document("RateLimitClientConfig", &format!("{{{}}}", lists("team")));
    let policy = |rest: &str| {
        document(
            "RateLimitPolicy",
            &format!("{{config: {{ratelimitServerConfig: {{name: search}}, {rest}}}}}"),
        )
    };
    let (named, inline) = (policy("ratelimitClientConfig: {name: search}"), policy(&lists("team")));

    for files in [
        &[("a.yaml", &*named), ("b.yaml", &client), ("c.yaml", &rules)][..],
        &[("a.yaml", &inline), ("c.yaml", &rules)],
    ] {
        assert_eq!(run_on_files(files, "check --strict").0, 0);
        let (_, text) = run_on_files(files, "explain -H x-team:a");
        assert!(text.contains("Rules that apply\n  shop.search: team: 2 per day"), "{text}");
        assert!(run_on_files(files, "envoy --fragment").1.contains("x-team"));
    }
    for (files, warning) in [
        (&[("b.yaml", &*client), ("c.yaml", &rules)][..], "no RateLimitPolicy names it"),
        (&[("a.yaml", &named), ("b.yaml", &client)], "there are no rules named shop.search"),
        (&[("a.yaml", &named), ("c.yaml", &rules)], "there is no RateLimitClientConfig"),
        (&[("a.yaml", &policy(&lists("other"))), ("c.yaml", &rules)], "`team` never applies"),
    ] {
        let (status, text) = run_on_files(files, "check --strict");
        assert!(status == 1 && text.contains(warning), "{text}");
    }
}

#[test]
fn a_raw_domain_is_one_more_way_to_the_same_counters() {
    let resource = |name| {
        format!(
            "kind: RateLimitConfig\nmetadata: {{name: {name}}}\nspec: {{raw: {{domain: app, descriptors: [{{key: user, rateLimit: {{unit: YEAR, requestsPerUnit: 9}}}}]}}}}\n---\n"
        )
    };
    let weir = Weir::serve(&(resource("a") + &resource("b")), "");
    let ways = [
        ("app", "user=ann"),
        ("default.a", "user=ann"),
        ("crd", "generic_key=default.a,user=ann"),
        ("default.b", "user=ann"),
    ];
    assert_eq!(
        ways.map(|(domain, entries)| weir.client().ask(domain, entries)),
        ["OK 8/9", "OK 7/9", "OK 6/9", "OK 8/9"]
    );
    assert!(weir.process.logged("does not reach this document").contains("default.b"));
}
