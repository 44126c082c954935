//! Explains a request as this server would take it: by its config, and by what was set at run time.

use std::net::{IpAddr, Ipv4Addr};

use axum::Json;
use serde::{Deserialize, Serialize};

use crate::analysis::{Explanation, Verdict, explain_descriptors, explain_http};
use crate::envoy::{Gateway, SampleRequest, parse_headers};
use crate::http::auth::Viewer;
use crate::http::input::Body;
use crate::http::{ApiError, App, State};
use crate::policy::{Entry, Limit, Match, Policy, Request, Secrets};
use crate::registry::LIMITS_DOMAIN;

/// What to explain: the raw descriptors if there are any, and otherwise the HTTP request.
#[derive(Deserialize)]
pub struct Question {
    method: String,
    path: String,
    headers: Vec<String>,
    address: Option<IpAddr>,
    domain: Option<String>,
    descriptors: Vec<String>,
}

#[derive(Serialize)]
pub struct Answer {
    #[serde(flatten)]
    explanation: Explanation,
    /// What the allowlist and the overrides make of those rules.
    notes: Vec<String>,
}

pub async fn explain(
    app: State,
    _: Viewer,
    Body(question): Body<Question>,
) -> Result<Json<Answer>, ApiError> {
    let answer = tokio::task::spawn_blocking(move || answer(&app, &question)).await;
    answer.map_err(ApiError::unavailable)?.map(Json).map_err(ApiError::bad_request)
}

fn answer(app: &App, question: &Question) -> Result<Answer, String> {
    let files = app.policy();
    let runtime = app.registry.runtime_policy();
    let secrets = &*app.secrets;
    let now = app.store.now();
    let mut explanation = question.explain(&files, &runtime, secrets)?;
    let mut notes: Vec<String> =
        explanation.unknown.iter().map(|reason| format!("Weir cannot tell: {reason}.")).collect();
    if app.admin.warnings.modes.quota_mode {
        notes.push(
            "This server runs with --quota-mode, so a rule that is over denies only when every quota group of the call is over.".into(),
        );
    }
    // Quotas and overrides go by the values that the first explanation masks.
    for request in requests(&question.explain(&files, &runtime, &Secrets::none())?) {
        if app.registry.is_allowlisted(&request, now) {
            notes.push(
                "This request is on the allowlist, so it passes and no rule counts it.".into(),
            );
            continue;
        }
        let quotas = app.registry.quota_claims(&request);
        explanation.rules.extend(quotas.matches().map(|found| quota_verdict(&found)));
        let mut matches = files.matches(&request);
        matches.extend(runtime.matches(&request).into_iter().chain(quotas.matches()));
        let usual: Vec<_> = matches.iter().map(|found| found.limit).collect();
        app.registry.apply_overrides(&mut matches, now);
        let changed = matches.iter().zip(usual).filter(|(found, usual)| found.limit != *usual);
        notes.extend(changed.map(|(found, _)| {
            let (rule, limit) = (secrets.title(found.rule), Limit::describe(found.limit));
            format!("An override sets {rule} to {limit}.")
        }));
    }
    Ok(Answer { explanation, notes })
}

impl Question {
    fn explain(
        &self,
        files: &Policy,
        runtime: &Policy,
        secrets: &Secrets,
    ) -> Result<Explanation, String> {
        if self.descriptors.is_empty() {
            let request = SampleRequest {
                method: self.method.clone(),
                path: self.path.clone(),
                headers: parse_headers(&self.headers)?,
                remote_address: self.address.unwrap_or(Ipv4Addr::LOCALHOST.into()),
                ..SampleRequest::default()
            };
            return explain_http(files, &Gateway::of_rules(files, 0), &request, secrets);
        }
        let domain =
            self.domain.as_deref().or(files.resources().is_empty().then_some(LIMITS_DOMAIN));
        let explain = |policy, descriptors: &[String]| {
            explain_descriptors(policy, domain, descriptors, secrets)
        };
        if domain != Some(LIMITS_DOMAIN) {
            return explain(files, &self.descriptors);
        }
        let by_runtime = explain(runtime, &self.descriptors)?;
        if files.domain(LIMITS_DOMAIN.as_bytes()).is_none() {
            return Ok(by_runtime);
        }
        // Files may use this domain too, and get the descriptors that no runtime limit takes.
        let (mut taken, mut left) = (Vec::new(), Vec::new());
        for (text, sent) in self.descriptors.iter().zip(by_runtime.descriptors) {
            if sent.reaches.is_empty() {
                left.push(text.clone());
            } else {
                taken.push(text.clone());
            }
        }
        let mut all = explain(runtime, &taken)?;
        let rest = explain(files, &left)?;
        all.descriptors.extend(rest.descriptors);
        all.rules.extend(rest.rules);
        all.more_rules += rest.more_rules;
        Ok(all)
    }
}

/// The calls that are made before the response.
fn requests(explanation: &Explanation) -> Vec<Request> {
    let sent: Vec<_> = explanation.descriptors.iter().filter(|sent| !sent.after_response).collect();
    let calls = sent.chunk_by(|one, next| one.domain == next.domain).map(|call| {
        let descriptors = call.iter().map(|sent| {
            sent.entries.iter().map(|pair| Entry::new(&pair.key, &pair.value)).collect::<Vec<_>>()
        });
        Request::new(&call[0].domain, descriptors)
    });
    calls.collect()
}

fn quota_verdict(found: &Match<'_>) -> Verdict {
    Verdict {
        domain: found.domain().to_string(),
        rule: found.rule.to_string(),
        name: None,
        limit: Limit::describe(found.limit),
        source: String::new(),
        applies: true,
        reason: Some("its API key is registered in this tier".into()),
        notes: Vec::new(),
    }
}
