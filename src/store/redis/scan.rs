//! Searches one master for counters, a page at a time.

use redis::aio::MultiplexedConnection;
use redis::{ConnectionAddr, FromRedisValue, Pipeline, cmd};

use super::failure::Failure;
use super::site::{Layout, Site};
use super::survey::SAMPLE;
use crate::store::{Found, Selector};

/// How much one command covers, so that none holds Redis for long.
const PAGE: usize = 500;
const MARKER_LIFETIME_MS: u64 = 600_000;

const CANNOT_SEARCH: &str = "the store is behind a proxy that cannot search its keys; \
                             give --store the address of Redis itself, or of its cluster";

pub struct Scan<'a> {
    site: &'a Site,
    selector: &'a Selector,
    connection: MultiplexedConnection,
    /// `None` after the last page.
    cursor: Option<u64>,
    /// Keys that were planted on every shard and have not turned up yet. A proxy may answer a
    /// search from only some shards, without a word.
    markers: Vec<String>,
}

impl<'a> Scan<'a> {
    pub async fn start(
        site: &'a Site,
        master: ConnectionAddr,
        selector: &'a Selector,
    ) -> Result<Self, Failure> {
        let connection = site.settings.connect(master).await?;
        let mut scan = Self { site, selector, connection, cursor: Some(0), markers: Vec::new() };
        if site.layout() == Layout::Sharded {
            let (mut plant, tail) = (Pipeline::new(), selector.glob().replace('*', ""));
            scan.markers = (0..SAMPLE * 4).map(|_| site.random_key() + &tail).collect();
            for key in &scan.markers {
                plant.cmd("SET").arg((key, 1, "PX", MARKER_LIFETIME_MS));
            }
            scan.run::<()>(&plant).await?;
        }
        Ok(scan)
    }

    /// The selected counters of the next page, by their whole keys.
    pub async fn next(&mut self) -> Result<Option<Vec<String>>, Failure> {
        let Some(cursor) = self.cursor else {
            return if self.markers.is_empty() { Ok(None) } else { Err(cannot_search()) };
        };
        let prefix = &self.site.prefix;
        let literal = prefix
            .chars()
            .flat_map(|c| r"*?[]\".contains(c).then_some('\\').into_iter().chain([c]));
        let pattern = literal.collect::<String>() + &self.selector.glob();
        let mut page = Pipeline::new();
        page.add_command(cmd("SCAN").arg((cursor, "MATCH", pattern, "COUNT", PAGE)).clone());
        let ((next, keys),): ((u64, Vec<Vec<u8>>),) = match self.run(&page).await {
            // twemproxy hangs up, and Envoy answers in a shape of its own.
            Err(Failure::Broken(cause))
                if !self.markers.is_empty() && !cause.starts_with("NOPERM") =>
            {
                return Err(cannot_search());
            }
            result => result?,
        };
        self.cursor = Some(next).filter(|next| *next != 0);

        let mut keys: Vec<String> =
            keys.into_iter().filter_map(|key| String::from_utf8(key).ok()).collect();
        self.markers.retain(|marker| !keys.contains(marker));
        keys.retain(|key| key.strip_prefix(prefix).is_some_and(|key| self.selector.matches(key)));
        Ok(Some(keys))
    }

    /// The counters under these keys of a page, but for those that have gone since.
    pub async fn read(&mut self, keys: &[String]) -> Result<Vec<Found>, Failure> {
        let together = if self.site.layout() == Layout::Whole { keys.len() } else { 1 };
        let mut reads = Pipeline::new();
        keys.chunks(together.max(1)).for_each(|keys| _ = reads.cmd("MGET").arg(keys));
        let values: Vec<Vec<Option<Vec<u8>>>> =
            if keys.is_empty() { Vec::new() } else { self.run(&reads).await? };
        let decode = |(key, value): (&String, Option<Vec<u8>>)| {
            Found::decode(&key[self.site.prefix.len()..], &value?)
        };
        Ok(keys.iter().zip(values.into_iter().flatten()).filter_map(decode).collect())
    }

    async fn run<T: FromRedisValue>(&mut self, commands: &Pipeline) -> Result<T, Failure> {
        let replies = async { Ok(commands.query_async(&mut self.connection).await?) };
        self.site.settings.patiently(replies).await
    }
}

fn cannot_search() -> Failure {
    Failure::broken(CANNOT_SEARCH)
}
