//! What went wrong with a call, and what to do about it.

use http::{HeaderMap, StatusCode, header};
use serde_json::Value;

const WHICH_PORT: &str = "give --server the address of Weir's --http-addr (port 8080 by default)";

/// What the wording of a failure depends on.
pub struct CallContext<'a> {
    pub server: &'a str,
    pub has_token: bool,
    pub is_change: bool,
}

impl CallContext<'_> {
    pub fn unanswered(&self, error: reqwest::Error) -> anyhow::Error {
        let server = self.server;
        let uncertainty_note = self.uncertainty_note();
        let (is_connect, is_timeout) = (error.is_connect(), error.is_timeout());
        // The URL may hold an API key.
        let cause = anyhow::Error::from(error.without_url()).root_cause().to_string();
        let is_tls = server.starts_with("https:");
        anyhow::Error::msg(if is_connect && cause.contains("certificate") {
            format!(
                "cannot trust {server}: {cause}; give its CA with --server-ca, and use a name that \
                 its certificate has"
            )
        } else if is_connect && is_tls && cause.contains("corrupt message") {
            format!("{server} does not speak TLS; use http://, and {WHICH_PORT}")
        } else if is_connect {
            format!("cannot reach {server}: {cause}; check that Weir is running, and {WHICH_PORT}")
        } else if is_timeout {
            format!("{server} did not answer in time; try another replica{uncertainty_note}")
        } else {
            let tls = if is_tls { "" } else { "; if it serves TLS, use https://" };
            format!(
                "{server} gave no HTTP answer ({cause}); if that is the gRPC port, \
                 {WHICH_PORT}{tls}{uncertainty_note}"
            )
        })
    }

    pub fn refused(&self, status: StatusCode, headers: &HeaderMap, body: &Value) -> String {
        let server = self.server;
        let Some(cause) = body["error_description"].as_str() else {
            return match headers.get(header::LOCATION).and_then(|to| to.to_str().ok()) {
                Some(to) => format!("{server} redirects to {to}; give --server that address"),
                None if status == StatusCode::HTTP_VERSION_NOT_SUPPORTED => {
                    format!("{server} does not take HTTP/1; if that is the gRPC port, {WHICH_PORT}")
                }
                None => format!("{server} answered {status}, but not as Weir does; {WHICH_PORT}"),
            };
        };
        match status.as_u16() {
            401 if self.has_token => format!(
                "{server} does not know this token; give one from its own --admin-token or \
                 --admin-token-file"
            ),
            401 => format!(
                "{server} needs its admin token; give --admin-token or --admin-token-file, or set \
                 WEIR_ADMIN_TOKEN"
            ),
            404 | 405 if cause == "there is no such route" || status == 405 => format!(
                "{server} has no route for this command; upgrade it if it is older than this weir \
                 ({}), or else {WHICH_PORT}",
                env!("CARGO_PKG_VERSION")
            ),
            // The server has named the remedy, and it is not to wait.
            503 if cause.contains("; give ") => format!("{cause}{}", self.uncertainty_note()),
            503 => format!(
                "{cause}; check the server's store and try again{}",
                self.uncertainty_note()
            ),
            _ => cause.into(),
        }
    }

    fn uncertainty_note(&self) -> &'static str {
        if self.is_change { "; the change may have been made" } else { "" }
    }
}
