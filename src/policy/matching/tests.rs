//! Compares the indexed matcher with a naive model, which reads the config as written.

use proptest::prelude::*;
use serde_json::{Value, json};

use crate::config::tests::policy;
use crate::policy::{Entry, Request, SET_MARKER};
use crate::seeded;

type Pair = (&'static str, &'static str);

#[derive(Clone, Debug)]
struct Descriptor {
    /// A value that ends in `.*` is a regex.
    step: Pair,
    /// The amount also identifies the rule.
    amount: Option<u32>,
    weight: Option<u32>,
    always_apply: Option<bool>,
    children: Vec<Descriptor>,
}

#[derive(Clone, Debug)]
struct SetRule {
    steps: Vec<Pair>,
    amount: u32,
    always_apply: bool,
}

fn accepts((key, value): Pair, entry: Pair) -> bool {
    key == entry.0
        && value
            .strip_suffix(".*")
            .map_or(value.is_empty() || value == entry.1, |start| entry.1.starts_with(start))
}

/// Returns the amount, weight and `alwaysApply` of the rule that `entries` reach.
fn walk(
    level: &[Descriptor],
    entries: &[Pair],
    inherited: (u32, bool),
) -> Option<(u32, u32, bool)> {
    let (&entry, rest) = entries.split_first()?;
    let rank = |node: &&Descriptor| (node.step.1.is_empty(), node.step.1.ends_with(".*"));
    let node = level.iter().filter(|node| accepts(node.step, entry)).min_by_key(rank)?;
    let options = (node.weight.unwrap_or(inherited.0), node.always_apply.unwrap_or(inherited.1));
    match rest {
        [] => Some((node.amount?, options.0, options.1)),
        _ => walk(&node.children, rest, if node.amount.is_none() { options } else { inherited }),
    }
}

/// Returns the descriptor's index and the amount for each rule that applies.
fn model(
    tree: &[Descriptor],
    sets: &[SetRule],
    request: &[(bool, Vec<Pair>)],
) -> Vec<(usize, u32)> {
    let reached: Vec<_> = request
        .iter()
        .map(|(is_set, entries)| walk(tree, entries, (0, false)).filter(|_| !is_set))
        .collect();
    let highest = reached.iter().flatten().map(|rule| rule.1).max();
    let mut applied = Vec::new();
    for (index, (is_set, entries)) in request.iter().enumerate() {
        applied.extend(
            reached[index]
                .filter(|rule| rule.2 || Some(rule.1) == highest)
                .map(|rule| (index, rule.0)),
        );
        let matching = sets.iter().filter(|rule| {
            *is_set
                && rule.steps.iter().all(|step| entries.iter().any(|entry| accepts(*step, *entry)))
        });
        applied.extend(
            matching
                .enumerate()
                .filter(|(position, rule)| *position == 0 || rule.always_apply)
                .map(|(_, rule)| (index, rule.amount)),
        );
    }
    applied
}

fn step_json((key, value): Pair) -> Value {
    json!({"key": key, if value.ends_with(".*") { "valueRegex" } else { "value" }: value})
}

fn limit_json(amount: u32) -> Value {
    json!({"unit": "DAY", "requestsPerUnit": amount})
}

fn tree_json(level: &[Descriptor]) -> Value {
    let node_json = |node: &Descriptor| {
        let mut json = step_json(node.step);
        json["rateLimit"] = node.amount.map(limit_json).into();
        json["weight"] = node.weight.into();
        json["alwaysApply"] = node.always_apply.into();
        json["descriptors"] = tree_json(&node.children);
        json
    };
    level.iter().map(node_json).collect()
}

fn steps(most: usize) -> impl Strategy<Value = Vec<Pair>> {
    let all: Vec<Pair> = ["a", "b"]
        .into_iter()
        .flat_map(|key| ["", "x", "xy", "x.*", ".*"].map(|value| (key, value)))
        .collect();
    prop::sample::subsequence(all, 0..=most).prop_shuffle()
}

fn tree(depth: usize) -> BoxedStrategy<Vec<Descriptor>> {
    if depth == 0 {
        return Just(Vec::new()).boxed();
    }
    let rest = (
        prop::option::weighted(0.6, any::<u32>()),
        prop::option::of(0..3_u32),
        prop::option::weighted(0.3, any::<bool>()),
        tree(depth - 1),
    );
    let node = |(step, (amount, weight, always_apply, children))| Descriptor {
        step,
        amount,
        weight,
        always_apply,
        children,
    };
    (steps(5), prop::collection::vec(rest, 5))
        .prop_map(move |(steps, rests)| steps.into_iter().zip(rests).map(node).collect())
        .boxed()
}

fn sets() -> impl Strategy<Value = Vec<SetRule>> {
    prop::collection::vec((steps(2), any::<u32>(), any::<bool>()), 0..7).prop_map(|all| {
        let mut seen = std::collections::HashSet::new();
        let rules = all.into_iter().map(|(steps, amount, always_apply)| SetRule {
            steps,
            amount,
            always_apply,
        });
        rules
            .filter(|rule| {
                seen.insert(rule.steps.iter().copied().collect::<std::collections::BTreeSet<_>>())
            })
            .collect()
    })
}

fn request() -> impl Strategy<Value = Vec<(bool, Vec<Pair>)>> {
    let entry =
        (prop::sample::select(&["a", "b"]), prop::sample::select(&["x", "xy", "xz", "z", ""]));
    prop::collection::vec((prop::bool::weighted(0.3), prop::collection::vec(entry, 0..4)), 1..6)
}

proptest! {
    #![proptest_config(seeded(150))]

    #[test]
    fn the_matcher_agrees_with_a_naive_model(tree in tree(3), sets in sets(), requests in prop::collection::vec(request(), 30)) {
        let set_json = |rule: &SetRule| {
            let steps: Value = rule.steps.iter().copied().map(step_json).collect();
            json!({"simpleDescriptors": steps, "rateLimit": limit_json(rule.amount), "alwaysApply": rule.always_apply})
        };
        let raw = json!({"descriptors": tree_json(&tree), "setDescriptors": sets.iter().map(set_json).collect::<Value>()});
        let policy = policy(json!({"kind": "RateLimitConfig", "metadata": {"name": "app"}, "spec": {"raw": raw}}).to_string());

        for request in requests {
            let expected = model(&tree, &sets, &request);
            for (domain, prefix, set_prefix) in [
                ("default.app", &[][..], &[SET_MARKER][..]),
                ("crd", &["default.app"], &["default.app", SET_MARKER]),
                ("solo.io", &["default.app"], &[SET_MARKER, "default.app"]),
            ] {
                let request = Request::new(domain, request.iter().map(|(is_set, entries)| {
                    let prefix = if *is_set { set_prefix } else { prefix }.iter().map(|value| Entry::new("generic_key", value));
                    prefix.chain(entries.iter().map(|(key, value)| Entry::new(key, value))).collect()
                }));
                let matches = policy.matches(&request);
                let applied = matches.iter().filter(|found| found.applies());
                prop_assert_eq!(&applied.map(|found| (found.descriptor, found.limit.unwrap().amount as u32)).collect::<Vec<_>>(), &expected);
            }
        }
    }
}
