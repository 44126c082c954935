//! Parses the combined format of nginx and Apache. The parts in braces are optional:
//!
//! ```text
//! {HOST:PORT} {FORWARDED_FOR} PEER IDENT USER [TIME] "METHOD PATH PROTOCOL" CODE BYTES {"REFERER" "AGENT" {"FORWARDED_FOR"}}
//! ```

use std::borrow::Cow;
use std::net::IpAddr;

use super::{
    Body, Format, Inputs, Line, NOT_HTTP, SkipReason, Slot, UNKNOWN_FORMAT, Values, is_method,
    split_at_byte,
};
use crate::policy::parse_ip;

/// `head` and `text` are on either side of the time's opening bracket.
pub fn read<'a>(head: &'a str, text: &'a str, inputs: &Inputs) -> Result<Line<'a>, SkipReason> {
    let (time, rest) = split_at_byte(text, b']').ok_or(UNKNOWN_FORMAT)?;
    let (request, rest) = quoted(rest).ok_or(UNKNOWN_FORMAT)?;
    let (method, target) =
        split_at_byte(request, b' ').filter(|(method, _)| is_method(method)).ok_or(NOT_HTTP)?;
    let target = match target.rsplit_once(' ') {
        Some((target, protocol)) if protocol.starts_with("HTTP/") => target,
        _ => target,
    };

    let mut values = Values::default();
    values.set(Slot::METHOD, method);
    values.set(Slot::PATH, unescape(target));
    // The search starts from the right, to skip any prefix of the line. A user's name with a space
    // in it pushes the peer to the left.
    let mut words = head.split_ascii_whitespace().rev().skip(2).peekable();
    let peer = words.find(|word| parse_ip(word.as_bytes()).is_some());
    values.set(Slot::ADDRESS, peer.unwrap_or_default());
    let is_hop = |word: &&str| {
        let mut hops = word.trim_end_matches(',').split(',');
        hops.all(|hop| hop.parse::<IpAddr>().is_ok())
    };
    let mut hops_before = Vec::new();
    while let Some(word) = words.next_if(is_hop) {
        hops_before.push(word.trim_end_matches(','));
    }
    hops_before.reverse();
    if let Some((host, "80" | "443")) = words.next().and_then(|word| word.rsplit_once(':')) {
        values.set(inputs.authority, host);
    }
    if let Some((referer, rest)) = quoted(rest) {
        let (agent, rest) = quoted(rest).ok_or("it is cut short")?;
        values.set(inputs.referer, unescape(referer));
        values.set(inputs.user_agent, unescape(agent));
        let is_hops = |text: &str| {
            text == "-"
                || text.rsplit(',').next().is_some_and(|hop| parse_ip(hop.as_bytes()).is_some())
        };
        if let Some((hops, _)) = quoted(rest).filter(|(hops, _)| is_hops(hops)) {
            values.set(Slot::FORWARDED_FOR, hops);
        }
    }
    if !hops_before.is_empty() && !values.carried.has(Slot::FORWARDED_FOR) {
        values.set(Slot::FORWARDED_FOR, hops_before.join(","));
    }
    Line::new(Format::Combined, time, Body::Http(values))
}

/// Returns the next quoted text, still escaped, and what follows it.
fn quoted(text: &str) -> Option<(&str, &str)> {
    let (_, text) = split_at_byte(text, b'"')?;
    let mut at = 0;
    loop {
        at += memchr::memchr2(b'"', b'\\', text.as_bytes().get(at..)?)?;
        if text.as_bytes()[at] == b'"' {
            return Some((&text[..at], &text[at + 1..]));
        }
        at += 2;
    }
}

/// nginx writes `\x22` for a quote, and Apache `\"`.
fn unescape(text: &str) -> Cow<'_, str> {
    if !text.contains('\\') {
        return text.into();
    }
    let digit = |byte: &u8| char::from(*byte).to_digit(16);
    let (mut out, mut rest) = (Vec::new(), text.as_bytes());
    loop {
        let (byte, length) = match rest {
            [] => return String::from_utf8_lossy(&out).into_owned().into(),
            [b'\\', b'x', high, low, ..] => match digit(high).zip(digit(low)) {
                Some((high, low)) => ((high * 16 + low) as u8, 4),
                None => (b'\\', 1),
            },
            [b'\\', b't', ..] => (b'\t', 2),
            [b'\\', byte @ (b'"' | b'\\'), ..] => (*byte, 2),
            [byte, ..] => (*byte, 1),
        };
        out.push(byte);
        rest = &rest[length..];
    }
}
