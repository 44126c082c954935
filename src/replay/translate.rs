//! Turns a line of a log into the calls that Envoy would have made for it.

use std::net::Ipv4Addr;

use serde_json::Value;

use super::Options;
use super::client::Client;
use super::coverage::{Coverage, is_masked};
use super::log::{Answer, Body, Call, Input, InputSet, Inputs, Line, SkipReason, Slot, Values};
use super::needs::Needs;
use crate::envoy::gateway::written::Direction;
use crate::envoy::{
    Arrival, Detector, Filter, HttpRequest, Manager, RateLimitEntry, Requests, Routing, path,
};
use crate::policy::{HitsAddend, MetadataSource, NO_LEASE, Request};

/// One request, ready for each policy.
pub struct Event {
    pub calls: Calls,
    pub old_calls: Option<Box<Calls>>,
}

pub enum Calls {
    Http(HttpCalls),
    Logged(Call),
}

/// The calls that Envoy makes for one request of an access log.
#[derive(Clone, Default)]
pub struct HttpCalls {
    pub requests: Requests,
    /// These replace `requests.after` if the request is denied, since the upstream is then never
    /// asked.
    pub after_denial: Vec<Request>,
    pub duration_ms: u32,
    /// Whether the line lacks what one of the late costs needs.
    pub lacks_costs: bool,
}

pub struct Translator<'a> {
    /// The needs of the policy, followed by those of the old policy if there is one.
    pub needs: &'a [Needs<'a>],
    pub inputs: &'a Inputs,
    pub options: &'a Options,
    pub coverage: Coverage,
    pub signs: Signs,
    /// The inputs that flags supply for every line.
    given: InputSet,
}

/// How many requests show each sign that the log is not being read as it was meant.
#[derive(Default)]
pub struct Signs {
    /// A proxy's address was taken for the client's.
    pub behind_proxies: u64,
    /// `--trusted-hops` found no client in `x-forwarded-for`.
    pub too_few_hops: u64,
    /// An upstream answered, or may have, although Envoy's config has no route to one.
    pub without_route: u64,
    /// These are the requests that a sidecar's service got, and those that it sent.
    pub inbound: u64,
    pub outbound: u64,
}

