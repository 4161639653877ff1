//! The real collector, spool, sender and settling rule through seeded schedules of loss, duplication,
//! reordering, crashes and clock steps. `GAPLESS_SCHEDULES` says how many; CI runs 10,000.

mod budget;
mod cloud;
mod gateway;
mod overload;
mod schedule;

use std::collections::{BTreeMap, BTreeSet};

use gapless_model::cell::Reason;
use gapless_model::time::SECOND;

use crate::cloud::Cloud;
use crate::schedule::Story;

macro_rules! require {
    ($holds:expr, $($why:tt)*) => {
        if !$holds {
            return Err(format!($($why)*));
        }
    };
}

/// What happened in a schedule, to show that the schedules reach what they are meant to.
type Seen = BTreeSet<&'static str>;

/// Holds the database against the PLC's own record.
fn check(story: &Story) -> Result<Seen, String> {
    let (cloud, served) = (&story.cloud, &story.gateway.served);
    let mut seen = Seen::new();
    let mut stored_counts = BTreeSet::new();
    let mut dropped: BTreeMap<u64, u64> = BTreeMap::new();
    require!(cloud.quarantined == 0, "good data went to quarantine");
    for (id, ledger) in &cloud.lanes {
        let lane = &ledger.lane;
        let (mut stored, mut thinned, mut missing, mut scans) = (0, 0, 0, 0);
        for row in cloud.rows.iter().filter(|row| row.lane_id == lane.id) {
            let count = row.values[0].unwrap() as usize;
            require!(stored_counts.insert(count), "count {count} is stored twice");
            let error = (row.time - served[count].time).abs();
            // A slow reply may mislead a clock by half of its round trip.
            require!(
                lane.estimated || error <= story.largest_step + 4 * SECOND,
                "count {count} is {error} µs off"
            );
            require!(
                row.time > gateway::EPOCH - 90 * SECOND && row.time < gateway::EPOCH + 3600 * SECOND,
                "count {count} is in another age"
            );
            stored += row.values.iter().flatten().count() as u64;
            thinned += u64::from(served[count].thinned);
            scans += 1;
        }
        for gap in cloud.gaps.iter().filter(|gap| gap.lane_id == lane.id) {
            let (slots, reason) = ((gap.end_slot - gap.first_slot) as u64, Reason(gap.reason as u8));
            missing += slots * if gap.positions.is_empty() { 2 } else { gap.positions.len() as u64 };
            seen.insert(reason.name());
            require!(
                reason != Reason::SPOOL_DAMAGED || story.disk_has_rotted,
                "damage is reported where there was none"
            );
            require!(
                reason != Reason::SPOOL_FULL
                    || story.disk_was_full
                    || story.gateway.settings.max_size < 1 << 30,
                "an eviction without need"
            );
            if matches!(reason, Reason::SPOOL_DAMAGED | Reason::SPOOL_FULL) {
                *dropped.entry(id.run).or_default() += slots;
            }
        }
        let holes = lane.settled.lacking(&(0..ledger.scheduled));
        missing += holes.count() * 2;
        require!(
            ledger.scheduled * 2 == stored + thinned + missing,
            "{id:?}: {} slots, but {stored} + {thinned} + {missing}",
            ledger.scheduled
        );
        require!(ledger.held.is_empty(), "{id:?} is still said to hold {:?}", ledger.held);
        if !holes.is_empty() {
            require!(
                story.crashes.contains_key(&id.run),
                "{id:?} has the holes {holes:?}, and did not crash"
            );
            let is_mislabelled =
                holes.touches(&(0..ledger.safe)) && !story.disk_has_rotted && !story.disk_was_full;
            require!(!is_mislabelled, "{id:?}: {holes:?} would show as lost after acknowledgement");
        }
        let tallied: i32 = cloud
            .minutes
            .iter()
            .filter(|minute| minute.layout_id == lane.layout_id)
            .map(|minute| minute.count[0])
            .sum();
        let is_whole = !story.crashes.contains_key(&id.run)
            && story.gateway.settings.max_size == 1 << 30
            && !story.disk_has_rotted
            && !story.disk_was_full;
        require!(!is_whole || tallied == scans, "{id:?}: {scans} scans, but {tallied} in its minutes");
        seen.extend(
            [(lane.estimated, "estimated"), (lane.minute_shift != 0, "shifted")]
                .into_iter()
                .filter_map(|(is, name)| is.then_some(name)),
        );
    }

    // What is not stored was counted as dropped, or was in memory when the agent died.
    for (count, scan) in served.iter().enumerate().filter(|(count, _)| !stored_counts.contains(count)) {
        let at_risk = if story.disk_was_full || story.disk_has_rotted {
            i64::MAX
        } else {
            story.gateway.settings.durability
        };
        if story.crashes.get(&scan.run).is_some_and(|crash| *crash - scan.time <= at_risk) {
            seen.insert("agent crashed");
            continue;
        }
        let left = dropped.entry(scan.run).or_default();
        require!(*left > 0, "count {count} of run {} is lost without a reason", scan.run);
        *left -= 1;
    }
    seen.extend((cloud.repeated > 0).then_some("repeated"));
    seen.extend((cloud.too_new > 0).then_some("too new"));
    Ok(seen)
}

fn play(seed: u64, cloud: Cloud) -> Result<Seen, String> {
    let mut story = Story::new(seed, cloud);
    story.play().and_then(|()| check(&story))
}

#[test]
fn the_ledgers_equation_holds_in_every_schedule() {
    let schedules: u64 = std::env::var("GAPLESS_SCHEDULES").map_or(1000, |count| count.parse().unwrap());
    let half = |first: u64| -> Seen {
        let seeds = (first..schedules).step_by(2);
        seeds
            .flat_map(|seed| play(seed, Cloud::default()).unwrap_or_else(|why| panic!("seed {seed}: {why}")))
            .collect()
    };
    let seen = std::thread::scope(|scope| {
        let odd = scope.spawn(|| half(1));
        &half(0) | &odd.join().unwrap()
    });
    for kind in [
        "agent crashed",
        "device refused",
        "estimated",
        "repeated",
        "shifted",
        "spool damaged",
        "spool full",
        "timeout",
        "too new",
    ] {
        assert!(seen.contains(kind), "no schedule had: {kind}");
    }
}

#[test]
fn without_deduplication_the_schedules_fail() {
    let failures: Vec<String> = (0..100).filter_map(|seed| play(seed, Cloud::forgetful()).err()).collect();
    assert!(failures.iter().filter(|why| why.contains("stored twice")).count() >= 20, "{failures:?}");
}
