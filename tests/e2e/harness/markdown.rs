//! Reads the repository's Markdown pages.

use std::fs;
use std::path::{Path, PathBuf};

use walkdir::{DirEntry, WalkDir};

pub struct Page {
    pub path: PathBuf,
    /// The lines outside code blocks.
    pub prose: String,
    pub blocks: Vec<CodeBlock>,
}

pub struct CodeBlock {
    pub language: String,
    /// The line of the opening fence, counted from 1.
    pub line: usize,
    /// What a reader would paste, without the indentation of a list around it.
    pub text: String,
}

impl Page {
    pub fn read(path: impl AsRef<Path>) -> Self {
        let path = path.as_ref();
        let text = fs::read_to_string(path).unwrap();
        let mut page = Self { path: path.into(), prose: String::new(), blocks: Vec::new() };
        let mut lines = text.split_inclusive('\n').zip(1..);
        while let Some((line, number)) = lines.next() {
            let Some(language) = line.trim().strip_prefix("```") else {
                page.prose.push_str(line);
                continue;
            };
            let indent = &line[..line.len() - line.trim_start().len()];
            let text = lines
                .by_ref()
                .take_while(|(line, _)| line.trim() != "```")
                .map(|(line, _)| line.strip_prefix(indent).unwrap_or(line))
                .collect();
            page.blocks.push(CodeBlock { language: language.into(), line: number, text });
        }
        page
    }

    /// Reads every page, leaving out build output and folders whose names start with a dot.
    pub fn all() -> Vec<Self> {
        let is_ours = |entry: &DirEntry| {
            let name = entry.file_name().to_string_lossy();
            entry.depth() == 0 || !(name.starts_with('.') || name == "target")
        };
        WalkDir::new(".")
            .sort_by_file_name()
            .into_iter()
            .filter_entry(is_ours)
            .map(|entry| entry.unwrap().into_path())
            .filter(|path| path.extension().is_some_and(|extension| extension == "md"))
            .map(Self::read)
            .collect()
    }
}
