use super::{PLAIN, rejection, rules, solo, warnings};

#[test]
fn a_message_has_file_line_name_path_and_cause() {
    assert_eq!(
        rejection(PLAIN.replace("requestsPerUnit", "requestPerUnit")),
        "a.yaml:10: default.app: spec.raw.descriptors[0].rateLimit: unknown field `requestPerUnit`; did you mean `requestsPerUnit`?"
    );
}

#[test]
fn a_rule_that_would_limit_the_wrong_thing_is_rejected() {
    for (from, to, line, cause) in [
        ("key: city", "key: ''", 7, "`key` is missing or empty"),
        ("key: city", "key: [a]", 7, "expected text, found a list"),
        ("value: São Paulo", "key: town", 8, "`key` is given twice, first on line 7"),
        ("value: São Paulo", "valueRegex: '('", 8, "not a valid regex: unclosed group"),
        ("unit: MINUTE", "", 9, "`unit` is missing"),
        ("MINUTE", "UNKNOWN", 11, "`UNKNOWN` is not a valid unit; use one of SECOND, MINUTE"),
        ("MINUTE", "0", 11, "`0` is not a valid unit"),
        ("MINUTE", "minutes", 11, "did you mean `MINUTE`?"),
        ("10", "-1", 10, "-1 is negative"),
        ("10", "1000000000000001", 10, "too large; the most is 1000000000000000"),
        ("10", "1.5", 10, "expected a whole number, found `1.5`"),
        ("10", "1.000", 10, "expected a whole number"),
        ("10", "010", 10, "drop the leading zero"),
        ("10", "10\n          requests_per_unit: 5", 11, "given twice"),
        ("10", "10\n          burst: 5", 11, "needs `algorithm: TOKEN_BUCKET`"),
        ("10", "10\n          unitMultiplier: 0", 11, "at least 1"),
        ("10", "10\n          unlimited: true", 12, "cannot have a unit"),
        ("  name: app", "  nmae: app", 2, "`name` is missing"),
        (
            "name: app",
            "name: app\n  annotations: {weir/domain: ''}",
            4,
            "`weir/domain` is missing or empty",
        ),
        ("kind: RateLimitConfig", "kind: RateLimitConfg", 1, "did you mean `RateLimitConfig`?"),
        ("kind: Rate", "kind: Ｒａｔｅ", 1, "unknown kind"),
        ("kind:", "kind: Service\nkind:", 2, "is a `---` missing?"),
        ("kind:", "```yaml\nkind:", 1, "Markdown fence"),
        ("kind: RateLimitConfig", "sort: RateLimitConfig", 1, "no known format"),
        ("          unit", "\tunit", 11, "indent with spaces"),
        ("10", "{{ .Values.limit }}", 10, "template"),
        ("city", "ci\0ty", 7, "control characters"),
    ] {
        let message = rejection(PLAIN.replace(from, to));
        assert!(
            message.starts_with(&format!("a.yaml:{line}: ")) && message.contains(cause),
            "{to:?}: {message}"
        );
    }
}

#[test]
fn repeats_are_rejected() {
    let set = |first, second, unit| {
        format!(
            "- {{simpleDescriptors: [{{key: {first}}}, {{key: {second}}}], rateLimit: {{requestsPerUnit: 1, unit: {unit}}}}}\n"
        )
    };
    let sets = |second: String| format!("setDescriptors:\n{}{second}", set("a", "b", "MINUTE"));
    for (raw, cause) in [
        (
            "descriptors:\n- key: a\n- {key: a, value: ''}".into(),
            "duplicate descriptor `a`, first given at a.yaml:6",
        ),
        (sets(set("b", "a", "MINUTE")), "duplicate set rule `{a, b}`: a.yaml:6 has the same"),
        (sets(set("a", "b", "SECOND, unitMultiplier: 60")), "duplicate set rule"),
        ("setDescriptors: [{simpleDescriptors: [{key: a}]}]".into(), "`rateLimit` is missing"),
    ] {
        let message = rejection(solo(&raw));
        assert!(message.contains(cause), "{raw}: {message}");
    }
    assert_eq!(rules(solo(&sets(set("a", "b", "HOUR")))).len(), 2);
}

