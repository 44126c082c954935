//! Reads API throttling policies: JSON whose `policy.type` is `policy-api-based-throttling`.

use std::sync::Arc;
use std::time::Duration;

use crate::config::diagnostics::{Message, closest, did_you_mean, message, quote};
use crate::config::fields::{Context, Fields, Result, spells};
use crate::config::rules::actions::header_name;
use crate::config::rules::{leases, limit};
use crate::config::yaml::YamlNode;
use crate::envoy::path;
use crate::policy::{
    self, Action, ActionList, Algorithm, Endpoint, Fallback, HeaderMatcher, HeaderTest, Limit,
    Period, Resource, Rule, Step, Tree, Unit, ValueTest,
};

pub const TYPE: &str = "policy-api-based-throttling";

/// The identity that all requests without the header share.
const ABSENT: &str = "(absent)";

/// These are HTTP's methods, WebDAV's, and the others that Envoy takes.
const METHODS: &str = "GET HEAD POST PUT DELETE CONNECT OPTIONS TRACE PATCH QUERY PURGE ACL BIND \
    CHECKOUT COPY LINK LOCK MERGE MKACTIVITY MKCALENDAR MKCOL MOVE M-SEARCH NOTIFY PROPFIND \
    PROPPATCH REBIND REPORT SEARCH SOURCE SUBSCRIBE UNBIND UNLINK UNLOCK UNSUBSCRIBE";

/// These fields of `operationMetadata` choose the traffic that a policy applies to.
const TARGET_FIELDS: &[&str] = &["targetScope", "targetEndpoint", "targetEndpointHTTPMethod"];
const OPERATION_FIELDS: &[&str] =
    &["targetPipeline", "deploy", "deployTargetEnvironmentNameList", "order"];
const RATE_FIELDS: &[&str] =
    &["messageCountForInterval", "throttlingInterval", "quotaInterval", "intervalPeriodLength"];
const POLICY_FIELDS: &[&str] = &[
    "type",
    "name",
    "description",
    "targetVariableForIdentity",
    "cacheConnectionTimeoutInSeconds",
    "cacheErrorHandlingType",
    "detailList",
];

pub fn read<'a>(root: &'a YamlNode, name: &str, context: &mut Context<'a>) -> Result<'a, Resource> {
    let top = Fields::lenient(root, &[&["operationMetadata", "policy"]], context)?;
    let policy =
        Fields::strict(top.require("policy")?, &[POLICY_FIELDS, RATE_FIELDS, leases::FIELDS])?;
    let on_error = [
        ("FAIL", None, Fallback::Deny),
        ("CONTINUE", None, Fallback::Allow),
        ("PASS", None, Fallback::Allow),
    ];
    let timeout = policy.read("cacheConnectionTimeoutInSeconds", YamlNode::positive)?.unwrap_or(3);
    let limit = read_limit(policy, None, context)?;
    let rule = Rule {
        limit: Some(limit),
        name: Some(policy.require_text("name")?.into()),
        on_store_error: policy
            .read("cacheErrorHandlingType", |node| node.choice("handling type", &on_error))?
            .or(Some(Fallback::Deny)),
        // A policy knows nothing of weights, so another resource's must not set it aside.
        always_apply: true,
        store_timeout: Some(Duration::from_secs(timeout.into())),
        origin: context.origin(policy.node),
        ..Rule::default()
    };

    let list = top.read("operationMetadata", |node| {
        endpoint(Fields::lenient(node, &[TARGET_FIELDS, OPERATION_FIELDS], context)?, context)
    })?;
    let list = ActionList { origin: rule.origin.clone(), ..list.unwrap_or_default() };
    let mut resource = Resource { domain: name.into(), scoped: true, ..Resource::default() };

    let Some(variable) = policy.get("targetVariableForIdentity") else {
        if let Some(detail) = policy.list("detailList")?.first() {
            return Err(
                detail.problem("`detailList` needs a `targetVariableForIdentity` to compare with")
            );
        }
        return Ok(Resource { catch_all: Some(Arc::new(rule)), actions: vec![list], ..resource });
    };
    let (key, actions) = identity(variable, context)?;
    resource.actions = actions
        .into_iter()
        .map(|action| ActionList { actions: vec![action], ..list.clone() })
        .collect();

    for item in policy.list("detailList")? {
        let detail = Fields::strict(
            item,
            &[&["targetValue", "regexExpression"], RATE_FIELDS, leases::FIELDS],
        )?;
        let Some(value) = detail.text("targetValue")? else {
            context.warn(item.problem("never applies: it has no `targetValue`"));
            continue;
        };
        let (test, earlier) = if detail.flag("regexExpression")? {
            let test = ValueTest::pattern(context.regex(detail.require("targetValue")?)?);
            (test.clone(), resource.tree.find_duplicate(&Step::new(key, test)))
        } else {
            (ValueTest::Exact(value.into()), resource.tree.child(&policy::Entry::new(key, value)))
        };
        let rule = Rule {
            limit: Some(read_limit(detail, Some(limit), context)?),
            origin: context.origin(item),
            ..rule.clone()
        };
        // The first match wins here, while a tree prefers an exact value wherever it stands.
        match earlier {
            Some(earlier) => context.warn(item.problem(message!(
                "never applies: {} matches {} first",
                &earlier.origin,
                quote::value_or(value, "the text")
            ))),
            None => add(&mut resource.tree, Step::new(key, test), rule),
        }
    }
    add(&mut resource.tree, Step::new(key, ValueTest::Any), rule);
    Ok(resource)
}

