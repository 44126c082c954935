//! Parses a cost's format, such as `%RESP(x-tokens)%`. A test compares the verdicts with a real
//! Envoy's.

use std::sync::LazyLock;

use regex::Regex;
use serde_json::Value;

use super::cel;
use crate::policy::{CostFormat, CostSource};

/// The commands that give a number and take no argument. Envoy has others, but they give text, and
/// with one of those it would never send the descriptor.
const PLAIN_COMMANDS: &str = "\
    BYTES_RECEIVED BYTES_RETRANSMITTED BYTES_SENT CONNECTION_ID DOWNSTREAM_CX_RTT \
    DOWNSTREAM_DECOMPRESSED_HEADER_BYTES_RECEIVED DOWNSTREAM_DECOMPRESSED_HEADER_BYTES_SENT \
    DOWNSTREAM_DIRECT_LOCAL_PORT DOWNSTREAM_DIRECT_REMOTE_PORT DOWNSTREAM_HANDSHAKE_DURATION \
    DOWNSTREAM_HEADER_BYTES_RECEIVED DOWNSTREAM_HEADER_BYTES_SENT DOWNSTREAM_LOCAL_PORT \
    DOWNSTREAM_REMOTE_PORT DOWNSTREAM_WIRE_BYTES_RECEIVED DOWNSTREAM_WIRE_BYTES_SENT DURATION \
    GRPC_STATUS_NUMBER REQUEST_DURATION REQUEST_HEADERS_BYTES REQUEST_TX_DURATION RESPONSE_CODE \
    RESPONSE_DURATION RESPONSE_HEADERS_BYTES RESPONSE_TRAILERS_BYTES RESPONSE_TX_DURATION \
    ROUNDTRIP_DURATION UPSTREAM_CONNECTION_ID UPSTREAM_CONNECTION_POOL_READY_DURATION \
    UPSTREAM_DECOMPRESSED_HEADER_BYTES_RECEIVED UPSTREAM_DECOMPRESSED_HEADER_BYTES_SENT \
    UPSTREAM_HEADER_BYTES_RECEIVED UPSTREAM_HEADER_BYTES_SENT UPSTREAM_LOCAL_PORT \
    UPSTREAM_REMOTE_PORT UPSTREAM_REQUEST_ATTEMPT_COUNT UPSTREAM_WIRE_BYTES_RECEIVED \
    UPSTREAM_WIRE_BYTES_SENT";

const METADATA_KINDS: [&str; 7] = [
    "DYNAMIC",
    "ROUTE",
    "CLUSTER",
    "UPSTREAM_HOST",
    "LISTENER",
    "LISTENER_FILTER_CHAIN",
    "VIRTUAL_HOST",
];

/// Matches `%COMMAND(argument):length%` at the start of a text. As in Envoy, the argument ends at
/// the first `)` that can end the substitution.
static SUBSTITUTION: LazyLock<Option<Regex>> =
    LazyLock::new(|| Regex::new(r"^%([A-Z0-9_]+)(?:\((.*?)\))?(?::([0-9]+))?%").ok());

/// The error says why Envoy would refuse the format, or would never get a number from it.
pub fn parse_cost(format: &str) -> Result<CostFormat, String> {
    let not_one_substitution = "it must be one substitution and nothing else, such as %RESP(x-tokens)%; \
                   arithmetic goes inside %CEL(…)%, and a fixed cost is a `number`";
    let parts = SUBSTITUTION.as_ref().and_then(|substitution| substitution.captures(format));
    let parts = parts.filter(|parts| parts[0].len() == format.len()).ok_or(not_one_substitution)?;
    let argument = parts.get(2).map_or("", |argument| argument.as_str());
    let length = parts.get(3).map(|length| length.as_str());
    if length.is_some_and(|length| length.parse::<u64>().is_err()) {
        return Err("its length is too large".into());
    }
    let command = &parts[1];
    Ok(CostFormat {
        text: format.into(),
        source: source(command, argument, length.is_some())?,
        needs_response: command.starts_with("RESP")
            || command == "TRAILER"
            || command.ends_with("CEL") && argument.contains("response."),
    })
}