/// Refuses a line that cannot be replayed, while its file and number are still known.
pub fn check(line: Line<'_>) -> Result<Line<'_>, SkipReason> {
    let Body::Http(values) = &line.body else { return Ok(line) };
    let (path, query) = path::split(values.get(Slot::PATH).unwrap_or_default());
    if path.contains('#') || query.contains('#') || path.contains("%00") {
        return Err("Envoy refuses a path with `#` or `%00` before any limit");
    }
    if values.get(Slot::COST).is_some_and(|text| cost(text).is_none()) {
        return Err("its cost is not a number from 0 to a billion");
    }
    Ok(line)
}

fn cost(text: &str) -> Option<u64> {
    let cost: f64 = text.parse().ok()?;
    (0.0..=HitsAddend::MAX.into()).contains(&cost).then_some(cost as u64)
}

impl<'a> Translator<'a> {
    pub fn new(needs: &'a [Needs<'a>], inputs: &'a Inputs, options: &'a Options) -> Self {
        let mut given = InputSet::default();
        let source = options.source_cluster.as_ref().and(inputs.find(&Input::SourceCluster));
        let destination = options.destination_cluster.as_ref().map(|_| Slot::CLUSTER);
        for slot in [source, destination].into_iter().flatten() {
            given.insert(slot);
        }
        Self {
            needs,
            inputs,
            options,
            coverage: Coverage::default(),
            signs: Signs::default(),
            given,
        }
    }

    pub fn event(&mut self, body: &Body<'_>) -> Event {
        if let Body::Call(call) = body {
            self.coverage.add_call(&call.request, call.was_allowed);
        }
        let has_old = self.needs.len() > 1;
        let mut calls = |index: usize| match body {
            Body::Call(call) => Calls::Logged(call.clone()),
            Body::Http(values) => Calls::Http(self.http_calls(values, index)),
        };
        Event { calls: calls(0), old_calls: has_old.then(|| Box::new(calls(1))) }
    }

    /// Returns the calls under the policy at this index. Only the first policy's are recorded.
    fn http_calls(&mut self, values: &Values<'_>, policy: usize) -> HttpCalls {
        let needs = &self.needs[policy];
        let (gateway, inputs, answer) = (needs.gateway, self.inputs, values.hints.answer);
        let mut carried = values.carried.with(self.given);
        let duration_ms = values.duration_ms();
        // Every request has a duration and an address, so a line without one says nothing about it.
        if duration_ms.is_none() {
            carried.remove(Slot::DURATION);
        }
        let arrival = Arrival {
            host: inputs.authority.and_then(|slot| values.get(slot)),
            port: values.hints.port,
            cluster: values.get(Slot::CLUSTER).or(self.options.destination_cluster.as_deref()),
            is_answered_by_envoy: answer == Answer::Envoy,
            knows: &|name| match name {
                ":path" => values.carried.has(Slot::PATH),
                ":authority" | "host" => {
                    inputs.authority.is_some_and(|slot| values.get(slot).is_some())
                }
                _ => inputs.find_header(name).is_some_and(|slot| values.carried.has(slot)),
            },
        };
        let routed = gateway.route(&arrival, |manager| self.request(values, manager, needs));
        let Some((mut request, mut routing)) = routed.ok().filter(|_| answer != Answer::NoRoute)
        else {
            self.coverage.add_unfiltered_request();
            return HttpCalls::default();
        };
        let manager = routing.listener.map(|listener| &listener.chain.manager);
        let lacks_source = |detector: &Detector| match detector {
            Detector::Header(name) => !(arrival.knows)(name),
            _ => !carried.has(Slot::FORWARDED_FOR),
        };
        let is_guess = gateway.is_read
            && !values.hints.has_client
            && manager.is_some_and(|manager| manager.detectors.iter().any(lacks_source));
        if is_guess || request.client().is_unspecified() {
            carried.remove(Slot::ADDRESS);
        } else {
            carried.insert(Slot::ADDRESS);
        }

        if arrival.is_answered_by_envoy {
            routing.stop_at_local_reply(gateway, values.get(Slot::METHOD).unwrap_or_default());
        }
        let filters = routing.filters(gateway);
        let calls = calls(&mut request, filters, needs, carried, duration_ms.unwrap_or(0));
        if policy == 0 {
            self.coverage.add_request(carried, &routing);
            if values.present.iter().any(|(_, value)| is_masked(value.as_bytes())) {
                self.coverage.add_masks(&calls.requests.before);
            }
            self.add_signs(values, &request, &routing);
        }
        calls
    }

    fn add_signs(&mut self, values: &Values<'_>, request: &HttpRequest, routing: &Routing<'_>) {
        let signs = &mut self.signs;
        if self.needs[0].gateway.is_read {
            let has_way = routing.may_forward() || routing.is_on_free_listener;
            let needs_way = match values.hints.answer {
                Answer::Upstream => true,
                // A direct response or a redirect would explain the line just as well.
                Answer::Unknown => routing.route.is_none() && !values.hints.is_refused,
                Answer::Envoy | Answer::NoRoute => false,
            };
            signs.without_route += u64::from(needs_way && !has_way);
            return;
        }
        match values.get(Slot::CLUSTER).and_then(Direction::of_cluster) {
            Some(Direction::Inbound) => signs.inbound += 1,
            Some(Direction::Outbound) => signs.outbound += 1,
            None => {}
        }
        match self.options.trusted_hops {
            _ if !request.client_is_peer() => {}
            0 => signs.behind_proxies += u64::from(request.has_earlier_hops()),
            _ => signs.too_few_hops += 1,
        }
    }

    fn request(
        &self,
        values: &Values<'_>,
        manager: &Manager,
        needs: &Needs<'_>,
    ) -> Result<HttpRequest, &'static str> {
        let Client { peer, forwarded_for, resolved } =
            Client::new(values, manager, needs.gateway.is_read);
        let present =
            || values.present.iter().map(|(slot, value)| (*slot, self.inputs.get(*slot), &**value));
        let headers = present().filter_map(|(slot, input, value)| match (slot, input) {
            (Slot::METHOD | Slot::PATH, _) => None,
            (Slot::FORWARDED_FOR, Input::Header(name)) => Some((&**name, forwarded_for?)),
            (_, Input::Header(name)) => Some((&**name, value)),
            _ => None,
        });
        let mut request = HttpRequest::new(
            values.get(Slot::METHOD).unwrap_or("GET"),
            values.get(Slot::PATH).unwrap_or("/"),
            headers,
            peer.unwrap_or(Ipv4Addr::UNSPECIFIED.into()),
            manager,
        )?;
        if let Some(client) = resolved {
            request.set_client(client);
        }
        if let Some(name) = &self.options.source_cluster {
            request.source_cluster = name.into();
        }
        if let Some(name) = &self.options.destination_cluster {
            request.destination_cluster = name.into();
        }
        for (_, input, value) in present() {
            let mut set_metadata = |source, path| {
                request.set_metadata(source, metadata_path(path), parse_metadata(value));
            };
            match input {
                Input::Metadata(path) => set_metadata(MetadataSource::Dynamic, path),
                Input::RouteMetadata(path) => set_metadata(MetadataSource::RouteEntry, path),
                Input::Cost => request.stated_cost = cost(value),
                Input::ResponseHeader(name) => request.add_response_field(name, value),
                Input::SourceCluster => request.source_cluster = value.into(),
                Input::DestinationCluster => request.destination_cluster = value.into(),
                _ => {}
            }
        }
        Ok(request)
    }
}

