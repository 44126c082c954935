//! Finds what Weir's regexes allow and Envoy's RE2 does not.

use regex_syntax::ast::parse::Parser;
use regex_syntax::ast::{
    self, Ast, Flag, HexLiteralKind, LiteralKind, RepetitionKind, RepetitionRange,
};

const MAX_REPEAT: u32 = 1000;

pub fn check(source: &str) -> Result<&str, String> {
    // What does not parse as it stands uses syntax that is RE2's own.
    let lacking = Parser::new().parse(source).ok().and_then(|ast| ast::visit(&ast, Lacking).err());
    lacking.map_or(Ok(source), |what| {
        Err(format!("the regex {source:?} cannot be written for Envoy, whose RE2 has no {what}"))
    })
}

struct Lacking;

impl ast::Visitor for Lacking {
    type Output = ();
    type Err = &'static str;

    fn finish(self) -> Result<(), Self::Err> {
        Ok(())
    }

    fn visit_pre(&mut self, ast: &Ast) -> Result<(), Self::Err> {
        let flags = match ast {
            Ast::Repetition(repetition) => match repetition.op.kind {
                RepetitionKind::Range(
                    RepetitionRange::Exactly(count)
                    | RepetitionRange::AtLeast(count)
                    | RepetitionRange::Bounded(_, count),
                ) if count > MAX_REPEAT => {
                    return Err("repetition above 1000");
                }
                _ => None,
            },
            Ast::Literal(literal) => match &literal.kind {
                LiteralKind::HexFixed(kind) | LiteralKind::HexBrace(kind)
                    if *kind != HexLiteralKind::X =>
                {
                    return Err(r"\u escape");
                }
                _ => None,
            },
            Ast::Flags(set) => Some(&set.flags),
            Ast::Group(group) => group.flags(),
            _ => None,
        };
        let is_set = |flag| flags.is_some_and(|flags| flags.flag_state(flag).is_some());
        if [Flag::IgnoreWhitespace, Flag::Unicode, Flag::CRLF].into_iter().any(is_set) {
            Err("x, u or R flag")
        } else {
            Ok(())
        }
    }
}
