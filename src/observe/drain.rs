//! How a stop waits for a queue whose destination may be stuck.

use std::thread;
use std::time::{Duration, Instant};

const POLL_INTERVAL: Duration = Duration::from_millis(2);
/// A stop gives up on a destination that has taken nothing for this long.
const STUCK: Duration = Duration::from_secs(1);

/// Blocks while the queue shrinks, but no longer than `timeout`. Returns how much is left in it.
pub fn wait(timeout: Duration, queued: impl Fn() -> usize) -> usize {
    let start = Instant::now();
    let mut least = queued();
    let mut progress = start;
    while least > 0 && progress.elapsed() < STUCK && start.elapsed() < timeout {
        thread::sleep(POLL_INTERVAL);
        let left = queued();
        if left < least {
            least = left;
            progress = Instant::now();
        }
    }
    least
}
