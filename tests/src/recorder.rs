//! Stores made-up history through a real ingester, with the tallies and thinning that an agent would send.

use gapless_model::alarm::EventTime;
use gapless_model::cell::{CellState, Fault, Quality, Reason};
use gapless_model::layout::{Column, Document, Layout, Notes, hash};
use gapless_model::outage::Outage;
use gapless_model::tally::{Counter, Tally};
use gapless_model::time::{SECOND, Timestamp};
use gapless_model::value::ValueType;
use gapless_proto::batch::{Batch, Stamp};
use gapless_proto::claim::{Body, Claim, LaneId};
use gapless_proto::frame::compress;
use gapless_proto::wire::{self, Outcome, request};

use crate::fake_gateway::FakeGateway;
use crate::{Database, Finished, Ingester, eventually_eq};

/// Monday 2024-03-04 00:00 UTC. All times here are seconds after it.
pub const START: i64 = 1_709_510_400;

/// That time in RFC 3339.
pub fn at(second: i64) -> String {
    let time = std::time::UNIX_EPOCH + std::time::Duration::from_secs((START + second) as u64);
    humantime::format_rfc3339_seconds(time).to_string()
}

fn micros(second: i64) -> i64 {
    (START + second) * SECOND
}

pub struct Recorder {
    pub database: Database,
    pub ingester: Ingester,
    pub gateway: FakeGateway,
}

#[derive(Clone)]
pub struct Lane {
    pub id: LaneId,
    columns: Vec<Column>,
    device: String,
    from: i64,
    /// Seconds between scans; 0 for records.
    every: i64,
}

/// A tag is its name, then any of the words `bit`, `code`, `counter`, `change`, `tallies` and `pushed`.
fn column(tag: &str) -> Column {
    let (name, has) = (tag.split(' ').next().unwrap(), |word| tag.split(' ').skip(1).any(|own| own == word));
    Column {
        tag: name.into(),
        address: if has("pushed") { name.into() } else { tag.replace(name, "at") },
        kind: [("bit", ValueType::Bool), ("code", ValueType::U16)]
            .into_iter()
            .find(|(word, _)| has(word))
            .map_or(ValueType::F64, |(_, kind)| kind),
        scale: 1.0,
        offset: 0.0,
        unit: String::new(),
        thinned: has("change") || has("tallies"),
        counter: has("counter").then_some(Counter { wraps: None }),
    }
}

fn raw(column: &Column, value: f64, is_record: bool) -> u64 {
    if column.kind == ValueType::F64 || is_record && column.takes_any_value() {
        value.to_bits()
    } else {
        value as u64
    }
}

impl Default for Recorder {
    fn default() -> Self {
        Self::on(Database::fresh(), &[])
    }
}

impl Recorder {
    /// `flags` are for `serve`.
    pub fn on(database: Database, flags: &[&str]) -> Self {
        let ingester = Ingester::on(database.url()).args(flags).started();
        let mut gateway = FakeGateway::enrolled(&ingester.token(), "line-1");
        (gateway.run.started, gateway.run.alive_until) = (micros(0), micros(0));
        Self { database, ingester, gateway }
    }

    /// Opens a lane that is retired at once, so that nothing is expected beyond what is sent on it.
    pub fn open(&mut self, device: &str, tags: &[&str], from: i64, every: i64) -> Lane {
        self.open_with(device, tags, from, every, true)
    }

    /// Opens a lane that lasts until the next run.
    pub fn keep_open(&mut self, device: &str, tags: &[&str], from: i64, every: i64) -> Lane {
        self.open_with(device, tags, from, every, false)
    }

    fn open_with(&mut self, device: &str, tags: &[&str], from: i64, every: i64, retired: bool) -> Lane {
        let columns = Vec::from_iter(tags.iter().map(|tag| column(tag)));
        let documents =
            [Layout { device: device.into(), columns: columns.clone() }.encode(), Notes::default().encode()];
        let [layout, notes] = [0, 1].map(|index| hash(&documents[index]).into());
        let (number, period, origin) = (self.gateway.run.lanes.len() as u32, every * SECOND, micros(from));
        self.gateway.run.lanes.push(wire::Lane {
            number,
            layout,
            notes,
            period,
            origin,
            retired,
            ..Default::default()
        });
        self.announce(documents.iter().map(|bytes| compress(bytes)).collect());
        Lane { id: LaneId { run: self.gateway.run.id, number }, columns, device: device.into(), from, every }
    }

    fn announce(&mut self, documents: Vec<Vec<u8>>) {
        self.gateway.run.revision += 1;
        let announce = wire::Announce { runs: vec![self.gateway.run.clone()], documents };
        assert_eq!(self.gateway.ask(request::Body::Announce(announce)).outcome(), Outcome::Done);
    }

    /// Says that the agent was alive until then, and holds nothing more.
    pub fn report(&mut self, second: i64) {
        let run = &self.gateway.run;
        let runs = vec![wire::RunState { id: run.id, revision: run.revision, ..Default::default() }];
        let status =
            wire::Status { runs, now: micros(second), interval: 3600 * SECOND, ..Default::default() };
        assert_eq!(self.gateway.ask(request::Body::Status(status)).outcome(), Outcome::Done);
    }

    /// The agent crashes at one time, and starts again at the other.
    pub fn restart(&mut self, crashed: i64, started: i64) {
        self.report(crashed);
        let (sequence, time) = (self.gateway.run.sequence + 1, micros(started));
        self.gateway.run = wire::Run {
            id: fastrand::u64(1..),
            sequence,
            started: time,
            alive_until: time,
            ..Default::default()
        };
        self.announce(Vec::new());
        self.report(started);
    }

