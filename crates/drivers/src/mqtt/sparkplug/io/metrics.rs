//! From the metrics of one payload to records, with what their device's birth has said of them.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::ops::RangeInclusive;

use gapless_model::limits::{MAX_FIELDS, MAX_NAME, MAX_TAGS, MAX_TEXT, clip, is_name};
use gapless_model::time::Timestamp;

use super::payload::{BIRTH_NUMBER, Metric, Payload, QUALITY, UNIT, Value, kind};
use crate::records::{Cell, Datum, LiveReader, Record, Time};

const GOOD: RangeInclusive<u64> = 192..=255;
/// The most metrics that one payload's entry in the quarantine names.
const MOST_NAMED: usize = 10;

/// What a birth has declared.
#[derive(Default)]
pub(super) struct Birth {
    names: HashMap<u64, String>,
    kinds: BTreeMap<String, Declared>,
}

#[derive(Clone, Default)]
struct Declared {
    datatype: u32,
    unit: String,
    /// The most elements that an array has had.
    length: usize,
    /// If the birth gave an older time than its own: from that time to the one that the value is stored at.
    moved: Option<RangeInclusive<Timestamp>>,
}

/// What a metric takes from the payload or the template that it is in.
#[derive(Clone, Copy)]
struct Outer {
    time: Option<u64>,
    is_historical: bool,
    is_uncertain: bool,
}

impl Birth {
    pub(super) fn size(&self) -> usize {
        self.kinds.len().max(self.names.len())
    }
}

#[derive(Default)]
pub(super) struct Read {
    pub records: Vec<Record>,
    /// Why some metrics cannot be stored.
    pub refusals: Vec<String>,
    /// It has an alias, or lacks a type, that only a birth could explain.
    pub needs_birth: bool,
}

pub(super) struct Reading<'a> {
    birth: &'a mut Birth,
    is_birth: bool,
    /// The payload's own time.
    sent: Option<u64>,
    reader: &'a LiveReader,
    device: &'a str,
    read: Read,
    /// For each time, the place of its latest record, and the names in that.
    open: BTreeMap<Option<Timestamp>, (usize, HashSet<String>)>,
    cells: usize,
}

impl<'a> Reading<'a> {
    /// If the payload `is_birth`, it fills `birth`.
    pub(super) fn of(
        payload: &Payload,
        birth: &'a mut Birth,
        is_birth: bool,
        reader: &'a LiveReader,
        device: &'a str,
    ) -> Read {
        let (read, open) = Default::default();
        let mut reading =
            Self { birth, is_birth, sent: payload.timestamp, reader, device, read, open, cells: 0 };
        // What was stored earlier cannot have the time at which it is sent.
        for metric in &payload.metrics {
            let time = payload.timestamp.filter(|_| !metric.is_historical);
            reading.add(metric, "", Outer { time, is_historical: false, is_uncertain: false });
        }
        reading.read
    }

    fn refuse(&mut self, name: &str, why: &str) {
        if self.read.refusals.len() < MOST_NAMED {
            self.read.refusals.push(format!("{:?} {why}", clip(name, 60)));
        }
    }

    fn dated(&self, millis: Option<u64>) -> Time {
        let stated =
            millis.filter(|time| *time > 0).map(|time| time.saturating_mul(1000).min(i64::MAX as u64 / 2));
        stated.map_or(Time::Arrival, |time| self.reader.believe(Timestamp::from_micros(time as i64)))
    }

    /// A birth says what holds now, so its values get its time even if they last changed long ago. A change that is
    /// dated between the two times has still come later, and goes just after the birth.
    fn present_time(&mut self, name: &str, dated: Time) -> Time {
        let (sent, is_birth) = (self.dated(self.sent).own(), self.is_birth);
        let Some((declared, own)) = self.birth.kinds.get_mut(name).zip(dated.own()) else { return dated };
        let moved = match &declared.moved {
            _ if is_birth => sent.filter(|sent| own < *sent),
            Some(span) if span.contains(&own) => Some(*span.end() + 1),
            _ => None,
        };
        declared.moved = moved.map(|moved| own..=moved);
        moved.map_or(dated, Time::Own)
    }

