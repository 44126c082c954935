//! StatsD to a real server, collectd, and the text of each dialect on plain sockets.

use std::collections::BTreeMap;
use std::fs;
use std::io::{BufRead, BufReader};
use std::net::{TcpListener, UdpSocket};
use std::time::Duration;

use tempfile::TempDir;

use crate::harness::*;

const CONFIG: &str = "
domain: app
descriptors:
- {key: plan, value: free, descriptors: [{key: user, rate_limit: {unit: year, requests_per_unit: 10}}]}
- key: a
  descriptors: [{key: b, descriptors: [{key: token, detailed_metric: true, rate_limit: {unit: year, requests_per_unit: 1}}]}]
";
const RULE: &str = "ratelimit.service.rate_limit.app.plan_free.user";

fn serve(variables: &[(&str, &str)]) -> Weir {
    let mut command = weir("serve");
    command.env("STATS_FLUSH_INTERVAL", "50ms").envs(variables.iter().copied());
    Weir::serve_with(CONFIG, command)
}

fn thirteen_calls(weir: &Weir) {
    let client = weir.client();
    (0..13).for_each(|_| drop(client.ask("app", "plan=free,user=ann")));
}

/// Reads lines until those with each name and ending have added up to the expected figure.
#[track_caller]
fn expect_sums(lines: impl Iterator<Item = String>, expected: &[(&str, &str, u64)]) {
    let mut sums = BTreeMap::<_, u64>::new();
    for line in lines {
        let (name, rest) = line.split_once(':').unwrap();
        let (figure, ending) = rest.split_once('|').unwrap();
        let figure = if ending.starts_with("ms") { 1 } else { figure.parse().unwrap() };
        *sums.entry((name.to_owned(), ending.to_owned())).or_default() += figure;
        let has = |(name, ending, sum): &(&str, &str, u64)| {
            sums.get(&((*name).into(), (*ending).into())) == Some(sum)
        };
        if expected.iter().all(has) {
            return;
        }
    }
    panic!("{sums:#?}");
}

#[test]
fn collectd_adds_up_what_happened() {
    let (folder, port) = (TempDir::new().unwrap(), free_port().to_string());
    let root = ["/.tools/debian"].map(|path| env!("CARGO_MANIFEST_DIR").to_owned() + path);
    let root = root
        .iter()
        .find(|root| fs::exists(format!("{root}/usr/lib/collectd")).unwrap())
        .map_or("", |root| root);
    let config = format!(
        "Hostname test\nInterval 0.2\nBaseDir \"{}\"\nPluginDir \"{root}/usr/lib/collectd\"\nTypesDB \"{root}/usr/share/collectd/types.db\"\n\
         LoadPlugin statsd\nLoadPlugin csv\n<Plugin csv>\nDataDir stderr\n</Plugin>\n\
         <Plugin statsd>\nHost \"127.0.0.1\"\nPort \"{port}\"\n</Plugin>\n",
        folder.path().display()
    );
    fs::write(folder.path().join("collectd.conf"), config).unwrap();
    let mut collectd = Process::start(
        tool("collectd").args(["-f", "-C"]).arg(folder.path().join("collectd.conf")),
    );
    let probe = UdpSocket::bind("127.0.0.1:0").unwrap();
    collectd.until("it listens", |collectd| {
        probe.send_to(b"probe:1|c", format!("127.0.0.1:{port}")).is_ok()
            && collectd.log().contains("probe")
    });

    let weir =
        serve(&[("STATSD_HOST", "127.0.0.1"), ("STATSD_PORT", &port), ("STATSD_PROTOCOL", "udp")]);
    thirteen_calls(&weir);
    for (stat, sum) in
        [("total_hits", 13), ("within_limit", 10), ("near_limit", 2), ("over_limit", 3)]
    {
        let is_it = |line: &str| {
            line.contains(&format!("{RULE}.{stat}")) && line.ends_with(&format!(":{sum}"))
        };
        eventually(stat, || collectd.log().lines().any(is_it));
    }
    collectd.logged("latency-ratelimit_server.ShouldRateLimit.response_time");
}

