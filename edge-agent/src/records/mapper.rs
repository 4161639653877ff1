//! Checks the records of one `[[device]]` table, and hands each to the collector or the quarantine. No I/O and no clock.
//!
//! The collector is locked only to take a finished record, since polled devices wait for the same lock.

use std::collections::HashSet;
use std::sync::{Arc, Mutex};

use foldhash::HashMap;
use gapless_delivery::clock::Offset;
use gapless_delivery::collect::{Arrival, Collector, RecordTime};
use gapless_drivers::RecordSource;
use gapless_drivers::records::{Message, Record, Rejection, Time, json};
use gapless_model::alarm::EventTime;
use gapless_model::limits::{
    MAX_FIELDS, MAX_NAME, MAX_OPEN_LANES, MAX_TEXT, MAX_ZONELESS_SKEW, clip, is_name,
};
use gapless_model::lock;
use gapless_model::output::span;
use gapless_model::time::{DAY, SECOND, Uptime, micros};

use crate::progress::Progress;
use crate::records::catalog::Catalog;
use crate::records::device::Device;

/// The layouts that a device may add in a run even when the journal is full.
const SHARE_OF_LAYOUTS: u32 = 16;

pub(crate) struct RecordMapper {
    pub source: RecordSource,
    /// It has a lock of its own, so that `status` never waits for a large body.
    pub progress: Arc<Mutex<Progress>>,
    catalog: Catalog,
    devices: HashMap<String, Device>,
    last_arrival: Uptime,
    has_rested: bool,
}

impl RecordMapper {
    pub(crate) fn new(source: RecordSource, catalog: Catalog) -> Self {
        Self {
            source,
            progress: Arc::default(),
            catalog,
            devices: HashMap::default(),
            last_arrival: Uptime::ZERO,
            has_rested: false,
        }
    }

    /// The uptime that the last record was dated with.
    pub(crate) fn last_arrival(&self) -> Uptime {
        self.last_arrival
    }

    /// Notes that records may have been missed.
    pub(crate) fn interrupt(&mut self) {
        self.devices.values_mut().for_each(|device| device.rules.interrupt());
    }

    /// Likewise for one device. Returns the uptime that its last record was dated with.
    pub(crate) fn interrupt_device(&mut self, name: &str) -> Uptime {
        let Some(device) = self.devices.get_mut(name) else { return Uptime::ZERO };
        device.rules.interrupt();
        device.last_arrival
    }

    /// Clears the alarms, for a planned silence.
    pub(crate) fn rest(&mut self, collector: &Mutex<Collector>, now: Uptime) {
        let uptime = now.max(self.last_arrival + 1);
        let arrival =
            Arrival { uptime, time: RecordTime::Arrival, id: None, unchecked_skew: None, period: 0 };
        for device in self.devices.values_mut() {
            lock(collector).add_alarms(&self.source.name, &device.spec, &arrival, device.rules.rest());
        }
        if !std::mem::replace(&mut self.has_rested, true) && !self.source.alarms.is_empty() {
            self.clear_earlier_alarms(collector, &arrival);
        }
    }

    /// A device that has sent nothing since this start may still have an alarm on in the ingester.
    fn clear_earlier_alarms(&self, collector: &Mutex<Collector>, arrival: &Arrival) {
        let table = &self.source.name;
        // This also leaves out a name that another table now uses, whose alarms are that table's to clear.
        let in_use: HashSet<String> = lock(collector).devices().map(Into::into).collect();
        for (name, fields) in self.catalog.devices(table) {
            if !in_use.contains(&name) {
                let mut device = Device::new(&name, &self.source, fields);
                let mut collector = lock(collector);
                collector.add_alarms(table, &device.spec, arrival, device.rules.rest());
                // It may never send again, so the ledger must not expect it to.
                collector.retire_device(table, &name);
            }
        }
    }

