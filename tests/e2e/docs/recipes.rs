//! `docs/recipes.md`, and the files in `examples/recipes/` that it shows.

use std::fs;

use regex::Regex;

use crate::harness::*;

/// Returns each recipe's file name and text.
fn recipes() -> Vec<(String, String)> {
    let files = fs::read_dir("examples/recipes").unwrap().map(|entry| entry.unwrap());
    let recipes: Vec<_> = files
        .map(|file| {
            (file.file_name().into_string().unwrap(), fs::read_to_string(file.path()).unwrap())
        })
        .collect();
    assert!(recipes.len() >= 8);
    recipes
}

#[test]
fn the_page_shows_each_file_whole_and_links_to_it() {
    let (page, recipes) = (Page::read("docs/recipes.md"), recipes());
    let shown: Vec<_> = page.blocks.iter().filter(|block| block.language == "yaml").collect();
    for (name, text) in &recipes {
        assert!(shown.iter().any(|block| block.text == *text), "no block is the same as {name}");
        assert!(page.prose.contains(&format!("(../examples/recipes/{name})")), "no link to {name}");
    }
    assert_eq!(shown.len(), recipes.len(), "a block has no file");
}

#[test]
fn each_recipe_passes_its_test_without_a_note_and_envoy_accepts_it() {
    for (name, _) in recipes() {
        let path = format!("examples/recipes/{name}");
        let (status, report) = run(weir("check --strict").arg(&path));
        assert!(status == 0 && !report.contains("note:"), "{report}");
        output(weir("test").arg(&path));
    }
    validate_bootstrap(&output(&mut weir("envoy examples/recipes --upstream localhost:8000")));
}

#[test]
fn each_test_fails_if_a_live_limit_is_a_tenth_higher_or_lower() {
    let amounts = Regex::new(r"(?:requestsPerUnit|unitMultiplier|inFlight|reserve): (\d+)(.*)");
    let amounts = amounts.unwrap();
    for (name, text) in recipes() {
        assert!(amounts.is_match(&text), "{name}");
        // A limit in shadow mode changes no answer, so no test can see its amount.
        for found in amounts.captures_iter(&text).filter(|found| !found[2].contains("shadowMode")) {
            let amount: u64 = found[1].parse().unwrap();
            for wrong in [amount - amount.div_ceil(10), amount + amount.div_ceil(10)] {
                let mut changed = text.clone();
                changed.replace_range(found.get(1).unwrap().range(), &wrong.to_string());
                let (_, report) = run_on_files(&[(&name, &changed)], "test");
                assert!(report.contains("FAILED"), "{name} with {wrong} for {amount}: {report}");
            }
        }
    }
}

/// `weir test` cannot evaluate the recipe's CEL expression, so a real Envoy does.
#[test]
fn envoy_charges_each_model_its_price() {
    let config = fs::read_to_string("examples/recipes/llm-budget.yaml").unwrap();
    let server = Weir::serve(&config, &format!("{LONG_TIMEOUTS} --admin-open"));
    let upstream = serve_http(axum::Router::new().fallback(async |uri: http::Uri| {
        [("x-tokens", "1000".to_owned()), ("x-model", uri.path()[1..].to_owned())]
    }));
    let port = free_port();
    let bootstrap = output(&mut weir(&format!(
        "envoy examples/recipes/llm-budget.yaml --upstream 127.0.0.1:{upstream} \
         --listen 127.0.0.1:{port} --rls 127.0.0.1:{}",
        server.grpc_port()
    )));
    let envoy = Envoy::start(&bootstrap, port, |_| ());
    stay_inside_window(86400);
    for (model, spent) in [("small", 2_000), ("large", 17_000)] {
        assert_eq!(envoy.http.with("x-tenant: acme").get(&format!("/{model}")).status, 200);
        eventually(&format!("{spent} is spent"), || {
            let usage = server.http.get("/admin/usage?entry=tenant_id=acme").json();
            usage["counters"][0]["used"] == spent
        });
    }
}