    /// `before` is the start of the names in the template that the metric is in.
    fn add(&mut self, metric: &Metric, before: &str, outer: Outer) {
        let name = match (metric.name(), metric.alias.and_then(|alias| self.birth.names.get(&alias))) {
            ("", Some(name)) => name.clone(),
            ("", None) if self.is_birth => return self.refuse("", "is the name of a metric in a birth"),
            ("", None) => return self.read.needs_birth = true,
            (name, _) => format!("{before}{name}"),
        };
        if !is_name(&name) {
            return self.refuse(&name, &format!("has control characters, or more than {MAX_NAME} bytes"));
        }
        if self.is_birth {
            let unit = metric
                .property(UNIT)
                .map(|own| String::from_utf8_lossy(own.text()))
                .filter(|unit| is_name(unit));
            let (datatype, unit) = (metric.datatype(), unit.unwrap_or_default().into());
            self.birth.kinds.insert(name.clone(), Declared { datatype, unit, ..Declared::default() });
            self.birth.names.extend(metric.alias.map(|alias| (alias, name.clone())));
        }
        let is_control =
            name == BIRTH_NUMBER || name.starts_with("Node Control/") || name.starts_with("Device Control/");
        if is_control || metric.is_transient {
            return;
        }
        let quality = metric.property(QUALITY).and_then(|own| own.int.map(u64::from).or(own.long));
        let own = Outer {
            time: metric.timestamp.or(outer.time),
            is_historical: outer.is_historical || metric.is_historical,
            is_uncertain: outer.is_uncertain || quality.is_some_and(|code| !GOOD.contains(&code)),
        };
        let Declared { datatype: declared, unit, length, .. } =
            self.birth.kinds.get(&name).cloned().unwrap_or_default();
        if metric.is_null && declared == kind::TEMPLATE {
            return self.add_null_members(&format!("{name}/"), own);
        }
        if let Some(Value::Template(template)) = &metric.value {
            let members = template.metrics.iter().filter(|_| !template.is_definition);
            return members.for_each(|member| self.add(member, &format!("{name}/"), own));
        }
        let dated = match self.dated(own.time) {
            dated if !own.is_historical => self.present_time(&name, dated),
            dated if dated.own().is_some() => dated,
            _ => return self.refuse(&name, "is historical, and has no time that can be believed"),
        };
        match data(metric, metric.datatype.filter(|own| *own > 0).unwrap_or(declared), length) {
            Ok(data) if self.cells + data.len() > MAX_TAGS => {
                self.refuse(&name, "is beyond what one payload may hold")
            }
            Ok(data) => {
                if let Some(declared) = self.birth.kinds.get_mut(&name) {
                    declared.length = data.iter().filter(|(index, _)| index.is_some()).count();
                }
                for (index, datum) in data {
                    let name = index.map_or_else(|| name.clone(), |index| format!("{name}[{index}]"));
                    self.push(
                        dated,
                        Cell {
                            name: name.into(),
                            datum,
                            unit: unit.as_str().into(),
                            is_uncertain: own.is_uncertain,
                        },
                    );
                }
            }
            Err(Misfit::NoType) if !self.is_birth => self.read.needs_birth = true,
            // It has been reported with its birth.
            Err(Misfit::NoValue) if !self.is_birth && declared > 0 => {}
            Err(Misfit::NoType) => self.refuse(&name, "has no type"),
            Err(Misfit::NoValue) => self.refuse(&name, "is a DataSet, a file or bytes, which are not stored"),
            Err(Misfit::Broken) => {
                self.refuse(&name, "has a value that does not fit its type, or is too long")
            }
        }
    }

    fn add_null_members(&mut self, before: &str, outer: Outer) {
        let members =
            self.birth.kinds.range(before.to_owned()..).take_while(|(name, _)| name.starts_with(before));
        let members = members.filter(|(_, own)| own.datatype != kind::TEMPLATE).take(MAX_TAGS - self.cells);
        for member in Vec::from_iter(members.map(|(name, own)| Metric::new(name, own.datatype, None))) {
            self.add(&member, "", outer);
        }
    }

    fn push(&mut self, time: Time, cell: Cell) {
        let (records, device) = (&mut self.read.records, self.device);
        let (place, names) = self.open.entry(time.own()).or_insert((usize::MAX, HashSet::new()));
        if *place == usize::MAX || names.contains(cell.name.as_str()) {
            (*place, *names) = (records.len(), HashSet::new());
            records.push(Record { device: Some(device.into()), time, ..Record::default() });
        }
        names.insert(cell.name.to_string());
        records[*place].cells.push(cell);
        self.cells += 1;
    }
}

