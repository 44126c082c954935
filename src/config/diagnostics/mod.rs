//! The text of rejections and warnings.
//!
//! - `message` keeps a message's own words apart from what it quotes of a document.
//! - `quote` makes those quotes, and knows which of them are harmless.
//! - `spelling` finds the word that a typo was meant to be.
//! - `escape` keeps a user's text on one line.

mod escape;
mod message;
pub mod quote;
mod spelling;

pub use escape::{is_harmful, one_line};
pub use message::Message;
pub(crate) use message::message;
pub use spelling::{closest, did_you_mean};
