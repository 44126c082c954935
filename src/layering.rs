//! Holds the code to the table of modules in `docs/architecture.md`.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use regex::Regex;

/// Each module of the table, in order, with the modules that it may import.
fn documented() -> Vec<(String, BTreeSet<String>)> {
    let page = fs::read_to_string("docs/architecture.md").unwrap();
    let table = page.lines().skip_while(|line| !line.starts_with("| Under `src/`")).skip(2);
    let mut modules = Vec::new();
    for row in table.take_while(|line| line.starts_with('|')) {
        let cells: Vec<&str> = row.split('|').map(str::trim).collect();
        let name = cells[1].trim_matches(['`', '/']).trim_end_matches(".rs");
        let imports = cells[3].split(", ").filter(|name| !name.is_empty());
        modules.push((name.to_owned(), imports.map(String::from).collect()));
    }
    modules
}

/// Tests and fuzz targets may import anything.
fn product_code(path: &Path) -> String {
    let text = fs::read_to_string(path).unwrap();
    let is_test_file = Regex::new(r"(tests|fuzz|with_redis|with_tools)(\.rs$|/)").unwrap();
    if is_test_file.is_match(&path.to_string_lossy()) {
        return String::new();
    }
    let test_module = Regex::new(r"#\[cfg\(test\)\]\n(pub )?mod \w+ \{").unwrap();
    test_module.split(&text).next().unwrap().to_owned()
}

fn imports_of(module: &str) -> BTreeSet<String> {
    let import = Regex::new(r"\bcrate::(\w+|\{[\w, ]+\})").unwrap();
    let folder = Path::new("src").join(module);
    let root = if folder.is_dir() { folder } else { folder.with_extension("rs") };
    let mut imports = BTreeSet::new();
    for entry in walkdir::WalkDir::new(root) {
        let path = entry.unwrap().into_path();
        if path.extension().is_some_and(|ending| ending == "rs") {
            for found in import.captures_iter(&product_code(&path)) {
                imports.extend(found[1].trim_matches(['{', '}']).split(", ").map(String::from));
            }
        }
    }
    imports.remove(module);
    imports
}

#[test]
fn each_module_imports_just_what_the_table_says_and_only_from_earlier_rows() {
    let mut earlier = BTreeSet::new();
    for (module, allowed) in documented() {
        // `cli` wires everything together, so its row does not list its imports.
        if module != "cli" {
            assert_eq!(imports_of(&module), allowed, "the imports of {module}");
        }
        assert!(imports_of(&module).is_subset(&earlier), "{module} imports from a later row");
        earlier.insert(module);
    }
    for entry in fs::read_dir("src").unwrap() {
        let name = entry.unwrap().path().file_stem().unwrap().to_string_lossy().into_owned();
        let is_outside = ["lib", "main", "fuzzing", "layering"].contains(&&*name);
        assert!(is_outside || earlier.contains(&name), "the table has no row for {name}");
    }
}

#[test]
fn the_limiter_imports_nothing_that_reports_or_administers() {
    let imports = imports_of("limiter");
    assert!(imports.iter().eq(["policy", "registry", "store", "timing"]), "{imports:?}");
}