#[test]
fn over_tcp_nothing_is_lost_while_the_receiver_is_away() {
    let port = free_port();
    let weir = serve(&[
        ("STATSD_HOST", "127.0.0.1"),
        ("STATSD_PORT", &port.to_string()),
        ("EXTRA_TAGS", "b:x.y,a:1"),
        ("SHADOW_MODE", "true"),
    ]);
    assert!(weir.process.logged("nobody takes StatsD").contains("USE_STATSD=false"));
    thirteen_calls(&weir);
    weir.ask("a=192.0.2.1,b=x:y|z\u{0},token=hunter2");
    weir.client().ask("nowhere", "k=v k=w");

    let (stream, _) = TcpListener::bind(("127.0.0.1", port)).unwrap().accept().unwrap();
    stream.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    let names = [
        (format!("{RULE}.total_hits"), "c", 13),
        (
            "ratelimit.service.rate_limit.app.a_192_0_2_1.b_x_y_z_.token_…f52fbd32b2b3.total_hits"
                .into(),
            "c",
            1,
        ),
        ("ratelimit.service.rate_limit.nowhere.domain_not_found".into(), "c", 2),
        ("ratelimit.service.global_shadow_mode".into(), "c", 3),
        ("ratelimit.service.config_load_success".into(), "c", 1),
        ("ratelimit_server.ShouldRateLimit.total_requests".into(), "c", 15),
        ("ratelimit_server.ShouldRateLimit.response_time".into(), "ms", 15),
    ];
    let names = names.map(|(name, ending, sum)| (name + ".__a=1.__b=x_y", ending, sum));
    expect_sums(
        BufReader::new(stream).lines().map_while(Result::ok),
        &names.each_ref().map(|(name, ending, sum)| (&**name, *ending, *sum)),
    );
    assert_eq!(weir.process.log().matches("nobody takes").count(), 1);
    let same = [
        "ratelimit_service_global_shadow_mode",
        r#"ratelimit_service_rate_limit_domain_not_found{domain="nowhere"}"#,
    ];
    assert_eq!(same.map(|series| weir.metric(series)), [3, 2]);
}

#[test]
fn dogstatsd_with_a_mogrifier() {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    let weir = serve(&[
        ("USE_STATSD", "false"),
        ("USE_DOG_STATSD", "true"),
        ("STATSD_HOST", "127.0.0.1"),
        ("STATSD_PORT", &socket.local_addr().unwrap().port().to_string()),
        ("EXTRA_TAGS", "env:prod"),
        ("USE_DOG_STATSD_MOGRIFIERS", "HITS"),
        (
            "DOG_STATSD_MOGRIFIER_HITS_PATTERN",
            r"^ratelimit\.service\.rate_limit\.(\w+)\.(.*)\.total_hits$",
        ),
        ("DOG_STATSD_MOGRIFIER_HITS_NAME", "ratelimit.hits"),
        ("DOG_STATSD_MOGRIFIER_HITS_TAGS", "domain:$1,rule:$2"),
    ]);
    thirteen_calls(&weir);
    let datagrams = std::iter::from_fn(|| {
        let mut bytes = [0; 2000];
        let length = socket.recv(&mut bytes).ok()?;
        Some(bytes[..length].lines().map(Result::unwrap).collect::<Vec<_>>())
    });
    expect_sums(
        datagrams.flatten(),
        &[
            ("ratelimit.hits", "c|#env:prod,domain:app,rule:plan_free.user", 13),
            (&format!("{RULE}.over_limit"), "c|#env:prod", 3),
        ],
    );
    assert!(!weir.process.log().contains("WARN"), "{}", weir.process.log());
}

#[test]
fn a_receiver_that_reads_nothing_fails_no_decision() {
    let mute = TcpListener::bind("127.0.0.1:0").unwrap();
    let flags = format!(
        "--statsd tcp://{} --statsd-interval 10ms --statsd-tag long:{}",
        mute.local_addr().unwrap(),
        "x".repeat(9000)
    );
    let weir = Weir::serve(&yearly(2), &flags);
    let load = Load::background(&weir);
    weir.process.logged("cannot send to StatsD");
    assert_eq!(load.stop().errors, 0);
}

#[test]
fn long_route_names_stay_whole_and_longer_ones_stay_apart() {
    let receiver = UdpSocket::bind("127.0.0.1:0").unwrap();
    receiver.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    let (config, names) = long_routes();
    let flags = format!("--statsd udp://{} --statsd-interval 50ms", receiver.local_addr().unwrap());
    let weir = Weir::serve(&config, &flags);
    names.iter().for_each(|name| drop(weir.ask(&format!("{name}={name}"))));

    let (mut hits, mut datagram) = (Vec::new(), [0; 8192]);
    while hits.len() < names.len() {
        let length = receiver.recv(&mut datagram).unwrap();
        let lines = str::from_utf8(&datagram[..length]).unwrap().lines();
        hits.extend(
            lines.filter_map(|line| line.strip_suffix(".total_hits:1|c")).map(String::from),
        );
    }
    hits.sort();
    assert_ne!(hits[0], hits[1]);
    let whole = |name| format!("ratelimit.service.rate_limit.app.{name}_{name}");
    assert_eq!(hits[2..], [whole(&names[0]), whole(&names[1])]);
}
