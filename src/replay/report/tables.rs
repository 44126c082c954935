//! The words and figures that the terminal and the page share.

use super::{Bans, Change, Denied, Report, RuleReport, Time, Usage, count, number, share};
use crate::policy::{Algorithm, Limit};

/// A table is cut off after this many rows. The JSON report has them all.
const MAX_ROWS: usize = 200;
const HEAVIEST_PER_RULE: usize = 3;

pub struct Table {
    pub title: String,
    /// A name that starts with `>` is that of a column of figures.
    pub columns: &'static [&'static str],
    pub rows: Vec<Vec<String>>,
    pub notes: Vec<String>,
}

impl Table {
    /// Returns `None` if the table would be empty.
    fn new(
        title: &str,
        columns: &'static [&'static str],
        mut rows: impl Iterator<Item = Vec<String>>,
    ) -> Option<Self> {
        let shown: Vec<_> = rows.by_ref().take(MAX_ROWS).collect();
        let mut notes = Vec::new();
        let more = rows.count() as u64;
        if more > 0 {
            notes.push(format!("And {}; see --json.", count(more, "more row")));
        }
        let figures = shown
            .iter()
            .flat_map(|row| row.iter().zip(columns))
            .filter(|(_, column)| column.starts_with('>'));
        if figures.into_iter().any(|(cell, _)| cell.starts_with(['~', '≥'])) {
            notes.push(
                "There were too many identities to keep: ~ marks an estimate, and ≥ a lower bound."
                    .into(),
            );
        }
        (!shown.is_empty()).then(|| Self { title: title.into(), columns, rows: shown, notes })
    }
}

impl Report {
    pub(super) fn headline(&self) -> [String; 2] {
        let (requests, formats) = (count(self.requests, "request"), self.formats.join(", "));
        let figure = |part| format!("{} ({})", number(part), share(part, self.requests));
        let verdict = match &self.against {
            _ if self.rules.iter().all(|rule| !rule.judged) => "No rule could be judged.".into(),
            Some(against) => format!(
                "The change would newly deny {} and newly allow {}.",
                figure(against.newly_denied),
                figure(against.newly_allowed)
            ),
            None => format!(
                "The rules would deny {} and allow {}.",
                figure(self.denied),
                number(self.allowed)
            ),
        };
        [format!("{requests} from {} to {} UTC ({formats}).", self.first, self.last), verdict]
    }

    /// Returns the tables of what the rules did or, with `--against`, of what the change did.
    pub(super) fn outcome(&self, worst_per_rule: usize) -> Vec<Table> {
        let tables = match &self.against {
            Some(against) => [
                changes(
                    "Newly denied",
                    "Who is newly denied",
                    &against.newly_denied_by,
                    worst_per_rule,
                ),
                changes(
                    "Newly allowed, by the old rule that denied them",
                    "Who newly passes",
                    &against.no_longer_denied_by,
                    worst_per_rule,
                ),
            ]
            .into_iter()
            .flatten()
            .collect(),
            None => {
                let who =
                    self.rules.iter().filter_map(|rule| Some((rule.name(), rule.who.as_ref()?)));
                vec![self.by_rule(), self.bans(), worst("Most denied", who, worst_per_rule)]
            }
        };
        tables.into_iter().flatten().collect()
    }

    fn by_rule(&self) -> Option<Table> {
        let row = |rule: &RuleReport| {
            let part = if rule.judged && rule.reason.is_some() { " (in part)" } else { "" };
            let mut row = vec![rule.name() + part, rule.limit.clone()];
            match (rule.hits, rule.shadow_denied.or(rule.denied), &rule.who) {
                (Some(0), ..) => row.extend(["0", "not reached"].map(Into::into)),
                (Some(hits), Some(denied), Some(who)) => {
                    row.extend([
                        number(hits),
                        number(denied),
                        share(denied, hits),
                        identities(who),
                    ]);
                }
                _ => row.extend(["", "not judged"].map(Into::into)),
            }
            row
        };
        let columns = &["Rule", "Limit", ">Hits", ">Denied", ">Share", ">Identities"];
        let mut table = Table::new("Rules", columns, self.rules.iter().map(row))?;
        let shadow = "A rule in shadow mode shows what it would deny. The total leaves that out.";
        if self.rules.iter().any(|rule| rule.shadow_denied > Some(0)) {
            table.notes.push(shadow.into());
        }
        Some(table)
    }

    fn bans(&self) -> Option<Table> {
        let row = |rule: &RuleReport| {
            let Bans { bans, denied_while_banned } = rule.bans.as_ref()?;
            Some(vec![rule.name(), number(*bans), number(*denied_while_banned)])
        };
        let columns = &["Rule", ">Bans", ">Denied while banned"];
        Table::new("Bans", columns, self.rules.iter().filter_map(row))
    }

    pub(super) fn suggestions(&self) -> impl Iterator<Item = Table> {
        let mut in_flight = self.peaks("Peak in flight", true);
        if let Some(table) = &mut in_flight {
            table.notes.push(
                "A request that was denied at the time ended at once, so a limit that was in force hides a higher peak.".into(),
            );
        }
        let peaks = self.peaks("Peak use in a period", false);
        [peaks, in_flight, self.heaviest(), self.candidates()].into_iter().flatten()
    }

    fn peaks(&self, title: &str, is_in_flight: bool) -> Option<Table> {
        let row = |rule: &RuleReport| {
            let usage = rule.usage.as_ref().filter(|_| rule.is_in_flight() == is_in_flight)?;
            let rough =
                |value| format!("{}{}", if usage.approximate { "~" } else { "" }, number(value));
            let mut row = vec![rule.name(), rule.limit.clone()];
            row.extend([usage.identities, usage.p50, usage.p99, usage.p999].map(rough));
            row.push(number(usage.max));
            Some(row)
        };
        let columns = &["Rule", "Limit", ">Identities", ">p50", ">p99", ">p99.9", ">Highest"];
        Table::new(title, columns, self.rules.iter().filter_map(row))
    }

