//! Keeps claims on disk until the database has them.
//!
//! - Claims are appended to segments, of which there are three kinds: readings with gaps, minutes, and alarms.
//! - An ack frees slots. A segment is deleted when none of its slots waits for an ack.
//! - Data that is evicted or unreadable becomes a gap with that reason. The gap is saved before the data is deleted.
//! - Only the records must survive a crash exactly. If anything else is lost, at worst some data is sent twice.

mod gaps;
mod segment;

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};

use gapless_model::cell::{Fault, Reason};
use gapless_proto::claim::{Body, Claim, ClaimKind, Holdings, LaneId, joined};
use gapless_proto::frame::{Version, pack};
use prost::Message;

use self::gaps::Gaps;
use self::segment::Segment;
use crate::disk::{self, Disk};

const GAPS_FILE: &str = "spool/gaps";
/// Segments are small, because sled reads a whole database to open it and never gives space back.
const LARGEST_SEGMENT: u64 = 4 << 20;
/// This limits the size of the index when a segment has only tiny records.
const MOST_RECORDS: u32 = 4096;
/// A record weighs about as much as a frame, so sending one frame unpacks little more than it needs.
const RECORD_WEIGHT: usize = 64 * 1024;

pub(crate) struct Spool {
    max_size: u64,
    /// Oldest first.
    segments: Vec<Segment>,
    next_number: u64,
    /// The slots that wait for an ack in all segments, apart from gaps.
    data: Holdings,
    gaps: Gaps,
    gaps_on_disk: bool,
    /// The scans that were evicted since the agent started. `damaged` counts those that could not be read.
    evicted: u64,
    damaged: u64,
}

pub(crate) fn scans_in(holdings: &Holdings) -> u64 {
    holdings
        .iter()
        .filter(|((_, kind), _)| *kind == ClaimKind::Readings)
        .map(|(_, slots)| slots.count())
        .sum()
}

impl Spool {
    pub(crate) fn open(disk: &mut impl Disk, max_size: u64) -> io::Result<Self> {
        let found: BTreeSet<_> = disk.list("spool")?.iter().filter_map(|name| Segment::parse(name)).collect();
        let saved: Option<Gaps> = disk::load_unless_damaged(disk, GAPS_FILE)?;
        let mut spool = Self {
            max_size,
            segments: Vec::new(),
            next_number: found.last().map_or(0, |(number, _)| number + 1),
            data: Holdings::default(),
            gaps_on_disk: saved.is_some(),
            gaps: saved.unwrap_or_default(),
            evicted: 0,
            damaged: 0,
        };
        for (number, kind) in found {
            let segment = Segment::recover(disk, kind, number).or_else(|error| {
                // sled needs free space even to open a database.
                disk.keep_reserve(false);
                if error.kind() == ErrorKind::StorageFull {
                    spool.evict(disk);
                }
                Segment::recover(disk, kind, number)
            });
            // On a full or read-only disk, it matters more to go on collecting than to find a segment's last
            // records.
            let segment = segment.or_else(|error| {
                tracing::warn!("{error}; its readings are sent when it can be opened");
                Segment::as_listed(disk, kind, number)
            })?;
            spool.data.add(&segment.contents.pending);
            spool.gaps.merge(&segment.contents.gaps);
            spool.segments.push(segment);
        }
        // If a crash interrupted an eviction, the gap is saved but the data is still here. The data is kept.
        spool.gaps.subtract(&spool.data);
        spool.close(disk);
        Ok(spool)
    }

    pub(crate) fn set_max_size(&mut self, max_size: u64) {
        self.max_size = max_size;
    }

    pub(crate) fn scans_evicted(&self) -> u64 {
        self.evicted
    }

    pub(crate) fn scans_damaged(&self) -> u64 {
        self.damaged
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.data.is_empty() && self.gaps.is_empty()
    }

    pub(crate) fn holdings(&self) -> Holdings {
        let mut all = self.gaps.slots();
        all.add(&self.data);
        all
    }

    pub(crate) fn holdings_where(&self, which: impl Fn(LaneId) -> bool) -> Holdings {
        let (gaps, mut found) = (self.gaps.slots(), Holdings::default());
        for (account, slots) in gaps.iter().chain(self.data.iter()).filter(|((lane, _), _)| which(*lane)) {
            slots.ranges().iter().for_each(|range| found.insert(*account, range.clone()));
        }
        found
    }

    /// The bytes that the spool takes on disk.
    pub(crate) fn size(&self) -> u64 {
        self.segments.iter().map(|segment| segment.contents.bytes).sum()
    }

