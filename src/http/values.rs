//! JSON values that serde alone would read too strictly, or too loosely.

use std::fmt;
use std::marker::PhantomData;

use serde::de::value::MapAccessDeserializer;
use serde::de::{Deserialize, Deserializer, Error, MapAccess, SeqAccess, Visitor};
use serde_json::Value;
use utoipa::ToSchema;

use crate::policy::Unit;

/// A struct that must be written as an object. serde would fill it from an array too.
pub struct Fields<T>(pub T);

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Fields<T> {
    fn deserialize<D: Deserializer<'de>>(json: D) -> Result<Self, D::Error> {
        json.deserialize_map(Fields(PhantomData)).map(Self)
    }
}

impl<'de, T: Deserialize<'de>> Visitor<'de> for Fields<PhantomData<T>> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, fields: A) -> Result<T, A::Error> {
        T::deserialize(MapAccessDeserializer::new(fields))
    }
}

/// A list of objects that stops at `MAX`, before a body of `{}`s can grow fifty-fold in memory.
pub struct Bounded<T, const MAX: usize>(pub Vec<T>);

impl<'de, T: Deserialize<'de>, const MAX: usize> Deserialize<'de> for Bounded<T, MAX> {
    fn deserialize<D: Deserializer<'de>>(json: D) -> Result<Self, D::Error> {
        json.deserialize_seq(Self(Vec::new()))
    }
}

impl<'de, T: Deserialize<'de>, const MAX: usize> Visitor<'de> for Bounded<T, MAX> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a list")
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut list: A) -> Result<Self, A::Error> {
        while let Some(Fields(item)) = list.next_element()? {
            if self.0.len() == MAX {
                return Err(Error::custom(format!("the list is too long; the most is {MAX}")));
            }
            self.0.push(item);
        }
        Ok(self)
    }
}

/// A JSON number with no fraction, which some languages write as `60.0`.
pub fn whole<'de, D: Deserializer<'de>>(json: D) -> Result<u32, D::Error> {
    fit(as_whole(&Value::deserialize(json)?))
}

fn as_whole(value: &Value) -> Option<u64> {
    value.as_u64().or(value
        .as_f64()
        .filter(|n| n.fract() == 0.0 && (0.0..u64::MAX as f64).contains(n))
        .map(|n| n as u64))
}

fn fit<T: TryFrom<u64>, E: Error>(number: Option<u64>) -> Result<T, E> {
    let most = u64::MAX >> (64 - 8 * size_of::<T>());
    number
        .and_then(|number| number.try_into().ok())
        .ok_or_else(|| E::custom(format!("expected a whole number from 0 to {most}")))
}

/// The schema of a field that protobuf's JSON lets be written in more than one way.
macro_rules! schema {
    ($name:ident, $json:tt) => {
        pub struct $name;

        impl ToSchema for $name {}

        impl utoipa::PartialSchema for $name {
            fn schema() -> utoipa::openapi::RefOr<utoipa::openapi::Schema> {
                serde_json::from_value(serde_json::json!($json)).unwrap_or_default()
            }
        }
    };
}

schema!(Count, {"oneOf": [{"type": "integer", "minimum": 0, "maximum": u32::MAX}, {"type": "string", "pattern": "^[0-9]{1,10}$"}]});
schema!(Cost, {"oneOf": [{"type": "integer", "minimum": 0, "maximum": u64::MAX}, {"type": "string", "pattern": "^[0-9]{1,20}$"}]});
schema!(UnitName, {"oneOf": [{"type": "integer", "format": "int32"}, {"type": "string", "enum": Unit::ALL.map(Unit::name)}]});

/// Protobuf's JSON may also put a number in quotes.
pub fn number<'de, D: Deserializer<'de>, T: TryFrom<u64>>(json: D) -> Result<Option<T>, D::Error> {
    match Value::deserialize(json)? {
        Value::Null => Ok(None),
        Value::String(text) => fit(text.parse().ok()).map(Some),
        value => fit(as_whole(&value)).map(Some),
    }
}

pub fn unit<'de, D: Deserializer<'de>>(json: D) -> Result<i32, D::Error> {
    let number = match Value::deserialize(json)? {
        Value::Null => Some(0),
        Value::String(name) if name == "UNKNOWN" => Some(0),
        Value::String(name) => Unit::ALL
            .into_iter()
            .find(|unit| unit.name().eq_ignore_ascii_case(&name))
            .map(|unit| unit as i32),
        value => value.as_i64().and_then(|number| number.try_into().ok()),
    };
    number.ok_or_else(|| Error::custom("expected a unit, such as SECOND or MINUTE"))
}
