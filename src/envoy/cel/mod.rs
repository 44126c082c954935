//! Checks a CEL expression as Envoy does when it starts: its syntax, its depth and the functions
//! that it calls. Nothing is evaluated, and Envoy checks no types either.

mod token;

use std::iter::Peekable;
use std::vec;

use token::Token;

use crate::policy::re2;

const MAX_DEPTH: usize = 32;
const MAX_REGEX_PROGRAM_SIZE: usize = 100;
const TOO_DEEP: &str = "it is nested too deep";
const RESERVED: &str = "as break const continue else for function if import let loop namespace package return var void while";
/// The operators are in order of precedence, from the loosest to the tightest.
const BINARY_OPERATORS: [&[&str]; 5] =
    [&["||"], &["&&"], &["==", "!=", "<", "<=", ">", ">=", "in"], &["+", "-"], &["*", "/", "%"]];

pub fn check(expression: &str) -> Result<(), String> {
    let parse = || {
        let tokens = token::tokens(expression)?.into_iter().peekable();
        let mut parser = Parser { tokens, open_expressions: 0 };
        parser.expression()?;
        match parser.tokens.next() {
            None => Ok(()),
            extra => Err(unexpected(extra)),
        }
    };
    parse().map_err(|cause: String| format!("Envoy refuses the CEL expression, since {cause}"))
}

/// What the checks need to know of a part of the expression.
struct Part {
    depth: usize,
    kind: Kind,
}

#[derive(PartialEq)]
enum Kind {
    Text(String),
    Name(String),
    Field,
    Other,
}

impl Part {
    fn leaf(kind: Kind) -> Self {
        Self { depth: 1, kind }
    }

    fn above(parts: &[Self], kind: Kind) -> Result<Self, String> {
        let depth = 1 + parts.iter().map(|part| part.depth).max().unwrap_or(0);
        if depth > MAX_DEPTH { Err(TOO_DEEP.into()) } else { Ok(Self { depth, kind }) }
    }
}

struct Parser<'a> {
    tokens: Peekable<vec::IntoIter<Token<'a>>>,
    open_expressions: usize,
}

