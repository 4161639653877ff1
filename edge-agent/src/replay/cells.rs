//! Reads a cell by what the other cells of its tag, and of its file, have shown.

use compact_str::CompactString;
use foldhash::HashMap;
use gapless_model::limits::clip;

use super::numbers::{self, Mark, Written};
use super::row::Field;
use super::{Settings, units};

/// Why a cell is not stored.
pub(crate) enum Unread {
    /// Its row goes to the quarantine.
    Fault(String),
    /// It has two meanings, which stops the replay.
    Ambiguous(String),
}

#[derive(Clone, Default)]
struct Tag {
    numbers: numbers::Evidence,
    units: units::Evidence,
}

impl Tag {
    fn has_units(&self) -> bool {
        self.numbers.is_numeric_with(self.units.quantities(self.numbers.texts()))
    }
}

pub(crate) struct Cells<'a> {
    settings: &'a Settings,
    /// Of a CSV. `None` for JSON.
    separator: Option<char>,
    tags: HashMap<CompactString, Tag>,
    all: numbers::Evidence,
}

impl<'a> Cells<'a> {
    pub(crate) fn new(settings: &'a Settings, separator: Option<char>) -> Self {
        Self { settings, separator, tags: HashMap::default(), all: Default::default() }
    }

    pub(crate) fn tags(&self) -> usize {
        self.tags.len()
    }

    fn is_code(&self, cell: &str) -> bool {
        self.settings.nan.iter().any(|code| code.eq_ignore_ascii_case(cell))
    }

    fn is_text(&self, field: &Field) -> bool {
        self.settings.texts.iter().any(|name| *name == field.name)
    }

    /// In the first pass, notes what the cell shows about its tag.
    pub(crate) fn survey(&mut self, field: &Field) {
        let plain = numbers::plain_mark(&field.text);
        let cell = if plain.is_some() { &field.text } else { field.text.trim() };
        if numbers::is_blank(cell) || self.is_code(cell) || self.is_text(field) {
            return;
        }
        // The digits are no evidence, so they need not be copied.
        let written = plain.map_or_else(|| numbers::read(cell), |mark| Written::Number(String::new(), mark));
        let tag = match self.tags.get_mut(field.name.as_str()) {
            Some(tag) => tag,
            None => self.tags.entry(field.name.clone()).or_default(),
        };
        self.all.add(&written);
        tag.numbers.add(&written);
        if let Some((number, unit)) = matches!(written, Written::Text).then(|| units::split(cell)).flatten() {
            tag.units.add(unit);
            tag.numbers.add_mark(&numbers::read(number));
        }
    }

    /// For the second pass: writes a number plainly, takes its unit apart, and empties what stands for no value.
    pub(crate) fn read(&self, field: &mut Field) -> Result<(), Unread> {
        if self.settings.nan.is_empty() && !self.is_text(field) && numbers::plain_mark(&field.text).is_some()
        {
            field.is_number = true;
            return Ok(());
        }
        let (unknown, column_unit) = (Tag::default(), std::mem::take(&mut field.unit));
        if self.is_text(field) {
            return Ok(());
        }
        let (text, tag) = (field.text.trim(), self.tags.get(&field.name).unwrap_or(&unknown));
        let is_numeric = tag.numbers.is_numeric() || tag.has_units();
        if self.is_code(text) || (is_numeric && numbers::is_blank(text)) {
            field.text.clear();
            return Ok(());
        }
        let quantity = tag.has_units().then(|| units::split(text)).flatten();
        let quantity = quantity.filter(|(_, unit)| tag.units.has(unit));
        field.is_unit_in_cell = quantity.is_some();
        let (digits, unit) = quantity.unwrap_or((text, &column_unit));
        let shown = || format!("{:?} in `{}`", clip(text, 40), field.name);
        let number = match numbers::read(digits) {
            Written::Number(number, _) => number,
            Written::Either(mark, decimal, grouped) => match self.mark(mark, tag.numbers) {
                Some(known) if known == mark => decimal,
                Some(_) => grouped,
                None => {
                    return Err(Unread::Ambiguous(format!("{} could be {decimal} or {grouped}", shown())));
                }
            },
            Written::Padded(number) if is_numeric => number,
            Written::Text if is_numeric && text.to_ascii_lowercase().parse::<bool>().is_err() => {
                let why =
                    format!("{} is not a number; if it stands for no value, name it with --nan", shown());
                return Err(Unread::Fault(why));
            }
            Written::Padded(_) | Written::Text => return Ok(()),
        };
        let is_code = |code: &String| code.replace(',', ".").parse::<f64>().ok() == number.parse().ok();
        if self.settings.nan.iter().any(is_code) {
            field.text.clear();
        } else {
            (field.unit, field.text, field.is_number) = (unit.into(), number.into(), true);
        }
        Ok(())
    }

    /// The decimal mark that holds for a cell such as 1,234, which has the mark `written`.
    fn mark(&self, written: Mark, tag: numbers::Evidence) -> Option<Mark> {
        let known = tag.mark().or(self.settings.decimal);
        match self.separator {
            None if written == Mark::Point => Some(Mark::Point),
            Some(separator) if !tag.is_mixed() => {
                let is_usual = separator == ',' && written == Mark::Point && !self.all.is_mixed();
                known.or(self.all.mark()).or(is_usual.then_some(Mark::Point))
            }
            _ => known,
        }
    }
}
