//! Makes the minutes of pushed and replayed records anew, so that the order of their arrival does not matter.
//! The caller holds the gateways' locks.

use std::collections::BTreeMap;

use gapless_model::tally::{Accrual, Tally};
use gapless_model::time::{MINUTE, floor};
use tokio_postgres::Row;

use super::layouts::Shape;
use super::recount::{add_cells, add_row};
use super::retention::Horizons;
use super::rows::MinuteRow;
use super::scans::Scans;
use super::types::Time;
use super::{Result, Store};

/// A minute with this many readings of a tag is continued from its statistics.
/// Reading all its rows in each transaction would cost the square of a fast device's rate.
const MANY: i32 = 200;

/// A record that is about to be stored.
struct New<'a> {
    time: i64,
    scans: &'a Scans<'a>,
    scan: usize,
}

impl New<'_> {
    fn minute(&self) -> Time {
        Time(floor(self.time, MINUTE))
    }
}

/// Deletes the minutes that get new records, and returns what is to take their place. Call it before `scans` are written.
pub(crate) async fn remake(
    store: &Store,
    scans: &[Scans<'_>],
    horizons: &Horizons,
) -> Result<Vec<MinuteRow>> {
    let mut by_layout = BTreeMap::<i32, Vec<New>>::new();
    for scans in scans.iter().filter(|scans| scans.grid.period == 0) {
        let oldest = horizons.of(scans.gateway_id).minutes;
        let rows = scans.range.clone().filter(|scan| scans.has_row(*scan));
        let new = rows.map(|scan| New { time: scans.time(scan), scans, scan });
        by_layout.entry(scans.layout_id).or_default().extend(new.filter(|new| new.minute().0 >= oldest));
    }
    by_layout.retain(|_, new| !new.is_empty());
    if by_layout.is_empty() {
        return Ok(Vec::new());
    }
    by_layout.values_mut().for_each(|new| new.sort_by_key(|new| new.time));
    let mut begun = begun_minutes(store, &by_layout).await?;
    // What a counter or a bit has accrued depends on the order of all its readings.
    begun.retain(|layout_id, row| {
        let first = &by_layout[layout_id][0];
        row.until.0 < first.time
            || first.scans.shape.layout.columns.iter().all(|column| column.accrual() == Accrual::None)
    });
    let mut stored = stored_rows(store, &by_layout, &begun).await?;
    let mut rows = Vec::new();
    for (layout_id, new) in &by_layout {
        let (stored, mut begun) = (stored.remove(layout_id).unwrap_or_default(), begun.remove(layout_id));
        let mut stored = &stored[..];
        for new in by_minute(new) {
            let own;
            (own, stored) =
                stored.split_at(stored.partition_point(|row| time_of(row) < new[0].minute().0 + MINUTE));
            rows.push(count(new, own, begun.take()));
        }
    }
    let (layouts, minutes): (Vec<i32>, Vec<Time>) =
        rows.iter().map(|row| (row.layout_id, row.minute)).unzip();
    let sql =
        "select gapless_store.delete_rows('minute', 'minute', $1, min(at), max(at) + interval '1 min', $2)
               from unnest($2::timestamptz[]) as at";
    store.run(sql, &[&layouts, &minutes]).await?;
    Ok(rows)
}

/// For each layout, the stored minute of its first new record, if that can be continued.
async fn begun_minutes(
    store: &Store,
    by_layout: &BTreeMap<i32, Vec<New<'_>>>,
) -> Result<BTreeMap<i32, MinuteRow>> {
    let (layouts, times): (Vec<i32>, Vec<Time>) =
        by_layout.iter().map(|(id, new)| (*id, Time(new[0].time))).unzip();
    let (first, last) = (times.iter().min(), times.iter().max());
    let params: super::Params = &[&layouts, &times, &first, &last, &MANY];
    let rows = store.column::<MinuteRow>(sql!("records/begun_minutes"), params).await?;
    Ok(rows.into_iter().map(|row| (row.layout_id, row)).collect())
}

fn by_minute<'a, 'b>(new: &'a [New<'b>]) -> impl Iterator<Item = &'a [New<'b>]> {
    new.chunk_by(|a, b| a.minute() == b.minute())
}

