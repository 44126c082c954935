//! Reads counters by their keys, and searches the masters for counters, a page at a time, to read or to delete them.

use std::hash::{BuildHasher, RandomState};
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use hashbrown::HashSet;
use redis::aio::MultiplexedConnection;
use redis::{Cmd, ConnectionAddr, FromRedisValue, Pipeline, RedisError, cmd};

use super::client::AdminClient;
use super::mark;
use crate::store::key::holds_leases;
use crate::store::redis::client::Failure;
use crate::store::redis::detect::SHARD_SAMPLE_SIZE;
use crate::store::redis::shared_state::{Layout, SharedState};
use crate::store::{FoundCounter, Key, Selector};

const MARKER_LIFETIME_MS: u64 = 600_000;
/// A key takes Redis about this long.
const TIME_PER_KEY: Duration = Duration::from_micros(1);
const MIN_PAGE_SIZE: usize = 100;
const MAX_PAGE_SIZE: usize = 500;

const CANNOT_SEARCH: &str = "the store is behind a proxy that cannot search its keys; \
                             give --store the address of Redis itself, or of its cluster";

/// Returns the counter under each key, if there is one.
pub async fn read(
    client: &AdminClient,
    keys: &[&Key],
) -> Result<Vec<Option<FoundCounter>>, Failure> {
    let whole_keys: Vec<_> =
        keys.iter().map(|key| [&client.shared.prefix, key.as_str()].concat()).collect();
    let mut reads = Vec::with_capacity(keys.len());
    for (key, whole) in keys.iter().zip(&whole_keys) {
        let is_set = holds_leases(key.as_str());
        reads.push((
            &**whole,
            if is_set { read_leases(whole) } else { cmd("MGET").arg(whole).clone() },
        ));
    }
    let mut counters = Vec::with_capacity(keys.len());
    for (key, reply) in keys.iter().map(|key| key.as_str()).zip(client.send(&reads).await?) {
        counters.push(if holds_leases(key) {
            let members = Vec::<Vec<u8>>::from_redis_value(reply).map_err(RedisError::from)?;
            FoundCounter::decode_leases(key, &members)
        } else {
            let (value,) =
                <(Option<Vec<u8>>,)>::from_redis_value(reply).map_err(RedisError::from)?;
            value.and_then(|value| FoundCounter::decode(key, &value))
        });
    }
    Ok(counters)
}

/// The scores below 0 are those of reservations that have expired.
fn read_leases(key: &str) -> Cmd {
    cmd("ZRANGEBYSCORE").arg((key, 0, "+inf")).clone()
}

/// Visits the selected counters, and returns whether it reached them all before the deadline.
pub async fn search(
    client: &AdminClient,
    selector: &Selector,
    deadline: Instant,
    mut visit: impl FnMut(FoundCounter),
) -> Result<bool, Failure> {
    // A scan may give a key twice, so the keys that it has given are remembered by their hashes.
    let hasher = RandomState::new();
    let mut seen = HashSet::new();
    for master in client.router.masters()? {
        let mut scan = Scan::start(&client.shared, master, selector).await?;
        while let Some(mut keys) = scan.next_page().await? {
            keys.retain(|key| seen.insert(hasher.hash_one(key)));
            let prefix = client.shared.prefix.len();
            let sets: Vec<_> = keys.extract_if(.., |key| holds_leases(&key[prefix..])).collect();
            scan.read(&keys).await?.into_iter().for_each(&mut visit);
            scan.read_lease_sets(&sets).await?.into_iter().for_each(&mut visit);
            if Instant::now() >= deadline {
                return Ok(false);
            }
        }
    }
    Ok(true)
}

/// Deletes the selected counters on every master that it can, and fails if any master did.
pub async fn clear(client: &AdminClient, selector: &Selector) -> Result<(), Failure> {
    let clear_master = |master| async move {
        let mut scan = Scan::start(&client.shared, master, selector).await?;
        while let Some(keys) = scan.next_page().await? {
            client.delete(&keys).await?;
        }
        Ok(())
    };
    let results = join_all(client.router.masters()?.into_iter().map(clear_master)).await;
    results.into_iter().collect()
}

/// Escapes text so that it matches only itself in a pattern of `SCAN`.
pub(super) fn escape_glob(text: &str) -> String {
    let mut escaped = String::new();
    for character in text.chars() {
        if r"*?[]\".contains(character) {
            escaped.push('\\');
        }
        escaped.push(character);
    }
    escaped
}

/// Decisions wait behind each page, so a page keeps Redis busy for no longer than it travels. A near
/// Redis gets small pages, and a distant one gets large pages that need fewer round trips.
fn page_size(fastest_page: Option<Duration>) -> usize {
    let keys = (fastest_page.unwrap_or_default() / 2).div_duration_f64(TIME_PER_KEY);
    (keys as usize).clamp(MIN_PAGE_SIZE, MAX_PAGE_SIZE)
}

/// A search of one master.
struct Scan<'a> {
    shared: &'a SharedState,
    selector: &'a Selector,
    connection: MultiplexedConnection,
    /// This is `None` after the last page.
    cursor: Option<u64>,
    /// How long the fastest page so far took. Slower ones only show that Redis had other work.
    fastest_page: Option<Duration>,
    /// The keys that were written to every shard and have not been found yet. They reveal a proxy
    /// that silently searches only some of its shards.
    markers: Vec<String>,
}

