//! The real settling rule, over tables in memory. The SQL around it is tested on a real server, in `system`.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use cloud_ingest::intake::pieces::Pieces;
use cloud_ingest::intake::settle::Writes;
use cloud_ingest::store::lanes::Lane;
use cloud_ingest::store::layouts::Shape;
use cloud_ingest::store::retention::Horizon;
use cloud_ingest::store::rows::{GapRow, MinuteRow};
use cloud_ingest::store::{runs, status};
use gapless_model::layout::{Document, Layout, hash};
use gapless_model::limits::MAX_SLOT;
use gapless_model::slots::Slots;
use gapless_model::time::Timestamp;
use gapless_proto::claim::{LaneId, RunId};
use gapless_proto::frame::{decompress, unpack};
use gapless_proto::wire::request::Body;
use gapless_proto::wire::{self, Outcome, Reply, Request};

pub(crate) struct Ledger {
    pub lane: Lane,
    pub scheduled: u64,
    pub safe: u64,
    pub held: Slots,
}

pub(crate) struct Row {
    pub lane_id: i64,
    pub time: Timestamp,
    pub values: Vec<Option<f64>>,
}

#[derive(Default)]
pub(crate) struct Cloud {
    forgets_what_is_settled: bool,
    pub runs: BTreeMap<RunId, wire::Run>,
    pub lanes: BTreeMap<LaneId, Ledger>,
    pub rows: Vec<Row>,
    pub gaps: Vec<GapRow>,
    pub minutes: Vec<MinuteRow>,
    pub quarantined: usize,
    pub repeated: u64,
    /// It is of the first release, which knows only version 1 of the scans.
    pub is_old: bool,
    /// The frames that it has refused for that reason.
    pub too_new: u64,
    documents: BTreeMap<Vec<u8>, Vec<u8>>,
    reported: (u64, u64),
    pieces: Pieces,
}

impl Cloud {
    /// With deduplication taken out, to show that the checks notice.
    pub(crate) fn forgetful() -> Self {
        Self { forgets_what_is_settled: true, ..Self::default() }
    }

    pub(crate) fn handle(&mut self, now: Timestamp, request: Request, can_store: bool) -> Option<Reply> {
        let mut reply = Reply {
            session: request.session,
            counter: request.counter,
            received: now.micros(),
            ..Reply::default()
        };
        if !can_store {
            return Some(reply);
        }
        match request.body? {
            Body::Piece(piece) => {
                let whole = self.pieces.add(1, request.session, request.counter, piece)?;
                return self.handle(now, whole, true);
            }
            Body::Delivery(delivery) if self.is_old && !delivery.value_flags.is_empty() => {
                self.too_new += 1;
                return Some(reply);
            }
            Body::Hello(_) => {
                reply.takes_v2 = !self.is_old;
                let earlier = self.lanes.iter().filter(|(id, _)| id.run != request.session);
                let last_slots = earlier
                    .filter(|(_, own)| own.scheduled > 0)
                    .map(|(_, own)| Timestamp::from_micros(own.lane.grid.time(own.scheduled - 1) + 1));
                reply.heard_until = last_slots.max().unwrap_or(crate::gateway::EPOCH).micros();
            }
            Body::Announce(announce) => reply.need_documents = self.announce(request.session, announce),
            Body::Status(status) => reply.need_runs = self.report(request.session, request.counter, &status),
            Body::Delivery(delivery) => reply.need_runs = self.deliver(now, &delivery),
            _ => {}
        }
        reply.set_outcome(if reply.need_runs.is_empty() && reply.need_documents.is_empty() {
            Outcome::Done
        } else {
            Outcome::Need
        });
        Some(reply)
    }

