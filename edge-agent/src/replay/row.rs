//! A row of any format, with its time and values still as they were written.

use anyhow::Result;

pub struct Row {
    pub line: u64,
    pub text: String,
    /// Or why it cannot be understood.
    pub content: Result<Content, String>,
}

pub struct Content {
    pub time: String,
    pub device: Option<String>,
    pub id: Option<String>,
    pub fields: Vec<(String, String)>,
}

/// Takes each row, and the bytes of the file that were read so far.
pub type Take<'a> = dyn FnMut(Row, u64) -> Result<()> + 'a;

impl Content {
    /// Turns a row of a long table into its one reading. A further column becomes the tag `TAG.column`.
    pub fn widen(mut self, (name, value): &(String, String)) -> Result<Self, String> {
        let mut take = |heading: &str| {
            let index = self.fields.iter().position(|(name, _)| name == heading);
            index.map(|index| self.fields.remove(index).1).ok_or_else(|| format!("it has no `{heading}`"))
        };
        let (tag, value) = (take(name)?, take(value)?);
        if tag.is_empty() {
            return Err(format!("it is incomplete: `{name}` is empty"));
        }
        self.fields.retain(|(_, cell)| !cell.is_empty());
        self.fields.iter_mut().for_each(|(name, _)| *name = format!("{tag}.{name}"));
        self.fields.insert(0, (tag, value));
        Ok(self)
    }
}
