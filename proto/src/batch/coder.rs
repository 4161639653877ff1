//! The two streams of the body format `SCANS_V2`: flags in an adaptive binary range code, and plain bits.
//!
//! zstd cannot do this job, since it spends a whole code on each byte and a table on each block.

use std::hint::select_unpredictable;

/// The odds of one kind of flag, learnt from those before it in the frame.
#[derive(Clone, Copy)]
pub(super) struct Odds {
    /// The chance of `true`, out of 65,536.
    chance: u16,
    seen: u8,
}

impl Default for Odds {
    fn default() -> Self {
        Self { chance: 1 << 15, seen: 0 }
    }
}

impl Odds {
    /// By the flags seen: the first move the odds most, so that even a small frame gains.
    const SHIFTS: [u8; 32] = {
        let (mut shifts, mut seen) = ([0; 32], 0);
        while seen < shifts.len() {
            shifts[seen] = (seen + 1).ilog2() as u8 + 1;
            seen += 1;
        }
        shifts
    };

    #[inline(always)]
    fn learn(&mut self, flag: bool) {
        let shift = Self::SHIFTS[usize::from(self.seen % 32)];
        let (up, down) = (self.chance + (!self.chance >> shift), self.chance - (self.chance >> shift));
        (self.chance, self.seen) = (select_unpredictable(flag, up, down), (self.seen + 1).min(31));
    }
}

/// The interval that the flags so far have left, without the leading words that its ends share.
struct Interval {
    low: u64,
    high: u64,
}

impl Default for Interval {
    fn default() -> Self {
        Self { low: 0, high: u64::MAX }
    }
}

impl Interval {
    /// The highest number that stands for `true`. It is below `high`.
    #[inline(always)]
    fn middle(&self, odds: Odds) -> u64 {
        self.low + ((self.high - self.low) >> 16) * u64::from(odds.chance)
    }

    #[inline(always)]
    fn narrow(&mut self, middle: u64, flag: bool) {
        self.low = select_unpredictable(flag, self.low, middle + 1);
        self.high = select_unpredictable(flag, middle, self.high);
    }

    #[inline(always)]
    fn take_shared_word(&mut self) -> Option<u32> {
        let word = (self.low >> 32) as u32;
        ((self.low ^ self.high) >> 32 == 0).then(|| {
            (self.low, self.high) = (self.low << 32, self.high << 32 | 0xFFFF_FFFF);
            word
        })
    }
}

/// A writer returns the value that it is given. A reader ignores that, and returns what it has read. So one function
/// describes a format for both, and they cannot disagree.
pub(super) trait Coder {
    fn flag(&mut self, odds: &mut Odds, flag: bool) -> bool;

    /// The lowest `count` bits of `value`. `count` is at most 64.
    fn bits(&mut self, count: u32, value: u64) -> u64;
}

#[inline(always)]
fn lowest(count: u32, value: u64) -> u64 {
    value & u64::MAX.unbounded_shr(64 - count)
}

#[derive(Default)]
pub(super) struct Writer {
    interval: Interval,
    flags: Vec<u8>,
    bits: Vec<u8>,
    /// Bits that do not fill a word yet, and how many they are.
    pending: (u64, u32),
}

impl Coder for Writer {
    #[inline(always)]
    fn flag(&mut self, odds: &mut Odds, flag: bool) -> bool {
        self.interval.narrow(self.interval.middle(*odds), flag);
        odds.learn(flag);
        while let Some(word) = self.interval.take_shared_word() {
            self.flags.extend_from_slice(&word.to_be_bytes());
        }
        flag
    }

    #[inline(always)]
    fn bits(&mut self, count: u32, value: u64) -> u64 {
        let (value, (word, filled)) = (lowest(count, value), self.pending);
        self.pending = (word | value << filled, filled + count);
        if filled + count >= 64 {
            self.bits.extend_from_slice(&self.pending.0.to_le_bytes());
            self.pending = (value.unbounded_shr(64 - filled), filled + count - 64);
        }
        value
    }
}

