//! The agent's record of its runs and their lanes: what was scheduled, and at what time.
//! Without it spooled data could not be placed, so it is kept apart from the spool.

mod placement;
mod record;
mod spare;

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use gapless_proto::claim::{Book, Holdings, LaneId, RunId};
use gapless_proto::layout::{Hash, hex};
use gapless_proto::limits::{MAX_LANES, MAX_RUNS};

use self::placement::{Boot, place};
pub use self::record::{LaneRecord, RunRecord};
use self::spare::Spare;
use crate::clock::{Offset, Sample};
use crate::collect::{Fate, Harvest};
use crate::disk::{self, Disk};

/// Delivered runs and retired lanes are kept for a while, so that a database that is restored from a backup
/// can be told what it has lost.
const DELIVERED_RUNS: usize = 8;
const DELIVERED_LANES: usize = 64;

/// What the agent knows as it starts.
#[derive(Clone, Copy, Debug)]
pub struct Start {
    pub run: RunId,
    pub boot: Hash,
    pub uptime: i64,
    /// The offset by the gateway's own clock.
    pub guess: i64,
}

pub struct Journal {
    /// Oldest first. The last is this run.
    runs: Vec<RunRecord>,
    unsaved: BTreeSet<RunId>,
    /// Runs that the ingester is not known to have as they are now.
    pub unannounced: BTreeSet<RunId>,
    unsaved_documents: BTreeMap<Hash, Vec<u8>>,
    revisions: u64,
    spare: Spare,
}

fn document_file(hash: &[u8]) -> String {
    format!("documents/{}", hex(hash))
}

impl Journal {
    /// `spooled` shows how far a crashed run came.
    pub fn open(disk: &mut impl Disk, start: Start, spooled: &Holdings) -> io::Result<Self> {
        let mut names = disk.list("runs")?;
        names.retain(|name| name.parse::<u64>().is_ok());
        names.sort();
        let mut runs: Vec<RunRecord> = Vec::new();
        for name in &names {
            match disk::salvage(disk, &format!("runs/{name}"))? {
                Some(run) => runs.push(run),
                None => disk.remove(&format!("runs/{name}")),
            }
        }
        let (spare, unsaved) = Spare::open(disk, &mut runs)?;
        let last = runs.last();
        let last_file = names.last().and_then(|name| name.parse::<u64>().ok());
        let same_boot = last.filter(|last| last.boot == start.boot && last.alive_until <= start.uptime);
        let offset = match same_boot {
            Some(last) if last.first_offset.known => Offset { micros: last.last_offset, known: true },
            _ => Offset { micros: start.guess, known: false },
        };
        let current = RunRecord {
            id: start.run,
            sequence: last_file.max(last.map(|last| last.sequence)).map_or(1, |last| last + 1),
            previous: last.map_or(0, |last| last.id),
            revision: 0,
            boot: start.boot,
            started: start.uptime,
            alive_until: start.uptime,
            ended: false,
            first_offset: offset,
            last_offset: offset.micros,
            estimated: false,
            lanes: Vec::new(),
        };
        // Above every revision that an earlier run may have announced and failed to save.
        let revisions = current.sequence << 32;
        runs.push(current);
        let mut journal = Self {
            runs,
            unsaved,
            spare,
            unannounced: BTreeSet::new(),
            unsaved_documents: BTreeMap::new(),
            revisions,
        };
        if let [.., crashed, _] = journal.runs.as_mut_slice()
            && !crashed.ended
        {
            for ((lane, _), slots) in spooled
                .iter()
                .filter(|((lane, book), _)| lane.run == crashed.id && *book != Book::Alarms)
                .collect::<Vec<_>>()
            {
                let Some(lane) = crashed.lane_mut(lane.number) else { continue };
                lane.scheduled = lane.scheduled.max(slots.end());
                lane.safe = lane.safe.max(slots.end());
                let last_scan = lane.grid.time(slots.end() - 1);
                crashed.alive_until = crashed.alive_until.max(last_scan);
            }
            journal.revise(journal.runs.len() - 2);
        }
        journal.revise_current();
        Ok(journal)
    }

