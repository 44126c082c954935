//! Sorts any number of records by time, in bounded memory.
//!
//! When memory is full, what it holds is sorted and written to a temporary file as one run. The runs are
//! merged at the end. Records of one time keep their file's order, or its reverse in a file that is
//! newest first.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::rc::Rc;

use crate::policy::Timestamp;

const MAX_BYTES: usize = 32 << 20;

/// Where a record stands among all others.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank {
    pub time: Timestamp,
    pub file: u32,
    /// This is the record's number in its file, or the negative of that in a file that is newest first.
    order: i64,
}

#[derive(Default)]
pub struct Sorter {
    max_records: usize,
    bytes: Vec<u8>,
    /// Each record in memory, with its place in `bytes`.
    records: Vec<(Rank, Range<u32>)>,
    last: Rank,
    /// How many more of this file's records came after a later one than after an earlier one.
    descents: i64,
    spill: Option<File>,
    /// Where each run is in that file.
    runs: Vec<Range<u64>>,
}

/// The records, in order.
pub enum Sorted {
    InMemory { bytes: Vec<u8>, records: std::vec::IntoIter<(Rank, Range<u32>)> },
    Merging { runs: Vec<BufReader<Run>>, next: BinaryHeap<Reverse<(Rank, usize)>>, record: Vec<u8> },
}

pub struct Run {
    file: Rc<File>,
    unread: Range<u64>,
}

impl Sorter {
    pub fn new(max_records: usize) -> Self {
        Self { max_records, ..Self::default() }
    }

    /// Adds the record that `write` appends to a buffer.
    pub fn push(&mut self, time: Timestamp, write: impl FnOnce(&mut Vec<u8>)) -> io::Result<()> {
        if self.bytes.len() >= MAX_BYTES || self.records.len() >= self.max_records.max(1) {
            self.write_run()?;
        }
        if self.last.order > 0 {
            self.descents += self.last.time.cmp(&time) as i64;
        }
        self.last = Rank { time, order: self.last.order + 1, ..self.last };
        let start = self.bytes.len() as u32;
        write(&mut self.bytes);
        self.records.push((self.last, start..self.bytes.len() as u32));
        Ok(())
    }

    pub fn end_file(&mut self) {
        self.reverse_if_newest_first();
        self.last = Rank { file: self.last.file + 1, ..Rank::default() };
        self.descents = 0;
    }

    fn reverse_if_newest_first(&mut self) {
        if self.descents > 0 {
            let ranks = self.records.iter_mut().rev().map(|(rank, _)| rank);
            for rank in ranks.take_while(|rank| rank.file == self.last.file) {
                rank.order = -rank.order;
            }
        }
    }

    fn write_run(&mut self) -> io::Result<()> {
        self.reverse_if_newest_first();
        self.records.sort_by_key(|(rank, _)| *rank);
        let file = match &mut self.spill {
            Some(file) => file,
            // The file has no name, so nothing of the log is left behind or open to others.
            none => none.insert(tempfile::tempfile()?),
        };
        let mut out = BufWriter::with_capacity(1 << 20, file);
        let start = self.runs.last().map_or(0, |run| run.end);
        let mut end = start;
        for (rank, place) in self.records.drain(..) {
            let record = &self.bytes[place.start as usize..place.end as usize];
            let (time, order) = (rank.time.0.to_le_bytes(), rank.order.to_le_bytes());
            let (file, length) = (rank.file.to_le_bytes(), (record.len() as u32).to_le_bytes());
            for part in [&time[..], &file, &order, &length, record] {
                out.write_all(part)?;
                end += part.len() as u64;
            }
        }
        self.bytes.clear();
        self.runs.push(start..end);
        out.flush()
    }

