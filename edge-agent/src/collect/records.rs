//! Lanes without a period: a slot for each record that is pushed or replayed. The ingester tallies these itself,
//! since only it can tell which have come before.

use gapless_proto::alarm::{AlarmChange, EventTime};
use gapless_proto::batch::{Batch, Stamp};
use gapless_proto::cell::{CellState, Scan};
use gapless_proto::claim::{Body, Claim, LaneId};
use gapless_proto::limits::{MAX_COLUMNS, MAX_NOTE, MAX_OPEN_LANES, MAX_TEXT, clip};
use gapless_proto::time::Grid;
use gapless_proto::value::ValueType;

use super::{Collector, Fate, GroupSpec, lane::HEAVY};

pub(super) struct RecordLane {
    id: LaneId,
    origin: i64,
    offset: i64,
    width: usize,
    slots: u64,
    alarms: u64,
    /// Where its open batch is among the harvest's claims.
    pub open: Option<usize>,
}

/// When a record came, and what it says of itself.
pub struct Arrival {
    pub uptime: i64,
    pub time: Option<i64>,
    pub id: Option<String>,
    /// The `max_skew` that is left to the ingester.
    pub unchecked_skew: Option<i64>,
}

/// The inlet, the device, and which 200 of its columns.
pub(super) type Key = (String, String, usize);

impl Collector {
    /// Whether a device that has no lanes yet could have them.
    pub fn has_room_for_a_device(&self) -> bool {
        self.records.len() < MAX_OPEN_LANES
    }

    /// The lane for these columns. A new one opens when they or the clock have changed.
    fn record_lane(&mut self, key: Key, spec: &GroupSpec, now: i64) -> &mut RecordLane {
        let columns = key.2.saturating_mul(MAX_COLUMNS).min(spec.columns.len())
            ..key.2.saturating_add(1).saturating_mul(MAX_COLUMNS).min(spec.columns.len());
        let lane = match self.records.remove(&key) {
            Some(lane) if (lane.width, lane.offset) == (columns.len(), self.offset.micros) => lane,
            old => {
                self.harvest.progress.extend(old.map(|old| (old.id.number, old.slots, Fate::Retired)));
                let id = self.announce(spec, columns.clone(), Grid { origin: now, period: 0 });
                RecordLane {
                    id,
                    origin: now,
                    offset: self.offset.micros,
                    width: columns.len(),
                    slots: 0,
                    alarms: 0,
                    open: None,
                }
            }
        };
        self.records.entry(key).or_insert(lane)
    }

    /// The alarms' times are set here.
    pub fn add_record(
        &mut self,
        inlet: &str,
        spec: &GroupSpec,
        arrival: &Arrival,
        scan: &Scan,
        alarms: Vec<AlarmChange>,
    ) {
        let mut alarms = Some(alarms);
        for (part, states) in scan.states.chunks(MAX_COLUMNS).enumerate() {
            if part > 0 && states.iter().all(|state| *state == CellState::ABSENT) {
                continue;
            }
            let mut claims = std::mem::take(&mut self.harvest.claims);
            let lane = self.record_lane((inlet.into(), spec.device.clone(), part), spec, arrival.uptime);
            let came = arrival.uptime - lane.origin;
            let time = arrival.time.map_or(EventTime::InLane(came), EventTime::Own);
            for change in alarms.take().into_iter().flatten() {
                claims.push(Claim {
                    lane: lane.id,
                    slots: lane.alarms..lane.alarms + 1,
                    body: Body::Alarm(AlarmChange { time, ..change }),
                });
                lane.alarms += 1;
            }
            let mut one = Batch::new(states.len());
            one.delays.push(0);
            one.stamps.push(Stamp {
                time,
                id: arrival.id.clone(),
                unchecked_skew: arrival.unchecked_skew.map(|most| (came, most)),
            });
            one.states.extend(states);
            for (cell, column) in (part * MAX_COLUMNS..).take(states.len()).enumerate() {
                let is_stored = states[cell].is_stored();
                one.raw.push(if is_stored { scan.raw[column] } else { 0 });
                let is_text = !scan.texts[column].is_empty()
                    || (scan.raw[column] == 0
                        && spec.columns[column].is_derived()
                        && spec.columns[column].kind == ValueType::Text);
                one.texts.extend(
                    (is_stored && is_text).then(|| (cell as u32, clip(&scan.texts[column], MAX_TEXT))),
                );
            }
            let claim = Claim { lane: lane.id, slots: lane.slots..lane.slots + 1, body: Body::Scans(one) };
            let weight = claim.weight();
            lane.slots += 1;
            let open = lane.open.and_then(|index| claims.get_mut(index));
            if !open
                .filter(|open| (open.slots.end - open.slots.start) as usize * weight < HEAVY)
                .is_some_and(|open| open.absorb(&claim))
            {
                lane.open = Some(claims.len());
                claims.push(claim);
            }
            self.harvest.claims = claims;
            self.note_record(weight, arrival.uptime);
        }
    }

    /// Sends a record to the quarantine, on a lane that has no columns.
    pub fn reject(&mut self, inlet: &str, why: &str, record: &str, now: i64) {
        let spec = GroupSpec {
            device: inlet.into(),
            labels: Default::default(),
            period: 0,
            columns: Vec::new(),
            notes: Vec::new(),
        };
        let lane = self.record_lane((inlet.into(), String::new(), 0), &spec, now);
        let claim = Claim {
            lane: lane.id,
            slots: lane.slots..lane.slots + 1,
            body: Body::Rejected(clip(why, MAX_NOTE), record.into()),
        };
        lane.slots += 1;
        self.note_record(claim.weight(), now);
        self.harvest.claims.push(claim);
    }

    fn note_record(&mut self, weight: usize, now: i64) {
        self.waiting += weight;
        self.harvest.oldest.get_or_insert(now);
    }

    /// A number that the courier gives back when all that has been added so far is durable.
    pub fn ticket(&mut self) -> u64 {
        self.tickets += 1;
        *self.harvest.ticket.insert(self.tickets)
    }

    pub fn retire_inlet(&mut self, inlet: &str) {
        let retired = self.records.extract_if(.., |key, _| key.0 == inlet);
        self.harvest.progress.extend(retired.map(|(_, lane)| (lane.id.number, lane.slots, Fate::Retired)));
    }

    pub(super) fn take_records(&mut self) -> impl Iterator<Item = (u32, u64, Fate)> {
        self.records.values_mut().map(|lane| {
            lane.open = None;
            (lane.id.number, lane.slots, Fate::Open)
        })
    }
}