fn time_of(row: &Row) -> i64 {
    row.get::<_, Time>(2).0
}

/// For each layout, the rows of the minutes that get new records, oldest first. Of a begun minute it has only those
/// from the first new record on.
async fn stored_rows(
    store: &Store,
    by_layout: &BTreeMap<i32, Vec<New<'_>>>,
    begun: &BTreeMap<i32, MinuteRow>,
) -> Result<BTreeMap<i32, Vec<Row>>> {
    let (mut layouts, mut starts, mut rows) = (Vec::new(), Vec::new(), BTreeMap::<i32, Vec<Row>>::new());
    for (layout_id, new) in by_layout {
        for first in by_minute(new).map(|new| &new[0]) {
            match begun.get(layout_id).filter(|row| row.minute == first.minute()) {
                Some(row) if row.until.0 < first.time => continue,
                Some(_) => starts.push(Time(first.time)),
                None => starts.push(first.minute()),
            }
            layouts.push(*layout_id);
        }
    }
    if let (Some(first), Some(last)) = (starts.iter().min(), starts.iter().max()) {
        for row in store.query(sql!("records/recount"), &[&layouts, &starts, first, last]).await? {
            rows.entry(row.get(4)).or_default().push(row);
        }
    }
    Ok(rows)
}

/// Adds the records of one minute and its stored rows to `tallies`, in the order of their times.
fn tally(mut tallies: Vec<Tally>, shape: &Shape, new: &[New], stored: &[Row]) -> Vec<Tally> {
    tallies.resize(shape.scalings.len(), Tally::default());
    let mut stored = stored.iter().peekable();
    for &New { time, scans, scan } in new {
        while let Some(row) = stored.next_if(|row| time_of(row) <= time) {
            add_row(&mut tallies, shape, row);
        }
        let states = scans.batch.states[scans.batch.cells(scan)].iter().enumerate();
        add_cells(&mut tallies, shape, states.map(|(column, state)| (*state, scans.value(scan, column))));
    }
    stored.for_each(|row| add_row(&mut tallies, shape, row));
    tallies
}

/// Makes the minute of `new`. `stored` has all its other rows, or with `begun` those that are no earlier than `new`.
fn count(new: &[New], stored: &[Row], begun: Option<MinuteRow>) -> MinuteRow {
    let (shape, last) = (&new[0].scans.shape, &new[new.len() - 1]);
    let tallies = match begun.as_ref().map(MinuteRow::tallies) {
        None => tally(Vec::new(), shape, new, stored),
        Some(before) if stored.is_empty() => tally(before, shape, new, &[]),
        Some(before) => {
            // The late records may be a tag's first or last reading. The other statistics take any order.
            let (old_end, new_end) =
                (tally(Vec::new(), shape, &[], stored), tally(Vec::new(), shape, new, stored));
            let mut tallies = tally(before.clone(), shape, new, &[]);
            for (column, own) in
                tallies.iter_mut().enumerate().filter(|(column, _)| new_end[*column].good > 0)
            {
                own.last = new_end[column].last;
                if before.get(column).is_none_or(|before| before.good == old_end[column].good) {
                    own.first = new_end[column].first;
                }
            }
            tallies
        }
    };
    MinuteRow {
        minute: last.minute(),
        layout_id: last.scans.layout_id,
        until: Time(stored.last().map_or(last.time, |row| time_of(row).max(last.time))),
        estimated: begun.is_some_and(|row| row.estimated)
            || stored.iter().any(|row| row.get(3))
            || new.iter().any(|new| new.scans.is_estimated(new.scan)),
        ..MinuteRow::of(&tallies)
    }
}
