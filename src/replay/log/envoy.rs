//! Parses Envoy's default text format, and Istio's, which adds fields in the middle and at the end:
//!
//! ```text
//! [TIME] "METHOD PATH PROTOCOL" CODE FLAGS … IN OUT DURATION UPSTREAM_TIME
//!   "FORWARDED_FOR" "AGENT" "ID" "AUTHORITY" "UPSTREAM" CLUSTER LOCAL LOCAL PEER …
//! ```
//!
//! The log that `weir envoy` configures adds further inputs at the end, each after a tab.

use super::{
    Body, Format, Inputs, Line, NOT_HTTP, SkipReason, Slot, UNKNOWN_FORMAT, Values, is_method,
    is_number, port, split_at_byte,
};

const CUT_SHORT: SkipReason =
    "it starts as Envoy's default format does, and lacks its later fields";

/// `text` follows the opening bracket.
pub fn read<'a>(text: &'a str, inputs: &Inputs) -> Result<Line<'a>, SkipReason> {
    let (time, rest) = split_at_byte(text, b']').ok_or(UNKNOWN_FORMAT)?;
    let (method, rest) = rest
        .strip_prefix(" \"")
        .and_then(|rest| split_at_byte(rest, b' '))
        .ok_or(UNKNOWN_FORMAT)?;
    if !is_method(method) {
        return Err(NOT_HTTP);
    }
    let (path, rest) = split_at_byte(rest, b' ').ok_or(CUT_SHORT)?;
    let mut words = rest.splitn(4, ' ').skip(1);
    let (status, flags) = (words.next().unwrap_or_default(), words.next().unwrap_or_default());
    let (duration, rest) = duration(rest).ok_or(CUT_SHORT)?;

    let mut values = Values::default();
    values.set(Slot::METHOD, method);
    values.set(Slot::PATH, path);
    values.set(Slot::DURATION, duration);
    let mut rest = rest;
    for slot in [Some(Slot::FORWARDED_FOR), inputs.user_agent, inputs.request_id, inputs.authority]
    {
        let (value, after) = quoted(rest).ok_or(CUT_SHORT)?;
        values.set(slot, value);
        rest = after;
    }
    let (upstream, tail) = split_at_byte(rest, b'"').ok_or(CUT_SHORT)?;
    values.hints.set_answer(status, flags, Some(upstream));
    if tail.starts_with(" denied_by=") {
        read_added_inputs(tail, inputs, &mut values);
        return Line::new(Format::Envoy, time, Body::Http(values));
    }
    let mut tail = tail.split_ascii_whitespace();
    let (cluster, local, peer) = (tail.next(), tail.nth(1), tail.next());
    let (Some(cluster), Some(peer)) = (cluster, peer.filter(|peer| port(peer).is_some())) else {
        return Line::new(Format::Envoy, time, Body::Http(values));
    };
    values.set(Slot::CLUSTER, cluster);
    values.set(Slot::ADDRESS, peer);
    values.hints.has_client = true;
    values.hints.port = local.and_then(port);
    Line::new(Format::Istio, time, Body::Http(values))
}

fn read_added_inputs<'a>(tail: &'a str, inputs: &Inputs, values: &mut Values<'a>) {
    for (name, value) in tail.split('\t').skip(1).filter_map(|field| split_at_byte(field, b'=')) {
        let hashed = name.strip_prefix("hash:");
        let slot =
            hashed.map_or_else(|| inputs.find_spelling(name), |name| inputs.find_header(name));
        let Some(slot) = slot.filter(|slot| !values.carried.has(*slot)) else { continue };
        values.hints.has_client |= slot == Slot::ADDRESS;
        match hashed {
            // This is the form of Weir's own masks, so the rest of the replay knows it for one.
            Some(_) if value != "-" => values.set(slot, format!("…{value}")),
            _ => values.set(slot, value),
        }
    }
}

/// Finds the four figures before a quote. What precedes them differs between Istio's versions.
fn duration(text: &str) -> Option<(&str, &str)> {
    memchr::memchr_iter(b'"', text.as_bytes()).take(16).find_map(|at| {
        let mut words = text[..at].strip_suffix(' ')?.split_ascii_whitespace().rev();
        let (_upstream_time, duration) = (words.next()?, words.next()?);
        let fits = (is_number(duration) || duration == "-")
            && is_number(words.next()?)
            && is_number(words.next()?);
        fits.then(|| (duration, &text[at + 1..]))
    })
}

/// Envoy does not escape a quote, so a field ends only where the next begins.
fn quoted(text: &str) -> Option<(&str, &str)> {
    let mut quotes = memchr::memchr_iter(b'"', text.as_bytes());
    quotes.find_map(|at| Some((&text[..at], text[at..].strip_prefix("\" \"")?)))
}
