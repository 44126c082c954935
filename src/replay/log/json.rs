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

pub struct Reader {
    /// The mappings for each field, by its name in lower case.
    mappings: HashMap<String, Vec<Mapping>>,
    /// Envoy can leave out empty fields, so one that the file has had is taken to be in its format.
    carried: InputSet,
}

struct Mapping {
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
            "start_time starttime timestamp @timestamp time ts time_iso8601 time_local msec"
        }
        Input::Duration => "duration duration_ms",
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
            mappings.entry(name.to_ascii_lowercase()).or_default().push(Mapping {
                slot,
                rank,
                inside,
            });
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
        for (mapping, raw) in &fields {
            if values.get(mapping.slot).is_none()
                && let Some(value) = mapping.value(raw)
            {
                values.set(mapping.slot, value);
            }
        }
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
        Line::new(Format::Json, &time, Body::Http(values))
    }
}

impl Mapping {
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
