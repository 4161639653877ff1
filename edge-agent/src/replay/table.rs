//! A CSV: its separator, its header and the columns of its time, and then its rows.

use std::io;
use std::sync::OnceLock;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Result, bail};
use compact_str::CompactString;
use gapless_config::dates::{Calendar, DateError};
use gapless_config::table::is_summary;
use gapless_config::{DataType, Roles};
use gapless_drivers::records::Rejection;
use gapless_model::limits::{MAX_FIELDS, MAX_NAME, clip};
use gapless_model::output::count;

use super::delimited::{Line, Lines};
use super::numbers::{self, Written};
use super::row::{Content, Field, Row, Take};
use super::text::Source;
use super::{Settings, day_numbers, headings, refusal, units};

/// The comma comes last, since it is also a decimal mark.
const SEPARATORS: [char; 4] = ['\t', ';', '|', ','];
/// Lines in which the header is looked for.
const SAMPLE: usize = 200;
/// Rows under the header that may belong to it. Campbell's loggers write two.
const MOST_SUBHEADINGS: usize = 4;
const LONGEST_UNIT: usize = 20;

fn is_time(text: &str) -> bool {
    Calendar::default().parse(text) != Err(DateError::NotATime)
}

fn is_number(cell: &str) -> bool {
    cell.replace(',', ".").parse::<f64>().is_ok()
}

/// A counter can look like seconds since 1970, so a number needs a heading to be a time.
pub(crate) fn is_date(cell: &str) -> bool {
    !is_number(cell) && is_time(cell)
}

/// The date without the midnight that spreadsheets add to it.
fn day_of(cell: &str) -> &str {
    [" 00:00:00", "T00:00:00", " 00:00", " 0:00"]
        .into_iter()
        .find_map(|end| cell.strip_suffix(end))
        .unwrap_or(cell)
}

/// Whether a row under the header belongs to it, as one of units does: it has no time and no number.
/// Campbell's row of units says `TS` for the time, and may have units such as `1/s`.
fn is_subheading(row: &Line, time: usize) -> bool {
    let is_reading = |cell: &str| {
        let has_unit = units::split(cell).is_some_and(|(_, unit)| units::is_known(unit));
        is_time(cell) || (!units::is_known(cell) && (has_unit || numbers::read(cell) != Written::Text))
    };
    row.cells.is_some()
        && !row.cell(time).starts_with(|c: char| c.is_ascii_digit())
        && (row.cell(time) == "TS" || !row.filled().any(|(_, cell)| is_reading(cell)))
}

/// The unit of each column: from the row that has a known unit, or else from the first, unless that has prose or types.
fn units_in(rows: &[Line]) -> Vec<String> {
    let bare = |cell: &CompactString| {
        let inner = [('(', ')'), ('[', ']')]
            .into_iter()
            .find_map(|(open, close)| cell.strip_prefix(open)?.strip_suffix(close));
        clip(inner.unwrap_or(cell).trim_matches(['-', ' ']), MAX_NAME)
    };
    let rows = Vec::from_iter(rows.iter().map(|row| Vec::from_iter(row.cells.iter().flatten().map(bare))));
    let has_units = |cells: &&Vec<String>| {
        cells.iter().all(|cell| cell.len() <= LONGEST_UNIT && cell.parse::<DataType>().is_err())
    };
    let known = rows.iter().find(|cells| cells.iter().any(|cell| units::is_known(cell)));
    known.or(rows.first().filter(has_units)).cloned().unwrap_or_default()
}

/// The first cell of InfluxDB's annotations, and of WinCC's rows about the log itself.
fn is_bookkeeping(cell: &str) -> bool {
    ["#group", "#datatype", "#default"].contains(&cell) || (cell.starts_with("$RT_") && cell.ends_with('$'))
}

pub(crate) struct Table {
    pub separator: char,
    pub header_line: u64,
    /// The filled cells of each line down to the last of the header. Files that were joined have them again.
    top: Vec<Vec<String>>,
    /// The last line of the header, which may have rows of units and the like.
    header_end: u64,
    /// One for each column up to the last that has a heading, and each only once.
    pub names: Vec<String>,
    time: usize,
    clock: Option<usize>,
    /// Where the time is in parts, the columns from its year on.
    parts: Vec<usize>,
    device: Option<usize>,
    id: Option<usize>,
    required: Vec<usize>,
    /// Of each column, if a row under the header has them.
    units: Vec<String>,
    /// The column, name and unit of each tag, once a row has been read.
    tags: OnceLock<Vec<(usize, Field)>>,
    has_day_numbers: bool,
    /// The rows of totals and the like that the last pass has met.
    summaries: AtomicUsize,
}