    pub fn deliver(&mut self, claims: &[Claim]) {
        claims.chunks(200).for_each(|claims| assert_eq!(self.gateway.deliver(claims), Outcome::Done));
    }

    /// Sends the scans of these seconds. `read` gives the values at a second, or nothing if the scan fails.
    pub fn scan(&mut self, lane: &Lane, seconds: std::ops::Range<i64>, read: impl Fn(i64) -> Vec<f64>) {
        let (mut claims, mut shipped) = (Vec::new(), Vec::new());
        let times = Vec::from_iter(seconds.step_by(lane.every as usize));
        let slot = |second: i64| ((second - lane.from) / lane.every) as u64;
        for minute in times.chunk_by(|a, b| a / 60 == b / 60) {
            let mut tallies = vec![Tally::default(); lane.columns.len()];
            for part in minute.chunk_by(|a, b| read(*a).is_empty() == read(*b).is_empty()) {
                let mut batch = Batch::new(lane.columns.len());
                for values in part.iter().map(|second| read(*second)) {
                    batch.delays.push(1000);
                    for (index, (column, value)) in lane.columns.iter().zip(&values).enumerate() {
                        tallies[index].add(Quality::GOOD, *value, column.accrual());
                        let is_thinned = column.address.contains("tallies")
                            || column.thinned && shipped.get(index) == Some(value);
                        batch.states.push(if is_thinned { CellState::THINNED } else { CellState::GOOD });
                        batch.raw.push(if is_thinned { 0 } else { raw(column, *value, false) });
                    }
                    shipped = values;
                }
                let body = if shipped.is_empty() {
                    Body::Gap(Fault::new(Reason::TIMEOUT, ""))
                } else {
                    Body::Scans(batch)
                };
                claims.push(Claim {
                    lane: lane.id,
                    slots: slot(part[0])..slot(part[part.len() - 1]) + 1,
                    body,
                });
            }
            let slots = slot(minute[0])..slot(minute[minute.len() - 1]) + 1;
            claims.push(Claim { lane: lane.id, slots, body: Body::Minute(tallies) });
        }
        self.deliver(&claims);
    }

    /// Sends records of one tag, each with its second, from a slot on.
    pub fn record(&mut self, lane: &Lane, first_slot: u64, records: &[(i64, f64)]) {
        let stamp = |(second, _): &(i64, f64)| Stamp {
            time: EventTime::Own(Timestamp::from_micros(micros(*second))),
            id: None,
            unchecked_skew: None,
        };
        let batch = Batch {
            delays: vec![0; records.len()],
            states: vec![CellState::GOOD; records.len()],
            raw: records.iter().map(|(_, value)| raw(&lane.columns[0], *value, true)).collect(),
            stamps: records.iter().map(stamp).collect(),
            ..Batch::new(1)
        };
        self.deliver(&[Claim {
            lane: lane.id,
            slots: first_slot..first_slot + records.len() as u64,
            body: Body::Scans(batch),
        }]);
    }

    pub fn outage(&mut self, lane: &Lane, since: i64, until: i64) {
        let [since, until] = [since, until].map(|second| (second - lane.from) * SECOND);
        let fault = Fault::new(Reason::UNREACHABLE, "");
        let outage = Outage {
            number: since as u64 + 1,
            device: lane.device.clone(),
            tag: None,
            since,
            until: Some(until),
            fault,
        };
        self.deliver(&[Claim { lane: lane.id, slots: 0..1, body: Body::Outage(outage) }]);
    }

    /// The rows of a query in which `@90` stands for that second, and `#(time)` gives a time as its second.
    #[track_caller]
    pub fn ask(&self, sql: &str) -> Vec<String> {
        let mut pieces = sql.split('@');
        let mut sql = pieces.next().unwrap().to_owned();
        for piece in pieces {
            let (second, rest) =
                piece.split_at(piece.find(|c: char| !c.is_ascii_digit()).unwrap_or(piece.len()));
            sql += &format!("'{}'::timestamptz{rest}", at(second.parse().unwrap()));
        }
        self.database.lines(&sql.replace("#(", &format!("-{START} + date_part('epoch', ")))
    }

    /// Checks a query as it is, and again once the ingester has rolled up and sealed all that it can.
    #[track_caller]
    pub fn expect(&self, sql: &str, rows: &[&str]) {
        assert_eq!(self.ask(sql), rows, "at once: {sql}");
        self.settle();
        assert_eq!(self.ask(sql), rows, "rolled up: {sql}");
    }

    #[track_caller]
    pub fn settle(&self) {
        // The test does the ingester's part too, to save waiting for its next round.
        let work = "SELECT gapless_store.seal(array[id], 1000) FROM gapless_store.card;
                    SELECT gapless_store.roll_up(1000) FROM generate_series(1, 20) WHERE pg_try_advisory_xact_lock(1734439020, -20)";
        let due = || {
            work.split(';').for_each(|sql| self.database.execute(sql));
            ["gapless_store.stale_hour WHERE hour < now() - interval '2 hours'", "gapless_store.due_lane"]
                .map(|from| self.database.count(from))
        };
        eventually_eq("[stale hours, lanes to seal]", due, [0, 0]);
    }

    /// Runs a command of `cloud-ingest`, in which `@90` stands for that second.
    pub fn command(&self, line: &str) -> Finished {
        let word =
            |word: &str| word.strip_prefix('@').map_or(word.into(), |second| at(second.parse().unwrap()));
        let words = Vec::from_iter(line.split(' ').map(word));
        self.ingester.command(&Vec::from_iter(words.iter().map(String::as_str)))
    }

    /// Makes a correction on `line-1`, and returns its id.
    #[track_caller]
    pub fn correct(&self, line: &str) -> String {
        self.command(&format!("history {line} --gateway line-1")).ok()
    }
}
