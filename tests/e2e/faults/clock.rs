//! Wall clocks that the test can move, by libfaketime.

use std::fs;
use std::process::Command;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{SystemTime, UNIX_EPOCH};

use tempfile::NamedTempFile;

use super::history::Time;
use crate::harness::{Process, set_clock, with_wrong_clock};

pub struct Clock {
    file: NamedTempFile,
    offset: AtomicI64,
}

impl Clock {
    pub fn new(offset: i64) -> Self {
        let clock = Self { file: NamedTempFile::new().unwrap(), offset: AtomicI64::new(0) };
        clock.set_offset(offset);
        clock
    }

    /// How many seconds this clock is ahead of the machine's.
    pub fn offset(&self) -> i64 {
        self.offset.load(SeqCst)
    }

    pub fn set_offset(&self, seconds: i64) {
        set_clock(self.file.path(), &format!("{seconds:+}"));
        self.offset.store(seconds, SeqCst);
    }

    pub fn now(&self) -> Time {
        let real = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis() as Time;
        real.saturating_add_signed(self.offset() * 1000)
    }

    /// Makes the command's process read this clock.
    pub fn attach(&self, command: &mut Command) {
        with_wrong_clock(command)
            .env("FAKETIME_TIMESTAMP_FILE", self.file.path())
            .env("FAKETIME_NO_CACHE", "1");
        // Redis's jemalloc and libfaketime each call the other while they start, which never ends.
        // Preloading the C library gives the process that library's allocator instead.
        let (_, library) = command.get_envs().find(|(name, _)| *name == "LD_PRELOAD").unwrap();
        let libraries = format!("{} libc.so.6", library.unwrap().display());
        command.env("LD_PRELOAD", libraries);
    }
}

/// Deletes the files that libfaketime leaves behind when its process is killed. A process that has
/// started has them open, and no longer needs their names.
pub fn unlink_shared_memory(process: &Process) {
    for name in ["faketime_shm", "sem.faketime_sem"] {
        let _ = fs::remove_file(format!("/dev/shm/{name}_{}", process.id()));
    }
}
