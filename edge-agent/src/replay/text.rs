//! A file as text, a piece at a time, whatever its line ends.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::path::Path;

use anyhow::{Result, bail};
use gapless_config::Diagnostic;
use gapless_config::text::{DAMAGED, Decoder, Encoding};
use gapless_model::limits::MAX_RECORD;

use super::refusal;

const CHUNK: usize = 64 * 1024;

/// A file up to the length that it had when it was opened, so that all passes over a growing log agree.
pub(crate) struct Source {
    file: File,
    pub length: u64,
    encoding: Encoding,
    pub is_workbook: bool,
}

impl Source {
    pub(crate) fn open(path: &Path, encoding: Encoding) -> Result<Self> {
        let name = path.display();
        let metadata = path.metadata();
        let metadata = metadata.map_err(|error| refusal(format!("{name}: {error}"), "check the path"))?;
        if !metadata.is_file() {
            bail!(refusal(format!("{name} is not a plain file"), "name files; each is read twice"));
        }
        let file = File::open(path).map_err(|error| refusal(format!("{name}: {error}"), "check its mode"))?;
        let mut head = Vec::new();
        (&file).take(512).read_to_end(&mut head)?;
        let packed: [&[u8]; 4] = [b"\xD0\xCF\x11\xE0", b"\x1F\x8B", b"%PDF", b"PAR1"];
        if packed.iter().any(|start| head.starts_with(start)) {
            bail!(refusal(
                format!("{name} is an old workbook, an archive or a document"),
                "unpack it, or save it as CSV or XLSX"
            ));
        }
        Ok(Self { file, length: metadata.len(), encoding, is_workbook: false })
    }

    /// A sheet that has been written as CSV.
    pub(crate) fn of_sheet(file: File) -> io::Result<Self> {
        Ok(Self { length: file.metadata()?.len(), file, encoding: Encoding::default(), is_workbook: true })
    }

    /// What to say of a line that holds bytes which are no text.
    pub(crate) fn misfit(&self, line: &str) -> Option<Diagnostic> {
        (line.contains(DAMAGED) || line.contains('\0')).then(|| self.encoding.misfit("--encoding"))
    }

    /// The first of the file's first lines that holds bytes which are no text.
    pub(crate) fn first_misfit(&self, lines: u64) -> io::Result<Option<(u64, Diagnostic)>> {
        let mut text = self.read()?;
        while let Some((number, line)) = text.next_line()?.filter(|(number, _)| *number <= lines) {
            if let Some(misfit) = self.misfit(&line) {
                return Ok(Some((number, misfit)));
            }
        }
        Ok(None)
    }

    /// Reads the file from its start. There may be only one reader at a time.
    pub(crate) fn read(&self) -> io::Result<Text<'_>> {
        (&self.file).rewind()?;
        Ok(Text {
            file: (&self.file).take(self.length),
            decoder: Some(self.encoding.decoder()),
            bytes: Vec::new(),
            chunk: String::new(),
            at: 0,
            after_return: false,
            line: 1,
            unended_line: None,
            done: 0,
        })
    }
}

pub(crate) struct Text<'a> {
    file: io::Take<&'a File>,
    decoder: Option<Decoder>,
    bytes: Vec<u8>,
    chunk: String,
    at: usize,
    after_return: bool,
    /// The line of the next character.
    pub line: u64,
    /// The last line, once it has been read and has turned out to have no line end.
    pub unended_line: Option<u64>,
    /// Bytes read.
    pub done: u64,
}

impl Text<'_> {
    fn refill(&mut self) -> io::Result<bool> {
        let Some(decoder) = &mut self.decoder else { return Ok(false) };
        self.bytes.clear();
        self.chunk.clear();
        self.at = 0;
        let count = (&mut self.file).take(CHUNK as u64).read_to_end(&mut self.bytes)?;
        self.done += count as u64;
        decoder.add(&self.bytes, &mut self.chunk, count == 0);
        if count == 0 {
            self.decoder = None;
        }
        Ok(true)
    }

    /// Each line end is `\n`.
    pub(crate) fn next_char(&mut self) -> io::Result<Option<char>> {
        loop {
            let Some(c) = self.chunk[self.at..].chars().next() else {
                if self.refill()? {
                    continue;
                }
                return Ok(None);
            };
            self.at += c.len_utf8();
            match (c, std::mem::replace(&mut self.after_return, c == '\r')) {
                ('\n', true) | ('\u{FEFF}' | '\x1A', _) => {}
                ('\n' | '\r', _) => {
                    self.line += 1;
                    return Ok(Some('\n'));
                }
                _ => return Ok(Some(c)),
            }
        }
    }

    /// With its number. A line beyond [`MAX_RECORD`] is cut just after that.
    pub(crate) fn next_line(&mut self) -> io::Result<Option<(u64, String)>> {
        let (number, mut line) = (self.line, String::new());
        loop {
            // Printable ASCII needs no look at each character.
            let rest = &self.chunk[self.at..];
            let room = &rest.as_bytes()[..rest.len().min(MAX_RECORD.saturating_sub(line.len()))];
            let plain = room
                .iter()
                .position(|byte| !(b' '..=b'~').contains(byte) && *byte != b'\t')
                .unwrap_or(room.len());
            line.push_str(&rest[..plain]);
            (self.at, self.after_return) = (self.at + plain, self.after_return && plain == 0);
            match self.next_char()? {
                None if line.is_empty() => return Ok(None),
                Some('\n') => return Ok(Some((number, line))),
                None => {
                    self.unended_line = Some(number);
                    return Ok(Some((number, line)));
                }
                Some(c) if line.len() <= MAX_RECORD => line.push(c),
                Some(_) => {}
            }
        }
    }
}
