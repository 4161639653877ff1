//! One device that brings records. Its columns are the union of their fields, and a record leaves the others absent.

use std::collections::HashMap;

use gapless_config::Field;
use gapless_config::expression::Kind;
use gapless_delivery::collect::GroupSpec;
use gapless_drivers::RecordSource;
use gapless_drivers::records::{Cell, Datum, Declared, Rejection};
use gapless_model::cell::{CellState, Quality, Scan};
use gapless_model::limits::MAX_FIELDS;
use gapless_model::time::Uptime;
use gapless_model::value::{Scaling, ValueType};

use crate::records::catalog::Seen;
use crate::records::rule_clock::RuleClock;
use crate::rules::{Rules, in_range};

struct Tag {
    field: Field,
    scaling: Scaling,
    seen: Seen,
    /// A record has had this field since the agent started. Otherwise it is only remembered from an earlier run.
    is_in_use: bool,
    /// The config gives it no unit and no scale, so it has the unit that its records name.
    takes_unit: bool,
}

pub(crate) struct Device {
    pub spec: GroupSpec,
    pub rules: Rules,
    pub clock: RuleClock,
    pub scan: Scan,
    columns: HashMap<String, usize>,
    /// One for each column.
    tags: Vec<Tag>,
    /// How many columns are formulas. They come first.
    derived: usize,
    /// Its columns have changed since its last record was stored.
    pub has_changed: bool,
    /// How often it has had new columns in this run.
    pub layouts: u32,
    pub last_arrival: Uptime,
}

fn declared(field: &Field) -> Declared {
    let is_measured = !field.unit.is_empty()
        || (field.scale, field.offset) != (1.0, 0.0)
        || field.min.or(field.max).is_some()
        || field.checks.is_counter;
    match field {
        Field { is_text: true, .. } => Declared::Text,
        Field { lookup: None, .. } if is_measured => Declared::Number,
        _ => Declared::Nothing,
    }
}

fn seen(field: &Field, datum: &Datum) -> Seen {
    match datum.resolve(declared(field)) {
        (_, _, Kind::Text) => Seen::Text,
        (_, _, Kind::Truth) => Seen::Truth,
        (number, ..) if number.is_nan() => Seen::Null,
        _ => Seen::Number,
    }
}

fn kind(field: &Field, seen: Seen) -> Kind {
    match seen {
        _ if field.is_text || field.lookup.is_some() => Kind::Text,
        Seen::Text => Kind::Text,
        Seen::Truth => Kind::Truth,
        Seen::Null | Seen::Number => Kind::Number,
    }
}

/// What `tags` says of a field. What is said of a list holds for each of its elements.
fn entry_for(source: &RecordSource, name: &str) -> Field {
    let list = name.strip_suffix(']').and_then(|name| name.rsplit_once('[')).map(|(list, _)| list);
    let find = |name: &str| source.tags.iter().find(|field| field.name == name && field.formula.is_none());
    let known = find(name).or_else(|| find(list?));
    known.map_or_else(|| Field::plain(name), |known| Field { name: name.into(), ..known.clone() })
}

impl Device {
    pub(crate) fn new(name: &str, source: &RecordSource, remembered: Vec<(String, Seen)>) -> Self {
        let derived = || source.tags.iter().filter(|field| field.formula.is_some());
        let (labels, columns, notes) = (source.labels.clone(), Vec::new(), Vec::new());
        let mut device = Self {
            spec: GroupSpec { device: name.into(), labels, period: 0, columns, notes },
            rules: Rules::for_records(derived(), &source.alarms),
            scan: Scan::default(),
            columns: HashMap::new(),
            tags: Vec::new(),
            derived: derived().count(),
            has_changed: false,
            layouts: 0,
            last_arrival: Uptime::ZERO,
            clock: RuleClock::default(),
        };
        derived().for_each(|field| device.add(field.clone(), Seen::Null));
        for (name, seen) in remembered {
            if !device.columns.contains_key(&name) && device.tags.len() < MAX_FIELDS {
                device.add(entry_for(source, &name), seen);
            }
        }
        device
    }

    fn add(&mut self, mut field: Field, seen: Seen) {
        if field.formula.is_none() {
            field.kind = kind(&field, seen);
            self.rules.add_read(&field.column(), &field.checks);
        }
        self.columns.insert(field.name.clone(), self.tags.len());
        self.spec.columns.push(field.column());
        self.spec.notes.push((field.description.clone(), field.labels.clone()));
        let (scaling, is_in_use) =
            (Scaling::new(ValueType::F64, field.scale, field.offset), field.formula.is_some());
        let takes_unit =
            field.formula.is_none() && field.unit.is_empty() && (field.scale, field.offset) == (1.0, 0.0);
        self.tags.push(Tag { field, scaling, seen, is_in_use, takes_unit });
    }

    pub(crate) fn width(&self) -> usize {
        self.tags.len()
    }

