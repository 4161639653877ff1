//! The values of the body format `SCANS_V2`. All batches of a frame share two [streams](super::coder), so each gains
//! from the odds that those before it have learnt.
//!
//! They go column by column. A column has its NaN cells, each as "like the last" or whole. For its other stored cells
//! it has a [`Form`], the first number, and the differences. Nothing here may change without a new body format.

use gapless_model::cell::{CellState, Quality};

use super::Batch;
use super::bytes::{unzigzag, zigzag};
use super::coder::{Coder, Odds, Reader, Writer};
use super::form::Form;

const NAN: CellState = CellState::stored(Quality::NAN);
/// How many of a first number's bits after its highest are coded with odds.
const LIKELY_BITS: u32 = 2;

/// The odds of a number's length in bits.
type Lengths = [Odds; 12];

/// A number's length in unary, then its bits after the highest.
#[inline(always)]
fn unsigned(coder: &mut impl Coder, odds: &mut Lengths, number: u64) -> u64 {
    let mut length = 0;
    while length < 64 && coder.flag(&mut odds[length.min(11) as usize], number >> length != 0) {
        length += 1;
    }
    if length == 0 { 0 } else { 1 << (length - 1) | coder.bits(length - 1, number) }
}

/// The lowest `count` bits, highest first, each with odds that depend on those before it.
#[inline(always)]
fn tree(coder: &mut impl Coder, odds: &mut [Odds], count: u32, value: u64) -> u64 {
    let mut node = 1;
    for bit in (0..count).rev() {
        node = 2 * node + usize::from(coder.flag(&mut odds[node], value >> bit & 1 == 1));
    }
    (node - (1 << count)) as u64
}

/// A small number that is often the same as the last, or near it.
#[derive(Clone, Copy, Default)]
struct Trend {
    last: u16,
    is_same: Odds,
    falls: Odds,
    distance: Lengths,
}

impl Trend {
    #[inline(always)]
    fn code(&mut self, coder: &mut impl Coder, value: u16) -> u16 {
        if !coder.flag(&mut self.is_same, value == self.last) {
            self.code_change(coder, value);
        }
        self.last
    }

    fn code_change(&mut self, coder: &mut impl Coder, value: u16) {
        let falls = self.last > 0 && coder.flag(&mut self.falls, value < self.last);
        let distance = unsigned(coder, &mut self.distance, value.abs_diff(self.last).wrapping_sub(1).into());
        let distance = (distance as u16).wrapping_add(1);
        self.last = if falls { self.last.wrapping_sub(distance) } else { self.last.wrapping_add(distance) };
    }
}

/// What the differences of a column have in common. What is left of each is its residue.
#[derive(Default)]
struct Pattern {
    /// What a steady counter or clock adds in each scan.
    step: i64,
    /// The low bits that are zero in all residues.
    shift: u32,
    /// The share of residues that are zero: 0 for none, up to [`Pattern::ALL_ZERO`].
    zeros: usize,
    /// The low bits of a residue that are noise.
    noise: u32,
}

impl Pattern {
    const ALL_ZERO: usize = 7;

    fn of(numbers: &[i64]) -> Self {
        let (count, difference) = (numbers.len() - 1, |at: usize| numbers[at + 1].wrapping_sub(numbers[at]));
        // In a short column a common step or shift is mostly chance.
        let is_long = count >= 4;
        let [first, middle, last] = [0, count / 2, count - 1].map(difference);
        let step = if is_long && (middle == first || middle == last) { middle } else { 0 };
        let (mut bits, mut lengths, mut others) = (0, 0, 0);
        for residue in (0..count).map(|at| difference(at).wrapping_sub(step)) {
            bits |= residue;
            lengths += u64::BITS - residue.unsigned_abs().leading_zeros();
            others += u32::from(residue != 0);
        }
        if others == 0 {
            return Self { step, zeros: Self::ALL_ZERO, ..Self::default() };
        }
        let shift = if is_long { bits.trailing_zeros() } else { 0 };
        let zeros =
            if others as usize == count { 0 } else { (count / others as usize).ilog2().min(5) as usize + 1 };
        Self { step, shift, zeros, noise: (lengths / others).saturating_sub(shift + 1) }
    }
}

