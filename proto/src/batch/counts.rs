//! The running counts of a batch: the byte planes of the totals, then those of the new counts.

use gapless_model::limits::MAX_COLUMNS;
use serde::{Deserialize, Serialize};

use super::Count;
use super::bytes::{as_bytes, bytes_needed};

#[derive(Serialize, Deserialize)]
pub(super) struct Counts {
    /// The low four bits are the size of each total (at least 1), and the high four the size of each new count.
    widths: u8,
    #[serde(serialize_with = "as_bytes")]
    planes: Vec<u8>,
}

impl Counts {
    pub(crate) fn encode(counts: &[Count]) -> Self {
        let (total, new) =
            counts.iter().fold((1, 0), |(total, new), count| (total | count.total, new | count.new));
        let (total, new) = (bytes_needed(total), bytes_needed(new.into()));
        let mut planes = vec![0; counts.len() * usize::from(total + new)];
        for (plane, bytes) in (0..).zip(planes.chunks_mut(counts.len().max(1))) {
            let cells = bytes.iter_mut().zip(counts);
            match u8::checked_sub(plane, total) {
                None => cells.for_each(|(byte, count)| *byte = (count.total >> (8 * plane)) as u8),
                Some(plane) => cells.for_each(|(byte, count)| *byte = (count.new >> (8 * plane)) as u8),
            }
        }
        Self { widths: total | new << 4, planes }
    }

    /// `cells_left` is how many more cells the frame may unpack to. Each count uses up one.
    pub(crate) fn decode(&self, cells_left: &mut usize) -> Option<Vec<Count>> {
        let (total, new) = (usize::from(self.widths & 15), usize::from(self.widths >> 4));
        if !(1..=8).contains(&total) || new > 4 || !self.planes.len().is_multiple_of(total + new) {
            return None;
        }
        let columns = Some(self.planes.len() / (total + new)).filter(|columns| *columns <= MAX_COLUMNS)?;
        *cells_left = cells_left.checked_sub(columns)?;
        let mut counts = vec![Count::default(); columns];
        for (plane, bytes) in self.planes.chunks(columns.max(1)).enumerate() {
            for (count, byte) in counts.iter_mut().zip(bytes) {
                match plane.checked_sub(total) {
                    None => count.total |= u64::from(*byte) << (8 * plane),
                    Some(plane) => count.new |= u32::from(*byte) << (8 * plane),
                }
            }
        }
        Some(counts)
    }
}
