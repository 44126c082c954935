//! Recognizes common log formats that Weir does not read, in order to say so.

use std::sync::LazyLock;

use regex::RegexSet;

use super::SkipReason;

const FORMATS: [(&str, SkipReason); 5] = [
    (
        r"^(https?|h2|grpcs|wss?) \d{4}-\d\d-\d\dT",
        "it is an AWS load balancer's log, which Weir does not read",
    ),
    (
        r"^#(Version|Fields|Software):|^\d{4}-\d\d-\d\d\t\d\d:",
        "it is a W3C log, such as CloudFront's, which Weir does not read",
    ),
    (
        r":\d+ \[\d\d/\w{3}/\d{4}:[\d:]{8}\.\d{3}\] ",
        "it is HAProxy's log, which Weir does not read",
    ),
    (r#"^([\w.]+=("[^"]*"|\S*) +){3}"#, "it is logfmt, which Weir does not read"),
    (
        r"^\{\s*$",
        "it starts JSON that spans lines, which Weir does not read; put an object on each line, as `jq -c` does",
    ),
];

pub fn name(line: &str) -> Option<SkipReason> {
    static SIGNS: LazyLock<Option<RegexSet>> =
        LazyLock::new(|| RegexSet::new(FORMATS.map(|(sign, _)| sign)).ok());
    let start = &line[..line.floor_char_boundary(200)];
    SIGNS.as_ref()?.matches(start).iter().next().map(|index| FORMATS[index].1)
}
