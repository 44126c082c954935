//! What `weir check` says of rules and files that cannot work as written.

use std::fs;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::harness::*;

const BY_PATH: &str = "{actions: [{requestHeaders: {headerName: ':path', descriptorKey: page}}]}";

fn on_one(config: &str, arguments: &str) -> (i32, String) {
    run_on_files(&[("a.yaml", config)], arguments)
}

/// Makes a limit of two an hour for requests whose `:path` passes this test.
fn by_matcher(test: &str) -> String {
    let action = format!("{{descriptorValue: hit, headers: [{{name: ':path', {test}}}]}}");
    two_per_hour("header_match", &format!("{{actions: [{{headerValueMatch: {action}}}]}}"))
}

fn by_value(test: &str) -> String {
    two_per_hour(&format!("page, {test}"), BY_PATH)
}

#[test]
fn the_fix_for_an_exact_path_holds_in_envoy_whatever_the_query() {
    for (config, test) in [
        (by_value as fn(&str) -> String, "value: /sign-in.do"),
        (by_matcher, "exactMatch: /sign-in.do"),
        (by_matcher, "stringMatch: {exact: /Sign-In.do, ignoreCase: true}"),
        (by_matcher, "suffixMatch: in.do"),
    ] {
        let (status, text) = on_one(&config(test), "check --strict");
        let (_, cure) = text.split_once(".do?x=1` escapes this limit; match with ").expect(&text);
        assert!(
            status == 0 && text.contains("note: ./a.yaml:3: default.r: `:path` includes the query"),
            "{text}"
        );

        let fields: Vec<&str> = cure.split('`').skip(1).step_by(2).collect();
        let cured = config(&fields.join(", "));
        assert!(!on_one(&cured, "check").1.contains("note"), "{cured}");
        let (_weir, envoy) = serve_behind_envoy(&cured, "");
        let paths = [
            "/sign-in.do",
            "/sign-in.do?a",
            "/sign-in.do?b=/",
            "/sign-in.do?",
            "/sign-inxdo",
            "/sign-in.do/x",
        ];
        assert_eq!(
            paths.map(|path| envoy.http.get(path).status),
            [200, 200, 429, 429, 200, 200],
            "{cured}"
        );
    }
}

#[test]
fn only_a_path_that_a_query_takes_out_of_a_limit_gets_the_note() {
    let actions_apart = format!(
        "domain: app\ndescriptors: [{{key: page, value: /*/pay, rate_limit: {{unit: day, requests_per_unit: 1}}}}]\n---\n\
         kind: RateLimitConfig\nmetadata: {{name: a, annotations: {{weir/domain: app}}}}\nspec: {{raw: {{rateLimits: [{BY_PATH}]}}}}"
    );
    let unlimited =
        |config: String| config.replace("unit: HOUR, requestsPerUnit: 2", "unlimited: true");
    for (config, escapes) in [
        (by_matcher("regexMatch: '/carts/[0-9]+/(pay|view)'"), "`/carts/0/pay?x=1`"),
        (by_value("valueRegex: '/carts/[^/]+/pay'"), "`/carts/a/pay?x=1`"),
        (actions_apart, "`/a/pay?x=1`"),
        (by_value("value: /pay").replace("page", "token"), "a request with a query"),
        (by_matcher("prefixMatch: /pay"), ""),
        (by_matcher("regexMatch: '/pay.*'"), ""),
        (by_matcher("exactMatch: '/pay?now'"), ""),
        (by_matcher("exactMatch: /health, invertMatch: true"), ""),
        (by_matcher("exactMatch: /health").replace("hit,", "hit, expectMatch: false,"), ""),
        (by_matcher("exactMatch: /pay").replace(":path", "x-page"), ""),
        (by_value("value: /pay").replace(":path", "x-page"), ""),
        (unlimited(by_value("value: /health")), ""),
        (unlimited(by_matcher("exactMatch: /health")), ""),
    ] {
        let log = Weir::serve(&config, "").process.log();
        assert_eq!(log.contains("includes the query"), !escapes.is_empty(), "{config}\n{log}");
        assert!(log.contains(escapes), "{log}");
    }
}

