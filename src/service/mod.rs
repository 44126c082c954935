//! The life of one call, whichever API it came through: it is decided, observed and answered.

#[cfg(test)]
mod tests;

use std::time::Duration;

use http::HeaderMap;

use crate::limiter::{Error, Limiter, Reply, ReplyOptions};
use crate::observe::Observer;
use crate::policy::{Request, Timestamp};

/// What the gRPC and HTTP ports hand their requests to.
pub struct Service {
    pub limiter: Limiter,
    pub observer: Observer,
    pub reply_options: ReplyOptions,
}

/// What is known of a call beside its request.
#[derive(Clone, Copy)]
pub struct Caller<'a> {
    /// The headers may carry a trace.
    pub headers: &'a HeaderMap,
    /// How long the caller waits for the answer.
    pub deadline: Option<Duration>,
}

impl Service {
    pub async fn answer(
        &self,
        request: &Request,
        caller: Caller<'_>,
        now: Timestamp,
    ) -> Result<Reply, Error> {
        let observation = self.observer.start(request, caller.headers);
        let snapshot = self.limiter.snapshot(request);
        let decision = self.limiter.decide(&snapshot, now, caller.deadline).await;
        let reply = Reply::new(&decision, &self.reply_options);
        observation.finish(&decision);
        reply
    }
}
