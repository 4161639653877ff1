//! Stores a gateway's status, which says which slots it still holds. An unsettled slot outside them is lost for good.

use std::collections::HashMap;

use anyhow::Result;
use futures_util::future::join_all;
use gapless_model::limits::{MAX_NAME, MAX_NOTE, MAX_SLOT, clip};
use gapless_model::slots::Slots;
use gapless_model::time::{DAY, Grid, SECOND};
use gapless_proto::claim::RunId;
use gapless_proto::wire;

use super::identities::Identity;
use super::runs::{plausible, possible_slots};
use super::types::{Multirange, Time};
use super::{Store, alarms, locks, own_alarms, upgrades};

#[derive(Default)]
pub struct Reported {
    /// Runs that must be announced first. If there are any, nothing was stored.
    pub need_runs: Vec<RunId>,
    /// Another run with this key is alive too, and that was not known a minute ago.
    pub clash: bool,
}

/// The slots of a lane that may still arrive.
pub fn held_slots(lane: &wire::LaneState) -> Slots {
    let range = |pair: &[u64]| pair[0].min(MAX_SLOT)..pair[0].saturating_add(pair[1]).min(MAX_SLOT);
    let ranges = lane.held.chunks_exact(2).take(64).map(range);
    ranges.chain(lane.open.then_some(lane.scheduled.min(MAX_SLOT)..MAX_SLOT)).collect()
}

/// A status, and who has sent it.
pub(crate) struct Report<'a> {
    pub identity: &'a Identity,
    pub request: &'a wire::Request,
    pub status: &'a wire::Status,
}

