//! Weir takes the regexes that a real Envoy takes, and matches the same values with them.

use std::collections::BTreeSet;
use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;

use fastrand::Rng;
use regex::Regex;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::harness::*;

const GENERATED: usize = 1500;
const VALUES_EACH: usize = 24;

/// Each line is a piece of a pattern, then values that it matches or might be taken to.
const ATOMS: &str = r"
a a A
b b B
K k K
1 1
- -
, ,
é é É
. a é
^
$
\A
\z
\b
\B
\C a é
\d 1 a
\D 1 a
\w a _ é
\W a -
\s a
\S a
\. . a
\_ _
\<a\> <a> a
\101 A a
\18 1
\351 é
\400
\x41 A a
\x{0061} a A
\xc3\xa9 é
\x{100}
\x4
\u0061 a
\Z
\E
\Qa.\E a. ab
\Q\E
\Q( (
\pL a 1 ª
\PL a 1
\p{Lu} a A
\P{^Ll} a A
\p{^Greek} a α
\p{Latin} a 1
\p{Letter} a
\p{greek} α
[\w-.] a - .
[a-\d] a
[a[] a [
[a&&b] a &
[a~~b] a ~
[a--b] a -
[+--] , -
[[a]] a] a
[]a] ] a
[^]a] ] A b
[^\W] a -
[a-c-k] b - d
[é] é
[[:upper:]] a A
[[:^lower:]1] a A -
[[:nope:]] n
[[:a] : a
[\b] b
{id} {id}
(?i)
(?-i)
(?sU-m)
(?)
(?i-)
(?x)
(a|b) a b
(a{100}){100} a
(a{0,10}){0,100} a";
const REPEATS: &str =
    "* + ? *? +? ?? {2} {0} {1,} {0,2} {1,2}? {2,1} {,2} {02} {2 {11} ++ ** {2}{3}";
const OPENERS: &str = "( ( (?: (?: (?i: (?-i: (?P<n> (?<n1> (?P<é> (?<> (?= (?<!";
const NOISE: &str = r"[]^-:\(){}|?*,01abpPQEx";
const CLASSES: &str = r"[[:alnum:]] [[:alpha:]] [[:ascii:]] [[:blank:]] [[:cntrl:]] [[:digit:]]
    [[:graph:]] [[:lower:]] [[:print:]] [[:punct:]] [[:space:]] [[:upper:]] [[:word:]] [[:xdigit:]]
    \d \s \w . \b.\b \B. \pC \pL \pM \pN \pP \pS \pZ \p{Any} \p{Cc} \p{Cf} \p{Cs} \p{Cn} \p{Ll} \p{Lo}
    \p{Lu} \p{LC} \p{No} \p{Pi} \p{Po} \p{Sc} \p{Sk} \p{So} \p{Zs} \p{Common} \p{Latin} \p{Latn}
    \p{Han} \p{Kawi} \p{Garay} \p{Old_Italic} (?i)\p{Lu} (?i)\P{Ll} (?i)\xc9 (?i)[\xe0-\xff] (?i)[^k]";

struct Case {
    source: String,
    values: Vec<Vec<u8>>,
}

impl Case {
    fn empty() -> Self {
        Self { source: String::new(), values: vec![Vec::new(); VALUES_EACH] }
    }

    /// Adds a few pieces to the pattern, and to each value something that may well match them.
    fn grow(&mut self, random: &mut Rng, depth: u8) {
        for _ in 0..random.u8(1..=3) {
            let mut piece = Self::empty();
            if depth < 2 && random.u8(..5) == 0 {
                let mut other = Self::empty();
                piece.source += pick(random, OPENERS.split(' '));
                piece.grow(random, depth + 1);
                if random.bool() {
                    other.grow(random, depth + 1);
                    piece.source += &format!("|{}", other.source);
                    piece.values.splice(..VALUES_EACH / 2, other.values.drain(..VALUES_EACH / 2));
                    random.shuffle(&mut piece.values);
                }
                piece.source += ")";
            } else {
                let mut words = pick(random, ATOMS.trim().lines()).split(' ');
                piece.source += words.next().unwrap();
                piece.values.fill_with(|| pick(random, words.clone()).into());
            }
            let repeat = if random.u8(..4) == 0 { pick(random, REPEATS.split(' ')) } else { "" };
            self.source += &(piece.source + repeat);
            for (value, part) in self.values.iter_mut().zip(piece.values) {
                value.extend(part.repeat(if repeat.is_empty() { 1 } else { random.usize(..3) }));
                if repeat.starts_with('{') && random.u8(..4) == 0 {
                    value.extend(repeat.bytes());
                }
            }
        }
    }

    fn generate(random: &mut Rng) -> Self {
        let mut case = Self::empty();
        case.grow(random, 0);
        while random.u8(..5) == 0 {
            let at = case.source.floor_char_boundary(random.usize(..=case.source.len()));
            case.source.insert(at, random.choice(NOISE.as_bytes()).copied().unwrap().into());
        }
        for value in &mut case.values {
            if value.is_empty() || random.u8(..6) == 0 {
                value
                    .insert(random.usize(..=value.len()), *random.choice(b"aA1-\xe9\xff").unwrap());
            }
        }
        case
    }
}

fn pick<'a>(random: &mut Rng, words: impl Iterator<Item = &'a str>) -> &'a str {
    random.choice(words.collect::<Vec<_>>()).unwrap_or_default()
}

