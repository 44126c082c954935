//! Parses lines of JSON, under the field names that Envoy, Istio, Envoy Gateway and nginx's users
//! choose. A line that a log shipper has wrapped is taken out and read in its own format.

use std::borrow::Cow;
use std::fmt;

use hashbrown::HashMap;
use serde::de::{IgnoredAny, MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::Value;
use serde_json::value::RawValue;
use smallvec::SmallVec;

use super::names::{self, NGINX_DURATION, NGINX_TIMES};
use super::{
    Body, Field, Format, Inputs, Line, NOT_HTTP, SkipReason, Slot, Values, decision, is_method,
    is_number, port,
};
use crate::policy::Timestamp;

const MAX_WRAPPERS: u8 = 3;
const NO_TIME: SkipReason = "it has no time; name one with --field NAME=time";
const NO_KNOWN_FIELD: SkipReason =
    "none of its fields is known to hold a request; if one does, name it with --field";

pub struct Reader {
    /// The mappings for each field, by its name in lower case.
    mappings: HashMap<String, Vec<Mapping>>,
}

struct Mapping {
    /// The field's name, in lower case.
    name: String,
    slot: Slot,
    /// Of two fields for one input, the one with the lower rank is read. A `--field` has rank 0.
    rank: usize,
    /// Where the value is inside the field, as a JSON pointer, if it is nested.
    inside: Option<String>,
}

/// The fields of one line that hold an input.
#[derive(Default)]
pub struct Found<'r, 't> {
    fields: SmallVec<[(&'r Mapping, &'t RawValue); 8]>,
    is_decision: bool,
    /// The values of the fields in which a log shipper may have put a whole line.
    wrapped: SmallVec<[&'t RawValue; 2]>,
}

#[derive(Deserialize)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

impl Reader {
    pub fn new(inputs: &Inputs, fields: &[Field]) -> Self {
        let mut mappings: HashMap<String, Vec<Mapping>> = HashMap::new();
        let mut add = |name: &str, slot, rank, inside| {
            let name = name.to_ascii_lowercase();
            mappings.entry(name.clone()).or_default().push(Mapping { name, slot, rank, inside });
        };
        for (slot, input) in inputs.iter() {
            let mut chosen = fields.iter().filter(|field| field.input == *input).peekable();
            if chosen.peek().is_none() {
                for (name, rank) in names::usual(input).iter().zip(1..) {
                    add(name, slot, rank, None);
                }
            }
            for Field { name, .. } in chosen {
                add(name, slot, 0, None);
                if let Some((outer, path)) = name.split_once('.') {
                    let path = path.replace('~', "~0").replace('/', "~1").replace('.', "/");
                    add(outer, slot, 0, Some(format!("/{path}")));
                }
            }
        }
        Self { mappings }
    }

    /// `lines` reads a line that is inside this one, which is itself inside `depth` others.
    pub fn read<'t>(
        &self,
        text: &'t str,
        lines: &super::Reader<'_>,
        depth: u8,
    ) -> Result<Line<'t>, SkipReason> {
        let mut found = self.find(text)?;
        if found.is_decision {
            return decision::read(text);
        }
        let has =
            |found: &Found<'_, '_>, slot| found.fields.iter().any(|(one, _)| one.slot == slot);
        if found.wrapped.is_empty() || has(&found, Slot::METHOD) || depth == MAX_WRAPPERS {
            return line(found);
        }
        // Whoever names a field inside a wrapper reads the line from the outside.
        if found
            .fields
            .iter()
            .any(|(one, _)| one.inside.is_some() && names::WRAPPERS.contains(&&*one.name))
        {
            return line(found);
        }

        let mut reason = NOT_HTTP;
        for raw in &found.wrapped {
            let inner = match raw.get() {
                object if object.starts_with('{') => self.read_object(object, &found, lines, depth),
                _ => match text_of(raw.get()) {
                    Cow::Borrowed(text) => lines.read_inside(text, depth + 1),
                    Cow::Owned(text) => lines.read_inside(&text, depth + 1).map(Line::into_owned),
                },
            };
            match inner {
                Ok(inner) => return Ok(with_named_fields(inner, &found)),
                Err(why) => reason = why,
            }
        }
        // A shipper's own `path` and `host` are those of the log's file, but a server may log a `message` too.
        if !found.fields.iter().any(|(one, raw)| one.shows_request(raw)) {
            found.fields.retain(|(one, _)| !one.may_be_shippers());
        }
        line(found).map_err(|_| reason)
    }

    fn find<'t>(&self, text: &'t str) -> Result<Found<'_, 't>, SkipReason> {
        let mut parser = serde_json::Deserializer::from_str(text);
        let found = parser.deserialize_map(self).and_then(|found| parser.end().map(|()| found));
        found.map_err(|_| "it is not one whole JSON object")
    }

    /// Reads a line that a shipper has parsed. It may have moved the time to its own object.
    fn read_object<'t>(
        &self,
        object: &'t str,
        outer: &Found<'_, 't>,
        lines: &super::Reader<'_>,
        depth: u8,
    ) -> Result<Line<'t>, SkipReason> {
        match self.read(object, lines, depth + 1) {
            Err(NO_TIME) => {
                let mut found = self.find(object)?;
                found
                    .fields
                    .extend(outer.fields.iter().filter(|(one, _)| one.slot == Slot::TIME).copied());
                line(found)
            }
            result => result,
        }
    }
}

