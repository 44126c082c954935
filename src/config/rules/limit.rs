//! Reads a descriptor's `rateLimit` or `limits`, which Solo's format and envoyproxy/ratelimit's share.

use std::sync::Arc;

use super::leases;
use crate::config::diagnostics::message;
use crate::config::fields::{Context, Fields, Result};
use crate::config::yaml::YamlNode;
use crate::policy::{Algorithm, Limit, Period, Rule, Unit};

/// The fields of a limit. `read_rule` and `read_limit` read them.
const FIELDS: &[&str] = &[
    "requestsPerUnit",
    "unit",
    "unitMultiplier",
    "algorithm",
    "burst",
    "name",
    "unlimited",
    "overdraft",
    "countDenied",
];

/// These fields describe a rate, so they mean nothing beside `inFlight`.
const RATE_FIELDS: &[&str] = &[
    "requestsPerUnit",
    "unit",
    "unitMultiplier",
    "algorithm",
    "burst",
    "overdraft",
    "countDenied",
];

const MAX_LIMITS: usize = 16;

/// Reads the descriptor's rule, with any further limits as its `others`. `base` holds what they
/// all share, and `format_fields` names the fields of a limit that only this format has.
pub fn read<'a>(
    descriptor: Fields<'a>,
    base: &Rule,
    format_fields: &[&'static str],
    context: &mut Context<'a>,
) -> Result<'a, Option<Rule>> {
    let shadow = descriptor.flag("shadowMode")?;
    let list = match (descriptor.get("rateLimit"), descriptor.get("limits")) {
        (None, None) => return Ok(None),
        (Some(one), None) => {
            let rule = read_rule(
                Fields::strict(one, &[FIELDS, leases::FIELDS, format_fields])?,
                base,
                context,
            )?;
            return Ok(Some(Rule { shadow, origin: context.origin(descriptor.node), ..rule }));
        }
        (None, Some(list)) => list,
        (Some(_), Some(list)) => return Err(list.problem("give `rateLimit` or `limits`, not both")),
    };
    let items = list.list()?;
    if !(1..=MAX_LIMITS).contains(&items.len()) {
        return Err(list.problem(message!("it must have from 1 to {} limits", MAX_LIMITS)));
    }
    let mut rules = Vec::new();
    for item in items {
        let fields =
            Fields::strict(item, &[FIELDS, leases::FIELDS, format_fields, &["shadowMode"]])?;
        let shadow = fields.read("shadowMode", YamlNode::flag)?.unwrap_or(shadow);
        let mut rule =
            Rule { shadow, origin: context.origin(item), ..read_rule(fields, base, context)? };
        if items.len() > 1 {
            rule.label = Some(label(&rule, &rules, fields, context)?);
        }
        rules.push(rule);
    }

    let enforced = rules.iter().filter(|rule| !rule.shadow).count();
    if enforced > 1 && base.quota_mode {
        return Err(list.problem("in quota mode a descriptor is one alternative, and can have only one limit that is not in shadow mode"));
    }
    for rule in &mut rules {
        rule.is_outside_quota_groups = enforced > 1 || (enforced == 1 && rule.shadow);
    }
    let first = rules.remove(0);
    Ok(Some(Rule { extra_limits: rules.into(), ..first }))
}

/// Returns the label that tells a limit from the `earlier` ones of its list.
fn label<'a>(
    rule: &Rule,
    earlier: &[Rule],
    fields: Fields<'a>,
    context: &mut Context<'a>,
) -> Result<'a, Arc<str>> {
    let item = fields.node;
    let Some(limit) = rule.limit else {
        return Err(item.problem("a descriptor with other limits is not `unlimited`"));
    };
    // A default algorithm is left out, so that `--algorithm` renames no series.
    let is_written = fields.get("algorithm").or(fields.get("burst")).is_some();
    let counting = if is_written { limit.counting() } else { limit.allowance() };
    let words = format!("{counting}{}", if rule.shadow { " shadow" } else { "" });
    let label =
        rule.name.clone().unwrap_or_else(|| words.replace(',', "").replace(' ', "_").into());
    if let Some(duplicate) = earlier.iter().find(|other| other.label.as_ref() == Some(&label)) {
        return Err(item.problem(message!(
            "this limit or its name is already given at {}",
            &duplicate.origin
        )));
    }
    let shares_counter = |other: Limit| {
        (other.algorithm, other.period.canonical()) == (limit.algorithm, limit.period.canonical())
    };
    let is_other_ban = |other: Limit| {
        shares_counter(other) && other.ban().is_some_and(|ban| Some(ban) != limit.ban())
    };
    let in_same_mode = earlier.iter().filter(|other| other.shadow == rule.shadow);
    if limit.ban().is_some() && in_same_mode.filter_map(|other| other.limit).any(is_other_ban) {
        context.warn(item.problem(
            "limits with one period share a counter and its ban, so only the ban of the lower one starts; for a longer ban, give the higher one a longer period",
        ));
    }
    let is_other_rate = |other: Limit| shares_counter(other) && other.amount != limit.amount;
    if limit.algorithm == Algorithm::TokenBucket
        && earlier.iter().filter_map(|other| other.limit).any(is_other_rate)
    {
        context.warn(item.problem(
            "buckets with one period share a counter, which refills at one rate; for a rate of its own, give this one another period",
        ));
    }
    Ok(label)
}

