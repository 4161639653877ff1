//! Puts any number of rows in order in a fixed amount of memory, by merging sorted runs in nameless files.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Seek, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use super::row::Field;

/// Bytes of rows that are sorted in memory.
const RUN: usize = 4 << 20;
/// Runs of one size that are merged into one of the next.
const FAN_IN: usize = 32;

/// The order of the fields is the order of the rows.
#[derive(Debug, Default, Deserialize, Eq, Ord, PartialEq, PartialOrd, Serialize)]
pub(crate) struct Entry {
    pub time: i64,
    pub device: Option<String>,
    pub id: Option<String>,
    pub file: usize,
    pub line: u64,
    /// The row's number in its file, since many rows may share a line.
    pub number: u64,
    pub repeated_hour: Option<usize>,
    /// Why it cannot be stored.
    pub fault: Option<String>,
    pub fields: Vec<Field>,
    pub text: String,
}

pub(crate) struct Sorter {
    entries: Vec<Entry>,
    weight: usize,
    limit: usize,
    /// Each with the number of merges that made it.
    runs: Vec<(u32, File)>,
    /// The latest time in any run.
    latest: i64,
}

impl Default for Sorter {
    fn default() -> Self {
        Self { entries: Vec::new(), weight: 0, limit: RUN, runs: Vec::new(), latest: i64::MIN }
    }
}

/// The folder for temporary files. It avoids `/tmp`, which is often kept in memory.
pub(crate) fn folder() -> PathBuf {
    let is_unset = std::env::var_os("TMPDIR").is_none();
    if is_unset && Path::new("/var/tmp").is_dir() { "/var/tmp".into() } else { std::env::temp_dir() }
}

/// Appends to `run`, or else begins one.
fn write(run: Option<File>, entries: impl Iterator<Item = Result<Entry>>) -> Result<File> {
    let attempt = || -> Result<File> {
        let mut out =
            BufWriter::with_capacity(1 << 16, run.map_or_else(|| tempfile::tempfile_in(folder()), Ok)?);
        let mut bytes = Vec::new();
        for entry in entries {
            bytes.clear();
            bytes = postcard::to_extend(&entry?, bytes)?;
            out.write_all(&(bytes.len() as u64).to_le_bytes())?;
            out.write_all(&bytes)?;
        }
        Ok(out.into_inner().map_err(io::IntoInnerError::into_error)?)
    };
    attempt().with_context(|| {
        format!("cannot sort the rows in {} (TMPDIR names another folder)", folder().display())
    })
}

impl Sorter {
    pub(crate) fn push(&mut self, entry: Entry) -> Result<()> {
        let fields: usize = entry.fields.iter().map(|field| 128 + field.name.len() + field.text.len()).sum();
        self.weight += 2 * size_of::<Entry>() + entry.text.len() + fields;
        self.entries.push(entry);
        if self.weight < self.limit {
            return Ok(());
        }
        self.weight = 0;
        self.entries.sort_unstable();
        // Most files are in order, and so make one run that needs no merging.
        let (level, run) = self.runs.pop_if(|_| self.entries[0].time > self.latest).unzip();
        self.latest = self.latest.max(self.entries[self.entries.len() - 1].time);
        self.runs.push((level.unwrap_or(0), write(run, self.entries.drain(..).map(Ok))?));
        while let Some(from) = self.runs.len().checked_sub(FAN_IN)
            && self.runs[from].0 == self.runs[self.runs.len() - 1].0
        {
            let level = self.runs[from].0 + 1;
            let merged = write(None, Sorted::new(self.runs.split_off(from), Vec::new())?)?;
            self.runs.push((level, merged));
        }
        Ok(())
    }

    pub(crate) fn finish(self) -> Result<Sorted> {
        Sorted::new(self.runs, self.entries)
    }
}

pub(crate) struct Sorted {
    runs: Vec<BufReader<File>>,
    /// The next of each run, and all that were never in one.
    heads: BinaryHeap<Reverse<(Entry, Option<usize>)>>,
}

impl Sorted {
    fn new(mut runs: Vec<(u32, File)>, rest: Vec<Entry>) -> Result<Self> {
        runs.iter_mut().try_for_each(|(_, file)| file.rewind())?;
        let mut sorted = Self {
            runs: runs.into_iter().map(|(_, file)| BufReader::with_capacity(1 << 16, file)).collect(),
            heads: rest.into_iter().map(|entry| Reverse((entry, None))).collect(),
        };
        (0..sorted.runs.len()).try_for_each(|run| sorted.advance(run))?;
        Ok(sorted)
    }

    fn advance(&mut self, run: usize) -> Result<()> {
        let (file, mut length) = (&mut self.runs[run], [0; 8]);
        if !file.fill_buf()?.is_empty() {
            file.read_exact(&mut length)?;
            let mut bytes = vec![0; usize::try_from(u64::from_le_bytes(length))?];
            file.read_exact(&mut bytes)?;
            self.heads.push(Reverse((postcard::from_bytes(&bytes)?, Some(run))));
        }
        Ok(())
    }
}

impl Iterator for Sorted {
    type Item = Result<Entry>;

    fn next(&mut self) -> Option<Self::Item> {
        let Reverse((entry, run)) = self.heads.pop()?;
        Some(run.map_or(Ok(()), |run| self.advance(run)).map(|()| entry))
    }
}

#[test]
fn many_rows_come_out_in_order_and_few_are_held() {
    for shuffled in [0..10_001, 3000..7000, 0..0] {
        let mut sorter = Sorter { limit: 2000, ..Sorter::default() };
        let mut times: Vec<i64> = (0..10_001).collect();
        fastrand::Rng::with_seed(6).shuffle(&mut times[shuffled.clone()]);
        for time in times {
            sorter.push(Entry { time, ..Entry::default() }).unwrap();
            assert!(
                sorter.entries.len() < 10
                    && sorter.runs.len() < if shuffled.is_empty() { 2 } else { 3 * FAN_IN }
            );
        }
        assert!(sorter.finish().unwrap().map(|entry| entry.unwrap().time).eq(0..10_001));
    }
}
