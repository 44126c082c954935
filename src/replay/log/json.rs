//! Parses lines of JSON, under the field names that Envoy, Istio, Envoy Gateway and nginx's users
//! choose.

use std::borrow::Cow;
use std::fmt;

use hashbrown::HashMap;
use serde::de::{IgnoredAny, MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::Value;
use serde_json::value::RawValue;
use smallvec::SmallVec;

use super::{
    Body, Field, Format, Input, InputSet, Inputs, Line, NOT_HTTP, SkipReason, Slot, Values,
    decision,
};
use crate::policy::Timestamp;

/// nginx's times are those at which a request ended.
const NGINX_TIMES: [&str; 3] = ["msec", "time_iso8601", "time_local"];
/// nginx's duration is in seconds.
const NGINX_DURATION: &str = "request_time";

pub struct Reader {
    /// The mappings for each field, by its name in lower case.
    mappings: HashMap<String, Vec<Mapping>>,
    /// Envoy can leave out empty fields, so one that the file has had is taken to be in its format.
    carried: InputSet,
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
}

#[derive(Deserialize)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

/// Returns the usual field names for an input, best first. A header is also found under its own
/// name.
fn usual_names(input: &Input) -> Vec<String> {
    let names = match input {
        Input::Time => {
            "start_time starttime timestamp @timestamp time ts msec time_iso8601 time_local"
        }
        Input::Duration => "duration duration_ms request_time",
        Input::Address => {
            "downstream_remote_address downstream_remote_address_without_port downstream_direct_remote_address \
             remote_address remote_addr remote_ip client_ip"
        }
        Input::DestinationCluster => "upstream_cluster upstream_cluster_raw",
        Input::Header(name) => match &**name {
            ":method" => "method request_method http_method",
            ":path" => {
                "path x-envoy-origin-path x-envoy-original-path request_uri request_path uri"
            }
            ":authority" => "authority request_authority host http_host",
            "x-forwarded-for" => "forwarded_for xff",
            "x-request-id" => "request_id",
            "user-agent" => "useragent",
            _ => "",
        },
        _ => "",
    };
    let mut names: Vec<String> = names.split_whitespace().map(Into::into).collect();
    if let Input::Header(name) | Input::ResponseHeader(name) = input {
        let snake = name.replace('-', "_");
        names.extend([name.clone(), format!("http_{snake}"), snake]);
    }
    names
}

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
                for (name, rank) in usual_names(input).iter().zip(1..) {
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
        Self { mappings, carried: InputSet::default() }
    }

    pub fn read<'t>(&mut self, text: &'t str) -> Result<Line<'t>, SkipReason> {
        let mut parser = serde_json::Deserializer::from_str(text);
        let found = parser.deserialize_map(&*self).and_then(|found| parser.end().map(|()| found));
        let Found { mut fields, is_decision } =
            found.map_err(|_| "it is not one whole JSON object")?;
        if is_decision {
            return decision::read(text);
        }
        fields.sort_by_key(|(mapping, _)| mapping.rank);
        let mut values = Values::default();
        let (mut time_name, mut has_nginx_duration) = ("", false);
        for &(mapping, raw) in &fields {
            if values.get(mapping.slot).is_none()
                && let Some(mut value) = mapping.value(raw)
            {
                if mapping.slot == Slot::TIME {
                    time_name = &mapping.name;
                } else if mapping.is_nginx_duration() {
                    value = nginx_duration_ms(&value).unwrap_or_default().into();
                    has_nginx_duration = true;
                }
                values.set(mapping.slot, value);
            }
        }
        let is_end_time = NGINX_TIMES.contains(&time_name)
            || has_nginx_duration && !time_name.starts_with("start");
        let since_start = values.duration_ms().filter(|_| is_end_time).unwrap_or(0);
        drop(fields);
        let is_tcp = values.carried.has(Slot::METHOD) && values.get(Slot::METHOD).is_none();
        if is_tcp
            || values.present.iter().all(|(slot, _)| matches!(*slot, Slot::TIME | Slot::DURATION))
        {
            return Err(NOT_HTTP);
        }
        let time = values.present.iter().position(|(slot, _)| *slot == Slot::TIME);
        let (_, time) = values
            .present
            .swap_remove(time.ok_or("it has no time; name one with --field NAME=time")?);
        self.carried = self.carried.with(values.carried);
        values.carried = self.carried;
        let line = Line::new(Format::Json, &time, Body::Http(values))?;
        Ok(Line { time: Timestamp(line.time.0.saturating_sub(since_start.into())), ..line })
    }
}

/// Other programs give that name to milliseconds or to a time, so only nginx's form is taken.
fn nginx_duration_ms(text: &str) -> Option<String> {
    let seconds: f64 = text.parse().ok()?;
    let has_form = (text.contains('.') || seconds == 0.0) && seconds < 1e6;
    has_form.then(|| (seconds * 1000.0).round().to_string())
}

impl Mapping {
    /// A duration that `--field` names is in milliseconds, whatever its name.
    fn is_nginx_duration(&self) -> bool {
        self.slot == Slot::DURATION && self.rank > 0 && self.name == NGINX_DURATION
    }

    /// Returns the field's text. Null becomes empty, and any other value that is not a string stays
    /// as written.
    fn value<'t>(&self, raw: &'t RawValue) -> Option<Cow<'t, str>> {
        let raw = raw.get();
        if let Some(pointer) = &self.inside {
            return Some(
                match serde_json::from_str::<Value>(raw).ok()?.pointer_mut(pointer)?.take() {
                    Value::Null => "".into(),
                    Value::String(text) => text.into(),
                    other => other.to_string().into(),
                },
            );
        }
        match raw.strip_prefix('"').and_then(|raw| raw.strip_suffix('"')) {
            Some(plain) if !plain.contains('\\') => Some(plain.into()),
            // Half of a surrogate pair must not hide its sender from a rule.
            Some(escaped) => Some(serde_json::from_str(raw).map_or(escaped.into(), Cow::Owned)),
            None => Some(if raw == "null" { "" } else { raw }.into()),
        }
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
            match self.mappings.get(&*name) {
                Some(mappings) => {
                    let raw = map.next_value()?;
                    found.fields.extend(mappings.iter().map(|mapping| (mapping, raw)));
                }
                None => {
                    map.next_value::<IgnoredAny>()?;
                }
            }
        }
        Ok(found)
    }
}