/// Returns the reason why a valid policy is not for this server, if there is one.
pub fn left_out<'a>(root: &'a YamlNode, environment: Option<&str>) -> Result<'a, Option<String>> {
    let unlisted = |name| {
        message!("left out: it does not list the environment {}", quote::harmless(name)).unmasked()
    };
    let Some(node) = Fields::new(root, &[])?.get("operationMetadata") else {
        return Ok(environment.map(unlisted));
    };
    let operation = Fields::new(node, &[])?;
    if operation.read("deploy", YamlNode::flag)? == Some(false) {
        return Ok(Some("left out: `deploy` is false".to_owned()));
    }
    let listed = operation
        .list("deployTargetEnvironmentNameList")?
        .iter()
        .map(YamlNode::text)
        .collect::<Result<Vec<_>>>()?;
    Ok(environment.filter(|name| !listed.contains(name)).map(unlisted))
}

fn add(tree: &mut Tree, step: Step, rule: Rule) {
    let origin = rule.origin.clone();
    let rule = Some(Rule { steps: [step.clone()].into(), ..rule });
    tree.push(Arc::new(policy::TreeNode { step, rule, children: Tree::default(), origin }));
}

/// Reads a rate or `inFlight`. A detail takes what it does not state from its policy's `base`.
fn read_limit<'a>(
    fields: Fields<'a>,
    base: Option<Limit>,
    context: &mut Context<'a>,
) -> Result<'a, Limit> {
    let has_rate = RATE_FIELDS.iter().chain(&["reserve"]).any(|name| fields.get(name).is_some());
    let mut limit = match (fields.get("inFlight"), base) {
        (Some(node), _) => leases::read_in_flight(node, fields, RATE_FIELDS)?,
        (None, Some(base)) if !has_rate => base,
        _ => rate(fields, base.filter(|base| !base.is_in_flight()), context)?,
    };
    if let Some(base) = base {
        limit.lease_timeout_ms = base.lease_timeout_ms;
        limit.ban_seconds = base.ban_seconds;
    }
    leases::read(fields, limit, context)
}

/// Reads a count and a period.
fn rate<'a>(
    fields: Fields<'a>,
    base: Option<Limit>,
    context: &mut Context<'a>,
) -> Result<'a, Limit> {
    let units = [
        ("ONE_SECOND", None, Unit::Second),
        ("ONE_MINUTE", None, Unit::Minute),
        ("ONE_HOUR", None, Unit::Hour),
        ("ONE_DAY", None, Unit::Day),
        ("ONE_WEEK", None, Unit::Week),
        ("ONE_MONTH", None, Unit::Month),
    ];
    let unit = |name| fields.read(name, |node| node.choice("interval", &units));
    let length = fields.get("intervalPeriodLength");
    let period: Period = match (unit("throttlingInterval")?, unit("quotaInterval")?, base) {
        (Some(one), Some(other), _) if one != other => {
            return Err(fields
                .node
                .problem("`throttlingInterval` and `quotaInterval` mean the same, but differ"));
        }
        (Some(unit), ..) | (_, Some(unit), _) => limit::period(unit, length)?,
        (.., Some(base)) if length.is_some() => limit::period(base.period.unit(), length)?,
        (.., Some(base)) => base.period,
        (.., None) => return Err(fields.node.problem("`throttlingInterval` is missing")),
    };
    let amount = match (fields.get("messageCountForInterval"), base) {
        (None, Some(base)) => base.amount,
        (Some(node), Some(_)) => match limit::read_amount(node, None)? {
            0 => return Err(node.problem("must be at least 1")),
            amount => amount,
        },
        (_, None) => limit::read_amount(fields.require("messageCountForInterval")?, None)?,
    };
    let limit = Limit::new(amount, period, Algorithm::FixedWindow);
    Ok(Limit {
        algorithm: limit::default_algorithm(limit, fields.node, context),
        reserve: base.map_or(leases::default_reserve(fields, context), |base| base.reserve),
        ..limit
    })
}