/// Adds to an inner line what `--field` names in the shipper's object.
fn with_named_fields<'t>(mut inner: Line<'t>, outer: &Found<'_, 't>) -> Line<'t> {
    let Body::Http(values) = &mut inner.body else { return inner };
    for (mapping, raw) in
        outer.fields.iter().filter(|(one, _)| one.rank == 0 && one.slot != Slot::TIME)
    {
        if let Some(value) = mapping.value(raw) {
            values.take(mapping.slot);
            values.set(mapping.slot, value);
        }
    }
    inner
}

fn line<'t>(Found { mut fields, .. }: Found<'_, 't>) -> Result<Line<'t>, SkipReason> {
    fields.sort_by_key(|(mapping, _)| mapping.rank);
    let mut values = Values::default();
    let (mut time_name, mut has_nginx_duration) = ("", false);
    for &(mapping, raw) in &fields {
        values.hints.has_original_path |=
            mapping.slot == Slot::PATH && names::is_original_path(&mapping.name);
        if values.get(mapping.slot).is_none()
            && let Some(mut value) = mapping.value(raw)
        {
            if mapping.slot == Slot::TIME {
                time_name = &mapping.name;
            } else if mapping.slot == Slot::ADDRESS {
                values.hints.has_client = names::is_resolved_address(&mapping.name);
            } else if mapping.is_nginx_duration() {
                value = nginx_duration_ms(&value).unwrap_or_default().into();
                has_nginx_duration = true;
            }
            values.set(mapping.slot, value);
        }
    }
    let is_end_time =
        NGINX_TIMES.contains(&time_name) || has_nginx_duration && !time_name.starts_with("start");
    let since_start = values.duration_ms().filter(|_| is_end_time).unwrap_or(0);
    let time = values.take(Slot::TIME);
    take_hints(&mut values);
    complete_path(&mut values);

    if values.carried.has(Slot::METHOD) && values.get(Slot::METHOD).is_none() {
        return Err(NOT_HTTP);
    }
    if values.present.iter().all(|(slot, _)| matches!(*slot, Slot::DURATION | Slot::CLUSTER)) {
        return Err(NO_KNOWN_FIELD);
    }
    let line = Line::new(Format::Json, &time.ok_or(NO_TIME)?, Body::Http(values))?;
    Ok(Line { time: Timestamp(line.time.0.saturating_sub(since_start.into())), ..line })
}

fn take_hints(values: &mut Values<'_>) {
    let has_upstream = values.carried.has(Slot::UPSTREAM);
    let [status, flags, upstream, local] =
        [Slot::STATUS, Slot::FLAGS, Slot::UPSTREAM, Slot::LOCAL_ADDRESS]
            .map(|slot| values.take(slot).unwrap_or_default());
    values.hints.set_answer(&status, &flags, has_upstream.then_some(&upstream));
    values.hints.port = port(&local);
}