/// One format a line, or several with ` ; ` between them.
const COSTS: &str = r#"
%RESP(x-used)% ; %REQ(x-a?x-b)% ; %REQUEST_HEADER(:path):3% ; %TRAILER(x-used)% ; %BYTES_SENT()%
%RESP(x-used)% * 2 ; %RESPONSE(x)% ; %FOO% ; 7 ; %resp(x)% ; %RESP% ; %RESP()% ; %RESP(x):% ; %RESP(x)
%REQ(a)%%REQ(b)% ; %REQ(a?b?c)% ; %REQ(a b)% ; %REQ(a):99999999999999999999999% ; %BYTES_SENT(x)%
%DURATION:3% ; %DYNAMIC_METADATA(llm:used)% ; %DYNAMIC_METADATA% ; %CLUSTER_METADATA(a:b):3%
%METADATA(ROUTE:a:b)% ; %METADATA(route:a:b)% ; %FILTER_STATE(a:FIELD:b)% ; %FILTER_STATE(a:FIELD)%
%COMMON_DURATION(DS_RX_BEG:DS_RX_END:us)% ; %COMMON_DURATION(DS_RX_BEG:DS_RX_END:s)% ; %QUERY_PARAM(n)%
%GRPC_STATUS(NUMBER)% ; %COALESCE({"operators":[{"command":"RESP","param":"a"},"BYTES_SENT"]})%
%COALESCE({"operators":["RESP"]})% ; %COALESCE(a)%
%CEL(int(response.headers['x-used']) * (request.headers["x-size"] in ['l', 'xl',] ? 4 : 1))%
%CEL(response.code >= 400 && !has(request.referer) ? -(-2) : 0x1Fu)% ; %CEL({'a': 1.5e1}['a'])%
%CEL(request.path.matches(r'^/v\d') || request.path.startsWith('\x2f\n') ? request.size % 5 : 0)%
%CEL(size(re.capture(request.path, '(a)')) + request.time.getHours())% ; %TYPED_CEL(1)%
%CEL()% ; %CEL(1 +)% ; %CEL((1)% ; %CEL(response.code = 401 ? 1 : 0)% ; %CEL(a ? 1)% ; %CEL((1+2)%5)%
%CEL(max(1, 2))% ; %CEL(int(1, 2))% ; %CEL(size(string(1)))% ; %CEL([1].exists(x, x > 0) ? 1 : 0)%
%CEL(size('\.'))% ; %CEL(size('a))% ; %CEL(has(a['b']))% ; %CEL(a.matches('(?=b)'))% ; %CEL(size(a,))%
%CEL(9223372036854775808)% ; %CEL(if)% ; %CEL(a and b)% ; %CEL(a.matches('[a-z]{200}'))%"#;

/// Makes a `rateLimits` entry that only checks, followed by one with each of these costs.
fn with_costs<'a>(formats: impl IntoIterator<Item = &'a str>) -> String {
    let actions = "actions: [{remoteAddress: {}}]";
    let mut lists = format!("{{{actions}, hitsAddend: {{number: 0}}}}");
    for format in formats {
        let cost = json!({"format": format});
        lists += &format!(", {{{actions}, hitsAddend: {cost}, applyOnStreamDone: true}}");
    }
    two_per_hour("remote_address", &lists)
}

fn bootstrap(config: &str) -> String {
    let (status, text) = on_one(config, "envoy --upstream 127.0.0.1:1");
    assert_eq!(status, 0, "{text}");
    text
}

#[test]
fn check_and_weir_envoy_pass_just_the_costs_that_envoy_takes() {
    let mut formats: Vec<String> =
        COSTS.lines().skip(1).flat_map(|line| line.split(" ; ")).map(Into::into).collect();
    for repeats in [31, 32] {
        for step in ["1 + ", "a ? 1 : ", "a || "] {
            formats.push(format!("%CEL({}1)%", step.repeat(repeats)));
        }
    }
    let template = bootstrap(&with_costs(["%DURATION%"]));
    let (mut taken, mut disagreements) = (Vec::new(), Vec::new());
    for format in &formats {
        let config = with_costs([&**format]);
        let (status, text) = on_one(&config, "check --strict");
        assert!(
            text.starts_with("ACCEPTED") && text.contains("warning") == (status == 1),
            "{text}"
        );
        assert_eq!(on_one(&config, "envoy --fragment").0, status, "{format}");

        let forced = template.replace(r#""%DURATION%""#, &json!(format).to_string());
        if run(tool("envoy").args(["--mode", "validate", "--config-yaml", &forced])).0 != status {
            disagreements.push((format, text));
        }
        taken.extend((status == 0).then_some(&**format));
    }
    assert!(disagreements.is_empty(), "{disagreements:#?}");
    assert!(taken.len() > 15 && formats.len() - taken.len() > 30, "{taken:#?}");
    validate_bootstrap(&bootstrap(&with_costs(taken)));
}

#[test]
fn envoy_has_every_plain_command_that_weir_passes() {
    let source = include_str!("../../../src/envoy/cost.rs");
    let table = source.split("PLAIN_COMMANDS: &str").nth(1).unwrap().split('"').nth(1).unwrap();
    let commands = table.split_whitespace().filter(|word| *word != r"\");
    let formats: Vec<String> = commands.map(|command| format!("%{command}%")).collect();
    assert!(formats.len() > 30);
    validate_bootstrap(&bootstrap(&with_costs(formats.iter().map(String::as_str))));
}

#[test]
fn a_cost_that_is_never_a_number_is_refused_though_envoy_would_start() {
    let (status, text) = on_one(&with_costs(["%PROTOCOL%"]), "check --strict");
    assert!(status == 1 && text.contains("no command PROTOCOL that gives a number"), "{text}");
}

#[test]
fn a_list_that_weir_cannot_model_leaves_the_rules_in_force_and_nothing_guesses_at_it() {
    let folder = TempDir::new().unwrap();
    let log = folder.path().join("access.log");
    let line = "192.0.2.1 - - [02/Mar/2026:10:00:00 +0000] \"GET /a HTTP/1.1\" 200 1 \"-\" \"-\"\n";
    fs::write(&log, line.repeat(5)).unwrap();

    let action = |action: &str| two_per_hour("header_match", &format!("{{actions: [{action}]}}"));
    let good = "{genericKey: {descriptorKey: header_match, descriptorValue: hit}}";
    let beside =
        |field: &str| two_per_hour("header_match", &format!("{{{field}, actions: [{good}]}}"));
    for (config, cause) in [
        (by_matcher("regexMatch: '/(?!ping).+'"), "a look-ahead or look-behind"),
        (by_matcher(r"safeRegexMatch: {regex: '/(a)\1'}"), "is not a valid regex"),
        (by_matcher(&format!("regexMatch: '{}'", r"\w{1000}".repeat(200))), "too large"),
        (by_matcher("prefixMatch: ''"), "`prefixMatch` is missing"),
        (action("{metadata: {descriptorKey: k, source: CLUSTER_ENTRY}}"), "not a valid source"),
        (action("{requestHeaders: {descriptorKey: k}}"), "`headerName` is missing"),
        (
            action("{requestHeaders: {descriptorKey: k, headerName: 'x y'}}"),
            "expected a header name",
        ),
        (action("{remoteAddress: {}, sourceCluster: {}}"), "is a `-` missing?"),
        (action("{headerValueMatch: {descriptorValue: v, headers: []}}"), "`headers` is missing"),
        (action("{novel: {}}"), "unknown action"),
        (beside("type: BYTES"), "not a valid type"),
        (beside("hitsAddend: 5"), "expected a mapping"),
        (beside("limit: {dynamicMetadata: {}}"), "`metadataKey` is missing"),
        (two_per_hour("header_match", "{actions: {remoteAddress: {}}}"), "expected a list"),
        (two_per_hour("header_match", "remoteAddress"), "expected a mapping"),
    ] {
        let weir = Weir::serve(&config, "");
        assert_eq!(weir.client().ask("default.r", "header_match=hit"), "OK 1/2", "{cause}");

        let reports: Value = serde_json::from_str(&on_one(&config, "check --json").1).unwrap();
        let warnings = reports[0]["warnings"].as_array().unwrap();
        assert!(warnings.len() == 1 && warnings[0].as_str().unwrap().contains(cause), "{reports}");
        let (status, text) = on_one(&config, "envoy --fragment");
        assert!(status == 1 && text.contains("error: ./a.yaml:3: default.r: "), "{text}");

        let (_, text) = on_one(&config, "explain --path /a");
        assert_eq!(text.matches("Weir cannot tell").count(), 2, "{text}");
        for claim in ["not limited", "not sent", "do not apply"] {
            assert!(!text.contains(claim), "{text}");
        }
        let (_, text) = on_one(&config, &format!("replay --log={}", log.display()));
        assert!(
            text.contains("replay a decision log") && !text.contains("no action list"),
            "{text}"
        );
    }
}

#[test]
fn the_server_does_not_quote_a_regex_that_it_cannot_model() {
    let weir = Weir::serve(&by_matcher("regexMatch: '(?!hunter2).*'"), "");
    assert!(weir.process.logged("look-ahead").contains("the rules are in force"));
    assert!(!weir.process.log().contains("hunter2"));
}

fn config_map(value: &str) -> String {
    json!({"kind": "ConfigMap", "data": {"settings.yaml": value}}).to_string()
}

#[test]
fn a_cost_from_the_response_must_be_sent_after_it() {
    for format in ["%RESP(x-tokens)%", "%CEL(response.code == 401 ? 1 : 0)%"] {
        let config = with_costs([format]);
        assert_eq!(on_one(&config, "check --strict").0, 0);
        let (status, text) =
            on_one(&config.replace(", applyOnStreamDone: true", ""), "check --strict");
        assert!(status == 1 && text.contains("applyOnStreamDone"), "{text}");
    }
}

#[test]
fn other_programs_settings_get_a_note_that_names_the_program() {
    let contour = "rateLimitService:\n  extensionService: infra/weir\n  domain: site\n";
    let with_policy = format!(
        "{contour}  defaultGlobalRateLimitPolicy:\n    descriptors:\n    - entries: [{{genericKey: {{value: all}}}}]\n"
    );
    let limitador = "[{namespace: site, seconds: 1, max_value: 3, variables: [team]}]";
    let envoy = "static_resources:\n  filter:\n    domain: site\n    descriptors: []";
    let release =
        "kind: HelmRelease\nspec: {values: {rules: [{rate_limit: {requests_per_unit: 1}}]}}";
    for (document, note) in [
        (config_map(contour), "Contour uses these settings"),
        (config_map(&with_policy), "Contour uses these settings"),
        (with_policy.clone(), "Contour uses these settings"),
        (
            "kind: ContourConfiguration\nspec: {rateLimitService: {domain: site}}".into(),
            "Contour uses",
        ),
        (
            "kind: HTTPProxy\nspec: {virtualhost: {rateLimitPolicy: {global: {}}}}".into(),
            "Contour gives its global descriptors to Envoy",
        ),
        (config_map(limitador), "Limitador's limits"),
        (limitador.into(), "Limitador's limits"),
        (format!("kind: Limitador\nspec: {{limits: {limitador}}}"), "Limitador's limits"),
        (config_map(envoy), "does not read this format"),
        (config_map("{{ .Values.rules | toYaml }}"), "render the chart first"),
        (release.into(), "render the chart first"),
        ("kind: Limitador\nspec: {replicas: 2}".into(), ""),
        (config_map("# rateLimitService:\n#   domain: site\ndebug: true"), ""),
        (config_map("summary: '{{ .Labels.job }} is down'"), ""),
    ] {
        let (status, text) =
            run_on_files(&[("a.yaml", &document), ("b.yaml", &yearly(1))], "check --strict");
        assert!(status == 0 && text.contains(note), "{document}\n{text}");
        assert_eq!(text.matches("note: ").count(), usize::from(!note.is_empty()), "{text}");
    }
    // Rules that slipped out of place are Weir's, and a note would drop their last good version.
    let slipped = format!("limits:\n  {}", yearly(1).replace('\n', "\n  "));
    assert!(on_one(&config_map(&slipped), "check").1.starts_with("REJECTED"));
    let misspelt_too = slipped.replace("requests_per_unit", "amount");
    assert!(on_one(&config_map(&misspelt_too), "check").1.starts_with("REJECTED"));
    assert!(
        !on_one("rateLimitService: {enabled: true}\nreplicaCount: 2", "check")
            .1
            .contains("Contour")
    );
}

#[test]
fn a_charts_files_are_told_to_be_rendered_first() {
    let nested = format!("ratelimit:\n  {}", yearly(1).replace('\n', "\n  "));
    for (name, text, state) in [
        (
            "a.yaml",
            format!("{{{{- if .Values.enabled }}}}\n{}{{{{- end }}}}", yearly(1)),
            "REJECTED",
        ),
        ("a.yaml", yearly(7).replace('7', "{{ .Values.limit }}"), "REJECTED"),
        ("a.yaml", yearly(7).replace('7', "'{{ .Values.limit }}'"), "REJECTED"),
        ("a.yaml", yearly(1).replace("app", "'{{ .Release.Name }}'"), "ACCEPTED"),
        ("a.yaml", nested, "REJECTED"),
        ("a.yaml", "replicaCount: 2".into(), "REJECTED"),
        ("values-prod.yaml", "redis: {enabled: true}".into(), "REJECTED"),
        ("Chart.yaml", "apiVersion: v2\nname: shop\nversion: 1.0.0".into(), "REJECTED"),
    ] {
        let (status, text) = run_on_files(&[(name, &text)], "check --strict");
        assert!(status == 1 && text.starts_with(state), "{text}");
        assert!(text.contains("render the chart first, with `helm template`"), "{text}");
    }
    let annotated =
        by_matcher("prefixMatch: /").replace("name: r", "name: r, annotations: {a: '{{ .b }}'}");
    let without_kind = by_value("value: /a").replace("kind: RateLimitConfig", "");
    for text in [annotated, without_kind, "colour: red".into(), yearly(7).replace('7', "many")] {
        assert!(!on_one(&text, "check").1.contains("helm"), "{text}");
    }
}

#[test]
fn a_rule_that_is_too_deep_for_a_file_is_left_out_alone_and_named() {
    let limit = json!({"unit": "year", "requests_per_unit": 1});
    let route = |name: &str, headers: usize| {
        let mut link = json!({"key": "last", "rate_limit": limit, "descriptors": []});
        for number in (1..headers).rev() {
            link = json!({"key": format!("match-{number}"), "descriptors": [link]});
        }
        json!({"key": name, "descriptors": [link]})
    };
    let routes = [route("huge", 128), route("long", 59), route("short", 1)];
    let config = json!({"domain": "app", "descriptors": routes});
    let long: String = (1..59).map(|number| format!("match-{number}=a,")).collect();
    for text in [config.to_string(), serde_yaml_ng::to_string(&config).unwrap()] {
        let weir = Weir::serve(&text, "");
        weir.process.logged("the rule `huge > match-1 > match-2 > …` is left out");
        assert_eq!(weir.ask(&format!("long=a,{long}last=a short=a,last=a")), "OK 0/1 0/1");
    }
}
