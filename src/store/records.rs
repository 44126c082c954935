//! Admin records: text under a name, and a feed of changes from which each replica keeps a copy.

/// A change to one record. With no `value`, the record is deleted.
#[derive(Clone, Debug)]
pub struct Write {
    pub name: String,
    pub value: Option<String>,
    /// If this is set, the write happens only while the record has this value.
    pub only_if: Option<String>,
}

/// How far a reader has come. The default is that of a reader that has read nothing.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Cursor(pub(super) Option<String>);

/// What has changed since a cursor, and the cursor to go on from.
#[derive(Debug, Default)]
pub struct Changes {
    /// Whether `records` is all there are, because the feed no longer reaches back to the cursor.
    pub complete: bool,
    /// The oldest change comes first. `None` is a deletion.
    pub records: Vec<(String, Option<String>)>,
    pub cursor: Cursor,
}

/// About how many changes the feed keeps.
pub const FEED_LENGTH: usize = 10_000;

/// What an admin call writes, which tells on which nodes its replication must be confirmed.
#[derive(Clone, Copy)]
pub enum Written {
    Record,
    Counters,
}
