//! Keeps the process's resource limits from stopping the server.

use std::io;

use tokio::signal::unix::{SignalKind, signal};
use tracing::warn;

/// A hard limit may be infinite, but Linux by default refuses a soft one above this.
const MAX_DESCRIPTORS: u64 = 1 << 20;

/// Makes a write past `RLIMIT_FSIZE` fail as it does on a full disk, where it would kill the process.
pub fn survive_file_size_limit() -> io::Result<()> {
    // Tokio never removes a handler, so the runtime is needed only to install it.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
    let _context = runtime.enter();
    signal(SignalKind::from_raw(libc::SIGXFSZ)).map(drop)
}

/// Each connection needs a descriptor, and the usual soft limit of 1,024 is far below the hard one.
pub fn raise_descriptor_limit() {
    if let Err(error) = rlimit::increase_nofile_limit(MAX_DESCRIPTORS) {
        warn!("cannot raise the limit on open files, which bounds the connections: {error}");
    }
}
