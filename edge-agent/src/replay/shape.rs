//! What a file's columns are for, beyond the time and the device: in a long table, each row is one reading, and some
//! columns name its tag.

use std::cell::Cell;

use gapless_config::dates::{self, Calendar, DateOrder, Moment};
use gapless_drivers::records::{Rejection, is_good, is_plainly_bad};
use gapless_model::limits::{MAX_NAME, clip};
use gapless_model::time::{DAY, MILLISECOND, SECOND, system_time};

use super::row::{Content, Field};
use super::{Settings, headings};

/// What InfluxDB adds to each row about the query. The first column has no heading.
const INFLUX_QUERY: [&str; 5] = ["column", "result", "table", "start", "stop"];

pub(crate) struct Long {
    /// The tag's name is their cells, joined by points.
    pub names: Vec<String>,
    pub value: String,
    unit: Option<String>,
}

#[derive(Default)]
pub(crate) struct Shape {
    pub long: Option<Long>,
    pub quality: Option<String>,
    /// A wide table's column such as `quality`. It stays a tag, since it may as well hold a yield.
    likely_quality: Option<String>,
    /// That column has held 192, OPC's code for good. The first pass over the file finds this out.
    has_opc_codes: Cell<bool>,
    /// Columns that say nothing of the readings.
    ignored: Vec<String>,
    /// WinCC's second time: a million times the days since 30 December 1899.
    exact_time: Option<String>,
}

/// InfluxDB's series are told apart by their measurement, their field, and all other columns.
fn influx_long(columns: &[&str]) -> Option<(Vec<String>, String)> {
    let [measurement, field, value] =
        ["measurement", "field", "value"].map(|word| headings::find(columns, &[word]));
    let (field, value) = (field?, value?);
    let is_tag = |name: &String| ![measurement.as_ref(), Some(&field), Some(&value)].contains(&Some(name));
    let tags: Vec<String> = columns.iter().map(ToString::to_string).filter(is_tag).collect();
    Some((measurement.into_iter().chain(tags).chain([field]).collect(), value))
}

impl Shape {
    /// `columns` are those that have no other role.
    pub(crate) fn of(columns: &[&str], settings: &Settings, is_csv: bool) -> Self {
        let has = |word| headings::find(columns, &[word]).is_some();
        let is_influx = columns.contains(&"_field")
            || (has("table") && has("result") && (has("field") || has("measurement")));
        let ignored =
            INFLUX_QUERY.iter().filter(|_| is_influx).filter_map(|word| headings::find(columns, &[word]));
        let (ignored, quality): (Vec<String>, _) = (ignored.collect(), settings.roles.quality.clone());
        let is_free = |name: &&str| !ignored.iter().chain(&quality).any(|other| other == name);
        let mut free: Vec<&str> = columns.iter().copied().filter(is_free).collect();
        // In JSON, these roles have been applied already.
        let roles = settings.roles.tag.clone().zip(settings.roles.value.clone()).filter(|_| is_csv);
        let stated =
            settings.long.clone().or(roles).map(|(tag, value)| match columns.contains(&tag.as_str()) {
                true => (vec![tag], value),
                false => (tag.split(',').map(|name| name.trim().into()).collect(), value),
            });
        let found = || {
            let influx = is_influx.then(|| influx_long(&free)).flatten();
            influx.or_else(|| headings::long(&free).map(|(tag, value)| (vec![tag], value)))
        };
        let Some((names, value)) = stated.or_else(found).filter(|_| !settings.wide) else {
            let likely_quality = headings::quality(&free).filter(|_| quality.is_none());
            return Self { quality, likely_quality, ignored, ..Self::default() };
        };
        free.retain(|name| *name != value && !names.iter().any(|own| own == name));
        Self {
            quality: quality.or(headings::quality(&free)),
            ignored,
            exact_time: headings::find(&free, &["timems"]).filter(|_| has("varname")),
            long: Some(Long { unit: headings::unit(&free), names, value }),
            ..Self::default()
        }
    }

