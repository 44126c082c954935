//! The links between pages, and from pages to files. Links to other sites are not followed.

use std::collections::HashSet;

use regex::Regex;

use crate::harness::*;

/// Returns the anchors that GitHub gives to a page's headings.
fn anchors(page: &Page) -> HashSet<String> {
    let mut anchors = HashSet::new();
    for line in page.prose.lines().filter(|line| line.starts_with('#')) {
        let heading = line.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        let name: String =
            heading.chars().filter(|&c| c.is_alphanumeric() || c == '-' || c == '_').collect();
        let (mut anchor, mut repeats) = (name.clone(), 0);
        while !anchors.insert(anchor) {
            repeats += 1;
            anchor = format!("{name}-{repeats}");
        }
    }
    anchors
}

/// Returns the targets of a page's links, images and link definitions.
fn relative_links(page: &Page) -> Vec<String> {
    let prose = Regex::new("`[^`]*`").unwrap().replace_all(&page.prose, "code");
    Regex::new(r"(?m)(?:\]\(|^\[[^\]^]+\]: +)([^)\s]+)")
        .unwrap()
        .captures_iter(&prose)
        .map(|link| link[1].to_owned())
        .filter(|target| !target.contains(':'))
        .collect()
}

fn resolves(page: &Page, link: &str) -> bool {
    let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
    let path = if file.is_empty() { page.path.clone() } else { page.path.with_file_name(file) };
    if anchor.is_empty() {
        return path.exists();
    }
    path.is_file() && anchors(&Page::read(path)).contains(anchor)
}

#[test]
fn every_relative_link_and_anchor_resolves() {
    let (mut links, mut broken) = (0, Vec::new());
    for page in Page::all() {
        for link in relative_links(&page) {
            links += 1;
            if !resolves(&page, &link) {
                broken.push(format!("{}: {link}", page.path.display()));
            }
        }
    }
    assert!(broken.is_empty(), "these links lead nowhere:\n{}", broken.join("\n"));
    assert!(links >= 100, "only {links} links were found");
}
