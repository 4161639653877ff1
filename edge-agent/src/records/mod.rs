//! Records that are pushed or replayed: from named values to the columns of their device, through its rules,
//! into the collector. No I/O and no clock.

pub mod json;
pub mod push;

use std::collections::HashMap;

use gapless_proto::alarm::EventTime;
use gapless_proto::cell::{CellState, Quality, Scan};
use gapless_proto::config::{Field, Inlet};
use gapless_proto::dates::{self, Calendar};
use gapless_proto::expression::Kind;
use gapless_proto::limits::{MAX_FIELDS, MAX_NAME, MAX_OPEN_LANES, MAX_TEXT, clip, is_name};
use gapless_proto::output::span;
use gapless_proto::time::{DAY, SECOND, micros};
use gapless_proto::value::{Scaling, ValueType};

use crate::collect::{Arrival, Collector, Dated, GroupSpec};
use crate::rules::{OpenAlarm, Rules, in_range};

#[derive(Clone, Debug, PartialEq)]
pub enum Datum {
    /// NaN for null, and for an empty cell.
    Number(f64),
    Truth(bool),
    /// Text, or the digits of a number. Which of the two is decided when its field is known.
    Written(String),
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Record {
    /// `None` for the inlet's own name.
    pub device: Option<String>,
    pub time: Option<i64>,
    pub id: Option<String>,
    pub fields: Vec<(String, Datum)>,
}

/// The number that a text is, and whether an f64 holds it exactly. "007" is a name, not a number.
fn number_in(text: &str) -> Option<(f64, bool)> {
    let digits = text.strip_prefix(['-', '+']).unwrap_or(text);
    if digits.len() > 1 && digits.starts_with('0') && digits.as_bytes()[1].is_ascii_digit() {
        return None;
    }
    let is_word = digits.starts_with(char::is_alphabetic);
    let value = if text.is_empty() {
        f64::NAN
    } else {
        text.parse().ok().filter(|x: &f64| is_word || x.is_finite())?
    };
    Some((value, value.abs() < (1u64 << 53) as f64 || !digits.bytes().all(|byte| byte.is_ascii_digit())))
}

impl Datum {
    /// `None` for text.
    pub fn number(&self) -> Option<f64> {
        let (number, _, kind) = self.resolve(false);
        (kind != Kind::Text).then_some(number)
    }

    /// Its number, which for plain text is 0; its text, if it needs one; and its kind.
    fn resolve(&self, keep_text: bool) -> (f64, &str, Kind) {
        match self {
            Self::Number(x) => (*x, "", Kind::Number),
            Self::Truth(truth) => ((*truth).into(), "", Kind::Truth),
            Self::Written(text) if keep_text && !text.is_empty() => (0.0, text, Kind::Text),
            Self::Written(text) => {
                match (number_in(text.trim()), text.trim().to_ascii_lowercase().parse::<bool>()) {
                    (Some((x, is_exact)), _) => (x, if is_exact { "" } else { text.trim() }, Kind::Number),
                    (None, Ok(truth)) => (truth.into(), "", Kind::Truth),
                    (None, Err(_)) => (0.0, text, Kind::Text),
                }
            }
        }
    }
}

struct Device {
    spec: GroupSpec,
    columns: HashMap<String, usize>,
    /// Beside the columns.
    fields: Vec<(Field, Scaling)>,
    rules: Rules,
    scan: Scan,
}

impl Device {
    fn new(name: &str, inlet: &Inlet) -> Self {
        let spec = GroupSpec {
            device: name.into(),
            labels: inlet.labels.clone(),
            period: 0,
            columns: Vec::new(),
            notes: Vec::new(),
        };
        let derived = || inlet.tags.iter().filter(|field| field.formula.is_some());
        let rules = Rules::for_records(derived(), &inlet.alarms);
        let mut device =
            Self { spec, columns: HashMap::new(), fields: Vec::new(), rules, scan: Scan::default() };
        derived().for_each(|field| device.add(field.clone()));
        device
    }

