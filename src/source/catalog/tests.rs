use super::*;
use crate::config::tests::documents;
use crate::policy::Resource;

fn resource(name: &str, amount: &str) -> String {
    format!(
        "---\nkind: RateLimitConfig\nmetadata: {{name: {name}}}\n\
             spec: {{raw: {{descriptors: [{{key: k, rateLimit: {{unit: DAY, requestsPerUnit: {amount}}}}}]}}}}\n"
    )
}

/// Returns a document in envoyproxy/ratelimit's format, with a rule for each letter of `keys`.
fn part(keys: &str, amount: i32) -> String {
    let rule =
        |key| format!("- {{key: {key}, rate_limit: {{unit: day, requests_per_unit: {amount}}}}}\n");
    "---\ndomain: default.d\ndescriptors:\n".to_owned()
        + &keys.chars().map(rule).collect::<String>()
}

const BROKEN: &str = "---\nkind: [oops\n";

/// Offers one version of a file, and gives each resource in force as `name=amount`.
fn offer(catalog: &mut Catalog, text: &str) -> String {
    let set = DocumentSet::new("a.yaml".into(), documents(text));
    let policy = catalog.update([&set].into_iter(), &Secrets::none()).policy;
    let amount = |resource: &Resource| resource.rules().next().unwrap().limit.unwrap().amount;
    let all: Vec<_> =
        policy.resources().iter().map(|r| format!("{}={}", &r.name[8..], amount(r))).collect();
    all.join(" ")
}

#[test]
fn a_rejected_document_keeps_its_last_good_version_while_its_neighbour_changes() {
    let catalog = &mut Catalog::default();
    assert_eq!(offer(catalog, &(resource("a", "1") + &resource("b", "1"))), "a=1 b=1");
    assert_eq!(offer(catalog, &(resource("a", "-5") + &resource("b", "2"))), "a=1 b=2");
    assert_eq!(offer(catalog, &(BROKEN.to_owned() + &resource("b", "3"))), "a=1 b=3");
    assert_eq!(offer(catalog, &(BROKEN.to_owned() + &resource("b", "4"))), "a=1 b=4");
    assert_eq!(offer(catalog, ""), "a=1 b=4");
    assert_eq!(offer(catalog, ""), "a=1 b=4");
    assert_eq!(offer(catalog, &resource("b", "5")), "b=5");
    assert_eq!(offer(catalog, "# nothing\n"), "");
}

#[test]
fn a_document_can_be_deleted_beside_one_that_stays_broken() {
    let catalog = &mut Catalog::default();
    assert_eq!(offer(catalog, &(resource("a", "1") + &resource("b", "1") + BROKEN)), "a=1 b=1");
    assert_eq!(offer(catalog, &(resource("b", "1") + BROKEN)), "b=1");
}

#[test]
fn documents_that_share_a_domain_or_a_list_keep_their_own_last_good_versions() {
    let catalog = &mut Catalog::default();
    assert_eq!(offer(catalog, &(part("a", 1) + &part("b", 2))), "d=1 d=2");
    assert_eq!(offer(catalog, &(BROKEN.to_owned() + &part("b", 3))), "d=1 d=3");
    assert_eq!(offer(catalog, &(part("n", -1) + &part("a", 4) + &part("b", 3))), "d=4 d=3");
    assert_eq!(offer(catalog, &part("b", -1)), "d=3");
    assert_eq!(offer(catalog, &part("r", -1)), "d=3");

    let item =
        |name| format!("- {}", resource(name, "1")[4..].replace('\n', "\n  ").trim_end()) + "\n";
    let list = |items: &str| format!("kind: List\nitems:\n{items}- {{kind: RateLimitConfig}}");
    let catalog = &mut Catalog::default();
    assert_eq!(offer(catalog, &list(&(item("a") + &item("b")))), "a=1 b=1");
    assert_eq!(offer(catalog, &list(&item("b"))), "b=1");
}

#[test]
fn a_good_document_changes_freely_beside_a_rejected_one() {
    for bad in [part("x", -1), BROKEN.to_owned()] {
        for join in [|one, other| format!("{one}{other}"), |one, other| format!("{other}{one}")] {
            let catalog = &mut Catalog::default();
            assert_eq!(offer(catalog, &join(&bad, part("a", 1))), "d=1");
            assert_eq!(offer(catalog, &join(&bad, part("ab", 2))), "d=2");
            assert_eq!(offer(catalog, &join(&bad, part("c", 3))), "d=3");
            assert_eq!(offer(catalog, &bad), "");
        }
    }
}

#[test]
fn one_edit_can_break_a_document_and_change_the_keys_of_another() {
    for bad in [part("xy", -1), BROKEN.to_owned()] {
        let catalog = &mut Catalog::default();
        assert_eq!(offer(catalog, &(part("x", 1) + &part("a", 2))), "d=1 d=2");
        assert_eq!(offer(catalog, &(bad.clone() + &part("ab", 3))), "d=1 d=3");
        assert_eq!(offer(catalog, &(bad + &part("abc", 4))), "d=1 d=4");
    }
}

#[test]
fn an_edit_that_repeats_a_neighbours_key_keeps_the_last_good_version() {
    let catalog = &mut Catalog::default();
    assert_eq!(offer(catalog, &(part("x", 1) + &part("a", 2))), "d=1 d=2");
    for _ in 0..2 {
        assert_eq!(offer(catalog, &(part("x", 1) + &part("ax", 3))), "d=1 d=2");
    }
}

#[test]
fn a_repeat_is_rejected_whole_and_names_both_places() {
    let shared = |name, key| {
        resource(&format!("{name}, annotations: {{weir/domain: d}}"), "1").replace("key: k", key)
    };
    let text = resource("a", "1")
        + &resource("a", "2")
        + &shared("x", "key: k")
        + &shared("y", "key: j}, {key: k")
        + &shared("z", "key: j");
    let reports =
        crate::source::join(&[DocumentSet::new("a.yaml".into(), documents(&text))]).reports;
    let messages: Vec<_> = reports.iter().map(|report| &*report.message).collect();
    assert_eq!(
        messages,
        [
            "",
            "a.yaml:6: default.a: this namespace and name are already used at a.yaml:2",
            "",
            "a.yaml:16: default.y: duplicate descriptor `k` in domain `d`, already given at a.yaml:12",
            "",
        ]
    );
}