/// Returns the calls that these filters make. A `rateLimits` entry is not run if `carried` lacks its
/// inputs, since it would take them for absent and deny the wrong people.
pub fn calls<'a>(
    request: &mut HttpRequest,
    filters: impl Iterator<Item = &'a Filter> + Clone,
    needs: &Needs<'_>,
    carried: InputSet,
    duration_ms: u32,
) -> HttpCalls {
    // The engine puts the id in its place, once it has the first answer.
    for (source, key) in &needs.lease_metadata {
        let path = [&key.namespace].into_iter().chain(&key.path);
        request.set_metadata(*source, path.map(String::as_str), NO_LEASE.into());
    }
    let can_run = |entry: &RateLimitEntry| needs.rate_limits[entry.index].can_run(carried);
    let mut requests = request.requests(filters.clone(), can_run, |_, _, _| {});
    if request.stated_cost.is_some() && needs.takes_stated_cost {
        for descriptor in requests.before.iter_mut().flat_map(|call| &mut call.descriptors) {
            descriptor.hits_addend = descriptor.hits_addend.or(request.stated_cost);
        }
    }
    let outlives_denial = |entry: &RateLimitEntry| {
        entry.written.on_stream_done
            && can_run(entry)
            && !needs.rate_limits[entry.index].needs_upstream
    };
    let after_denial = if requests.after.is_empty() {
        Vec::new()
    } else {
        request.requests(filters.clone(), outlives_denial, |_, _, _| {}).after
    };
    let mut entries = filters.flat_map(|filter| &filter.rate_limits);
    let lacks_costs =
        needs.has_leases && entries.any(|entry| entry.written.on_stream_done && !can_run(entry));
    HttpCalls { requests, after_denial, duration_ms, lacks_costs }
}

fn metadata_path(path: &str) -> impl Iterator<Item = &str> {
    path.splitn(64, ':')
}

fn parse_metadata(text: &str) -> Value {
    if text.starts_with('{')
        && let Ok(object) = serde_json::from_str(text)
    {
        return object;
    }
    text.into()
}
