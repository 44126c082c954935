//! Fuzzes path normalization and `explain`.
//!
//! The first line is a request's target, and the others its headers, as `explain` takes them. No
//! spelling of a path gets a dot segment past normalizing, and a secret is never shown.

use crate::analysis;
use crate::envoy::{Gateway, SampleRequest, parse_headers, path};
use crate::fuzzing::POLICY;
use crate::policy::Secrets;

const SECRET: &str = "a secret of some length";

pub fn run(bytes: &[u8]) {
    let Ok(text) = str::from_utf8(bytes) else { return };
    let mut lines = text.lines();
    let target = lines.next().unwrap_or_default();
    let normal = path::normalize(target);
    let (path, query) = normal.split_once('?').unzip();
    let path = path.unwrap_or(&normal);
    assert_eq!(query, target.split_once('?').map(|(_, query)| query));
    assert!(path.starts_with('/') && path.bytes().all(|byte| byte.is_ascii_graphic()), "{path:?}");
    assert!(path == "//" || !path.contains("//"), "{path:?}");
    let mut segments = path.split('/').map(|segment| segment.to_lowercase().replace("%2e", "."));
    assert!(segments.all(|segment| segment != "." && segment != ".."), "{path:?}");
    // Envoy drops the parameters of a dot segment before it decodes, so only those can be left.
    if !path.contains(".;") {
        assert_eq!(path::normalize(&normal), normal);
    }

    let secrets = Secrets::default();
    let mut headers = vec![format!("authorization: {SECRET}")];
    headers.extend(lines.map(String::from));
    let _ = analysis::explain_descriptors(&POLICY, None, &headers[1..], &secrets);
    let hops = text.len() as u32 % 3;
    let Ok(headers) = parse_headers(&headers) else { return };
    let (path, response_headers) = (target.into(), headers.clone());
    let request = SampleRequest { path, headers, response_headers, ..SampleRequest::default() };
    let gateway = Gateway::of_rules(&POLICY, hops);
    let explanation = analysis::explain_http(&POLICY, &gateway, &request, &secrets);
    let shown = serde_json::to_string(&explanation).unwrap();
    assert!(!shown.contains(SECRET) || text.contains("of some length"), "{shown}");
}