    pub fn runs(&self) -> &[RunRecord] {
        &self.runs
    }

    pub fn run(&self, id: RunId) -> Option<&RunRecord> {
        self.runs.iter().rfind(|run| run.id == id)
    }

    pub fn current(&self) -> &RunRecord {
        &self.runs[self.runs.len() - 1]
    }

    fn current_mut(&mut self) -> &mut RunRecord {
        let last = self.runs.len() - 1;
        &mut self.runs[last]
    }

    pub fn knows(&self, lane: LaneId) -> bool {
        self.run(lane.run).is_some_and(|run| run.lane(lane.number).is_some())
    }

    fn revise(&mut self, index: usize) {
        self.revisions += 1;
        let run = &mut self.runs[index];
        run.revision = self.revisions;
        self.unsaved.insert(run.id);
        self.unannounced.insert(run.id);
    }

    fn revise_current(&mut self) {
        self.revise(self.runs.len() - 1);
    }

    pub fn follow(&mut self, harvest: &mut Harvest, now: i64, guess: i64) {
        let mut changed = !harvest.opened.is_empty();
        for (lane, documents) in harvest.opened.drain(..) {
            self.unsaved_documents.extend(lane.documents.into_iter().zip(documents));
            self.current_mut().lanes.push(lane);
        }
        let run = self.current_mut();
        run.alive_until = now;
        if !run.first_offset.known {
            run.last_offset = guess;
        }
        for &(number, scheduled, fate) in &harvest.progress {
            if let Some(lane) = run.lane_mut(number) {
                lane.scheduled = scheduled;
                lane.retired = fate == Fate::Retired;
                changed |= lane.retired;
            }
        }
        if changed {
            self.revise_current();
        }
    }

    /// `at_risk` is what is only in memory.
    pub fn note_safe(&mut self, at_risk: &Holdings) {
        let run = self.current_mut();
        for lane in &mut run.lanes {
            let account = (LaneId { run: run.id, number: lane.number }, Book::Readings);
            let first_at_risk =
                at_risk.get(&account).and_then(|slots| slots.ranges().first()).map(|range| range.start);
            lane.safe = first_at_risk.unwrap_or(lane.scheduled);
        }
    }

    /// Has the progress of this run saved with the next [`save`](Self::save).
    pub fn checkpoint(&mut self) {
        self.unsaved.insert(self.current().id);
    }

    /// Takes this run out of the chain of the agent's runs.
    pub fn stand_apart(&mut self) {
        self.current_mut().sequence = 0;
    }

    pub fn end(&mut self) {
        self.current_mut().ended = true;
        self.revise_current();
    }

    /// Takes in the offset that `sample` gave. The first one also times the earlier runs of this boot.
    pub fn learn_time(&mut self, offset: i64, sample: Sample) {
        let boot = self.current().boot;
        for index in (0..self.runs.len()).rev() {
            let run = &mut self.runs[index];
            if run.boot != boot || run.is_placed() {
                break;
            }
            run.first_offset = Offset { micros: sample.correct(run.first_offset.micros), known: true };
            run.last_offset = run.first_offset.micros;
            self.revise(index);
        }
        self.current_mut().last_offset = offset;
        self.checkpoint();
    }

    /// Places earlier boots that never learned the time, after `floor`. This boot must know it.
    pub fn place_boots(&mut self, floor: i64) {
        let same_boot = |a: &RunRecord, b: &RunRecord| {
            a.boot == b.boot && a.alive_until <= b.started && a.is_placed() == b.is_placed()
        };
        let (mut boots, mut owners) = (Vec::new(), Vec::new());
        for runs in self.runs.chunk_by(same_boot) {
            let (first, last) = (&runs[0], &runs[runs.len() - 1]);
            let offset = first.is_placed().then_some(first.first_offset.micros);
            owners.extend(runs.iter().map(|_| boots.len()));
            // The last scan's own slot must lie before the next boot too.
            boots.push(Boot {
                first: first.started,
                last: last.alive_until + 1,
                guess: last.last_offset,
                offset,
            });
        }
        place(&mut boots, floor);
        for (index, boot) in owners.into_iter().enumerate() {
            let run = &mut self.runs[index];
            if let (false, Some(offset)) = (run.is_placed(), boots[boot].offset) {
                (run.first_offset.micros, run.last_offset, run.estimated) = (offset, offset, true);
                self.revise(index);
            }
        }
    }

