//! Blocks, which are overrides with an amount of 0. Each is for a new identity, and none is lifted.

use std::collections::BTreeSet;
use std::io;

use fastrand::Rng;
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::calls::peek;
use super::{Recorder, retry};
use crate::faults::history::{Block, Span, WriteAnswer};
use crate::faults::replicas::Endpoint;
use crate::faults::rules::{BLOCKABLE, Counter};
use crate::harness::RUNTIME;
use crate::harness::proto::rate_limit_response::Code;

/// The identity of the block that is written after all others.
const LAST: u64 = u64::MAX;

pub async fn block(recorder: Recorder, to: Endpoint, identity: u64, _: Rng) {
    let (span, answer) = write(&recorder, &to, identity).await;
    recorder.history.lock().blocks.push(Block { span, identity, writer: to.process, answer });
}

async fn write(recorder: &Recorder, to: &Endpoint, identity: u64) -> (Span, WriteAnswer) {
    let (span, reply) = recorder.time(put_override(&to.http, identity)).await;
    let answer = match reply {
        Some(Ok(reply)) if reply.starts_with("HTTP/1.1 200") => {
            let has_warning = reply.to_lowercase().contains("\r\nweir-warning:");
            if has_warning { WriteAnswer::Warned } else { WriteAnswer::Acknowledged }
        }
        Some(_) => WriteAnswer::Failed,
        None => WriteAnswer::Hung,
    };
    (span, answer)
}

/// The harness's own client would block a thread, and panic when the replica is killed.
async fn put_override(address: &str, identity: u64) -> io::Result<String> {
    let entries = json!({BLOCKABLE.key: identity.to_string()});
    let body = json!({"entries": entries, "amount": 0, "ttl": "1h", "reason": "abuse"}).to_string();
    let request = format!(
        "PUT /admin/overrides/block-{identity} HTTP/1.1\r\nhost: example.test\r\n\
         connection: close\r\ncontent-length: {}\r\n\r\n{body}",
        body.len()
    );
    let mut socket = TcpStream::connect(address).await?;
    socket.write_all(request.as_bytes()).await?;
    let mut reply = String::new();
    socket.read_to_string(&mut reply).await?;
    Ok(reply)
}

/// Returns the identities of the acknowledged blocks that some replica does not enforce.
pub fn find_unblocked(recorder: &Recorder, endpoints: &[Endpoint]) -> Result<Vec<u64>, String> {
    // A replica that enforces a new block has also read all that the store still has of the others.
    retry(|| match RUNTIME.block_on(write(recorder, &endpoints[0], LAST)) {
        (_, WriteAnswer::Acknowledged | WriteAnswer::Warned) => Ok(()),
        (_, answer) => Err(format!("a new block gets the answer {answer:?}")),
    })?;
    let mut identities = vec![LAST];
    for block in &recorder.history.lock().blocks {
        if matches!(block.answer, WriteAnswer::Acknowledged | WriteAnswer::Warned) {
            identities.push(block.identity);
        }
    }
    let mut unblocked = BTreeSet::new();
    for endpoint in endpoints {
        retry(|| match not_denied(endpoint, &[LAST])?[..] {
            [] => Ok(()),
            _ => Err(format!("process {} does not enforce a new block", endpoint.process)),
        })?;
        unblocked.extend(not_denied(endpoint, &identities)?);
    }
    Ok(unblocked.into_iter().collect())
}

fn not_denied(at: &Endpoint, identities: &[u64]) -> Result<Vec<u64>, String> {
    let counter = |identity: &u64| Counter { rule: BLOCKABLE, identity: *identity };
    let counters: Vec<_> = identities.iter().map(counter).collect();
    let mut passed = Vec::new();
    for (identity, status) in identities.iter().zip(peek(at, &counters)?) {
        if status.code() != Code::OverLimit {
            passed.push(*identity);
        }
    }
    Ok(passed)
}
