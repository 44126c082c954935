use super::*;

/// Returns the values that a line gives, or the reason that it gives none.
fn read(text: &str) -> String {
    let mut inputs = Inputs::default();
    for input in
        ["user-agent", "host"].map(Input::header).into_iter().chain([Input::DestinationCluster])
    {
        inputs.add(input).unwrap();
    }
    match Reader::new(&inputs, &[]).read(text).map(|line| line.body) {
        Ok(Body::Http(values)) => {
            inputs.iter().filter_map(|(slot, _)| values.get(slot)).collect::<Vec<_>>().join("|")
        }
        Ok(Body::Call(Call { request, .. })) => {
            let first = &request.descriptors[0];
            format!(
                "{:?} per {}",
                request.cost(first),
                first.limit.map_or("".into(), |limit| limit.period.to_string())
            )
        }
        Err(reason) => reason.into(),
    }
}

const LINES: [(&str, &str); 13] = [
    (
        r#"gateway-1  | [2027-01-01T00:00:01.000Z] "GET /a"b HTTP/1.1" 429 RL 0 0 7 - "192.0.2.1" "é "x" y" "id" "shop" "-" denied_by=["a b c d:1"] would_deny=-"#,
        r#"7|GET|/a"b|192.0.2.1|é "x" y|shop"#,
    ),
    (
        r#"[2027-01-01T00:00:01.000Z] "PUT / HTTP/2" 503 UF reset{a} - "TLS error: 1 2" 0 9 7 - "-" "u" "id" "shop" "-" out|80 - [2001:db8::2]:80 [2001:db8::1]:9 - r"#,
        "7|[2001:db8::1]:9|out|80|PUT|/|u|shop",
    ),
    (
        r#"[2027-01-01T00:00:01.000Z] "- - -" 0 - - - "-" 1 2 3 - "-" "-" "-" "-" "192.0.2.1:443""#,
        NOT_HTTP,
    ),
    ("[2027-01-01 00:00:01.000][1][info][main] starting", UNKNOWN_FORMAT),
    (
        r#"2001:db8::1 - ann lee [01/Jan/2027:00:00:01 +0000] "GET /a\x22 HTTP/1.1" 200 5 "-" "a \"b\" \\" "192.0.2.1""#,
        r#"2001:db8::1|GET|/a"|192.0.2.1|a "b" \"#,
    ),
    (
        r#"shop:443 192.0.2.1 - - [01/Jan/2027:00:00:01 +0000] "GET /" 200 -"#,
        "192.0.2.1|GET|/|shop",
    ),
    (r#"192.0.2.1 - - [01/Jan/2027:00:00:01 +0000] "\x16\x03 \x01" 400 0 "-" "-""#, NOT_HTTP),
    (
        r#"192.0.2.1 - - [32/Jan/2027:00:00:01 +0000] "GET / HTTP/1.1" 200 0"#,
        "its time cannot be read",
    ),
    (
        r#"[pod/a] {"time":"x","START_TIME":"1798761601.5","method":"GET","path":"\/a",":authority":"shop","user_agent":null,"duration":7.0,"x":[{}]}"#,
        "7.0|GET|/a|shop",
    ),
    (
        r#"{"start_time":"1798761601","method":null,"downstream_remote_address":"192.0.2.1:1"}"#,
        NOT_HTTP,
    ),
    (r#"{"time":"2027-01-01T00:00:01Z","message":"starting"}"#, UNKNOWN_FORMAT),
    (r#"{"path":"/"} {"#, "it is not one whole JSON object"),
    (
        r#"{"time":"2027-01-01T00:00:01Z","domain":"d","descriptors":[{"entries":[],"cost":2,"refund":true,"limit":{"amount":1,"period_seconds":2592000}}]}"#,
        "Refund(2) per month",
    ),
];

#[test]
fn what_each_line_gives() {
    for (line, expected) in LINES {
        assert_eq!(read(line), expected, "{line}");
    }
}

#[test]
fn a_line_that_is_cut_anywhere_is_read_or_has_a_reason() {
    for (line, _) in LINES {
        for (at, _) in line.char_indices() {
            assert!(!read(&line[..at]).is_empty() && !read(&line[at..]).is_empty());
        }
    }
}

#[test]
fn times_in_any_zone() {
    for (text, millis, has_zone) in [
        ("2027-01-01T00:00:01.123456Z", 123, true),
        ("2027-01-01T05:30:01.123+05:30", 123, true),
        ("2026-12-31T16:00:01.123-0800", 123, true),
        ("2027-01-01 00:00:01", 0, false),
        ("01/Jan/2027:05:45:01 +0545", 0, true),
        ("1798761601.123", 123, true),
        ("1798761601123", 123, true),
        ("1798761601123456789", 123, true),
    ] {
        assert_eq!(
            time::parse(text),
            Some((Timestamp(1_798_761_601_000 + millis), has_zone)),
            "{text}"
        );
    }
    for text in ["", "12", "NaN", "1969-01-01T00:00:00Z", "9999-01-01T00:00:00Z", "01/02/2027"] {
        assert_eq!(time::parse(text), None);
    }
}

#[test]
fn lines_are_numbered_and_bounded_whatever_their_endings_and_encoding() {
    let text = format!("\u{feff}é\r\n\r\nb\r{}\n \nc", "x".repeat(MAX_LINE_BYTES * 2));
    let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [text.as_bytes(), &utf16] {
        let mut lines = Lines::new(bytes).unwrap();
        let all = std::iter::from_fn(|| {
            lines.advance().unwrap().then(|| (lines.number, lines.line().len()))
        });
        assert_eq!(all.collect::<Vec<_>>(), [(1, 2), (3, 1), (4, MAX_LINE_BYTES + 1), (6, 1)]);
    }
    assert!(Lines::new(&b"BZh9"[..]).is_err());
}
