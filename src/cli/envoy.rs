//! `weir envoy`, which prints the Envoy config for a policy.

use std::net::SocketAddr;
use std::process::ExitCode;

use clap::Args;

use super::flags::secrets::SecretFlags;
use super::inputs::{ConfigFiles, EnvoyFiles};
use super::{note, print};
use crate::envoy::{self, HostPort};
use crate::policy::{Identities, Policy};

#[derive(Args)]
pub struct Envoy {
    #[command(flatten)]
    input: ConfigFiles,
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
    /// Have Envoy refuse requests when Weir errs or is late, in place of letting them through.
    #[arg(long)]
    failure_mode_deny: bool,
    /// How many proxies before Envoy add to x-forwarded-for, which then gives the client's address.
    #[arg(long, value_name = "N", default_value_t = 0)]
    trusted_hops: u32,
    #[command(flatten)]
    secrets: SecretFlags,
}

impl Envoy {
    pub fn run(&self) -> anyhow::Result<ExitCode> {
        let policy = self.input.whole_policy(&EnvoyFiles::default())?;
        let has_actions = |domain: &str| {
            policy
                .resources()
                .iter()
                .any(|resource| *resource.domain == *domain && !resource.actions.is_empty())
        };
        for resource in policy.resources().iter().filter(|resource| !has_actions(&resource.domain))
        {
            note(&format!(
                "warning: {}: {} has no actions, so Envoy will send it nothing",
                resource.origin, resource.name
            ));
        }
        warn_of_ignored_answers(&policy);
        let options = envoy::Options {
            rls: self.rls.clone(),
            headers: !self.no_headers,
            failure_mode_deny: self.failure_mode_deny,
            trusted_hops: self.trusted_hops,
            secrets: self.secrets.resolve(&Identities::default().api_key),
        };
        print(&match self.upstream.as_ref().filter(|_| !self.fragment) {
            Some(upstream) => envoy::bootstrap(&policy, self.listen, upstream, &options)?,
            None => envoy::fragment(&policy, &options)?,
        })?;
        Ok(ExitCode::SUCCESS)
    }
}

/// Envoy throws away the answer to a call after the response, so a rule needs one before it too.
fn warn_of_ignored_answers(policy: &Policy) {
    for (resource, domain) in policy.with_domains() {
        let known = resource.actions.iter().filter(|rate_limit| !rate_limit.has_unknown_action());
        for late in known.filter(|rate_limit| rate_limit.on_stream_done) {
            let mut rules = late.reach(domain);
            let peers = policy.resources().iter().filter(|other| other.domain == resource.domain);
            for early in peers
                .flat_map(|other| &other.actions)
                .filter(|rate_limit| !rate_limit.on_stream_done)
            {
                rules = &rules - &early.reach(domain);
            }
            if !rules.is_empty() {
                note(&format!(
                    "warning: {}: {}: this list counts but never denies; add the same one without `applyOnStreamDone`",
                    late.origin, resource.name
                ));
            }
        }
    }
}
