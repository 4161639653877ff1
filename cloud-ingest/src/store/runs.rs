//! Stores what a gateway announces: its runs, and the lanes that they opened.

use std::collections::{BTreeSet, HashMap};

use anyhow::{Context, Result, ensure};
use gapless_model::limits::{MAX_LANES, MAX_PERIOD, MAX_SLOT, MIN_PERIOD};
use gapless_model::time::{DAY, Grid};
use gapless_proto::claim::RunId;
use gapless_proto::wire;

use super::types::{Multirange, Time, YEAR_2000};
use super::{Params, Store, layouts, plans};
use crate::clock;

/// No slot may lie further ahead of the ingester's clock.
pub const FURTHEST_AHEAD: i64 = DAY;

/// Clamps a time from a gateway to the range that the views can compute with.
pub fn plausible(time: i64) -> Time {
    Time(time.clamp(YEAR_2000, (clock::latest() + FURTHEST_AHEAD).max(YEAR_2000)))
}

/// The slots that a lane can have had by now.
pub fn possible_slots(grid: Grid, now: i64) -> u64 {
    if grid.period == 0 { MAX_SLOT } else { grid.slots_before(now + FURTHEST_AHEAD).min(MAX_SLOT) }
}

/// The lane's grid in true time.
pub fn grid_of(lane: &wire::Lane) -> Result<Grid> {
    const CENTURIES: i64 = 300 * 365 * DAY;
    let origin =
        lane.origin.checked_add(lane.offset).filter(|origin| (YEAR_2000..CENTURIES).contains(origin));
    let (number, period) = (lane.number, lane.period);
    ensure!(
        period == 0 || (MIN_PERIOD..=MAX_PERIOD).contains(&period),
        "lane {number} has an impossible period"
    );
    Ok(Grid {
        origin: origin.with_context(|| format!("lane {number} starts at an impossible time"))?,
        period,
    })
}

/// How far the agent's clock was off when it cut this lane's minutes.
pub fn minute_shift(lane: &wire::Lane) -> i64 {
    lane.offset.saturating_sub(lane.grid_offset).clamp(i64::MIN / 4, i64::MAX / 4)
}

/// The hashes of the documents that keep the runs of an announcement from being stored.
#[derive(Default)]
pub struct Blockers {
    pub missing: Vec<Vec<u8>>,
    /// Layouts that are over the limit.
    pub refused: Vec<Vec<u8>>,
}

pub(crate) async fn announce(
    store: &Store,
    identity_id: i32,
    &wire::Request { session, counter, .. }: &wire::Request,
    announce: &wire::Announce,
    max_layouts: i64,
) -> Result<Blockers> {
    // This lock serialises a gateway's announcements, whichever ingesters get them.
    store.execute("select from gapless_store.card where id = $1 for no key update", &[&identity_id]).await?;
    let refused =
        layouts::add_documents(store, (identity_id, session), &announce.documents, max_layouts).await?;
    if !refused.is_empty() {
        return Ok(Blockers { refused, ..Blockers::default() });
    }
    let lanes = announce.runs.iter().flat_map(|run| &run.lanes);
    let hashes: Vec<&[u8]> = lanes.flat_map(|lane| [&lane.layout[..], &lane.notes[..]]).collect();
    let sql = "select hash, layout.id from gapless_store.document left join gapless_store.layout using (card_id, hash)
               where card_id = $1 and hash = any ($2)";
    let rows = store.query(sql, &[&identity_id, &hashes]).await?;
    let known: HashMap<&[u8], Option<i32>> = rows.iter().map(|row| (row.get(0), row.get(1))).collect();
    // The reply asks for only a few of them, so that it passes a broker with a small packet limit.
    let missing: BTreeSet<&[u8]> = hashes.into_iter().filter(|hash| !known.contains_key(hash)).collect();
    if !missing.is_empty() {
        let room = (prost::Message::encoded_len(announce) / 40).max(4);
        return Ok(Blockers { missing: missing.into_iter().take(room).map(Into::into).collect(), refused });
    }
    if !announce.runs.is_empty() {
        let runs: Vec<i64> = announce.runs.iter().map(|run| run.id as i64).collect();
        let sql = "select from gapless_store.lane where card_id = $1 and run_id = any ($2) order by id for no key update";
        store.execute(sql, &[&identity_id, &runs]).await?;
    }
    for run in &announce.runs {
        ensure!(run.lanes.len() <= MAX_LANES, "a run has more than {MAX_LANES} lanes");
        let [id, previous] = [run.id, run.previous].map(|id| id as i64);
        let [sequence, revision, counter] =
            [run.sequence, run.revision, counter].map(|number| number.min(1 << 62) as i64);
        let [started, alive] = [run.started, run.alive_until].map(plausible);
        // A status that this request has overtaken does not name the new lanes, and would end them.
        let reported = if run.id == session { vec![sequence, counter] } else { vec![0, 0] };
        let order: Params = &[&identity_id, &id, &sequence, &previous, &revision];
        let state: Params = &[&started, &alive, &run.ended, &run.for_upgrade, &reported];
        store.run(sql!("runs/add_run"), &[order, state].concat()).await?;
        for lane in &run.lanes {
            let layout_id =
                known.get(&lane.layout[..]).copied().flatten().context("a lane's layout is not a layout")?;
            add_lane(store, identity_id, id, layout_id, lane, run.ended || run.id != session).await?;
        }
    }
    plans::add(store, identity_id, &announce.runs).await?;
    Ok(Blockers::default())
}

/// The first announcement fixes a lane's place in time; later ones add to its progress, or mark its times as
/// estimated.
async fn add_lane(
    store: &Store,
    identity_id: i32,
    run_id: i64,
    layout_id: i32,
    lane: &wire::Lane,
    run_is_over: bool,
) -> Result<()> {
    let grid = grid_of(lane)?;
    let [scheduled, safe] =
        [lane.scheduled, lane.safe].map(|slot| slot.min(possible_slots(grid, clock::latest())));
    let is_over = run_is_over || lane.retired;
    // Until a status says which slots the agent holds, any of them may still arrive.
    let held = Multirange((0..if is_over { scheduled } else { MAX_SLOT }).into());
    // An open lane's progress comes with its data and its statuses, which leave out what is about to arrive.
    let scheduled = if is_over { scheduled } else { 0 };
    let (number, origin, shift) = (i64::from(lane.number), Time(grid.origin), minute_shift(lane));
    let place: Params = &[&identity_id, &run_id, &number, &layout_id, &origin, &grid.period, &shift];
    let progress: Params =
        &[&lane.estimated, &lane.retired, &(scheduled as i64), &(safe as i64), &held, &lane.sends_no_minutes];
    if store.value(sql!("runs/add_lane"), &[place, progress].concat()).await? {
        layouts::note_use(store, identity_id, layout_id, &lane.notes, Time(grid.origin)).await?;
    }
    Ok(())
}

/// Returns a time that is earlier than every boot of this agent that the database does not know yet.
pub(crate) async fn heard_until(store: &Store, identity_id: i32, session: RunId) -> Result<Time> {
    Ok(store.value(sql!("runs/heard_until"), &[&identity_id, &(session as i64)]).await?)
}
