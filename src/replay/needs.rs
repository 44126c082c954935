//! Works out which inputs a log must have for each `rateLimits` entry to be run on it.

use super::log::{Field, Input, InputSet, Inputs, Slot};
use crate::envoy::{Gateway, NO_CEL, RateLimitEntry};
use crate::policy::{Action, HitsAddend, LEASE_KEY, MetadataKey, MetadataSource, Policy, Rule};

/// What one policy needs from a log.
pub struct Needs<'a> {
    pub policy: &'a Policy,
    pub gateway: &'a Gateway,
    /// The needs of each `rateLimits` entry, at the entry's index.
    pub rate_limits: Vec<EntryNeeds>,
    /// Whether a stated cost is the request's own, because no entry has a format that it could replace.
    pub takes_stated_cost: bool,
    pub has_leases: bool,
    /// Where the actions that have no default look for a lease id.
    pub lease_metadata: Vec<(MetadataSource, MetadataKey)>,
}

#[derive(Default)]
pub struct EntryNeeds {
    pub all: InputSet,
    /// A set is sent without an absent header, so only the rules with this key need it.
    by_key: Vec<(String, InputSet)>,
    /// The reason that no access log can be enough, if there is one.
    pub obstacle: Option<String>,
    /// Whether the cost comes from the upstream's answer, which a denied request never gets.
    pub needs_upstream: bool,
}

impl<'a> Needs<'a> {
    pub fn new(
        policy: &'a Policy,
        gateway: &'a Gateway,
        fields: &[Field],
        inputs: &mut Inputs,
    ) -> Result<Self, String> {
        let cost_is_stated = fields.iter().any(|field| field.input == Input::Cost);
        let all = || gateway.entries();
        let rate_limits = all()
            .map(|rate_limit| EntryNeeds::new(rate_limit, cost_is_stated, inputs))
            .collect::<Result<_, _>>()?;
        let reads_costs =
            all().any(|rate_limit| matches!(rate_limit.written.cost, Some(HitsAddend::Format(_))));
        let mut lease_metadata = Vec::new();
        for (action, key) in all().flat_map(|rate_limit| &rate_limit.actions) {
            if let Action::Metadata { source, from, default: None, .. } = action
                && key == LEASE_KEY
                && !lease_metadata.contains(&(*source, from.clone()))
            {
                lease_metadata.push((*source, from.clone()));
            }
        }
        let has_leases =
            policy.resources().iter().flat_map(|resource| resource.rules()).any(has_leases);
        for name in gateway.routing_headers() {
            // A header that gets no slot counts as one that the log lacks.
            let _ = inputs.add(Input::header(name));
        }
        let takes_stated_cost = cost_is_stated && !reads_costs;
        Ok(Self { policy, gateway, rate_limits, takes_stated_cost, has_leases, lease_metadata })
    }

    /// A log has a header as the route left it, unlike a test, which has it as the limits saw it.
    pub fn without_changed_headers(mut self) -> Self {
        for (entry, needs) in self.gateway.entries().zip(&mut self.rate_limits) {
            if let Some(name) = &entry.changed_header {
                needs.obstacle.get_or_insert(format!(
                    "its route adds or removes the header {name} before the log is written"
                ));
            }
        }
        self
    }
}

pub fn has_leases(rule: &Rule) -> bool {
    rule.limit.is_some_and(|limit| limit.has_leases())
}

impl EntryNeeds {
    fn new(
        rate_limit: &RateLimitEntry,
        cost_is_stated: bool,
        inputs: &mut Inputs,
    ) -> Result<Self, String> {
        let mut set_of = |read: Vec<Input>| {
            let mut set = InputSet::default();
            for input in read {
                set.insert(inputs.add(input)?);
            }
            Ok::<_, String>(set)
        };
        let written = &rate_limit.written;
        let mut needs = Self { obstacle: written.ambiguity.clone(), ..Self::default() };
        // A lease id comes from the replay's own answers, and not from the log.
        for (action, _) in rate_limit.actions.iter().filter(|(_, key)| key != LEASE_KEY) {
            let read = set_of(Input::read_by(action))?;
            match action {
                Action::Cel { .. } => needs.obstacle = Some(NO_CEL.into()),
                Action::Unknown(name) => {
                    needs.obstacle.get_or_insert(format!("the action `{name}` is unknown"));
                }
                _ if action.is_optional() && written.shape().1 => {
                    needs.by_key.push((action.key().into(), read))
                }
                _ => needs.all = needs.all.with(read),
            }
        }
        let mut other_inputs: Vec<_> = Input::of_limit(written).into_iter().collect();
        match &written.cost {
            Some(HitsAddend::Format(format)) => {
                let source = Input::of_cost(&format.source);
                needs.needs_upstream = !matches!(source, Input::Header(_));
                other_inputs.push(if cost_is_stated { Input::Cost } else { source });
            }
            None if written.counts_tokens => {
                needs.obstacle = Some("only the gateway knows its tokens".into())
            }
            _ => {}
        }
        needs.all = needs.all.with(set_of(other_inputs)?);
        Ok(needs)
    }

    pub fn can_run(&self, carried: InputSet) -> bool {
        self.obstacle.is_none() && carried.covers(self.all)
    }

    pub fn for_rule(&self, rule: &Rule) -> InputSet {
        let used =
            self.by_key.iter().filter(|(key, _)| rule.steps.iter().any(|step| *step.key == **key));
        let mut all = used.fold(self.all, |all, (_, read)| all.with(*read));
        if has_leases(rule) {
            all.insert(Slot::DURATION);
        }
        all
    }
}
