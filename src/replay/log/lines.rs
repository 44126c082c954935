//! Splits a file into lines of bounded length, after decoding gzip and UTF-16.

use std::io::{self, BufRead, BufReader, Cursor, Read};

use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;

/// This is four times the size of the headers that Envoy accepts by default.
pub const MAX_LINE_BYTES: usize = 256 << 10;

pub struct Lines<'a> {
    reader: BufReader<Box<dyn Read + 'a>>,
    line: Vec<u8>,
    ended_in_return: bool,
    /// The number of the last line that was read, counted from 1.
    pub number: u64,
}

impl<'a> Lines<'a> {
    pub fn new(mut file: impl Read + 'a) -> io::Result<Self> {
        let mut start = Vec::new();
        file.by_ref().take(4).read_to_end(&mut start)?;
        let whole = Cursor::new(start.clone()).chain(file);
        let plain: Box<dyn Read> = match start[..] {
            [0x1f, 0x8b, ..] => Box::new(MultiGzDecoder::new(whole)),
            [0x28, 0xb5, 0x2f, 0xfd]
            | [0xfd, b'7', b'z', b'X']
            | [b'B', b'Z', b'h', _]
            | [b'P', b'K', 3, 4] => {
                return Err(io::Error::other(
                    "it is compressed, and not by gzip; unpack it into `--log -`",
                ));
            }
            _ => Box::new(whole),
        };
        let text = DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(plain);
        let reader = BufReader::with_capacity(64 << 10, Box::new(text) as Box<dyn Read>);
        Ok(Self { reader, line: Vec::new(), ended_in_return: false, number: 0 })
    }

    /// Moves to the next line that is not blank, and says whether there is one.
    pub fn advance(&mut self) -> io::Result<bool> {
        self.line.clear();
        loop {
            let buffer = self.reader.fill_buf()?;
            let end = memchr::memchr2(b'\n', b'\r', buffer);
            let part = &buffer[..end.unwrap_or(buffer.len())];
            let remaining = MAX_LINE_BYTES + 1 - self.line.len();
            self.line.extend_from_slice(&part[..part.len().min(remaining)]);
            let is_last = buffer.is_empty();
            let length = part.len();
            let ending = end.map(|end| buffer[end]);
            self.reader.consume(length + usize::from(end.is_some()));
            if ending.is_none() && !is_last {
                continue;
            }
            let is_half_of_crlf =
                self.ended_in_return && ending == Some(b'\n') && self.line.is_empty();
            self.number += u64::from(!is_half_of_crlf);
            self.ended_in_return = ending == Some(b'\r');
            let is_blank = self.line.trim_ascii().is_empty();
            if is_last || !is_blank {
                return Ok(!is_blank);
            }
            self.line.clear();
        }
    }

    /// Returns the current line. A line that is too long is cut to one byte more than
    /// [`MAX_LINE_BYTES`].
    pub fn line(&self) -> &[u8] {
        &self.line
    }
}
