//! The form in which records are stored.
//!
//! A record is JSON, under the name `limit/<id>`, `allow/<type>/<identifier>`, `quota/<API key>` or
//! `override/<id>`. The first release ignores the last kind, with a warning.

use super::Subject;

pub fn limit_name(id: &str) -> String {
    format!("limit/{id}")
}

pub fn allow_name(subject: &Subject) -> String {
    format!("allow/{}/{subject}", subject.kind().name())
}

pub fn quota_name(api_key: &str) -> String {
    format!("quota/{api_key}")
}

pub fn override_name(id: &str) -> String {
    format!("override/{id}")
}

pub fn to_json(record: &impl serde::Serialize) -> Option<String> {
    // These are plain structs, which cannot fail to serialize.
    Some(serde_json::to_string(record).unwrap_or_default())
}
