//! A fuzz target.
//!
//! The bytes are the sizes of some reads, and then a client's frames. The same frames are found
//! wherever the reads end. Whichever calls are shed, `h2` gets whole frames, and each stream's
//! headers in order and before its other frames.

use std::time::{Duration, Instant};

use bytes::BytesMut;

use super::backlog::Backlog;
use super::frame::{HEADERS, RST_STREAM, WINDOW_UPDATE};
use super::reader::{Frame, FrameReader, Violation};

pub fn run(bytes: &[u8]) {
    let Some((sizes, wire)) = bytes.split_at_checked(8) else { return };
    let frames = read(wire, &[]);
    assert_eq!(read(wire, sizes), frames);
    let Ok(frames) = frames else { return };

    let (mut backlog, now) = (Backlog::default(), Instant::now());
    let (mut newest_sent, mut table_changes) = (0, 0);
    for (frame, choice) in frames.into_iter().zip(sizes.iter().cycle()) {
        if frame.head.kind == HEADERS {
            newest_sent = frame.head.stream.max(newest_sent);
            table_changes += usize::from(frame.changes_table);
        } else if frame.head.stream > newest_sent {
            // This is the client's fault, and is passed on for `h2` to refuse.
            return;
        }
        if backlog.push(frame, now).is_err() {
            return;
        }
        match choice % 4 {
            0 => backlog.shed(now + Duration::from_secs(1), usize::from(choice / 64)),
            1 => assert!(backlog.release(1) <= 1),
            _ => {}
        }
    }
    backlog.release(usize::MAX);
    backlog.settle();

    let (mut newest_passed, mut streams) = (0, 0);
    let passed = read(&backlog.to_h2, &[]).unwrap();
    assert_eq!(passed.iter().map(|frame| frame.bytes.len()).sum::<usize>(), backlog.to_h2.len());
    assert_eq!(passed.iter().filter(|frame| frame.changes_table).count(), table_changes);
    for Frame { head, .. } in passed {
        if head.kind == HEADERS && head.stream > newest_passed {
            newest_passed = head.stream;
            streams += 1;
        }
        assert!(head.stream <= newest_passed, "{head:?}");
    }
    assert_eq!(streams, backlog.passed);
    for Frame { head, .. } in read(&backlog.to_client, &[]).unwrap() {
        assert!([RST_STREAM, WINDOW_UPDATE].contains(&head.kind));
    }
}

fn read(mut wire: &[u8], mut sizes: &[u8]) -> Result<Vec<Frame>, Violation> {
    let (mut reader, mut input, mut frames) = (FrameReader::default(), BytesMut::new(), Vec::new());
    while !wire.is_empty() {
        let size =
            sizes.split_off_first().map_or(wire.len(), |size| wire.len().min((*size).into()));
        let (piece, rest) = wire.split_at(size);
        input.extend_from_slice(piece);
        while let Some(frame) = reader.next(&mut input)? {
            frames.push(frame);
        }
        wire = rest;
    }
    Ok(frames)
}