/// Leaves the path as Envoy has it, where the log has the whole request line or the query apart.
fn complete_path(values: &mut Values<'_>) {
    let request_line =
        values.get(Slot::PATH).filter(|path| !path.starts_with('/')).and_then(|text| {
            let (method, rest) = text.split_once(' ').filter(|(method, _)| is_method(method))?;
            let target = rest.rsplit_once(" HTTP/").map_or(rest, |(target, _)| target);
            Some((method.to_owned(), target.to_owned()))
        });
    if let Some((method, target)) = request_line {
        values.take(Slot::PATH);
        values.set(Slot::PATH, target);
        if values.get(Slot::METHOD).is_none() {
            values.set(Slot::METHOD, method);
        }
    }
    if let Some(query) = values.take(Slot::QUERY)
        && values.get(Slot::PATH).is_some_and(|path| !path.contains('?'))
        && let Some(path) = values.take(Slot::PATH)
    {
        values.set(Slot::PATH, format!("{path}?{}", query.trim_start_matches('?')));
    }
}

/// Other programs give that name to milliseconds or to a time, so only nginx's form is taken.
fn nginx_duration_ms(text: &str) -> Option<String> {
    let seconds: f64 = text.parse().ok()?;
    let has_form = (text.contains('.') || seconds == 0.0) && seconds < 1e6;
    has_form.then(|| (seconds * 1000.0).round().to_string())
}

impl Mapping {
    fn may_be_shippers(&self) -> bool {
        self.rank > 0 && matches!(&*self.name, "path" | "host")
    }

    /// Whether only the record of a request would have this field.
    fn shows_request(&self, raw: &RawValue) -> bool {
        match self.slot {
            Slot::TIME | Slot::DURATION | Slot::CLUSTER | Slot::QUERY => false,
            // Some shippers give that name to a line's level, such as `info`.
            Slot::STATUS => is_number(&text_of(raw.get())),
            _ => self.inside.is_none() && !self.may_be_shippers(),
        }
    }

    /// A duration that `--field` names is in milliseconds, whatever its name.
    fn is_nginx_duration(&self) -> bool {
        self.slot == Slot::DURATION && self.rank > 0 && self.name == NGINX_DURATION
    }

    /// Returns the field's text. An object counts only where `--field` names it.
    fn value<'t>(&self, raw: &'t RawValue) -> Option<Cow<'t, str>> {
        let raw = raw.get();
        if self.inside.is_none() && !raw.starts_with('[') {
            let is_other_object = raw.starts_with('{') && self.rank > 0;
            return (!is_other_object).then(|| text_of(raw));
        }
        let mut value: Value = serde_json::from_str(raw).ok()?;
        let value = value.pointer_mut(self.inside.as_deref().unwrap_or_default())?.take();
        Some(Cow::Owned(match value {
            // Some programs log each header as the list of its values.
            Value::Array(items) if items.iter().all(Value::is_string) => {
                let mut texts = items.iter().filter_map(Value::as_str);
                match self.slot {
                    Slot::FORWARDED_FOR => texts.collect::<Vec<_>>().join(","),
                    _ => texts.next().unwrap_or_default().into(),
                }
            }
            Value::Null => String::new(),
            Value::String(text) => text,
            other => other.to_string(),
        }))
    }
}

/// Returns the text of a JSON value. Null becomes empty, and any other that is no string stays as written.
fn text_of(raw: &str) -> Cow<'_, str> {
    match raw.strip_prefix('"').and_then(|raw| raw.strip_suffix('"')) {
        Some(plain) if !plain.contains('\\') => plain.into(),
        // Half of a surrogate pair must not hide its sender from a rule.
        Some(escaped) => serde_json::from_str(raw).map_or(escaped.into(), Cow::Owned),
        None => if raw == "null" { "" } else { raw }.into(),
    }
}

impl<'r, 't> Visitor<'t> for &'r Reader {
    type Value = Found<'r, 't>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'t>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        let mut found = Found::default();
        while let Some(Text(mut name)) = map.next_key()? {
            if name.bytes().any(|byte| byte.is_ascii_uppercase()) {
                name.to_mut().make_ascii_lowercase();
            }
            found.is_decision |= name == "descriptors";
            let mappings = self.mappings.get(&*name);
            let may_wrap = names::WRAPPERS.contains(&&*name);
            if mappings.is_none() && !may_wrap {
                map.next_value::<IgnoredAny>()?;
                continue;
            }
            let raw = map.next_value()?;
            found.fields.extend(mappings.into_iter().flatten().map(|mapping| (mapping, raw)));
            found.wrapped.extend(may_wrap.then_some(raw));
        }
        Ok(found)
    }
}
