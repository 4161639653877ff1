//! Recorded files as records, oldest first, with all values of one time in one record.
//!
//! All files are read to their ends before the first record is given, so what is refused has sent nothing.

mod ahead;
mod cells;
mod day_numbers;
mod delimited;
mod dst_overlap;
mod file;
mod headings;
mod json;
mod numbers;
mod row;
pub(crate) mod session;
mod shape;
mod sort;
mod suspicion;
mod table;
mod tail;
#[cfg(test)]
mod tests;
mod text;
mod units;
mod workbook;

use std::collections::HashMap;
use std::iter::Peekable;
use std::path::PathBuf;

use anyhow::Result;
use compact_str::CompactString;
use gapless_config::dates::DateOrder;
use gapless_config::text::Encoding;
use gapless_config::{Diagnostic, Roles};
use gapless_drivers::records::{Cell, Datum, Message, Record, Time};
use gapless_model::limits::{MAX_FIELDS, MAX_RECORD, clip};
use gapless_model::time::Timestamp;

use self::dst_overlap::DstOverlaps;
pub(crate) use self::numbers::Mark;
use self::row::Field;
use self::sort::{Entry, Sorted, Sorter};
use self::units::Units;

/// What the files do not say themselves.
#[derive(Default)]
pub(crate) struct Settings {
    pub roles: Roles,
    pub zone: Option<String>,
    pub order: Option<DateOrder>,
    pub decimal: Option<Mark>,
    pub encoding: Encoding,
    /// What stands for "no value".
    pub nan: Vec<String>,
    /// The tags that are kept as they are written.
    pub texts: Vec<String>,
    /// The tags that have a unit in the configuration, with it.
    pub units: Vec<(String, String)>,
    /// The columns of a long table's tag, with commas between them, and of its value.
    pub long: Option<(String, String)>,
    pub wide: bool,
    /// Of a workbook.
    pub sheet: Option<String>,
    /// The numbers in the column of times are a spreadsheet's days, although nothing shows it.
    pub has_day_numbers: bool,
    /// A column such as `station` is a tag like any other.
    pub one_device: bool,
}

fn refusal(cause: impl Into<String>, help: impl Into<String>) -> Diagnostic {
    Diagnostic { cause: cause.into(), help: help.into() }
}

pub(crate) struct Item {
    /// One record, with its rows as they were written. Its origin is the file and line of the first.
    pub message: Message,
    pub rows: u64,
}

/// The rows of one time, so far.
struct Gathered {
    first: Entry,
    /// Empty until a second row comes.
    columns: HashMap<CompactString, usize>,
    rows: u64,
}

pub(crate) struct Recording {
    /// Each file's name, what it was taken for, and its rows.
    pub files: Vec<(String, String, u64)>,
    entries: Peekable<Sorted>,
    overlaps: DstOverlaps,
    units: Units,
    gathered: Option<Gathered>,
}

impl Recording {
    /// `progress` takes the share that is done.
    pub(crate) fn read(
        paths: &[PathBuf],
        settings: &Settings,
        progress: &mut dyn FnMut(f64),
    ) -> Result<Self> {
        let (mut sorter, mut overlaps, mut files) = (Sorter::default(), DstOverlaps::default(), Vec::new());
        let mut units = Units::new(&settings.units);
        for (index, path) in paths.iter().enumerate() {
            let file = file::File::open(path, settings)?;
            let mut progress = |share| progress((index as f64 + share) / paths.len() as f64);
            let rows = file.read(index, &mut sorter, &mut overlaps, &mut units, &mut progress)?;
            files.push((path.display().to_string(), file.describe(), rows));
        }
        Ok(Self { files, entries: sorter.finish()?.peekable(), overlaps, units, gathered: None })
    }

    fn place(&self, entry: &Entry) -> String {
        format!("{}:{}", self.files[entry.file].0, entry.line)
    }

    fn item(&self, entry: Entry, rows: u64) -> Item {
        let place = self.place(&entry);
        let Entry { time, device, id, fault, fields, text, .. } = entry;
        let cell = |Field { name, text, is_number, unit, is_uncertain, .. }| {
            let datum = match is_number {
                _ if text.is_empty() => Datum::Null,
                true => Datum::Numeral(text),
                false => Datum::Written(text),
            };
            Cell { name, datum, unit, is_uncertain }
        };
        let record = Record {
            device,
            time: Time::Own(Timestamp::from_micros(time)),
            id,
            cells: fields.into_iter().map(cell).collect(),
        };
        let (records, text) =
            (fault.map_or(Ok(vec![record]), |why| Err(why.into())), clip(&text, MAX_RECORD));
        Item { message: Message { records, text, origin: Some(place), device: None }, rows }
    }

    /// Adds a row to those of its time, or gives it back with its fault.
    fn gather(&mut self, mut entry: Entry) -> Option<Entry> {
        if entry.fault.is_none() && entry.repeated_hour.is_some_and(|hour| !self.overlaps.is_settled(hour)) {
            let why = "its time comes twice as the clocks go back, and the order of the rows does not tell which \
                       it is; replay such rows with an offset as --timezone";
            entry.fault = Some(why.into());
        }
        if entry.fault.is_none() {
            entry.fault = entry
                .fields
                .iter_mut()
                .find_map(|field| Some(self.units.convert(&entry.device, field).err()?.0));
        }
        if entry.fault.is_some() {
            return Some(entry);
        }
        let Some(Gathered { first, columns, rows }) = &mut self.gathered else {
            self.gathered = Some(Gathered { first: entry, columns: HashMap::new(), rows: 1 });
            return None;
        };
        if columns.is_empty() {
            columns.extend(first.fields.iter().enumerate().map(|(index, field)| (field.name.clone(), index)));
        }
        // 2 is 2.0, but two long integers may be one f64.
        let number = |text: &str| text.parse().ok().filter(|number: &f64| number.abs() < 1e15);
        entry.fault = entry.fields.iter().find_map(|Field { name, text: value, .. }| {
            let known = &first.fields[*columns.get(name)?].text;
            let is_same = known == value || (number(known).is_some() && number(known) == number(value));
            (!is_same)
                .then(|| format!("an earlier row of the same time has {:?} for `{name}`", clip(known, 40)))
        });
        if entry.fault.is_none() && first.fields.len() > MAX_FIELDS {
            entry.fault = Some(format!("its time has more than {MAX_FIELDS} tags"));
        }
        if entry.fault.is_some() {
            return Some(entry);
        }
        for field in entry.fields {
            match columns.get(&field.name) {
                Some(&column) => first.fields[column].is_uncertain |= field.is_uncertain,
                None => {
                    columns.insert(field.name.clone(), first.fields.len());
                    first.fields.push(field);
                }
            }
        }
        if first.text.len() < MAX_RECORD {
            first.text.extend(["\n", &entry.text]);
        }
        *rows += 1;
        None
    }
}

impl Iterator for Recording {
    type Item = Result<Item>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            let belongs = |entry: &Result<Entry>| match (entry, &self.gathered) {
                (Ok(entry), Some(Gathered { first, .. })) => {
                    (entry.time, &entry.device, &entry.id) == (first.time, &first.device, &first.id)
                }
                _ => true,
            };
            match self.entries.next_if(belongs) {
                Some(Ok(entry)) => {
                    if let Some(faulty) = self.gather(entry) {
                        return Some(Ok(self.item(faulty, 1)));
                    }
                }
                Some(Err(error)) => return Some(Err(error)),
                None => {
                    return self
                        .gathered
                        .take()
                        .map(|Gathered { first, rows, .. }| Ok(self.item(first, rows)));
                }
            }
        }
    }
}
