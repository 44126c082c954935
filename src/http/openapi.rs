//! `/openapi.json`, made from the routes' own annotations and types.

use axum::Json;
use serde_json::{Value, json};
use utoipa::OpenApi;

use super::{
    ApiError, State, allowlist, export, json as decide, limits, overrides, quotas, scrape, status,
    unmatched, usage,
};

#[derive(OpenApi)]
#[openapi(
    info(
        title = "Weir",
        description = "Rate limit decisions, and what operators change at run time."
    ),
    components(schemas(ApiError, super::input::Name)),
    paths(
        decide::decide,
        limits::check,
        limits::list_limits,
        limits::set_limit,
        limits::delete_limit,
        allowlist::allow,
        allowlist::list_allowlist,
        allowlist::disallow,
        allowlist::reset,
        quotas::list_quotas,
        quotas::quota,
        quotas::reset_quota,
        quotas::set_tier,
        quotas::unregister,
        usage::usage,
        usage::top,
        usage::reset_usage,
        unmatched::unmatched,
        export::export,
        overrides::list_overrides,
        overrides::set_override,
        overrides::delete_override,
        status::healthcheck,
        status::livez,
        status::status,
        status::rlconfig,
        scrape::metrics,
    )
)]
struct Api;

pub async fn document(app: State) -> Json<Value> {
    let mut document = json!(Api::openapi());
    document["components"]["securitySchemes"] =
        json!({"token": {"type": "http", "scheme": "bearer"}});
    document["components"]["schemas"]["TierChange"]["properties"]["tier"]["enum"] =
        app.registry.tiers.names().collect();

    let paths = document["paths"].as_object_mut().into_iter().flat_map(|paths| paths.values_mut());
    for (method, operation) in paths.filter_map(Value::as_object_mut).flatten() {
        add_errors(method, operation);
    }
    Json(document)
}

/// Which errors a route can give follows from what it takes.
fn add_errors(method: &str, operation: &mut Value) {
    let [has_body, has_name, is_guarded] =
        ["requestBody", "parameters", "security"].map(|part| operation.get(part).is_some());
    let uses_store = operation["tags"][0] != "status";
    let is_off_without_token = is_guarded && operation["security"][0] != json!({});
    for (status, description, applies) in [
        ("400", "The request is wrong; nothing was changed", has_body || has_name),
        ("401", "The token is missing or wrong", is_guarded),
        ("403", "The server has no admin token", is_off_without_token),
        ("404", "There is no such record", has_name || method == "delete"),
        ("408", "The body took too long to arrive", has_body),
        ("413", "The body is too large", has_body),
        ("503", "The store failed; see Retry-After", uses_store),
    ] {
        if applies {
            let content =
                json!({"application/json": {"schema": {"$ref": "#/components/schemas/ApiError"}}});
            operation["responses"][status] =
                json!({"description": description, "content": content});
        }
    }
}
