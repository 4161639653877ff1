//! The values of the body format `SCANS_V1`.
//!
//! Only stored cells have a value. A column's first value is sent whole and the others as zigzag
//! differences, each in as few bytes as the column needs. The bytes are then sorted into planes (all lowest
//! bytes, then all second bytes, …), which puts the quiet ones side by side for zstd. The planes of the first values
//! come before those of the differences.
//!
//! Each column has a width. Its low four bits are the size of the first value, and its high four that of a difference.

use std::ops::Range;

use gapless_model::cell::CellState;

use super::Batch;
use super::bytes::{bytes_needed, unzigzag, zigzag};

/// Calls `visit` with the shift and the numbers of each piece of each plane, in the order of the format.
/// The numbers lie column after column, and `counts` says how many each has.
#[inline(always)]
fn each_plane(counts: &[usize], widths: &[u8], mut visit: impl FnMut(u8, Range<usize>)) {
    let (firsts, differences) =
        widths.iter().fold((0, 0), |(a, b), width| (a.max(width & 15), b.max(width >> 4)));
    for plane in 0..firsts {
        let mut start = 0;
        for (&count, &width) in counts.iter().zip(widths) {
            if count > 0 && width & 15 > plane {
                visit(plane * 8, start..start + 1);
            }
            start += count;
        }
    }
    for plane in 0..differences {
        let mut start = 0;
        for (&count, &width) in counts.iter().zip(widths) {
            if count > 1 && width >> 4 > plane {
                visit(plane * 8, start + 1..start + count);
            }
            start += count;
        }
    }
}

fn planes_length(counts: &[usize], widths: &[u8]) -> usize {
    let stored = counts.iter().zip(widths).filter(|(count, _)| **count > 0);
    stored.map(|(count, width)| usize::from(width & 15) + (count - 1) * usize::from(width >> 4)).sum()
}

/// Returns the widths and the planes.
pub(super) fn encode(batch: &Batch) -> (Vec<u8>, Vec<u8>) {
    let mut numbers = Vec::with_capacity(batch.raw.len());
    let (mut counts, mut widths) = (vec![0; batch.width], vec![0; batch.width]);
    for column in 0..batch.width {
        let (start, mut previous, mut difference_bits) = (numbers.len(), None, 0);
        for cell in (0..batch.scans()).map(|scan| scan * batch.width + column) {
            if batch.states[cell].is_stored() {
                let raw = batch.raw[cell];
                numbers.push(previous.replace(raw).map_or(raw, |previous: u64| {
                    let difference = zigzag(raw.wrapping_sub(previous) as i64);
                    difference_bits |= difference;
                    difference
                }));
            }
        }
        counts[column] = numbers.len() - start;
        widths[column] =
            bytes_needed(numbers.get(start).copied().unwrap_or(0)) | bytes_needed(difference_bits) << 4;
    }
    let (mut planes, mut filled) = (vec![0; planes_length(&counts, &widths)], 0);
    each_plane(&counts, &widths, |shift, piece| {
        for number in &numbers[piece] {
            planes[filled] = (number >> shift) as u8;
            filled += 1;
        }
    });
    (widths, planes)
}

/// The raw value of each cell, or `None` if the planes do not fill the stored cells. `states` must have whole scans.
pub(super) fn decode(widths: &[u8], planes: &[u8], states: &[CellState]) -> Option<Vec<u64>> {
    let (width, scans) = (widths.len(), states.len() / widths.len());
    let mut counts = vec![0; width];
    for scan in states.chunks(width) {
        counts.iter_mut().zip(scan).for_each(|(count, state)| *count += usize::from(state.is_stored()));
    }
    if widths.iter().any(|width| width & 15 > 8 || width >> 4 > 8)
        || planes_length(&counts, widths) != planes.len()
    {
        return None;
    }
    let (mut numbers, mut taken) = (vec![0u64; counts.iter().sum()], 0);
    each_plane(&counts, widths, |shift, piece| {
        for number in &mut numbers[piece] {
            *number |= u64::from(planes[taken]) << shift;
            taken += 1;
        }
    });
    // This is the usual live batch: one scan in which every cell is stored.
    if scans == 1 && numbers.len() == width {
        return Some(numbers);
    }
    let mut raw = vec![0; states.len()];
    let mut numbers = numbers.into_iter();
    for column in (0..width).filter(|column| counts[*column] > 0) {
        let mut previous = None;
        let stored = (0..scans).map(|scan| scan * width + column).filter(|cell| states[*cell].is_stored());
        for (cell, number) in stored.zip(&mut numbers) {
            raw[cell] =
                previous.map_or(number, |previous: u64| previous.wrapping_add_signed(unzigzag(number)));
            previous = Some(raw[cell]);
        }
    }
    Some(raw)
}
