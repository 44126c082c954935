//! Reads a `RateLimitTest`: requests, and what the rules must do with them.

use std::time::Duration;

use crate::config::diagnostics::{closest, message};
use crate::config::fields::{Context, Fields, Result};
use crate::config::rules::leases::duration;
use crate::config::yaml::YamlNode;
use crate::envoy::{SampleRequest, is_header_name};
use crate::policy::{HitsAddend, MetadataSource, Origin};

pub const KIND: &str = "RateLimitTest";
const API_VERSION: &str = "weir/v1";
const MAX_TIMES: u32 = 1_000_000;
/// The memory store's clock ends in the year 2100.
const MAX_DAYS: u32 = 3650;

const CALL_FIELDS: &[&str] = &["times", "cost", "duration", "expect"];
const REQUEST_FIELDS: &[&str] = &[
    "method",
    "path",
    "headers",
    "remoteAddress",
    "metadata",
    "routeMetadata",
    "sourceCluster",
    "destinationCluster",
    "responseHeaders",
];

#[derive(Debug)]
pub struct Test {
    pub name: String,
    pub steps: Vec<TestStep>,
    pub origin: Origin,
}

#[derive(Debug)]
pub enum TestStep {
    Wait(Duration),
    Send(Box<Sending>),
}

/// One request, which is sent some number of times at one instant.
#[derive(Debug)]
pub struct Sending {
    pub subject: Subject,
    pub times: u32,
    /// How long each request lasts. Its leases end and its late costs come after that.
    pub duration: Duration,
    pub expect: Expectation,
    pub origin: Origin,
}

#[derive(Debug)]
pub enum Subject {
    Request(SampleRequest),
    Descriptors {
        domain: Option<String>,
        descriptors: Vec<String>,
        cost: Option<u64>,
        /// The cost that is reported for each descriptor when the request ends.
        late_cost: Option<u64>,
    },
}

#[derive(Debug, Default)]
pub struct Expectation {
    pub allowed: Option<u32>,
    /// The name or path of a rule that denies the requests or, if none is denied, applies to them.
    pub rule: Option<String>,
    pub unmatched: bool,
}

pub fn read<'a>(root: &'a YamlNode, context: &mut Context<'a>) -> Result<'a, Test> {
    let fields = Fields::strict(root, &[&["apiVersion", "kind", "metadata", "steps"]])?;
    fields.require("kind")?.choice("kind", &[(KIND, None, ())])?;
    fields.read("apiVersion", |node| node.choice("version", &[(API_VERSION, None, ())]))?;
    let name = fields.get("metadata").and_then(|metadata| metadata.peek_text("name"));
    let (mut steps, mut waited, mut expects) = (Vec::new(), Duration::ZERO, false);
    for node in fields.list("steps")? {
        let step = step(node, context)?;
        match &step {
            TestStep::Wait(time) => waited += *time,
            TestStep::Send(sending) => {
                let Expectation { allowed, rule, unmatched } = &sending.expect;
                expects |= allowed.is_some() || rule.is_some() || *unmatched;
            }
        }
        if waited.as_secs() > u64::from(MAX_DAYS) * 86_400 {
            return Err(
                node.problem(message!("a test can wait for at most {} days in all", MAX_DAYS))
            );
        }
        steps.push(step);
    }
    if !expects {
        return Err(root.problem("no step has an `expect`, so the test would always pass"));
    }
    Ok(Test { name: name.unwrap_or("(no name)").into(), steps, origin: context.origin(root) })
}