impl Table {
    pub(crate) fn recognise(source: &Source, file: &str, settings: &Settings) -> Result<Self> {
        let roles = &settings.roles;
        let mut best: Option<(usize, Self)> = None;
        for separator in SEPARATORS {
            let (mut lines, mut sample) = (Lines::new(source.read()?, separator), Vec::new());
            while sample.len() < SAMPLE
                && let Some(line) = lines.next_line(|cells| cells.iter().any(|cell| is_date(cell)))?
            {
                sample.extend(Some(line).filter(|line| line.filled().next().is_some()));
            }
            let found = Self::in_sample(&sample, separator, roles);
            let found = found.or_else(|| Self::in_parts(&sample, separator).filter(|_| roles.time.is_none()));
            let found = found.or_else(|| {
                let dated = day_numbers::in_sample(&sample, roles.time.as_deref(), settings.has_day_numbers)?;
                Self::in_sample(&dated, separator, roles)
                    .map(|(rows, table)| (rows, Self { has_day_numbers: true, ..table }))
            });
            let found = found.map(|(rows, table)| (rows, table.with_top_of(&sample)));
            best = [found, best].into_iter().flatten().max_by_key(|(rows, _)| *rows);
        }
        let Some((_, mut table)) = best else {
            let cause = match &roles.time {
                Some(name) => format!("{file}: there is no column `{name}` with times under it"),
                _ if source.length == 0 => format!("{file} is empty"),
                None => format!("{file}: there is no header with a column of times under it"),
            };
            bail!(refusal(
                cause,
                "put the columns' names above the data, name that of the time with --time, \
                 and set --day-numbers if it has a spreadsheet's days, such as 45364.5"
            ));
        };
        if table.names.len() > MAX_FIELDS {
            bail!(refusal(format!("{file} has more than {MAX_FIELDS} columns"), "split it among devices"));
        }
        let column = |name: &String| {
            let cause = format!("{file}:{}: there is no column `{name}`", table.header_line);
            let found = table.names.iter().position(|heading| heading == name);
            found.ok_or_else(|| refusal(cause, "check the device's `fields`"))
        };
        (table.device, table.id, table.required) = (
            roles.device.as_ref().map(column).transpose()?,
            roles.id.as_ref().map(column).transpose()?,
            roles.required.iter().map(column).collect::<Result<_, _>>()?,
        );
        Ok(table)
    }

    /// With the number of rows that have a time.
    fn in_sample(sample: &[Line], separator: char, roles: &Roles) -> Option<(usize, Self)> {
        let is_data = |line: &Line| {
            line.filled().any(|(_, cell)| is_time(cell))
                && line.filled().any(|(_, cell)| is_number(cell) && !is_time(cell))
        };
        let data = sample.windows(2).position(|pair| pair.iter().all(is_data)).unwrap_or(sample.len());
        let could_head = |line: &Line| {
            !line.filled().any(|(_, cell)| is_time(cell))
                && line.filled().any(|(_, cell)| !is_number(cell))
                && line.filled().any(|(column, _)| column > 0)
                && !is_bookkeeping(line.cell(0))
        };
        let rank = |heading: &str| match &roles.time {
            Some(name) => 2 * u8::from(name.eq_ignore_ascii_case(heading)),
            None => headings::time_rank(heading),
        };
        let candidates = (0..data).filter(|index| could_head(&sample[*index])).filter_map(|index| {
            let (header, rows) = (&sample[index], &sample[index + 1..]);
            let count =
                |column, is: &dyn Fn(&str) -> bool| rows.iter().filter(|row| is(row.cell(column))).count();
            let (time, (rank, dated)) = (0..header.cells.as_ref()?.len().min(MAX_FIELDS))
                .rev()
                .map(|column| (column, rank(header.cell(column))))
                .filter(|(_, rank)| *rank > 0 || roles.time.is_none())
                .map(|(column, rank)| {
                    (column, (rank, count(column, if rank > 0 { &is_time } else { &is_date })))
                })
                .filter(|(_, (_, dated))| *dated > 0)
                .max_by_key(|(column, score)| (*score, count(*column, &|cell| cell.contains(':')) > 0))?;
            // A title, or a row of units, has fewer cells than the header or does not name the time.
            Some(((rank, header.filled().count(), dated), header, rows, time))
        });
        let ((_, _, dated), header, rows, time) = candidates.max_by_key(|(score, ..)| *score)?;
        let mut table = Self::new(header, separator, time);
        table.clock = table.find_clock(rows);
        Some((dated, table))
    }

