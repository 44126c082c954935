//! Settles conflicts between Kubernetes resources, so that an edit never takes a rule from a
//! resource that has it in force.

use std::collections::HashMap;
use std::sync::Arc;

use super::version::{DocumentSet, SetState};
use crate::config::Body;
use crate::policy::{DuplicateRule, Policy, Resource};

/// What one set would like to have in force.
struct Claim<'a> {
    set: &'a DocumentSet,
    /// The rules as they are written now, unless they are malformed.
    wanted: Option<&'a Arc<Resource>>,
    /// The last good version, if it is another than the wanted one.
    fallback: Option<&'a Arc<Resource>>,
    is_in_force: bool,
    clash: Option<DuplicateRule>,
}

impl<'a> Claim<'a> {
    fn new(set: &'a DocumentSet, before: Option<&'a SetState>) -> Self {
        let wanted = set.documents.iter().find_map(|document| match &document.body {
            Body::Rules(resource) => Some(resource),
            _ => None,
        });
        let held = before.and_then(|state| state.in_force.first()).map(|version| &version.resource);
        let is_in_force = wanted.zip(held).is_some_and(|(wanted, held)| Arc::ptr_eq(wanted, held));
        Self { set, wanted, fallback: held.filter(|_| !is_in_force), is_in_force, clash: None }
    }

    fn granted(&self) -> Option<&'a Arc<Resource>> {
        self.wanted.filter(|_| self.clash.is_none())
    }
}

/// Returns the clash of each set that must give way, by its name. `fixed` are the files' resources,
/// which win every conflict.
pub fn settle(
    fixed: &[Arc<Resource>],
    sets: &[&DocumentSet],
    before: &HashMap<Arc<str>, SetState>,
) -> HashMap<Arc<str>, DuplicateRule> {
    let mut claims: Vec<_> =
        sets.iter().map(|set| Claim::new(set, before.get(&set.name))).collect();
    claims.sort_by_key(|claim| (!claim.is_in_force, claim.set.revision));
    // All edits are tried together first, so that two resources can trade rules.
    while refuse_clashes(fixed, &mut claims) {}
    // A claim may have given way to one that was refused later.
    while reconsider(fixed, &mut claims) {}

    let mut clashes = HashMap::new();
    for claim in claims {
        if let Some(clash) = claim.clash {
            clashes.insert(claim.set.name.clone(), clash);
        }
    }
    clashes
}

