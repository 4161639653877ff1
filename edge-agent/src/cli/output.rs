//! Tables and counts for people to read.

use std::io::{self, Write};

/// Columns are padded to their widest cell, up to this; the last is never padded.
const MAX_WIDTH: usize = 72;

/// The first row is the heading. Columns with nothing under it are left out.
pub fn table<const N: usize>(out: &mut impl Write, rows: &[[String; N]]) -> io::Result<()> {
    let used = |column: &usize| rows.iter().skip(1).any(|row| !row[*column].is_empty());
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let columns: Vec<(usize, usize)> =
        (0..N).filter(used).map(|column| (column, width(column).min(MAX_WIDTH))).collect();
    for row in rows {
        let line: String =
            columns.iter().map(|(column, width)| format!("{:width$}  ", row[*column])).collect();
        // Text from a device or a file must not steer the terminal.
        writeln!(out, "{}", line.trim_end().replace(char::is_control, " "))?;
    }
    Ok(())
}

pub fn count(number: usize, thing: &str) -> String {
    format!("{number} {thing}{}", if number == 1 { "" } else { "s" })
}

/// The shortest digits that name the value, with an exponent only for the very large or small.
pub fn number(value: f64) -> String {
    if value == 0.0 || (1e-5..1e16).contains(&value.abs()) { value.to_string() } else { format!("{value:e}") }
}