/// Returns the descriptor key of an identity, and the actions of which exactly one gives it.
fn identity<'a>(
    node: &'a YamlNode,
    context: &mut Context<'a>,
) -> Result<'a, (&'a str, Vec<Action>)> {
    let fields = Fields::lenient(
        node,
        &[&["name", "type", "description", "headerName", "contextValue"]],
        context,
    )?;
    let unsupported = |field| {
        Err(fields.require(field)?.problem(message!(
            "the identity source {} cannot be expressed; use a HEADER, or REQUEST_REMOTE_ADDRESS",
            quote::value(fields.require_text(field)?)
        )))
    };
    match &*fields.require_text("type")?.to_ascii_uppercase() {
        "CONTEXT_VALUES"
            if fields
                .require_text("contextValue")?
                .eq_ignore_ascii_case("REQUEST_REMOTE_ADDRESS") =>
        {
            Ok(("remote_address", vec![Action::RemoteAddress]))
        }
        "CONTEXT_VALUES" => unsupported("contextValue"),
        "HEADER" => {
            let key = fields.require_text("name")?;
            let name = header_name(fields, "headerName")?;
            let present = HeaderMatcher::new(&name, HeaderTest::Present(true));
            let absent = Action::HeaderValueMatch {
                key: key.into(),
                value: ABSENT.into(),
                expect: false,
                headers: vec![present],
            };
            Ok((key, vec![Action::Header { name, key: key.into(), skip_if_absent: false }, absent]))
        }
        _ => unsupported("type"),
    }
}

/// Returns an action list with the conditions that keep a policy to its endpoint.
fn endpoint<'a>(operation: Fields<'a>, context: &mut Context<'a>) -> Result<'a, ActionList> {
    // Other tools add fields here, so only a typo for one that chooses the traffic matters.
    let typo = operation.iter().map(|(key, _)| key).find(|key| {
        closest(key, TARGET_FIELDS.iter().chain(OPERATION_FIELDS).copied())
            .is_some_and(|name| TARGET_FIELDS.contains(&name) && !spells(key, name))
    });
    let ambiguity =
        typo.map(|key| format!("the unknown field `{key}` may change where it applies"));
    let mut list = ActionList { ambiguity, ..ActionList::default() };
    let scopes = [("ALL", None, false), ("ENDPOINT", None, true)];
    let scoped = operation.read("targetScope", |node| node.choice("scope", &scopes))?;
    if !scoped.unwrap_or(operation.text("targetEndpoint")?.is_some()) {
        return Ok(list);
    }
    let path = operation.require_text("targetEndpoint")?;
    let node = operation.require("targetEndpoint")?;
    if !path.starts_with('/') || path.contains('?') {
        return Err(node.expected("a path that starts with `/` and has no query"));
    }
    let mut never_applies = |node: &'a YamlNode, cause: Message| {
        list.ambiguity = Some(cause.unmasked());
        context.warn(node.problem(message!("never applies: {}", cause)));
    };

    let written = Endpoint(path.into());
    let segments = written.segments().zip(path.split('/'));
    let escaped: Vec<_> =
        segments.map(|(fixed, any)| fixed.map_or(any.into(), path::escape)).collect();
    let escaped = escaped.join("/");
    let sample = escaped.replace(['{', '}'], "_");
    if path::normalize(&sample) != sample.split('/').map(path::escape).collect::<Vec<_>>().join("/")
    {
        never_applies(
            node,
            message!(
                "Envoy takes `//`, `\\`, `.` and `..` out of a path such as {}",
                quote::value(path)
            ),
        );
    }

    let method = operation
        .text("targetEndpointHTTPMethod")?
        .map(str::to_ascii_uppercase)
        .filter(|method| method != "ALL");
    if let Some(method) = &method
        && !METHODS.split(' ').any(|known| known == method)
    {
        let advice = did_you_mean(closest(method, METHODS.split(' ')));
        never_applies(
            operation.require("targetEndpointHTTPMethod")?,
            message!(
                "{} is not an HTTP method{}",
                quote::keyword(method, METHODS.split(' ')),
                advice
            ),
        );
    }
    list.only_when.push(HeaderMatcher::new(":path", HeaderTest::Endpoint(Endpoint(escaped))));
    list.only_when
        .extend(method.map(|method| HeaderMatcher::new(":method", HeaderTest::Exact(method))));
    Ok(list)
}