    pub fn save(&mut self, disk: &mut impl Disk) -> io::Result<()> {
        let saved = self.save_files(disk);
        let unsaved = self.unsaved.iter().filter_map(|id| self.runs.iter().rfind(|run| run.id == *id));
        self.spare.hold(disk, unsaved.collect());
        saved
    }

    fn save_files(&mut self, disk: &mut impl Disk) -> io::Result<()> {
        while let Some((hash, bytes)) = self.unsaved_documents.first_key_value() {
            let name = document_file(hash);
            if disk.get(&name).ok().flatten().as_ref() != Some(bytes) {
                disk.put(&name, bytes)?;
            }
            self.unsaved_documents.pop_first();
        }
        while let Some(&id) = self.unsaved.first() {
            if let Some(run) = self.run(id) {
                disk.put(&run.file(), &disk::encode(run))?;
            }
            self.unsaved.pop_first();
        }
        Ok(())
    }

    /// A layout or notes. If it is lost, so are the lanes that need it: their data goes to quarantine.
    pub fn document(&mut self, disk: &mut impl Disk, hash: &[u8]) -> Option<Vec<u8>> {
        let unsaved = Hash::try_from(hash).ok().and_then(|hash| self.unsaved_documents.get(&hash).cloned());
        let found = unsaved.or_else(|| disk.get(&document_file(hash)).ok().flatten());
        if found.is_none() {
            tracing::error!("{} is lost, so readings of that layout go to quarantine", document_file(hash));
            self.runs
                .iter_mut()
                .for_each(|run| run.lanes.retain(|lane| lane.documents.iter().all(|own| own != hash)));
        }
        found
    }

    /// Forgets old runs and lanes that are delivered. Past the limits it forgets undelivered ones too.
    pub fn prune(&mut self, disk: &mut impl Disk, held: &Holdings, ingester_is_told: bool) {
        let held: BTreeSet<LaneId> = held.iter().map(|((lane, _), _)| *lane).collect();
        let is_done = |run: RunId, lane: &LaneRecord| !held.contains(&LaneId { run, number: lane.number });
        let mut forgot = false;
        while self.runs.len() > DELIVERED_RUNS {
            let oldest = &self.runs[0];
            let delivered = ingester_is_told && oldest.lanes.iter().all(|lane| is_done(oldest.id, lane));
            if !delivered && self.runs.len() <= MAX_RUNS {
                break;
            }
            self.unannounced.remove(&oldest.id);
            disk.remove(&self.runs.remove(0).file());
            forgot = true;
        }
        let run = self.current_mut();
        let mut spare = run.lanes.iter().filter(|lane| lane.retired).count().saturating_sub(DELIVERED_LANES);
        let (id, mut count) = (run.id, run.lanes.len());
        run.lanes.retain(|lane| {
            let goes =
                lane.retired && (count > MAX_LANES || (spare > 0 && ingester_is_told && is_done(id, lane)));
            (spare, count) = (spare.saturating_sub(goes.into()), count - usize::from(goes));
            forgot |= goes;
            !goes
        });
        if forgot {
            let lanes = self.runs.iter().flat_map(|run| &run.lanes);
            let needed: BTreeSet<String> =
                lanes.flat_map(|lane| lane.documents.map(|hash| hex(&hash))).collect();
            for name in
                disk.list("documents").unwrap_or_default().iter().filter(|name| !needed.contains(*name))
            {
                disk.remove(&format!("documents/{name}"));
            }
        }
    }
}