/// What has been learnt about the columns of one form.
#[derive(Clone, Copy, Default)]
struct OfForm {
    is_next_same: Odds,
    next: [Odds; Form::COUNT],
    /// Of a first number: its length, or a float's sign and exponent.
    head: Trend,
    noise: Trend,
}

#[derive(Default)]
struct Model {
    form: Form,
    of_form: [OfForm; Form::COUNT],
    /// By the length of a first number.
    high_bits: [[Odds; 1 << LIKELY_BITS]; 24],
    is_negative: Odds,
    nan: u64,
    is_same_nan: Odds,
    step: Lengths,
    shift: Lengths,
    zeros: [Odds; 8],
    /// By the pattern's `zeros`.
    is_zero: [Odds; 8],
    /// For residues without noise, and with it.
    residue: [Lengths; 2],
}

impl Model {
    fn nan(&mut self, coder: &mut impl Coder, raw: u64) -> u64 {
        if !coder.flag(&mut self.is_same_nan, raw == self.nan) {
            let is_long = coder.bits(1, u64::from(raw >> 32 != 0));
            self.nan = coder.bits(32 << is_long, raw);
        }
        self.nan
    }

    #[inline(always)]
    fn form(&mut self, coder: &mut impl Coder, form: Form) -> Form {
        let before = &mut self.of_form[usize::from(self.form.code())];
        if !coder.flag(&mut before.is_next_same, form == self.form) {
            self.form = Form::from_code(tree(coder, &mut before.next, 4, form.code().into()) as u8);
        }
        self.form
    }

    #[inline(always)]
    fn first(&mut self, coder: &mut impl Coder, number: i64) -> i64 {
        let head = &mut self.of_form[usize::from(self.form.code())].head;
        if let Form::F32 | Form::F64 = self.form {
            let (bits, mantissa) = (number as u64, if self.form == Form::F32 { 23 } else { 52 });
            let head = u64::from(head.code(coder, (bits >> mantissa) as u16));
            return (head << mantissa | coder.bits(mantissa, bits)) as i64;
        }
        let size = number.unsigned_abs();
        let length = u32::from(head.code(coder, (u64::BITS - size.leading_zeros()) as u16)).min(64);
        let Some(rest) = length.checked_sub(1) else { return 0 };
        let is_negative = coder.flag(&mut self.is_negative, number < 0);
        let (odds, low) = (&mut self.high_bits[rest.min(23) as usize], rest.saturating_sub(LIKELY_BITS));
        let size =
            (1 << rest | tree(coder, odds, rest - low, size >> low) << low | coder.bits(low, size)) as i64;
        if is_negative { size.wrapping_neg() } else { size }
    }

    /// Its form and its first number.
    #[inline(always)]
    fn begin_column(&mut self, coder: &mut impl Coder, form: Form, first: i64) -> (Form, i64) {
        (self.form(coder, form), self.first(coder, first))
    }

    #[inline(always)]
    fn write_one(&mut self, writer: &mut Writer, raw: u64) {
        let (form, number) = Form::of_one(raw, self.form);
        self.begin_column(writer, form, number);
    }

    /// A reader fills in all `numbers` after the first.
    fn differences(&mut self, coder: &mut impl Coder, pattern: Pattern, numbers: &mut [i64]) {
        let step = unzigzag(unsigned(coder, &mut self.step, zigzag(pattern.step)));
        let zeros = tree(coder, &mut self.zeros, 3, pattern.zeros as u64) as usize;
        if zeros == Pattern::ALL_ZERO {
            return (1..numbers.len()).for_each(|at| numbers[at] = numbers[at - 1].wrapping_add(step));
        }
        let shift = unsigned(coder, &mut self.shift, pattern.shift.into()).min(63) as u32;
        let noise = self.of_form[usize::from(self.form.code())].noise.code(coder, pattern.noise as u16);
        let (noise, odds) = (u32::from(noise).min(63), &mut self.residue[usize::from(noise > 0)]);
        let mut last = numbers[0];
        for number in &mut numbers[1..] {
            let expected = last.wrapping_add(step);
            let residue = zigzag(number.wrapping_sub(expected) >> shift);
            last = if zeros > 0 && coder.flag(&mut self.is_zero[zeros], residue == 0) {
                expected
            } else {
                let less_one = residue.wrapping_sub(1);
                let less_one =
                    unsigned(coder, odds, less_one >> noise) << noise | coder.bits(noise, less_one);
                expected.wrapping_add(unzigzag(less_one.wrapping_add(1)) << shift)
            };
            *number = last;
        }
    }
}

