//! Normalizes a request's target as Envoy's connection manager does.

use std::borrow::Cow;
use std::fmt::Write;

use percent_encoding::percent_decode_str;

/// What Envoy does to a path before any filter sees it. The query stays as it is.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct PathOptions {
    pub escaped_slashes: EscapedSlashes,
    /// Whether escapes are normalized, and `.` and `..` resolved.
    pub normalizes: bool,
    pub merges_slashes: bool,
}

/// What becomes of a path with `%2F` or `%5C` in it.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum EscapedSlashes {
    #[default]
    Kept,
    Unescaped,
    /// Envoy refuses or redirects the request.
    Answered,
}

impl PathOptions {
    /// These are the options that `weir envoy` writes.
    pub const STRICT: Self =
        Self { escaped_slashes: EscapedSlashes::Kept, normalizes: true, merges_slashes: true };

    /// The error says why Envoy answers the request itself.
    pub fn apply(self, target: &str) -> Result<Cow<'_, str>, &'static str> {
        let (path, query) = split(target);
        if target.contains('#') || self.normalizes && path.contains("%00") {
            return Err("Envoy answers 400 to a path with `#` or `%00`, before any limit");
        }
        if is_normal(path) && target.starts_with('/') {
            return Ok(target.into());
        }
        let mut unescaped = path.to_owned();
        for (escape, slash) in [("%2F", "/"), ("%2f", "/"), ("%5C", "\\"), ("%5c", "\\")] {
            unescaped = unescaped.replace(escape, slash);
        }
        let mut path = match self.escaped_slashes {
            EscapedSlashes::Answered if unescaped != path => {
                return Err(
                    "Envoy refuses or redirects a path with `%2F` or `%5C`, before any limit",
                );
            }
            EscapedSlashes::Unescaped => unescaped,
            _ => path.to_owned(),
        };
        if self.normalizes || path.is_empty() {
            path = resolve(&path);
        }
        if self.merges_slashes {
            path = merge_slashes(path);
        }
        Ok((path + query).into())
    }
}

/// Normalizes a target as [`PathOptions::STRICT`] does, and refuses none.
pub fn normalize(target: &str) -> String {
    let (path, query) = split(target);
    merge_slashes(resolve(path)) + query
}

/// Returns the path without any scheme and host, and the query with its `?`.
pub fn split(target: &str) -> (&str, &str) {
    let target = ["http://", "https://"]
        .iter()
        .find_map(|scheme| target.strip_prefix(scheme))
        .map_or(target, |rest| &rest[rest.find(['/', '?']).unwrap_or(rest.len())..]);
    target.split_at(target.find('?').unwrap_or(target.len()))
}

fn resolve(path: &str) -> String {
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
    format!("/{}", segments.join("/"))
}

/// Where there are only slashes, Envoy keeps both the first and the last.
fn merge_slashes(path: String) -> String {
    if !path.contains("//") {
        return path;
    }
    let slash_if = |is_there: bool| if is_there { "/" } else { "" };
    let segments: Vec<&str> = path.split('/').filter(|segment| !segment.is_empty()).collect();
    [slash_if(path.starts_with('/')), &segments.join("/"), slash_if(path.ends_with('/'))].concat()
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
    let found = parameters(target).find(|(key, _)| percent_decode_str(key).eq(name.bytes()));
    found.map(|(_, value)| percent_decode_str(value).into())
}

/// Returns the names and values in the query, as they were sent.
pub fn parameters(target: &str) -> impl Iterator<Item = (&str, &str)> {
    let pairs = target.split_once('?').into_iter().flat_map(|(_, query)| query.split('&'));
    pairs.map(|pair| pair.split_once('=').unwrap_or((pair, "")))
}
