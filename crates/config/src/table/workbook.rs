//! The cells of an XLSX workbook, as text. Only values are read.

use std::io::{self, Cursor, Read};

use calamine::{DataRef, Dimensions, ExcelDateTime, Reader, SheetType, Xlsx};
use zip::ZipArchive;

use crate::diagnostics::{Diagnostic, diagnostic, quoted, suggest};
use crate::table::row::{MAX_CELLS, MAX_COLUMNS, Row, bounded, clean};

/// Bytes that a workbook may unpack to.
const MAX_UNPACKED: usize = 64 << 20;
const MAX_SHEETS: usize = 256;
/// Bytes that are kept of one cell.
const MAX_CELL: usize = 2048;

struct Workbook<'a> {
    file: Xlsx<Cursor<&'a [u8]>>,
    /// The bytes that cells may still take. A shared or merged text counts each time it is used.
    room: usize,
    dates: Dates,
    has_decimal_commas: bool,
}

/// How a cell that is formatted as a date or a time of day is given.
#[derive(Clone, Copy, PartialEq)]
pub enum Dates {
    /// As its number, for tables in which such a format can only be a slip.
    Numbers,
    /// As `2026-03-13 14:00:00.000`, or as the time alone.
    Written,
}

/// The rows of the `wanted` sheet, or else of the only one that has a heading, or any rows.
///
/// Where a text of the sheet or `has_decimal_commas` suggests that a point groups thousands, the number 1.234 is given
/// as `1.234e0`, which has only one meaning.
pub fn rows(
    bytes: &[u8],
    wanted: Option<&str>,
    dates: Dates,
    has_decimal_commas: bool,
    has_heading: impl Fn(&[Row]) -> bool,
) -> Result<Vec<Row>, Diagnostic> {
    let (unpacked, file) = (unpacked_size(bytes)?, Xlsx::new(Cursor::new(bytes)).map_err(damaged)?);
    let sheets = file.sheets_metadata().iter().filter(|sheet| sheet.typ == SheetType::WorkSheet);
    let names: Vec<String> = sheets.map(|sheet| sheet.name.clone()).take(MAX_SHEETS).collect();
    let mut workbook = Workbook { file, room: 2 * MAX_UNPACKED - unpacked, dates, has_decimal_commas };
    if let Some(wanted) = wanted {
        let by_name =
            names.iter().position(|name| name.trim().to_lowercase() == wanted.trim().to_lowercase());
        let place = by_name.or(wanted.parse::<usize>().ok().and_then(|number| number.checked_sub(1)));
        let Some(name) = place.and_then(|place| names.get(place)) else {
            let help = suggest(wanted, &Vec::from_iter(names.iter().map(String::as_str)));
            return Err(diagnostic(format!("there is no sheet {}", quoted(wanted)), help));
        };
        return workbook.sheet(name);
    }
    let (mut headed, mut others) = (Vec::new(), Vec::new());
    for name in &names {
        match workbook.sheet(name)? {
            rows if has_heading(&rows) => headed.push((name, rows)),
            rows if !rows.is_empty() => others.push((name, rows)),
            _ => {}
        }
    }
    let mut lists = if headed.is_empty() { others } else { headed };
    if lists.len() > 1 {
        let names: Vec<String> = lists.iter().map(|(name, _)| quoted(name)).collect();
        return Err(diagnostic(
            "several sheets could be the table",
            format!("set `sheet` to one of {}", names.join(", ")),
        ));
    }
    Ok(lists.pop().map(|(_, rows)| rows).unwrap_or_default())
}

/// calamine has no limit of its own, and the sizes that an archive states may be false.
fn unpacked_size(bytes: &[u8]) -> Result<usize, Diagnostic> {
    let (mut archive, mut size) = (ZipArchive::new(Cursor::new(bytes)).map_err(damaged)?, 0);
    for index in 0..archive.len() {
        let mut part = archive.by_index(index).map_err(damaged)?.take(MAX_UNPACKED as u64 + 1);
        size += io::copy(&mut part, &mut io::sink()).map_err(damaged)? as usize;
        if size > MAX_UNPACKED {
            return Err(too_large());
        }
    }
    Ok(size)
}