    /// The bytes of the segments that hold a backlog. The slots in `live` do not count: they were written for
    /// safety, and only wait for their batch.
    pub(crate) fn backlog(&self, live: &Holdings) -> u64 {
        let is_behind = |segment: &&Segment| {
            let mut pending = segment.contents.pending.clone();
            pending.subtract(live);
            !pending.is_empty()
        };
        self.segments.iter().filter(is_behind).map(|segment| segment.contents.bytes).sum()
    }

    /// Makes claims of one kind durable, and evicts the oldest data if there is no room.
    pub(crate) fn write(
        &mut self,
        disk: &mut impl Disk,
        kind: ClaimKind,
        claims: Vec<Claim>,
    ) -> io::Result<()> {
        let claims: Vec<Claim> = joined(claims).into_iter().flat_map(record_sized).collect();
        let mut weight = 0;
        let groups: Vec<&[Claim]> = claims
            .split_inclusive(|claim| {
                weight += claim.weight();
                weight >= RECORD_WEIGHT && std::mem::take(&mut weight) > 0
            })
            .collect();
        let records: Vec<Vec<u8>> =
            groups.iter().map(|claims| pack(claims, Version::V1).encode_to_vec()).collect();
        if records.is_empty() {
            return Ok(());
        }
        let room = disk.room_for(records.iter().map(|record| record.len() as u64).sum());
        while self.size() + room > self.max_size && self.evict(disk) {}
        // Only one segment is evicted for each write, because that may not help if something else fills the disk. A
        // spool that is too small to free enough room is left alone until a write fails.
        if disk.free_space() < room && self.size() > room {
            self.evict(disk);
        }
        self.append(disk, kind, &groups, &records).or_else(|error| {
            if !matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded) {
                return Err(error);
            }
            disk.keep_reserve(false);
            self.append(disk, kind, &groups, &records).or_else(|error| {
                if self.evict(disk) { self.append(disk, kind, &groups, &records) } else { Err(error) }
            })
        })?;
        for claim in &claims {
            match &claim.body {
                Body::Gap(fault) => self.gaps.add(fault, &Holdings::of([claim])),
                _ => self.data.insert(claim.account(), claim.slots.clone()),
            }
        }
        let largest = (self.max_size / 8).min(LARGEST_SEGMENT);
        self.seal(disk, |segment| {
            segment.contents.bytes >= largest || segment.contents.records >= MOST_RECORDS
        });
        Ok(())
    }

    fn append(
        &mut self,
        disk: &mut impl Disk,
        kind: ClaimKind,
        groups: &[&[Claim]],
        records: &[Vec<u8>],
    ) -> io::Result<()> {
        let open = self.segments.iter().rposition(|segment| segment.kind == kind && !segment.contents.sealed);
        let index = open.unwrap_or_else(|| {
            self.segments.push(Segment::new(kind, self.next_number));
            self.next_number += 1;
            self.segments.len() - 1
        });
        let result = self.segments[index].append(disk, groups, records);
        if result.is_err() {
            // After one error sled stores nothing more, and may not report that. So the next write gets a new
            // segment.
            self.seal(disk, |segment| segment.kind == kind);
        }
        result
    }

    fn seal(&mut self, disk: &mut impl Disk, which: impl Fn(&Segment) -> bool) {
        let is_due = |segment: &Segment| !segment.contents.sealed && which(segment);
        if !self.segments.iter().any(is_due) {
            return;
        }
        let gaps_saved = self.save_gaps(disk);
        for segment in self.segments.iter_mut().filter(|segment| is_due(segment)) {
            if gaps_saved {
                segment.contents.gaps = Gaps::default();
            }
            if segment.contents.pending.is_empty() && segment.contents.gaps.is_empty() {
                segment.contents.sealed = true;
            } else {
                segment.seal(disk);
            }
        }
        self.sweep(disk);
    }

    /// Deletes the sealed segments that hold nothing any more.
    fn sweep(&mut self, disk: &mut impl Disk) {
        let is_spent = |segment: &mut Segment| {
            segment.contents.sealed && segment.contents.pending.is_empty() && segment.contents.gaps.is_empty()
        };
        self.segments.extract_if(.., is_spent).for_each(|segment| segment.delete(disk));
    }

    fn save_gaps(&mut self, disk: &mut impl Disk) -> bool {
        if self.gaps.is_empty() {
            if std::mem::take(&mut self.gaps_on_disk) {
                disk.remove(GAPS_FILE);
            }
            return true;
        }
        self.gaps_on_disk = true;
        disk.put(GAPS_FILE, &disk::encode(&self.gaps)).is_ok()
    }

    /// Deletes the oldest segment of readings, or else of minutes, or else of alarms. Returns false if there is
    /// none.
    fn evict(&mut self, disk: &mut impl Disk) -> bool {
        let order = |segment: &Segment| {
            (segment.kind == ClaimKind::Alarms, !segment.contents.sealed, segment.kind, segment.number)
        };
        let Some(index) = (0..self.segments.len()).min_by_key(|index| order(&self.segments[*index])) else {
            return false;
        };
        let segment = self.segments.remove(index);
        self.data.subtract(&segment.contents.pending);
        self.note_evicted(&segment.contents.pending);
        let saved = self.save_gaps(disk);
        segment.delete(disk);
        if !saved {
            self.save_gaps(disk);
        }
        true
    }

    fn note_evicted(&mut self, slots: &Holdings) {
        let fault = Fault::new(Reason::SPOOL_FULL, "");
        self.evicted += scans_in(slots);
        self.gaps.add(&fault, slots);
        self.gaps.bound(&fault);
    }

    /// Turns claims that fit neither on disk nor in memory into gaps.
    pub(crate) fn give_up(&mut self, disk: &mut impl Disk, claims: &[Claim]) {
        for claim in claims {
            match &claim.body {
                Body::Gap(fault) => self.gaps.add(fault, &Holdings::of([claim])),
                _ => self.note_evicted(&Holdings::of([claim])),
            }
        }
        self.save_gaps(disk);
    }

    pub(crate) fn release(&mut self, disk: &mut impl Disk, acked: &Holdings) {
        if !self.gaps.is_empty() {
            self.gaps.subtract(acked);
            self.segments.iter_mut().for_each(|segment| segment.contents.gaps.subtract(acked));
            if self.gaps.is_empty() {
                self.save_gaps(disk);
            }
        }
        let freed = self.data.shared_with(acked);
        if !freed.is_empty() {
            self.data.subtract(&freed);
            self.segments.iter_mut().for_each(|segment| segment.contents.pending.subtract(&freed));
        }
        self.sweep(disk);
    }

    /// Up to `most` gaps, leaving out the slots in `busy`.
    pub(crate) fn gaps(&self, busy: &Holdings, most: usize) -> Vec<Claim> {
        let free = |gap: Claim| -> Vec<Claim> {
            busy.lacking(&gap.account(), &gap.slots)
                .ranges()
                .iter()
                .map(|part| gap.part(part.clone()))
                .collect()
        };
        self.gaps.claims().flat_map(free).take(most).collect()
    }

    /// The oldest claims outside `busy`, until they add up to `weight`. They are of the first of `kinds` that has
    /// any.
    pub(crate) fn oldest(
        &mut self,
        disk: &mut impl Disk,
        kinds: &[ClaimKind],
        busy: &Holdings,
        weight: usize,
    ) -> io::Result<Vec<Claim>> {
        let mut claims = Vec::new();
        for &kind in kinds {
            for segment in self.segments.iter_mut().filter(|segment| segment.kind == kind) {
                let unreadable = segment
                    .collect(disk, busy, weight, &mut claims)
                    .inspect_err(|_| disk.keep_reserve(false))?;
                if !unreadable.is_empty() {
                    let scans = scans_in(&unreadable);
                    tracing::warn!(
                        "{} is damaged: {scans} scans in it cannot be read and are counted as lost",
                        segment.name()
                    );
                    self.damaged += scans;
                    self.data.subtract(&unreadable);
                    self.gaps.add(&Fault::new(Reason::SPOOL_DAMAGED, ""), &unreadable);
                    segment.contents.gaps.add(&Fault::new(Reason::SPOOL_DAMAGED, ""), &unreadable);
                }
                if !claims.is_empty() {
                    return Ok(claims);
                }
            }
        }
        Ok(claims)
    }

    /// Deletes the open segments that hold nothing any more, and shrinks the spool to its maximum size.
    pub(crate) fn tidy(&mut self, disk: &mut impl Disk) {
        self.seal(disk, |segment| segment.contents.pending.is_empty() && segment.contents.gaps.is_empty());
        while self.size() > self.max_size && self.evict(disk) {}
        disk.keep_reserve(true);
    }

    /// Saves all progress, so that the next start need not search for records or send any twice.
    pub(crate) fn close(&mut self, disk: &mut impl Disk) {
        self.segments.iter_mut().for_each(|segment| segment.save_progress(disk));
        self.seal(disk, |_| true);
        self.save_gaps(disk);
        self.sweep(disk);
    }
}

fn record_sized(claim: Claim) -> Vec<Claim> {
    let pieces = claim.weight().div_ceil(RECORD_WEIGHT) as u64;
    if pieces == 1 || !matches!(claim.body, Body::Scans(_)) {
        return vec![claim];
    }
    let step = (claim.slots.end - claim.slots.start).div_ceil(pieces);
    claim
        .slots
        .clone()
        .step_by(step as usize)
        .map(|start| claim.part(start..claim.slots.end.min(start + step)))
        .collect()
}
