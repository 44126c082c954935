//! The form in which records are stored.
//!
//! A record is JSON, under the name `limit/<id>`, `allow/<type>/<identifier>` or `quota/<API key>`.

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

pub fn to_json(record: &impl serde::Serialize) -> Option<String> {
    // These are plain structs, which cannot fail to serialize.
    Some(serde_json::to_string(record).unwrap_or_default())
}
