//! The names that logs in JSON give to their fields. All are in lower case.

use super::Input;

/// Log shippers put the line that they read under one of these. They are those of Docker, Fluent Bit,
/// Vector, Loki, Cloud Logging and journalctl.
pub const WRAPPERS: [&str; 6] =
    ["log", "log_processed", "message", "line", "textpayload", "jsonpayload"];
/// nginx's times are those at which a request ended.
pub const NGINX_TIMES: [&str; 3] = ["msec", "time_iso8601", "time_local"];
/// nginx's duration is in seconds.
pub const NGINX_DURATION: &str = "request_time";

/// Returns the usual field names for an input, best first. A header is also found under its own name.
pub fn usual(input: &Input) -> Vec<String> {
    let names = match input {
        Input::Time => {
            "start_time system_time timestamp @timestamp time ts msec time_iso8601 time_local"
        }
        Input::Duration => "duration duration_ms request_time",
        Input::Address => {
            "downstream_remote_address downstream_remote_address_without_port downstream_direct_remote_address \
             remote_address remote_addr remote_ip client_ip"
        }
        Input::Query => "request_query query_string query args",
        Input::Status => "response_code status",
        Input::Flags => "response_flags",
        Input::Upstream => "upstream_host",
        Input::LocalAddress => "downstream_local_address",
        Input::DestinationCluster => "upstream_cluster upstream_cluster_raw",
        Input::Header(name) => match &**name {
            ":method" => "method request_method http_method",
            ":path" => {
                "x-envoy-original-path x_envoy_original_path original_path x-envoy-origin-path path request_uri request_path uri request"
            }
            ":authority" => "x-envoy-original-host authority request_authority host http_host",
            "x-forwarded-for" => "forwarded_for xff",
            "x-request-id" => "request_id",
            _ => "",
        },
        _ => "",
    };
    let mut names: Vec<String> = names.split_whitespace().map(Into::into).collect();
    if let Input::Header(name) | Input::ResponseHeader(name) = input {
        let snake = name.replace('-', "_");
        names.extend([name.clone(), format!("http_{snake}"), snake]);
    }
    // In lower case, a name in camelCase is the same without its underscores.
    let mut all = Vec::new();
    for name in names {
        let camel = (name != NGINX_DURATION).then(|| name.replace('_', ""));
        all.extend([name].into_iter().chain(camel));
    }
    all.dedup();
    all
}

/// Whether a field that holds the path has it as it was before any rewrite.
pub fn is_original_path(name: &str) -> bool {
    name.contains("origin")
}

/// Whether a field has the address that Envoy took for the client's, as opposed to the peer's.
pub fn is_resolved_address(name: &str) -> bool {
    name.starts_with("downstream_remote") || name.starts_with("downstreamremote")
}