impl Writer {
    /// Returns the flags and the bits.
    pub(super) fn finish(mut self) -> (Vec<u8>, Vec<u8>) {
        // Followed by zeros, the bytes of `high` up to the first that differs lie within the interval.
        let Interval { low, high } = self.interval;
        self.flags.extend(&high.to_be_bytes()[..=(low ^ high).leading_zeros() as usize / 8]);
        self.bits.extend(&self.pending.0.to_le_bytes()[..self.pending.1.div_ceil(8) as usize]);
        (self.flags, self.bits)
    }
}

/// It reads zeros beyond the end of either stream.
pub(super) struct Reader<'a> {
    interval: Interval,
    /// The eight bytes of `flags` before `flags_read`.
    code: u64,
    flags: &'a [u8],
    flags_read: usize,
    bits: &'a [u8],
    bits_read: usize,
}

#[inline(always)]
fn padded<const N: usize>(bytes: &[u8], start: usize) -> [u8; N] {
    #[cold]
    fn at_the_end<const N: usize>(rest: &[u8]) -> [u8; N] {
        std::array::from_fn(|index| rest.get(index).copied().unwrap_or(0))
    }
    let rest = bytes.get(start..).unwrap_or_default();
    rest.first_chunk().copied().unwrap_or_else(|| at_the_end(rest))
}

impl<'a> Reader<'a> {
    pub(super) fn new(flags: &'a [u8], bits: &'a [u8]) -> Self {
        let code = u64::from_be_bytes(padded(flags, 0));
        Self { interval: Interval::default(), code, flags, flags_read: 8, bits, bits_read: 0 }
    }

    pub(super) fn has_passed_the_end(&self) -> bool {
        self.flags_read > self.flags.len() + 7 || self.bits_read > self.bits.len() * 8
    }
}

impl Coder for Reader<'_> {
    #[inline(always)]
    fn flag(&mut self, odds: &mut Odds, _: bool) -> bool {
        let middle = self.interval.middle(*odds);
        let flag = self.code <= middle;
        self.interval.narrow(middle, flag);
        odds.learn(flag);
        while self.interval.take_shared_word().is_some() {
            self.code = self.code << 32 | u64::from(u32::from_be_bytes(padded(self.flags, self.flags_read)));
            self.flags_read += 4;
        }
        flag
    }

    #[inline(always)]
    fn bits(&mut self, count: u32, _: u64) -> u64 {
        let (start, skipped) = (self.bits_read / 8, self.bits_read % 8);
        self.bits_read += count as usize;
        lowest(count, (u128::from_le_bytes(padded(self.bits, start)) >> skipped) as u64)
    }
}

#[test]
fn flags_and_bits_come_back_and_likely_flags_cost_little() {
    let mut rng = fastrand::Rng::with_seed(1);
    for length in (0..300).chain([100_000]) {
        let one_in = if length < 300 { rng.u32(1..100) } else { 100 };
        let items =
            Vec::from_iter((0..length).map(|_| (rng.u32(..one_in) == 0, rng.u32(..=64), rng.u64(..))));
        let (mut writer, mut odds) = (Writer::default(), Odds::default());
        for &(flag, count, value) in &items {
            writer.flag(&mut odds, flag);
            writer.bits(count, value);
        }
        let (flags, bits) = writer.finish();
        let (mut reader, mut odds) = (Reader::new(&flags, &bits), Odds::default());
        for &(flag, count, value) in &items {
            assert_eq!((reader.flag(&mut odds, false), reader.bits(count, 0)), (flag, lowest(count, value)));
        }
        assert!(!reader.has_passed_the_end());
        reader.bits(8, 0);
        assert!(reader.has_passed_the_end());
        // One in a hundred has an entropy of 0.081 bits.
        assert!(flags.len() < 1200, "{}", flags.len());
    }
}
