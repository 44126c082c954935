//! Resolves the references of Gloo Mesh's policies, which name actions and rules in other documents.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use crate::config::{Message, message};
use crate::policy::{DocumentReferences, Policy, Resource};

/// A resource, with the index of its document's report.
pub type ReportedResource = (usize, Arc<Resource>);

/// Makes a resource of each mesh policy's actions, in the domain of the rules that it names.
/// `warn` is called for each reference that leads nowhere, and for actions that nothing names.
pub fn resolve(
    policy: &Policy,
    unresolved: &[ReportedResource],
    mut warn: impl FnMut(&ReportedResource, Message),
) -> Vec<ReportedResource> {
    if unresolved.is_empty() {
        return Vec::new();
    }
    let client_configs = || {
        unresolved
            .iter()
            .filter(|(_, resource)| resource.references == DocumentReferences::ActionsOnly)
    };
    let servers: HashMap<_, _> =
        policy.resources().iter().map(|server| (&server.name, server)).collect();
    let clients: HashMap<_, _> =
        client_configs().map(|(_, client)| (&client.name, client)).collect();
    let mut resolved = Vec::new();
    let mut pairs = HashSet::new();
    let mut named_clients = HashSet::new();
    for reported @ (report_index, mesh_policy) in unresolved {
        let DocumentReferences::Joins { rules, actions } = &mesh_policy.references else {
            continue;
        };
        named_clients.extend(actions);
        let Some(server) = rules.as_ref().and_then(|name| servers.get(name)) else {
            let cause = match rules {
                Some(name) => message!("there are no rules named {}", Message::harmless(name)),
                None => "it names no `ratelimitServerConfig`".into(),
            };
            warn(reported, message!("{}, so it enforces nothing", cause));
            continue;
        };
        let mut lists = mesh_policy.actions.clone();
        if let Some(name) = actions {
            if let Some(client) = clients.get(name) {
                // Several policies may pair the same two for different routes. A request meets one.
                if pairs.insert((&server.name, name)) {
                    lists.extend_from_slice(&client.actions);
                }
            } else {
                let name = Message::harmless(name);
                warn(reported, message!("there is no RateLimitClientConfig named {}", name));
            }
        }
        if !lists.is_empty() {
            let resource = Resource {
                name: mesh_policy.name.clone(),
                origin: mesh_policy.origin.clone(),
                domain: server.domain.clone(),
                scoped: server.scoped,
                actions: lists,
                ..Resource::default()
            };
            resolved.push((*report_index, Arc::new(resource)));
        }
    }
    for unused in client_configs().filter(|(_, client)| !named_clients.contains(&client.name)) {
        warn(unused, "no RateLimitPolicy names it, so its actions reach no rule".into());
    }
    resolved
}
