//! Checks that a server's rejections and warnings hold no secret, and that `weir check` hides nothing.

use serde_json::{Value, json};

use super::{Catalog, DocumentSet};
use crate::config::{self, Document};
use crate::policy::Secrets;

const SECRET: &str = "sk-live-0123456789abcdef";

/// Returns all rejections, warnings and notes, one on each line.
fn diagnostics(documents: Vec<Document>, secrets: &Secrets) -> String {
    let set = DocumentSet::new("a.yaml".into(), documents);
    let snapshot = Catalog::default().update([&set].into_iter(), secrets);
    let mut lines: Vec<&str> =
        snapshot.reports.iter().flat_map(|report| report.diagnostics()).collect();
    lines.extend(snapshot.notes.iter().map(String::as_str));
    lines.join("\n")
}

#[test]
fn a_server_masks_what_check_quotes() {
    for (fields, shown) in [
        ("value:SECRET", "unknown field `value:…`"),
        ("valeu SECRET", "unknown field `valeu …`"),
        ("value=SECRET", "unknown field `value=…`"),
        ("SECRET", "unknown field `…`"),
        ("SECRET: 5", "unknown field `…`"),
        ("rate_limit: SECRET", "rate_limit: expected a mapping, found `…`"),
        ("rate_limit: {unit: SECRET}", "`…` is not a valid unit; use one of SECOND"),
        ("value: !!int SECRET", "not valid YAML or JSON: a name or value cannot be read"),
        ("metadata: {SECRET: '{{ .Values.a }}'}", "metadata.…: this looks like a Helm template"),
    ] {
        let text =
            format!("domain: d\ndescriptors: [{{key: token, {fields}}}]").replace("SECRET", SECRET);
        let by_server = diagnostics(config::tests::documents(&text), &Secrets::default());
        assert!(by_server.contains(shown) && !by_server.contains(SECRET), "{by_server}");
        let by_check = diagnostics(config::tests::documents(&text), &Secrets::none());
        assert!(by_check.contains(SECRET), "{by_check}");
    }
}

#[test]
fn a_password_of_letters_alone_is_not_taken_for_a_field() {
    let documents = config::tests::documents("domain: d\ndescriptors: [{key: token, swordfish}]");
    assert!(diagnostics(documents, &Secrets::default()).contains("unknown field `…`"));
}

#[test]
fn a_server_quotes_what_is_known_to_be_harmless() {
    for (fields, shown) in [
        ("vaule: a", "unknown field `vaule`; did you mean `value`?"),
        ("colour: red", "unknown field `colour`"),
        ("rate_limit: {unit: yaer}", "`yaer` is not a valid unit; did you mean `YEAR`?"),
        ("rate_limit: {unit: day, requests_per_unit: 1.5}", "found `1.5`"),
        ("rate_limit: {unit: day, requests_per_unit: -1}", "requests_per_unit: -1 is negative"),
        ("value: a}, {key: plan, value: a", "duplicate descriptor `plan=a`, first given"),
        ("value: [a", "did not find expected ',' or ']' at line 2"),
    ] {
        let text = format!("domain: d\ndescriptors: [{{key: plan, {fields}}}]");
        let by_server = diagnostics(config::tests::documents(text), &Secrets::default());
        assert!(by_server.contains(shown), "{by_server}");
    }
}

/// Returns a valid document of each format. Every descriptor key and header in them is a secret one.
fn valid_documents() -> Vec<Value> {
    let limit =
        json!({"unit": "DAY", "requestsPerUnit": 5, "algorithm": "TOKEN_BUCKET", "burst": 9});
    let metadata_key = json!({"key": "n", "path": [{"key": "p"}]});
    let headers = json!([
        {"name": "cookie", "regexMatch": "a.*", "invertMatch": true},
        {"name": "cookie", "rangeMatch": {"start": 1, "end": 2}},
        {"name": "cookie", "stringMatch": {"exact": "a", "ignoreCase": true}},
    ]);
    let entries = json!([{
        "type": "REQUEST",
        "hitsAddend": {"format": "%REQ(x-cost)%"},
        "limit": {"dynamicMetadata": {"metadataKey": metadata_key}},
        "actions": [
            {"genericKey": {"descriptorKey": "token", "descriptorValue": "a"}},
            {"headerValueMatch": {"descriptorKey": "secret", "descriptorValue": "a", "headers": headers}},
            {"maskedRemoteAddress": {"v4PrefixMaskLen": 24}},
            {"metadata": {"descriptorKey": "token", "metadataKey": metadata_key, "source": "DYNAMIC", "defaultValue": "a"}},
        ],
    }, {
        "setActions": [{"genericKey": {"descriptorKey": "token", "descriptorValue": "a"}}],
    }]);
    vec![
        json!({"domain": "d", "descriptors": [
            {"key": "token", "value": "a*", "shareThreshold": true, "metadata": {"a": "b"}, "rateLimit": limit},
            {"key": "secret", "valueCidr": ["192.0.2.0/24"], "descriptors": [{"key": "token", "value": "a", "limits": [limit]}]},
        ]}),
        json!({"kind": "RateLimitConfig", "metadata": {"name": "a", "annotations": {"a": "b"}}, "spec": {"raw": {
            "domain": "second",
            "descriptors": [{"key": "token", "valueRegex": "a.*", "weight": 1, "rateLimit": limit}],
            "setDescriptors": [{"simpleDescriptors": [{"key": "token", "value": "a"}], "rateLimit": limit}],
            "rateLimits": entries,
        }}}),
        json!({"kind": "RateLimitClientConfig", "metadata": {"name": "a"}, "spec": {"raw": {"rateLimits": entries}}}),
        json!({
            "operationMetadata": {"targetScope": "ENDPOINT", "targetEndpoint": "/a", "targetEndpointHTTPMethod": "GET", "deploy": true},
            "policy": {
                "type": "policy-api-based-throttling",
                "name": "a",
                "messageCountForInterval": 5,
                "throttlingInterval": "ONE_DAY",
                "targetVariableForIdentity": {"name": "token", "type": "HEADER", "headerName": "cookie"},
                "detailList": [{"targetValue": "a", "regexExpression": true}],
            },
        }),
    ]
}

