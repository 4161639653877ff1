//! Keeps the newest cell of each column of a layout. It goes by event time, so a backlog never replaces newer values.

use std::collections::BTreeMap;

use gapless_model::cell::CellState;
use gapless_model::time::MINUTE;
use postgres_types::{FromSql, ToSql};

use super::scans::Scans;
use super::types::Time;
use super::{Result, Store};

#[derive(Clone, Debug, Default, PartialEq, FromSql, ToSql)]
#[postgres(name = "latest")]
pub(crate) struct LatestRow {
    pub layout_id: i32,
    pub times: Vec<Time>,
    pub delays: Vec<i32>,
    pub estimated: Vec<bool>,
    pub values: Vec<Option<f64>>,
    pub states: Vec<u8>,
    pub texts: Vec<Option<String>>,
    pub integers: Vec<Option<i64>>,
    /// If true, `scan` may have newer cells, and the views look for them there.
    pub behind: bool,
}

/// Whether some session's snapshot is so old that it keeps many dead versions of each row. On a busy server, a hundred
/// transactions pass during any query, so its time counts too.
pub(crate) async fn is_snapshot_old(store: &Store) -> Result<bool> {
    let sql = "select exists (select from pg_stat_activity
                              where age(backend_xmin) > 100 and coalesce(datname = current_database(), true)
                                and coalesce(xact_start < now() - interval '3 s', true))
                   or exists (select from pg_replication_slots where age(xmin) > 100)";
    store.value(sql, &[]).await
}

/// Updates the rows that were left `behind` for devices that have sent nothing since.
pub(crate) async fn catch_up(store: &Store) -> Result<()> {
    let work = async {
        let sql = "select array(select layout_id from gapless_store.latest where behind for no key update skip locked)";
        let layouts: Vec<i32> = store.value(sql, &[]).await?;
        let sql = r#"update gapless_store.latest set (times, delays, estimated, "values", states, texts, integers, behind)
                       = (select times, delays, estimated, "values", states, texts, integers, false from gapless_store.caught_up(latest))
                     where layout_id = any ($1)"#;
        store.execute_unless_empty(sql, &layouts).await.map(drop)
    };
    store.atomically(work).await
}