    fn usages(&self) -> impl Iterator<Item = (&RuleReport, &Usage)> {
        self.rules.iter().filter_map(|rule| Some((rule, rule.usage.as_ref()?)))
    }

    fn heaviest(&self) -> Option<Table> {
        let rows = self.usages().flat_map(|(rule, usage)| {
            let shown = usage.heaviest.iter().take(HEAVIEST_PER_RULE);
            shown.map(|heavy| vec![rule.name(), heavy.identity.to_string(), number(heavy.peak)])
        });
        Table::new("Heaviest users", &["Rule", "Identity", ">Peak"], rows)
    }

    fn candidates(&self) -> Option<Table> {
        let mut rows = Vec::new();
        for (rule, usage) in self.usages() {
            for one in &usage.candidates {
                let is_current = rule.configured.is_some_and(|limit| limit.amount == one.amount);
                let bound = if one.exact || one.denied == 0 { "" } else { "≤" };
                let rough = if usage.approximate { "~" } else { bound };
                rows.push(vec![
                    rule.name(),
                    format!("{}{}", if is_current { "now " } else { "" }, number(one.amount)),
                    format!("{rough}{}", number(one.identities_denied)),
                    format!("{bound}{}", number(one.denied)),
                    format!("{bound}{}", share(one.denied, usage.hits)),
                ]);
            }
        }
        let has_bounds = rows.iter().any(|row| row[3].starts_with('≤'));
        let columns = &["Rule", ">Amount", ">Identities denied", ">Requests denied", ">Share"];
        let mut table = Table::new("Candidate amounts", columns, rows.into_iter())?;
        if has_bounds {
            table.notes.push(
                "≤ marks an upper bound. To see the exact figure, replay with that amount.".into(),
            );
        }
        let is_bucket = |limit: Limit| limit.algorithm == Algorithm::TokenBucket;
        if self.usages().any(|(rule, _)| rule.configured.is_some_and(is_bucket)) {
            table.notes.push("For a token bucket, the amount is the burst too.".into());
        }
        Some(table)
    }

    /// Returns titled lists of what the figures leave out.
    pub(super) fn caveats(&self) -> Vec<(String, Vec<String>)> {
        let gaps = |judged: bool| {
            let old = self.against.iter().flat_map(|against| &against.old_rules_not_judged);
            let rules =
                self.rules.iter().map(|rule| ("", rule)).chain(old.map(|rule| ("old ", rule)));
            let mut lines =
                rules.filter(|(_, rule)| rule.judged == judged).filter_map(|(prefix, rule)| {
                    Some(format!(
                        "{prefix}{} ({}): {}",
                        rule.name(),
                        rule.source,
                        rule.reason.as_ref()?
                    ))
                });
            let mut shown: Vec<String> = lines.by_ref().take(MAX_ROWS).collect();
            let more = lines.count();
            if more > 0 {
                shown.push(format!("and {more} more"));
            }
            shown
        };
        let skipped = self.first_skipped.iter().map(ToString::to_string).collect();
        let all = [
            ("Not judged".into(), gaps(false)),
            ("Judged in part".into(), gaps(true)),
            (format!("Skipped: {}", count(self.skipped, "line")), skipped),
            ("Assumed".into(), self.assumptions.clone()),
            ("Warnings".into(), self.warnings.clone()),
        ];
        all.into_iter().filter(|(_, lines)| !lines.is_empty()).collect()
    }
}

impl RuleReport {
    pub(super) fn is_in_flight(&self) -> bool {
        self.configured.is_some_and(|limit| limit.is_in_flight())
    }

    pub(super) fn name(&self) -> String {
        let shadow = if self.shadow { " (shadow)" } else { "" };
        format!("{}: {}{shadow}", self.domain, self.rule)
    }
}

fn changes(
    title: &str,
    who_title: &str,
    changes: &[Change],
    worst_per_rule: usize,
) -> [Option<Table>; 2] {
    let name = |change: &Change| format!("{}: {}", change.domain, change.rule);
    let row = |change: &Change| {
        vec![name(change), change.limit.clone(), number(change.requests), identities(&change.who)]
    };
    [
        Table::new(title, &["Rule", "Limit", ">Requests", ">Identities"], changes.iter().map(row)),
        worst(who_title, changes.iter().map(|change| (name(change), &change.who)), worst_per_rule),
    ]
}

fn worst<'a>(
    title: &str,
    rules: impl Iterator<Item = (String, &'a Denied)>,
    max_per_rule: usize,
) -> Option<Table> {
    let rows = rules.flat_map(|(rule, who)| {
        who.worst.iter().take(max_per_rule).map(move |identity| {
            let denied =
                format!("{}{}", if who.approximate { "≥" } else { "" }, number(identity.denied));
            vec![
                rule.clone(),
                identity.identity.to_string(),
                denied,
                span(identity.first, identity.last),
            ]
        })
    });
    Table::new(title, &["Rule", "Identity", ">Requests", "When (UTC)"], rows)
}

fn identities(who: &Denied) -> String {
    format!("{}{}", if who.approximate { "~" } else { "" }, number(who.identities_denied))
}

/// Formats a span of time, with the date only once if both ends share it.
fn span(first: Time, last: Time) -> String {
    let (first, last) = (first.to_string(), last.to_string());
    match last.split_once(' ') {
        _ if first == last => first,
        Some((date, time)) if first.starts_with(date) => format!("{first} to {time}"),
        _ => format!("{first} to {last}"),
    }
}
