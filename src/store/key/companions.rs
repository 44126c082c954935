//! The keys that go with a counter: its reservations and its ban.
//!
//! ```text
//! rl@tf3600s:default.shop|team~red
//! ```
//!
//! That is the kind, and the counter's key without a window's start, since both outlast a window. The
//! second letter names the value as in any key: reservations are a set of leases, and a ban is a token
//! bucket that holds one token. The fields are the counter's, so a search for them finds these too.

use super::Key;
use crate::policy::{Algorithm, Limit, Timestamp};

/// What a key that goes with a counter holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Companion {
    Reservations,
    Ban,
    /// A ban in shadow mode is kept apart, so that no enforced limit on the same counter obeys it.
    ShadowBan,
}

impl Companion {
    pub const ALL: [Self; 3] = [Self::Reservations, Self::Ban, Self::ShadowBan];

    pub(in crate::store) fn prefix(self) -> &'static str {
        match self {
            Self::Reservations => "rl@",
            Self::Ban => "bb@",
            Self::ShadowBan => "wb@",
        }
    }

    pub fn ban(is_shadow: bool) -> Self {
        if is_shadow { Self::ShadowBan } else { Self::Ban }
    }
}

impl Key {
    /// Returns the key that goes with this counter.
    pub fn companion(&self, kind: Companion) -> Self {
        // What follows a space only tells apart the limits on one counter.
        let counter = self.0.split(' ').next().unwrap_or_default();
        let (start, rest) = counter.split_once(':').unwrap_or_default();
        let start = start.split_once('@').map_or(start, |(start, _)| start);
        Self([kind.prefix(), start, ":", rest].concat())
    }

    /// Says what this key holds, if it goes with a counter.
    pub fn companion_kind(&self) -> Option<Companion> {
        Companion::ALL.into_iter().find(|kind| self.0.starts_with(kind.prefix()))
    }

    pub fn is_ban(&self) -> bool {
        matches!(self.companion_kind(), Some(Companion::Ban | Companion::ShadowBan))
    }

    /// Returns the counter that this key goes with at that time, and a limit of 0 with its algorithm
    /// and period.
    pub fn counter_at(&self, time: Timestamp) -> Option<(Self, Limit)> {
        let counter = Self::stored(self.0.strip_prefix(self.companion_kind()?.prefix())?);
        let algorithm = match counter.0.as_bytes().get(1)? {
            b'f' => Algorithm::FixedWindow,
            b's' => Algorithm::SlidingWindow,
            b'b' => Algorithm::TokenBucket,
            b'l' => return Some((counter, Limit::in_flight(0))),
            _ => return None,
        };
        let limit = Limit::new(0, counter.period()?, algorithm);
        if algorithm != Algorithm::FixedWindow {
            return Some((counter, limit));
        }
        let (start, rest) = counter.0.split_once(':')?;
        let window = limit.period.window(time).start / 1000;
        Some((Self(format!("{start}@{window}:{rest}")), limit))
    }

    /// Reads a key that came back from a caller. It can name nothing but a set of leases.
    pub fn of_lease_set(text: &[u8]) -> Option<Self> {
        let is_plain = text.iter().all(|byte| byte.is_ascii_graphic() && !b"{}".contains(byte));
        let text = str::from_utf8(text).ok()?;
        let has_form = ["tl:", "sl:", "rl@"].iter().any(|start| text.starts_with(start));
        (is_plain && has_form).then(|| Self::stored(text))
    }
}
