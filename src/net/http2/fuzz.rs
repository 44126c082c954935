//! A fuzz target.
//!
//! The bytes are the sizes of some reads, and then a client's frames. The filter finds the same
//! frames and headers wherever the reads end, and what it wrote needs no second change.

use bytes::BytesMut;

use super::filter::{Filter, FilterError, PREFACE};

pub fn run(bytes: &[u8]) {
    let Some((sizes, frames)) = bytes.split_at_checked(8) else { return };
    let wire = [PREFACE, frames].concat();
    let (at_once, in_pieces) = (filter(&wire, &[]), filter(&wire, sizes));
    let Ok((output, streams)) = at_once else { return assert_eq!(in_pieces, at_once) };
    assert!(output.len() <= 3 * wire.len());

    assert_eq!(filter(&output, &[]), Ok((output.clone(), streams)));
    assert_eq!(in_pieces, Ok((output, streams)));
}

/// Gives what `h2` would read, and how many streams the filter counted.
fn filter(mut wire: &[u8], mut sizes: &[u8]) -> Result<(Vec<u8>, u32), FilterError> {
    let (mut filter, mut all) = (Filter::default(), Vec::new());
    while !wire.is_empty() {
        let size =
            sizes.split_off_first().map_or(wire.len(), |size| wire.len().min((*size).into()));
        let (read, rest) = wire.split_at(size);
        let mut output = BytesMut::new();
        let unchanged = filter.feed(read, &mut output)?;
        all.extend_from_slice(&read[..unchanged]);
        all.extend_from_slice(&output);
        wire = rest;
    }
    Ok((all, filter.streams()))
}
