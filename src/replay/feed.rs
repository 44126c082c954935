//! Reads all of the logs, and then gives their requests in order of time.

use std::borrow::Cow;
use std::io;

use anyhow::Context;

use super::Log;
use super::log::{Body, Format, Input, InputSet, Line, Lines, MAX_LINE_BYTES, Reader, Records};
use super::report::Skipped;
use super::sorter::{Sorted, Sorter};
use super::translate::{Event, Translator, check};
use crate::policy::{SafeText, Timestamp};

const MAX_SKIPPED_SHOWN: usize = 5;
const MAX_SKIPPED_BYTES: usize = 120;

pub struct Feed<'a> {
    pub translator: Translator<'a>,
    pub stats: Stats,
    reader: Reader<'a>,
    records: Records,
    sorted: Sorted,
}

/// What was found while the logs were read.
#[derive(Default)]
pub struct Stats {
    pub files: Vec<File>,
    pub skipped: u64,
    pub first_skipped: Vec<Skipped>,
    pub times_without_zone: u64,
    /// How many requests have a duration, and a time in whole seconds.
    pub coarse_times: u64,
    pub formats: Vec<Format>,
    /// Whether a file has requests in JSON, and no field for the path as it was before any rewrite.
    pub lacks_original_path: bool,
}

pub struct File {
    pub name: String,
    pub requests: u64,
    /// Envoy can leave empty fields out of JSON, so one that the file has had is taken to be in its
    /// format from then on.
    json_fields: InputSet,
}

impl<'a> Feed<'a> {
    /// Only one log is open at a time, so there can be any number of them.
    pub fn new(
        logs: impl Iterator<Item = anyhow::Result<Log>>,
        translator: Translator<'a>,
    ) -> anyhow::Result<Self> {
        let reader = Reader::new(translator.inputs, &translator.options.fields);
        let mut sorter = Sorter::new(translator.options.sort_window);
        let (mut stats, mut records) = (Stats::default(), Records::default());
        for log in logs {
            let Log { name, bytes } = log?;
            let mut lines = Lines::new(bytes).with_context(|| name.clone())?;
            let (mut requests, mut has_json, mut has_original_path) = (0, false, false);
            while lines.advance().with_context(|| format!("{name}: after line {}", lines.number))? {
                let bytes = lines.line();
                // The strict check is much faster than the lossy one.
                let text = str::from_utf8(bytes)
                    .map_or_else(|_| String::from_utf8_lossy(bytes), Cow::Borrowed);
                let line = match bytes.len() {
                    ..=MAX_LINE_BYTES => reader.read(&text),
                    _ => Err("it is longer than 256 KiB"),
                };
                match line.and_then(check) {
                    Ok(line) => {
                        requests += 1;
                        stats.add(&line);
                        if let (Format::Json, Body::Http(values)) = (line.format, &line.body) {
                            has_json = true;
                            has_original_path |= values.hints.has_original_path;
                        }
                        let pack = |out: &mut Vec<u8>| records.pack(&line, &text, out);
                        sorter.push(line.time, pack).map_err(sorting_error)?;
                    }
                    Err(reason) => stats.skip(|| Skipped {
                        file: SafeText::public(&name),
                        line: lines.number,
                        reason,
                        text: excerpt(&text, &translator),
                    }),
                }
            }
            sorter.end_file();
            stats.lacks_original_path |= has_json && !has_original_path;
            stats.files.push(File { name, requests, json_fields: InputSet::default() });
        }
        let sorted = sorter.finish().map_err(sorting_error)?;
        Ok(Self { translator, stats, reader, records, sorted })
    }

    pub fn next(&mut self) -> anyhow::Result<Option<(Timestamp, Event)>> {
        let Some((rank, record)) = self.sorted.next().map_err(sorting_error)? else {
            return Ok(None);
        };
        let unpacked = self.records.unpack(record, &self.reader);
        let (format, mut body) = unpacked.context("the temporary file for sorting is damaged")?;
        if let (Format::Json, Body::Http(values)) = (format, &mut body) {
            let fields = &mut self.stats.files[rank.file as usize].json_fields;
            *fields = fields.with(values.carried);
            values.carried = *fields;
        }
        Ok(Some((rank.time, self.translator.event(&body))))
    }
}

impl Stats {
    fn add(&mut self, line: &Line<'_>) {
        self.times_without_zone += u64::from(!line.has_zone);
        if let (false, Body::Http(values)) = (line.is_precise, &line.body) {
            self.coarse_times += u64::from(values.duration_ms().is_some());
        }
        if !self.formats.contains(&line.format) {
            self.formats.push(line.format);
        }
    }

    fn skip(&mut self, describe: impl FnOnce() -> Skipped) {
        self.skipped += 1;
        if self.first_skipped.len() < MAX_SKIPPED_SHOWN {
            self.first_skipped.push(describe());
        }
    }
}

fn sorting_error(error: io::Error) -> anyhow::Error {
    anyhow::anyhow!(
        "a log this long is sorted in a temporary file, which failed: {error}; set TMPDIR to a folder that has room"
    )
}

/// Returns the start of a line. Its fields are unknown, so the excerpt ends at a query, at the name
/// of any secret, and at the name of anything that an action reads, since that entry may be secret.
fn excerpt(line: &str, Translator { inputs, options, .. }: &Translator<'_>) -> SafeText {
    let is_read = |word: &str| {
        let header = Input::header(&word.trim_start_matches("http_").replace('_', "-"));
        let mut fields = options.fields.iter().filter(|field| field.input != Input::Time);
        inputs.find(&header).is_some()
            || fields.any(|field| field.name.split('.').any(|name| name.eq_ignore_ascii_case(word)))
    };
    let start = &line[..line.floor_char_boundary(MAX_SKIPPED_BYTES)];
    let is_separator = |c: char| !c.is_alphanumeric() && !matches!(c, '-' | '_');
    let mut end = 0;
    for piece in start.split_inclusive(is_separator) {
        end += piece.len();
        let word = piece.trim_end_matches(is_separator);
        if piece.ends_with('?')
            || word.eq_ignore_ascii_case("bearer")
            || options.secrets.masks(word, "?")
            || is_read(word)
        {
            break;
        }
    }
    SafeText::public(format!("{}{}", &line[..end], if end < line.len() { "…" } else { "" }))
}
