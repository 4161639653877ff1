//! The newest cell of each column of a layout, merged by event time, so a backlog never turns it back.

use gapless_proto::cell::CellState;
use postgres_types::{FromSql, ToSql};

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

impl LatestRow {
    /// Returns whether anything changed.
    pub fn merge(&mut self, scans: &Scans) -> bool {
        let (batch, width) = (&*scans.batch, scans.batch.width);
        spread(&mut self.times, width);
        let last = scans
            .range
            .clone()
            .next_back()
            .filter(|_| batch.stamps.is_empty())
            .map(|scan| Time(scans.time(scan)));
        if last.is_some_and(|last| self.times.iter().all(|time| *time > last)) {
            return false;
        }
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