fn cases() -> Vec<Case> {
    let mut random = Rng::with_seed(1);
    // Between two letters, since Envoy trims blanks.
    let every_byte = |class| Case {
        source: format!("a{class}a"),
        values: (b' '..=255)
            .filter(|&b| b != 0x7f)
            .chain([9])
            .map(|b| vec![b'a', b, b'a'])
            .collect(),
    };
    let as_written = |line: &str| {
        let mut words = line.split(' ');
        let source = words.next().unwrap().into();
        Case { source, values: words.chain(["a"]).map(Vec::from).collect() }
    };
    let spaced = Case { source: "a{1, 2}".into(), values: vec!["a".into(), "a{1, 2}".into()] };
    (CLASSES.split_whitespace().map(every_byte))
        .chain(ATOMS.trim().lines().map(as_written))
        .chain([spaced])
        .chain((0..GENERATED).map(|_| Case::generate(&mut random)))
        .collect()
}

/// Answers 200 at `/N` if the header `v` matches regex N.
fn listener<'a>(port: u16, sources: impl IntoIterator<Item = &'a str>) -> Value {
    let route = |(number, source)| {
        let header = json!({"name": "v", "string_match": {"safe_regex": {"regex": source}}});
        json!({"match": {"path": format!("/{number}"), "headers": [header]}, "direct_response": {"status": 200}})
    };
    let routes: Value = sources.into_iter().enumerate().map(route).collect();
    let kind = |name| format!("type.googleapis.com/envoy.extensions.filters.{name}");
    let manager = json!({
        "@type": kind("network.http_connection_manager.v3.HttpConnectionManager"),
        "stat_prefix": "all",
        "route_config": {"virtual_hosts": [{"name": "all", "domains": ["*"], "routes": routes}]},
        "http_filters": [{"name": "router", "typed_config": {"@type": kind("http.router.v3.Router")}}],
    });
    json!({"address": address(port), "filter_chains": [{"filters": [{"name": "http", "typed_config": manager}]}]})
}

fn address(port: u16) -> Value {
    json!({"socket_address": {"address": "127.0.0.1", "port_value": port}})
}

fn start_envoy(cases: &[&Case], change: impl FnOnce(&mut Value)) -> Envoy {
    let port = free_port();
    let bootstrap = json!({
        "node": {"id": "test", "cluster": "test"},
        "static_resources": {"listeners": [listener(port, cases.iter().map(|case| &*case.source))]},
        "layered_runtime": {"layers": [{"name": "test", "static_layer": {"re2.max_program_size.error_level": 32768}}]},
    });
    Envoy::start(&bootstrap.to_string(), port, change)
}

