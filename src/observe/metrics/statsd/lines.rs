//! The text of StatsD and DogStatsD.

use std::fmt::Write;

use regex::{Captures, Regex};

/// Plain StatsD, or DogStatsD with its rules for rewriting names.
pub enum Dialect {
    Plain,
    Dog(Vec<Mogrifier>),
}

/// Rewrites the names that it matches, and may move parts of them into tags.
#[derive(Clone, Debug)]
pub struct Mogrifier {
    pub pattern: Regex,
    /// In this and in the tags' values, `$1` stands for a group.
    pub name: String,
    pub tags: Vec<(String, String)>,
}

pub struct Lines<'a> {
    dialect: &'a Dialect,
    tags: Vec<&'a (String, String)>,
    pub text: String,
}

impl<'a> Lines<'a> {
    pub fn new(dialect: &'a Dialect, tags: &'a [(String, String)]) -> Self {
        let mut tags: Vec<_> = tags.iter().filter(|(_, value)| !value.is_empty()).collect();
        tags.sort();
        Self { dialect, tags, text: String::new() }
    }

    pub fn count(&mut self, name: &str, increase: u64) {
        if increase > 0 {
            let line = self.line(name, &format!("{increase}|c"));
            self.text += &line;
        }
    }

    /// Writes one line for each of `sampled` calls, which stand for `calls`.
    pub fn times(&mut self, name: &str, millis: u64, sampled: u64, calls: u64) {
        let mut figure = format!("{millis}|ms");
        if sampled < calls {
            let _ = write!(figure, "|@{:.9}", sampled as f64 / calls as f64);
        }
        let lines = self.line(name, &figure).repeat(sampled as usize);
        self.text += &lines;
    }

    fn line(&self, name: &str, figure: &str) -> String {
        let extra = self.tags.iter().map(|(key, value)| (key, value.clone()));
        let Dialect::Dog(mogrifiers) = self.dialect else {
            let tag = |(key, value): (&String, String)| {
                format!(".__{}={}", sanitize(key, ":|"), sanitize(&value, ".:|"))
            };
            return format!("{name}{}:{figure}\n", extra.map(tag).collect::<String>());
        };

        let found = mogrifiers
            .iter()
            .find_map(|mogrifier| Some((mogrifier, mogrifier.pattern.captures(name)?)));
        let name = found.as_ref().map_or(name.into(), |(mogrifier, groups)| {
            sanitize(&expand(&mogrifier.name, groups), ":|")
        });
        let captured_tags = found.iter().flat_map(|(mogrifier, groups)| {
            mogrifier.tags.iter().map(|(key, value)| (key, expand(value, groups)))
        });
        let tag = |(key, value): (&String, String)| {
            format!("{}:{}", sanitize(key, ",|"), sanitize(&value, ",|"))
        };
        match extra.chain(captured_tags).map(tag).collect::<Vec<_>>().join(",") {
            tags if tags.is_empty() => format!("{name}:{figure}\n"),
            tags => format!("{name}:{figure}|#{tags}\n"),
        }
    }
}

/// Puts `_` in place of the characters that would end this part of a line.
fn sanitize(text: &str, separators: &str) -> String {
    text.replace(|c: char| c.is_control() || separators.contains(c), "_")
}

/// A `$` with no such group stays as text.
fn expand(template: &str, groups: &Captures<'_>) -> String {
    let mut pieces = template.split('$');
    let mut text = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let rest = piece.trim_start_matches(|c: char| c.is_ascii_digit());
        match piece[..piece.len() - rest.len()].parse().ok().filter(|group| *group < groups.len()) {
            Some(group) => {
                text.extend([groups.get(group).map_or("", |found| found.as_str()), rest])
            }
            None => text.extend(["$", piece]),
        }
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tags(pairs: &[(&str, &str)]) -> Vec<(String, String)> {
        pairs.iter().map(|(key, value)| ((*key).into(), (*value).into())).collect()
    }

    #[test]
    fn plain_tags_end_the_name_in_order() {
        let tags = tags(&[("b", "x.y|z"), ("a", "1")]);
        let mut lines = Lines::new(&Dialect::Plain, &tags);
        lines.count("hits", 2);
        lines.count("none", 0);
        lines.times("time", 3, 2, 8);
        let time = "time.__a=1.__b=x_y_z:3|ms|@0.250000000\n";
        assert_eq!(lines.text, format!("hits.__a=1.__b=x_y_z:2|c\n{time}{time}"));
    }

    #[test]
    fn the_first_mogrifier_wins_and_a_value_cannot_add_a_tag() {
        let mogrifier = |pattern, name: &str, pairs| Mogrifier {
            pattern: Regex::new(pattern).unwrap(),
            name: name.into(),
            tags: tags(pairs),
        };
        let dialect = Dialect::Dog(vec![
            mogrifier(r"limit\.(.*)\.(\w+)$", "rl.$2_$9", &[("rule", "$1")]),
            mogrifier("limit", "never", &[]),
        ]);
        let extra = tags(&[("env", "a.b")]);
        let mut lines = Lines::new(&dialect, &extra);
        lines.count("rate_limit.user_a,admin.hits", 1);
        lines.count("other", 1);
        assert_eq!(lines.text, "rl.hits_$9:1|c|#env:a.b,rule:user_a_admin\nother:1|c|#env:a.b\n");
    }
}
