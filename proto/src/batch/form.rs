//! How the body format `SCANS_V2` turns the raw values of a column into whole numbers.
//!
//! A batch does not know its columns' types, so the form is guessed from the bits. A wrong guess costs only bytes:
//! a decimal form is taken only if it gives back every bit of every value.

/// What the numbers of a column stand for.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum Form {
    /// With this and the next two, a number is the raw value.
    #[default]
    Integer,
    F32,
    F64,
    /// A float with so many decimal places, without its point.
    Decimal32(u8),
    Decimal64(u8),
}

const POWERS: [f64; 8] = [1.0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7];

impl Form {
    pub(super) const COUNT: usize = 16;

    #[inline(always)]
    pub(super) fn code(self) -> u8 {
        match self {
            Self::Integer => 0,
            Self::F32 => 1,
            Self::F64 => 2,
            Self::Decimal32(places) => 3 + places,
            Self::Decimal64(places) => 8 + places,
        }
    }

    /// `code` must be below [`COUNT`](Self::COUNT).
    #[inline(always)]
    pub(super) fn from_code(code: u8) -> Self {
        match code {
            0 => Self::Integer,
            1 => Self::F32,
            2 => Self::F64,
            3..8 => Self::Decimal32(code - 3),
            _ => Self::Decimal64(code - 8),
        }
    }

    /// IEEE 754 fixes the result of each step, so all machines agree on it.
    #[inline(always)]
    pub(super) fn raw(self, number: i64) -> u64 {
        match self {
            Self::Decimal32(places) => {
                ((number as f64 / POWERS[usize::from(places)]) as f32).to_bits().into()
            }
            Self::Decimal64(places) => (number as f64 / POWERS[usize::from(places)]).to_bits(),
            Self::Integer | Self::F32 | Self::F64 => number as u64,
        }
    }

    /// The form that the bits of a column's first value other than zero suggest. `before` is that of the last column.
    #[inline(always)]
    fn plain(raw: u64, before: Self) -> Self {
        match raw {
            // Zero is the same in all forms, and a change of form costs bits.
            0 if !matches!(before, Self::F32 | Self::F64) => before,
            0x0100_0000..=0xFFFF_FFFF => Self::F32,
            _ if (raw as i64).unsigned_abs() >> 52 != 0 => Self::F64,
            _ => Self::Integer,
        }
    }

    /// For a form of floats: the code of its first decimal form, the most places, and the bits that their numbers may have.
    #[inline(always)]
    fn decimals(self) -> Option<(u8, u8, u32)> {
        match self {
            Self::F32 => Some((Self::Decimal32(0).code(), 4, 24)),
            Self::F64 => Some((Self::Decimal64(0).code(), 7, 52)),
            _ => None,
        }
    }

    /// A float with its point moved by `places`.
    #[inline(always)]
    fn scaled(self, raw: u64, places: u8) -> f64 {
        let value = if self == Self::F32 { f32::from_bits(raw as u32).into() } else { f64::from_bits(raw) };
        value * POWERS[usize::from(places)]
    }

    /// The number of a decimal form that gives exactly `raw`, if `scaled` is near one.
    #[inline(always)]
    fn number(self, scaled: f64, raw: u64) -> Option<i64> {
        Some((scaled + 0.5f64.copysign(scaled)) as i64).filter(|number| self.raw(*number) == raw)
    }

    /// The form and the number of a column with one value, as each has in a live frame.
    #[inline(always)]
    pub(super) fn of_one(raw: u64, before: Self) -> (Self, i64) {
        let plain = Self::plain(raw, before);
        let as_decimal = |(code, most_places, precision): (u8, u8, u32)| {
            // A noisy float is often a long decimal by chance, which saves nothing.
            let is_short = |places: &u8| plain.scaled(raw, *places).abs() < (1u64 << (precision - 7)) as f64;
            let mut places = ((0..=most_places).filter(is_short).count() as u8).checked_sub(1)?;
            let mut number = Self::from_code(code + places).number(plain.scaled(raw, places), raw)?;
            // The quotient stays the same, and so does its rounding.
            while places > 0 && number % 10 == 0 {
                (places, number) = (places - 1, number / 10);
            }
            Some((Self::from_code(code + places), number))
        };
        plain.decimals().and_then(as_decimal).unwrap_or((plain, raw as i64))
    }

    /// Chooses the form of a column with several values, and puts its numbers into `numbers`.
    pub(super) fn of_many(raw: &[u64], before: Self, numbers: &mut Vec<i64>) -> Self {
        let plain = Self::plain(raw.iter().copied().find(|raw| *raw != 0).unwrap_or(0), before);
        if let Some((code, most_places, precision)) = plain.decimals() {
            for (places, form) in (0..=most_places).map(|places| (places, Self::from_code(code + places))) {
                let number = |raw: &u64| {
                    let scaled = plain.scaled(*raw, places);
                    form.number(scaled, *raw).filter(|_| scaled.abs() < (1u64 << precision) as f64)
                };
                numbers.clear();
                numbers.extend(raw.iter().map_while(number));
                if numbers.len() == raw.len() {
                    return form;
                }
            }
        }
        numbers.clear();
        numbers.extend(raw.iter().map(|raw| *raw as i64));
        plain
    }
}