    /// Learns the fields of messages that are about to be admitted, so that they add one layout to a device and not one
    /// for each field.
    pub(crate) fn prepare<'a>(
        &mut self,
        collector: &Mutex<Collector>,
        uptime: Uptime,
        messages: impl IntoIterator<Item = &'a Message>,
    ) {
        let offset = lock(collector).offset();
        for record in messages.into_iter().flat_map(|message| message.records.iter().flatten()) {
            if !self.knows(record) {
                // `admit` meets the same fault, and reports it.
                let _ = self.check(record, uptime, offset).and_then(|()| self.learn(collector, record));
            }
        }
    }

    /// Returns why it went to the quarantine.
    pub(crate) fn admit(
        &mut self,
        collector: &Mutex<Collector>,
        uptime: Uptime,
        message: &Message,
    ) -> Result<(), Rejection> {
        let mut result = message.records.as_ref().map(drop).map_err(Rejection::clone);
        for record in message.records.iter().flatten() {
            // A record without a time is identified by its time of arrival, so no two may get the same.
            self.last_arrival = uptime.max(self.last_arrival + 1);
            result = result.and(self.store(collector, self.last_arrival, record));
        }
        let result = result
            .map_err(|why| message.origin.iter().fold(why, |why, origin| format!("{origin}: {why}").into()));
        if let Err(why) = &result {
            let device = self.device_of(message).filter(|name| is_name(name));
            lock(collector).reject(&self.source.name, device.as_deref(), &why.0, &message.text, uptime);
        }
        let mut progress = lock(&self.progress);
        *(if result.is_ok() { &mut progress.scans } else { &mut progress.missed }) += 1;
        result
    }

    fn device_of(&self, message: &Message) -> Option<String> {
        let of_record = message.records.iter().flatten().find_map(|record| record.device.clone());
        of_record
            .or_else(|| json::device(&message.text, &self.source.fields))
            .or_else(|| message.device.clone())
    }

    /// How far the record's time may be from its arrival, if there is a limit either way.
    fn skew_limit(&self, record: &Record) -> Option<i64> {
        let zoneless = matches!(record.time, Time::Zoneless(_)).then_some(MAX_ZONELESS_SKEW);
        self.source.max_skew.map(micros).into_iter().chain(zoneless).min()
    }

    fn check(&self, record: &Record, uptime: Uptime, offset: Offset) -> Result<(), Rejection> {
        let own = record.time.own().filter(|_| offset.known);
        let skew = own.map_or(0, |time| time - (uptime + offset.value));
        let passed = self.skew_limit(record).filter(|most| skew.saturating_abs() > *most);
        if skew > DAY || passed.is_some() {
            let (far, side) =
                (skew.saturating_abs() as f64 / SECOND as f64, if skew > 0 { "after" } else { "before" });
            let cause = match passed {
                Some(MAX_ZONELESS_SKEW) => "if it is in UTC; it names no zone, so set `timezone`",
                Some(_) => "which is more than `max_skew`",
                None => "which is more than a day",
            };
            return Err(format!("its time is {} {side} now, {cause}", span(far)).into());
        }
        let mut names = record
            .device
            .iter()
            .chain(&record.id)
            .map(String::as_str)
            .chain(record.cells.iter().map(|cell| cell.name.as_str()));
        if let Some(name) = names.find(|name| !is_name(name)) {
            return Err(format!(
                "the name or id {:?} is empty, has control characters, or has more than {MAX_NAME} bytes",
                clip(name, 40)
            )
            .into());
        }
        let is_unfit = |text: &str| text.len() > MAX_TEXT || text.bytes().any(|byte| byte == 0);
        if let Some(cell) = record.cells.iter().find(|cell| is_unfit(cell.datum.text())) {
            return Err(format!("`{}` has a NUL, or more than {MAX_TEXT} bytes", cell.name).into());
        }
        if record.cells.is_empty() { Err("it has no values".into()) } else { Ok(()) }
    }

    fn knows(&self, record: &Record) -> bool {
        let device = self.devices.get(record.device.as_deref().unwrap_or(&self.source.name));
        device.is_some_and(|device| device.knows(&record.cells))
    }

    /// Makes sure that the record's device has a column for each of its cells, or says which limit forbids that.
    fn learn(&mut self, collector: &Mutex<Collector>, record: &Record) -> Result<(), Rejection> {
        let (source, name) = (&self.source, record.device.as_deref().unwrap_or(&self.source.name));
        if !self.devices.contains_key(name) {
            if !lock(collector).has_room_for_a_device() || self.devices.len() >= MAX_OPEN_LANES {
                return Err(format!("the gateway has {MAX_OPEN_LANES} devices that push already").into());
            }
            let device = Device::new(name, source, self.catalog.fields(&source.name, name));
            let mut progress = lock(&self.progress);
            progress.tags += device.width();
            progress.devices.insert(name.into(), Vec::new());
            self.devices.insert(name.into(), device);
        }
        let Some(device) = self.devices.get_mut(name) else { return Ok(()) };
        let is_too_wide = |device: &Device| device.width() + device.lacks(&record.cells) > MAX_FIELDS;
        let (width, lacks_some) = (device.width(), device.lacks(&record.cells) > 0);
        if lacks_some
            && !device.has_changed
            && device.layouts >= SHARE_OF_LAYOUTS
            && lock(collector).is_journal_full
        {
            return Err("its device keeps gaining fields, and too many layouts wait to be delivered".into());
        }
        if lacks_some && is_too_wide(device) {
            *device =
                device.without_unused(source).filter(|narrower| !is_too_wide(narrower)).ok_or_else(|| {
                    format!("with its new fields the device would have more than {MAX_FIELDS} tags")
                })?;
            lock(collector).retire_device(&source.name, name);
        }
        if device.learn(source, &record.cells) {
            self.catalog.note(&source.name, name, device.fields());
            let mut progress = lock(&self.progress);
            progress.tags = progress.tags + device.width() - width;
        }
        Ok(())
    }

    fn store(
        &mut self,
        collector: &Mutex<Collector>,
        uptime: Uptime,
        record: &Record,
    ) -> Result<(), Rejection> {
        let offset = lock(collector).offset();
        self.check(record, uptime, offset)?;
        if !self.knows(record) {
            self.learn(collector, record)?;
        }
        let unchecked_skew = self.skew_limit(record).filter(|_| !offset.known && record.time.own().is_some());
        let name = record.device.as_deref().unwrap_or(&self.source.name);
        let Some(device) = self.devices.get_mut(name) else { return Ok(()) };
        device.fill(&record.cells)?;
        device.last_arrival = uptime;
        device.layouts += u32::from(std::mem::take(&mut device.has_changed));
        let rule_time = device.clock.time(record.time.own(), uptime, uptime + offset.value);
        let alarms = device.rules.apply(rule_time, EventTime::InLane(0), &mut device.scan, false);
        if !alarms.is_empty() {
            lock(&self.progress).devices.insert(name.into(), device.rules.open_alarms(name).collect());
        }
        let time = match record.time {
            Time::Arrival => RecordTime::Arrival,
            Time::Estimated => RecordTime::Corrected(uptime),
            Time::Own(time) | Time::Zoneless(time) => RecordTime::Own(time),
        };
        let arrival = Arrival { uptime, time, id: record.id.clone(), unchecked_skew, period: 0 };
        let mut collector = lock(collector);
        collector.add_alarms(&self.source.name, &device.spec, &arrival, alarms);
        collector.add_record(&self.source.name, &device.spec, &arrival, &device.scan);
        Ok(())
    }
}
