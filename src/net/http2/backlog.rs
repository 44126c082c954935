//! The calls that have been read from a connection and not yet given to `h2`.
//!
//! To have `h2` accept a call and reset it costs about half of what a decision does, so in a flood
//! that alone would take all the time there is. Here a call is still only bytes. It can be shed, or
//! dropped when its caller cancels it, for a hundredth of that. To `h2`, the stream was skipped.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use bytes::BytesMut;
use h2::Reason;

use super::frame::{self, ACK, DATA, END_STREAM, HEADERS, PING, RST_STREAM, WINDOW_UPDATE};
use super::reader::{Frame, Violation};

/// Past any of these bounds nothing more is read, so the queue stands in the socket and then the client.
const MAX_CALLS: usize = 8192;
const MAX_BYTES: u64 = 1 << 20;
const MAX_BYTES_FOR_H2: usize = 128 << 10;

/// A call that is cancelled while it waits here earns strikes. Time forgives them, and so does each
/// call that is passed on. Envoy cancels a call at once when its own client hangs up, so end users can
/// cause strikes, but one of Envoy's workers cannot make them as fast as they are forgiven.
const MAX_STRIKES: u32 = 1 << 17;
const FORGIVEN_PER_MILLISECOND: u32 = 100;
const FORGIVEN_PER_CALL: u32 = 16;
const STRIKES_FOR_RESET: u32 = 1;
/// A call that is cancelled before the next one starts has hardly been waited for.
const STRIKES_FOR_INSTANT_RESET: u32 = 4;
/// No real caller cancels a call straight after its headers, with no message sent.
const STRIKES_FOR_EMPTY_RESET: u32 = 32;
/// The answer to a ping lets every waiting call through, and Weir seldom pings.
const STRIKES_FOR_PING_ANSWER: u32 = 1024;

#[derive(Default)]
pub struct Backlog {
    /// The frames that `h2` is to read next.
    pub to_h2: BytesMut,
    /// The frames that `h2` would have sent for the calls that it never saw.
    pub to_client: BytesMut,
    /// How many streams have gone into `to_h2`.
    pub passed: u32,
    calls: VecDeque<WaitingCall>,
    newest_stream: u32,
    newest_passed: u32,
    bytes_read: u64,
    /// The flow-control window that dropped calls have used, and the client has not been given back.
    window_owed: u32,
    strikes: u32,
    forgiven_until: Option<Instant>,
    dropped: Dropped,
}

/// How many calls were dropped without a decision.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Dropped {
    pub shed: u64,
    pub cancelled: u64,
}

struct WaitingCall {
    stream: u32,
    frames: BytesMut,
    /// How much of `frames` is the header block.
    header_bytes: usize,
    window_used: u32,
    changes_table: bool,
    state: State,
    arrived: Instant,
    /// How much the connection had read before this call.
    offset: u64,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Arriving,
    Whole,
    Cancelled,
}

impl Backlog {
    pub fn is_empty(&self) -> bool {
        self.calls.is_empty()
    }

    pub fn len(&self) -> usize {
        self.calls.len()
    }

    pub fn is_full(&self) -> bool {
        let bytes = self.calls.front().map_or(0, |oldest| self.bytes_read - oldest.offset);
        self.calls.len() >= MAX_CALLS || bytes >= MAX_BYTES || self.to_h2.len() >= MAX_BYTES_FOR_H2
    }

    /// Queues a frame with its call. Any other frame goes to `h2` at once, ahead of the queue.
    pub fn push(&mut self, frame: Frame, now: Instant) -> Result<(), Violation> {
        let (head, offset) = (frame.head, self.bytes_read);
        self.bytes_read += frame.bytes.len() as u64;
        if head.kind == HEADERS && head.stream > self.newest_stream {
            self.newest_stream = head.stream;
            self.calls.push_back(WaitingCall {
                stream: head.stream,
                header_bytes: frame.bytes.len(),
                frames: frame.bytes,
                window_used: 0,
                changes_table: frame.changes_table,
                state: if head.has(END_STREAM) { State::Whole } else { State::Arriving },
                arrived: now,
                offset,
            });
            return Ok(());
        }
        // Trailers must not overtake headers, for HPACK's sake. Nor must the answer to a ping, since
        // on a closing connection it tells `h2` that no more calls are on their way.
        let is_ping_answer = head.kind == PING && head.has(ACK);
        if is_ping_answer {
            self.add_strikes(STRIKES_FOR_PING_ANSWER, now)?;
        }
        if head.kind == HEADERS || is_ping_answer {
            self.release(usize::MAX);
        }
        let is_held_back = (self.newest_passed + 1..=self.newest_stream).contains(&head.stream);
        if is_held_back {
            return self.add_to_call(frame, now);
        }
        self.to_h2.extend_from_slice(&frame.bytes);
        Ok(())
    }

