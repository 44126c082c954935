//! Tokens and bad input.

use std::fs;

use serde_json::{Value, json};
use tempfile::NamedTempFile;

use crate::harness::*;

/// Each method and path of `/openapi.json`, with its operation.
fn operations(weir: &Weir) -> Vec<(String, String, Value)> {
    let paths = weir.http.get("/openapi.json").json()["paths"].as_object().unwrap().clone();
    let of_path = |(path, methods): (String, Value)| {
        let methods = methods.as_object().unwrap().clone();
        methods.into_iter().map(move |(method, operation)| {
            (method.to_uppercase(), path.replace(['{', '}'], ""), operation)
        })
    };
    paths.into_iter().flat_map(of_path).collect()
}

#[test]
fn every_guarded_route_refuses_a_missing_or_wrong_token() {
    let [guarded, off, open] = ["--admin-token secret --admin-open", "", "--admin-open"]
        .map(|flags| Weir::serve(&yearly(1), flags));
    let operations = operations(&guarded);
    assert_eq!(operations.len(), 27);
    for (method, path, operation) in operations {
        let changes = path.starts_with("/admin") || path.starts_with("/limits/");
        let needs_token = changes || ["/status", "/rlconfig"].contains(&&*path);
        assert_eq!(
            operation.get("security").is_some(),
            needs_token || path == "/json",
            "{method} {path}"
        );

        for header in [
            "x: y",
            "authorization: Bearer secre",
            "authorization: Bearer secret2",
            "authorization: Bearer",
            "authorization: Basic secret",
        ] {
            let reply = guarded.http.with(header).send(&method, &path, "");
            assert_eq!(
                reply.status == 401 && reply.header("www-authenticate") == "Bearer",
                needs_token,
                "{method} {path} {header}"
            );
        }
        let reply = off.http.with("authorization: Bearer secret").send(&method, &path, "");
        assert_eq!(
            reply.status == 403 && reply.body.contains("--admin-token"),
            changes,
            "{method} {path}"
        );
        assert_eq!(
            open.http.with("sec-fetch-site: cross-site").send(&method, &path, "").status == 403,
            changes,
            "{method} {path}"
        );

        for reply in [
            guarded.http.with("authorization: bearer secret").send(&method, &path, ""),
            open.http.send(&method, &path, ""),
        ] {
            let is_documented = operation["responses"].get(reply.status.to_string()).is_some();
            assert!(
                is_documented
                    && ![401, 403].contains(&reply.status)
                    && !reply.body.contains("route"),
                "{method} {path}: {reply:?}"
            );
        }
    }
}

#[test]
fn named_tokens_fill_created_by_and_can_be_revoked() {
    let file = NamedTempFile::new().unwrap();
    fs::write(&file, "\u{feff}# On call\r\nann: one\r\n\r\nbob:two\r\nnobody:\r\n").unwrap();
    let weir = Weir::serve(&yearly(1), &format!("--admin-token-file {}", file.path().display()));
    let as_bearer = |token: &str| weir.http.with(format!("authorization: Bearer {token}"));
    as_bearer("two").send(
        "POST",
        "/admin/rate-limit/allowlist",
        json!({"type": "ip", "identifier": "::1", "reason": "r"}),
    );
    assert_eq!(as_bearer("one").get("/admin/rate-limit/allowlist").json()[0]["created_by"], "bob");

    assert_eq!(
        ["", "nobody:", "ann"].map(|token| as_bearer(token).get("/status").status),
        [401; 3]
    );
    fs::write(&file, "ann:one").unwrap();
    assert_eq!(["one", "two"].map(|token| as_bearer(token).get("/status").status), [200, 401]);
}

#[test]
fn bad_input_gets_its_cause_and_changes_nothing() {
    let weir = Weir::serve(&yearly(1), "--admin-open");
    let entry = |field: &str, value: Value| {
        let mut entry = json!({"type": "ip", "identifier": "192.0.2.1", "reason": "r"});
        entry[field] = value;
        entry.to_string()
    };
    let (allowlist, tier) =
        ("POST /admin/rate-limit/allowlist", "PUT /admin/rate-limit/quota/k/tier");
    for (route, body, status, cause) in [
        (allowlist, r#"{"type": "#.into(), 400, "Invalid JSON in request body: type: EOF"),
        (allowlist, r#"["ip", "192.0.2.1", "r", null]"#.into(), 400, "expected an object"),
        (allowlist, entry("type", "mac".into()), 400, "type: unknown variant `mac`"),
        (allowlist, entry("identifier", 7.into()), 400, "identifier: invalid type"),
        (allowlist, entry("identifier", "192.0.2.256".into()), 400, "not an IP address"),
        (allowlist, entry("identifier", "192.0.2.0/33".into()), 400, "not an IP address"),
        (
            allowlist,
            entry("expires_at", "2020-01-01T00:00:00Z".into()),
            400,
            "expires_at: it is in the past",
        ),
        (allowlist, entry("expires_at", "tomorrow".into()), 400, "expires_at"),
        (
            allowlist,
            entry("expire_at", "2999-01-01T00:00:00Z".into()),
            400,
            "unknown field `expire_at`",
        ),
        (allowlist, entry("reason", "".into()), 400, "reason: it is empty"),
        (
            allowlist,
            entry("reason", "é".repeat(501).into()),
            400,
            "reason: it is longer than 500 characters",
        ),
        (allowlist, entry("reason", "x".repeat(64 << 10).into()), 413, "larger than 64 KiB"),
        (
            "POST /admin/rate-limit/reset",
            entry("class", "other".into()),
            400,
            "class: unknown variant",
        ),
        (tier, r#"{"tier": "gold"}"#.into(), 400, "not one of business, enterprise, free, starter"),
        ("PUT /limits/a", r#"{"period": 60}"#.into(), 400, "missing field `limit`"),
        (
            "PUT /limits/a",
            r#"{"period": 0, "limit": 1}"#.into(),
            400,
            "period: it must be from 1 second",
        ),
        (
            "PUT /limits/a",
            r#"{"period": 1, "limit": -1}"#.into(),
            400,
            "limit: expected a whole number from 0",
        ),
        ("PUT /limits/%FF", r#"{"period": 1, "limit": 1}"#.into(), 400, "UTF-8"),
        ("POST /check", r#"{"limit_id": "a"}"#.into(), 400, "missing field `client_id`"),
        ("POST /check", r#"{"limit_id": "a", "client_id": "c"}"#.into(), 400, "there is no limit"),
        ("GET /check", String::new(), 405, "method"),
        ("GET /nothing", String::new(), 404, "no such route"),
    ] {
        let (method, path) = route.split_once(' ').unwrap();
        let reply = weir.http.send(method, path, &body);
        assert!(
            reply.status == status
                && reply.json()["error_description"].as_str().unwrap().contains(cause),
            "{route}: {reply:?}"
        );
    }
    assert_eq!(
        ["/limits", "/admin/rate-limit/allowlist", "/admin/rate-limit/quotas"]
            .map(|path| weir.http.get(path).body),
        ["[]"; 3]
    );
    assert!(!weir.process.log().contains("audit"));
    assert_eq!(
        weir.http
            .send("POST", "/admin/rate-limit/allowlist", entry("reason", "é".repeat(500).into()))
            .status,
        200
    );
}
