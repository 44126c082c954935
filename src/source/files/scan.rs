//! Finds config files, and reads those that changed.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::fs::{self, File, Metadata};
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use walkdir::{DirEntry, WalkDir};

use super::selection::{FileSelection, has_config_ending, is_backup};
use crate::config::{self, Document, MAX_FILE_BYTES, Message, Options};
use crate::policy::Origin;
use crate::source::catalog::DocumentSet;

/// Of the files that are not read, this many are checked for config, each for this many bytes.
const MAX_LEFT_OUT: usize = 1000;
const SNIFFED_BYTES: u64 = 16 << 10;

/// The config files under some paths, with the documents that were last read from each.
pub struct Files {
    roots: Vec<PathBuf>,
    selection: FileSelection,
    options: Options,
    loaded: HashMap<PathBuf, (StampResult, DocumentSet)>,
    /// The last read of these files failed, perhaps for a passing reason.
    unread: Vec<PathBuf>,
}

/// The files that are on disk, without their content.
#[derive(Default, PartialEq)]
pub struct Listing {
    files: Vec<(PathBuf, StampResult)>,
    /// Some of the files that are not read. Only their coming and going is noticed.
    left_out: Vec<PathBuf>,
    /// Every folder in which a change could alter `files`.
    pub folders: BTreeSet<PathBuf>,
}

/// A file's stamp, or why it cannot be had.
type StampResult = Result<Stamp, String>;

/// A stamp changes when a file is written, replaced, or reached through a link that now leads elsewhere.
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

impl Listing {
    /// Takes these files out, since they are read for another purpose.
    pub fn leave_out(&mut self, others: &[PathBuf]) {
        let others: Vec<_> = others.iter().filter_map(|path| path.canonicalize().ok()).collect();
        if !others.is_empty() {
            self.files
                .retain(|(path, _)| !path.canonicalize().is_ok_and(|real| others.contains(&real)));
        }
    }
}

impl Files {
    /// Fails if a path is missing.
    pub fn new(
        roots: Vec<PathBuf>,
        selection: FileSelection,
        options: Options,
    ) -> io::Result<Self> {
        if selection == FileSelection::ByEnding {
            for root in &roots {
                fs::metadata(root).map_err(|error| {
                    io::Error::new(error.kind(), format!("{}: {error}", root.display()))
                })?;
            }
        }
        Ok(Self { roots, selection, options, loaded: HashMap::new(), unread: Vec::new() })
    }

    pub fn list(&self) -> Listing {
        let mut listing = Listing::default();
        let mut seen = HashSet::new();
        let mut roots = self.roots.clone();
        for sibling in self.roots.iter().flat_map(|root| self.siblings(root)) {
            if matches!(self.selection, FileSelection::EveryFile { siblings: true, .. })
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
            let is_hidden_folder = |entry: &DirEntry| {
                entry.depth() > 0
                    && entry.file_type().is_dir()
                    && self.selection.hides(entry.path())
            };
            for entry in walk.filter_entry(|entry| !is_hidden_folder(entry)) {
                let (metadata, entry) = match entry.and_then(|entry| Ok((entry.metadata()?, entry)))
                {
                    Ok(found) => found,
                    Err(error) => {
                        listing.files.extend(self.files_behind_error(root, &error));
                        continue;
                    }
                };
                let path = entry.path();
                if metadata.is_dir() {
                    listing.folders.extend(real_folder(path));
                } else if entry.depth() == 0 || metadata.is_file() && self.selection.includes(path)
                {
                    let real = path.canonicalize().unwrap_or_else(|_| path.into());
                    listing.folders.extend(real.parent().map(Path::to_owned));
                    if seen.insert(real) {
                        listing.files.push((path.into(), Ok(Stamp::from(&metadata))));
                    }
                } else if metadata.is_file() && listing.left_out.len() < MAX_LEFT_OUT {
                    listing.left_out.push(path.into());
                }
            }
        }
        listing
    }