/// This is the usual live batch. It has a quicker way to the same bytes.
fn is_one_good_scan(width: usize, states: &[CellState]) -> bool {
    states.len() == width && CellState::highest(states) == CellState::GOOD
}

#[derive(Default)]
pub(crate) struct ValueWriter {
    writer: Writer,
    model: Box<Model>,
}

impl ValueWriter {
    pub(crate) fn write(&mut self, batch: &Batch) {
        let (writer, model) = (&mut self.writer, &mut *self.model);
        if is_one_good_scan(batch.width, &batch.states) {
            return batch.raw.iter().for_each(|raw| model.write_one(writer, *raw));
        }
        let (mut raw, mut numbers) = (Vec::with_capacity(batch.scans()), Vec::with_capacity(batch.scans()));
        for column in 0..batch.width {
            raw.clear();
            for cell in (0..batch.scans()).map(|scan| scan * batch.width + column) {
                match batch.states[cell] {
                    NAN => _ = model.nan(writer, batch.raw[cell]),
                    state if state.is_stored() => raw.push(batch.raw[cell]),
                    _ => {}
                }
            }
            match raw[..] {
                [] => {}
                [one] => model.write_one(writer, one),
                _ => {
                    let form = Form::of_many(&raw, model.form, &mut numbers);
                    model.begin_column(writer, form, numbers[0]);
                    model.differences(writer, Pattern::of(&numbers), &mut numbers);
                }
            }
        }
    }

    /// Returns the flags and the bits.
    pub(crate) fn finish(self) -> (Vec<u8>, Vec<u8>) {
        self.writer.finish()
    }
}

pub(crate) struct ValueReader<'a> {
    reader: Reader<'a>,
    model: Box<Model>,
}

impl<'a> ValueReader<'a> {
    pub(crate) fn new(flags: &'a [u8], bits: &'a [u8]) -> Self {
        Self { reader: Reader::new(flags, bits), model: Box::default() }
    }

    /// The raw value of each cell, or `None` if the streams end too soon. `states` must have whole scans.
    pub(super) fn read(&mut self, width: usize, states: &[CellState]) -> Option<Vec<u64>> {
        let (reader, model, scans) = (&mut self.reader, &mut *self.model, states.len() / width);
        let (mut raw, mut cells, mut numbers) = (vec![0; states.len()], Vec::new(), Vec::new());
        if is_one_good_scan(width, states) {
            for raw in &mut raw {
                let (form, number) = model.begin_column(reader, Form::Integer, 0);
                *raw = form.raw(number);
            }
            return (!reader.has_passed_the_end()).then_some(raw);
        }
        for column in 0..width {
            cells.clear();
            for cell in (0..scans).map(|scan| scan * width + column) {
                match states[cell] {
                    NAN => raw[cell] = model.nan(reader, 0),
                    state if state.is_stored() => cells.push(cell),
                    _ => {}
                }
            }
            let Some(&first_cell) = cells.first() else { continue };
            let (form, first) = model.begin_column(reader, Form::Integer, 0);
            raw[first_cell] = form.raw(first);
            if cells.len() > 1 {
                numbers.clear();
                numbers.resize(cells.len(), first);
                model.differences(reader, Pattern::default(), &mut numbers);
                cells.iter().zip(&numbers).for_each(|(cell, number)| raw[*cell] = form.raw(*number));
            }
        }
        (!reader.has_passed_the_end()).then_some(raw)
    }
}
