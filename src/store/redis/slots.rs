//! What one node of a cluster says of who serves which slots.

use std::ops::RangeInclusive;

use redis::{FromRedisValue, Value};

use super::failure::Failure;
use super::site::Site;
use super::url::Address;

/// A run of slots, and its master followed by its replicas.
pub type Shard = (RangeInclusive<u16>, Vec<Address>);

pub async fn ask(site: &Site, address: &Address) -> Result<Vec<Shard>, Failure> {
    let ask = async {
        let mut connection = site.settings.connect(site.settings.tcp(address)).await?;
        Ok::<Vec<Vec<Value>>, Failure>(
            redis::cmd("CLUSTER").arg("SLOTS").query_async(&mut connection).await?,
        )
    };
    let rows = site.settings.patiently(ask).await?;
    let mut shards: Vec<Shard> = rows.iter().filter_map(|row| shard(row, address)).collect();
    shards.sort_by_key(|(slots, _)| *slots.start());
    if shards.is_empty() {
        Err(Failure::broken("the cluster has no slots assigned"))
    } else {
        Ok(shards)
    }
}

pub fn count(shards: &[Shard]) -> usize {
    shards.iter().map(|(slots, _)| slots.len()).sum()
}

/// One row of `CLUSTER SLOTS`.
fn shard(row: &[Value], replier: &Address) -> Option<Shard> {
    let number = |value| u16::from_redis_value_ref(value).ok();
    let [first, last, nodes @ ..] = row else { return None };
    let address = |node| {
        let [host, port, ..] = Value::as_sequence(node)? else { return None };
        Some(Address::from_reply(
            &String::from_redis_value_ref(host).unwrap_or_default(),
            number(port)?,
            replier,
        ))
    };
    let nodes: Vec<Address> = nodes.iter().map(address).collect::<Option<_>>()?;
    (!nodes.is_empty()).then_some((number(first)?..=number(last)?, nodes))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::support::mutants::mutants;

    #[test]
    fn a_damaged_row_of_slots_is_skipped_or_has_a_master() {
        let node = |host: &str| format!("*2\r\n+{host}\r\n:7000\r\n");
        let seed = format!("*4\r\n:0\r\n:5460\r\n{}{}", node("?"), node("[::1]"));
        let replier = Address { host: "replier".into(), port: 1 };
        let read = |text: &str| {
            shard(redis::parse_redis_value(text.as_bytes()).ok()?.as_sequence()?, &replier)
        };
        let (slots, nodes) = read(&seed).unwrap();
        assert_eq!(
            format!("{slots:?} {} {}", nodes[0], nodes[1]),
            "0..=5460 replier:7000 [::1]:7000"
        );
        let rows: Vec<_> = mutants(&[&seed], 5000).filter_map(|text| read(&text)).collect();
        assert!(rows.len() > 50 && rows.iter().all(|(_, nodes)| !nodes.is_empty()));
    }
}
