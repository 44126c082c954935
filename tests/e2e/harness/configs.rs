//! Configs that several test files share.

use serde_json::json;

/// The domain `app`, where each `user` may make `amount` calls a year and each `load` any number.
pub fn yearly(amount: u32) -> String {
    format!(
        "domain: app\ndescriptors:\n- {{key: user, rate_limit: {{unit: year, requests_per_unit: {amount}}}}}\n\
         - {{key: load, rate_limit: {{unit: year, requests_per_unit: 1000000000}}}}\n"
    )
}

/// A resource with these `rateLimits` entries, which allows two calls an hour for each value of `key`.
pub fn two_per_hour(key: &str, rate_limits: &str) -> String {
    format!(
        "kind: RateLimitConfig\nmetadata: {{name: r}}\nspec: {{raw: {{rateLimits: [{rate_limits}], \
         descriptors: [{{key: {key}, rateLimit: {{unit: HOUR, requestsPerUnit: 2}}}}]}}}}"
    )
}

/// Two routes as Envoy Gateway names them, each part as long as Kubernetes allows, and two names that
/// are too long to keep. Each pair differs only in its last character.
pub fn long_routes() -> (String, [String; 4]) {
    let route = format!(
        "httproute/{}/{}/rule/0/match/0/{}",
        "n".repeat(63),
        "r".repeat(253),
        "h".repeat(252)
    );
    let endless = "e".repeat(2000);
    let names = [route.clone() + "a", route + "b", endless.clone() + "a", endless + "b"];
    let limit = json!({"unit": "year", "requests_per_unit": 9});
    let rule = |(index, name)| json!({"key": name, "value": name, "detailed_metric": index == 1, "rate_limit": limit});
    let rules: Vec<_> = names.iter().enumerate().map(rule).collect();
    (json!({"domain": "app", "descriptors": rules}).to_string(), names)
}
