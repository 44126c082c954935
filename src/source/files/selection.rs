//! Decides by their names which of a folder's files are read.

use std::path::Path;

/// Says which of a folder's files are read.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum FileSelection {
    /// Files that end in `.yaml`, `.yml` or `.json` are read.
    #[default]
    ByEnding,
    /// Every file is read, and the folder need not exist yet, as in envoyproxy/ratelimit.
    EveryFile {
        dot_files: bool,
        /// Whether `config.yaml` and `config.d/` are read beside a folder `config`.
        siblings: bool,
    },
}

impl FileSelection {
    pub(super) fn hides(self, path: &Path) -> bool {
        // Kubernetes keeps a ConfigMap's real files under names with two dots, and links to them.
        let takes_dot_files = matches!(self, Self::EveryFile { dot_files: true, .. });
        let start: &[u8] = if takes_dot_files { b".." } else { b"." };
        path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(start))
    }

    pub(super) fn includes(self, path: &Path) -> bool {
        !self.hides(path) && (has_config_ending(path) || self != Self::ByEnding && !is_backup(path))
    }
}

/// A backup is not read, because its rules would clash with the original's, or outlive them.
pub fn is_backup(path: &Path) -> bool {
    let endings = ["~", "#", ".bak", ".backup", ".old", ".orig", ".swp", ".tmp"];
    endings.iter().any(|ending| path.as_os_str().as_encoded_bytes().ends_with(ending.as_bytes()))
}

pub fn has_config_ending(path: &Path) -> bool {
    path.extension().is_some_and(|ending| {
        ["yaml", "yml", "json"].iter().any(|known| ending.eq_ignore_ascii_case(known))
    })
}
