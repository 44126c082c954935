//! Hot reload, in each way that a file changes.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;

use tempfile::TempDir;

use crate::harness::*;

/// Waits until a check of ann's counter gives this answer.
#[track_caller]
fn expect(weir: &Weir, answer: &str) {
    let (client, mut look) = (weir.client(), request("app", "user=ann"));
    look.descriptors[0].hits_addend = Some(0);
    eventually(answer, || client.answer(look.clone()) == answer);
}

fn swap_link(target: &str, link: &Path) {
    let next = link.with_file_name(".next");
    symlink(target, &next).unwrap();
    fs::rename(next, link).unwrap();
}

#[test]
fn edits_take_effect_and_keep_usage_and_bad_ones_change_nothing() {
    let weir = Weir::serve(&yearly(10), "");
    let file = weir.file("limits.yaml");
    assert_eq!(weir.ask("user=ann"), "OK 9/10");

    fs::write(&file, yearly(20)).unwrap();
    expect(&weir, "OK 19/20");
    fs::write(weir.file(".new"), yearly(30)).unwrap();
    fs::rename(weir.file(".new"), &file).unwrap();
    expect(&weir, "OK 29/30");

    for (bad, cause) in [
        (yearly(40).replace("year", "yaer"), "did you mean `YEAR`"),
        ("domain: [".into(), "not valid YAML"),
        (String::new(), "empty"),
    ] {
        fs::write(&file, bad).unwrap();
        eventually(cause, || weir.http.get("/status").body.contains(cause));
        let report = &weir.http.get("/status").json()[0];
        assert!(
            report["state"] == "REJECTED"
                && report["message"].as_str().unwrap().ends_with("stays in force"),
            "{report}"
        );
        expect(&weir, "OK 29/30");
    }
    swap_link("nowhere", &file);
    weir.process.logged("cannot read the file");
    expect(&weir, "OK 29/30");

    fs::remove_file(&file).unwrap();
    expect(&weir, "OK -");
    weir.process.logged("no rate limit documents are left");
    fs::create_dir_all(weir.file("new/folder")).unwrap();
    fs::write(weir.file("new/folder/limits.yml"), yearly(50)).unwrap();
    expect(&weir, "OK 49/50");
}

#[test]
fn swapped_links_are_followed() {
    let root = TempDir::new().unwrap();
    let at = |name: &str| root.path().join(name);
    for version in 1..=3 {
        fs::create_dir_all(at(&format!("mount/..v{version}"))).unwrap();
        fs::write(at(&format!("mount/..v{version}/limits.yaml")), yearly(version)).unwrap();
    }
    // As Kubernetes mounts a ConfigMap, and as a deploy tool links to a release.
    symlink("..v1", at("mount/..data")).unwrap();
    symlink("..data/limits.yaml", at("mount/limits.yaml")).unwrap();
    symlink("mount/..v1", at("current")).unwrap();
    let servers = ["mount", "mount/limits.yaml", "current", "current/limits.yaml"]
        .map(|path| Weir::start(weir(&format!("serve --config {}", at(path).display()))));

    for version in 2..=3 {
        swap_link(&format!("..v{version}"), &at("mount/..data"));
        swap_link(&format!("mount/..v{version}"), &at("current"));
        fs::remove_dir_all(at(&format!("mount/..v{}", version - 1))).unwrap();
        servers.iter().for_each(|server| expect(server, &format!("OK {version}/{version}")));
    }
}

#[test]
fn a_read_that_fails_for_want_of_descriptors_is_tried_again() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, yearly(1)).unwrap();
    let weir = Weir::start(shell(&format!(
        "export TOKIO_WORKER_THREADS=2; ulimit -n 60; exec weir serve --config {} --request-timeout 1m",
        file.path().display()
    )));
    let connections: Vec<_> =
        (0..60).map(|_| std::net::TcpStream::connect(&weir.grpc).unwrap()).collect();
    weir.process.logged("cannot accept");
    fs::write(&file, yearly(9)).unwrap();
    weir.process.logged("cannot read the file");
    drop(connections);
    expect(&weir, "OK 9/9");
}

#[test]
fn sighup_reloads() {
    let weir = Weir::serve(&yearly(10), "");
    weir.process.signal(Signal::SIGHUP);
    eventually("it reloads", || {
        weir.process.log().matches("loaded the configuration").count() == 2
    });
    assert_eq!(weir.ask("user=ann"), "OK 9/10");
}

#[test]
fn reloads_under_load_fail_no_call_lose_no_count_and_never_mix_policies() {
    let redis = Redis::start();
    for store in ["memory", &redis.url()] {
        let config = |amount: u32| {
            format!(
                "{}- {{key: twin, rate_limit: {{unit: year, requests_per_unit: {amount}}}}}",
                yearly(amount)
            )
        };
        let weir = Weir::serve(&config(10_000_000), &format!("--store {store} {LONG_TIMEOUTS}"));
        let (load, client) =
            (Load::of(&[&weir], 16, 2_000_000, |_| request("app", "user=bob")), weir.client());
        for amount in 10_000_001..=10_000_012 {
            fs::write(weir.file("limits.yaml"), config(amount)).unwrap();
            eventually("the edit is in force", || {
                let statuses = client.call(request("app", "user=ann twin=ann")).unwrap().statuses;
                assert_eq!(statuses[0].current_limit, statuses[1].current_limit);
                statuses[0].current_limit.as_ref().unwrap().requests_per_unit == amount
            });
        }
        let tally = load.stop();
        assert_eq!((tally.over, tally.errors), (0, 0), "{tally:?}");
        assert_eq!(weir.ask("user=bob"), format!("OK {}/10000012", 10_000_011 - tally.ok));
    }
}
