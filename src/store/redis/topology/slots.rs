//! Reads the slot map of a cluster as one of its nodes sees it.

use std::ops::RangeInclusive;

use redis::{FromRedisValue, Value};

use crate::store::redis::client::Failure;
use crate::store::redis::client::url::Address;
use crate::store::redis::shared_state::SharedState;

/// A run of slots, and the nodes that serve it.
#[derive(PartialEq)]
pub struct SlotRange {
    pub slots: RangeInclusive<u16>,
    /// The master comes first, and then its replicas.
    pub nodes: Vec<Address>,
}

impl SlotRange {
    pub fn master(&self) -> &Address {
        &self.nodes[0]
    }
}

pub async fn fetch(shared: &SharedState, node: &Address) -> Result<Vec<SlotRange>, Failure> {
    let query = async {
        let mut connection = shared.settings.connect(shared.settings.tcp_address(node)).await?;
        Ok(redis::cmd("CLUSTER").arg("SLOTS").query_async(&mut connection).await?)
    };
    let rows: Vec<Vec<Value>> = shared.settings.with_timeout(query).await?;
    let mut ranges: Vec<_> = rows.iter().filter_map(|row| parse_row(row, node)).collect();
    if ranges.is_empty() {
        return Err(Failure::other("the cluster has no slots assigned"));
    }
    ranges.sort_by_key(|range| *range.slots.start());
    Ok(ranges)
}

/// Counts the slots that a map covers.
pub fn coverage(ranges: &[SlotRange]) -> usize {
    ranges.iter().map(|range| range.slots.len()).sum()
}

/// Parses one row of `CLUSTER SLOTS`.
fn parse_row(row: &[Value], replier: &Address) -> Option<SlotRange> {
    let number = |value| u16::from_redis_value_ref(value).ok();
    let [first, last, node_rows @ ..] = row else { return None };
    let mut nodes = Vec::new();
    for node in node_rows {
        let [host, port, ..] = node.as_sequence()? else { return None };
        let host = String::from_redis_value_ref(host).unwrap_or_default();
        nodes.push(Address::from_reply(&host, number(port)?, replier));
    }
    (!nodes.is_empty()).then_some(SlotRange { slots: number(first)?..=number(last)?, nodes })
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
            parse_row(redis::parse_redis_value(text.as_bytes()).ok()?.as_sequence()?, &replier)
        };
        let SlotRange { slots, nodes } = read(&seed).unwrap();
        assert_eq!(
            format!("{slots:?} {} {}", nodes[0], nodes[1]),
            "0..=5460 replier:7000 [::1]:7000"
        );
        let rows: Vec<_> = mutants(&[&seed], 5000).filter_map(|text| read(&text)).collect();
        assert!(rows.len() > 50 && rows.iter().all(|row| !row.nodes.is_empty()));
    }
}
