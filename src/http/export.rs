//! `GET /admin/export`.

use axum::Json;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::auth::Operator;
use super::{ApiError, State};

/// The config documents in force, with their values unmasked.
#[derive(Deserialize, Serialize, ToSchema)]
pub struct Export {
    pub documents: Vec<ExportedDocument>,
    /// What the documents leave out.
    pub warning: Option<String>,
}

#[derive(Deserialize, Serialize, ToSchema)]
pub struct ExportedDocument {
    /// The file and line, or the resource, that it came from.
    pub source: String,
    pub yaml: String,
}

/// The rules in force, as config files
#[utoipa::path(get, path = "/admin/export", tag = "status", security(("token" = [])),
    responses((status = 200, description = "In the order in which they are joined", body = Export)))]
pub async fn export(app: State, _: Operator) -> Result<Json<Export>, ApiError> {
    let mut warnings = Vec::new();
    if app.policy().is_partial {
        warnings.push("some source of config has not answered yet".to_owned());
    }
    let defaults = app.publisher.defaults;
    if defaults.reserve > 0 {
        warnings.push(format!("the server has --reserve {}, so give that too", defaults.reserve));
    }
    if let Some(algorithm) = defaults.algorithm {
        warnings.push(format!("the server has --algorithm {}, so give that too", algorithm.name()));
    }
    let all = tokio::task::spawn_blocking(move || app.publisher.export()).await;
    let mut documents = Vec::new();
    for (origin, yaml) in all.map_err(ApiError::unavailable)? {
        match yaml {
            Some(yaml) => documents.push(ExportedDocument { source: origin.to_string(), yaml }),
            None => warnings.push(format!("the document at {origin} cannot be written")),
        }
    }
    Ok(Json(Export { documents, warning: (!warnings.is_empty()).then(|| warnings.join("; ")) }))
}
