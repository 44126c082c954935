//! `weir explain`, which shows the rules that a request would match.

use std::net::IpAddr;
use std::process::ExitCode;

use clap::Args;
use serde_json::Value;

use super::inputs::{ConfigFiles, EnvoyFiles};
use super::{UsageError, print};
use crate::analysis::{Explanation, SentDescriptor, Verdict, explain_descriptors, explain_http};
use crate::config::one_line;
use crate::envoy::{Gateway, SampleRequest, parse_headers};
use crate::policy::{MetadataSource, Policy, Secrets};

#[derive(Args)]
pub struct Explain {
    #[command(flatten)]
    input: ConfigFiles,
    #[command(flatten)]
    envoy: EnvoyFiles,
    /// The request's method.
    #[arg(
        short = 'X',
        long = "request",
        alias = "method",
        value_name = "METHOD",
        default_value = "GET"
    )]
    method: String,
    /// The request's path, with any query.
    #[arg(long, value_name = "PATH", default_value = "/")]
    path: String,
    /// A header, as 'name: value'. Repeat for more.
    #[arg(short = 'H', long, value_name = "HEADER")]
    header: Vec<String>,
    /// A header of the response, for a cost that comes from one.
    #[arg(long, value_name = "HEADER")]
    response_header: Vec<String>,
    /// How many proxies before Envoy add to x-forwarded-for, as for `weir envoy`.
    #[arg(long, value_name = "N", default_value_t = 0, conflicts_with = "envoy_config")]
    trusted_hops: u32,
    /// The address that connects to Envoy.
    #[arg(long, value_name = "IP", default_value = "127.0.0.1")]
    remote_address: IpAddr,
    /// Envoy's own cluster, unless its config names one. The default is `gateway`.
    #[arg(long, value_name = "NAME")]
    source_cluster: Option<String>,
    /// The cluster that the request is routed to, unless its route names one. The default is `upstream`.
    #[arg(long, value_name = "NAME")]
    destination_cluster: Option<String>,
    /// Dynamic metadata, as NAMESPACE:KEY:KEY=VALUE. The value is text, or a JSON object.
    #[arg(long, value_name = "ENTRY", value_parser = metadata_entry)]
    metadata: Vec<(Vec<String>, Value)>,
    /// The route's metadata, in the same form.
    #[arg(long, value_name = "ENTRY", value_parser = metadata_entry)]
    route_metadata: Vec<(Vec<String>, Value)>,
    /// Explain this descriptor in place of a request, as key=value,key=value. Repeat for more.
    #[arg(long, value_name = "ENTRIES", conflicts_with_all = ["method", "path", "header", "response_header", "trusted_hops", "remote_address", "metadata", "route_metadata"])]
    descriptor: Vec<String>,
    /// The domain of --descriptor, where the files have more than one.
    #[arg(long, value_name = "NAME", requires = "descriptor")]
    domain: Option<String>,
    /// Print JSON.
    #[arg(long)]
    json: bool,
}

impl Explain {
    pub fn run(&self) -> anyhow::Result<ExitCode> {
        let policy = self.input.whole_policy(&self.envoy)?;
        let gateway = self.envoy.gateway(&policy, self.trusted_hops)?;
        let explanation = self.explain(&policy, &gateway).map_err(UsageError)?;
        print(&if self.json {
            serde_json::to_string_pretty(&explanation)? + "\n"
        } else {
            describe(&explanation)
        })?;
        Ok(ExitCode::SUCCESS)
    }

    fn explain(&self, policy: &Policy, gateway: &Gateway) -> Result<Explanation, String> {
        if !self.descriptor.is_empty() {
            return explain_descriptors(
                policy,
                self.domain.as_deref(),
                &self.descriptor,
                &Secrets::none(),
            );
        }
        let mut metadata = Vec::new();
        for (source, entries) in [
            (MetadataSource::Dynamic, &self.metadata),
            (MetadataSource::RouteEntry, &self.route_metadata),
        ] {
            metadata.extend(entries.iter().cloned().map(|(path, value)| (source, path, value)));
        }
        let request = SampleRequest {
            method: self.method.clone(),
            path: self.path.clone(),
            headers: parse_headers(&self.header)?,
            response_headers: parse_headers(&self.response_header)?,
            remote_address: self.remote_address,
            source_cluster: self.source_cluster.clone(),
            destination_cluster: self.destination_cluster.clone(),
            metadata,
            cost: None,
        };
        explain_http(policy, gateway, &request, &self.envoy.secrets())
    }
}

