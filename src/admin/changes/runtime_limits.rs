//! Sets and deletes the limits of `/limits`.

use super::RecordEditor;
use crate::admin::{Actor, Error};
use crate::policy::Period;
use crate::registry::RuntimeLimit;
use crate::registry::records::{limit_name, to_json};

impl RecordEditor {
    pub fn limits(&self) -> Result<Vec<RuntimeLimit>, Error> {
        self.registry.require_loaded()?;
        Ok(self.registry.records().limits.values().map(|(limit, _)| limit.clone()).collect())
    }

    pub async fn set_limit(
        &self,
        limit: &RuntimeLimit,
        actor: Actor<'_>,
    ) -> Result<Option<String>, Error> {
        if limit.node().is_none() {
            return Err(Error::Invalid(format!(
                "period: it must be from 1 second to {} years",
                Period::MAX_YEARS
            )));
        }
        let what = format!("set the limit {} to {} per {} s", limit.id, limit.limit, limit.period);
        let written = self.write(limit_name(&limit.id), to_json(limit), actor, what).await?;
        Ok(written.warning)
    }

    pub async fn delete_limit(&self, id: &str, actor: Actor<'_>) -> Result<Option<String>, Error> {
        let written =
            self.write(limit_name(id), None, actor, format!("delete the limit {id}")).await?;
        if !written.existed {
            return Err(Error::NotFound(format!("there is no limit {id:?}")));
        }
        Ok(written.warning)
    }
}
