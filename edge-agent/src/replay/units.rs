//! Units that are written in the cells, as in `950 W` and `1.2 kW`. A tag is stored in one unit.

use std::collections::{BTreeSet, HashMap, HashSet};

use compact_str::CompactString;
use gapless_config::Diagnostic;
use gapless_drivers::records::Rejection;
use gapless_model::limits::MAX_TAGS;

use super::numbers::{self, Written};
use super::refusal;
use super::row::Field;

#[rustfmt::skip]
const PREFIXED: [&str; 29] = [
    "W", "Wh", "Wp", "VA", "VAh", "var", "VAr", "VAR", "varh", "V", "A", "Ah", "Hz", "Pa", "bar", "g", "m", "l", "L", "s",
    "J", "N", "Nm", "Ω", "Ohm", "g/m³", "g/l", "m/s", "S/cm",
];
#[rustfmt::skip]
const PLAIN: [&str; 28] = [
    "%", "%RH", "°C", "°F", "℃", "°", "K", "rpm", "1/min", "psi", "ppm", "ppb", "dB", "dBm", "dBA", "lx", "h", "min", "t",
    "m³", "m3", "m³/h", "m3/h", "l/min", "l/h", "km/h", "mph", "W/m²",
];
const PREFIXES: [(&str, i32); 10] =
    [("", 0), ("µ", -6), ("μ", -6), ("u", -6), ("m", -3), ("c", -2), ("h", 2), ("k", 3), ("M", 6), ("G", 9)];
const LONGEST: usize = 12;

/// Its base and its power of ten.
fn parse(unit: &str) -> Option<(&str, i32)> {
    let prefixed = |(prefix, power): (&str, i32)| Some((unit.strip_prefix(prefix)?, power));
    let mut readings = PREFIXES.into_iter().filter_map(prefixed);
    PLAIN.contains(&unit).then_some((unit, 0)).or_else(|| readings.find(|(base, _)| PREFIXED.contains(base)))
}

pub(crate) fn is_known(unit: &str) -> bool {
    parse(unit).is_some()
}

/// A number and what follows it. What is no known unit must stand apart from the number, or `12B` would have one.
pub(crate) fn split(cell: &str) -> Option<(&str, &str)> {
    let splits = |at: usize| {
        let (number, rest) = cell.split_at(at + 1);
        let unit = rest.trim_start();
        let is_apart =
            unit.len() < rest.len() && unit.starts_with(char::is_alphabetic) && !unit.contains(' ');
        let fits = unit.len() <= LONGEST && (is_known(unit) || is_apart);
        (fits && matches!(numbers::read(number), Written::Number(..) | Written::Either(..)))
            .then_some((number, unit))
    };
    cell.rmatch_indices(|c: char| c.is_ascii_digit()).take(3).find_map(|(at, _)| splits(at))
}

/// The unit in `Power (kW)`.
fn in_heading(heading: &str) -> Option<&str> {
    let (_, unit) = heading.strip_suffix([')', ']'])?.rsplit_once(['(', '['])?;
    Some(unit.trim()).filter(|unit| is_known(unit))
}

/// What the cells of one tag have shown.
#[derive(Clone, Default)]
pub(crate) struct Evidence {
    known: u64,
    /// The first unit that is not known, and the cells that have it.
    other: Option<(String, u64)>,
}

impl Evidence {
    pub(crate) fn add(&mut self, unit: &str) {
        if is_known(unit) {
            self.known += 1;
        } else {
            let (first, count) = self.other.get_or_insert_with(|| (unit.into(), 0));
            *count += u64::from(first == unit);
        }
    }

    /// How many of the tag's `texts` are numbers with a unit. `1 Fault` and `2 Running` are not.
    pub(crate) fn quantities(&self, texts: u64) -> u64 {
        let other = self
            .other
            .as_ref()
            .map(|(_, count)| *count)
            .filter(|count| *count > 1 && 10 * count >= 9 * texts);
        self.known + other.unwrap_or(0)
    }

