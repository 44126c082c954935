//! Finds config files, and reads those that changed.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::fs::{self, File, Metadata};
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use walkdir::WalkDir;

use super::Unit;
use crate::config::{self, Document, MAX_FILE_BYTES, Options};
use crate::policy::Origin;

/// How many of the files that are not read are looked at, and how much of each.
const MAX_LEFT_OUT: usize = 1000;
const SNIFFED_BYTES: u64 = 16 << 10;

pub struct Files {
    roots: Vec<PathBuf>,
    reading: Reading,
    options: Options,
    loaded: HashMap<PathBuf, (Found, Unit)>,
    /// Files whose last read failed, which may be no fault of theirs.
    unread: Vec<PathBuf>,
}

/// Which of a folder's files are read.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Reading {
    /// Those that end in `.yaml`, `.yml` or `.json`.
    #[default]
    ByEnding,
    /// As in envoyproxy/ratelimit, whose folder need not exist yet either.
    EveryFile {
        dot_files: bool,
        /// Whether `config.yaml` and `config.d/` are read beside a folder `config`.
        siblings: bool,
    },
}

/// What is on disk, short of the files' content.
#[derive(Default, PartialEq)]
pub struct Listing {
    files: Vec<(PathBuf, Found)>,
    /// Some of the files that are not read. Only their coming and going is noticed.
    left_out: Vec<PathBuf>,
    /// Every folder in which a change could alter `files`.
    pub folders: BTreeSet<PathBuf>,
}

/// A file's stamp, or why it cannot be had.
type Found = Result<Stamp, String>;

/// Changes when a file is written, replaced, or reached through a link that now leads elsewhere.
#[derive(Clone, PartialEq)]
struct Stamp {
    inode: (u64, u64),
    length: u64,
    changed: (i64, i64),
}

impl From<&Metadata> for Stamp {
    fn from(file: &Metadata) -> Self {
        Self {
            inode: (file.dev(), file.ino()),
            length: file.len(),
            changed: (file.ctime(), file.ctime_nsec()),
        }
    }
}

impl Files {
    /// Fails if a path is missing.
    pub fn new(roots: Vec<PathBuf>, reading: Reading, options: Options) -> io::Result<Self> {
        for root in roots.iter().filter(|_| reading == Reading::ByEnding) {
            fs::metadata(root).map_err(|error| {
                io::Error::new(error.kind(), format!("{}: {error}", root.display()))
            })?;
        }
        Ok(Self { roots, reading, options, loaded: HashMap::new(), unread: Vec::new() })
    }

    pub fn list(&self) -> Listing {
        let mut listing = Listing::default();
        let mut seen = HashSet::new();
        let mut roots = self.roots.clone();
        for sibling in self.roots.iter().flat_map(|root| self.siblings(root)) {
            if matches!(self.reading, Reading::EveryFile { siblings: true, .. })
                && !is_backup(&sibling)
            {
                roots.push(sibling);
            } else if sibling.is_file() {
                listing.left_out.push(sibling);
            }
        }
        for root in &roots {
            // A link anywhere on the way may be swapped, which shows in the folder that holds it.
            let links = root.ancestors().filter(|path| *path == root || path.is_symlink());
            listing.folders.extend(links.filter_map(Path::parent).filter_map(real_folder));

            let walk = WalkDir::new(root).follow_links(true).sort_by_file_name().into_iter();
            for entry in walk.filter_entry(|entry| {
                entry.depth() == 0
                    || !(entry.file_type().is_dir() && self.reading.hides(entry.path()))
            }) {
                match entry.and_then(|entry| Ok((entry.metadata()?, entry))) {
                    Ok((file, entry)) if file.is_dir() => {
                        listing.folders.extend(real_folder(entry.path()))
                    }
                    Ok((file, entry))
                        if entry.depth() == 0
                            || file.is_file() && self.reading.takes(entry.path()) =>
                    {
                        let real =
                            entry.path().canonicalize().unwrap_or_else(|_| entry.path().into());
                        listing.folders.extend(real.parent().map(Path::to_owned));
                        if seen.insert(real) {
                            listing.files.push((entry.into_path(), Ok(Stamp::from(&file))));
                        }
                    }
                    Ok((file, entry))
                        if file.is_file() && listing.left_out.len() < MAX_LEFT_OUT =>
                    {
                        listing.left_out.push(entry.into_path())
                    }
                    Ok(_) => {}
                    Err(error) => listing.files.extend(self.unreachable(root, &error)),
                }
            }
        }
        listing
    }

