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

    /// Returns the version that was in force before this load, here or on other replicas.
    fn incumbent(&self) -> Option<&'a Arc<Resource>> {
        self.wanted.filter(|_| self.is_in_force || self.set.is_established).or(self.fallback)
    }

    fn granted(&self) -> Option<&'a Arc<Resource>> {
        self.wanted.filter(|_| self.clash.is_none())
    }

    fn holding(&self) -> Option<&'a Arc<Resource>> {
        self.granted().or(self.fallback)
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
    let reserved = second_domains_in_force(fixed, &claims);
    for claim in claims.iter_mut().filter(|claim| !claim.set.is_established) {
        claim.clash = claim.wanted.and_then(|wanted| reserved.find_duplicate(wanted));
    }
    claims.sort_by_key(|claim| (!claim.set.is_established, !claim.is_in_force, claim.set.revision));
    // All edits are tried together first, so that two resources can trade rules.
    while refuse_clashes(fixed, &mut claims) {}
    // A claim may have given way to one that was refused later.
    while reconsider(fixed, &reserved, &mut claims) {}

    let mut clashes = HashMap::new();
    for claim in claims {
        if let Some(clash) = claim.clash {
            clashes.insert(claim.set.name.clone(), clash);
        }
    }
    clashes
}

/// Returns the rules that resources have in their second domains, and still ask for. The joiner adds
/// second domains last, so without this any newcomer would displace them.
fn second_domains_in_force(fixed: &[Arc<Resource>], claims: &[Claim<'_>]) -> Policy {
    let mut before = trial(fixed.iter().chain(claims.iter().filter_map(Claim::incumbent)));
    let mut reserved = Policy::default();
    for claim in claims {
        let Some(incumbent) = claim.incumbent() else { continue };
        let latest = claim.wanted.unwrap_or(incumbent);
        let is_kept =
            latest.second_domain == incumbent.second_domain && latest.domain == incumbent.domain;
        // Only rules that were there already are kept, or an edit could take another's this way.
        if before.add_second_domain(incumbent).is_ok() && is_kept {
            let _ = reserved.add_second_domain(incumbent);
        }
    }
    reserved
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

/// Tries each refused claim against what the others have now. It returns whether a last good version
/// has been replaced, which may have freed rules.
fn reconsider(fixed: &[Arc<Resource>], reserved: &Policy, claims: &mut [Claim<'_>]) -> bool {
    if claims.iter().all(|claim| claim.clash.is_none()) {
        return false;
    }
    let mut policy = trial(fixed.iter().chain(claims.iter().filter_map(Claim::holding)));
    for index in 0..claims.len() {
        let claim = &claims[index];
        let Some(wanted) = claim.wanted.filter(|_| claim.clash.is_some()) else { continue };
        let mut clash = policy.find_duplicate(wanted);
        // Rules cannot be taken out of a policy, so one is built without the claim's own.
        if clash.as_ref().is_some_and(|clash| clash.earlier.file == wanted.origin.file) {
            let others = claims[..index].iter().chain(&claims[index + 1..]);
            let held = fixed.iter().chain(others.filter_map(Claim::holding));
            clash =
                trial(held.filter(|other| other.domain == wanted.domain)).find_duplicate(wanted);
        }
        let claim = &mut claims[index];
        claim.clash = clash.or_else(|| reserved.find_duplicate(wanted));
        if claim.clash.is_none() {
            if claim.fallback.is_some() {
                return true;
            }
            let _ = policy.add(wanted);
        }
    }
    false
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
            self.edit_in(name, keys, ("d", "d"))
        }

        fn edit_in(&mut self, name: char, keys: &str, (domain, second): (&str, &str)) -> &mut Self {
            let rule = |key| match key {
                '!' => "{kye: x},".to_owned(),
                _ => format!("{{key: {key}, rateLimit: {{unit: DAY, requestsPerUnit: 1}}}},"),
            };
            let rules: String = keys.chars().map(rule).collect();
            let text = format!(
                "kind: RateLimitConfig\nmetadata: {{name: {name}, annotations: {{weir/domain: {domain}}}}}\n\
                 spec: {{raw: {{domain: {second}, descriptors: [{rules}]}}}}"
            );
            self.revisions += 1;
            let set = DocumentSet::new(name.to_string().into(), documents(&text));
            self.sets.insert(name, DocumentSet { revision: self.revisions, ..set });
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
    fn what_other_replicas_have_in_force_wins_even_if_it_is_listed_late() {
        let mut cluster = Cluster::default();
        assert_eq!(cluster.edit('a', "u").show(), "a=u !");
        cluster.edit('b', "uv").sets.get_mut(&'b').unwrap().is_established = true;
        for _ in 0..2 {
            assert_eq!(cluster.show(), "b=uv !a");
        }
    }

    #[test]
    fn rules_in_a_second_domain_are_kept_from_a_newcomer_but_take_nothing() {
        let mut cluster = Cluster::default();
        assert_eq!(cluster.edit_in('b', "uv", ("own", "d")).show(), "b=uv !");
        assert_eq!(cluster.edit('a', "u").show(), "b=uv !a");
        assert_eq!(cluster.edit_in('b', "uv", ("own", "own")).show(), "a=u b=uv !");
        assert_eq!(cluster.edit_in('b', "uv", ("own", "d")).show(), "a=u b=uv !");
        assert_eq!(cluster.edit('a', "uw").show(), "a=uw b=uv !");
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
