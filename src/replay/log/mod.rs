//! Parses a log's bytes into requests. Nothing here knows of rules.
//!
//! `lines` decompresses and splits a file, and [`Reader`] picks the parser for each line: `envoy`,
//! `combined`, `json` or `decision`. `names` has the usual names of JSON's fields, and
//! `foreign` names the formats that none of them reads. `time` parses
//! their times, and `input` numbers the facts that they can extract. `record` packs a request while it
//! waits to be sorted.

mod combined;
mod decision;
mod envoy;
mod foreign;
mod input;
mod json;
mod lines;
mod names;
mod record;
#[cfg(test)]
mod tests;
mod time;

use std::borrow::Cow;

use bytes::Bytes;
pub use input::{Field, InputSet, Inputs, Slot};
pub use lines::{Lines, MAX_LINE_BYTES};
pub use record::Records;
use smallvec::SmallVec;

pub use crate::envoy::Input;
use crate::policy::{Request, Timestamp};

/// The reason that a line is not a request.
pub type SkipReason = &'static str;

const UNKNOWN_FORMAT: SkipReason = "it is in a format that Weir does not read";
const NOT_HTTP: SkipReason = "it holds no HTTP request";

#[derive(Debug)]
pub struct Line<'a> {
    pub format: Format,
    pub time: Timestamp,
    /// Whether the time had a zone. A time without one is taken for UTC.
    pub has_zone: bool,
    /// Whether the time says more than the second.
    pub is_precise: bool,
    pub body: Body<'a>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Format {
    Envoy,
    Istio,
    Json,
    Combined,
    Decisions,
}

#[derive(Debug)]
pub enum Body<'a> {
    Http(Values<'a>),
    Call(Call),
}

/// A call from Weir's decision log, which has a hash in place of each lease id.
#[derive(Clone, Debug)]
pub struct Call {
    pub request: Request,
    pub was_allowed: bool,
    /// The hash of the id that the server gave it.
    pub lease: Option<Bytes>,
}

/// What a line says of an HTTP request.
#[derive(Debug, Default)]
pub struct Values<'a> {
    /// The inputs that the format has a field for. One of these with no value was absent from the
    /// request.
    pub carried: InputSet,
    pub present: SmallVec<[(Slot, Cow<'a, str>); 8]>,
    pub hints: Hints,
}

/// What a line says of the way that its request took through Envoy.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Hints {
    pub answer: Answer,
    /// The port that the client connected to.
    pub port: Option<u16>,
    /// Whether the address is the one that Envoy took for the client's, which may not be the peer's.
    pub has_client: bool,
    /// Whether the status is known, and is no 2xx.
    pub is_refused: bool,
    /// Whether a line of JSON has a field for the path as it was before any rewrite.
    pub has_original_path: bool,
}

impl Hints {
    /// `upstream` is `None` if the log has no place for it.
    fn set_answer(&mut self, status: &str, flags: &str, upstream: Option<&str>) {
        self.answer = Answer::of(status, flags, upstream);
        self.is_refused = status.parse().is_ok_and(|code: u16| !(200..300).contains(&code));
    }
}

/// Who answered a request.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Answer {
    #[default]
    Unknown,
    Upstream,
    /// Envoy answered by itself, and not because of a limit or a fault of the upstream.
    Envoy,
    /// Envoy had no route or no cluster for it, so no rate limit filter ran.
    NoRoute,
}

impl Answer {
    fn of(status: &str, flags: &str, upstream: Option<&str>) -> Self {
        let is_own =
            status.parse().is_ok_and(|code: u16| (200..500).contains(&code) && code != 429);
        match upstream {
            _ if flags.split(',').any(|flag| matches!(flag, "NR" | "NC")) => Self::NoRoute,
            Some("" | "-") if is_own && matches!(flags, "" | "-" | "UAEX") => Self::Envoy,
            None | Some("" | "-") => Self::Unknown,
            Some(_) => Self::Upstream,
        }
    }
}

/// Reads the lines of one file. Each line's format is detected separately, so formats may be mixed.
pub struct Reader<'a> {
    inputs: &'a Inputs,
    json: json::Reader,
}

impl<'a> Reader<'a> {
    pub fn new(inputs: &'a Inputs, fields: &[Field]) -> Self {
        Self { inputs, json: json::Reader::new(inputs, fields) }
    }

