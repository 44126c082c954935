//! Warns of admin records that the first release left in database 0 of a cluster.
//!
//! On a Valkey cluster, that release kept its admin records and last good versions in database 0,
//! whichever database the URL named. They are not copied automatically, because database 0 may
//! belong to another deployment with the same key prefix.

use std::collections::BTreeSet;
use std::fmt::Write;
use std::sync::Arc;
use std::time::Duration;

use redis::{Value, cmd};
use tokio::time::sleep;
use tracing::warn;

use super::PAGE_SIZE;
use super::client::AdminClient;
use super::scan::escape_glob;
use crate::store::redis::client::Failure;
use crate::store::redis::client::url::Address;
use crate::store::redis::topology::Route;

const ATTEMPTS: usize = 3;
const RETRY_DELAY: Duration = Duration::from_secs(2);

/// Logs the commands that copy database 0's records, if it has any. It is called when the URL's
/// database has none.
pub async fn warn_of_records(client: Arc<AdminClient>) {
    let database = client.shared.settings.location.database;
    for attempt in 1..=ATTEMPTS {
        match copy_commands(&client).await {
            Ok(None) => return,
            Ok(Some((node, commands))) => {
                return warn!(
                    %node,
                    commands = %commands.join("; "),
                    "database {database} has no admin records, but database 0 has some under the same key \
                     prefix, where an earlier Weir kept them, and they are not in force; if they are this \
                     deployment's, run these commands in database 0 of this node"
                );
            }
            Err(failure) if attempt == ATTEMPTS => {
                warn!(
                    "cannot tell whether an earlier Weir left admin records in database 0: {failure}"
                )
            }
            Err(_) => sleep(RETRY_DELAY).await,
        }
    }
}

/// Returns the node that has the admin keys, and the commands that copy them from its database 0.
async fn copy_commands(client: &AdminClient) -> Result<Option<(Address, Vec<String>)>, Failure> {
    let Route::Cluster(cluster) = client.router.route() else { return Ok(None) };
    let shared = &client.shared;
    let records_key = shared.admin_key("records");
    let node = cluster.owner_address(&records_key).await?;
    let mut settings = shared.settings.clone();
    settings.location.database = 0;
    let connection = settings.connect(settings.tcp_address(&node)).await?;
    let scan = |command: redis::Cmd| {
        let mut connection = connection.clone();
        settings.with_timeout(async move {
            Ok(command.query_async::<(u64, Vec<Value>)>(&mut connection).await?)
        })
    };

    // `EXISTS` would be simpler, but it is not among the rights that an ACL user is told to have.
    let (next, records) = scan(cmd("HSCAN").arg((&records_key, 0, "COUNT", 1)).clone()).await?;
    if next == 0 && records.is_empty() {
        return Ok(None);
    }

    let pattern = escape_glob(&shared.admin_key("config:")) + "*";
    let mut last_good_keys = BTreeSet::new();
    let mut cursor = 0;
    loop {
        let page = cmd("SCAN").arg((cursor, "MATCH", &pattern, "COUNT", PAGE_SIZE)).clone();
        let (next, keys) = scan(page).await?;
        last_good_keys.extend(keys.into_iter().flat_map(redis::from_redis_value::<String>));
        if next == 0 {
            break;
        }
        cursor = next;
    }

    let database = shared.settings.location.database;
    let copy = |key: &str| format!("COPY {0} {0} DB {database}", quote(key));
    // Only the feed is replaced. That makes every running replica read all records again.
    let mut commands = vec![copy(&records_key), copy(&shared.admin_key("feed")) + " REPLACE"];
    commands.extend(last_good_keys.iter().map(|key| copy(key)));
    Ok(Some((node, commands)))
}

/// Quotes a key for `valkey-cli`'s prompt. The result holds no space or semicolon.
fn quote(key: &str) -> String {
    let mut quoted = String::from('"');
    for byte in key.bytes() {
        if byte.is_ascii_graphic() && !b"\"\\;".contains(&byte) {
            quoted.push(byte.into());
        } else {
            let _ = write!(quoted, "\\x{byte:02x}");
        }
    }
    quoted + "\""
}