    fn add(&mut self, field: Field) {
        let column = field.column();
        if field.formula.is_none() {
            self.rules.add_read(&column, &field.checks);
        }
        self.columns.insert(field.name.clone(), self.fields.len());
        self.spec.columns.push(column);
        self.spec.notes.push((field.description.clone(), field.labels.clone()));
        let scaling = Scaling::new(ValueType::F64, field.scale, field.offset);
        self.fields.push((field, scaling));
    }

    fn fill(&mut self, inlet: &Inlet, fields: &[(String, Datum)]) -> Result<(), String> {
        let new: Vec<_> = fields.iter().filter(|(name, _)| !self.columns.contains_key(name)).collect();
        if self.fields.len() + new.len() > MAX_FIELDS {
            return Err(format!("with its new fields the device would have more than {MAX_FIELDS} tags"));
        }
        for (name, datum) in &new {
            if !self.columns.contains_key(name) {
                // What is said of a list holds for each of its elements.
                let list =
                    name.strip_suffix(']').and_then(|name| name.rsplit_once('[')).map(|(list, _)| list);
                let find = |name: &str| {
                    inlet.tags.iter().find(|field| field.name == name && field.formula.is_none())
                };
                let known = find(name).or_else(|| find(list?)).cloned().unwrap_or_else(|| Field::plain(name));
                let kind = datum.resolve(known.is_text).2;
                self.add(Field {
                    name: name.clone(),
                    kind: if known.lookup.is_some() { Kind::Text } else { kind },
                    ..known
                });
            }
        }
        if self.scan.states.len() != self.fields.len() {
            self.rules.bind();
            self.scan = Scan::new(self.fields.len());
        }
        self.scan.states.fill(CellState::ABSENT);
        for (name, datum) in fields {
            let column = self.columns[name];
            let (field, scaling) = &self.fields[column];
            if self.scan.states[column] != CellState::ABSENT || field.formula.is_some() {
                return Err(format!("`{name}` is there twice, or is the name of a formula"));
            }
            let (number, text, kind) = datum.resolve(field.is_text);
            let value = if kind != Kind::Number {
                number
            } else if field.nan.contains(&number) {
                f64::NAN
            } else {
                scaling.value(number.to_bits())
            };
            self.scan.states[column] =
                CellState::stored(if kind == Kind::Text { Quality::GOOD } else { in_range(field, value) });
            self.scan.raw[column] = value.to_bits();
            text.clone_into(&mut self.scan.texts[column]);
            if let Some(table) = field.lookup.as_ref().filter(|_| !value.is_nan()) {
                let code = if text.is_empty() { value.to_string() } else { text.into() };
                let name = table.get(&code);
                self.scan.states[column] =
                    CellState::stored(if name.is_some() { Quality::GOOD } else { Quality::INVALID });
                (self.scan.raw[column], self.scan.texts[column]) = (0, name.cloned().unwrap_or(code));
            }
        }
        Ok(())
    }
}

/// For the times of records that are pushed.
pub fn calendar(inlet: &Inlet) -> Calendar {
    Calendar { zone: dates::zone(inlet.timezone.as_deref().unwrap_or("UTC")).ok(), order: inlet.date_order }
}

/// All devices of one inlet.
pub struct Gate {
    pub inlet: Inlet,
    devices: HashMap<String, Device>,
    pub accepted: u64,
    pub quarantined: u64,
}

impl Gate {
    pub fn new(inlet: Inlet) -> Self {
        Self { inlet, devices: HashMap::new(), accepted: 0, quarantined: 0 }
    }

    /// Hands a record to the collector. One that cannot be stored goes to the quarantine, as `whole` gives it,
    /// and its reason is returned.
    pub fn admit(
        &mut self,
        collector: &mut Collector,
        uptime: i64,
        record: Result<Record, String>,
        whole: impl FnOnce() -> String,
    ) -> Result<(), String> {
        self.admit_from(collector, uptime, record, None, whole)
    }