fn source(command: &str, argument: &str, has_length: bool) -> Result<CostSource, String> {
    let mut source = CostSource::Other;
    let mut takes_length = true;
    let parts: Vec<&str> = argument.split(':').collect();
    match command {
        "REQ" | "REQUEST_HEADER" => source = CostSource::RequestHeader(header_names(argument)?),
        "RESP" | "RESPONSE_HEADER" => source = CostSource::ResponseHeader(header_names(argument)?),
        "TRAILER" | "RESPONSE_TRAILER" | "STREAM_INFO_REQ" => {
            header_names(argument)?;
        }
        "DYNAMIC_METADATA" => source = CostSource::Metadata(argument.into()),
        "CLUSTER_METADATA" | "UPSTREAM_METADATA" => takes_length = false,
        "METADATA" if METADATA_KINDS.contains(&parts[0]) => {}
        "METADATA" => {
            return Err(format!("METADATA starts with one of {}", METADATA_KINDS.join(", ")));
        }
        "FILTER_STATE" | "UPSTREAM_FILTER_STATE" => match parts[..] {
            [key] | [key, "" | "PLAIN" | "TYPED"] | [key, "FIELD", _] if !key.is_empty() => {}
            _ => {
                return Err(format!("{command} takes KEY, KEY:PLAIN, KEY:TYPED or KEY:FIELD:NAME"));
            }
        },
        "COMMON_DURATION" => match parts[..] {
            [_, _] | [_, _, "ms" | "us" | "ns"] => takes_length = false,
            _ => return Err("COMMON_DURATION takes START:END, and may add :ms, :us or :ns".into()),
        },
        "GRPC_STATUS" if argument == "NUMBER" => takes_length = false,
        "QUERY_PARAM" | "ENVIRONMENT" => {}
        "CEL" | "TYPED_CEL" => cel::check(argument)?,
        "COALESCE" => check_alternatives(argument)?,
        _ if !PLAIN_COMMANDS.split(' ').any(|known| known == command) => {
            return Err(format!(
                "Envoy has no command {command} that gives a number; a header is REQ(name) or RESP(name)"
            ));
        }
        _ if argument.is_empty() && !has_length => return Ok(CostSource::Other),
        _ => return Err(format!("{command} takes no argument and no length")),
    }
    if argument.is_empty() {
        return Err(format!("{command} needs an argument in parentheses"));
    }
    if has_length && !takes_length {
        return Err(format!("{command} takes no length"));
    }
    // A length cuts the text before it is read as a number, and Weir does not model that.
    Ok(if has_length { CostSource::Other } else { source })
}

/// Reads `name` or `name?alternative`.
fn header_names(argument: &str) -> Result<Vec<String>, String> {
    let names: Vec<&str> = argument.split('?').collect();
    if names.len() > 2 {
        return Err("a header may have only one alternative after `?`".into());
    }
    let names = names.into_iter().filter(|name| !name.is_empty());
    let names: Vec<String> = names.map(str::to_ascii_lowercase).collect();
    if names.is_empty() || !names.iter().all(|name| is_header_name(name)) {
        return Err("it needs a header's name in parentheses".into());
    }
    Ok(names)
}

/// Whether this is the name of a header or of a pseudo-header.
pub fn is_header_name(name: &str) -> bool {
    let token = name.strip_prefix(':').unwrap_or(name);
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(&byte);
    !token.is_empty() && token.bytes().all(is_allowed)
}

/// Checks the JSON argument of `COALESCE`, each of whose operators is a command.
fn check_alternatives(argument: &str) -> Result<(), String> {
    let usage =
        r#"COALESCE takes JSON such as {"operators":[{"command":"RESP","param":"x-tokens"}]}"#;
    let json: Value = serde_json::from_str(argument).map_err(|_| usage)?;
    let operators = json["operators"].as_array().filter(|list| !list.is_empty()).ok_or(usage)?;
    for operator in operators {
        let command = operator.as_str().or(operator["command"].as_str()).ok_or(usage)?;
        let argument = operator.get("param").map_or(Some(""), Value::as_str).ok_or(usage)?;
        let length = operator.get("max_length");
        if length.is_some_and(|length| length.as_u64().is_none_or(|length| length == 0)) {
            return Err("in COALESCE, `max_length` is a number above 0".into());
        }
        source(command, argument, length.is_some())?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded(2000))]

        #[test]
        fn any_text_is_read_or_refused_and_nothing_may_follow_a_substitution(
            command in "CEL|REQ|FILTER_STATE|COALESCE|DURATION",
            argument in r#"[\\\\'"`()\[\]{}?:.,+!%01abrux é-]{0,12}"#,
        ) {
            let format = format!("%{command}({argument})%");
            if let Ok(cost) = parse_cost(&format) {
                prop_assert_eq!(&cost.text, &format);
                let twice = format.repeat(2);
                prop_assert!(parse_cost(&twice).is_err());
            }
        }
    }

    #[test]
    fn a_very_deep_expression_is_refused() {
        for opener in ["(", "[", "int(", "a?1:", "a.", "1+"] {
            let cause = parse_cost(&format!("%CEL({}a)%", opener.repeat(10_000))).unwrap_err();
            assert!(cause.contains("nested too deep"), "{opener}: {cause}");
        }
    }
}
