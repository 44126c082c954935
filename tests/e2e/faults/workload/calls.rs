//! Rate limit calls over gRPC.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;

use super::{HUNG_AFTER, Recorder, retry};
use crate::faults::history::{Answer, Call};
use crate::faults::replicas::Endpoint;
use crate::faults::rules::{Counter, DOMAIN, LEDGER_BASE, LEDGERS, TIGHT};
use crate::harness::proto::rate_limit_response::{Code, DescriptorStatus};
use crate::harness::proto::{RateLimitRequest, RateLimitResponse};
use crate::harness::{RUNTIME, request};

const CALLS_PER_LEDGER: u64 = 4;
/// This many ledgers are in use at once, so that the calls to each are spread over some time.
const OPEN_LEDGERS: u64 = 3;
const LEDGERS_PER_READ: usize = 6;

/// Calls one or two of the tight limits. Two may be on different shards.
pub async fn spend_tight_limits(recorder: Recorder, to: Endpoint, _: u64, mut random: Rng) {
    let count = if random.u8(..4) == 0 { 2 } else { 1 };
    let rules = random.choose_multiple(TIGHT, count);
    let charges = rules.into_iter().map(|rule| (Counter { rule, identity: 0 }, 1)).collect();
    call(&recorder, &to, charges).await;
}

/// Each ledger gets a few calls and is then left alone, so no later call can repair its key.
pub async fn write_to_ledger(recorder: Recorder, to: Endpoint, number: u64, mut random: Rng) {
    let round = number / OPEN_LEDGERS;
    let identity = round / CALLS_PER_LEDGER * OPEN_LEDGERS + number % OPEN_LEDGERS;
    let rule = LEDGERS[identity as usize % LEDGERS.len()];
    let cost = LEDGER_BASE.pow((round % CALLS_PER_LEDGER) as u32);
    let mut charges = vec![(Counter { rule, identity }, cost)];
    if random.u8(..4) == 0 {
        charges.push((Counter { rule: random.choice(TIGHT).unwrap(), identity: 0 }, 1));
    }
    call(&recorder, &to, charges).await;
}

async fn call(recorder: &Recorder, to: &Endpoint, charges: Vec<(Counter, u64)>) {
    let (span, response) = recorder.time(to.grpc.send(request_for(&charges))).await;
    let answer = answer_in(&response);
    recorder.history.lock().calls.push(Call { span, process: to.process, charges, answer });
}

pub fn answer_in(response: &Option<Result<RateLimitResponse, tonic::Status>>) -> Answer {
    match response {
        Some(Ok(response)) if response.overall_code() == Code::Ok => Answer::Admitted,
        Some(Ok(_)) => Answer::Denied,
        Some(Err(_)) => Answer::Failed,
        None => Answer::Hung,
    }
}

fn request_for(charges: &[(Counter, u64)]) -> RateLimitRequest {
    let descriptors: Vec<_> = charges.iter().map(|(counter, _)| counter.to_string()).collect();
    let mut request = request(DOMAIN, &descriptors.join(" "));
    for (descriptor, (_, cost)) in request.descriptors.iter_mut().zip(charges) {
        descriptor.hits_addend = Some(*cost);
    }
    request
}

/// Asks about counters at a cost of 0, which counts nothing. It tries until the store answers.
pub fn peek(at: &Endpoint, counters: &[Counter]) -> Result<Vec<DescriptorStatus>, String> {
    let charges: Vec<_> = counters.iter().map(|counter| (*counter, 0)).collect();
    retry(|| {
        let call = at.grpc.send(request_for(&charges));
        match RUNTIME.block_on(async { tokio::time::timeout(HUNG_AFTER, call).await }) {
            Ok(Ok(response)) => Ok(response.statuses),
            Ok(Err(status)) => Err(format!("process {} says: {}", at.process, status.message())),
            Err(_) => Err(format!("process {} does not answer", at.process)),
        }
    })
}

/// Reads how much each ledger of these calls has counted. The replicas take turns, which shows
/// that each of them reaches the store again.
pub fn read_ledgers(
    endpoints: &[Endpoint],
    calls: &[Call],
) -> Result<BTreeMap<Counter, u64>, String> {
    let charged = calls.iter().flat_map(|call| &call.charges).map(|(counter, _)| *counter);
    let ledgers: BTreeSet<_> = charged.filter(|counter| LEDGERS.contains(&counter.rule)).collect();
    let ledgers = Vec::from_iter(ledgers);
    let mut totals = BTreeMap::new();
    for (group, at) in ledgers.chunks(LEDGERS_PER_READ).zip(endpoints.iter().cycle()) {
        for (ledger, status) in group.iter().zip(peek(at, group)?) {
            totals.insert(*ledger, ledger.rule.capacity - u64::from(status.limit_remaining));
        }
    }
    Ok(totals)
}
