//! What a limit gets where its document says nothing.

use crate::policy::Algorithm;

/// These are applied while a config is read, so that everything which shows a rule agrees with
/// what is enforced.
#[derive(Clone, Copy, Debug, Default)]
pub struct Defaults {
    /// The reservation of a rate that names none, and does not turn `overdraft` off.
    pub reserve: u32,
    /// The algorithm of a rate that names none. Without one, it is a fixed window.
    pub algorithm: Option<Algorithm>,
}