    /// The files and folders beside `root` whose names are its own, then a dot, then anything.
    fn siblings(&self, root: &Path) -> BTreeSet<PathBuf> {
        let (Reading::EveryFile { .. }, Some(parent), Some(name)) =
            (self.reading, root.parent(), root.file_name())
        else {
            return BTreeSet::new();
        };
        let paths: Vec<PathBuf> = match fs::read_dir(parent) {
            Ok(entries) => entries.flatten().map(|entry| entry.path()).collect(),
            // A folder that cannot be listed for a moment must not take the rules in it away.
            Err(_) => {
                let known = self.loaded.keys().flat_map(|path| path.ancestors());
                known.filter(|path| path.parent() == Some(parent)).map(Path::to_owned).collect()
            }
        };
        let start = [name.as_encoded_bytes(), b"."].concat();
        let is_sibling = |path: &PathBuf| {
            // Opening a pipe would block.
            let is_special =
                || fs::metadata(path).is_ok_and(|file| !file.is_file() && !file.is_dir());
            path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(&start))
                && !is_special()
        };
        paths.into_iter().filter(is_sibling).collect()
    }

    /// The files that an error hides, which keep their last good versions. A deletion hides none.
    fn unreachable(&self, root: &Path, error: &walkdir::Error) -> Vec<(PathBuf, Found)> {
        let (path, Some(cause)) = (error.path().unwrap_or(root), error.io_error()) else {
            return Vec::new();
        };
        let is_hidden = path != root && self.reading.hides(path);
        if is_hidden || cause.kind() == io::ErrorKind::NotFound && !path.is_symlink() {
            return Vec::new();
        }
        let mut hidden: Vec<PathBuf> =
            self.loaded.keys().filter(|known| known.starts_with(path)).cloned().collect();
        if hidden.is_empty()
            && (self.reading.takes(path) || cause.kind() != io::ErrorKind::NotFound)
        {
            hidden.push(path.into());
        }
        hidden.sort();
        hidden.into_iter().map(|path| (path, Err(cause.to_string()))).collect()
    }

    /// Every listed file's documents, in path order. Only files that changed are read again.
    pub fn load(&mut self, listing: &Listing) -> Vec<Unit> {
        let mut before = std::mem::take(&mut self.loaded);
        self.unread.drain(..).for_each(|path| drop(before.remove(&path)));
        let mut units = Vec::new();
        for (path, found) in &listing.files {
            let unit = match before.remove(path) {
                Some((then, unit)) if then == *found => unit,
                _ => self.read(path, found),
            };
            self.loaded.insert(path.clone(), (found.clone(), unit.clone()));
            units.push(unit);
        }
        units.extend(listing.left_out.iter().filter_map(|path| self.note_if_config(path)));
        units
    }

    fn note_if_config(&self, path: &Path) -> Option<Unit> {
        let mut start = Vec::new();
        File::open(path).ok()?.take(SNIFFED_BYTES).read_to_end(&mut start).ok()?;
        let why = match self.reading {
            _ if self.reading.hides(path) => "its name starts with a dot",
            Reading::ByEnding => "its name does not end in .yaml, .yml or .json",
            Reading::EveryFile { .. } if is_backup(path) => "its name is a backup's",
            Reading::EveryFile { .. } => {
                "it is outside the folder, and RUNTIME_WATCH_ROOT is false"
            }
        };
        let name: Arc<str> = path.to_string_lossy().into();
        let note = Document::note(
            Origin { file: name.clone(), line: 0 },
            &format!("this looks like config, but is not read: {why}"),
        );
        // It may also be named outright, and so be read.
        let is_missed = config::looks_like_config(&start) && !self.loaded.contains_key(path);
        is_missed.then(|| Unit { name, documents: [note].into(), revision: 0 })
    }

    /// Makes the next [`load`](Self::load) read every file.
    pub fn forget_stamps(&mut self) {
        self.loaded.values_mut().for_each(|(found, _)| *found = Err(String::new()));
    }

    /// Whether a file that could not be read, say for want of descriptors, now can.
    pub fn has_recovered(&self) -> bool {
        self.unread
            .iter()
            .any(|path| File::open(path).and_then(|mut file| file.read(&mut [0])).is_ok())
    }

    fn read(&mut self, path: &Path, found: &Found) -> Unit {
        let name: Arc<str> = path.to_string_lossy().into();
        let bytes = found.clone().and_then(|_| {
            read_bounded(path).map_err(|error| {
                self.unread.extend(error.raw_os_error().map(|_| path.into()));
                error.to_string()
            })
        });
        let documents = match bytes {
            Ok(bytes)
                if self.reading != Reading::ByEnding
                    && !has_config_ending(path)
                    && !config::looks_like_config(&bytes) =>
            {
                Vec::new()
            }
            Ok(bytes) => config::read(&name, &bytes, &self.options),
            Err(cause) => {
                vec![Document::unreadable(&name, &format!("cannot read the file: {cause}"))]
            }
        };
        Unit { name, documents: documents.into(), revision: 0 }
    }
}

fn read_bounded(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(io::Error::other(format!("it is larger than {} MiB", MAX_FILE_BYTES >> 20)));
    }
    Ok(bytes)
}

impl Reading {
    fn hides(self, path: &Path) -> bool {
        // Kubernetes keeps a ConfigMap's real files under names with two dots, and links to them.
        let takes_dot_files = matches!(self, Self::EveryFile { dot_files: true, .. });
        let start: &[u8] = if takes_dot_files { b".." } else { b"." };
        path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(start))
    }

    fn takes(self, path: &Path) -> bool {
        !self.hides(path) && (has_config_ending(path) || self != Self::ByEnding && !is_backup(path))
    }
}

/// Its rules would clash with the original's, or outlive them.
fn is_backup(path: &Path) -> bool {
    let endings = ["~", "#", ".bak", ".backup", ".old", ".orig", ".swp", ".tmp"];
    endings.iter().any(|ending| path.as_os_str().as_encoded_bytes().ends_with(ending.as_bytes()))
}

fn has_config_ending(path: &Path) -> bool {
    path.extension().is_some_and(|ending| {
        ["yaml", "yml", "json"].iter().any(|known| ending.eq_ignore_ascii_case(known))
    })
}

fn real_folder(path: &Path) -> Option<PathBuf> {
    Path::new(".").join(path).canonicalize().ok()
}
