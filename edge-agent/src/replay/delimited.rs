//! The lines of a CSV as cells. The parser gets a line at a time, so that an open quote costs one line and not the
//! rest of the file.

use std::collections::VecDeque;
use std::io;

use compact_str::CompactString;
use csv_core::ReadFieldResult;
use gapless_config::table::clean;
use gapless_model::limits::MAX_RECORD;

use super::text::Text;

/// Lines that one quoted cell may span.
const MAX_LINES: usize = 16;

#[derive(Clone)]
pub(crate) struct Line {
    pub number: u64,
    pub text: String,
    /// `None` if a quote is not closed.
    pub cells: Option<Vec<CompactString>>,
}

impl Line {
    pub(crate) fn cell(&self, column: usize) -> &str {
        self.cells.as_ref().and_then(|cells| cells.get(column)).map_or("", CompactString::as_str)
    }

    pub(crate) fn filled(&self) -> impl Iterator<Item = (usize, &str)> {
        self.cells
            .iter()
            .flatten()
            .map(CompactString::as_str)
            .enumerate()
            .filter(|(_, cell)| !cell.is_empty())
    }
}

/// A file that was saved again with another separator has a run of those at the end of each line.
const OTHER_SEPARATORS: [char; 2] = [',', ';'];

fn cell(text: &str) -> CompactString {
    // This is the usual cell, and the quick way to see that it needs no cleaning.
    let is_bare = |end: Option<&u8>| end.is_none_or(|byte| byte.is_ascii_graphic() && *byte != b'"');
    if is_bare(text.as_bytes().first()) && is_bare(text.as_bytes().last()) { text } else { clean(text) }
        .into()
}

/// For a line without quotes.
fn split_plainly(text: &str, separator: u8) -> Vec<CompactString> {
    let (mut cells, mut start) =
        (Vec::with_capacity(text.bytes().filter(|byte| *byte == separator).count() + 1), 0);
    for (end, _) in text.bytes().enumerate().filter(|(_, byte)| *byte == separator) {
        cells.push(cell(&text[start..end]));
        start = end + 1;
    }
    cells.push(cell(text[start..].trim_end_matches(OTHER_SEPARATORS)));
    cells
}

/// `None` if a quote is not closed.
fn split(parser: &mut csv_core::Reader, text: &str) -> Option<Vec<CompactString>> {
    let (line, mut cells) = (format!("{text}\n"), Vec::new());
    let (mut rest, mut field) = (line.as_bytes(), vec![0; line.len()]);
    parser.reset();
    loop {
        // People put a space before the quote that opens a cell.
        let blanks = rest.iter().take_while(|byte| **byte == b' ').count();
        rest = if rest.get(blanks) == Some(&b'"') { &rest[blanks..] } else { rest };
        let (ReadFieldResult::Field { record_end }, read, written) = parser.read_field(rest, &mut field)
        else {
            return None;
        };
        let own = str::from_utf8(&field[..written]).ok()?;
        if record_end {
            cells.push(cell(if text.ends_with('"') { own } else { own.trim_end_matches(OTHER_SEPARATORS) }));
            return Some(cells);
        }
        cells.push(cell(own));
        rest = &rest[read..];
    }
}

pub(crate) struct Lines<'a> {
    pub text: Text<'a>,
    separator: char,
    parser: csv_core::Reader,
    ahead: VecDeque<(u64, String)>,
}

impl<'a> Lines<'a> {
    pub(crate) fn new(text: Text<'a>, separator: char) -> Self {
        let parser = csv_core::ReaderBuilder::new().delimiter(separator as u8).build();
        Self { text, separator, parser, ahead: VecDeque::new() }
    }

    /// A quoted cell does not run on into a line that `is_a_row`.
    pub(crate) fn next_line(&mut self, is_a_row: impl Fn(&[&str]) -> bool) -> io::Result<Option<Line>> {
        let first = if self.ahead.is_empty() { self.text.next_line()? } else { self.ahead.pop_front() };
        let Some((number, text)) = first else { return Ok(None) };
        let cells = match text.contains('"') {
            true => split(&mut self.parser, &text),
            false => Some(split_plainly(&text, self.separator as u8)),
        };
        if cells.is_some() {
            return Ok(Some(Line { number, text, cells }));
        }
        let mut joined = text.clone();
        for index in 0..MAX_LINES {
            if self.ahead.len() == index {
                self.ahead.extend(self.text.next_line()?);
            }
            let Some((_, next)) = self.ahead.get(index) else { break };
            let loosely: Vec<_> =
                next.split(self.separator).map(|cell| cell.trim_matches([' ', '"'])).collect();
            if joined.len() > MAX_RECORD || is_a_row(&loosely) {
                break;
            }
            joined = format!("{joined}\n{next}");
            if let cells @ Some(_) = split(&mut self.parser, &joined) {
                self.ahead.drain(..=index);
                return Ok(Some(Line { number, text: joined, cells }));
            }
        }
        Ok(Some(Line { number, text, cells: None }))
    }
}
