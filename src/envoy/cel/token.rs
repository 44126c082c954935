//! Cuts a CEL expression into tokens.

use std::sync::LazyLock;

use regex::Regex;

/// The longer symbols come first, so that `<=` is not taken for `<`.
const SYMBOLS: &str = "== != <= >= && || < > + - * / % ! ? : . , ( ) [ ] { }";

static NUMBER: LazyLock<Option<Regex>> = LazyLock::new(|| {
    let real = r"[0-9]*\.[0-9]+(?:[eE][+-]?[0-9]+)?|[0-9]+[eE][+-]?[0-9]+";
    Regex::new(&format!("^(?:{real}|0x([0-9a-fA-F]+)([uU])?|([0-9]+)([uU])?)")).ok()
});

#[derive(Debug, PartialEq)]
pub enum Token<'a> {
    /// An operator or a bracket. `in` is one too.
    Symbol(&'a str),
    Name(&'a str),
    /// A field's name in backquotes.
    QuotedName,
    Text(String),
    /// A number, `true`, `false` or `null`.
    Constant,
}

pub fn tokens(expression: &str) -> Result<Vec<Token<'_>>, String> {
    let mut tokens = Vec::new();
    let mut rest = expression.trim_ascii_start();
    while !rest.is_empty() && !rest.starts_with("//") {
        let (token, after) = next(rest)?;
        tokens.push(token);
        rest = after.trim_ascii_start();
    }
    Ok(tokens)
}

/// Gives the first token and the text after it.
fn next(text: &str) -> Result<(Token<'_>, &str), String> {
    if let Some(number) = NUMBER.as_ref().and_then(|number| number.captures(text)) {
        for (digits, unsigned, radix) in [(1, 2, 16), (3, 4, 10)] {
            let Some(digits) = number.get(digits) else { continue };
            let most = if number.get(unsigned).is_some() { u64::MAX } else { i64::MAX as u64 };
            if !u64::from_str_radix(digits.as_str(), radix).is_ok_and(|value| value <= most) {
                return Err("a number in it is too large".into());
            }
        }
        return Ok((Token::Constant, &text[number[0].len()..]));
    }
    let end = text.find(|c: char| !c.is_ascii_alphanumeric() && c != '_').unwrap_or(text.len());
    let (word, after) = text.split_at(end);
    let prefix = word.to_ascii_lowercase();
    if after.starts_with(['\'', '"']) && ["", "r", "b", "br"].contains(&&*prefix) {
        return quoted(after, prefix.contains('r'), prefix.contains('b'));
    }
    match word {
        "" => {}
        "in" => return Ok((Token::Symbol(word), after)),
        "true" | "false" | "null" => return Ok((Token::Constant, after)),
        _ => return Ok((Token::Name(word), after)),
    }
    if let Some((name, after)) = text.strip_prefix('`').and_then(|rest| rest.split_once('`'))
        && !name.is_empty()
        && name.chars().all(|c| c.is_ascii_alphanumeric() || "_.-/ ".contains(c))
    {
        return Ok((Token::QuotedName, after));
    }
    match SYMBOLS.split(' ').find(|symbol| text.starts_with(symbol)) {
        Some(symbol) => Ok((Token::Symbol(symbol), &text[symbol.len()..])),
        None => Err(format!("{:?} is no operator", text.chars().next().unwrap_or_default())),
    }
}

fn quoted(text: &str, is_raw: bool, is_bytes: bool) -> Result<(Token<'_>, &str), String> {
    let is_triple = text.starts_with("'''") || text.starts_with(r#"""""#);
    let (quote, mut rest) = text.split_at(if is_triple { 3 } else { 1 });
    let mut value = String::new();
    loop {
        if let Some(after) = rest.strip_prefix(quote) {
            return Ok((Token::Text(value), after));
        }
        let mut c = rest.chars().next().ok_or("a quote in it is not closed")?;
        rest = &rest[c.len_utf8()..];
        if c == '\\' && !is_raw {
            (c, rest) = escape(rest, is_bytes)
                .ok_or(r"a `\` in it starts no escape; write `\\`, or use a raw string, r'…'")?;
        }
        value.push(c);
    }
}

/// Reads an escape, from after its backslash.
fn escape(text: &str, is_bytes: bool) -> Option<(char, &str)> {
    let (digits, radix) = match text.bytes().next()? {
        b'x' | b'X' => (1..3, 16),
        b'u' if !is_bytes => (1..5, 16),
        b'U' if !is_bytes => (1..9, 16),
        b'0'..=b'3' => (0..3, 8),
        letter => {
            let index = br#"abfnrtv\'"?`"#.iter().position(|known| *known == letter)?;
            return Some((b"\x07\x08\x0c\n\r\t\x0b\\'\"?`"[index].into(), &text[1..]));
        }
    };
    let code = text.get(digits.clone()).filter(|code| code.chars().all(|c| c.is_digit(radix)))?;
    Some((char::from_u32(u32::from_str_radix(code, radix).ok()?)?, &text[digits.end..]))
}