/// Collects the JSON pointer of `value` and of everything in it.
fn pointers(value: &Value, pointer: String, found: &mut Vec<String>) {
    for (name, child) in value.as_object().into_iter().flatten() {
        pointers(child, format!("{pointer}/{name}"), found);
    }
    for (index, child) in value.as_array().into_iter().flatten().enumerate() {
        pointers(child, format!("{pointer}/{index}"), found);
    }
    found.push(pointer);
}

/// Each of these ways to write a secret, which stands at `#`, provokes a message from some field.
const SURROUNDINGS: [&str; 11] =
    ["#", "-#", "0#", "(#", "“#", "#*", "#é+", "//#", "%#%", "%RESP(#)%", "{{ .# }}"];

/// Returns copies of the document with the secret at the pointer: in its value, and in a field's name.
fn plant(document: &Value, pointer: &str, secret: &str) -> Vec<Value> {
    let (parent, name) = pointer.rsplit_once('/').unwrap_or_default();
    let mut values = vec![json!({secret: null}), json!({secret: [{"requestsPerUnit": 1}]})];
    // These fields identify a document, a rule or a descriptor, so they are shown everywhere.
    if !["kind", "name", "domain", "key", "descriptorKey"].contains(&name) {
        let is_text = document.pointer(pointer).unwrap().is_string();
        let forms = if is_text { &SURROUNDINGS[..] } else { &SURROUNDINGS[..3] };
        values.extend(forms.iter().map(|form| json!(form.replace('#', secret))));
    }
    let mut copies = Vec::new();
    for value in values {
        let mut copy = document.clone();
        *copy.pointer_mut(pointer).unwrap() = value;
        copies.push(copy);
    }
    for (new_name, value) in
        [(format!("{name}:{secret}"), Value::Null), (secret.into(), json!("{{ .a }}"))]
    {
        let mut copy = document.clone();
        if let Some(fields) = copy.pointer_mut(parent).unwrap().as_object_mut() {
            fields.insert(new_name, value);
            copies.push(copy);
        }
    }
    copies
}

/// Duplicates the innermost list item that the pointer leads through.
fn duplicate_item(document: &mut Value, mut pointer: &str) {
    while let Some((parent, index)) = pointer.rsplit_once('/') {
        if let Some(Value::Array(items)) = document.pointer_mut(parent) {
            items.push(items[index.parse::<usize>().unwrap()].clone());
            return;
        }
        pointer = parent;
    }
}

#[test]
fn the_documents_that_secrets_are_planted_in_are_valid() {
    for document in valid_documents() {
        let read = config::tests::documents(document.to_string());
        assert!(
            matches!(read[0].body, config::Body::Rules(_)) && read[0].warnings.is_empty(),
            "{read:?}"
        );
    }
}

/// Returns something like an API key, or a card's number.
fn random_secret(random: &mut fastrand::Rng) -> String {
    if random.bool() {
        return random.u64(1 << 50..1 << 53).to_string();
    }
    format!("sk-{}", (0..24).map(|_| random.alphanumeric()).collect::<String>())
}

#[test]
fn no_diagnostic_of_a_server_holds_a_secret_wherever_it_is_planted() {
    let mut random = fastrand::Rng::with_seed(1);
    let (server, check) = (Secrets::default(), Secrets::none());
    let mut quoted_by_check = 0;
    for document in valid_documents() {
        let mut all = Vec::new();
        pointers(&document, String::new(), &mut all);
        for pointer in all {
            let secret = random_secret(&mut random);
            // The documented mask keeps the start of a value, so the test looks for the end.
            let end = secret[secret.len() - 10..].to_lowercase();
            for mut planted in plant(&document, &pointer, &secret) {
                if random.u8(..4) == 0 {
                    duplicate_item(&mut planted, &pointer);
                }
                let text = planted.to_string();
                let unquoted = text.replace(&format!("\"{secret}\""), &secret);
                let documents = match random.u8(..4) {
                    0 => config::tests::documents(&unquoted),
                    1 => config::read_json(
                        &"kubernetes:a/a".into(),
                        &serde_json::from_str(&unquoted).unwrap_or(planted),
                        config::Defaults::default(),
                    ),
                    // The second document repeats the rules of the first under another name.
                    2 => config::tests::documents(format!(
                        "{text}\n---\n{}",
                        text.replace(r#""name":"a""#, r#""name":"b""#)
                    )),
                    _ => config::tests::documents(&text),
                };
                let shown = diagnostics(documents.clone(), &server);
                assert!(!shown.to_lowercase().contains(&end), "{shown}\nfrom {text}");
                if diagnostics(documents, &check).to_lowercase().contains(&end) {
                    quoted_by_check += 1;
                }
            }
        }
    }
    assert!(quoted_by_check > 500, "only {quoted_by_check} secrets had to be masked");
}
