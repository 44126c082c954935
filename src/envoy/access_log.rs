//! Writes the access log of a generated config, which has what a replay of that config needs.
//!
//! A line has Envoy's default format, and then Weir's verdict. Each further input follows a tab, as
//! `header:x-user=ann`. A secret header is there only as a hash, as `hash:x-api-key=0123456789ab`.

use serde_json::json;

use super::leases::DEFAULT_NAMESPACE;
use super::yaml::{flow, indent};
use super::{DESTINATION_CLUSTER, Filter, Input, SOURCE_CLUSTER};
use crate::policy::{Action, HeaderTest, HitsAddend, Secrets};

/// This is Envoy's default format, which log readers know.
const DEFAULT_ACCESS_LOG: &str = concat!(
    r#"[%START_TIME%] "%REQ(:METHOD)% %REQ(X-ENVOY-ORIGINAL-PATH?:PATH)% %PROTOCOL%" "#,
    "%RESPONSE_CODE% %RESPONSE_FLAGS% %BYTES_RECEIVED% %BYTES_SENT% %DURATION% ",
    r#"%RESP(X-ENVOY-UPSTREAM-SERVICE-TIME)% "%REQ(X-FORWARDED-FOR)%" "%REQ(USER-AGENT)%" "#,
    r#""%REQ(X-REQUEST-ID)%" "%REQ(:AUTHORITY)%" "%UPSTREAM_HOST%""#,
);

const DEFAULT_HEADERS: [&str; 6] =
    [":method", ":path", ":authority", "x-forwarded-for", "user-agent", "x-request-id"];

/// The name of the filter that hashes secret headers, and the namespace of its metadata.
pub const HASH_FILTER: &str = "weir.hashes";

/// Envoy's formats have no hash. This one stays below 2^53, where Lua's numbers are exact.
const HASH_SCRIPT: &str = r#"function envoy_on_request(handle)
  for _, name in ipairs(NAMES) do
    local value, hash = handle:headers():getAtIndex(name, 0), 1
    if value then
      for index = 1, #value + 8 do
        hash = (hash * 503 + (value:byte(index) or 1)) % 17592186044399
      end
      handle:streamInfo():dynamicMetadata():set("NAMESPACE", name, string.format("%012x", hash))
    end
  end
end"#;

pub struct AccessLog {
    pub format: String,
    hashed_headers: Vec<String>,
}

impl AccessLog {
    pub fn new(filters: &[Filter], secrets: &Secrets) -> Self {
        let Uses { inputs, secret, tested, costs } = Uses::of(filters, secrets);
        let mut log = Self { format: verdicts(filters), hashed_headers: Vec::new() };
        for input in inputs {
            let value = match &input {
                Input::Header(name) if DEFAULT_HEADERS.contains(&&**name) => continue,
                // A hash would fail every test of the value, so a replay must know that it lacks it.
                Input::Header(name) if secret.contains(&input) && !tested.contains(&input) => {
                    log.format +=
                        &format!("\thash:{name}=%DYNAMIC_METADATA({HASH_FILTER}:{name})%");
                    log.hashed_headers.push(name.clone());
                    continue;
                }
                _ if secret.contains(&input) => continue,
                Input::SourceCluster => SOURCE_CLUSTER.into(),
                Input::DestinationCluster => DESTINATION_CLUSTER.into(),
                // One logged cost stands for every format.
                Input::Cost if costs.len() == 1 => costs[0].into(),
                _ => match input.substitution() {
                    Some(substitution) => substitution,
                    None => continue,
                },
            };
            log.format += &format!("\t{}={value}", input.spelling());
        }
        log.format.push('\n');
        log
    }

    /// Writes the item of `http_filters` that makes the hashes, if the log has any.
    pub fn hash_filter(&self) -> String {
        if self.hashed_headers.is_empty() {
            return String::new();
        }
        let names: Vec<_> = self.hashed_headers.iter().map(|name| flow(&(**name).into())).collect();
        let script = HASH_SCRIPT.replace("NAMESPACE", HASH_FILTER);
        let script = indent(&script.replace("NAMES", &format!("{{{}}}", names.join(", "))), 8);
        format!(
            r#"# The access log has hashes of the secret headers, so that a replay can tell their users apart.
- name: {HASH_FILTER}
  typed_config:
    "@type": type.googleapis.com/envoy.extensions.filters.http.lua.v3.Lua
    default_source_code:
      inline_string: |
{script}"#
        )
    }
}

/// What the actions do with a request.
#[derive(Default)]
struct Uses<'a> {
    inputs: Vec<Input>,
    secret: Vec<Input>,
    /// The headers whose values are compared with something.
    tested: Vec<Input>,
    costs: Vec<&'a str>,
}

impl<'a> Uses<'a> {
    fn of(filters: &'a [Filter], secrets: &Secrets) -> Self {
        let mut uses = Self::default();
        for entry in filters.iter().flat_map(|filter| &filter.rate_limits) {
            for (action, _) in entry.actions.iter().filter(|(action, _)| !action.is_lease()) {
                let gives_secret =
                    action.fixed_value().is_none() && secrets.masks(action.key(), "?");
                for input in Input::read_by(action) {
                    let is_secret =
                        matches!(&input, Input::Header(name) if secrets.masks(name, "?"));
                    if is_secret || gives_secret {
                        uses.secret.push(input.clone());
                    }
                    uses.add(input);
                }
                if let Action::HeaderValueMatch { headers, .. } = action {
                    let tests =
                        headers.iter().filter(|one| !matches!(one.test, HeaderTest::Present(_)));
                    uses.tested.extend(tests.map(|matcher| Input::header(&matcher.name)));
                }
            }
            if let Some(input) = Input::of_limit(&entry.written) {
                uses.add(input);
            }
            if let Some(HitsAddend::Format(format)) = &entry.written.cost {
                uses.add(Input::of_cost(&format.source));
                if !uses.costs.contains(&&*format.text) {
                    uses.costs.push(&format.text);
                }
            }
        }
        uses
    }

    /// A name with any other character could end Envoy's substitution, or the field.
    fn add(&mut self, input: Input) {
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "-_.:/".contains(c);
        if input.spelling().chars().all(is_plain) && !self.inputs.contains(&input) {
            self.inputs.push(input);
        }
    }
}

/// Adds Weir's verdict to the default format. It comes from whichever namespace has one.
fn verdicts(filters: &[Filter]) -> String {
    let own = filters.iter().filter_map(|filter| filter.own_namespace.as_deref());
    let namespaces: Vec<&str> = own.chain([DEFAULT_NAMESPACE]).collect();
    let read = |field: &str| {
        if let [only] = namespaces[..] {
            return format!("%DYNAMIC_METADATA({only}:{field})%");
        }
        let operator = |namespace| json!({"command": "DYNAMIC_METADATA", "param": format!("{namespace}:{field}")});
        let operators: Vec<_> = namespaces.iter().map(operator).collect();
        format!("%COALESCE({})%", json!({"operators": operators}))
    };
    format!(
        "{DEFAULT_ACCESS_LOG} denied_by={} would_deny={}",
        read("denied_by"),
        read("would_deny")
    )
}