impl Workbook<'_> {
    /// Reads cell by cell, since calamine's ranges take memory for all the empty cells between the corners.
    fn sheet(&mut self, name: &str) -> Result<Vec<Row>, Diagnostic> {
        let (mut rows, mut count) = (Vec::<Row>::new(), 0);
        let (mut like_thousands, mut has_commas) = (Vec::new(), self.has_decimal_commas);
        let mut cells = self.file.worksheet_cells_reader(name).map_err(damaged)?;
        while let Some(cell) = cells.next_cell_with_formula_metadata().map_err(damaged)? {
            let (line, column) = (cell.pos.0 as usize + 1, cell.pos.1 as usize);
            let value = text(&cell.value, cell.formula.is_some(), self.dates);
            if column >= MAX_COLUMNS || value.is_empty() {
                continue;
            }
            if rows.last().is_none_or(|row| row.line != line) {
                rows.push(Row { line, cells: Vec::new() });
            }
            let last = rows.len() - 1;
            has_commas |= has_decimal_comma(&value);
            if matches!(cell.value, DataRef::Float(_)) && is_like_thousands(&value) {
                like_thousands.push((last, column));
            }
            count += put(&mut rows[last], column, value, &mut self.room)?;
            if count > MAX_CELLS {
                return Err(too_large());
            }
        }
        drop(cells);
        for (row, column) in like_thousands.into_iter().filter(|_| has_commas) {
            rows[row].cells[column] += "e0";
        }
        // A cell that is merged downwards, such as one scale for three phases, holds for each of its rows.
        for Dimensions { start, end } in self.file.merge_cells_by_sheet_name(name).map_err(damaged)? {
            let (top, bottom, column) = (start.0 as usize + 1, end.0 as usize + 1, start.1 as usize);
            let Ok(first) = rows.binary_search_by_key(&top, |row| row.line) else { continue };
            let value = rows[first].cell(column).to_owned();
            for row in rows[first + 1..].iter_mut().take_while(|row| !value.is_empty() && row.line <= bottom)
            {
                put(row, column, value.clone(), &mut self.room)?;
            }
        }
        bounded(rows)
    }
}

/// Whether it begins as `0,1` and `-1.200,5 W` do.
fn has_decimal_comma(cell: &str) -> bool {
    cell.split_once(',').is_some_and(|(whole, fraction)| {
        !whole.contains(char::is_alphabetic) && fraction.starts_with(|c: char| c.is_ascii_digit())
    })
}

fn is_like_thousands(number: &str) -> bool {
    let parts = number.trim_start_matches('-').split_once('.');
    parts.is_some_and(|(whole, fraction)| whole != "0" && whole.len() <= 3 && fraction.len() == 3)
}

/// Returns how many cells the row has grown by.
fn put(row: &mut Row, column: usize, value: String, room: &mut usize) -> Result<usize, Diagnostic> {
    let added = (column + 1).saturating_sub(row.cells.len());
    *room = room.checked_sub(value.len() + added * size_of::<String>()).ok_or_else(too_large)?;
    row.cells.resize(row.cells.len() + added, String::new());
    row.cells[column] = value;
    Ok(added)
}

fn text(value: &DataRef<'_>, is_formula: bool, dates: Dates) -> String {
    let cut = |text: &str| clean(&text[..text.floor_char_boundary(MAX_CELL)].replace('\r', "")).to_owned();
    match value {
        DataRef::SharedString(text) => cut(text),
        DataRef::String(text) | DataRef::DateTimeIso(text) | DataRef::DurationIso(text) => cut(text),
        DataRef::Int(number) => number.to_string(),
        DataRef::Float(number) => number.to_string(),
        DataRef::DateTime(date) if dates == Dates::Written => written(date),
        DataRef::DateTime(date) => date.as_f64().to_string(),
        DataRef::Bool(true) => "True".into(),
        DataRef::Bool(false) => "False".into(),
        DataRef::Error(error) => cut(&error.to_string()),
        // An empty cell would pass as "no scale".
        DataRef::Empty if is_formula => "#NOT-CALCULATED".into(),
        DataRef::Empty => String::new(),
    }
}

fn written(date: &ExcelDateTime) -> String {
    const DAY: f64 = 86_400_000.0;
    /// The last day of the year 9999.
    const LAST_DAY: f64 = 2_958_465.0;
    let days = date.as_f64();
    if !(0.0..LAST_DAY).contains(&days) || (date.is_duration() && days > 1.0) {
        return days.to_string();
    }
    // A time just before midnight is rounded to 24:00 of its day.
    let millis = (days.fract() * DAY).round() as u32;
    let (seconds, fraction) = (
        millis / 1000,
        if millis.is_multiple_of(1000) { String::new() } else { format!(".{:03}", millis % 1000) },
    );
    let clock = format!("{:02}:{:02}:{:02}{fraction}", seconds / 3600, seconds / 60 % 60, seconds % 60);
    let (year, month, day, hour, ..) = date.to_ymd_hms_milli();
    match () {
        () if days < 1.0 => clock,
        () if seconds == 86_400 && hour == 0 => format!("{year}-{month:02}-{day:02} 00:00:00"),
        () => format!("{year}-{month:02}-{day:02} {clock}"),
    }
}

fn damaged(cause: impl std::fmt::Display) -> Diagnostic {
    diagnostic(format!("cannot read the workbook: {cause}"), "save it again as .xlsx, or as CSV")
}

fn too_large() -> Diagnostic {
    diagnostic(
        format!("the workbook unpacks to more than {} MiB", MAX_UNPACKED >> 20),
        "save only the sheet that is needed, or save it as CSV",
    )
}
