//! Admin records: text under a name, and a feed of changes from which each replica keeps a copy.

/// Sets a record, or with no `value` deletes it.
#[derive(Clone, Debug)]
pub struct Write {
    pub name: String,
    pub value: Option<String>,
    /// Makes the write depend on the record still holding this.
    pub only_if: Option<String>,
}

/// How far a reader has come. The default is nowhere.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Cursor(pub(super) Option<String>);

#[derive(Debug, Default)]
pub struct Changes {
    /// Whether `records` is all there are, because the feed no longer reaches back to the cursor.
    pub complete: bool,
    /// Oldest first. `None` is a deletion.
    pub records: Vec<(String, Option<String>)>,
    pub cursor: Cursor,
}

/// About how many changes the feed keeps.
pub const FEED_LENGTH: usize = 10_000;