fn numbers(pattern: &str, text: &str) -> BTreeSet<usize> {
    let pattern = Regex::new(pattern).unwrap();
    pattern.captures_iter(text).map(|found| found[1].parse().unwrap()).collect()
}

/// Envoy takes or refuses each dynamic listener on its own, so one run judges every regex.
fn taken_by_envoy(cases: &[Case]) -> BTreeSet<usize> {
    let unbound = |(number, case): (usize, &Case)| {
        let mut listener = listener(number as u16 + 1, [&*case.source]);
        listener["@type"] = "type.googleapis.com/envoy.config.listener.v3.Listener".into();
        (listener["name"], listener["bind_to_port"]) = (format!("n{number}").into(), false.into());
        listener
    };
    let (folder, admin) = (TempDir::new().unwrap(), free_port());
    let path = folder.path().join("listeners.json");
    let listeners: Value = cases.iter().enumerate().map(unbound).collect();
    fs::write(&path, json!({"resources": listeners}).to_string()).unwrap();
    let _envoy = start_envoy(&[], |bootstrap| {
        bootstrap["admin"] = json!({"address": address(admin)});
        bootstrap["dynamic_resources"] =
            json!({"lds_config": {"path_config_source": {"path": path}}});
    });
    numbers(r"\bn(\d+)::", &Http::new(format!("127.0.0.1:{admin}")).get("/listeners").body)
}

/// Sends all the requests on one connection, for speed. No reply has a body.
fn matched_by_envoy(envoy: &Envoy, number: usize, values: &[Vec<u8>]) -> Vec<bool> {
    let start = format!("GET /{number} HTTP/1.1\r\nhost: a\r\nv: ");
    let mut socket = &TcpStream::connect(&envoy.http.address).unwrap();
    let mut lines = BufReader::new(socket).lines().map(Result::unwrap);
    let ask = |value: &Vec<u8>| {
        socket.write_all(&[start.as_bytes(), value, b"\r\n\r\n"].concat()).unwrap();
        let head: Vec<String> = lines.by_ref().take_while(|line| !line.is_empty()).collect();
        assert!(head[0].contains("200") || head[0].contains("404"), "{head:?}");
        head[0].contains("200")
    };
    values.iter().map(ask).collect()
}

/// Line N + 1 holds regex N, in the domain `dN`.
fn config<'a>(cases: impl IntoIterator<Item = &'a Case>) -> String {
    let document = |(number, case): (usize, &Case)| {
        let limit = json!({"unit": "day", "requests_per_unit": 1000});
        let rule = json!({"key": "v", "value_regex": case.source, "rate_limit": limit});
        format!("--- {}\n", json!({"domain": format!("d{number}"), "descriptors": [rule]}))
    };
    cases.into_iter().enumerate().map(document).collect()
}

fn matched_by_weir(client: &Client, number: usize, values: &[Vec<u8>]) -> Vec<bool> {
    let ask = |values: &[Vec<u8>]| {
        let mut call = request(&format!("d{number}"), &"v=v ".repeat(values.len()));
        for (descriptor, value) in call.descriptors.iter_mut().zip(values) {
            descriptor.entries[0].value = value.clone().into();
        }
        client.call(call).unwrap().statuses
    };
    values.chunks(VALUES_EACH).flat_map(ask).map(|status| status.current_limit.is_some()).collect()
}

/// Whether it succeeded, and all that it printed.
fn run_on(config: &str, arguments: &str) -> (bool, String) {
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("a.yaml"), config).unwrap();
    let result = weir(arguments).current_dir(&folder).output().unwrap();
    (result.status.success(), String::from_utf8([result.stdout, result.stderr].concat()).unwrap())
}