    /// Notes the lines above the data, and the units among them.
    fn with_top_of(mut self, sample: &[Line]) -> Self {
        let start = sample.iter().take_while(|line| line.number <= self.header_line).count();
        let count = sample[start..]
            .iter()
            .take(MOST_SUBHEADINGS)
            .take_while(|row| is_subheading(row, self.time))
            .count();
        let top = &sample[..start + count];
        self.top = top.iter().map(|line| line.filled().map(|(_, cell)| cell.to_owned()).collect()).collect();
        self.header_end = top.last().map_or(self.header_line, |line| line.number);
        self.units = units_in(&top[start..]);
        self
    }

    /// In words, what is read as no row.
    pub(crate) fn passed_over(&self) -> String {
        let header = (self.header_end > self.header_line).then(|| format!(" to {}", self.header_end));
        let summaries = Some(self.summaries.load(Relaxed)).filter(|rows| *rows > 0);
        header
            .into_iter()
            .chain(summaries.map(|rows| format!(", without {} of totals", count(rows, "row"))))
            .collect()
    }

    /// A total or an average has a word where the others have their time, or in its first cell and no time.
    fn is_summary(&self, line: &Line) -> bool {
        let time = line.cell(self.time);
        let first = line.filled().next().map_or("", |(_, cell)| cell);
        !time.starts_with(|c: char| c.is_ascii_digit())
            && (is_summary(time) || (time.is_empty() && is_summary(first)))
    }

    fn in_parts(sample: &[Line], separator: char) -> Option<(usize, Self)> {
        sample.iter().enumerate().find_map(|(index, header)| {
            let parts = Some(headings::parts(header.cells.as_ref()?)).filter(|parts| parts.len() >= 3)?;
            let table = Self::new(header, separator, parts[0]);
            Some((sample.len() - index - 1, Self { parts, ..table }))
        })
    }

    fn new(header: &Line, separator: char, time: usize) -> Self {
        let width = header.filled().map(|(column, _)| column).fold(time, usize::max) + 1;
        let mut names: Vec<String> = Vec::new();
        for column in 0..width.min(MAX_FIELDS + 1) {
            let name = match header.cell(column) {
                "" => format!("column {}", column + 1),
                heading => heading.replace(char::is_control, " "),
            };
            let numbered = (2..).map(|number| format!("{name} ({number})"));
            names.extend([name.clone()].into_iter().chain(numbered).find(|name| !names.contains(name)));
        }
        Self {
            separator,
            header_line: header.number,
            top: Vec::new(),
            header_end: header.number,
            names,
            time,
            clock: None,
            parts: Vec::new(),
            device: None,
            id: None,
            required: Vec::new(),
            units: Vec::new(),
            tags: OnceLock::new(),
            has_day_numbers: false,
            summaries: AtomicUsize::new(0),
        }
    }

    /// The column of the time of day, where the date stands alone.
    fn find_clock(&self, rows: &[Line]) -> Option<usize> {
        let rows: Vec<_> = rows.iter().filter(|row| is_time(row.cell(self.time))).collect();
        let mostly = |is: &dyn Fn(&Line) -> bool| 2 * rows.iter().filter(|row| is(row)).count() > rows.len();
        if !mostly(&|row| is_time(&format!("{} 12:00", day_of(row.cell(self.time))))) {
            return None;
        }
        let is_clock =
            |cell: &str| !is_number(cell) && !cell.is_empty() && is_time(&format!("2000-01-01 {cell}"));
        let mut others = (0..self.names.len()).filter(|column| *column != self.time);
        let named = others.clone().find(|column| headings::time_rank(&self.names[*column]) > 0);
        named.or_else(|| {
            others.find(|column| *column == self.time + 1 && mostly(&|row| is_clock(row.cell(*column))))
        })
    }

    /// The columns that are not the time, the device or the id.
    pub(crate) fn tag_columns(&self) -> impl Iterator<Item = usize> {
        let roles = [Some(self.time), self.clock, self.device, self.id];
        (0..self.names.len())
            .filter(move |column| !roles.contains(&Some(*column)) && !self.parts.contains(column))
    }

    pub(crate) fn time_heading(&self) -> String {
        let names: Vec<_> = [self.time]
            .iter()
            .chain(&self.clock)
            .chain(self.parts.iter().skip(1))
            .map(|column| &*self.names[*column])
            .collect();
        names.join(" and ")
    }