    pub(crate) fn has(&self, unit: &str) -> bool {
        is_known(unit) || self.other.as_ref().is_some_and(|(first, count)| first == unit && *count > 1)
    }
}

/// The units that each tag has had in all files, by device and name.
#[derive(Default)]
pub(crate) struct Units {
    written: HashMap<(Option<String>, CompactString), BTreeSet<CompactString>>,
    /// The tags whose units stand in their cells.
    in_cells: HashSet<(Option<String>, CompactString)>,
    /// Of the configuration, by tag.
    stated: HashMap<String, String>,
}

impl Units {
    pub(crate) fn new(stated: &[(String, String)]) -> Self {
        Self { stated: stated.iter().cloned().collect(), ..Self::default() }
    }

    fn stated<'a>(&'a self, tag: &'a str) -> Option<&'a str> {
        self.stated.get(tag).map(String::as_str).filter(|unit| is_known(unit)).or(in_heading(tag))
    }

    /// Refuses a unit that is no multiple of the tag's others.
    pub(crate) fn note(&mut self, device: &Option<String>, field: &Field) -> Result<(), Diagnostic> {
        if field.unit.is_empty() {
            return Ok(());
        }
        if self.written.len() > 10 * MAX_TAGS {
            return Err(refusal(
                "there are too many tags with units",
                "check that the right column names them",
            ));
        }
        let stated = self.stated(&field.name).filter(|_| is_known(&field.unit)).map(CompactString::from);
        let units = self.written.entry((device.clone(), field.name.clone())).or_default();
        let base = |unit: &str| parse(unit).map_or(unit, |(base, _)| base).to_owned();
        if let Some(other) =
            units.first().into_iter().chain(&stated).find(|other| base(other) != base(&field.unit))
        {
            let cause = format!("`{}` is in {} here, and in {other} elsewhere", field.name, field.unit);
            return Err(refusal(
                cause,
                "convert it to one unit, or keep it as text with type = \"string\" in `tags`",
            ));
        }
        units.insert(field.unit.clone());
        if field.is_unit_in_cell {
            self.in_cells.insert((device.clone(), field.name.clone()));
        }
        Ok(())
    }

    /// Puts a field in its tag's unit. Where none is stated and it may vary, that is the unit without a prefix, so
    /// that files which are replayed one by one agree.
    pub(crate) fn convert(&self, device: &Option<String>, field: &mut Field) -> Result<(), Rejection> {
        let key = || (device.clone(), field.name.clone());
        let Some(units) = (!self.written.is_empty()).then(|| self.written.get(&key())).flatten() else {
            return Ok(());
        };
        let power = |unit: &str| parse(unit).map_or(0, |(_, power)| power);
        let first = units.first().map_or("", CompactString::as_str);
        let usual = match parse(first).filter(|_| units.len() > 1 || self.in_cells.contains(&key())) {
            Some(("g", _)) => "kg",
            Some((base, _)) => base,
            None => first,
        };
        let target = self.stated(&field.name).filter(|_| is_known(first)).unwrap_or(usual).to_owned();
        if field.is_number && field.unit.is_empty() && units.len() > 1 && field.text.parse() != Ok(0.0) {
            return Err(format!(
                "{} in `{}` has no unit, and the other cells have several",
                field.text, field.name
            )
            .into());
        }
        let shift = power(if field.unit.is_empty() { first } else { &field.unit }) - power(&target);
        if field.is_number && shift != 0 {
            // The prefix is applied to the exponent, since 1.1 × 1000 is not 1100 in binary.
            let (digits, exponent) = field.text.split_once(['e', 'E']).unwrap_or((&field.text, "0"));
            let shifted = format!("{digits}e{}", exponent.parse::<i32>().unwrap_or(0).saturating_add(shift));
            field.text =
                shifted.parse::<f64>().map_or(field.text.clone(), |number| number.to_string().into());
        }
        field.unit = target.into();
        Ok(())
    }
}
