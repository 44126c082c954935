//! One value for each of a few threads. Counts that every call adds to would otherwise pass their
//! cache lines from core to core.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::{Mutex, MutexGuard};

const STRIPES: usize = 32;

/// A value that is kept in several copies, of which each thread uses one.
pub struct Stripes<T>(Box<[Stripe<T>]>);

#[repr(align(128))]
struct Stripe<T>(Mutex<T>);

impl<T> Stripes<T> {
    pub fn new(make: impl Fn() -> T) -> Self {
        Self((0..STRIPES).map(|_| Stripe(Mutex::new(make()))).collect())
    }

    pub fn for_this_thread(&self) -> MutexGuard<'_, T> {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static INDEX: usize = THREADS.fetch_add(1, Relaxed) % STRIPES);
        self.0[INDEX.with(|index| *index)].0.lock()
    }

    pub fn each(&self) -> impl Iterator<Item = MutexGuard<'_, T>> {
        self.0.iter().map(|stripe| stripe.0.lock())
    }
}
