//! Runs a connection's calls in the connection's own task.
//!
//! A task for each call would cost a wake-up across threads, and a fight over the connection's lock,
//! for a few microseconds of work. Cores are shared out by connection instead, and Envoy opens one
//! for each of its workers.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use parking_lot::Mutex;

/// The executor that hyper hands each call to.
#[derive(Clone, Default)]
pub struct Starter {
    new: Arc<Mutex<Vec<BoxFuture<'static, ()>>>>,
}

impl<F: Future<Output = ()> + Send + 'static> hyper::rt::Executor<F> for Starter {
    /// Not run at once: hyper would then write each answer with a system call of its own.
    fn execute(&self, call: F) {
        self.new.lock().push(Box::pin(call));
    }
}

/// The calls that have not been answered yet.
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
        self.waiting.extend(self.starter.new.lock().drain(..));
        self.advance(context);
        state
    }

    fn advance(&mut self, context: &mut Context<'_>) {
        while let Poll::Ready(Some(())) = self.waiting.poll_next_unpin(context) {}
    }
}