enum Misfit {
    NoType,
    NoValue,
    Broken,
}

/// The value, or each element with its index. An array that lacks some of its `length` has null for those.
fn data(metric: &Metric, datatype: u32, length: usize) -> Result<Vec<(Option<usize>, Datum)>, Misfit> {
    let is_array = (kind::FIRST_ARRAY..=kind::LAST_ARRAY).contains(&datatype);
    let datum = match metric.value.as_ref().filter(|_| !metric.is_null) {
        Some(Value::Bytes(bytes)) if is_array => {
            let mut elements =
                elements(bytes, datatype - kind::FIRST_ARRAY + kind::I8).ok_or(Misfit::Broken)?;
            elements.resize_with(length.max(elements.len()), || Datum::Null);
            return Ok((0..).map(Some).zip(elements).collect());
        }
        None if is_array => return Ok((0..length).map(|index| (Some(index), Datum::Null)).collect()),
        Some(Value::Int(_) | Value::Long(_) | Value::Bytes(_)) if datatype == 0 => {
            return Err(Misfit::NoType);
        }
        Some(Value::Bytes(_) | Value::DataSet(_) | Value::Template(_)) => return Err(Misfit::NoValue),
        Some(Value::Int(bits)) if datatype == kind::I64 => whole(kind::I32, (*bits).into()),
        Some(Value::Int(bits)) => whole(datatype, (*bits).into()),
        Some(Value::Long(bits)) => whole(datatype, *bits),
        Some(Value::Float(number)) => Some(Datum::Numeral(number.to_string().into())),
        Some(Value::Double(number)) => Some(Datum::Numeral(number.to_string().into())),
        Some(Value::Bool(truth)) => Some(Datum::Truth(*truth)),
        Some(Value::Text(bytes)) => text(bytes),
        None => Some(Datum::Null),
    };
    Ok(vec![(None, datum.ok_or(Misfit::Broken)?)])
}

/// Senders differ in whether they extend the sign of a small integer, so only its own bits count.
fn whole(datatype: u32, bits: u64) -> Option<Datum> {
    let digits = match datatype {
        kind::I8 => (bits as i8).to_string(),
        kind::I16 => (bits as i16).to_string(),
        kind::I32 => (bits as i32).to_string(),
        kind::I64 => (bits as i64).to_string(),
        kind::U8 => (bits as u8).to_string(),
        kind::U16 => (bits as u16).to_string(),
        kind::U32 => (bits as u32).to_string(),
        kind::U64 | kind::TIME => bits.to_string(),
        _ => return None,
    };
    Some(Datum::Numeral(digits.into()))
}

fn text(bytes: &[u8]) -> Option<Datum> {
    let text = str::from_utf8(bytes).ok()?.split('\0').next()?;
    (text.len() <= MAX_TEXT).then(|| Datum::Text(text.into()))
}

/// Arrays are packed with the least significant byte first.
fn elements(bytes: &[u8], datatype: u32) -> Option<Vec<Datum>> {
    let size = match datatype {
        kind::BOOL => {
            let (count, bits) = bytes.split_first_chunk()?;
            let count = Some(u32::from_le_bytes(*count) as usize).filter(|count| *count <= MAX_FIELDS)?;
            return (0..count)
                .map(|place| Some(Datum::Truth(bits.get(place / 8)? << (place % 8) >= 128)))
                .collect();
        }
        kind::STRING => {
            let texts = bytes.split_inclusive(|byte| *byte == 0).take(MAX_FIELDS + 1);
            return texts.map(text).collect::<Option<Vec<_>>>().filter(|all| all.len() <= MAX_FIELDS);
        }
        kind::I8 | kind::U8 => 1,
        kind::I16 | kind::U16 => 2,
        kind::I32 | kind::U32 | kind::F32 => 4,
        _ => 8,
    };
    let element = |bytes: &[u8]| {
        let bits = bytes.iter().rev().fold(0, |bits, byte| bits << 8 | u64::from(*byte));
        match datatype {
            kind::F32 => Some(Datum::Numeral(f32::from_bits(bits as u32).to_string().into())),
            kind::F64 => Some(Datum::Numeral(f64::from_bits(bits).to_string().into())),
            _ => whole(datatype, bits),
        }
    };
    (bytes.len().is_multiple_of(size) && bytes.len() / size <= MAX_FIELDS)
        .then(|| bytes.chunks(size).map(element).collect())?
}
