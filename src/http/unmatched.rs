//! `GET /admin/unmatched`.

use axum::Json;

use super::auth::Operator;
use super::{ApiError, State};
use crate::observe::unmatched::UnmatchedShapes;

/// The domains and keys of descriptors that matched no rule on this replica
#[utoipa::path(get, path = "/admin/unmatched", tag = "status", security(("token" = [])),
    responses((status = 200, description = "Most frequent first", body = UnmatchedShapes)))]
pub async fn unmatched(app: State, _: Operator) -> Result<Json<UnmatchedShapes>, ApiError> {
    let shapes = tokio::task::spawn_blocking(move || {
        app.service.observer.unmatched.shapes(&app.policy(), &app.secrets, app.store.now())
    })
    .await;
    shapes.map(Json).map_err(ApiError::unavailable)
}