    /// Finds the files and folders beside `root` whose names start with its name and a dot.
    fn siblings(&self, root: &Path) -> BTreeSet<PathBuf> {
        let (FileSelection::EveryFile { .. }, Some(parent), Some(name)) =
            (self.selection, root.parent(), root.file_name())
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

    /// Returns the files that an error hides, which keep their last good versions. A deletion hides none.
    fn files_behind_error(
        &self,
        root: &Path,
        error: &walkdir::Error,
    ) -> Vec<(PathBuf, StampResult)> {
        let (path, Some(cause)) = (error.path().unwrap_or(root), error.io_error()) else {
            return Vec::new();
        };
        let is_hidden = path != root && self.selection.hides(path);
        if is_hidden || cause.kind() == io::ErrorKind::NotFound && !path.is_symlink() {
            return Vec::new();
        }
        let mut hidden: Vec<PathBuf> =
            self.loaded.keys().filter(|known| known.starts_with(path)).cloned().collect();
        if hidden.is_empty()
            && (self.selection.includes(path) || cause.kind() != io::ErrorKind::NotFound)
        {
            hidden.push(path.into());
        }
        hidden.sort();
        hidden.into_iter().map(|path| (path, Err(cause.to_string()))).collect()
    }

    /// Returns every listed file's documents, in path order. Only files that changed are read again.
    pub fn load(&mut self, listing: &Listing) -> Vec<DocumentSet> {
        let mut before = std::mem::take(&mut self.loaded);
        for path in self.unread.drain(..) {
            before.remove(&path);
        }
        let mut sets = Vec::new();
        for (path, stamp) in &listing.files {
            let set = match before.remove(path) {
                Some((old_stamp, set)) if old_stamp == *stamp => set,
                _ => self.read(path, stamp),
            };
            self.loaded.insert(path.clone(), (stamp.clone(), set.clone()));
            sets.push(set);
        }
        sets.extend(listing.left_out.iter().filter_map(|path| self.note_if_config(path)));
        sets
    }

    fn note_if_config(&self, path: &Path) -> Option<DocumentSet> {
        let mut start = Vec::new();
        File::open(path).ok()?.take(SNIFFED_BYTES).read_to_end(&mut start).ok()?;
        let why = match self.selection {
            _ if self.selection.hides(path) => "its name starts with a dot",
            FileSelection::ByEnding => "its name does not end in .yaml, .yml or .json",
            FileSelection::EveryFile { .. } if is_backup(path) => "its name is a backup's",
            FileSelection::EveryFile { .. } => {
                "it is outside the folder, and RUNTIME_WATCH_ROOT is false"
            }
        };
        let name: Arc<str> = path.to_string_lossy().into();
        let note = Document::note(
            Origin { file: name.clone(), line: 0 },
            &format!("this looks like config, but is not read: {why}"),
        );
        // The file may also be named outright, and so be read.
        let is_missed = config::looks_like_config(&start) && !self.loaded.contains_key(path);
        is_missed.then(|| DocumentSet::new(name, [note]))
    }

    /// Makes the next [`load`](Self::load) read every file.
    pub fn forget_stamps(&mut self) {
        for (stamp, _) in self.loaded.values_mut() {
            *stamp = Err(String::new());
        }
    }

    /// Whether a file that could not be read, say for want of file descriptors, now can.
    pub fn has_recovered(&self) -> bool {
        self.unread
            .iter()
            .any(|path| File::open(path).and_then(|mut file| file.read(&mut [0])).is_ok())
    }

    fn read(&mut self, path: &Path, stamp: &StampResult) -> DocumentSet {
        let name: Arc<str> = path.to_string_lossy().into();
        let bytes = stamp.clone().and_then(|_| {
            read_bounded(path).map_err(|error| {
                if error.raw_os_error().is_some() {
                    self.unread.push(path.into());
                }
                error.to_string()
            })
        });
        let documents = match bytes {
            Ok(bytes)
                if self.selection != FileSelection::ByEnding
                    && !has_config_ending(path)
                    && !config::looks_like_config(&bytes) =>
            {
                Vec::new()
            }
            Ok(bytes) => config::read(&name, &bytes, &self.options),
            Err(cause) => {
                vec![Document::unreadable(
                    &name,
                    Message::harmless(format!("cannot read the file: {cause}")),
                )]
            }
        };
        DocumentSet::new(name, documents)
    }
}

pub fn read_bounded(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(io::Error::other(format!("it is larger than {} MiB", MAX_FILE_BYTES >> 20)));
    }
    Ok(bytes)
}

fn real_folder(path: &Path) -> Option<PathBuf> {
    Path::new(".").join(path).canonicalize().ok()
}
