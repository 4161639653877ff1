//! The body of a batch. Its two formats differ only in the values: see [`planes`] and [`values`](super::values).

use std::borrow::Cow;

use gapless_model::cell::{CellState, Fault};
use gapless_model::decode::DecodeError::{self, Malformed};
use gapless_model::limits::{MAX_COLUMNS, MAX_NOTE, MAX_TEXT};
use serde::{Deserialize, Serialize};

use super::bytes::Bytes;
use super::counts::Counts;
use super::values::{ValueReader, ValueWriter};
use super::{Batch, Count, Totals, planes};

/// In `SCANS_V1`, `columns` has the width of each and `values` the planes. `SCANS_V2` has only the number of columns.
#[derive(Serialize, Deserialize)]
struct Body<'a, Columns, Values> {
    delays: Cow<'a, [u32]>,
    columns: Columns,
    /// Runs of equal states, column after column.
    states: Vec<(CellState, u32)>,
    values: Values,
    texts: Cow<'a, [(u32, String)]>,
    faults: Cow<'a, [(Fault, Vec<u16>)]>,
    /// The index of a scan, its NaN counts and its invalid counts.
    totals: Vec<(u32, Counts, Counts)>,
}

impl<Columns, Values> Body<'_, Columns, Values> {
    /// The state of each cell.
    fn states(&self, width: usize, cells_left: &mut usize) -> Result<Vec<CellState>, DecodeError> {
        if !(1..=MAX_COLUMNS).contains(&width) {
            return Err(Malformed("a batch with impossible columns"));
        }
        let (scans, cells) = (self.delays.len(), width.saturating_mul(self.delays.len()));
        *cells_left = cells_left.checked_sub(cells).ok_or(Malformed("more cells than a frame may have"))?;
        if self.states.iter().map(|(_, length)| u64::from(*length)).sum::<u64>() != cells as u64 {
            return Err(Malformed("a batch whose states do not fill its scans"));
        }
        if let [(state, _)] = self.states[..] {
            return Ok(vec![state; cells]);
        }
        let (mut states, mut column, mut scan) = (vec![CellState::ABSENT; cells], 0, 0);
        for &(state, length) in &self.states {
            for _ in 0..length {
                states[scan * width + column] = state;
                (column, scan) = if scan + 1 == scans { (column + 1, 0) } else { (column, scan + 1) };
            }
        }
        Ok(states)
    }

    /// `values` gives the raw value of each cell.
    fn into_batch(
        self,
        width: usize,
        cells_left: &mut usize,
        values: impl FnOnce(&[CellState]) -> Option<Vec<u64>>,
    ) -> Result<Batch, DecodeError> {
        let states = self.states(width, cells_left)?;
        let raw = values(&states).ok_or(Malformed("a batch whose values do not fill its cells"))?;
        let totals = self.totals.iter().map(|(scan, nan, invalid)| {
            Some(Totals { scan: *scan, nan: nan.decode(cells_left)?, invalid: invalid.decode(cells_left)? })
        });
        let batch = Batch {
            width,
            totals: totals
                .collect::<Option<_>>()
                .ok_or(Malformed("NaN counts that are garbled, or too many"))?,
            delays: self.delays.into_owned(),
            states,
            raw,
            texts: self.texts.into_owned(),
            faults: self.faults.into_owned(),
            stamps: Vec::new(),
        };
        batch.check().map_err(Malformed)?;
        Ok(batch)
    }
}

impl Batch {
    fn state_runs(&self) -> Vec<(CellState, u32)> {
        match self.states.as_slice() {
            [first, rest @ ..] if rest.iter().all(|state| state == first) => {
                vec![(*first, self.states.len() as u32)]
            }
            states => {
                let mut runs: Vec<(CellState, u32)> = Vec::new();
                for column in 0..self.width {
                    for &state in states.iter().skip(column).step_by(self.width) {
                        match runs.last_mut() {
                            Some((last, length)) if *last == state => *length += 1,
                            _ => runs.push((state, 1)),
                        }
                    }
                }
                runs
            }
        }
    }

    fn encode_with(&self, columns: impl Serialize, values: impl Serialize, out: Vec<u8>) -> Vec<u8> {
        let counts =
            |totals: &Totals| (totals.scan, Counts::encode(&totals.nan), Counts::encode(&totals.invalid));
        let body = Body {
            delays: Cow::Borrowed(&self.delays),
            columns,
            states: self.state_runs(),
            values,
            texts: Cow::Borrowed(&self.texts),
            faults: Cow::Borrowed(&self.faults),
            totals: self.totals.iter().map(counts).collect(),
        };
        postcard::to_extend(&body, out).expect("writing to a vector cannot fail")
    }

    /// It is in `SCANS_V2` if there is a writer for the values.
    pub(crate) fn encode(&self, values: Option<&mut ValueWriter>, out: Vec<u8>) -> Vec<u8> {
        let Some(values) = values else {
            let (widths, planes) = planes::encode(self);
            return self.encode_with(Bytes(&widths), Bytes(&planes), out);
        };
        values.write(self);
        self.encode_with(self.width as u32, (), out)
    }

    /// `cells_left` is how many more cells the frame may unpack to. This batch's cells are subtracted from it.
    pub(crate) fn decode(
        bytes: &[u8],
        values: Option<&mut ValueReader>,
        cells_left: &mut usize,
    ) -> Result<Self, DecodeError> {
        let Some(values) = values else {
            let body: Body<&[u8], &[u8]> = postcard::from_bytes(bytes)?;
            let (widths, planes) = (body.columns, body.values);
            return body
                .into_batch(widths.len(), cells_left, |states| planes::decode(widths, planes, states));
        };
        let body: Body<u32, ()> = postcard::from_bytes(bytes)?;
        let width = body.columns as usize;
        body.into_batch(width, cells_left, |states| values.read(width, states))
    }

    fn check(&self) -> Result<(), &'static str> {
        let is_column = |column: &u16| usize::from(*column) < self.width;
        let text_fits = |(cell, text): &(u32, String)| {
            (*cell as usize) < self.states.len() && text.len() <= MAX_TEXT && !text.contains('\0')
        };
        let totals_fit = |totals: &Totals| {
            let is_possible = |count: &Count| u64::from(count.new) <= count.total && count.total <= 1 << 62;
            let fit = |counts: &[Count]| counts.len() <= self.width && counts.iter().all(is_possible);
            (totals.scan as usize) < self.scans() && fit(&totals.nan) && fit(&totals.invalid)
        };
        if !self.texts.iter().all(text_fits) || !self.texts.is_sorted_by(|a, b| a.0 < b.0) {
            Err("a text that is too long, has a NUL or is out of place")
        } else if !self
            .faults
            .iter()
            .all(|(fault, columns)| fault.detail.len() <= MAX_NOTE && columns.iter().all(is_column))
        {
            Err("a fault that is too long or out of place")
        } else if !self.totals.iter().all(totals_fit) || !self.totals.is_sorted_by(|a, b| a.scan < b.scan) {
            Err("NaN counts that are out of place")
        } else {
            Ok(())
        }
    }
}
