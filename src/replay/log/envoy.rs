//! Parses Envoy's default text format, and Istio's, which adds fields in the middle and at the end:
//!
//! ```text
//! [TIME] "METHOD PATH PROTOCOL" CODE FLAGS … IN OUT DURATION UPSTREAM_TIME
//!   "FORWARDED_FOR" "AGENT" "ID" "AUTHORITY" "UPSTREAM" CLUSTER LOCAL LOCAL PEER …
//! ```

use super::{
    Body, Format, Inputs, Line, NOT_HTTP, SkipReason, Slot, UNKNOWN_FORMAT, Values, is_method,
    is_number, split_at_byte,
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
    let (_upstream, tail) = split_at_byte(rest, b'"').ok_or(CUT_SHORT)?;
    let mut tail = tail.split_ascii_whitespace();
    let is_socket = |word: &&str| word.rsplit_once(':').is_some_and(|(_, port)| is_number(port));
    let format = match (tail.next(), tail.nth(2).filter(is_socket)) {
        (Some(cluster), Some(peer)) => {
            values.set(inputs.cluster, cluster);
            values.set(Slot::ADDRESS, peer);
            Format::Istio
        }
        _ => Format::Envoy,
    };
    Line::new(format, time, Body::Http(values))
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
