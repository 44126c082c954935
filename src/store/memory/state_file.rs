//! The file that carries admin records and long-lived counters across a restart.

use std::fs::{self, File};
use std::io::{self, BufWriter, ErrorKind};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::records::Values;
use crate::store::algorithms::Counter;

const VERSION: u64 = 1;

/// A key, its counter, and when it expires in Unix seconds.
pub type Row = (Box<str>, Counter, u32);

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct State {
    version: u64,
    pub records: Values,
    pub counters: Vec<Row>,
}

impl State {
    pub fn new(records: Values, counters: Vec<Row>) -> Self {
        Self { version: VERSION, records, counters }
    }
}

pub struct StateFile {
    pub path: PathBuf,
    /// Two servers on one file would overwrite each other's records.
    _lock: File,
}

impl StateFile {
    /// A file that does not exist yet is an empty state. One that cannot be used is not touched.
    pub fn open(path: &Path) -> io::Result<(Self, State)> {
        // A link is followed, so that saving replaces the file and not the link.
        let path = path.canonicalize().unwrap_or_else(|_| path.into());
        let lock = File::create(path.with_added_extension("lock"))?;
        lock.try_lock().map_err(|_| io::Error::other("another server is using it"))?;
        let state = match fs::read(&path) {
            Ok(bytes) => parse(&bytes).map_err(io::Error::other)?,
            Err(error) if error.kind() == ErrorKind::NotFound => {
                State::new(Values::new(), Vec::new())
            }
            Err(error) => return Err(error),
        };
        Ok((Self { path, _lock: lock }, state))
    }

    /// After a crash at any point, the file holds the old state or the new.
    pub fn save(&self, state: &State) -> io::Result<()> {
        let draft = self.path.with_added_extension("new");
        if let Err(error) = write_draft(&draft, state) {
            // A partial draft would hold on to the last free space of the disk.
            let _ = fs::remove_file(&draft);
            return Err(error);
        }
        fs::rename(&draft, &self.path)?;
        let folder = self.path.parent().filter(|folder| !folder.as_os_str().is_empty());
        File::open(folder.unwrap_or(Path::new(".")))?.sync_all()
    }
}

fn write_draft(path: &Path, state: &State) -> io::Result<()> {
    let mut file = BufWriter::new(
        File::options().write(true).create(true).truncate(true).mode(0o600).open(path)?,
    );
    serde_json::to_writer(&mut file, state)?;
    file.into_inner()?.sync_all()
}

pub(super) fn parse(bytes: &[u8]) -> Result<State, String> {
    #[derive(Deserialize)]
    struct Header {
        version: u64,
    }
    let damaged = |cause: &dyn std::fmt::Display| {
        format!("it is damaged ({cause}); restore it, or move it away to start empty")
    };
    let bytes = bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(bytes);
    match serde_json::from_slice::<Header>(bytes).map_err(|error| damaged(&error))?.version {
        VERSION => {}
        0 => return Err(damaged(&"there is no version 0")),
        newer => {
            return Err(format!(
                "a newer Weir wrote it: its format is version {newer}, and this one reads {VERSION}"
            ));
        }
    }
    let state: State = serde_json::from_slice(bytes).map_err(|error| damaged(&error))?;
    match state.counters.iter().find(|(key, counter, _)| !counter.is_valid_for(key)) {
        Some((key, ..)) => Err(damaged(&format!("the counter {key:?} makes no sense"))),
        None => Ok(state),
    }
}