    pub fn read<'t>(&self, text: &'t str) -> Result<Line<'t>, SkipReason> {
        self.read_inside(text, 0).map_err(|reason| foreign::name(text).unwrap_or(reason))
    }

    /// `depth` is how many log shippers have wrapped the text.
    fn read_inside<'t>(&self, text: &'t str, depth: u8) -> Result<Line<'t>, SkipReason> {
        // Files that were joined keep their byte-order marks.
        let text = text.trim_start_matches('\u{feff}').trim_ascii();
        if text.starts_with('{') {
            return self.json.read(text, self, depth);
        }
        if text == "[" || text.starts_with("[{") {
            return Err("it starts a JSON list; put an object on each line, as `jq -c '.[]'` does");
        }
        // Tools such as kubectl, Compose and journalctl put a name or a time before each line.
        for at in memchr::memchr2_iter(b'[', b'{', text.as_bytes()).take(4) {
            match text.as_bytes()[at..] {
                [b'{', b'"', ..] => return self.json.read(&text[at..], self, depth),
                [b'[', b'0'..=b'9', _, b'/', ..] => {
                    return combined::read(&text[..at], &text[at + 1..], self.inputs);
                }
                // A process id in brackets is no time.
                [b'[', b'0'..=b'9', ..] if precedes_quote(&text[at..]) => {
                    return envoy::read(&text[at + 1..], self.inputs);
                }
                _ => {}
            }
        }
        Err(UNKNOWN_FORMAT)
    }
}

fn precedes_quote(bracketed: &str) -> bool {
    split_at_byte(bracketed, b']').is_some_and(|(_, rest)| rest.starts_with(" \""))
}

impl<'a> Line<'a> {
    fn new(format: Format, time: &str, body: Body<'a>) -> Result<Self, SkipReason> {
        let is_precise = time::is_precise(time);
        let (time, has_zone) = time::parse(time).ok_or("its time cannot be read")?;
        Ok(Self { format, time, has_zone, is_precise, body })
    }

    fn into_owned<'b>(self) -> Line<'b> {
        let Self { format, time, has_zone, is_precise, body } = self;
        let body = match body {
            Body::Call(call) => Body::Call(call),
            Body::Http(Values { carried, present, hints }) => {
                let owned =
                    present.into_iter().map(|(slot, value)| (slot, value.into_owned().into()));
                Body::Http(Values { carried, present: owned.collect(), hints })
            }
        };
        Line { format, time, has_zone, is_precise, body }
    }
}

impl Format {
    pub fn name(self) -> &'static str {
        match self {
            Self::Envoy => "Envoy",
            Self::Istio => "Istio",
            Self::Json => "JSON",
            Self::Combined => "combined",
            Self::Decisions => "decision log",
        }
    }
}

impl<'a> Values<'a> {
    /// Records a value. `slot` is `None` for an input that no rule reads. Logs write `-` for an
    /// absent value.
    fn set(&mut self, slot: impl Into<Option<Slot>>, value: impl Into<Cow<'a, str>>) {
        let Some(slot) = slot.into() else { return };
        self.carried.insert(slot);
        let value = value.into();
        if !matches!(&*value, "" | "-") {
            self.present.push((slot, value));
        }
    }

    /// Removes a value, and returns it.
    fn take(&mut self, slot: Slot) -> Option<Cow<'a, str>> {
        let index = self.present.iter().position(|(known, _)| *known == slot)?;
        Some(self.present.remove(index).1)
    }

    pub fn get(&self, slot: Slot) -> Option<&str> {
        self.present.iter().find(|(known, _)| *known == slot).map(|(_, value)| &**value)
    }

    pub fn duration_ms(&self) -> Option<u32> {
        let duration: f64 = self.get(Slot::DURATION)?.parse().ok()?;
        (duration >= 0.0).then_some(duration as u32)
    }
}

/// Returns the text before and after the first occurrence of an ASCII byte.
fn split_at_byte(text: &str, at: u8) -> Option<(&str, &str)> {
    memchr::memchr(at, text.as_bytes()).map(|at| (&text[..at], &text[at + 1..]))
}

fn port(socket: &str) -> Option<u16> {
    socket.rsplit_once(':')?.1.parse().ok()
}

fn is_method(word: &str) -> bool {
    word.starts_with(|c: char| c.is_ascii_alphabetic())
        && word.bytes().all(|byte| byte.is_ascii_alphabetic() || matches!(byte, b'-' | b'_'))
}

fn is_number(word: &str) -> bool {
    !word.is_empty() && word.bytes().all(|byte| byte.is_ascii_digit())
}