fn read_rule<'a>(fields: Fields<'a>, base: &Rule, context: &mut Context<'a>) -> Result<'a, Rule> {
    let limit = if fields.flag("unlimited")? {
        // Generators write out an empty or unknown unit, which is none.
        let conflicting = fields.get("unit").filter(|node| unit(node).is_ok());
        let conflicting = conflicting.or_else(|| {
            ["unitMultiplier", "algorithm", "burst"].into_iter().find_map(|name| fields.get(name))
        });
        if let Some(node) = conflicting {
            return Err(
                node.problem("a rule that is `unlimited` cannot have a unit, algorithm or burst")
            );
        }
        if let Some(node) = leases::FIELDS.iter().find_map(|name| fields.get(name)) {
            return Err(node.problem("a rule that is `unlimited` cannot have leases or a ban"));
        }
        if let Some(node) =
            fields.get("requestsPerUnit").filter(|node| node.text().is_ok_and(|text| text != "0"))
        {
            context.warn(node.problem("it has no effect, since the rule is `unlimited`"));
        }
        None
    } else {
        Some(read_limit(fields, context)?)
    };
    let mut rule = Rule { limit, name: fields.text("name")?.map(Into::into), ..base.clone() };
    for item in fields.list("replaces")? {
        let name = Fields::strict(item, &[&["name"]])?.require_text("name")?;
        if rule.name.as_deref() == Some(name) {
            return Err(item.problem("a rule cannot replace itself"));
        }
        rule.replaces.push(name.into());
    }
    Ok(rule)
}

pub fn unit(node: &YamlNode) -> Result<'_, Unit> {
    node.choice("unit", &Unit::ALL.map(|unit| (unit.name(), Some(unit as u8), unit)))
}

fn read_limit<'a>(fields: Fields<'a>, context: &mut Context<'a>) -> Result<'a, Limit> {
    let limit = match fields.get("inFlight") {
        Some(node) => leases::read_in_flight(node, fields, RATE_FIELDS)?,
        None => read_rate(fields, context)?,
    };
    leases::read(fields, limit, context)
}

fn read_rate<'a>(fields: Fields<'a>, context: &mut Context<'a>) -> Result<'a, Limit> {
    let period = period(unit(fields.require("unit")?)?, fields.get("unitMultiplier"))?;

    let algorithms =
        Algorithm::ALL.map(|algorithm| (algorithm.name(), Some(algorithm as u8), algorithm));
    let algorithm = fields.read("algorithm", |node| node.choice("algorithm", &algorithms))?;

    let amount = fields.read("requestsPerUnit", |node| read_amount(node, algorithm))?;
    if amount.is_none() {
        let cause = "`requestsPerUnit` is omitted, so it is 0 and every request is denied";
        context.warn(fields.node.problem(cause));
    }
    let amount = amount.unwrap_or(0);
    let mut limit = Limit::new(amount, period, algorithm.unwrap_or(Algorithm::FixedWindow));
    limit.overdraft = fields.read("overdraft", YamlNode::flag)?;
    limit.count_denied = fields.read("countDenied", YamlNode::flag)?;
    if algorithm.is_none() {
        limit.algorithm = default_algorithm(limit, fields.node, context);
    }
    if limit.overdraft != Some(false) {
        limit.reserve = leases::default_reserve(fields, context);
    }
    if let Some(burst) = fields.get("burst") {
        if limit.algorithm != Algorithm::TokenBucket {
            return Err(burst.problem("`burst` needs `algorithm: TOKEN_BUCKET`"));
        }
        if amount == 0 {
            return Err(burst.problem("a bucket with 0 `requestsPerUnit` would never refill"));
        }
        limit.capacity = burst.positive()?.into();
    }
    if limit.count_denied == Some(true) && limit.algorithm != Algorithm::FixedWindow {
        return Err(fields.require("countDenied")?.problem(
            "only a fixed window can count denied requests; for costs that come afterwards, use `overdraft`",
));
    }
    Ok(limit)
}

/// Reads the amount of a rate, which may have named its algorithm.
pub fn read_amount(node: &YamlNode, algorithm: Option<Algorithm>) -> Result<'_, u64> {
    let most = algorithm.unwrap_or(Algorithm::FixedWindow).max_amount();
    let most_in_window = Algorithm::FixedWindow.max_amount();
    node.amount(most).map_err(|mut problem| {
        if node.amount(most_in_window).is_ok() {
            problem.cause.push(message!("; only a fixed window counts up to {}", most_in_window));
        }
        problem
    })
}

/// Returns the algorithm of a rate that names none. A flag must not get a valid rule rejected, so
/// one that only a fixed window can count stays a fixed window.
pub fn default_algorithm<'a>(
    limit: Limit,
    node: &'a YamlNode,
    context: &mut Context<'a>,
) -> Algorithm {
    let algorithm = context.defaults.algorithm.unwrap_or(Algorithm::FixedWindow);
    let obstacle = if limit.amount > algorithm.max_amount() {
        message!("counts at most {}", algorithm.max_amount())
    } else if limit.count_denied == Some(true) && algorithm != Algorithm::FixedWindow {
        "cannot count denied requests".into()
    } else {
        return algorithm;
    };
    context.warn(node.problem(message!(
        "this limit stays a fixed window, because --algorithm {} {}",
        algorithm.name(),
        obstacle
    )));
    Algorithm::FixedWindow
}

pub fn period(unit: Unit, multiplier: Option<&YamlNode>) -> Result<'_, Period> {
    let Some(node) = multiplier else { return Ok(unit.into()) };
    Period::new(unit, node.positive()?).ok_or_else(|| {
        node.problem(message!("a period can be at most {} years", Period::MAX_YEARS))
    })
}
