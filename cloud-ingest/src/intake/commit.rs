//! The one transaction that settles slots: lock the lanes in order, write what is new, commit.

use std::collections::{BTreeMap, BTreeSet};

use gapless_model::cell::Reason;
use gapless_model::limits::clip;
use gapless_model::time::MINUTE;
use gapless_proto::batch::Stamp;
use gapless_proto::claim::{Body, Claim, LaneId, RunId};
use gapless_proto::frame::BadClaim;
use gapless_proto::wire::{LeftOut, Reply};
use tokio_postgres::Error;

use super::settle::Writes;
use crate::store::feed::append;
use crate::store::lanes::{self, Lanes};
use crate::store::layouts::Shapes;
use crate::store::{
    Store, alarms, copy, hours, latest, left_out, locks, record_minutes, records, recount, retention, rows,
};

/// The claims of one frame.
pub(crate) struct Frame {
    pub gateway_id: i32,
    pub identity_id: i32,
    pub claims: Vec<Result<Claim, BadClaim>>,
    /// The agent can no longer announce these lanes. So claims on unknown ones go to quarantine instead of waiting.
    pub unannounced: bool,
    /// If the frame could not be decoded at all: why, and its bytes in hexadecimal.
    pub unreadable: Option<(String, String)>,
}

#[derive(Default)]
pub(crate) struct Committed {
    /// For each frame, the runs that the gateway must announce first. Empty if the frame is stored.
    pub needs: Vec<BTreeSet<RunId>>,
    /// For each frame, what its reply is to say of records that are not stored.
    pub left_out: Vec<Reply>,
    pub readings: u64,
    pub repeated: u64,
    pub quarantined: u64,
    /// Some rows are of hours that are due to be rolled up.
    pub has_old_hours: bool,
}

fn lane_of(claim: &Result<Claim, BadClaim>) -> LaneId {
    claim.as_ref().map_or_else(|bad| bad.lane, |claim| claim.lane)
}

/// Returns the times and ids of all records, whose chunks must exist before the transaction begins.
pub(crate) fn stamps(frames: &[Frame]) -> impl Iterator<Item = &Stamp> {
    frames.iter().flat_map(|frame| frame.claims.iter().flatten()).flat_map(|claim| match &claim.body {
        Body::Scans(batch) => &batch.stamps[..],
        _ => &[],
    })
}

