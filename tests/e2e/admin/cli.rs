//! `weir admin`.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::process::Command;

use axum::routing::any;
use serde_json::{Value, json};

use crate::harness::*;

fn at(server: &str, arguments: &str) -> Command {
    weir(&format!("admin {arguments} --server {server}"))
}

fn admin(server: &Weir, arguments: &str) -> Command {
    at(&server.http.address, &format!("{arguments} --admin-token secret"))
}

/// Asserts the command's status, and that it prints these words, however they are spaced.
#[track_caller]
fn expect(command: &mut Command, status: i32, words: &str) {
    let (actual, text) = run(command);
    let spaced = text.split_whitespace().collect::<Vec<_>>().join(" ");
    assert!(actual == status && spaced.contains(words), "{command:?}: {actual}\n{text}");
}

fn as_json(command: &mut Command) -> Value {
    serde_json::from_str(&output(command.arg("--json"))).unwrap()
}

fn on_redis(redis: &Redis) -> Weir {
    Weir::serve(
        &yearly(2),
        &format!("--admin-token ops:secret --store {} {LONG_TIMEOUTS}", redis.url()),
    )
}

#[test]
fn it_says_what_changed_and_what_did_not() {
    let redis = Redis::start();
    let server = on_redis(&redis);
    let does = |arguments, words| expect(&mut admin(&server, arguments), 0, words);

    server.ask("user=ann");
    does("usage user=ann", "app user user=ann 1 1 2 per");
    does("usage user_id=ann", "the keys that exist are: load, user");
    does("top --domain ap", "the domains are: app");
    expect(&mut admin(&server, "reset user_id=ann"), 1, "the keys that exist are: load, user");
    does("reset user=bob", "Nothing changed");
    does("reset user=ann --reason test", "Cleared 1 counter of user=ann.");
    assert_eq!(server.ask("user=ann"), "OK 1/2");

    does(
        "override set user=ann --factor 1 --ttl 90m --reason a",
        "limits that the rules have anyway",
    );
    does("override set user=ann --factor 3 --ttl 90m --reason b", "It replaces: user=ann: 1 times");
    assert_eq!(server.ask("user=ann"), "OK 4/6");
    does("override list", "user=ann 3 times the limit 1 hour 30 minutes ops b");
    let id = as_json(&mut admin(&server, "override list"))[0]["id"].as_str().unwrap().to_owned();
    assert!(!id.contains("ann"));
    assert_eq!(as_json(admin(&server, "override delete").arg(&id)), json!({"deleted": id}));
    expect(admin(&server, "override delete").arg(&id), 1, "there is no override");
    let by_hash = format!("override set user=#{} --amount 0 --ttl 1h --reason c", "a".repeat(40));
    expect(&mut admin(&server, &by_hash), 1, "only the value itself matches");

    does("allow add user ann --reason vip", "warning: no rule has the entry user_id");
    let added = as_json(&mut admin(&server, "allow add ip 192.0.2.0/24 --ttl 2h --reason probes"));
    assert!(added["warning"].as_str().unwrap().contains("--ip-entry"));
    does("allow list", "ip 192.0.2.0/24 2 hours ops probes");
    assert_eq!(server.ask("user=ann,user_id=ann user=ann"), "OK - -");
    does("allow remove user_id ann", "Removed ann from the allowlist.");
    expect(&mut admin(&server, "allow remove user ann"), 1, "has no entry");

    does("quota register k/1?% --tier free", "Registered k/1?% in the tier free.");
    assert_eq!(server.ask("api_key=k/1?%"), "OK 99/100");
    does("quota register k/1?% --tier starter", "from free to starter");
    does("quota show k/1?%", "k/1?% starter 1 999 1000 per month");
    does("usage api_key=k/1?%", "quotas quota starter api_key=k/1?% 1 999 1000 per month");
    does("quota reset k/1?%", "from 1 to 0");
    does("quota list", "k/1?% starter 0 1000");
    does("quota unregister k/1?%", "Unregistered");
    assert_eq!(server.ask("api_key=k/1?%"), "OK -");
    expect(&mut admin(&server, "quota register k --tier gold"), 1, "is not one of business");

    does("limits set signup --amount 5 --period 1h", "Created the limit signup: 5 per hour.");
    does("limits set signup --amount 9 --period 2m", "from 5 per hour to 9 per 2 minutes.");
    assert_eq!(server.client().ask("limits", "limit_id=signup,client_id=a"), "OK 8/9");
    does("limits list", "signup 9 per 2 minutes");
    does("limits delete signup", "Deleted the limit signup (9 per 2 minutes).");
    does("limits list", "No runtime limit is set.");

    server.ask("usr=ann");
    does("unmatched", "app usr 1 ");
    does("unmatched", " ago user ");

    assert_eq!([(); 4].map(|()| server.ask("user=eve"))[3], "OVER 0/2");
    does(
        "override set user=eve --amount 3 --ttl 1h --reason d",
        "still limited under user, with 4 used of 3",
    );
}

