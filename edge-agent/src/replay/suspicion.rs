//! Detects files that would be stored wrongly although each row can be read: with the year taken for the day, or
//! with series merged that the file keeps apart.

use compact_str::CompactString;
use foldhash::HashMap;
use gapless_config::Diagnostic;
use gapless_config::dates::{Calendar, DateError, DateOrder, short_date};
use gapless_model::limits::{MAX_TAGS, clip};

use super::numbers::{self, Written};
use super::row::{Content, Field};
use super::shape::Long;
use super::{Settings, headings, refusal, units};

/// What a series' rows have had so far.
struct Series {
    first_time: String,
    last_time: String,
    cells: HashMap<CompactString, Column>,
}

struct Column {
    /// The first cell that was not empty, and that of the last row.
    first: CompactString,
    last: CompactString,
    /// Its heading alone shows that it tells series apart.
    names_a_source: bool,
}

pub(crate) struct Suspicion<'a> {
    settings: &'a Settings,
    long: Option<&'a Long>,
    /// The last date such as 24/03/13, and whether the dates have shown that their year comes last.
    last_time: String,
    has_year_last: bool,
    /// By device, and in a long table by tag.
    series: HashMap<(Option<String>, String), Series>,
    cells: usize,
    /// The columns that are named like a device's, with their first values.
    devices: HashMap<CompactString, CompactString>,
    rows: u64,
    /// Rows with the time of the one before and other cells, and the columns that differed in all of them.
    repeats: u64,
    differing: Vec<CompactString>,
}

fn year_first_or_last(time: &str) -> Diagnostic {
    let cause = format!("the time {:?} could have the year first", clip(time, 60));
    refusal(cause, "set --year-first, --day-first or --month-first")
}

fn is_word(cell: &str) -> bool {
    numbers::plain_mark(cell).is_none()
        && numbers::read(cell) == Written::Text
        && !numbers::is_blank(cell)
        && cell.to_ascii_lowercase().parse::<bool>().is_err()
        && units::split(cell).is_none_or(|(_, unit)| !units::is_known(unit))
        && Calendar::default().parse(cell) == Err(DateError::NotATime)
}

impl<'a> Suspicion<'a> {
    pub(crate) fn new(settings: &'a Settings, long: Option<&'a Long>) -> Self {
        let (last_time, series, devices, differing) = Default::default();
        Self {
            settings,
            long,
            last_time,
            has_year_last: false,
            series,
            cells: 0,
            devices,
            rows: 0,
            repeats: 0,
            differing,
        }
    }

    /// For a file whose order of the date is not stated.
    pub(crate) fn check_date(&mut self, time: &str) -> Result<(), Diagnostic> {
        let Some(date) = short_date(time) else { return Ok(()) };
        let jumps_a_year =
            short_date(&self.last_time).is_some_and(|last| last[..2] == date[..2] && last != date);
        if jumps_a_year || time.trim().as_bytes()[2] == b'-' {
            return Err(year_first_or_last(time));
        }
        let steps_a_day =
            short_date(&self.last_time).is_some_and(|last| last[0] != date[0] && last[2] == date[2]);
        let year_first = Calendar { zone: None, order: Some(DateOrder::YearFirst) }.parse(time);
        self.has_year_last |= steps_a_day || year_first == Err(DateError::NotATime);
        time.clone_into(&mut self.last_time);
        Ok(())
    }

    fn ask(&self, cause: String, column: &str) -> Diagnostic {
        let device = self.settings.roles.device.is_none().then(|| format!("--devices-in {column:?}"));
        let tag = match self.long {
            Some(long) => {
                Some(format!("--long {:?} {:?}", format!("{column},{}", long.names.join(",")), long.value))
            }
            None => device.is_none().then(|| format!("--long {column:?} VALUE")),
        };
        let ways = device.into_iter().chain(tag).collect::<Vec<_>>().join(" or ");
        refusal(cause, format!("set {ways} to keep their readings apart, or --one-device"))
    }

    /// Whether a word that has changed within a series is likely to tell two series apart.
    fn separates(&self, row: &Content, field: &Field, is_start_again: bool) -> bool {
        let has_one_value = || {
            self.long.is_some()
                || (!self.settings.wide
                    && row.fields.iter().any(|field| headings::names_a_value(&field.name)))
        };
        !headings::names_a_remark(&field.name)
            && (is_start_again
                || headings::names_a_source(&field.name, true, self.long.is_some())
                || has_one_value())
    }

    /// `row` has only the columns without a role, and `tag` is that of a long table's row.
    pub(crate) fn check_series(&mut self, row: &Content, tag: &str) -> Result<(), Diagnostic> {
        if self.settings.one_device {
            return Ok(());
        }
        let changed = |field: &Field, first: &str| {
            format!("`{}` was {:?} and is now {:?}", field.name, clip(first, 40), clip(&field.text, 40))
        };
        let key = (row.device.clone(), tag.to_owned());
        if self.cells > 4 * MAX_TAGS {
            (self.series, self.devices, self.cells) = Default::default();
        }
        let mut series = self.series.remove(&key).unwrap_or_else(|| {
            self.cells += 1;
            Series { first_time: row.time.clone(), last_time: String::new(), cells: HashMap::default() }
        });
        // Records with an id may share a time.
        let is_repeat = row.time == series.last_time && row.id.is_none();
        let is_start_again = !is_repeat && row.time == series.first_time && row.id.is_none();
        let mut differing = Vec::new();
        for field in row.fields.iter().filter(|field| !field.text.is_empty()) {
            let Some(Column { first, last, names_a_source }) = series.cells.get_mut(&field.name) else {
                self.cells += 1;
                let is_device = row.device.is_none() && headings::names_a_device(&field.name);
                let names_a_source =
                    is_device || headings::names_a_source(&field.name, false, self.long.is_some());
                let column = Column { first: field.text.clone(), last: field.text.clone(), names_a_source };
                series.cells.insert(field.name.clone(), column);
                if is_device {
                    let first = self.devices.entry(field.name.clone()).or_insert(field.text.clone()).clone();
                    if first != field.text {
                        return Err(self.ask(changed(field, &first), &field.name));
                    }
                }
                continue;
            };
            if *last != field.text {
                let is_word = is_word(&field.text);
                if *names_a_source || (is_word && self.separates(row, field, is_start_again)) {
                    return Err(self.ask(changed(field, first), &field.name));
                }
                if is_repeat && (is_word || !field.text.contains(['.', ','])) {
                    differing.push(field.name.clone());
                }
                last.clone_from(&field.text);
            }
        }
        if !differing.is_empty() && (self.long.is_some() || row.fields.len() > 1) {
            differing.retain(|name| self.repeats == 0 || self.differing.contains(name));
            (self.differing, self.repeats) = (differing, self.repeats + 1);
        }
        self.rows += 1;
        series.last_time.clone_from(&row.time);
        self.series.insert(key, series);
        Ok(())
    }

    /// What shows only at the end of the file.
    pub(crate) fn finish(&self) -> Result<(), Diagnostic> {
        if !self.last_time.is_empty() && !self.has_year_last {
            return Err(year_first_or_last(&self.last_time));
        }
        match self.differing.first().filter(|_| self.repeats >= 2 && 4 * self.repeats >= self.rows) {
            Some(column) => {
                Err(self.ask(format!("many rows have the same time and another `{column}`"), column))
            }
            None => Ok(()),
        }
    }
}