    fn announce(&mut self, session: RunId, announce: wire::Announce) -> Vec<Vec<u8>> {
        for document in &announce.documents {
            let bytes = decompress(document, 1 << 20).unwrap();
            self.documents.insert(hash(&bytes).into(), bytes);
        }
        let hashes =
            announce.runs.iter().flat_map(|run| &run.lanes).flat_map(|lane| [&lane.layout, &lane.notes]);
        let missing: BTreeSet<_> =
            hashes.filter(|hash| !self.documents.contains_key(*hash)).cloned().collect();
        for run in announce.runs.into_iter().filter(|_| missing.is_empty()) {
            for new in &run.lanes {
                let id = self.lanes.len() as i64;
                let own =
                    self.lanes.entry(LaneId { run: run.id, number: new.number }).or_insert_with(|| Ledger {
                        lane: Lane {
                            id,
                            gateway_id: 1,
                            identity_id: 1,
                            layout_id: id as i32,
                            shape: Arc::new(Shape::new(
                                Layout::decode(&self.documents[&new.layout]).unwrap(),
                            )),
                            grid: runs::grid_of(new).unwrap(),
                            minute_shift: runs::minute_shift(new),
                            estimated: new.estimated,
                            sends_no_minutes: new.sends_no_minutes,
                            settled: Slots::default(),
                            tallied: Slots::default(),
                            expired: Slots::default(),
                        },
                        scheduled: 0,
                        safe: 0,
                        held: (0..MAX_SLOT).into(),
                    });
                own.safe = own.safe.max(new.safe);
                if run.ended || run.id != session || new.retired {
                    own.scheduled = own.scheduled.max(new.scheduled);
                    own.held = own.held.within(&(0..new.scheduled));
                }
            }
            if self.runs.get(&run.id).is_none_or(|old| old.revision < run.revision) {
                self.runs.insert(run.id, run);
            }
        }
        missing.into_iter().collect()
    }

    fn report(&mut self, session: RunId, counter: u64, status: &wire::Status) -> Vec<RunId> {
        let is_stale =
            |run: &&wire::RunState| self.runs.get(&run.id).is_none_or(|known| known.revision < run.revision);
        let needed: Vec<RunId> = status.runs.iter().filter(is_stale).map(|run| run.id).collect();
        if needed.is_empty() && (self.runs[&session].sequence, counter) > self.reported {
            self.reported = (self.runs[&session].sequence, counter);
            for (id, own) in &mut self.lanes {
                let run = status.runs.iter().find(|run| run.id == id.run);
                if run.map_or(self.runs[&id.run].sequence > self.reported.0, |run| run.holds_all) {
                    continue;
                }
                let state = run.and_then(|run| run.lanes.iter().find(|lane| lane.number == id.number));
                own.held = state.map(status::held_slots).unwrap_or_default();
                own.scheduled = own.scheduled.max(state.map_or(0, |state| state.scheduled));
                own.safe = own.safe.max(state.map_or(0, |state| state.safe));
            }
        }
        needed
    }

    fn deliver(&mut self, now: Timestamp, delivery: &wire::Delivery) -> Vec<RunId> {
        let claims = unpack(delivery).unwrap();
        let lanes: Vec<LaneId> = claims.iter().map(|claim| claim.as_ref().unwrap().lane).collect();
        let needed: Vec<RunId> =
            lanes.iter().filter(|lane| !self.lanes.contains_key(lane)).map(|lane| lane.run).collect();
        if !needed.is_empty() {
            self.quarantined += usize::from(delivery.unannounced);
            return if delivery.unannounced { Vec::new() } else { needed };
        }
        let (mut writes, now) = (Writes::default(), now.micros());
        for (claim, id) in claims.iter().zip(lanes) {
            let own = self.lanes.get_mut(&id).unwrap();
            let hidden = if self.forgets_what_is_settled {
                std::mem::take(&mut own.lane.settled)
            } else {
                Slots::default()
            };
            writes.settle(&mut own.lane, claim, Horizon { now, latest: now, readings: 0, minutes: 0 });
            own.lane.settled.add(&hidden);
            own.scheduled = own.scheduled.max(own.lane.settled.end()).max(own.lane.tallied.end());
        }
        for scans in &writes.scans {
            for scan in scans.range.clone() {
                let values = (0..scans.batch.width).map(|column| scans.value(scan, column));
                self.rows.push(Row {
                    lane_id: scans.lane_id,
                    time: Timestamp::from_micros(scans.grid.time(scan as u64)),
                    values: values.collect(),
                });
            }
        }
        self.quarantined += writes.quarantine.len();
        self.repeated += writes.repeated;
        self.gaps.extend(writes.gaps);
        self.minutes.extend(writes.minutes);
        Vec::new()
    }
}
