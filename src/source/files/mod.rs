//! Config files, as a source of documents.
//!
//! - `selection` decides by their names which of a folder's files are read.
//! - `scan` lists those files, and reads the ones that changed.
//! - `watch` scans again whenever something may have changed.

mod scan;
mod selection;
mod watch;

pub use scan::{Files, read_bounded};
pub use selection::FileSelection;
pub use watch::FileWatcher;
