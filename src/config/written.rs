//! What a document was read from, so that another replica can read it again.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::reader::FileReader;
use super::text::Chunk;
use super::{Document, MAX_FILE_BYTES, Options, xds};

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
                // No file has more lines, and a damaged number must not overflow.
                let lines_before = MAX_FILE_BYTES.min((*lines_before).into()) as usize;
                reader.read_chunk(&Chunk { text, lines_before }, None);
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_damaged_line_number_does_not_lose_the_document() {
        let written =
            Written::Text { file: "a".into(), lines_before: u32::MAX, text: "domain: shop".into() };
        assert_eq!(written.read()[0].name, "shop");
    }
}