    /// The column of the cell at `place`. Most records have the same fields in the same order, which spares the look-up.
    fn column(&self, place: usize, name: &str) -> Option<usize> {
        let usual = self.derived + place;
        let is_there = self.tags.get(usual).is_some_and(|tag| tag.field.name == name);
        if is_there { Some(usual) } else { self.columns.get(name).copied() }
    }

    /// Whether these are the usual cells, in their usual order, from which there is nothing to [learn](Self::learn).
    pub(crate) fn knows(&self, cells: &[Cell]) -> bool {
        let is_known = |(tag, cell): (&Tag, &Cell)| {
            (tag.seen, tag.is_in_use) == (Seen::Number, true)
                && tag.field.name == cell.name
                && (cell.unit.is_empty() || tag.field.unit == cell.unit)
        };
        let tags = &self.tags[self.derived..];
        cells.len() <= tags.len() && tags.iter().zip(cells).all(is_known)
    }

    /// How many of the cells have no column yet.
    pub(crate) fn lacks(&self, cells: &[Cell]) -> usize {
        cells.iter().enumerate().filter(|(place, cell)| self.column(*place, &cell.name).is_none()).count()
    }

    fn fields_where(&self, which: impl Fn(&Tag) -> bool) -> Vec<(String, Seen)> {
        let read = self.tags.iter().filter(|tag| tag.field.formula.is_none() && which(tag));
        read.map(|tag| (tag.field.name.clone(), tag.seen)).collect()
    }

    pub(crate) fn fields(&self) -> Vec<(String, Seen)> {
        self.fields_where(|_| true)
    }

    /// The same device without the fields that are only remembered, if it has such.
    pub(crate) fn without_unused(&self, source: &RecordSource) -> Option<Self> {
        self.tags.iter().any(|tag| !tag.is_in_use).then(|| {
            let mut device = Self::new(&self.spec.device, source, self.fields_where(|tag| tag.is_in_use));
            device.tags.iter_mut().for_each(|tag| tag.is_in_use = true);
            Self { has_changed: true, layouts: self.layouts, ..device }
        })
    }

    /// Gives each cell a column of a fitting type. Returns whether its [`fields`](Self::fields) have changed.
    pub(crate) fn learn(&mut self, source: &RecordSource, cells: &[Cell]) -> bool {
        let mut has_changed = false;
        for (place, Cell { name, datum, unit, .. }) in cells.iter().enumerate() {
            let column = self.column(place, name).unwrap_or_else(|| {
                self.add(entry_for(source, name), Seen::Null);
                has_changed = true;
                self.tags.len() - 1
            });
            let tag = &mut self.tags[column];
            tag.is_in_use = true;
            if tag.takes_unit && !unit.is_empty() && *unit != tag.field.unit {
                tag.field.unit = unit.to_string();
                self.spec.columns[column] = tag.field.column();
                has_changed = true;
            }
            if tag.field.formula.is_none() && tag.seen != Seen::Number && seen(&tag.field, datum) > tag.seen {
                tag.seen = seen(&tag.field, datum);
                tag.field.kind = kind(&tag.field, tag.seen);
                self.spec.columns[column] = tag.field.column();
                has_changed = true;
            }
        }
        self.has_changed |= has_changed;
        has_changed
    }

    /// Puts cells that it has [learnt](Self::learn) into its scan.
    pub(crate) fn fill(&mut self, cells: &[Cell]) -> Result<(), Rejection> {
        if self.scan.states.len() != self.tags.len() {
            self.rules.bind();
            self.scan = Scan::new(self.tags.len());
        }
        self.scan.states.fill(CellState::ABSENT);
        for (place, Cell { name, datum, is_uncertain, .. }) in cells.iter().enumerate() {
            let column = self.column(place, name).ok_or("it has a field that has no column")?;
            let Tag { field, scaling, .. } = &self.tags[column];
            if self.scan.states[column] != CellState::ABSENT || field.formula.is_some() {
                return Err(format!("`{name}` is there twice, or is the name of a formula").into());
            }
            let (number, text, kind) = datum.resolve(declared(field));
            let value = if kind != Kind::Number {
                number
            } else if field.nan.contains(&number) {
                f64::NAN
            } else {
                scaling.value(number.to_bits())
            };
            let mut quality = if kind == Kind::Text { Quality::GOOD } else { in_range(field, value) };
            self.scan.raw[column] = value.to_bits();
            text.clone_into(&mut self.scan.texts[column]);
            if let Some(table) = field.lookup.as_ref().filter(|_| !value.is_nan()) {
                let code = if text.is_empty() { value.to_string() } else { text.into() };
                let name = table.get(&code);
                quality = if name.is_some() { Quality::GOOD } else { Quality::INVALID };
                (self.scan.raw[column], self.scan.texts[column]) = (0, name.cloned().unwrap_or(code));
            }
            let is_doubted = *is_uncertain && quality == Quality::GOOD;
            self.scan.states[column] =
                CellState::stored(if is_doubted { Quality::UNCERTAIN } else { quality });
        }
        Ok(())
    }
}
