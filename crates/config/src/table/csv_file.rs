//! CSV files that fit in memory, as people save them.

use std::path::Path;

use crate::diagnostics::{Diagnostic, diagnostic};
use crate::files::{self, Files};
use crate::table::row::{MAX_COLUMNS, Row, bounded, clean};
use crate::text::Encoding;

/// The comma comes last, since it is also a decimal mark.
pub const SEPARATORS: [u8; 4] = [b'\t', b';', b'|', b','];

/// The text of a table's file, with `\n` for each line end. An error is the line that does not fit the encoding.
pub fn text(bytes: &[u8], encoding: Encoding) -> Result<String, usize> {
    let text = encoding.decode_file(bytes)?;
    let text = text.trim_end_matches(['\0', '\x1A']).trim_start_matches('\u{FEFF}');
    Ok(text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n"))
}

pub fn split(text: &str, separator: u8) -> impl Iterator<Item = Row> {
    split_up_to(text, separator, MAX_COLUMNS)
}

fn split_up_to(text: &str, separator: u8, columns: usize) -> impl Iterator<Item = Row> {
    let reader = csv::ReaderBuilder::new()
        .delimiter(separator)
        .has_headers(false)
        .flexible(true)
        .from_reader(text.as_bytes());
    reader.into_records().flatten().filter_map(move |record| {
        // The position is that of the empty lines before the record.
        let position = record.position()?;
        let empty = text
            .as_bytes()
            .get(position.byte() as usize..)?
            .iter()
            .take_while(|byte| **byte == b'\n')
            .count();
        let row = Row {
            line: position.line() as usize + empty,
            cells: record.iter().take(columns).map(|cell| clean(cell).into()).collect(),
        };
        // Excel's own hint at the separator.
        (row.line > 1 || !row.cell(0).starts_with("sep=")).then_some(row)
    })
}

/// Each row with its line, from the first that has a cell `heading`, which also tells the separator.
/// Empty if there is no such row.
pub fn headed_rows(
    files: &dyn Files,
    path: &Path,
    heading: &str,
) -> Result<Vec<(usize, Vec<String>)>, Diagnostic> {
    let text = read(files, path)?;
    let is_heading =
        |row: &Row| row.filled().count() > 1 && row.filled().any(|cell| cell.eq_ignore_ascii_case(heading));
    let Some(separator) =
        SEPARATORS.into_iter().find(|separator| split(&text, *separator).any(|row| is_heading(&row)))
    else {
        return Ok(Vec::new());
    };
    let rows = bounded(split(&text, separator).skip_while(|row| !is_heading(row)))?;
    rows.into_iter().map(|row| on_one_line(path, row).map(|row| (row.line, row.cells))).collect()
}

/// The rows of a file with no heading that are not empty. The separator is the one that the most rows have.
pub fn ragged_rows(files: &dyn Files, path: &Path) -> Result<Vec<Row>, Diagnostic> {
    let text = read(files, path)?;
    let rows = |separator: u8| split_up_to(&text, separator, usize::MAX);
    let wide_rows = |separator: &u8| rows(*separator).take(1000).filter(|row| row.cells.len() > 1).count();
    let separator = SEPARATORS.into_iter().rev().max_by_key(wide_rows).unwrap_or(b',');
    let filled = rows(separator).filter(|row| row.filled().next().is_some());
    filled.map(|row| on_one_line(path, row)).collect()
}

fn on_one_line(path: &Path, row: Row) -> Result<Row, Diagnostic> {
    if row.cells.iter().any(|cell| cell.contains('\n')) {
        let cause = format!("{}: a cell on line {} runs on to the next line", path.display(), row.line);
        return Err(diagnostic(cause, "close its quote"));
    }
    Ok(row)
}

fn read(files: &dyn Files, path: &Path) -> Result<String, Diagnostic> {
    let bytes = files.read(path).map_err(|error| files::unreadable(path, &error))?;
    text(&bytes, Encoding::default()).map_err(|line| {
        diagnostic(format!("{}:{line}: the text is not UTF-8", path.display()), "save it as \"CSV UTF-8\"")
    })
}