fn step<'a>(node: &'a YamlNode, context: &mut Context<'a>) -> Result<'a, TestStep> {
    let of_descriptors: &[&str] = &["descriptors", "domain", "lateCost"];
    let fields = Fields::strict(node, &[&["wait", "request"], of_descriptors, CALL_FIELDS])?;
    let cost = |name| fields.read(name, |node| node.amount(HitsAddend::MAX.into()));
    let subject = match (fields.get("wait"), fields.get("request"), fields.get("descriptors")) {
        (Some(time), None, None) if fields.iter().count() == 1 => {
            return Ok(TestStep::Wait(duration(time, MAX_DAYS)?));
        }
        (Some(_), ..) => return Err(node.problem("`wait` is a step of its own; is a `-` missing?")),
        (None, Some(written), None) => {
            if let Some(other) = of_descriptors.iter().find_map(|name| fields.get(name)) {
                return Err(
                    other.problem("it goes with `descriptors`, and this step has a `request`")
                );
            }
            Subject::Request(SampleRequest { cost: cost("cost")?, ..request(written)? })
        }
        (None, None, Some(list)) if !list.list()?.is_empty() => Subject::Descriptors {
            domain: fields.text("domain")?.map(Into::into),
            descriptors: list
                .list()?
                .iter()
                .map(|one| Ok(one.text()?.into()))
                .collect::<Result<_>>()?,
            cost: cost("cost")?,
            late_cost: cost("lateCost")?,
        },
        _ => return Err(node.problem("give one of `request`, `descriptors` and `wait`")),
    };
    let times = fields.read("times", |node| node.count_up_to(MAX_TIMES).and(node.positive()))?;
    let times = times.unwrap_or(1);
    Ok(TestStep::Send(Box::new(Sending {
        subject,
        times,
        duration: fields.read("duration", |node| duration(node, 7))?.unwrap_or_default(),
        expect: fields.read("expect", |node| expectation(node, times))?.unwrap_or_default(),
        origin: context.origin(node),
    })))
}

fn request(node: &YamlNode) -> Result<'_, SampleRequest> {
    let fields = Fields::strict(node, &[REQUEST_FIELDS])?;
    let usual = SampleRequest::default();
    let address = fields.read("remoteAddress", |node| {
        node.text()?.parse().map_err(|_| node.expected("an address"))
    })?;
    let mut metadata = Vec::new();
    for (name, source) in
        [("metadata", MetadataSource::Dynamic), ("routeMetadata", MetadataSource::RouteEntry)]
    {
        let namespaces = fields.read(name, |node| Fields::new(node, &[]))?;
        for (namespace, node) in namespaces.into_iter().flat_map(Fields::iter) {
            metadata.push((source, vec![namespace.to_owned()], node.to_json()));
        }
    }
    Ok(SampleRequest {
        method: fields.text("method")?.map_or(usual.method, Into::into),
        path: fields.text("path")?.map_or(usual.path, Into::into),
        headers: fields.read("headers", headers)?.unwrap_or_default(),
        response_headers: fields.read("responseHeaders", headers)?.unwrap_or_default(),
        remote_address: address.unwrap_or(usual.remote_address),
        source_cluster: fields.text("sourceCluster")?.map(Into::into),
        destination_cluster: fields.text("destinationCluster")?.map(Into::into),
        metadata,
        cost: None,
    })
}

fn headers(node: &YamlNode) -> Result<'_, Vec<(String, String)>> {
    let mut headers = Vec::new();
    for (name, value) in Fields::new(node, &[])?.iter() {
        if !is_header_name(name) {
            return Err(value.problem("this is no header's name"));
        }
        headers.push((name.into(), value.text()?.into()));
    }
    Ok(headers)
}

fn expectation(node: &YamlNode, times: u32) -> Result<'_, Expectation> {
    let fields = Fields::strict(node, &[&["allowed", "denied", "rule", "unmatched"]])?;
    let count = |name| fields.read(name, |node| node.count_up_to(times));
    let allowed = match (count("allowed")?, count("denied")?) {
        (Some(allowed), Some(denied)) if allowed + denied != times => {
            return Err(node.problem(message!(
                "`allowed` and `denied` must add up to `times`, which is {}",
                times
            )));
        }
        (allowed, denied) => allowed.or(denied.map(|denied| times - denied)),
    };
    let (rule, unmatched) = (fields.text("rule")?.map(String::from), fields.flag("unmatched")?);
    if unmatched && rule.is_some() {
        return Err(node.problem("a request that is `unmatched` matches no `rule`"));
    }
    Ok(Expectation { allowed, rule, unmatched })
}

/// Whether the document is meant to be a test, even if its kind is misspelt.
pub fn is_meant(root: &YamlNode) -> bool {
    let kind = root.peek_text("kind").unwrap_or_default();
    let has_steps = root.peek("steps").is_some();
    kind == KIND
        || has_steps && closest(kind, [KIND]).is_some()
        || has_steps && root.peek_text("apiVersion") == Some(API_VERSION)
}