/// The caller must run it in a transaction.
pub(crate) async fn write(
    store: &Store,
    shapes: &mut Shapes,
    frames: &[Frame],
    snapshot_is_old: bool,
) -> anyhow::Result<Committed> {
    // Records, alarms and outages are compared across all lanes of a gateway, so they need its lock too.
    let goes_beyond_its_lane = |claim: &Claim| match &claim.body {
        Body::Scans(batch) => !batch.stamps.is_empty(),
        body => matches!(body, Body::Alarm(_) | Body::Outage(_)),
    };
    let locking = frames.iter().filter(|frame| frame.claims.iter().flatten().any(goes_beyond_its_lane));
    locks::lock_gateways(store, locking.map(|frame| frame.gateway_id).collect::<Vec<_>>()).await?;
    let keys = frames.iter().flat_map(|own| own.claims.iter().map(|claim| (own.identity_id, lane_of(claim))));
    let (keys, gateways) = (keys.collect(), Vec::from_iter(frames.iter().map(|frame| frame.gateway_id)));
    let (mut lanes, horizons) = lanes::lock(store, shapes, &keys, &gateways).await?;
    let (mut writes, mut committed) = (Writes::default(), Committed::default());
    for frame in frames {
        let horizon = horizons.of(frame.gateway_id);
        let is_unknown = |lane: &LaneId| !lanes.contains_key(&(frame.identity_id, *lane));
        let unknown = frame.claims.iter().map(lane_of).filter(is_unknown);
        let needs: BTreeSet<RunId> = unknown.filter(|_| !frame.unannounced).map(|lane| lane.run).collect();
        for claim in frame.claims.iter().filter(|_| needs.is_empty()) {
            match lanes.get_mut(&(frame.identity_id, lane_of(claim))) {
                Some(lane) => writes.settle(lane, claim, horizon),
                None => writes.quarantine_orphan(frame.identity_id, claim, horizon.now),
            }
        }
        if let Some((why, payload)) = &frame.unreadable {
            writes.quarantine(frame.identity_id, None, why, payload.clone(), horizon.now);
        }
        committed.needs.push(needs);
    }

    let mut known = records::known(store, &writes.records, &horizons).await?;
    writes.deduplicate(&mut known, &horizons);
    records::note_arrivals(store, &known).await?;
    retention::count_records(store, &writes.scans, &writes.expired, horizons.now).await?;
    committed.repeated = writes.repeated;
    let remade = record_minutes::remake(store, &writes.scans, &horizons).await?;
    writes.minutes.extend(remade);
    let added = copy::write(store, &writes.scans).await?;
    committed.readings = added.values().map(|lane| lane.readings).sum();
    for lane in lanes.values_mut().filter(|lane| lane.sends_no_minutes && lane.grid.period > 0) {
        let (minutes, oldest) =
            (recount::ended_minutes(store, lane).await?, horizons.of(lane.gateway_id).minutes);
        writes.minutes.extend(minutes.into_iter().filter(|row| row.minute.0 >= oldest));
    }
    alarms::apply(store, &writes.alarms).await?;
    rows::upsert_outages(store, &writes.outages).await?;
    let totals = Vec::from_iter(writes.totals.values());
    // These are sent together to save round trips. The server runs them in this order.
    let (_, _, _, _, _, _, quarantined) = tokio::try_join!(
        append::readings(store, &writes.scans),
        latest::update(store, &writes.scans, snapshot_is_old),
        lanes::update(store, lanes.values(), &added),
        rows::insert_minutes(store, &writes.minutes),
        rows::insert_gaps(store, &writes.gaps),
        rows::upsert_totals(store, &totals),
        rows::insert_quarantined(store, &writes.quarantine),
    )?;
    let oldest_hour = hours::note(store, &writes.scans, &writes.minutes).await?;
    committed.has_old_hours = oldest_hour.is_some_and(|hour| hour.0 < horizons.now - 65 * MINUTE);
    committed.quarantined = quarantined;
    committed.left_out = left_out(store, frames, &lanes, &writes).await?;
    Ok(committed)
}

/// Counts the records that `writes` does not store, and returns a reply for each frame with the totals of its lanes.
async fn left_out(
    store: &Store,
    frames: &[Frame],
    lanes: &Lanes,
    writes: &Writes<'_>,
) -> Result<Vec<Reply>, Error> {
    let mut new: BTreeMap<i64, [i64; 2]> =
        lanes.values().filter(|lane| lane.grid.period == 0).map(|lane| (lane.id, [0, 0])).collect();
    let mut count = |lane_id, kind: usize, records| {
        new.get_mut(&lane_id).into_iter().for_each(|own| own[kind] += records)
    };
    let unreadable = writes.gaps.iter().filter(|gap| gap.reason == i16::from(Reason::QUARANTINED.0));
    unreadable.for_each(|gap| count(gap.lane_id, 0, gap.end_slot - gap.first_slot));
    writes.refused.iter().for_each(|(lane_id, _)| count(*lane_id, 0, 1));
    writes.expired.iter().for_each(|record| count(record.lane_id, 1, 1));
    let totals = left_out::add(store, &new).await?;
    let reasons: BTreeMap<i64, &String> =
        writes.refused.iter().map(|(lane_id, why)| (*lane_id, why)).collect();
    let reply = |frame: &Frame| {
        let mut reply = Reply::default();
        let own: BTreeSet<LaneId> =
            frame.claims.iter().take_while(|_| !totals.is_empty()).map(lane_of).collect();
        for id in own {
            let Some(lane) = lanes.get(&(frame.identity_id, id)) else { continue };
            let Some(total) = totals.get(&lane.id) else { continue };
            reply.left_out.push(LeftOut { lane: id.number, ..*total });
            reply.why = reasons.get(&lane.id).map_or(reply.why, |why| clip(why, 200));
        }
        reply
    };
    Ok(frames.iter().map(reply).collect())
}
