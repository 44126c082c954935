//! Normalizes a request's target as Envoy does with `normalize_path` and `merge_slashes` on.

use std::borrow::Cow;
use std::fmt::Write;

use percent_encoding::percent_decode_str;

/// Normalizes escapes, resolves `.` and `..`, and merges slashes. The query stays as it is.
pub fn normalize(target: &str) -> String {
    let target = ["http://", "https://"]
        .iter()
        .find_map(|scheme| target.strip_prefix(scheme))
        .map_or(target, |rest| &rest[rest.find(['/', '?']).unwrap_or(rest.len())..]);
    let (path, query) = target.split_at(target.find('?').unwrap_or(target.len()));
    if is_normal(path) {
        return target.into();
    }
    let path = path.strip_prefix('/').unwrap_or(path);
    let without_parameters = path.split('/').map(|segment| match segment.split_once(';') {
        Some((dots @ ("." | ".."), _)) => dots,
        _ => segment,
    });

    let mut segments = Vec::new();
    let mut ends_in_dots = false;
    for segment in without_parameters.flat_map(|segment| segment.split('\\')).map(escape) {
        ends_in_dots = matches!(&*segment, "." | "..");
        match &*segment {
            "." => {}
            ".." => {
                segments.pop();
            }
            _ => segments.push(segment),
        }
    }
    if ends_in_dots {
        segments.push(Cow::default());
    }
    let mut out = String::with_capacity(target.len() + 1);
    for segment in segments.iter().filter(|segment| !segment.is_empty()) {
        out.extend(["/", segment]);
    }
    let end = match &segments[..] {
        // Where there are only slashes, Envoy keeps both the first and the last.
        [_, _, ..] if out.is_empty() => "//",
        [.., last] if last.is_empty() => "/",
        _ => "",
    };
    out + end + query
}

/// Most paths are already normal, and need no work.
fn is_normal(path: &str) -> bool {
    let is_safe = |pair: &[u8]| match pair {
        [b'/', b'/' | b'.'] => false,
        [_, byte] => byte.is_ascii_alphanumeric() || matches!(byte, b'/' | b'-' | b'_' | b'.'),
        _ => false,
    };
    path.starts_with('/') && path.as_bytes().windows(2).all(is_safe)
}

/// Decodes a segment's needless escapes, and adds those that it lacks.
pub fn escape(segment: &str) -> Cow<'_, str> {
    let is_plain = |byte: u8| byte.is_ascii_graphic() && !b"\"#<>^`{|}".contains(&byte);
    if segment.bytes().all(|byte| byte != b'%' && is_plain(byte)) {
        return segment.into();
    }
    let (mut out, mut rest) = (String::new(), segment.as_bytes());
    while let Some((byte, after)) = next(rest) {
        let is_stray = byte == b'%' && escaped(rest).is_none();
        let starts_hex = |rest| next(rest).filter(|(byte, _)| byte.is_ascii_hexdigit());
        // Decoding must not make a new escape, as it would of `%%32%65`.
        let makes_escape =
            is_stray && starts_hex(after).and_then(|(_, after)| starts_hex(after)).is_some();
        if is_plain(byte) && !makes_escape {
            out.push(byte.into());
        } else {
            let _ = write!(out, "%{byte:02X}");
        }
        rest = after;
    }
    out.into()
}

/// Returns the first byte, decoded if its escape is needless, and the text that follows it.
fn next(text: &[u8]) -> Option<(u8, &[u8])> {
    match escaped(text) {
        Some(byte) if byte.is_ascii_alphanumeric() || b"-._~".contains(&byte) => {
            Some((byte, &text[3..]))
        }
        _ => text.split_first().map(|(byte, rest)| (*byte, rest)),
    }
}

fn escaped(text: &[u8]) -> Option<u8> {
    let [b'%', high, low, ..] = text else { return None };
    let digit = |byte: &u8| char::from(*byte).to_digit(16);
    Some((digit(high)? * 16 + digit(low)?) as u8)
}

/// Returns the first value of a query parameter, decoded. A `+` does not become a space.
pub fn parameter<'a>(target: &'a str, name: &str) -> Option<Cow<'a, [u8]>> {
    let pairs = target.split_once('?')?.1.split('&');
    pairs
        .map(|pair| pair.split_once('=').unwrap_or((pair, "")))
        .find(|(key, _)| percent_decode_str(key).eq(name.bytes()))
        .map(|(_, value)| percent_decode_str(value).into())
}
