//! The hours that are rolled up, so that a long span is quick to ask about. See `views/hours.sql`.

use std::collections::BTreeSet;

use gapless_model::time::{HOUR, floor};

use super::locks::{LOCKS, ROLL_UP_LOCK};
use super::rows::MinuteRow;
use super::scans::Scans;
use super::types::Time;
use super::{Result, Store};

/// The most hours of a layout in one transaction.
const HOURS_AT_ONCE: i32 = 48;

/// Marks the hours of new rows as stale. It belongs in the transaction that stores them, after all its other writes.
/// Returns the start of the oldest.
pub(crate) async fn note(store: &Store, scans: &[Scans<'_>], minutes: &[MinuteRow]) -> Result<Option<Time>> {
    let mut hours = BTreeSet::from_iter(minutes.iter().map(|row| (row.layout_id, floor(row.minute.0, HOUR))));
    for scans in scans {
        let mut last = None;
        let own = scans.range.clone().map(|scan| floor(scans.time(scan), HOUR));
        hours.extend(
            own.filter(|hour| last.replace(*hour) != Some(*hour)).map(|hour| (scans.layout_id, hour)),
        );
    }
    if hours.is_empty() {
        return Ok(None);
    }
    let (layouts, hours): (Vec<_>, Vec<_>) =
        hours.into_iter().map(|(layout, hour)| (layout, Time(hour))).unzip();
    store.run("select gapless_store.note_hours($1, $2)", &[&layouts, &hours]).await?;
    Ok(hours.into_iter().min())
}

/// Rolls up some finished hours. Returns whether there were any.
pub(crate) async fn roll_up(store: &Store) -> Result<bool> {
    let sql = "select case when pg_try_advisory_xact_lock($1, $2) then gapless_store.roll_up($3) > 0 else false end";
    store.value(sql, &[&LOCKS, &ROLL_UP_LOCK, &HOURS_AT_ONCE]).await
}

/// Gives the last minutes of subscriptions their means by time, which the views otherwise work out at each query.
pub(crate) async fn weigh_recent(store: &Store) -> Result<()> {
    let sql = "select gapless_store.weigh_recent() where pg_try_advisory_xact_lock($1, $2)";
    store.run(sql, &[&LOCKS, &ROLL_UP_LOCK]).await
}