/// Stores the statuses of different gateways in the caller's transaction. Their statements are sent together, so many
/// take no more round trips than one.
pub(crate) async fn report_all(store: &Store, reports: &[Report<'_>]) -> Result<Vec<Reported>> {
    let ids = Vec::from_iter(reports.iter().map(|report| report.identity.id));
    locks::lock_gateways(store, Vec::from_iter(reports.iter().map(|report| report.identity.gateway_id)))
        .await?;
    store
        .run("select from gapless_store.card where id = any ($1) order by id for no key update", &[&ids])
        .await?;
    let sql = "select from gapless_store.lane where card_id = any ($1) and not finished order by id for no key update";
    store.run(sql, &[&ids]).await?;
    // All must end before the transaction does, or a statement of one could run after the rollback for another.
    join_all(Vec::from_iter(reports.iter().map(|own| report(store, own)))).await.into_iter().collect()
}

async fn report(store: &Store, &Report { identity, request, status }: &Report<'_>) -> Result<Reported> {
    let (gateway_id, identity_id) = (identity.gateway_id, identity.id);
    let ids: Vec<i64> = status.runs.iter().map(|run| run.id as i64).collect();
    let sql = "select id, revision, sequence from gapless_store.run where card_id = $1 and id = any ($2)";
    let rows = store.query(sql, &[&identity_id, &ids]).await?;
    let known: HashMap<RunId, (i64, i64)> =
        rows.iter().map(|row| (row.get::<_, i64>(0) as u64, (row.get(1), row.get(2)))).collect();
    let is_stale = |run: &&wire::RunState| {
        known.get(&run.id).is_none_or(|(revision, _)| (*revision as u64) < run.revision.min(1 << 62))
    };
    let need_runs: Vec<RunId> = status.runs.iter().filter(is_stale).map(|run| run.id).take(16).collect();
    let Some(&(_, sequence)) = known.get(&request.session).filter(|_| need_runs.is_empty()) else {
        return Ok(Reported { need_runs, clash: false });
    };

    // A status that was overtaken, or is replayed, changes nothing. Runs before those that it names are forgotten.
    let order = [sequence, request.counter.min(1 << 62) as i64];
    let oldest = known.values().map(|(_, sequence)| *sequence).min().unwrap_or(sequence);
    let sql = sql!("status/note_runs");
    let (session, now) = (request.session as i64, plausible(status.now));
    let runs = store.column(sql, &[&identity_id, &ids, &oldest, &&order[..], &session, &now]).await?;
    let lost = update_lanes(store, identity_id, &runs, status).await?;
    if lost > 0 {
        own_alarms::raise_lost(store, gateway_id, lost).await?;
    }
    if update_identity(store, identity_id, &order, status).await? {
        // The gateway forgets a refusal with its next config, and a rollback must still know of it.
        if let Some(config) = status.config.as_ref().filter(|config| !config.refused.is_empty()) {
            let sql = "update gapless_store.assignment set refused = true where (gateway_id, hash) = ($1, $2) and not refused";
            store.execute(sql, &[&gateway_id, &config.refused]).await?;
        }
        upgrades::note(store, gateway_id, status).await?;
        own_alarms::note_volatile(store, gateway_id, status.volatile).await?;
        alarms::clear_orphans(store, gateway_id, &status.alarm_rules, now).await?;
    }

    // Runs follow one another, so two that overlap mean that two agents have the same key.
    let sql = sql!("status/note_clash");
    Ok(Reported { need_runs, clash: store.execute(sql, &[&identity_id, &session, &now]).await? > 0 })
}

/// Returns how many slots now turn out to be gone although they were acknowledged.
async fn update_lanes(store: &Store, identity_id: i32, runs: &[i64], status: &wire::Status) -> Result<i64> {
    let vague: Vec<i64> = status.runs.iter().filter(|run| run.holds_all).map(|run| run.id as i64).collect();
    let mut named = HashMap::new();
    for run in &status.runs {
        named.extend(run.lanes.iter().map(|lane| ((run.id as i64, i64::from(lane.number)), lane)));
    }
    let sql = "select id, run_id, number, origin, period from gapless_store.lane
               where card_id = $1 and not finished and run_id = any ($2) and run_id <> all ($3)";
    let (mut ids, mut scheduled, mut safe, mut held, mut finished) =
        (Vec::<i64>::new(), vec![], vec![], vec![], vec![]);
    for row in store.query(sql, &[&identity_id, &runs, &vague]).await? {
        let lane = named.get(&(row.get(1), row.get(2)));
        let grid = Grid { origin: row.get::<_, Time>(3).0, period: row.get(4) };
        let possible = possible_slots(grid, crate::clock::latest());
        ids.push(row.get(0));
        scheduled.push(lane.map_or(0, |lane| lane.scheduled.min(possible)) as i64);
        safe.push(lane.map_or(0, |lane| lane.safe.min(possible)) as i64);
        held.push(Multirange(lane.copied().map(held_slots).unwrap_or_default()));
        finished.push(lane.is_none());
    }
    let sql = sql!("status/update_lanes");
    Ok(store.column::<i64>(sql, &[&ids, &scheduled, &safe, &held, &finished]).await?.iter().sum())
}

/// Returns whether this is the newest status.
async fn update_identity(store: &Store, id: i32, order: &[i64], status: &wire::Status) -> Result<bool> {
    let config = status.config.clone().unwrap_or_default();
    let (upgrade, usage) = (status.upgrade.as_ref(), status.usage.as_ref());
    let params: super::Params = &[
        &id,
        &order,
        &status.interval.clamp(SECOND / 10, DAY),
        &clip(&status.version, MAX_NAME),
        &clip(&status.target, MAX_NAME),
        &status.capabilities.iter().take(64).map(|name| clip(name, MAX_NAME)).collect::<Vec<_>>(),
        &(status.devices.min(1 << 30) as i32),
        &(status.devices_up.min(status.devices).min(1 << 30) as i32),
        &(status.backlog_bytes.min(1 << 62) as i64),
        &status.clock_skew.clamp(-1 << 60, 1 << 60),
        &config.running.get(..16).unwrap_or_default(),
        &config.refused.get(..16).unwrap_or_default(),
        &clip(&config.why, 4 * MAX_NOTE),
        &upgrade.map(|upgrade| clip(&upgrade.package, MAX_NAME)),
        &upgrade.is_some_and(|upgrade| upgrade.on_trial),
        &upgrade.map_or(0, |upgrade| upgrade.fetched_percent.min(100) as i32),
        &usage.map(|usage| usage.bytes.min(1 << 62) as i64),
        &usage.map(|usage| usage.budget.min(1 << 62) as i64),
        &usage.map(|usage| usage.readings_wait),
    ];
    Ok(store.execute(sql!("status/update_identity"), params).await? > 0)
}
