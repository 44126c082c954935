//! Runs a connection's calls in the connection's own task.
//!
//! A task for each call would cost a wake-up across threads, and a fight over the connection's lock,
//! for a few microseconds of work. Cores are shared out by connection instead, and Envoy opens one
//! for each of its workers.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use parking_lot::Mutex;

/// The executor that hyper hands each call to.
#[derive(Clone, Default)]
pub struct Starter {
    unfinished: Arc<Mutex<Vec<BoxFuture<'static, ()>>>>,
}

impl<F: Future<Output = ()> + Send + 'static> hyper::rt::Executor<F> for Starter {
    /// With the memory store, most calls finish right here. One that does not is polled again, with
    /// a real waker, before the connection's task rests.
    fn execute(&self, call: F) {
        let mut call = Box::pin(call);
        if call.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending() {
            self.unfinished.lock().push(call);
        }
    }
}

/// The calls that are waiting for something.
#[derive(Default)]
pub struct Calls {
    pub starter: Starter,
    waiting: FuturesUnordered<BoxFuture<'static, ()>>,
}

impl Calls {
    /// Calls go first, so that the answers which are ready leave in this same turn.
    pub fn poll_with<C: Future>(
        &mut self,
        connection: Pin<&mut C>,
        context: &mut Context<'_>,
    ) -> Poll<C::Output> {
        self.advance(context);
        let state = connection.poll(context);
        self.waiting.extend(self.starter.unfinished.lock().drain(..));
        self.advance(context);
        state
    }

    fn advance(&mut self, context: &mut Context<'_>) {
        while let Poll::Ready(Some(())) = self.waiting.poll_next_unpin(context) {}
    }
}
