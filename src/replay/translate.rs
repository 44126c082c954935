//! Turns a line of a log into the calls that Envoy would have made for it.

use std::net::{IpAddr, Ipv4Addr};

use serde_json::Value;

use super::Options;
use super::coverage::Coverage;
use super::log::{Body, Call, Input, InputSet, Inputs, SkipReason, Slot, Values};
use super::needs::Needs;
use crate::envoy::{HttpRequest, RateLimitEntry, Requests};
use crate::policy::{HitsAddend, MetadataSource, NO_LEASE, Request, parse_ip};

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
    /// How many requests have the address of a proxy, because no hop is trusted.
    pub behind_proxies: u64,
    /// The inputs that flags supply for every line.
    given: InputSet,
}

impl<'a> Translator<'a> {
    pub fn new(needs: &'a [Needs<'a>], inputs: &'a Inputs, options: &'a Options) -> Self {
        let mut given = InputSet::default();
        let source = options.source_cluster.as_ref().and(inputs.find(&Input::SourceCluster));
        let destination =
            options.destination_cluster.as_ref().and(inputs.find(&Input::DestinationCluster));
        for slot in [source, destination].into_iter().flatten() {
            given.insert(slot);
        }
        Self { needs, inputs, options, coverage: Coverage::default(), behind_proxies: 0, given }
    }

    pub fn event(&mut self, body: &Body<'_>) -> Result<Event, SkipReason> {
        let event = |calls: &dyn Fn(&Needs<'_>) -> Calls| Event {
            calls: calls(&self.needs[0]),
            old_calls: self.needs.get(1).map(|needs| Box::new(calls(needs))),
        };
        match body {
            Body::Call(call) => {
                self.coverage.add_call(&call.request, call.was_allowed);
                Ok(event(&|_| Calls::Logged(call.clone())))
            }
            Body::Http(values) => {
                let client = Client::new(values, self.options.trusted_hops);
                self.behind_proxies += u64::from(client.is_proxy);
                let (request, mut carried) = self.request(values, client)?;
                let duration_ms = values.duration_ms();
                // Every request has a duration, so a line without one says nothing about it.
                if duration_ms.is_none() {
                    carried.remove(Slot::DURATION);
                }
                self.coverage.add_request(carried);
                Ok(event(&|needs| calls(&request, needs, carried, duration_ms.unwrap_or(0))))
            }
        }
    }

    fn request(
        &self,
        values: &Values<'_>,
        client: Client<'_>,
    ) -> Result<(HttpRequest, InputSet), SkipReason> {
        let mut carried = values.carried.with(self.given);
        let Client { peer, forwarded_for, trusted_hops, .. } = client;
        // Every request has an address, so a line without one says nothing about it.
        if peer.is_some() {
            carried.insert(Slot::ADDRESS)
        } else {
            carried.remove(Slot::ADDRESS)
        }

        let present =
            || values.present.iter().map(|(slot, value)| (*slot, self.inputs.get(*slot), &**value));
        let headers = present().filter_map(|(slot, input, value)| match (slot, input) {
            (Slot::METHOD | Slot::PATH, _) => None,
            (Slot::FORWARDED_FOR, Input::Header(name)) => Some((&**name, forwarded_for?)),
            (_, Input::Header(name)) => Some((&**name, value)),
            _ => None,
        });
        let mut request = HttpRequest::from_fields(
            values.get(Slot::METHOD).unwrap_or("GET"),
            values.get(Slot::PATH).unwrap_or("/"),
            headers,
            peer.unwrap_or(Ipv4Addr::UNSPECIFIED.into()),
            trusted_hops,
        )
        .map_err(|_| "Envoy refuses a path with `#` or `%00` before any limit")?;

        if let Some(name) = &self.options.source_cluster {
            request.source_cluster = name.into();
        }
        if let Some(name) = &self.options.destination_cluster {
            request.destination_cluster = name.into();
        }
        // The engine puts the id in its place, once it has the first answer.
        for (source, key) in self.needs.iter().flat_map(|needs| &needs.lease_metadata) {
            let path = [&key.namespace].into_iter().chain(&key.path);
            request.set_metadata(*source, path.map(String::as_str), NO_LEASE.into());
        }
        for (_, input, value) in present() {
            match input {
                Input::Cost => {
                    let cost: Option<f64> = value
                        .parse()
                        .ok()
                        .filter(|cost| (0.0..=HitsAddend::MAX.into()).contains(cost));
                    request.stated_cost =
                        Some(cost.ok_or("its cost is not a number from 0 to a billion")? as u64);
                }
                Input::ResponseHeader(name) => request.add_response_field(name, value),
                Input::Metadata(path) => request.set_metadata(
                    MetadataSource::Dynamic,
                    metadata_path(path),
                    parse_metadata(value),
                ),
                Input::RouteMetadata(path) => request.set_metadata(
                    MetadataSource::RouteEntry,
                    metadata_path(path),
                    parse_metadata(value),
                ),
                Input::SourceCluster => request.source_cluster = value.into(),
                Input::DestinationCluster => request.destination_cluster = value.into(),
                Input::Time | Input::Duration | Input::Address | Input::Header(_) => {}
            }
        }
        Ok((request, carried))
    }
}

