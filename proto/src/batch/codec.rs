//! The body format `SCANS_V1`.
//!
//! Only stored cells have a value. A column's first value is sent whole and the others as zigzag
//! differences, each in as few bytes as the column needs. The bytes are then sorted into planes (all lowest
//! bytes, then all second bytes, …), which puts the quiet ones side by side for zstd.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};

use super::counts::Counts;
use super::{Batch, Count, Totals};
use crate::cell::{CellState, Fault};
use crate::frame::DecodeError::{self, Malformed};
use crate::limits::{MAX_COLUMNS, MAX_NOTE, MAX_TEXT};

#[derive(Serialize, Deserialize)]
struct Body<'a> {
    delays: Cow<'a, [u32]>,
    /// A byte a column: the bytes of its first value (low half) and of its differences (high half).
    #[serde(serialize_with = "as_bytes")]
    widths: &'a [u8],
    /// Runs of equal states, column after column.
    states: Vec<(CellState, u32)>,
    /// The planes of the first values, then those of the differences.
    #[serde(serialize_with = "as_bytes")]
    planes: &'a [u8],
    texts: Cow<'a, [(u32, String)]>,
    faults: Cow<'a, [(Fault, Vec<u16>)]>,
    /// The scan, its NaN counts and its invalid ones.
    totals: Vec<(u32, Counts, Counts)>,
}

/// The same bytes as serde's own way, which takes them one by one.
pub(super) fn as_bytes<S: serde::Serializer>(bytes: &[u8], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_bytes(bytes)
}

/// Where a column's numbers are in the list of all, and the bytes that each of them takes.
#[derive(Clone, Copy)]
struct Run {
    start: usize,
    count: usize,
    bytes: u8,
}

/// The first values of the columns and their differences, from how many values each column has.
fn runs(counts: &[usize], widths: &[u8]) -> [Vec<Run>; 2] {
    let (mut firsts, mut differences, mut start) = (Vec::new(), Vec::new(), 0);
    for (&count, &width) in counts.iter().zip(widths).filter(|(count, _)| **count > 0) {
        firsts.push(Run { start, count: 1, bytes: width & 15 });
        if count > 1 {
            differences.push(Run { start: start + 1, count: count - 1, bytes: width >> 4 });
        }
        start += count;
    }
    [firsts, differences]
}

/// Calls `visit` with the shift and the numbers of each piece of each plane, in the order of the format.
fn each_plane(runs: &[Vec<Run>; 2], mut visit: impl FnMut(u8, std::ops::Range<usize>)) {
    for group in runs {
        for plane in 0..group.iter().map(|run| run.bytes).max().unwrap_or(0) {
            for run in group.iter().filter(|run| run.bytes > plane) {
                visit(plane * 8, run.start..run.start + run.count);
            }
        }
    }
}

pub(super) fn bytes_needed(bits: u64) -> u8 {
    (u64::BITS - bits.leading_zeros()).div_ceil(8) as u8
}

impl Batch {
    pub(crate) fn encode(&self, out: Vec<u8>) -> Vec<u8> {
        let mut numbers = Vec::with_capacity(self.raw.len());
        let (mut counts, mut widths) = (Vec::with_capacity(self.width), Vec::with_capacity(self.width));
        let mut states: Vec<(CellState, u32)> = Vec::new();
        for column in 0..self.width {
            let (start, mut previous, mut difference_bits) = (numbers.len(), None, 0);
            for cell in (0..self.scans()).map(|scan| scan * self.width + column) {
                let state = self.states[cell];
                match states.last_mut() {
                    Some((last, length)) if *last == state => *length += 1,
                    _ => states.push((state, 1)),
                }
                if state.is_stored() {
                    let raw = self.raw[cell];
                    numbers.push(previous.replace(raw).map_or(raw, |previous: u64| {
                        let difference = raw.wrapping_sub(previous) as i64;
                        let zigzag = ((difference << 1) ^ (difference >> 63)) as u64;
                        difference_bits |= zigzag;
                        zigzag
                    }));
                }
            }
            counts.push(numbers.len() - start);
            widths.push(
                bytes_needed(numbers.get(start).copied().unwrap_or(0)) | bytes_needed(difference_bits) << 4,
            );
        }
        let mut planes = Vec::with_capacity(numbers.len() * 4);
        each_plane(&runs(&counts, &widths), |shift, piece| {
            planes.extend(numbers[piece].iter().map(|number| (number >> shift) as u8));
        });
        let body = Body {
            delays: Cow::Borrowed(&self.delays),
            widths: &widths,
            states,
            planes: &planes,
            texts: Cow::Borrowed(&self.texts),
            faults: Cow::Borrowed(&self.faults),
            totals: self
                .totals
                .iter()
                .map(|totals| (totals.scan, Counts::encode(&totals.nan), Counts::encode(&totals.invalid)))
                .collect(),
        };
        postcard::to_extend(&body, out).expect("writing to a vector cannot fail")
    }