    pub(crate) fn describe(&self) -> String {
        let long = self.long.iter().map(|long| {
            let unit = long.unit.iter().map(|unit| format!(", its unit in {unit}")).collect::<String>();
            format!(", the tag in {}, its value in {}{unit}", long.names.join(" and "), long.value)
        });
        long.chain(self.quality.iter().map(|quality| format!(", its quality in {quality}"))).collect()
    }

    fn doubts_row(&self, content: &Content) -> bool {
        let find = |column| content.fields.iter().find(|field| field.name == column);
        let Some(Field { name, text, .. }) = self.likely_quality.as_ref().and_then(find) else {
            return false;
        };
        // `Q` is also reactive power, which may pass through 192.
        self.has_opc_codes.set(self.has_opc_codes.get() || (text == "192" && name.len() > 1));
        is_plainly_bad(text) || (self.has_opc_codes.get() && !is_good(text))
    }

    /// Takes out the columns that have a role. Returns the one reading of a long table's row; what is then left in
    /// `content` are its further columns.
    pub(crate) fn take_roles(&self, content: &mut Content) -> Result<Option<Field>, Rejection> {
        self.ignored.iter().for_each(|column| drop(content.take(column)));
        if let Some(exact) = self.exact_time.as_ref().and_then(|column| content.take(column)) {
            content.time =
                wincc_time(&content.time, &exact.text).unwrap_or(std::mem::take(&mut content.time));
        }
        let quality = self.quality.as_ref().and_then(|column| content.take(column));
        let is_bad = |quality: Field| {
            !headings::calls_it_good(&quality.name, &quality.text) && !is_good(&quality.text)
        };
        if quality.is_some_and(is_bad) || self.doubts_row(content) {
            content.fields.iter_mut().for_each(|field| field.is_uncertain = true);
        }
        let Some(Long { names, value, unit }) = &self.long else { return Ok(None) };
        let mut take = |column: &String| content.take(column).ok_or_else(|| format!("it has no `{column}`"));
        let parts = names.iter().map(|name| Ok(take(name)?.text)).collect::<Result<Vec<_>, Rejection>>()?;
        if parts.iter().all(|part| part.is_empty()) {
            return Err(format!("it is incomplete: `{}` is empty", names.join("`, `")).into());
        }
        let mut reading = Field { name: parts.join(".").into(), ..take(value)? };
        if let Some(unit) = unit.as_ref().and_then(|column| content.take(column)) {
            reading.unit = clip(&unit.text, MAX_NAME).into();
        }
        reading.is_uncertain |=
            content.fields.iter().any(|field| headings::calls_it_bad(&field.name, &field.text));
        Ok(Some(reading))
    }
}

/// Puts a long table's reading back into its row. A further column becomes the tag `TAG.column`.
pub(crate) fn widen(content: &mut Content, reading: Field) {
    content.fields.retain(|field| !field.text.is_empty());
    content
        .fields
        .iter_mut()
        .for_each(|field| field.name = format!("{}.{}", reading.name, field.name).into());
    content.fields.insert(0, reading);
}

/// Where WinCC's two times agree, the second tells the order of day and month, and the fraction of the second.
fn wincc_time(written: &str, exact: &str) -> Option<String> {
    let days = exact.replace(',', ".").parse::<f64>().ok()? / 1e6 - 25_569.0;
    let exact = (days * DAY as f64) as i64;
    let read = |order| match (Calendar { zone: dates::zone("UTC").ok(), order: Some(order) }).parse(written) {
        Ok(Moment::Sure(time)) if time.abs_diff(exact) < SECOND as u64 => Some(time),
        _ => None,
    };
    let whole = read(DateOrder::DayFirst).or_else(|| read(DateOrder::MonthFirst))?;
    // The last whole digit of WinCC's second time stands for 86 ms.
    let is_finer = whole.abs_diff(exact) >= 100 * MILLISECOND as u64 && exact > 0;
    let time = if is_finer { exact + MILLISECOND / 2 } else { whole };
    Some(humantime::format_rfc3339_millis(system_time(time)).to_string().replace('Z', ""))
}
