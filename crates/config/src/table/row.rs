//! The rows of a table, and the limits on them.

use gapless_model::limits::MAX_TAGS;

use crate::diagnostics::{Diagnostic, diagnostic};

/// The most rows, columns and cells in one table.
pub(crate) const MAX_ROWS: usize = 2 * MAX_TAGS;
pub const MAX_COLUMNS: usize = 256;
pub(crate) const MAX_CELLS: usize = 4_000_000;

#[derive(Debug)]
pub struct Row {
    pub line: usize,
    pub cells: Vec<String>,
}

impl Row {
    pub fn cell(&self, column: usize) -> &str {
        self.cells.get(column).map_or("", String::as_str)
    }

    pub fn filled(&self) -> impl Iterator<Item = &str> {
        self.cells.iter().map(String::as_str).filter(|cell| !cell.is_empty())
    }
}

/// The rows that are not empty, unless there are too many.
pub fn bounded(rows: impl IntoIterator<Item = Row>) -> Result<Vec<Row>, Diagnostic> {
    let (mut kept, mut cells) = (Vec::new(), 0);
    for row in rows.into_iter().filter(|row| row.filled().next().is_some()) {
        cells += row.cells.len();
        kept.push(row);
        if kept.len() > MAX_ROWS || cells > MAX_CELLS {
            let help = format!("keep it under {MAX_ROWS} rows and {MAX_CELLS} cells");
            return Err(diagnostic("the table is too large", help));
        }
    }
    Ok(kept)
}

/// Without the spaces, invisible marks and quotes around it.
pub fn clean(cell: &str) -> &str {
    let cell = cell.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{FEFF}' | '\u{200B}'));
    let inner =
        cell.strip_prefix('=').unwrap_or(cell).strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
    inner.filter(|inner| !inner.contains('"')).map_or(cell, str::trim)
}

/// From 0, for `A` or `AB`.
pub fn column_number(letters: &str) -> Option<usize> {
    let valid = (1..=3).contains(&letters.len()) && letters.bytes().all(|letter| letter.is_ascii_uppercase());
    valid.then(|| letters.bytes().fold(0, |number, letter| number * 26 + usize::from(letter - b'A') + 1) - 1)
}