impl Parser<'_> {
    fn eat(&mut self, symbol: &str) -> bool {
        self.tokens
            .next_if(|token| matches!(token, Token::Symbol(next) if *next == symbol))
            .is_some()
    }

    fn expect(&mut self, symbol: &str) -> Result<(), String> {
        if self.eat(symbol) { Ok(()) } else { Err(format!("a `{symbol}` is missing")) }
    }

    fn expression(&mut self) -> Result<Part, String> {
        self.open_expressions += 1;
        if self.open_expressions > MAX_DEPTH {
            return Err(TOO_DEEP.into());
        }
        let mut part = self.binary(0)?;
        if self.eat("?") {
            let if_true = self.binary(0)?;
            self.expect(":")?;
            part = Part::above(&[part, if_true, self.expression()?], Kind::Other)?;
        }
        self.open_expressions -= 1;
        Ok(part)
    }

    fn binary(&mut self, level: usize) -> Result<Part, String> {
        let Some(operators) = BINARY_OPERATORS.get(level) else { return self.unary() };
        // A chain of `||` or of `&&` is one level deep, however long it is.
        let is_flat = level < 2;
        let mut operands = vec![self.binary(level + 1)?];
        while operators.iter().any(|operator| self.eat(operator)) {
            operands.push(self.binary(level + 1)?);
            if !is_flat {
                operands = vec![Part::above(&operands, Kind::Other)?];
            }
        }
        if operands.len() == 1 {
            Ok(operands.remove(0))
        } else {
            Part::above(&operands, Kind::Other)
        }
    }

    fn unary(&mut self) -> Result<Part, String> {
        let Some(sign) = ["!", "-"].into_iter().find(|sign| self.eat(sign)) else {
            return self.member();
        };
        while self.eat(sign) {}
        Part::above(&[self.member()?], Kind::Other)
    }

    fn member(&mut self) -> Result<Part, String> {
        let mut part = self.primary()?;
        loop {
            part = if self.eat("[") {
                let index = self.expression()?;
                self.expect("]")?;
                Part::above(&[part, index], Kind::Other)?
            } else if self.eat(".") {
                match self.tokens.next() {
                    Some(Token::Name(name)) if self.eat("(") => self.call(Some(part), name)?,
                    Some(Token::Name(_) | Token::QuotedName) => Part::above(&[part], Kind::Field)?,
                    other => return Err(unexpected(other)),
                }
            } else {
                return Ok(part);
            };
        }
    }

    fn primary(&mut self) -> Result<Part, String> {
        match self.tokens.next() {
            Some(Token::Constant) => Ok(Part::leaf(Kind::Other)),
            Some(Token::Text(text)) => Ok(Part::leaf(Kind::Text(text))),
            Some(Token::Name(name)) if RESERVED.split(' ').any(|word| word == name) => {
                Err(format!("`{name}` is a reserved word"))
            }
            Some(Token::Name(name)) if self.eat("(") => self.call(None, name),
            Some(Token::Name(name)) => Ok(Part::leaf(Kind::Name(name.into()))),
            Some(Token::Symbol("(")) => {
                let inner = self.expression()?;
                self.expect(")")?;
                Ok(inner)
            }
            Some(Token::Symbol("[")) => Part::above(&self.items("]")?, Kind::Other),
            Some(Token::Symbol("{")) => Part::above(&self.items("}")?, Kind::Other),
            other => Err(unexpected(other)),
        }
    }

    /// Reads a call's arguments, a list's items, or a map's keys and values.
    fn items(&mut self, end: &str) -> Result<Vec<Part>, String> {
        let mut items = Vec::new();
        // A list or a map may end with a comma, and a call may not.
        while !((items.is_empty() || end != ")") && self.eat(end)) {
            items.push(self.expression()?);
            if end == "}" {
                self.expect(":")?;
                items.push(self.expression()?);
            }
            if !self.eat(",") {
                self.expect(end)?;
                break;
            }
        }
        Ok(items)
    }

    fn call(&mut self, receiver: Option<Part>, name: &str) -> Result<Part, String> {
        let mut parts = self.items(")")?;
        let is_known = match (name, &receiver, &parts[..]) {
            ("has", None, [argument]) if argument.kind != Kind::Field => {
                return Err("`has` takes a field, as in has(request.referer)".into());
            }
            (
                "int" | "uint" | "double" | "bool" | "bytes" | "duration" | "timestamp",
                None,
                [_],
            )
            | ("size" | "has" | "dyn" | "type", None, [_])
            | ("size", Some(_), [])
            | ("matches" | "contains" | "startsWith" | "endsWith", None, [_, _])
            | ("matches" | "contains" | "startsWith" | "endsWith", Some(_), [_])
            | ("getFullYear" | "getMonth" | "getDate" | "getHours", Some(_), [] | [_])
            | ("getDayOfYear" | "getDayOfMonth" | "getDayOfWeek", Some(_), [] | [_])
            | ("getMinutes" | "getSeconds" | "getMilliseconds", Some(_), [] | [_]) => true,
            ("extract", Some(module), [_, _, _])
            | ("capture" | "captureN", Some(module), [_, _]) => {
                module.kind == Kind::Name("re".into())
            }
            _ => false,
        };
        if !is_known {
            return Err(format!("it has no function `{name}` that takes these arguments"));
        }
        if let ("matches", Some(Part { kind: Kind::Text(regex), .. })) = (name, parts.last()) {
            let regex = re2::parse(regex).map_err(|why| format!("a regex in it has {why}"))?;
            if regex.program_size > MAX_REGEX_PROGRAM_SIZE {
                return Err("a regex in it is too large".into());
            }
        }
        parts.extend(receiver);
        Part::above(&parts, Kind::Other)
    }
}

fn unexpected(token: Option<Token<'_>>) -> String {
    match token {
        None => "it ends too soon".into(),
        Some(Token::Symbol(text) | Token::Name(text)) => format!("`{text}` is out of place"),
        Some(_) => "a value is out of place".into(),
    }
}
