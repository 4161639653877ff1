//! A CSV that is not a tag list, but is saved by the same people in the same ways.

use std::path::Path;

use super::delimited::{SEPARATORS, split};
use super::{Row, bounded, text};
use crate::config::files::{self, Files};
use crate::config::problems::{Wrong, wrong};

/// Each row with its line, from the first that has a cell `heading`, which also tells the separator.
/// Empty if there is no such row.
pub fn headed_rows(
    files: &dyn Files,
    path: &Path,
    heading: &str,
) -> Result<Vec<(usize, Vec<String>)>, Wrong> {
    let at = |cause: String, help| wrong(format!("{}: {cause}", path.display()), help);
    let bytes = files.read(path).map_err(|error| files::unreadable(path, &error))?;
    let text = text::decode(&bytes, None).ok().filter(|text| text.guessed.is_none());
    let text = text
        .ok_or_else(|| at("this is not text in UTF-8 or UTF-16".into(), "save it as \"CSV UTF-8\""))?
        .text;
    let is_heading =
        |row: &Row| row.filled().count() > 1 && row.filled().any(|cell| cell.eq_ignore_ascii_case(heading));
    let Some(separator) =
        SEPARATORS.into_iter().find(|separator| split(&text, *separator).any(|row| is_heading(&row)))
    else {
        return Ok(Vec::new());
    };
    let rows = bounded(split(&text, separator).skip_while(|row| !is_heading(row)))?;
    match rows.iter().find(|row| row.cells.iter().any(|cell| cell.contains('\n'))) {
        Some(row) => {
            Err(at(format!("a cell on line {} runs on to the next line", row.line), "close its quote"))
        }
        None => Ok(rows.into_iter().map(|row| (row.line, row.cells)).collect()),
    }
}
