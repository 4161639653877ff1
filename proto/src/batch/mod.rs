//! Scans of one lane in consecutive slots. A batch can be cut and joined without knowing its layout.

mod bytes;
mod codec;
mod coder;
mod counts;
mod form;
mod planes;
pub(crate) mod values;

use std::ops::Range;

use gapless_model::alarm::EventTime;
use gapless_model::cell::{CellState, Fault};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Batch {
    /// Columns in each scan.
    pub width: usize,
    /// For each scan, the microseconds from its slot's time to the device's reply.
    pub delays: Vec<u32>,
    /// The state of each cell, one scan after the other.
    pub states: Vec<CellState>,
    /// The value of each cell, in the order of `states`. It is 0 for text, and for cells that are not stored.
    pub raw: Vec<u64>,
    /// The stored text cells, by their index in `states`, in that order.
    pub texts: Vec<(u32, String)>,
    /// Each fault, with the columns in which it failed cells.
    pub faults: Vec<(Fault, Vec<u16>)>,
    /// Sorted by scan.
    pub totals: Vec<Totals>,
    /// In a lane without a period each scan is a record, and has a stamp. For the values of a record's cells, see
    /// [`Column::takes_any_value`](gapless_model::layout::Column::takes_any_value).
    pub stamps: Vec<Stamp>,
}

/// The time and id that identify a pushed or replayed record.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Stamp {
    pub time: EventTime,
    pub id: Option<String>,
    /// Set if the agent could not check `max_skew`, because it did not know the time. It holds when the record
    /// arrived, in microseconds after the lane's origin, and how far the record's own time may be from that.
    pub unchecked_skew: Option<(i64, i64)>,
}

/// How many NaN and invalid readings a lane has had, up to and including one scan. There is one for each second in
/// which the counts changed, so the count in a window is the difference of two of them.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Totals {
    pub scan: u32,
    /// One count for each column, up to the last column whose count is not 0.
    pub nan: Vec<Count>,
    pub invalid: Vec<Count>,
}

/// The NaN readings of a column, or its invalid ones.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Count {
    pub total: u64,
    /// The part of `total` that came since the lane's last [`Totals`].
    pub new: u32,
}

impl Batch {
    pub fn new(width: usize) -> Self {
        Self { width, ..Self::default() }
    }

    pub fn scans(&self) -> usize {
        self.delays.len()
    }

    /// The indexes of one scan's cells.
    pub fn cells(&self, scan: usize) -> Range<usize> {
        scan * self.width..(scan + 1) * self.width
    }

    /// The text cells among `cells`.
    pub fn texts_in(&self, cells: Range<usize>) -> &[(u32, String)] {
        let before = |cell: usize| self.texts.partition_point(|(index, _)| (*index as usize) < cell);
        &self.texts[before(cells.start)..before(cells.end)]
    }

    pub fn note_fault(&mut self, fault: &Fault, columns: impl IntoIterator<Item = u16>) {
        let index = self.faults.iter().position(|(known, _)| known == fault).unwrap_or_else(|| {
            self.faults.push((fault.clone(), Vec::new()));
            self.faults.len() - 1
        });
        let known = &mut self.faults[index].1;
        known.extend(columns);
        known.sort_unstable();
        known.dedup();
    }

    /// Adds some scans of a batch of the same width.
    pub fn append(&mut self, other: &Self, scans: Range<usize>) {
        let cells = scans.start * other.width..scans.end * other.width;
        let (own_scans, own_cells) = (self.scans() as u32, self.states.len() as u32);
        let texts = other.texts_in(cells.clone()).iter();
        self.texts.extend(texts.map(|(cell, text)| (cell - cells.start as u32 + own_cells, text.clone())));
        let totals = other.totals.iter().filter(|totals| scans.contains(&(totals.scan as usize)));
        self.totals
            .extend(totals.map(|t| Totals { scan: t.scan - scans.start as u32 + own_scans, ..t.clone() }));
        for (fault, columns) in &other.faults {
            self.note_fault(fault, columns.iter().copied());
        }
        self.stamps.extend_from_slice(other.stamps.get(scans.clone()).unwrap_or_default());
        self.delays.extend(&other.delays[scans]);
        self.states.extend(&other.states[cells.clone()]);
        self.raw.extend(&other.raw[cells]);
    }

    pub fn slice(&self, scans: Range<usize>) -> Self {
        let mut part = Self::new(self.width);
        part.append(self, scans);
        part
    }

    /// About the bytes that the batch takes in memory, which is more than its encoding takes.
    pub fn weight(&self) -> usize {
        self.states.len() * 9
            + self.delays.len() * 4
            + self
                .stamps
                .iter()
                .map(|stamp| size_of::<Stamp>() + stamp.id.as_ref().map_or(0, String::len))
                .sum::<usize>()
            + self.texts.iter().map(|(_, text)| text.len() + 32).sum::<usize>()
            + self.faults.iter().map(|(fault, columns)| fault.detail.len() + columns.len() * 2).sum::<usize>()
            + self
                .totals
                .iter()
                .map(|totals| (totals.nan.len() + totals.invalid.len()) * size_of::<Count>())
                .sum::<usize>()
    }
}
