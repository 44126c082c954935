//! What a document was read from, so that another replica can read it again.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::reader::FileReader;
use super::text::Chunk;
use super::{Document, Options, xds};

/// This is a stored format.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Written {
    /// One YAML or JSON document, which may be a list of several of ours.
    Text {
        file: Arc<str>,
        lines_before: u32,
        text: Box<str>,
    },
    Xds(Box<[u8]>),
}

impl Written {
    pub fn read(&self) -> Vec<Document> {
        match self {
            Self::Text { file, lines_before, text } => {
                let options = Options::default();
                let mut reader = FileReader::new(file, &options, "");
                reader.read_chunk(&Chunk { text, lines_before: *lines_before as usize }, None);
                reader.documents
            }
            Self::Xds(bytes) => vec![xds::read(xds::TYPE_URL, bytes)],
        }
    }

    /// Marks those of the documents that have no nearer text of their own.
    pub(super) fn mark(self, documents: &mut [Document]) {
        let written = Arc::new(self);
        for document in documents {
            document.written.get_or_insert_with(|| written.clone());
        }
    }
}
