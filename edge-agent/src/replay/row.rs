//! A row of any format, with its time and values still as they were written.

use std::collections::BTreeMap;

use anyhow::Result;
use compact_str::CompactString;
use gapless_drivers::records::Rejection;
use serde::{Deserialize, Serialize};
use serde_json::json;

pub(crate) struct Row {
    pub line: u64,
    pub text: String,
    /// The row's content, or why it cannot be understood.
    pub content: Result<Content, Rejection>,
    /// The last cell of a CSV's row, if nothing closes it but the end of the line.
    pub last_cell: Option<String>,
    /// The file ends in it, with no line end.
    pub is_unended: bool,
}

impl Row {
    pub(crate) fn new(line: u64, text: String, content: Result<Content, Rejection>) -> Self {
        Self { line, text, content, last_cell: None, is_unended: false }
    }
}

pub(crate) struct Content {
    pub time: String,
    pub device: Option<String>,
    pub id: Option<String>,
    pub fields: Vec<Field>,
}

#[derive(Clone, Debug, Default, Deserialize, Eq, Ord, PartialEq, PartialOrd, Serialize)]
pub(crate) struct Field {
    pub name: CompactString,
    /// Empty for NaN.
    pub text: CompactString,
    /// `text` has been read as a number, and is now written plainly.
    pub is_number: bool,
    pub unit: CompactString,
    /// The unit stood in the cell, as in `1.2 kW`, so the next file may have another multiple of it.
    pub is_unit_in_cell: bool,
    pub is_uncertain: bool,
}

impl Field {
    pub(crate) fn new(name: CompactString, text: CompactString) -> Self {
        Self { name, text, ..Self::default() }
    }
}

/// Takes each row, and the bytes of the file that were read so far.
pub(crate) type Take<'a> = dyn FnMut(Row, u64) -> Result<()> + 'a;

impl Content {
    /// For the quarantine, where a row is only a part of what was written.
    pub(crate) fn to_json(&self) -> String {
        let values: BTreeMap<_, _> = self.fields.iter().map(|field| (&field.name, &field.text)).collect();
        json!({ "device": self.device, "time": self.time, "id": self.id, "values": values }).to_string()
    }

    pub(crate) fn take(&mut self, name: &str) -> Option<Field> {
        let index = self.fields.iter().position(|field| field.name == name)?;
        Some(self.fields.remove(index))
    }
}
