//! Puts a [`Miss`] into words. That is done only on demand, since a replay meets very many.

use super::{HttpRequest, Miss};
use crate::policy::Secrets;

impl Miss<'_> {
    /// Whether the gateway may well send the descriptor, and only Weir cannot work it out.
    pub fn is_unknown(self) -> bool {
        matches!(
            self,
            Self::Cel | Self::UnknownAction(_) | Self::UnknownCost(_) | Self::Ambiguous(_)
        )
    }

    pub fn reason(self, request: &HttpRequest, secrets: &Secrets) -> String {
        let cause = self.cause(request, secrets);
        if self.is_unknown() { format!("Weir cannot tell: {cause}") } else { cause }
    }

    fn cause(self, request: &HttpRequest, secrets: &Secrets) -> String {
        match self {
            Self::Header(name) => format!("header {name} is absent"),
            Self::Parameter(name) => format!("query parameter {name} is absent"),
            Self::Mismatch(matcher) => {
                let name = &matcher.name;
                match &request.values(name).collect::<Vec<_>>()[..] {
                    [] => Miss::Header(name).cause(request, secrets),
                    values => format!(
                        "header {name} is {:?}, and must be {}",
                        secrets.hide_under(name, &values.join(", ")),
                        secrets.hide_matcher(matcher)
                    ),
                }
            }
            Self::Match(headers) => {
                let all: Vec<String> = headers
                    .iter()
                    .map(|matcher| format!("{} is {}", matcher.name, secrets.hide_matcher(matcher)))
                    .collect();
                format!(
                    "header {}, and the action is for requests where that is not so",
                    all.join(" and ")
                )
            }
            Self::Metadata(from) => format!("metadata {from} holds no text"),
            Self::Cel => "only agentgateway can work out a `cel` action".into(),
            Self::UnknownAction(name) => format!("the action `{name}` is unknown"),
            Self::Cost(format) => format!("its cost {format} is not a number from 0 to a billion"),
            Self::UnknownCost(format) => format!("only Envoy can work out its cost {format}"),
            Self::Ambiguous(reason) => reason.into(),
        }
    }
}
