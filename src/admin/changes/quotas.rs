//! Gives API keys their quota tiers.

use super::RecordEditor;
use crate::admin::{Actor, Error};
use crate::registry::records::{quota_name, to_json};

impl RecordEditor {
    /// Registers the key if it is new. Its usage stays.
    pub async fn set_tier(
        &self,
        api_key: &str,
        tier: &str,
        actor: Actor<'_>,
    ) -> Result<Option<String>, Error> {
        let Some(registration) = self.registry.tiers.registration(tier) else {
            let names = self.registry.tiers.names().collect::<Vec<_>>().join(", ");
            return Err(Error::Invalid(format!("tier: {tier:?} is not one of {names}")));
        };
        let key = self.secrets.value_of(&self.registry.identities.api_key, api_key);
        let what = format!("set the tier of {key} to {tier}");
        let written = self.write(quota_name(api_key), to_json(&registration), actor, what).await?;
        Ok(written.warning)
    }

    pub async fn unregister(
        &self,
        api_key: &str,
        actor: Actor<'_>,
    ) -> Result<Option<String>, Error> {
        let key = self.secrets.value_of(&self.registry.identities.api_key, api_key);
        let written = self
            .write(quota_name(api_key), None, actor, format!("unregister the API key {key}"))
            .await?;
        if !written.existed {
            return Err(Error::NotFound(format!("the API key {api_key:?} has no tier")));
        }
        Ok(written.warning)
    }
}
