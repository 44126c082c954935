//! How requests are counted and answered.

use std::sync::Arc;

use clap::{Args, ValueEnum};
use http::HeaderName;

use super::store::StoreFlags;
use crate::limiter::{HeaderNames, Options, ReplyOptions, ResponseHeaders};
use crate::policy::{Identities, Secrets};

#[derive(Args)]
#[command(next_help_heading = "Decisions")]
pub struct Decisions {
    /// Whether fixed windows count denied requests.
    #[arg(long, default_value = "true")]
    count_denied: bool,
    /// Count a cost above 1 even when it does not fit, as costs that come after the response need.
    #[arg(long)]
    overdraft: bool,
    /// Count and report as usual, but allow every request.
    #[arg(long)]
    shadow: bool,
    /// Put every rule in quota mode: deny a request only when all of its quota groups are over.
    #[arg(long)]
    quota_mode: bool,
    /// Which headers Envoy adds to its response.
    #[arg(long, value_name = "STYLE", default_value = "off", ignore_case = true)]
    response_headers: HeaderStyle,
    /// The name of the limit header in the `ratelimit` style.
    #[arg(long, value_name = "NAME", default_value = "RateLimit-Limit", value_parser = header_name)]
    limit_header: String,
    /// The name of the remaining header in the `ratelimit` style.
    #[arg(long, value_name = "NAME", default_value = "RateLimit-Remaining", value_parser = header_name)]
    remaining_header: String,
    /// The name of the reset header in the `ratelimit` style.
    #[arg(long, value_name = "NAME", default_value = "RateLimit-Reset", value_parser = header_name)]
    reset_header: String,
    /// Have Envoy add a limit and a remaining header for each unit to its response, such as RateLimit-Remaining-Minutes.
    #[arg(long)]
    per_unit_headers: bool,
    /// Have Envoy add the three headers of the `ratelimit` style to the request that goes upstream.
    #[arg(long)]
    request_headers: bool,
    /// The name of that limit header.
    #[arg(long, value_name = "NAME", default_value = "RateLimit-Limit", value_parser = header_name)]
    request_limit_header: String,
    /// The name of that remaining header.
    #[arg(long, value_name = "NAME", default_value = "RateLimit-Remaining", value_parser = header_name)]
    request_remaining_header: String,
    /// The name of that reset header.
    #[arg(long, value_name = "NAME", default_value = "RateLimit-Reset", value_parser = header_name)]
    request_reset_header: String,
    /// Return the request and its rules' `metadata` to Envoy as dynamic metadata.
    #[arg(long)]
    dynamic_metadata: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum HeaderStyle {
    /// None.
    Off,
    /// RateLimit-Limit, -Remaining and -Reset (in seconds), as envoyproxy/ratelimit sends them.
    Ratelimit,
    /// X-RateLimit-Limit, -Remaining and -Reset (a Unix time); when denied, Retry-After and a JSON body.
    XRatelimit,
}

fn header_name(text: &str) -> Result<String, &'static str> {
    HeaderName::try_from(text).map(|_| text.to_owned()).map_err(|_| "this is not a header name")
}

impl Decisions {
    pub fn options(&self, store: &StoreFlags) -> Options {
        Options {
            store_timeout: store.store_timeout,
            on_store_error: store.fallback(),
            count_denied: self.count_denied,
            overdraft: self.overdraft,
            shadow: self.shadow,
            quota_mode: self.quota_mode,
        }
    }

    pub fn reply_options(&self, identities: Identities, secrets: Arc<Secrets>) -> ReplyOptions {
        let response_headers = match self.response_headers {
            HeaderStyle::Off => ResponseHeaders::Off,
            HeaderStyle::XRatelimit => ResponseHeaders::XRateLimit,
            HeaderStyle::Ratelimit => ResponseHeaders::Named(HeaderNames {
                limit: self.limit_header.clone(),
                remaining: self.remaining_header.clone(),
                reset: self.reset_header.clone(),
            }),
        };
        ReplyOptions {
            identities,
            secrets,
            response_headers,
            per_unit_headers: self.per_unit_headers,
            request_headers: self.request_headers.then(|| HeaderNames {
                limit: self.request_limit_header.clone(),
                remaining: self.request_remaining_header.clone(),
                reset: self.request_reset_header.clone(),
            }),
            dynamic_metadata: self.dynamic_metadata,
        }
    }
}