    fn add_to_call(
        &mut self,
        Frame { head, bytes, .. }: Frame,
        now: Instant,
    ) -> Result<(), Violation> {
        let call = if head.stream == self.newest_stream {
            self.calls.back_mut()
        } else {
            let index = self.calls.binary_search_by_key(&head.stream, |call| call.stream);
            index.ok().map(|index| &mut self.calls[index])
        };
        let Some(call) = call.filter(|call| call.state != State::Cancelled) else {
            // The call was dropped. `h2` would take this for a frame of a stream that was never opened.
            match head.kind {
                HEADERS => return Err(Violation::BadFrame),
                DATA => self.window_owed += head.length as u32,
                _ => {}
            }
            return Ok(());
        };
        if head.kind == RST_STREAM {
            let strikes = if call.window_used == 0 {
                STRIKES_FOR_EMPTY_RESET
            } else if head.stream == self.newest_stream {
                STRIKES_FOR_INSTANT_RESET
            } else {
                STRIKES_FOR_RESET
            };
            call.state = State::Cancelled;
            while let Some(call) = self.calls.pop_front_if(|call| call.state == State::Cancelled) {
                self.drop_call(&call);
            }
            return self.add_strikes(strikes, now);
        }
        if head.kind == DATA {
            call.window_used += head.length as u32;
            if head.has(END_STREAM) {
                call.state = State::Whole;
            }
        }
        call.frames.unsplit(bytes);
        Ok(())
    }

    fn add_strikes(&mut self, strikes: u32, now: Instant) -> Result<(), Violation> {
        let since = self.forgiven_until.get_or_insert(now);
        let millis = u32::try_from((now - *since).as_millis()).unwrap_or(u32::MAX);
        *since += Duration::from_millis(millis.into());
        let forgiven = millis.saturating_mul(FORGIVEN_PER_MILLISECOND);
        self.strikes = self.strikes.saturating_sub(forgiven) + strikes;
        if self.strikes > MAX_STRIKES { Err(Violation::RapidReset) } else { Ok(()) }
    }

    /// Sheds the calls that arrived before `cutoff`, oldest first, but keeps the newest `keep`.
    pub fn shed(&mut self, cutoff: Instant, keep: usize) {
        let is_stale =
            |call: &mut WaitingCall| call.arrived < cutoff && call.state != State::Arriving;
        while self.calls.len() > keep
            && let Some(call) = self.calls.pop_front_if(is_stale)
        {
            self.drop_call(&call);
        }
    }

    /// Passes up to `most` calls on to `h2`, oldest first, and says how many.
    pub fn release(&mut self, most: usize) -> usize {
        let mut released = 0;
        while released < most
            && let Some(call) = self.calls.pop_front()
        {
            if call.state == State::Cancelled {
                self.drop_call(&call);
            } else {
                self.pass(call.stream, &call.frames);
                self.strikes = self.strikes.saturating_sub(FORGIVEN_PER_CALL);
                released += 1;
            }
        }
        released
    }

    /// Gives the client back the window of the calls dropped since the last time, and counts them.
    pub fn settle(&mut self) -> Dropped {
        let window = std::mem::take(&mut self.window_owed);
        if window > 0 {
            frame::put(&mut self.to_client, WINDOW_UPDATE, 0, 0, &window.to_be_bytes());
        }
        std::mem::take(&mut self.dropped)
    }

    fn pass(&mut self, stream: u32, frames: &[u8]) {
        self.to_h2.extend_from_slice(frames);
        self.newest_passed = stream;
        self.passed += 1;
    }

    fn drop_call(&mut self, call: &WaitingCall) {
        self.window_owed += call.window_used;
        if call.state == State::Cancelled {
            self.dropped.cancelled += 1;
        } else {
            self.dropped.shed += 1;
            // gRPC reads this as RESOURCE_EXHAUSTED. After REFUSED_STREAM, clients would try again.
            put_reset(&mut self.to_client, call.stream, Reason::ENHANCE_YOUR_CALM);
        }
        // `h2` must still read such headers, or its HPACK table would fall out of step.
        if call.changes_table {
            self.pass(call.stream, &call.frames[..call.header_bytes]);
            put_reset(&mut self.to_h2, call.stream, Reason::CANCEL);
        }
    }
}

fn put_reset(output: &mut BytesMut, stream: u32, reason: Reason) {
    frame::put(output, RST_STREAM, 0, stream, &u32::from(reason).to_be_bytes());
}

#[cfg(test)]
mod tests {
    use super::super::frame::Head;
    use super::*;

    /// Sends these frames on each of 100,000 streams, and says whether the client was cut off.
    fn is_cut_off(kinds: &[u8], per_second: u32) -> bool {
        let (mut backlog, start) = (Backlog::default(), Instant::now());
        for number in 0..100_000 {
            for &kind in kinds {
                let stream = if kind == PING { 0 } else { 2 * number + 1 };
                let head = Head { length: 4, kind, flags: u8::from(kind != HEADERS), stream };
                let frame = Frame { head, bytes: BytesMut::new(), changes_table: false };
                if backlog
                    .push(frame, start + Duration::from_secs(1) * number / per_second)
                    .is_err()
                {
                    return true;
                }
            }
        }
        false
    }

    #[test]
    fn end_users_who_hang_up_cannot_have_their_envoy_cut_off() {
        assert!(!is_cut_off(&[HEADERS, DATA, RST_STREAM], 20_000));
        assert!(is_cut_off(&[HEADERS, DATA, RST_STREAM], 200_000));
        assert!(is_cut_off(&[HEADERS, RST_STREAM], 20_000));
        assert!(is_cut_off(&[HEADERS, PING, RST_STREAM], 20_000));
    }
}
