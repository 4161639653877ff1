//! The newest cell of each column of a layout, merged by event time, so a backlog never turns it back.

use std::collections::BTreeMap;

use gapless_proto::cell::CellState;
use postgres_types::{FromSql, ToSql};
use tokio_postgres::Error;

use super::Store;
use super::types::Time;
use crate::intake::settle::Scans;

#[derive(Clone, Debug, Default, PartialEq, FromSql, ToSql)]
#[postgres(name = "latest")]
pub struct LatestRow {
    pub layout_id: i32,
    pub times: Vec<Time>,
    pub delays: Vec<i32>,
    pub estimated: Vec<bool>,
    pub values: Vec<Option<f64>>,
    pub states: Vec<u8>,
    pub texts: Vec<Option<String>>,
    pub integers: Vec<Option<i64>>,
}

pub async fn update(store: &Store, scans: &[Scans<'_>]) -> Result<(), Error> {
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
    let sql = "select layout_id, case when (whole >= all (times)) is not true then latest end
               from unnest($1::int[], $2::timestamptz[]) as new (layout_id, whole) join gapless_store.latest using (layout_id)
               order by layout_id for no key update of latest";
    let mut rows = BTreeMap::new();
    for row in store.query(sql, &[&layouts, &whole]).await? {
        let (layout_id, old): (i32, Option<LatestRow>) = (row.get(0), row.try_get(1)?);
        rows.insert(layout_id, (old.unwrap_or(LatestRow { layout_id, ..LatestRow::default() }), false));
    }
    // Newest first, so that the older ones are mostly passed over.
    for scans in scans.iter().rev() {
        if let Some((row, changed)) = rows.get_mut(&scans.layout_id) {
            *changed |= row.merge(scans);
        }
    }
    let changed: Vec<_> =
        rows.into_values().filter(|(_, changed)| *changed).map(|(row, _)| row.compacted()).collect();
    let sql = r#"update gapless_store.latest
                 set (times, delays, estimated, "values", states, texts, integers)
                   = (new.times, new.delays, new.estimated, new.values, new.states, new.texts, new.integers)
                 from unnest($1::gapless_store.latest[]) as new where latest.layout_id = new.layout_id"#;
    store.execute_unless_empty(sql, &changed).await.map(drop)
}

impl LatestRow {
    /// Returns whether anything changed.
    pub fn merge(&mut self, scans: &Scans) -> bool {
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
            let Some(scan) = newest else {
                continue;
            };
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
    pub fn compacted(mut self) -> Self {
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