    pub(crate) fn read(&self, source: &Source, file: &str, take: &mut Take<'_>) -> Result<()> {
        let mut lines = Lines::new(source.read()?, self.separator);
        self.summaries.store(0, Relaxed);
        while let Some(line) = self.next_row(&mut lines)? {
            if self.is_summary(&line) {
                self.summaries.fetch_add(1, Relaxed);
                continue;
            }
            // A different header shows that several exports were joined, and the rows below would get the wrong
            // names.
            if line.filled().any(|(_, cell)| cell == self.names[self.time])
                && !line.filled().any(|(_, cell)| is_time(cell))
            {
                let cause = format!(
                    "{file}:{}: here is another header than that of line {}",
                    line.number, self.header_line
                );
                bail!(refusal(cause, "split the file there"));
            }
            let content = self.content(&line);
            let is_open = |cells: &Vec<CompactString>| {
                cells.len() == self.names.len() && !line.text.ends_with(['"', ' '])
            };
            let last_cell = line.cells.filter(is_open).and_then(|mut cells| cells.pop()).map(String::from);
            let is_unended = lines.text.unended_line == Some(line.number);
            take(
                Row { line: line.number, text: line.text, content, last_cell, is_unended },
                lines.text.done,
            )?;
        }
        Ok(())
    }

    fn next_row(&self, lines: &mut Lines<'_>) -> io::Result<Option<Line>> {
        while let Some(line) = lines
            .next_line(|cells| cells.get(self.time).is_some_and(|cell| is_time(cell) || is_number(cell)))?
        {
            let filled = || line.filled().map(|(_, cell)| cell);
            let is_empty =
                line.cells.is_some() && filled().all(|cell| cell.trim_matches([',', ';', '\0']).is_empty());
            if line.number > self.header_end
                && !is_empty
                && !is_bookkeeping(line.cell(0))
                && !self.top.iter().any(|cells| filled().eq(cells))
            {
                return Ok(Some(line));
            }
        }
        Ok(None)
    }

    fn empty_fields(&self) -> Vec<(usize, Field)> {
        let unit = |column: usize| self.units.get(column).map(Into::into).unwrap_or_default();
        let field = |column: usize| Field {
            name: self.names[column].as_str().into(),
            unit: unit(column),
            ..Field::default()
        };
        self.tag_columns().map(|column| (column, field(column))).collect()
    }

    fn content(&self, line: &Line) -> Result<Content, Rejection> {
        let (cells, width) = (line.cells.as_ref().ok_or("a quote is not closed")?, self.names.len());
        if cells.len() < width {
            return Err(format!("it has {} of the header's {width} cells", cells.len()).into());
        }
        if let Some(cell) = cells[width..].iter().find(|cell| !cell.trim_matches([',', ';']).is_empty()) {
            return Err(format!("{:?} stands beyond the header's {width} columns", clip(cell, 40)).into());
        }
        let mut needed = [&self.time]
            .into_iter()
            .chain(&self.clock)
            .chain(&self.parts)
            .chain(&self.device)
            .chain(&self.required);
        if let Some(column) = needed.find(|column| cells[**column].is_empty()) {
            return Err(format!("it is incomplete: `{}` is empty", self.names[*column]).into());
        }
        let date = &cells[self.time];
        let date = self
            .has_day_numbers
            .then(|| day_numbers::date(date))
            .flatten()
            .unwrap_or_else(|| date.to_string());
        let time = match self.clock.map(|clock| &cells[clock]) {
            Some(hour) if hour.len() <= 2 => format!("{} {hour}:00", day_of(&date)),
            Some(clock) => {
                let fraction = self.has_day_numbers.then(|| day_numbers::clock(clock)).flatten();
                format!("{} {}", day_of(&date), fraction.as_deref().unwrap_or(clock))
            }
            None if self.parts.is_empty() => date,
            None => {
                let [year, month, day, hour, minute, second] =
                    std::array::from_fn(|part| self.parts.get(part).map_or("0", |column| &cells[*column]));
                if year.len() != 4 {
                    return Err(format!("its year {:?} does not have four digits", clip(year, 40)).into());
                }
                format!("{year}-{month}-{day} {hour}:{minute:0>2}:{second:0>2}")
            }
        };
        let [device, id] = [self.device, self.id]
            .map(|role| role.map(|column| cells[column].to_string()).filter(|cell| !cell.is_empty()));
        let mut fields = Vec::with_capacity(width);
        fields.extend(self.tags.get_or_init(|| self.empty_fields()).iter().map(|(column, empty)| Field {
            name: empty.name.clone(),
            unit: empty.unit.clone(),
            text: cells[*column].clone(),
            ..Field::default()
        }));
        Ok(Content { time, device, id, fields })
    }
}
