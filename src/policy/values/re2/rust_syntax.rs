//! Reads a pattern that RE2 refuses in the wider syntax of Rust's regexes, so that a config that
//! relies on it still loads.

use regex_syntax::ParserBuilder;
use regex_syntax::hir::Hir;

/// Returns the pattern, and whether it works on characters. It does so only if it makes no sense on
/// bytes, like `\p{Letter}`, or if it has the `(?u)` flag.
pub fn parse(source: &str) -> Option<(Hir, bool)> {
    let source = escape_literals(source);
    [false, true].into_iter().find_map(|unicode| {
        let mut parser =
            ParserBuilder::new().unicode(unicode).utf8(false).dot_matches_new_line(true).build();
        let hir = parser.parse(&source).ok()?;
        let is_unicode = unicode || hir.properties().is_utf8();
        Some((hir, is_unicode))
    })
}

/// Escapes what RE2 takes literally and Rust's parser would refuse: `\Q…\E`, and a brace that starts
/// no repetition, as in `/users/{id}`.
fn escape_literals(source: &str) -> String {
    let (mut out, mut rest) = (String::new(), source);
    while let Some(at) = rest.find(['\\', '{']) {
        out += &rest[..at];
        rest = &rest[at..];
        if let Some(quoted) = rest.strip_prefix(r"\Q") {
            let (literal, after) = quoted.split_once(r"\E").unwrap_or((quoted, ""));
            out += &regex_syntax::escape(literal);
            rest = after;
            continue;
        }
        let length = match rest.as_bytes() {
            [b'\\', b'p' | b'P' | b'x' | b'u' | b'U', b'{', ..] => 3,
            [b'\\', b'\\' | b'{', ..] => 2,
            [b'{', next, ..] if !next.is_ascii_digit() => {
                out.push('\\');
                1
            }
            _ => 1,
        };
        out += &rest[..length];
        rest = &rest[length..];
    }
    out + rest
}
