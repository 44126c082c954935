//! Merges several logs into one stream of requests, in order of time.

use std::borrow::Cow;

use anyhow::Context;

use super::Log;
use super::log::{Body, Format, Input, Line, Lines, MAX_LINE_BYTES, Reader};
use super::report::Skipped;
use super::time_queue::TimeQueue;
use super::translate::{Event, Translator};
use crate::policy::{SafeText, Timestamp};

const MAX_SKIPPED_SHOWN: usize = 5;
const MAX_SKIPPED_BYTES: usize = 120;
/// Multiplied by the sort window, this bounds the text that is held, however long the lines are.
const MEAN_LINE_BYTES: usize = 4096;

pub struct Feed<'a> {
    pub translator: Translator<'a>,
    pub files: Vec<File<'a>>,
    /// The requests that are held back for sorting, each with the length of its line.
    window: TimeQueue<(Event, usize)>,
    held_bytes: usize,
    /// The time of the last request that left the window.
    clock: Timestamp,
    pub skipped: u64,
    pub first_skipped: Vec<Skipped>,
    /// How many requests came after the clock had passed them.
    pub late: u64,
    pub times_without_zone: u64,
    /// How many requests have a duration, and a time in whole seconds.
    pub coarse_times: u64,
    pub formats: Vec<Format>,
}

pub struct File<'a> {
    pub name: String,
    pub requests: u64,
    lines: Lines<'static>,
    reader: Reader<'a>,
    /// The times of the file's last two requests. Two are kept so that one wrong time does not hold
    /// the file back.
    latest: [Timestamp; 2],
    has_ended: bool,
}

impl<'a> Feed<'a> {
    pub fn new(logs: Vec<Log>, translator: Translator<'a>) -> anyhow::Result<Self> {
        let open = |Log { name, bytes }| {
            let lines = Lines::new(bytes).with_context(|| name.clone())?;
            let reader = Reader::new(translator.inputs, &translator.options.fields);
            Ok(File {
                name,
                requests: 0,
                lines,
                reader,
                latest: [Timestamp(0); 2],
                has_ended: false,
            })
        };
        Ok(Self {
            files: logs.into_iter().map(open).collect::<anyhow::Result<_>>()?,
            translator,
            window: TimeQueue::default(),
            held_bytes: 0,
            clock: Timestamp(0),
            skipped: 0,
            first_skipped: Vec::new(),
            late: 0,
            times_without_zone: 0,
            coarse_times: 0,
            formats: Vec::new(),
        })
    }

    pub fn next(&mut self) -> anyhow::Result<Option<(Timestamp, Event)>> {
        let size = self.translator.options.sort_window;
        let max_bytes = size.saturating_mul(MEAN_LINE_BYTES).max(MAX_LINE_BYTES);
        while self.window.len() <= size && self.held_bytes <= max_bytes && self.read_line()? {}
        let Some((time, (event, length))) = self.window.pop() else { return Ok(None) };
        self.clock = time;
        self.held_bytes -= length;
        Ok(Some((time, event)))
    }

    /// Reads a line from the file that is furthest behind. Returns false once all files have ended.
    fn read_line(&mut self) -> anyhow::Result<bool> {
        let open = self.files.iter_mut().filter(|file| !file.has_ended);
        let Some(file) = open.min_by_key(|file| file.latest[0].min(file.latest[1])) else {
            return Ok(false);
        };
        let advanced = file.lines.advance();
        if !advanced.with_context(|| format!("{}: after line {}", file.name, file.lines.number))? {
            file.has_ended = true;
            return Ok(true);
        }
        let bytes = file.lines.line();
        // The strict check is much faster than the lossy one.
        let text =
            str::from_utf8(bytes).map_or_else(|_| String::from_utf8_lossy(bytes), Cow::Borrowed);
        let line = match bytes.len() {
            ..=MAX_LINE_BYTES => file.reader.read(&text),
            _ => Err("it is longer than 256 KiB"),
        };
        match line.and_then(|line| Ok((self.translator.event(&line.body)?, line))) {
            Ok((event, Line { time, has_zone, is_precise, format, body })) => {
                file.requests += 1;
                file.latest = [file.latest[1], time];
                self.times_without_zone += u64::from(!has_zone);
                if !is_precise && let Body::Http(values) = &body {
                    self.coarse_times += u64::from(values.duration_ms().is_some());
                }
                if !self.formats.contains(&format) {
                    self.formats.push(format);
                }
                if time < self.clock {
                    self.late += 1;
                } else {
                    self.held_bytes += bytes.len();
                    self.window.push(time, (event, bytes.len()));
                }
            }
            Err(reason) => {
                self.skipped += 1;
                if self.first_skipped.len() < MAX_SKIPPED_SHOWN {
                    let text = excerpt(&text, &self.translator);
                    let file_name = SafeText::public(&file.name);
                    self.first_skipped.push(Skipped {
                        file: file_name,
                        line: file.lines.number,
                        reason,
                        text,
                    });
                }
            }
        }
        Ok(true)
    }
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
