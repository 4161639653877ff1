//! The agent counts in uptime, which never steps, and learns from the ingester what time that is.

use gapless_proto::layout::{Hash, hash};
use gapless_proto::time::{MILLISECOND, SECOND, wall_clock};
use rustix::time::{ClockId, clock_gettime};

/// An offset that is nearer than this to the ingester's is left alone, since a new one opens new lanes.
pub const TOLERANCE: i64 = 500 * MILLISECOND;

/// Microseconds since boot, time spent suspended included.
pub fn uptime() -> i64 {
    let now = clock_gettime(ClockId::Boottime);
    now.tv_sec * SECOND + now.tv_nsec / 1000
}

/// Time minus uptime by the gateway's own clock, which may be years off.
pub fn guess() -> i64 {
    wall_clock() - uptime()
}

/// Names the zero of [`uptime`]. Where it cannot be told, each start counts as a new boot.
pub fn boot() -> Hash {
    let Ok(mut id) = std::fs::read("/proc/sys/kernel/random/boot_id") else {
        return gapless_proto::seal::random();
    };
    // A container may have an uptime of its own.
    id.extend(std::fs::read("/proc/self/timens_offsets").unwrap_or_default());
    hash(&id)
}

/// Time minus uptime.
#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct Offset {
    pub micros: i64,
    /// The ingester has confirmed it.
    pub known: bool,
}

/// What one round trip says of the offset.
#[derive(Clone, Copy, Debug)]
pub struct Sample {
    offset: i64,
    uncertainty: i64,
}

impl Sample {
    /// `sent` and `answered` are uptimes; the ingester had the request from `received`, for `held_for`.
    pub fn new(sent: i64, answered: i64, received: i64, held_for: i64) -> Self {
        let on_the_way = (answered - sent - held_for).max(0);
        Self { offset: received.saturating_sub(sent + on_the_way / 2), uncertainty: on_the_way / 2 }
    }

    /// `believed` if the sample allows it, else what the sample says.
    pub fn correct(&self, believed: i64) -> i64 {
        if believed.abs_diff(self.offset) <= (TOLERANCE + self.uncertainty) as u64 {
            believed
        } else {
            self.offset
        }
    }
}

/// Decides when the offset moves.
#[derive(Debug)]
pub struct Tracker {
    offset: Offset,
    /// Samples in a row that disagree. One stray ingester or one stalled reply must not move the clock.
    against: Vec<Sample>,
}

impl Tracker {
    pub fn new(offset: Offset) -> Self {
        Self { offset, against: Vec::new() }
    }

    pub fn offset(&self) -> Offset {
        self.offset
    }

    /// Returns the sample that set or moved the offset, if one did.
    pub fn observe(&mut self, sample: Sample) -> Option<Sample> {
        if self.offset.known && sample.correct(self.offset.micros) == self.offset.micros {
            self.against.clear();
            return None;
        }
        self.against.push(sample);
        let is_sharp = sample.uncertainty <= SECOND;
        if self.against.len() < 3 && (self.offset.known || !is_sharp) {
            return None;
        }
        let best = self.against.drain(..).min_by_key(|sample| sample.uncertainty)?;
        self.offset = Offset { micros: best.correct(self.offset.micros), known: true };
        Some(best)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn says(offset: i64) -> Sample {
        Sample::new(100 * SECOND, 100 * SECOND + 50_000, 100 * SECOND + 20_000 + offset, 10_000)
    }

    #[test]
    fn a_good_guess_is_confirmed_and_a_bad_one_replaced() {
        for (truth, expected) in [(400_000, 0), (-400_000, 0), (600_000, 600_000)] {
            let mut tracker = Tracker::new(Offset { micros: 0, known: false });
            tracker.observe(says(truth));
            assert_eq!(tracker.offset(), Offset { micros: expected, known: true });
        }
    }

    #[test]
    fn a_known_offset_moves_only_after_three_samples_in_a_row() {
        let mut tracker = Tracker::new(Offset { micros: 0, known: true });
        for truth in [9, 9, 0, 9, 9] {
            assert!(tracker.observe(says(truth * SECOND)).is_none());
        }
        assert!(tracker.observe(says(9 * SECOND)).is_some());
        assert_eq!(tracker.offset().micros, 9 * SECOND);
    }
}
