//! Stores the last good version of each config document, which one replica leaves for the next.
//!
//! Each has a key of its own. They are not admin records, since every replica reads all of those.

use std::sync::Arc;

use redis::cmd;

use super::client::AdminClient;
use crate::policy::short_hash;
use crate::store::redis::client::Failure;

/// A version that no replica renews expires after this long.
const LIFETIME_SECONDS: u64 = 30 * 86_400;

pub async fn read(
    client: &AdminClient,
    names: &[Arc<str>],
) -> Result<Vec<Option<Vec<u8>>>, Failure> {
    let reads = names.iter().map(|name| cmd("MGET").arg(key(client, name)).clone()).collect();
    let values: Vec<Vec<Option<Vec<u8>>>> = client.query(reads).await?;
    Ok(values.into_iter().flatten().collect())
}

pub async fn write(
    client: &AdminClient,
    versions: &[(Arc<str>, Option<Vec<u8>>)],
) -> Result<(), Failure> {
    let mut writes = Vec::new();
    for (name, version) in versions {
        let key = key(client, name);
        writes.push(match version {
            Some(bytes) => cmd("SET").arg((key, &bytes[..], "EX", LIFETIME_SECONDS)).clone(),
            None => cmd("UNLINK").arg(key).clone(),
        });
    }
    client.query::<()>(writes).await?;
    Ok(())
}

fn key(client: &AdminClient, name: &str) -> String {
    client.shared.admin_key(&format!("config:{}", short_hash(name, 16)))
}