fn metadata_entry(text: &str) -> Result<(Vec<String>, Value), String> {
    let (path, value) = text.split_once('=').ok_or("expected NAMESPACE:KEY=VALUE")?;
    let value = if value.starts_with('{') {
        serde_json::from_str(value).map_err(|error| error.to_string())?
    } else {
        value.into()
    };
    Ok((path.splitn(64, ':').map(Into::into).collect(), value))
}

pub fn describe(explanation: &Explanation) -> String {
    let sent = explanation.descriptors.iter().flat_map(describe_descriptor);
    let not_sent = |unknown| {
        let lists = explanation.not_sent.iter().filter(move |list| list.unknown == unknown);
        lists.flat_map(|list| {
            [
                format!("  {}: [{}]  ({})", list.resource, list.actions, list.source),
                format!("    {}", list.reason),
            ]
        })
    };
    let script = explanation.script.iter().map(|name| {
        format!("the filter `{name}` runs first, and may change the request; give it as that filter leaves it")
    });
    let unknown: Vec<String> =
        explanation.unknown.iter().cloned().chain(script).map(|line| format!("  {line}")).collect();
    let (no_rules, other_rules) = if unknown.is_empty() && not_sent(true).next().is_none() {
        ("  none, so this request is not limited", "Rules that do not apply")
    } else {
        ("  none that Weir can be sure of", "Other rules")
    };
    let rules = |applies| {
        explanation.rules.iter().filter(move |rule| rule.applies == applies).flat_map(describe_rule)
    };
    let more =
        (explanation.more_rules > 0).then(|| format!("  and {} more", explanation.more_rules));

    let sections: [(&str, Vec<String>, Option<&str>); 7] = [
        ("Route", explanation.route.iter().map(|line| format!("  {line}")).collect(), None),
        ("What Weir cannot tell", unknown, None),
        ("Descriptors sent", sent.collect(), Some("  none")),
        ("Descriptors not sent", not_sent(false).collect(), None),
        ("Descriptors that may be sent", not_sent(true).collect(), None),
        ("Rules that apply", rules(true).collect(), Some(no_rules)),
        (other_rules, rules(false).chain(more).collect(), None),
    ];
    let section = |(title, lines, if_empty): (&str, Vec<String>, Option<&str>)| {
        let lines = if lines.is_empty() { vec![if_empty?.to_owned()] } else { lines };
        Some(lines.iter().fold(format!("{title}\n"), |text, line| text + &one_line(line) + "\n"))
    };
    sections.into_iter().filter_map(section).collect::<Vec<_>>().join("\n")
}

fn describe_descriptor(sent: &SentDescriptor) -> Vec<String> {
    let entries: Vec<String> =
        sent.entries.iter().map(|entry| format!("{}={}", entry.key, entry.value)).collect();
    let mut lines = vec![format!("  {}: {}", sent.domain, entries.join(", "))];
    if let Some(limit) = &sent.limit_override {
        lines.push(format!("    with its own limit of {limit}"));
    }
    match sent.cost {
        Some(0) if sent.ends_leases => lines.push("    costs 0".into()),
        Some(0) if sent.notes.is_empty() => lines.push("    is only a check (a cost of 0)".into()),
        Some(0) => lines.push("    is a check (a cost of 0)".into()),
        Some(cost) => lines.push(format!("    costs {cost}")),
        None => {}
    }
    if sent.after_response {
        lines.push("    after the response, so it cannot deny".into());
    }
    lines.extend(sent.notes.iter().map(|note| format!("    {note}")));
    lines.extend(sent.reaches.iter().map(|rule| format!("    reaches {rule}")));
    if let Some(reason) = &sent.reason {
        lines.push(format!("    reaches no rule: {reason}"));
    }
    lines
}

fn describe_rule(rule: &Verdict) -> impl Iterator<Item = String> {
    let source =
        if rule.source.is_empty() { String::new() } else { format!("  ({})", rule.source) };
    let reason = rule.reason.iter().chain(&rule.notes).map(|reason| format!("    {reason}"));
    [format!("  {}: {}: {}{source}", rule.domain, rule.rule, rule.limit)].into_iter().chain(reason)
}