#[test]
fn limits_and_ranges_that_could_not_be_enforced_are_rejected() {
    for (descriptors, cause) in [
        ("{key: a, rate_limit: DAY}, {key: a, rate_limit: DAY}", "list them under `limits`"),
        ("{key: a, limits: []}", "from 1 to 16 limits"),
        ("{key: a, rate_limit: DAY, limits: [DAY]}", "not both"),
        ("{key: a, limits: [DAY, DAY]}", "already given"),
        ("{key: a, limits: [DAY, {unlimited: true}]}", "is not `unlimited`"),
        (
            "{key: a, quota_mode: true, limits: [DAY, {unit: hour, requests_per_unit: 1}]}",
            "in quota mode",
        ),
        ("{key: a, value_cidr: []}", "from 1 to 1000000 ranges"),
        ("{key: a, value_cidr: [10.0.0.0/33]}", "expected an address or a CIDR range"),
        ("{key: a, value: x, value_cidr: [10.0.0.0/8]}", "only one of"),
        (
            "{key: a, value_cidr: [10.0.0.0/8, '::1']}, {key: a, value_cidr: 10.1.0.0/8}",
            "in only one of them",
        ),
        ("{key: a, value: x, share_threshold: true}", "`share_threshold` needs"),
        (
            "{key: a, rate_limit: {unit: day, algorithm: token_bucket, count_denied: true}}",
            "use `overdraft`",
        ),
    ] {
        let descriptors = descriptors.replace("DAY", "{unit: day, requests_per_unit: 1}");
        let message = rejection(format!("domain: d\ndescriptors: [{descriptors}]"));
        assert!(message.contains(cause), "{descriptors}: {message}");
    }
}

#[test]
fn an_encoding_that_cannot_be_told_is_named() {
    let latin1: Vec<u8> = PLAIN.chars().map(|c| c as u8).collect();
    assert_eq!(rejection(latin1), "a.yaml:8: this is not valid UTF-8; save the file as UTF-8");
    assert_eq!(rejection(""), "a.yaml: the file is empty");
}

#[test]
fn size_and_depth_are_bounded() {
    let nested = |depth| {
        solo(&format!(
            "descriptors: {}{}",
            "[{key: k, rateLimit: {unlimited: true}, descriptors: ".repeat(depth),
            "[]".to_owned() + &"}]".repeat(depth)
        ))
    };
    for (depth, count) in [(59, 0), (60, 1), (190, 1)] {
        assert_eq!(rules(nested(depth)).len(), 59);
        assert_eq!(warnings(nested(depth)).len(), count);
    }
    assert!(rejection("[".repeat(1 << 20)).contains("nested more than 400 deep"));
    assert!(rejection("[\"]\",".repeat(1 << 16)).contains("nested more than 400 deep"));
    assert!(rejection("- ".repeat(10_000) + "a").contains("nested too deep"));

    assert!(
        rejection(format!("[{}]", "a,".repeat(5_000_001)))
            .contains("more than 5000000 fields and items")
    );
    assert!(rejection("---\n".repeat(100_001)).contains("more than 100000 documents"));

    let regexes: String = (0..400)
        .map(|number| format!("- {{key: k, valueRegex: '(?u)\\pL{{20}}{number}'}}\n"))
        .collect();
    assert!(
        rejection(solo(&format!("descriptors:\n{regexes}")))
            .contains("regexes compile to more than 64 MiB")
    );

    let doubling: String =
        (1..40).map(|n| format!("a{n}: &a{n} [*a{0}, *a{0}]\n", n - 1)).collect();
    assert!(rejection(format!("a0: &a0 x\n{doubling}")).contains("aliases expand too far"));
    let wide = format!("a: &a {}\nb: [{}]", "x".repeat(100_000), "*a,".repeat(10_000));
    assert!(rejection(wide).contains("aliases expand too far"));
    assert!(rejection("a: &a [*a]").contains("nested too deep"));
}