/// While `snapshot_is_old`, a row is rewritten only once for each minute of new scans.
pub(crate) async fn update(store: &Store, scans: &[Scans<'_>], snapshot_is_old: bool) -> Result<()> {
    let scans: Vec<_> = scans.iter().filter(|scans| scans.has_rows()).collect();
    if scans.is_empty() {
        return Ok(());
    }
    // The time of each layout's newest scan that lacks no cell. A row that is no newer need not be read.
    let mut whole = BTreeMap::<i32, Option<Time>>::new();
    for scans in &scans {
        let is_whole =
            |scan: &usize| CellState::highest(&scans.batch.states[scans.batch.cells(*scan)]).is_stored();
        let newest = whole.entry(scans.layout_id).or_default();
        *newest =
            scans.range.clone().next_back().filter(is_whole).map(|scan| Time(scans.time(scan))).max(*newest);
    }
    let (layouts, whole): (Vec<_>, Vec<_>) = whole.into_iter().unzip();
    let sql = "select layout_id, case when (whole >= all (times)) is not true then latest end,
                      case when behind then (select max(time) from unnest(times) as time) end
               from unnest($1::int[], $2::timestamptz[]) as new (layout_id, whole) join gapless_store.latest using (layout_id)
               order by layout_id for no key update of latest";
    let (mut rows, mut written) = (BTreeMap::new(), BTreeMap::<i32, Time>::new());
    for row in store.query(sql, &[&layouts, &whole]).await? {
        let (layout_id, old): (i32, Option<LatestRow>) = (row.get(0), row.try_get(1)?);
        let old = old.unwrap_or(LatestRow { layout_id, ..LatestRow::default() });
        match row.get(2) {
            Some(time) => drop(written.insert(layout_id, time)),
            None => drop(rows.insert(layout_id, (old, false))),
        }
    }
    let is_due = |scans: &&&Scans| {
        let Some(Time(written)) = written.get(&scans.layout_id) else { return false };
        let can_wait = |scan| (written + 1..written + MINUTE).contains(&scans.time(scan));
        !snapshot_is_old || !scans.range.clone().all(can_wait)
    };
    let due: Vec<i32> = scans.iter().filter(is_due).map(|scans| scans.layout_id).collect();
    if !due.is_empty() {
        // A statement of its own, so that it sees what the last holder of the lock has stored.
        let sql =
            "select gapless_store.caught_up(latest) from gapless_store.latest where layout_id = any ($1)";
        for row in store.column::<LatestRow>(sql, &[&due]).await? {
            rows.insert(row.layout_id, (row, true));
        }
    }
    // Newest first, so that the older ones are mostly passed over.
    for scans in scans.iter().rev() {
        if let Some((row, changed)) = rows.get_mut(&scans.layout_id) {
            *changed |= row.merge(scans);
        }
    }
    let changed = rows.into_values().filter(|(_, changed)| *changed);
    let changed =
        Vec::from_iter(changed.map(|(row, _)| LatestRow { behind: snapshot_is_old, ..row.compacted() }));
    let sql = r#"update gapless_store.latest
                 set (times, delays, estimated, "values", states, texts, integers, behind)
                   = (new.times, new.delays, new.estimated, new.values, new.states, new.texts, new.integers, new.behind)
                 from unnest($1::gapless_store.latest[]) as new where latest.layout_id = new.layout_id"#;
    store.execute_unless_empty(sql, &changed).await.map(drop)
}

impl LatestRow {
    /// Returns whether anything changed.
    pub(crate) fn merge(&mut self, scans: &Scans) -> bool {
        let (batch, width) = (&*scans.batch, scans.batch.width);
        if let Some(scan) = scans.range.clone().next_back().filter(|_| batch.stamps.is_empty()) {
            let last = Time(scans.time(scan));
            if !self.times.is_empty() && self.times.iter().all(|time| *time > last) {
                return false;
            }
            if let Some(values) =
                scans.plain_values(scan).filter(|_| self.times.iter().all(|time| *time <= last))
            {
                (self.times, self.delays, self.estimated) =
                    (vec![last], vec![scans.delay(scan)], vec![scans.is_estimated(scan)]);
                (self.values, self.states) = (values.map(Some).collect(), vec![CellState::GOOD.0; width]);
                return true;
            }
        }
        spread(&mut self.times, width);
        spread(&mut self.delays, width);
        spread(&mut self.estimated, width);
        self.values.resize(width, None);
        self.states.resize(width, CellState::ABSENT.0);
        self.texts.resize(width, None);
        self.integers.resize(width, None);
        let mut changed = false;
        for column in 0..width {
            let mut stored =
                scans.range.clone().filter(|scan| batch.states[scan * width + column].is_stored());
            let newest = if batch.stamps.is_empty() {
                stored.next_back()
            } else {
                stored.max_by_key(|scan| scans.time(*scan))
            };
            let Some(scan) = newest else { continue };
            let (cell, time) = (scan * width + column, Time(scans.time(scan)));
            if time < self.times[column] {
                continue;
            }

            (self.times[column], self.delays[column], self.estimated[column]) =
                (time, scans.delay(scan), scans.is_estimated(scan));
            (self.values[column], self.integers[column]) =
                (scans.value(scan, column), scans.integer(scan, column));
            self.states[column] = batch.states[cell].0;
            self.texts[column] = batch.texts_in(cell..cell + 1).first().map(|(_, text)| text.clone());
            changed = true;
        }
        changed
    }

    /// The row is rewritten many times a second, so what is the same for all columns is kept once.
    pub(crate) fn compacted(mut self) -> Self {
        fold(&mut self.times);
        fold(&mut self.delays);
        fold(&mut self.estimated);
        self.texts.truncate(self.texts.iter().rposition(Option::is_some).map_or(0, |last| last + 1));
        self.integers.truncate(self.integers.iter().rposition(Option::is_some).map_or(0, |last| last + 1));
        self
    }
}

fn spread<T: Copy + Default>(items: &mut Vec<T>, width: usize) {
    items.resize(width, items.first().copied().unwrap_or_default());
}

fn fold<T: PartialEq>(items: &mut Vec<T>) {
    if items.iter().all(|item| *item == items[0]) {
        items.truncate(1);
    }
}