/// Returns whether a refusal has brought back a last good version, which others may clash with.
fn refuse_clashes(fixed: &[Arc<Resource>], claims: &mut [Claim<'_>]) -> bool {
    let refused = claims.iter().filter(|claim| claim.granted().is_none());
    let mut policy = trial(fixed.iter().chain(refused.filter_map(|claim| claim.fallback)));
    let mut has_new_fallback = false;
    for claim in claims {
        if let Some(resource) = claim.granted() {
            claim.clash = policy.add(resource).err();
            has_new_fallback |= claim.clash.is_some() && claim.fallback.is_some();
        }
    }
    has_new_fallback
}

/// Tries each refused claim against what the others have now, and returns whether any was granted.
fn reconsider(fixed: &[Arc<Resource>], claims: &mut [Claim<'_>]) -> bool {
    let mut has_granted = false;
    for index in 0..claims.len() {
        let claim = &claims[index];
        let Some(wanted) = claim.wanted.filter(|_| claim.clash.is_some()) else { continue };
        let others = claims[..index].iter().chain(&claims[index + 1..]);
        let held = others.filter_map(|other| other.granted().or(other.fallback));
        let neighbours = fixed.iter().chain(held).filter(|other| other.domain == wanted.domain);
        claims[index].clash = trial(neighbours).add(wanted).err();
        has_granted |= claims[index].clash.is_none();
    }
    has_granted
}

fn trial<'a>(resources: impl Iterator<Item = &'a Arc<Resource>>) -> Policy {
    let mut policy = Policy::default();
    for resource in resources {
        // A last good version that clashes with a file is left out of the real policy too.
        let _ = policy.add(resource);
    }
    policy
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::super::{Catalog, State};
    use super::*;
    use crate::config::tests::documents;
    use crate::policy::Secrets;

    /// Resources that share a domain. Their names sort by age.
    #[derive(Default)]
    struct Cluster {
        catalog: Catalog,
        sets: BTreeMap<char, DocumentSet>,
        revisions: u64,
    }

    impl Cluster {
        /// Gives the resource a rule for each letter of `keys`. A `!` makes it malformed.
        fn edit(&mut self, name: char, keys: &str) -> &mut Self {
            let rule = |key| match key {
                '!' => "{kye: x},".to_owned(),
                _ => format!("{{key: {key}, rateLimit: {{unit: DAY, requestsPerUnit: 1}}}},"),
            };
            let rules: String = keys.chars().map(rule).collect();
            let text = format!(
                "kind: RateLimitConfig\nmetadata: {{name: {name}, annotations: {{weir/domain: d}}}}\n\
                 spec: {{raw: {{descriptors: [{rules}]}}}}"
            );
            self.revisions += 1;
            let set = DocumentSet {
                name: name.to_string().into(),
                documents: documents(&text).into(),
                revision: self.revisions,
            };
            self.sets.insert(name, set);
            self
        }

        /// Returns the keys in force of each resource, and the names of the rejected ones.
        fn load(&mut self) -> (BTreeMap<char, String>, String) {
            let snapshot = self.catalog.update(self.sets.values(), &Secrets::none());
            let letter = |name: &str| name.chars().next_back().unwrap();
            let mut keys = BTreeMap::new();
            for resource in snapshot.policy.resources() {
                let nodes = resource.tree.nodes().iter();
                keys.insert(letter(&resource.name), nodes.map(|node| &*node.step.key).collect());
            }
            let rejected = snapshot.reports.iter().filter(|report| report.state == State::Rejected);
            (keys, rejected.map(|report| letter(&report.name)).collect())
        }

        fn show(&mut self) -> String {
            let (keys, rejected) = self.load();
            let keys: String = keys.iter().map(|(name, keys)| format!("{name}={keys} ")).collect();
            format!("{keys}!{rejected}")
        }
    }

    #[test]
    fn an_edit_of_an_older_resource_gives_way_until_the_rule_is_free() {
        let mut cluster = Cluster::default();
        assert_eq!(cluster.edit('a', "x").edit('b', "uv").show(), "a=x b=uv !");
        assert_eq!(cluster.edit('a', "u").show(), "a=x b=uv !a");
        assert_eq!(cluster.edit('b', "uw").show(), "a=x b=uw !a");
        assert_eq!(cluster.edit('b', "!").show(), "a=x b=uw !ab");
        assert_eq!(cluster.edit('b', "w").show(), "a=u b=w !");
    }

    #[test]
    fn two_resources_can_trade_rules_beside_a_third_that_clashes() {
        let mut cluster = Cluster::default();
        assert_eq!(cluster.edit('b', "x").edit('c', "u").edit('a', "x").show(), "b=x c=u !a");
        assert_eq!(cluster.edit('d', "w").edit('a', "w").show(), "b=x c=u d=w !a");
        assert_eq!(cluster.edit('b', "u").show(), "b=x c=u d=w !ab");
        assert_eq!(cluster.edit('c', "x").show(), "b=u c=x d=w !a");
    }

    #[test]
    fn a_last_good_version_from_another_replica_takes_its_rules_back() {
        let mut running = Cluster::default();
        running.edit('b', "x").load();
        let mut new = Cluster::default();
        assert_eq!(new.edit('a', "x").edit('b', "!").show(), "a=x !b");
        new.catalog.offer("b", running.catalog.versions("b").to_vec());
        for _ in 0..2 {
            assert_eq!(new.show(), "b=x !ab");
        }
    }

    #[test]
    fn whatever_the_edits_a_resource_has_its_new_rules_or_keeps_its_old_ones() {
        for seed in 0..60 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut cluster = Cluster::default();
            let (mut written, mut before) = (BTreeMap::new(), BTreeMap::new());
            for _ in 0..20 {
                for _ in 0..random.usize(1..4) {
                    let name = random.char('a'..='e');
                    let mut keys = random.char('p'..='v').to_string();
                    keys.extend(
                        random.choice([None, None, Some('w'), Some('x'), Some('!')]).unwrap(),
                    );
                    cluster.edit(name, &keys);
                    written.insert(name, keys);
                }
                let (now, rejected) = cluster.load();
                for (name, keys) in &written {
                    if !rejected.contains(*name) {
                        assert_eq!(now.get(name), Some(keys), "seed {seed}");
                        continue;
                    }
                    assert_eq!(now.get(name), before.get(name), "seed {seed}");
                    let mut others = now.iter().filter(|(other, _)| *other != name);
                    let clashes = others.any(|(_, held)| held.contains(|key| keys.contains(key)));
                    assert!(clashes || keys.contains('!'), "seed {seed}");
                }
                before = now;
            }
        }
    }
}