#[test]
fn users_values_neither_drive_the_terminal_nor_break_a_table() {
    const HOSTILE: &str = "\u{1b}[2J\u{9b}31m\n\t\u{202e}x y";
    let server = Weir::serve(&yearly(2), "--admin-token secret");
    for value in [HOSTILE, "\u{1b}]0;x\u{7}", "日本語", "a+b&c=%41"] {
        let descriptor = json!({"entries": [{"key": "user", "value": value}]});
        server.http.send("POST", "/json", json!({"domain": "app", "descriptors": [descriptor]}));
        let found = as_json(admin(&server, "usage").arg(format!("user={value}")));
        assert_eq!(found["counters"][0]["entries"]["user"], value);
    }
    let set = "override set user=a --amount 1 --ttl 1h";
    output(admin(&server, set).args(["--reason", HOSTILE, "--id", HOSTILE]));
    for arguments in ["top", "top --json", "override list", "override list --json"] {
        let text = output(&mut admin(&server, arguments));
        assert!(
            !text.contains(|c: char| c != '\n' && c.is_control() || c == '\u{202e}'),
            "{text:?}"
        );
    }
    output(admin(&server, "override delete").arg(HOSTILE));

    let table = output(&mut admin(&server, "top")).replace("日本語", "123456");
    let used = table.find("USED").unwrap();
    assert_eq!(table.lines().map(|line| &line[used - 1..=used]).collect::<String>(), " U 1 1 1 1");

    let bytes = OsStr::from_bytes(b"user=caf\xe9");
    expect(admin(&server, "usage").arg(bytes), 0, "Found no live counter");
    expect(admin(&server, "reset").arg(bytes), 2, "is not UTF-8");
}

#[test]
fn a_search_that_was_not_complete_says_so() {
    let redis = Redis::start();
    let config = yearly(2)
        + "- {key: plan, descriptors: [{key: user, rate_limit: {unit: year, requests_per_unit: 9}}]}";
    let server = Weir::serve(
        &config,
        &format!("--admin-token secret --store {} {LONG_TIMEOUTS}", redis.url()),
    );
    assert_eq!(server.ask("user=ann plan=a,user=ann"), "OK 1/2 8/9");
    redis.run("ACL SETUSER default -scan");
    expect(&mut admin(&server, "usage user=ann"), 0, "the search was not complete");
    expect(&mut admin(&server, "reset user=ann"), 1, "the search was not complete");
}

#[test]
fn errors_name_the_fix() {
    let mut redis = Redis::start();
    let (server, closed) = (on_redis(&redis), Weir::serve(&yearly(1), ""));
    let mock = |status: u16, body: Value| {
        let answer = (http::StatusCode::from_u16(status).unwrap(), axum::Json(body));
        format!("127.0.0.1:{}", serve_http(axum::Router::new().fallback(any(answer))))
    };
    let old =
        mock(404, json!({"error": "not_found", "error_description": "there is no such route"}));
    let http = &server.http.address;
    for (address, arguments, status, words) in [
        (&format!("127.0.0.1:{}", free_port()), "top", 1, "check that Weir is running"),
        (http, "top", 1, "needs its admin token; give --admin-token"),
        (http, "top --admin-token wrong", 1, "does not know this token"),
        (http, "top --admin-token-file nowhere", 1, "nowhere: No such file"),
        (&closed.http.address, "top --admin-token a", 1, "start the server with --admin-token"),
        (&server.grpc, "top", 1, "if that is the gRPC port"),
        (&format!("https://{http}"), "top", 1, "does not speak TLS; use http://"),
        (&old, "top", 1, "upgrade it if it is older"),
        (&mock(502, json!("\u{1b}")), "top", 1, "502 Bad Gateway, but not as Weir does"),
        (&mock(200, json!([1])), "reset a=b", 1, "cannot read the answer"),
        (&mock(200, json!({})), "allow remove user a", 1, "not as Weir does"),
        (&format!("ftp://{http}"), "top", 2, "expected an http or https URL"),
        (http, "usage ann", 2, "is not KEY=VALUE"),
        (http, "reset user=a user=b", 2, "user is given twice"),
        (http, "quota unregister ..", 2, "cannot be an id or a key"),
        (http, "override set a=b --ttl 1h --reason c", 2, "--amount"),
        (http, "override set a=b --factor inf --ttl 1h --reason c", 2, "expected a number"),
        (http, "limits set a --amount 1 --period 1500ms", 2, "whole number of seconds"),
    ] {
        expect(&mut at(address, arguments), status, words);
    }
    redis.process.kill();
    expect(&mut admin(&server, "reset user=a"), 1, "check the server's store");
}

#[test]
fn the_token_comes_as_serve_takes_it_and_goes_over_tls() {
    let authority = Authority::new();
    let identity = authority.issue("127.0.0.1");
    let tokens = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&tokens, "# on call\n\nops: sés:ame\r\nother:token\n").unwrap();
    let (file, ca) = (tokens.path().to_str().unwrap(), &*authority.ca);
    let tls = format!("--http-tls-cert {} --http-tls-key {}", identity.cert, identity.key);
    let server = Weir::serve(&yearly(1), &format!("--admin-token-file {file} {tls}"));
    let url = format!("https://{}", server.http.address);

    expect(&mut at(&url, "top"), 1, "give its CA with --server-ca");
    expect(&mut at(&server.http.address, "top"), 1, "if it serves TLS, use https://");
    for (flags, variable, value) in [
        ("--admin-token ops:sés:ame", "WEIR_ADMIN_TOKEN", "wrong"),
        (&format!("--admin-token-file {file}"), "WEIR_ADMIN_TOKEN", "wrong"),
        ("", "WEIR_ADMIN_TOKEN", "token"),
        ("", "WEIR_ADMIN_TOKEN_FILE", file),
    ] {
        let mut command = at(&url, &format!("top --server-ca {ca} {flags}"));
        expect(command.env(variable, value), 0, "Found no live counter.");
    }
}