    /// Every file must have been ended.
    pub fn finish(mut self) -> io::Result<Sorted> {
        if self.spill.is_some() {
            self.write_run()?;
        }
        let Some(file) = self.spill.map(Rc::new) else {
            self.records.sort_by_key(|(rank, _)| *rank);
            return Ok(Sorted::InMemory { bytes: self.bytes, records: self.records.into_iter() });
        };
        let buffer = (MAX_BYTES / self.runs.len()).clamp(256, 256 << 10);
        let (mut runs, mut next) = (Vec::new(), BinaryHeap::new());
        for (index, unread) in self.runs.into_iter().enumerate() {
            let mut run = BufReader::with_capacity(buffer, Run { file: file.clone(), unread });
            next.extend(read_rank(&mut run)?.map(|rank| Reverse((rank, index))));
            runs.push(run);
        }
        Ok(Sorted::Merging { runs, next, record: Vec::new() })
    }
}

impl Sorted {
    pub fn next(&mut self) -> io::Result<Option<(Rank, &[u8])>> {
        match self {
            Self::InMemory { bytes, records } => Ok(records
                .next()
                .map(|(rank, place)| (rank, &bytes[place.start as usize..place.end as usize]))),
            Self::Merging { runs, next, record } => {
                let Some(Reverse((rank, index))) = next.pop() else { return Ok(None) };
                let run = &mut runs[index];
                record.resize(u32::from_le_bytes(read_array(run)?) as usize, 0);
                run.read_exact(record)?;
                next.extend(read_rank(run)?.map(|rank| Reverse((rank, index))));
                Ok(Some((rank, record)))
            }
        }
    }
}

fn read_rank(run: &mut BufReader<Run>) -> io::Result<Option<Rank>> {
    if run.buffer().is_empty() && run.get_ref().unread.is_empty() {
        return Ok(None);
    }
    Ok(Some(Rank {
        time: Timestamp(u64::from_le_bytes(read_array(run)?)),
        file: u32::from_le_bytes(read_array(run)?),
        order: i64::from_le_bytes(read_array(run)?),
    }))
}

fn read_array<const N: usize>(run: &mut impl Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    run.read_exact(&mut bytes)?;
    Ok(bytes)
}

impl Read for Run {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let most = (self.unread.end - self.unread.start).min(buffer.len() as u64) as usize;
        let length = self.file.read_at(&mut buffer[..most], self.unread.start)?;
        self.unread.start += length as u64;
        Ok(length)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sorted(files: &[Vec<(u64, u16)>], max_records: usize) -> Vec<(u64, u16)> {
        let mut sorter = Sorter::new(max_records);
        for file in files {
            for (time, id) in file {
                sorter.push(Timestamp(*time), |out| out.extend(id.to_le_bytes())).unwrap();
            }
            sorter.end_file();
        }
        let (mut sorted, mut all) = (sorter.finish().unwrap(), Vec::new());
        while let Some((rank, record)) = sorted.next().unwrap() {
            all.push((rank.time.0, u16::from_le_bytes(record.try_into().unwrap())));
        }
        all
    }

    #[test]
    fn it_is_a_stable_sort_with_any_amount_of_memory() {
        let mut random = fastrand::Rng::with_seed(1);
        let records: Vec<_> = (0..3000).map(|id| (u64::from(id % 1000 / 4), id)).collect();
        let mut expected = records.clone();
        expected.sort();
        let newest_first: Vec<_> = expected.iter().rev().copied().collect();
        let mut shuffled: Vec<_> = (0..3000).map(|id| (u64::from(id), id)).collect();
        let in_order = shuffled.clone();
        random.shuffle(&mut shuffled);
        for max_records in [20, 999, 5000] {
            let files: Vec<_> = records.chunks(1000).map(<[_]>::to_vec).collect();
            assert_eq!(sorted(&files, max_records), expected);
            assert_eq!(sorted(std::slice::from_ref(&records), max_records), expected);
            assert_eq!(sorted(std::slice::from_ref(&newest_first), max_records), expected);
            assert_eq!(sorted(std::slice::from_ref(&shuffled), max_records), in_order);
        }
        assert_eq!(sorted(&[Vec::new(), vec![(2, 1), (1, 2)]], 0), [(1, 2), (2, 1)]);
    }
}
