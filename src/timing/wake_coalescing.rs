//! Keeps wake-ups few in the tasks that every call passes through.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::AcqRel;
use std::task::{Context, Poll, Wake, Waker};

use futures_util::task::AtomicWaker;

/// After this many polls in a row, other tasks get a turn.
const MAX_POLLS: usize = 4;

const POLLING: u8 = 1;
const WOKEN: u8 = 2;

#[derive(Default)]
struct Latch {
    state: AtomicU8,
    task: AtomicWaker,
}

impl Wake for Latch {
    fn wake(self: Arc<Self>) {
        if self.state.fetch_or(WOKEN, AcqRel) == 0 {
            self.task.wake();
        }
    }
}

/// Polls `future` again at once if it is woken while it runs, as `h2` is by each answer. The
/// answers would otherwise wait for every other task's turn.
pub async fn in_one_turn<F: Future>(future: F) -> F::Output {
    let (mut future, latch) = (pin!(future), Arc::new(Latch::default()));
    let waker = Waker::from(latch.clone());
    poll_fn(|task| {
        latch.task.register(task.waker());
        for _ in 0..MAX_POLLS {
            latch.state.swap(POLLING, AcqRel);
            let result = future.as_mut().poll(&mut Context::from_waker(&waker));
            if result.is_ready() || latch.state.fetch_and(!POLLING, AcqRel) == POLLING {
                return result;
            }
        }
        task.waker().wake_by_ref();
        Poll::Pending
    })
    .await
}

/// Polls `future` only when it has been woken itself, and not each time that its task is.
pub async fn when_woken<F: Future>(future: F) -> F::Output {
    let latch = Arc::new(Latch { state: WOKEN.into(), ..Latch::default() });
    let (mut future, waker) = (pin!(future), Waker::from(latch.clone()));
    poll_fn(|task| {
        latch.task.register(task.waker());
        if latch.state.swap(0, AcqRel) == WOKEN {
            return future.as_mut().poll(&mut Context::from_waker(&waker));
        }
        Poll::Pending
    })
    .await
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Default)]
    struct Count(AtomicU8);

    impl Wake for Count {
        fn wake(self: Arc<Self>) {
            self.0.fetch_add(1, AcqRel);
        }
    }

    #[test]
    fn only_a_wake_from_outside_or_a_long_run_reaches_the_task() {
        for (own_wakes, expected) in [(0, (1, 0)), (3, (4, 0)), (9, (4, 1))] {
            let (count, inner) = (Arc::new(Count::default()), AtomicWaker::new());
            let polls = AtomicU8::new(0);
            let mut future = pin!(in_one_turn(poll_fn(|context| {
                inner.register(context.waker());
                if polls.fetch_add(1, AcqRel) < own_wakes {
                    context.waker().wake_by_ref();
                }
                Poll::<()>::Pending
            })));
            let task = Waker::from(count.clone());
            assert!(future.as_mut().poll(&mut Context::from_waker(&task)).is_pending());
            assert_eq!((polls.swap(0, AcqRel), count.0.fetch_or(0, AcqRel)), expected);
            inner.wake();
            assert_eq!(count.0.swap(0, AcqRel), 1);
        }
    }
}