/// A `rateLimits` entry is not run if the line lacks its inputs. It would take them for absent, and
/// deny the wrong people.
fn calls(request: &HttpRequest, needs: &Needs<'_>, carried: InputSet, duration_ms: u32) -> Calls {
    let can_run =
        |rate_limit: &RateLimitEntry<'_>| needs.rate_limits[rate_limit.index].can_run(carried);
    let mut requests = request.requests_of(&needs.filters, can_run, |_, _, _| {});
    if request.stated_cost.is_some() && !needs.reads_costs {
        for descriptor in requests.before.iter_mut().flat_map(|call| &mut call.descriptors) {
            descriptor.hits_addend = descriptor.hits_addend.or(request.stated_cost);
        }
    }
    let outlives_denial = |rate_limit: &RateLimitEntry<'_>| {
        rate_limit.written.on_stream_done
            && can_run(rate_limit)
            && !needs.rate_limits[rate_limit.index].needs_upstream
    };
    let after_denial = if requests.after.is_empty() {
        Vec::new()
    } else {
        request.requests_of(&needs.filters, outlives_denial, |_, _, _| {}).after
    };
    let mut rate_limits = needs.filters.iter().flat_map(|filter| &filter.rate_limits);
    let lacks_costs = needs.has_leases
        && rate_limits.any(|rate_limit| rate_limit.written.on_stream_done && !can_run(rate_limit));
    Calls::Http(HttpCalls { requests, after_denial, duration_ms, lacks_costs })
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

/// A connection as it was before Envoy added to `x-forwarded-for`.
struct Client<'a> {
    peer: Option<IpAddr>,
    forwarded_for: Option<&'a str>,
    trusted_hops: u32,
    /// Whether the peer forwards for others, and is taken for the client all the same.
    is_proxy: bool,
}

impl<'a> Client<'a> {
    fn new(values: &'a Values<'_>, trusted_hops: u32) -> Self {
        let address = |text: &str| parse_ip(text.as_bytes());
        let peer = values.get(Slot::ADDRESS).and_then(address);
        let Some(hops) = values.get(Slot::FORWARDED_FOR) else {
            return Self { peer, forwarded_for: None, trusted_hops, is_proxy: false };
        };
        let (earlier, last) =
            hops.rsplit_once(',').map_or((None, hops), |(earlier, last)| (Some(earlier), last));
        let last = address(last);
        if peer.is_none() || peer == last {
            let is_proxy = trusted_hops == 0 && earlier.is_some();
            return Self { peer: last, forwarded_for: earlier, trusted_hops, is_proxy };
        }
        // An Envoy that trusts hops logs the client that it found among them, so that is done already.
        let is_resolved = hops.split(',').any(|hop| address(hop) == peer);
        Self {
            peer,
            forwarded_for: Some(hops),
            trusted_hops: if is_resolved { 0 } else { trusted_hops },
            is_proxy: trusted_hops == 0 && !is_resolved,
        }
    }
}
