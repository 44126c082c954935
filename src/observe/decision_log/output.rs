//! Where the decision log's bytes go.

use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

/// Where the user asked for the decision log to be written.
pub enum Destination {
    Stdout,
    Path(PathBuf),
}

pub struct Output {
    /// `None` is standard output.
    file: Option<(PathBuf, File)>,
    /// A failed write left part of a line, which must not spoil the next one.
    is_torn: bool,
}

impl Output {
    pub fn open(destination: Destination) -> io::Result<Self> {
        let file = match destination {
            Destination::Stdout => None,
            Destination::Path(path) => Some(open(&path).map(|file| (path, file))?),
        };
        Ok(Self { file, is_torn: false })
    }

    /// Opens the path again if it names another file now, or none. A file that is cut short in place
    /// needs nothing, since every write appends.
    pub fn follow_rotation(&mut self) -> io::Result<()> {
        let Some((path, file)) = &mut self.file else { return Ok(()) };
        let id = |file: Metadata| (file.dev(), file.ino());
        if fs::metadata(&path).map(id).ok() != Some(id(file.metadata()?)) {
            *file = open(path)?;
            self.is_torn = false;
        }
        Ok(())
    }

    pub fn is_deleted(&self) -> bool {
        self.file
            .as_ref()
            .is_some_and(|(_, file)| !file.metadata().is_ok_and(|file| file.nlink() > 0))
    }

    /// Leaves in `lines` what was not written.
    pub fn write(&mut self, lines: &mut &[u8]) -> io::Result<()> {
        match &mut self.file {
            Some((_, file)) => write(file, lines, &mut self.is_torn),
            None => write(&mut io::stdout().lock(), lines, &mut self.is_torn),
        }
    }
}

fn open(path: &Path) -> io::Result<File> {
    // A FIFO that was opened only for writing would hold up the start until it had a reader.
    let is_fifo = fs::metadata(path).is_ok_and(|file| file.file_type().is_fifo());
    // The lines say who did what, which is not for every user of the machine.
    File::options().read(is_fifo).append(true).create(true).mode(0o640).open(path)
}

fn write(to: &mut impl Write, lines: &mut &[u8], is_torn: &mut bool) -> io::Result<()> {
    if *is_torn {
        to.write_all(b"\n")?;
        *is_torn = false;
    }
    while !lines.is_empty() {
        match to.write(lines) {
            Ok(0) => return Err(ErrorKind::WriteZero.into()),
            Ok(count) => {
                *is_torn = lines[count - 1] != b'\n';
                *lines = &lines[count..];
            }
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    to.flush()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_that_a_full_disk_cut_short_does_not_spoil_the_next() {
        let (mut disk, mut is_torn, mut lines) = ([0; 6], false, &b"one\ntwo\nthree\n"[..]);
        assert!(write(&mut &mut disk[..], &mut lines, &mut is_torn).is_err());
        assert_eq!(lines, b"o\nthree\n");
        let mut disk = disk.to_vec();
        write(&mut disk, &mut &b"four\n"[..], &mut is_torn).unwrap();
        assert_eq!(disk, b"one\ntw\nfour\n");
    }
}
