//! The statistics of a minute. The agent makes them from every reading, shipped or not; after a crash the
//! ingester makes those of the open minute from stored rows, with this same code.

use serde::{Deserialize, Serialize};

use crate::cell::Quality;

/// One tag over a part of a minute. The fields are the body format `MINUTE_V1`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Tally {
    /// All readings, whatever their quality.
    pub count: u32,
    pub nan: u32,
    pub invalid: u32,
    /// The good readings that are numbers. The fields below are about these, and 0 when there are none.
    pub good: u32,
    pub min: f64,
    pub max: f64,
    pub first: f64,
    pub last: f64,
    /// The sum times [`SHRINK`].
    shrunk_sum: f64,
}

/// A power of two, so it costs no precision. It keeps the sum of the largest floats finite.
const SHRINK: f64 = 1.0 / (1u64 << 32) as f64;

impl Tally {
    /// `value` is NaN for text.
    #[inline]
    pub fn add(&mut self, quality: Quality, value: f64) {
        self.count += 1;
        match quality {
            Quality::NAN => self.nan += 1,
            Quality::INVALID => self.invalid += 1,
            Quality::GOOD if value.is_finite() => {
                if self.good == 0 {
                    (self.min, self.max, self.first) = (value, value, value);
                }
                self.good += 1;
                self.min = self.min.min(value);
                self.max = self.max.max(value);
                self.last = value;
                self.shrunk_sum += value * SHRINK;
            }
            _ => {}
        }
    }

    pub fn mean(&self) -> Option<f64> {
        (self.good > 0).then(|| (self.shrunk_sum / f64::from(self.good) / SHRINK).max(self.min).min(self.max))
    }

    /// Whether a tally from the wire could have come from [`Tally::add`] over `slots` scans.
    pub fn is_possible(&self, slots: u64) -> bool {
        let judged = u64::from(self.nan) + u64::from(self.invalid) + u64::from(self.good);
        judged <= self.count.into()
            && u64::from(self.count) <= slots.min(i32::MAX as u64)
            && [self.min, self.max, self.first, self.last, self.shrunk_sum].iter().all(|x| x.is_finite())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_good_numbers_enter_the_statistics() {
        let mut tally = Tally::default();
        for (quality, value) in [
            (Quality::NAN, f64::NAN),
            (Quality::GOOD, 4.0),
            (Quality::INVALID, f64::INFINITY),
            (Quality::GOOD, -2.0),
            (Quality::UNCERTAIN, 99.0),
            (Quality::GOOD, 1.0),
        ] {
            tally.add(quality, value);
        }
        assert_eq!((tally.count, tally.nan, tally.invalid, tally.good), (6, 1, 1, 3));
        assert_eq!([tally.min, tally.max, tally.first, tally.last], [-2.0, 4.0, 4.0, 1.0]);
        assert_eq!(tally.mean(), Some(1.0));
        assert!(tally.is_possible(6) && !tally.is_possible(5));
    }

    #[test]
    fn the_mean_of_a_constant_is_that_constant() {
        for value in [230.1, 0.1, f64::MAX, 5e-324] {
            let mut tally = Tally::default();
            (0..600).for_each(|_| tally.add(Quality::GOOD, value));
            assert_eq!(tally.mean(), Some(value));
        }
    }
}
