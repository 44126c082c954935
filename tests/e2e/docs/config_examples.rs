//! Every example of Weir's config, as a reader would paste it.

use crate::harness::*;

fn has_kind(yaml: &str, kind: &str) -> bool {
    yaml.lines().any(|line| line.strip_prefix("kind: ").map(str::trim) == Some(kind))
}

fn has_rules(yaml: &str) -> bool {
    let first_line = yaml.lines().find(|line| !line.starts_with('#')).unwrap_or_default();
    has_kind(yaml, "RateLimitConfig") || first_line.starts_with("domain:")
}

/// Returns what Weir has against an example, if anything.
fn fault(yaml: &str) -> Option<String> {
    let pasted = ("pasted.yaml", yaml);
    if !has_rules(yaml) {
        // A test that is shown without its rules cannot pass, but it must be valid enough to run.
        let (_, report) = run_on_files(&[pasted, ("rules.yaml", &yearly(1))], "test");
        let has_run = report.contains(" passed, ") && !report.contains("error: ");
        return (!has_run).then_some(report);
    }
    let (mut status, mut report) = run_on_files(&[pasted], "check --strict");
    if status == 0 && has_kind(yaml, "RateLimitTest") {
        (status, report) = run_on_files(&[pasted], "test");
    }
    (status != 0).then_some(report)
}

#[test]
fn every_config_example_loads_as_pasted() {
    let (mut examples, mut faults) = (0, Vec::new());
    for page in Page::all() {
        for block in page.blocks.iter().filter(|block| block.language == "yaml") {
            if has_rules(&block.text) || has_kind(&block.text, "RateLimitTest") {
                examples += 1;
                if let Some(report) = fault(&block.text) {
                    faults.push(format!("{}:{}:\n{report}", page.path.display(), block.line));
                }
            }
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
    assert!(examples >= 10, "only {examples} examples were found");
}

#[test]
fn a_wrong_example_is_caught() {
    let rules = "domain: d\ndescriptors: [{key: k, rate_limit: {unit: day, requests_per_unit: 1}}]";
    let test = "apiVersion: weir/v1\nkind: RateLimitTest\nmetadata: {name: t}\n\
                steps: [{descriptors: [k=v], expect: {allowed: 1}}]";
    let both = format!("{rules}\n---\n{test}");
    for (example, right, wrong) in
        [(rules, "day", "dya"), (test, "allowed", "alowed"), (&both, "allowed", "denied")]
    {
        assert_eq!(fault(example), None);
        assert!(fault(&example.replace(right, wrong)).is_some(), "{wrong}");
    }
}
