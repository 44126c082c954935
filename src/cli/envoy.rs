//! `weir envoy`.

use std::net::SocketAddr;
use std::process::ExitCode;

use clap::Args;

use super::{Input, note, print};
use crate::envoy::{self, HostPort};

#[derive(Args)]
pub struct Envoy {
    #[command(flatten)]
    input: Input,
    /// The service that Envoy proxies to.
    #[arg(long, value_name = "HOST:PORT", required_unless_present = "fragment")]
    upstream: Option<HostPort>,
    /// Where Envoy listens.
    #[arg(long, value_name = "IP:PORT", default_value = "127.0.0.1:10000")]
    listen: SocketAddr,
    /// Where Envoy finds Weir's gRPC port.
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:8081")]
    rls: HostPort,
    /// Print only the filter, cluster and rate_limits, to paste into a config of your own.
    #[arg(long)]
    fragment: bool,
    /// Turn off Envoy's own x-ratelimit headers, for a server that runs with --response-headers.
    #[arg(long)]
    no_headers: bool,
}

impl Envoy {
    pub fn run(&self) -> anyhow::Result<ExitCode> {
        let policy = self.input.whole_policy()?;
        let is_fed = |domain: &str| {
            policy
                .resources()
                .iter()
                .any(|resource| *resource.domain == *domain && !resource.actions.is_empty())
        };
        for resource in policy
            .resources()
            .iter()
            .filter(|resource| resource.actions.is_empty() && !is_fed(&resource.domain))
        {
            note(&format!(
                "warning: {}: {} has no actions, so Envoy will send it nothing",
                resource.origin, resource.name
            ));
        }
        let options = envoy::Options { rls: self.rls.clone(), headers: !self.no_headers };
        print(&match self.upstream.as_ref().filter(|_| !self.fragment) {
            Some(upstream) => envoy::bootstrap(&policy, self.listen, upstream, &options)?,
            None => envoy::fragment(&policy, &options)?,
        })?;
        Ok(ExitCode::SUCCESS)
    }
}
