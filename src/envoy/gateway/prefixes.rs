//! Finds the few routes that a path can match, among any number.

use std::collections::BTreeMap;

/// The routes of a virtual host, by the text with which their paths must start.
#[derive(Default)]
pub struct Prefixes(Vec<Prefix>);

struct Prefix {
    text: Box<[u8]>,
    /// The index of the longest other prefix with which this one starts.
    parent: Option<usize>,
    routes: Vec<usize>,
}

impl Prefixes {
    /// Takes the prefix of each route, in the order of the routes.
    pub fn new(of_routes: impl Iterator<Item = Vec<u8>>) -> Self {
        let mut sorted: BTreeMap<Vec<u8>, Vec<usize>> = BTreeMap::new();
        for (route, text) in of_routes.enumerate() {
            sorted.entry(text).or_default().push(route);
        }
        let mut prefixes = Self::default();
        for (text, routes) in sorted {
            let parent = prefixes.longest(&text);
            prefixes.0.push(Prefix { text: text.into(), parent, routes });
        }
        prefixes
    }

    /// Returns the routes of each prefix of `path`. Each list is in the order of the routes.
    pub fn routes(&self, path: &[u8]) -> impl Iterator<Item = &[usize]> {
        let indexes = std::iter::successors(self.longest(path), |index| self.0[*index].parent);
        indexes.map(|index| &*self.0[index].routes)
    }

    /// Whatever sorts between a prefix of the path and the path itself starts with that prefix too.
    fn longest(&self, path: &[u8]) -> Option<usize> {
        let mut index = self.0.partition_point(|prefix| *prefix.text <= *path).checked_sub(1)?;
        while !path.starts_with(&self.0[index].text) {
            index = self.0[index].parent?;
        }
        Some(index)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded(500))]

        #[test]
        fn it_finds_what_a_scan_would(
            texts in prop::collection::vec("[ab/]{0,4}", 0..30),
            path in "[ab/]{0,6}",
        ) {
            let prefixes = Prefixes::new(texts.iter().map(|text| text.clone().into_bytes()));
            let mut found: Vec<usize> = prefixes.routes(path.as_bytes()).flatten().copied().collect();
            found.sort_unstable();
            let scanned = (0..texts.len()).filter(|index| path.starts_with(&texts[*index]));
            prop_assert_eq!(found, scanned.collect::<Vec<_>>());
        }
    }
}