    /// `cells_left` is what the frame may still unpack to; this batch's cells are taken from it.
    pub(crate) fn decode(bytes: &[u8], cells_left: &mut usize) -> Result<Self, DecodeError> {
        let body: Body = postcard::from_bytes(bytes)?;
        let (width, scans) = (body.widths.len(), body.delays.len());
        if !(1..=MAX_COLUMNS).contains(&width) || body.widths.iter().any(|w| w & 15 > 8 || w >> 4 > 8) {
            return Err(Malformed("a batch with impossible columns"));
        }
        let cells = width.saturating_mul(scans);
        *cells_left = cells_left.checked_sub(cells).ok_or(Malformed("more cells than a frame may have"))?;
        if body.states.iter().map(|(_, length)| u64::from(*length)).sum::<u64>() != cells as u64 {
            return Err(Malformed("a batch whose states do not fill its scans"));
        }

        let mut states = vec![CellState::ABSENT; cells];
        let mut counts = vec![0; width];
        let (mut column, mut scan) = (0, 0);
        for &(state, length) in &body.states {
            for _ in 0..length {
                states[scan * width + column] = state;
                counts[column] += usize::from(state.is_stored());
                (column, scan) = if scan + 1 == scans { (column + 1, 0) } else { (column, scan + 1) };
            }
        }

        let runs = runs(&counts, body.widths);
        if runs.iter().flatten().map(|run| run.count * usize::from(run.bytes)).sum::<usize>()
            != body.planes.len()
        {
            return Err(Malformed("a batch whose values do not fill its cells"));
        }
        let mut numbers = vec![0u64; counts.iter().sum()];
        let mut planes = body.planes.iter();
        each_plane(&runs, |shift, piece| {
            numbers[piece]
                .iter_mut()
                .zip(&mut planes)
                .for_each(|(number, byte)| *number |= u64::from(*byte) << shift);
        });

        let mut raw = vec![0; cells];
        let mut numbers = numbers.into_iter();
        for column in 0..width {
            let mut previous = None;
            let stored =
                (0..scans).map(|scan| scan * width + column).filter(|cell| states[*cell].is_stored());
            for (cell, number) in stored.zip(&mut numbers) {
                let difference = (number >> 1) ^ (number & 1).wrapping_neg();
                raw[cell] = previous.map_or(number, |previous: u64| previous.wrapping_add(difference));
                previous = Some(raw[cell]);
            }
        }

        let totals = body.totals.iter().map(|(scan, nan, invalid)| {
            Some(Totals { scan: *scan, nan: nan.decode(cells_left)?, invalid: invalid.decode(cells_left)? })
        });
        let batch = Self {
            width,
            delays: body.delays.into_owned(),
            states,
            raw,
            texts: body.texts.into_owned(),
            faults: body.faults.into_owned(),
            totals: totals
                .collect::<Option<_>>()
                .ok_or(Malformed("NaN counts that are garbled, or too many"))?,
            stamps: Vec::new(),
        };
        batch.check().map_err(Malformed)?;
        Ok(batch)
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
