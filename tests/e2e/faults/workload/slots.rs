//! Requests in flight. One replica gives a lease, and any replica ends it.

use fastrand::Rng;

use super::Recorder;
use super::calls::answer_in;
use crate::faults::history::{Answer, SlotRequest};
use crate::faults::replicas::Endpoint;
use crate::faults::rules::{DOMAIN, SLOTS};
use crate::harness::{lease_id, request};

/// One lease in this many is never ended, as when its Envoy is killed.
const ABANDONED: u8 = 25;

pub async fn take_or_end(recorder: Recorder, to: Endpoint, _: u64, mut random: Rng) {
    let mut open = None;
    if random.u8(..3) == 0 {
        let mut history = recorder.history.lock();
        let mut requests = history.slots.iter_mut().enumerate();
        open = requests.find_map(|(index, request)| Some((index, request.id.take()?)));
    }
    if let Some((index, id)) = open {
        let end = request(DOMAIN, &format!("weir_lease={id}"));
        let (span, response) = recorder.time(to.grpc.send(end)).await;
        let succeeded = answer_in(&response) == Answer::Admitted;
        recorder.history.lock().slots[index].end = Some((span, succeeded));
        return;
    }
    let (span, response) =
        recorder.time(to.grpc.send(request(DOMAIN, &format!("{SLOTS}=0")))).await;
    let answer = answer_in(&response);
    let id = response.and_then(|response| lease_id(&response.ok()?));
    let id = id.filter(|_| random.u8(..ABANDONED) > 0);
    recorder.history.lock().slots.push(SlotRequest { span, answer, id, end: None });
}
