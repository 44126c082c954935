//! Gives one identity a fresh start.

use super::{Actor, Admin, Error, Subject};
use crate::store::{Selector, Store};

impl Admin {
    /// Clears every counter that is keyed by the subject, and by `class` too if there is one.
    pub async fn reset(
        &self,
        subject: &Subject,
        class: Option<&str>,
        actor: Actor<'_>,
    ) -> Result<(), Error> {
        let selector = match subject {
            Subject::Range(range) => Selector::range(&self.identities.ip, *range),
            Subject::User(user) => Selector::text(&self.identities.user, user),
        };
        let selector = class
            .into_iter()
            .fold(selector, |selector, class| selector.and(&self.identities.class, class));
        let class = class.map(|class| format!(" in class {class}")).unwrap_or_default();
        let attempt =
            actor.attempts(format!("reset the counters of {}{class}", self.shown_subject(subject)));
        if let Some(local) = &self.local {
            Store::Memory(local.clone()).clear(&selector).await?;
        }
        self.store.clear(&selector).await?;
        attempt.done();
        Ok(())
    }
}
