//! Values that one replica leaves for the next, each under a key of its own. They are no admin
//! records, since every replica reads all of those.

use std::sync::Arc;

use redis::Pipeline;

use super::RedisStore;
use crate::policy::short_hash;
use crate::store::StoreError;

/// What no replica renews goes away.
const LIFETIME_SECONDS: u64 = 30 * 86_400;

impl RedisStore {
    pub async fn kept(&self, names: &[Arc<str>]) -> Result<Vec<Option<Vec<u8>>>, StoreError> {
        let mut reads = Pipeline::new();
        names.iter().for_each(|name| _ = reads.cmd("MGET").arg(self.keepsake_key(name)));
        let values: Vec<Vec<Option<Vec<u8>>>> = self.control.pipeline(&reads).await?;
        Ok(values.into_iter().flatten().collect())
    }

    /// `None` removes a value.
    pub async fn keep(&self, values: &[(Arc<str>, Option<Vec<u8>>)]) -> Result<(), StoreError> {
        let mut writes = Pipeline::new();
        for (name, value) in values {
            let key = self.keepsake_key(name);
            match value {
                Some(value) => writes.cmd("SET").arg((key, &value[..], "EX", LIFETIME_SECONDS)),
                None => writes.cmd("UNLINK").arg(key),
            };
        }
        Ok(self.control.pipeline(&writes).await?)
    }

    fn keepsake_key(&self, name: &str) -> String {
        self.site.admin_key(&format!("config:{}", short_hash(name, 16)))
    }
}
