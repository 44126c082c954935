//! Reads a `rateLimit`, which Solo's format and envoyproxy/ratelimit's share.

use super::fields::Fields;
use super::node::Node;
use super::problem::{Context, Result};
use crate::policy::{Algorithm, Limit, Period, Rule, Unit};

pub const FIELDS: &[&str] = &[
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

/// A rule with this limit and name, and nothing else filled in.
pub fn read<'a>(fields: Fields<'a>, context: &mut Context<'a>) -> Result<'a, Rule> {
    let limit = if fields.flag("unlimited")? {
        let stated = ["unit", "unitMultiplier", "algorithm", "burst"]
            .into_iter()
            .find_map(|name| fields.get(name));
        if let Some(node) = stated {
            return Err(
                node.problem("a rule that is `unlimited` cannot have a unit, algorithm or burst")
            );
        }
        None
    } else {
        Some(limit(fields, context)?)
    };
    Ok(Rule { limit, name: fields.text("name")?.map(Into::into), ..Rule::default() })
}

fn limit<'a>(fields: Fields<'a>, context: &mut Context<'a>) -> Result<'a, Limit> {
    let units = Unit::ALL.map(|unit| (unit.name(), Some(unit as u8), unit));
    let unit = fields.require("unit")?.choice("unit", &units)?;
    let period = period(unit, fields.get("unitMultiplier"))?;

    let algorithms =
        Algorithm::ALL.map(|algorithm| (algorithm.name(), Some(algorithm as u8), algorithm));
    let algorithm = fields.read("algorithm", |node| node.choice("algorithm", &algorithms))?;

    let amount = fields.read("requestsPerUnit", Node::count)?.unwrap_or_else(|| {
        context.warn(
            fields
                .node
                .problem("`requestsPerUnit` is omitted, so it is 0 and every request is denied"),
        );
        0
    });
    let mut limit = Limit::new(amount, period, algorithm.unwrap_or(Algorithm::FixedWindow));
    if let Some(burst) = fields.get("burst") {
        if limit.algorithm != Algorithm::TokenBucket {
            return Err(burst.problem("`burst` needs `algorithm: TOKEN_BUCKET`"));
        }
        if amount == 0 {
            return Err(burst.problem("a bucket with 0 `requestsPerUnit` would never refill"));
        }
        limit.capacity = burst.positive()?;
    }
    limit.overdraft = fields.read("overdraft", Node::flag)?;
    limit.count_denied = fields.read("countDenied", |node| match node.flag()? {
        true if limit.algorithm != Algorithm::FixedWindow => Err(node.problem(
            "only a fixed window can count denied requests; for costs that come afterwards, use `overdraft`",
        )),
        flag => Ok(flag),
    })?;
    Ok(limit)
}

pub fn period(unit: Unit, multiplier: Option<&Node>) -> Result<'_, Period> {
    let Some(node) = multiplier else { return Ok(unit.into()) };
    Period::new(unit, node.positive()?)
        .ok_or_else(|| node.problem(format!("a period can be at most {} years", Period::MAX_YEARS)))
}