    /// The reason then names the `topic` too.
    pub fn admit_from(
        &mut self,
        collector: &mut Collector,
        uptime: i64,
        record: Result<Record, String>,
        topic: Option<&str>,
        whole: impl FnOnce() -> String,
    ) -> Result<(), String> {
        let result = record.and_then(|record| self.store(collector, uptime, record));
        let result = result.map_err(|why| topic.iter().fold(why, |why, topic| format!("on {topic}: {why}")));
        match &result {
            Ok(()) => self.accepted += 1,
            Err(why) => {
                self.quarantined += 1;
                collector.reject(&self.inlet.name, why, &whole(), uptime);
            }
        }
        result
    }

    fn store(&mut self, collector: &mut Collector, uptime: i64, record: Record) -> Result<(), String> {
        let (offset, name) = (collector.offset(), record.device.as_deref().unwrap_or(&self.inlet.name));
        let (now, max_skew) = (uptime + offset.micros, self.inlet.max_skew.map(micros));
        let skew = record.time.filter(|_| offset.known).map_or(0, |time| time.saturating_sub(now));
        if skew > DAY || max_skew.is_some_and(|most| skew.saturating_abs() > most) {
            let limit = if max_skew.is_some() { "`max_skew`" } else { "a day" };
            return Err(format!(
                "its time is {} {} now, which is more than {limit}",
                span(skew.saturating_abs() as f64 / SECOND as f64),
                if skew > 0 { "after" } else { "before" }
            ));
        }
        let names = [name]
            .into_iter()
            .chain(record.id.as_deref())
            .chain(record.fields.iter().map(|(name, _)| name.as_str()));
        if let Some(name) = { names }.find(|name| !is_name(name)) {
            return Err(format!(
                "the name or id {:?} is empty, has control characters, or has more than {MAX_NAME} bytes",
                clip(name, 40)
            ));
        }
        let is_unfit = |datum: &Datum| matches!(datum, Datum::Written(text) if text.len() > MAX_TEXT || text.contains('\0'));
        if let Some((name, _)) = record.fields.iter().find(|(_, datum)| is_unfit(datum)) {
            return Err(format!("`{name}` has a NUL, or more than {MAX_TEXT} bytes"));
        }
        if record.fields.is_empty() {
            return Err("it has no values".into());
        }
        if !self.devices.contains_key(name)
            && (!collector.has_room_for_a_device() || self.devices.len() >= MAX_OPEN_LANES)
        {
            return Err(format!("the gateway has {MAX_OPEN_LANES} devices that push already"));
        }
        let device = self.devices.entry(name.into()).or_insert_with(|| Device::new(name, &self.inlet));
        device.fill(&self.inlet, &record.fields)?;
        // Uptime for records without a time, so that a clock that is put back does not make them late.
        let alarms =
            device.rules.apply(record.time.unwrap_or(uptime), EventTime::InLane(0), &mut device.scan, false);
        let unchecked_skew = max_skew.filter(|_| !offset.known && record.time.is_some());
        let time = record.time.map_or(Dated::Not, Dated::Own);
        let arrival = Arrival { uptime, time, id: record.id, unchecked_skew, period: 0 };
        collector.add_alarms(&self.inlet.name, &device.spec, &arrival, alarms);
        collector.add_record(&self.inlet.name, &device.spec, &arrival, &device.scan);
        Ok(())
    }

    pub fn device_names(&self) -> Vec<String> {
        self.devices.keys().cloned().collect()
    }

    pub fn tags(&self) -> usize {
        self.devices.values().map(|device| device.fields.len()).sum()
    }

    pub fn open_alarms(&self) -> impl Iterator<Item = OpenAlarm> {
        self.devices.iter().flat_map(|(name, device)| device.rules.open_alarms(name))
    }
}
