//! Joins actions to the rules of another document, which can be done only once all are in.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use crate::policy::{Policy, Resource, Tie};

/// A resource, with the place of its document's report.
pub type Owned = (usize, Arc<Resource>);

/// Makes a resource of each policy's actions, in the domain of its rules. `warn` hears of whatever
/// leads nowhere.
pub fn join_actions(
    policy: &Policy,
    parts: &[Owned],
    mut warn: impl FnMut(&Owned, String),
) -> Vec<Owned> {
    if parts.is_empty() {
        return Vec::new();
    }
    let clients = parts.iter().map(|(_, part)| part).filter(|part| part.tie == Tie::Loose);
    let [servers, clients] = [policy.resources().iter().collect::<Vec<_>>(), clients.collect()]
        .map(|all| all.into_iter().map(|one| (&*one.name, one)).collect::<HashMap<_, _>>());
    let (mut joined, mut pairs, mut named) = (Vec::new(), HashSet::new(), HashSet::new());
    for owned @ (owner, part) in parts {
        let Tie::Joins { rules, actions } = &part.tie else { continue };
        named.extend(actions);
        let Some(server) = rules.as_deref().and_then(|name| servers.get(name)) else {
            let which =
                rules.as_ref().map_or("it names no `ratelimitServerConfig`".into(), |name| {
                    format!("there are no rules named {name}")
                });
            warn(owned, format!("{which}, so it enforces nothing"));
            continue;
        };
        let mut lists = part.actions.clone();
        match actions.as_ref().map(|name| (name, clients.get(&**name))) {
            // Several policies may pair the same two for different routes. A request meets one of them.
            Some((name, Some(client))) if pairs.insert((&server.name, name)) => {
                lists.extend_from_slice(&client.actions)
            }
            Some((name, None)) => {
                warn(owned, format!("there is no RateLimitClientConfig named {name}"))
            }
            _ => {}
        }
        let resource = Resource {
            name: part.name.clone(),
            origin: part.origin.clone(),
            domain: server.domain.clone(),
            scoped: server.scoped,
            actions: lists,
            ..Resource::default()
        };
        joined.extend((!resource.actions.is_empty()).then(|| (*owner, Arc::new(resource))));
    }
    for unused in
        parts.iter().filter(|(_, part)| part.tie == Tie::Loose && !named.contains(&part.name))
    {
        warn(unused, "no RateLimitPolicy names it, so its actions reach no rule".into());
    }
    joined
}