#[test]
fn generated_regexes_are_refused_and_matched_as_by_envoy() {
    let cases = cases();
    let taken = taken_by_envoy(&cases);
    let (_, report) = run_on(&config(&cases), "check a.yaml");
    let refused = numbers(r"a\.yaml:(\d+):.*(?:is not a valid regex|RE2 refuses it)", &report);
    let mut faults = Vec::new();
    for (number, case) in cases.iter().enumerate() {
        if taken.contains(&number) == refused.contains(&(number + 1)) {
            faults.push(format!("{} is taken by Envoy: {}", case.source, taken.contains(&number)));
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));

    let cases: Vec<&Case> = taken.iter().map(|&number| &cases[number]).collect();
    let envoy = start_envoy(&cases, |_| ());
    let weir = Weir::serve(&config(cases.iter().copied()), LONG_TIMEOUTS);
    let (client, mut counts) = (weir.client(), [0, 0]);
    for (number, Case { source, values }) in cases.iter().enumerate() {
        let theirs = matched_by_envoy(&envoy, number, values);
        let ours = matched_by_weir(&client, number, values);
        assert_eq!((theirs.len(), ours.len()), (values.len(), values.len()), "{source}");
        theirs.iter().for_each(|&matched| counts[usize::from(matched)] += 1);
        if let Some(at) = (0..values.len()).find(|&at| theirs[at] != ours[at]) {
            let value = values[at].escape_ascii();
            faults.push(format!("{source} matches {value} in Envoy: {}", theirs[at]));
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
    let tally =
        format!("{} refused, {} taken, {counts:?} misses and hits", refused.len(), taken.len());
    println!("{tally}");
    assert!(refused.len().min(taken.len()) > 400 && counts[0].min(counts[1]) > 4000, "{tally}");
}

fn header_rule(source: &str) -> String {
    let test = json!({"descriptorValue": "hit", "headers": [{"name": "v", "regexMatch": source}]});
    let raw = json!({
        "descriptors": [{"key": "header_match", "rateLimit": {"unit": "DAY", "requestsPerUnit": 1}}],
        "rateLimits": [{"actions": [{"headerValueMatch": test}]}],
    });
    json!({"kind": "RateLimitConfig", "metadata": {"name": "r"}, "spec": {"raw": raw}}).to_string()
}

#[test]
fn explain_reads_a_header_regex_as_re2_does() {
    for (source, yes, no) in [(r"\<b\>", "<b>", "b"), (r"[\d-x]+", "1-x", "a"), ("..", "é", "éé")]
    {
        for (value, expected) in [(yes, true), (no, false)] {
            let (_, text) = run_on(&header_rule(source), &format!("explain a.yaml -H v:{value}"));
            assert!(text.contains("header_match=hit"), "{text}");
            assert_eq!(
                text.contains("Descriptors not sent"),
                !expected,
                "{source} {value}: {text}"
            );
        }
    }
}

#[test]
fn weir_envoy_writes_only_a_regex_that_envoy_takes() {
    let dots = ".{1000}".repeat(17);
    let large = |copies| r"[\w-.]{0,1000}".repeat(copies);
    for source in ["b**", "(b{40}){40}", "[b--a]", r"\p{Number}", r"\u00e9", &large(6), &dots] {
        let (written, text) = run_on(&header_rule(source), "envoy --fragment a.yaml");
        assert!(!written && text.contains("whose RE2 refuses it: "), "{source}: {text}");
    }
    let cases = [large(5), r"\Qb**".into()].map(|source| Case { source, values: Vec::new() });
    for Case { source, .. } in &cases {
        let (written, text) = run_on(&header_rule(source), "envoy --fragment a.yaml");
        assert!(written, "{source}: {text}");
    }
    assert_eq!(taken_by_envoy(&cases).len(), cases.len());
}

#[test]
fn the_server_warns_of_a_regex_without_quoting_it() {
    let cases =
        ["hunter2++", "hunter2[é]"].map(|text| Case { source: text.into(), values: vec![] });
    let weir = Weir::serve(&config(&cases), "");
    assert_eq!(matched_by_weir(&weir.client(), 0, &["hunter22".into(), "x".into()]), [true, false]);
    let log = weir.process.log();
    for warning in [
        "the text works only in Weir; RE2 refuses it: one repetition straight after another",
        "the text is matched byte by byte",
    ] {
        assert!(log.contains(warning) && !log.contains("hunter2"), "{log}");
    }
}