impl<'a> Scan<'a> {
    async fn start(
        shared: &'a SharedState,
        master: ConnectionAddr,
        selector: &'a Selector,
    ) -> Result<Self, Failure> {
        let connection = shared.settings.connect(master).await?;
        let mut scan = Self {
            shared,
            selector,
            connection,
            cursor: Some(0),
            fastest_page: None,
            markers: Vec::new(),
        };
        if shared.layout() == Layout::Sharded {
            // The suffix makes a marker match the search's pattern.
            let suffix = selector.glob().replace('*', "");
            let mut writes = Pipeline::new();
            for _ in 0..SHARD_SAMPLE_SIZE * 4 {
                let marker = shared.random_key() + &suffix;
                writes.add_command(mark(&marker, MARKER_LIFETIME_MS));
                scan.markers.push(marker);
            }
            scan.query::<()>(&writes).await?;
        }
        Ok(scan)
    }

    /// Returns the whole keys of the selected counters on the next page.
    async fn next_page(&mut self) -> Result<Option<Vec<String>>, Failure> {
        let Some(cursor) = self.cursor else {
            if !self.markers.is_empty() {
                return Err(Failure::other(CANNOT_SEARCH));
            }
            return Ok(None);
        };
        let prefix = &self.shared.prefix;
        let pattern = escape_glob(prefix) + &self.selector.glob();
        let mut scan = Pipeline::new();
        let start = Instant::now();
        scan.cmd("SCAN").arg((cursor, "MATCH", pattern, "COUNT", page_size(self.fastest_page)));
        let ((next, keys),): ((u64, Vec<Vec<u8>>),) = match self.query(&scan).await {
            // twemproxy hangs up, and Envoy answers in a shape of its own.
            Err(Failure::Other(cause))
                if !self.markers.is_empty() && !cause.starts_with("NOPERM") =>
            {
                return Err(Failure::other(CANNOT_SEARCH));
            }
            result => result?,
        };
        self.cursor = (next != 0).then_some(next);
        let took = start.elapsed();
        self.fastest_page = Some(self.fastest_page.map_or(took, |fastest| fastest.min(took)));

        let mut keys: Vec<String> =
            keys.into_iter().filter_map(|key| String::from_utf8(key).ok()).collect();
        self.markers.retain(|marker| !keys.contains(marker));
        keys.retain(|key| key.strip_prefix(prefix).is_some_and(|key| self.selector.matches(key)));
        Ok(Some(keys))
    }

    /// Reads the counters under these keys, and leaves out those that have gone since the scan.
    async fn read(&mut self, keys: &[String]) -> Result<Vec<FoundCounter>, Failure> {
        if keys.is_empty() {
            return Ok(Vec::new());
        }
        let keys_per_read = if self.shared.layout() == Layout::Standalone { keys.len() } else { 1 };
        let mut reads = Pipeline::new();
        for keys in keys.chunks(keys_per_read) {
            reads.cmd("MGET").arg(keys);
        }
        let values: Vec<Vec<Option<Vec<u8>>>> = self.query(&reads).await?;
        let decode = |(key, value): (&String, Option<Vec<u8>>)| {
            FoundCounter::decode(&key[self.shared.prefix.len()..], &value?)
        };
        Ok(keys.iter().zip(values.into_iter().flatten()).filter_map(decode).collect())
    }

    async fn read_lease_sets(&mut self, keys: &[String]) -> Result<Vec<FoundCounter>, Failure> {
        if keys.is_empty() {
            return Ok(Vec::new());
        }
        let mut reads = Pipeline::new();
        for key in keys {
            reads.add_command(read_leases(key));
        }
        let sets: Vec<Vec<Vec<u8>>> = self.query(&reads).await?;
        let decode = |(key, members): (&String, Vec<Vec<u8>>)| {
            FoundCounter::decode_leases(&key[self.shared.prefix.len()..], &members)
        };
        Ok(keys.iter().zip(sets).filter_map(decode).collect())
    }

    async fn query<T: FromRedisValue>(&mut self, commands: &Pipeline) -> Result<T, Failure> {
        let replies = async { Ok(commands.query_async(&mut self.connection).await?) };
        self.shared.settings.with_timeout(replies).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The size of the sixth page, if the first is held up by this much.
    fn settled_size(round_trip_micros: u64, first_delay: Duration) -> usize {
        let time = |keys| Duration::from_micros(round_trip_micros) + TIME_PER_KEY * keys as u32;
        let mut fastest = time(page_size(None)) + first_delay;
        for _ in 0..4 {
            fastest = fastest.min(time(page_size(Some(fastest))));
        }
        page_size(Some(fastest))
    }

    #[test]
    fn pages_follow_the_distance_even_after_a_slow_first_one() {
        for first_delay in [Duration::ZERO, Duration::from_millis(5)] {
            assert_eq!(settled_size(50, first_delay), MIN_PAGE_SIZE);
            assert!((190..330).contains(&settled_size(300, first_delay)));
            assert_eq!(settled_size(1000, first_delay), MAX_PAGE_SIZE);
        }
    }
}
