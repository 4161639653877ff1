//! From a tag's bytes in a reply to its cell: the raw value, and how far it can be trusted.

pub(crate) mod encoded;
mod text;

use gapless_config::{Address, DataType, Factor, Order, Tag};
use gapless_model::cell::{CellState, Quality, Scan};
use gapless_model::value::{Scaling, ValueType};

use self::encoded::Decoded;
pub(crate) use self::text::Text;

/// Beyond this, a register does not hold a power of ten.
const MAX_EXPONENT: f64 = 20.0;

/// All that is known about a tag before its bytes come. Rare settings are boxed, so that thousands fit the CPU cache.
pub struct Decoder(Form);

enum Form {
    /// The commonest tag: an f32 with no scale, codes or limits.
    Float(Order),
    Plain(Number),
    Judged(Box<Judged>),
    Text(Box<Text>),
}

/// A number with "no value" codes, limits or a live scale.
struct Judged {
    number: Number,
    nan: Box<[u64]>,
    limits: Option<(f64, f64)>,
    scaling: Scaling,
    factor: Option<LiveScale>,
}

/// A number is `size` bytes, shifted right and masked.
pub(crate) struct Bits {
    pub size: u32,
    pub shift: u8,
    pub mask: u64,
}

impl Bits {
    pub(crate) fn whole(size: u32) -> Self {
        Self { size, shift: 0, mask: u64::MAX }
    }
}

#[derive(Clone, Copy)]
struct Number {
    data_type: DataType,
    order: Order,
    /// Bytes on the wire.
    size: u8,
    shift: u8,
    mask: u64,
}

/// A scale that another register holds.
struct LiveScale {
    register: Number,
    means: Factor,
    scale: f64,
    offset: f64,
    /// The register's last value and the scaling that it gave.
    last: Option<(u64, Result<Scaling, Quality>)>,
}

impl Decoder {
    pub(crate) fn text(text: Text) -> Self {
        Self(Form::Text(Box::new(text)))
    }

    /// `bits` says where a number of some type is in the bytes that start at an address.
    pub(crate) fn number(tag: &Tag, bits: fn(&Address, DataType) -> Bits) -> Self {
        let at = |address, data_type| {
            let Bits { size, shift, mask } = bits(address, data_type);
            Number { data_type, order: tag.order, size: size as u8, shift, mask }
        };
        let number = at(&tag.address, tag.data_type);
        let factor = tag.scale_from.as_ref().map(|from| LiveScale {
            register: at(&from.address, from.data_type),
            means: from.means,
            scale: tag.scale,
            offset: tag.offset,
            last: None,
        });
        let limits = tag.min.or(tag.max).map(|_| (tag.min.unwrap_or(f64::MIN), tag.max.unwrap_or(f64::MAX)));
        if tag.nan.is_empty() && limits.is_none() && factor.is_none() {
            let is_float = number.data_type == DataType::F32 && number.size == 4;
            return Self(if is_float { Form::Float(number.order) } else { Form::Plain(number) });
        }
        let scaling = Scaling::new(tag.data_type.travels_as(), tag.scale, tag.offset);
        Self(Form::Judged(Box::new(Judged {
            number,
            nan: tag.nan.as_slice().into(),
            limits,
            scaling,
            factor,
        })))
    }

    /// `bytes` start at the tag and `factor` at its scale register; both may go on beyond them.
    /// A coil is one byte, 0 or 1.
    #[inline(always)]
    pub fn decode(&mut self, bytes: &[u8], factor: &[u8], column: usize, scan: &mut Scan) {
        let (raw, quality) = match &mut self.0 {
            Form::Float(order) => match bytes.first_chunk() {
                Some(wire) => float32(four_bytes(*wire, *order)),
                None => (0, Quality::INVALID),
            },
            Form::Plain(number) => number.read(bytes),
            Form::Judged(judged) => judged.read(bytes, factor),
            Form::Text(text) => (0, text.decode(bytes, &mut scan.texts[column])),
        };
        (scan.raw[column], scan.states[column]) = (raw, CellState::stored(quality));
    }
}

impl Judged {
    fn read(&mut self, bytes: &[u8], factor: &[u8]) -> Decoded {
        let (raw, mut quality) = self.number.read(bytes);
        if self.nan.contains(&raw) {
            quality = Quality::NAN;
        }
        let in_range = |value: f64| self.limits.is_none_or(|(min, max)| (min..=max).contains(&value));
        let Some(live) = &mut self.factor else {
            let outside =
                quality == Quality::GOOD && self.limits.is_some() && !in_range(self.scaling.value(raw));
            return (raw, if outside { Quality::INVALID } else { quality });
        };
        match live.scaling(self.scaling.kind(), factor) {
            _ if quality == Quality::NAN => (f64::NAN.to_bits(), quality),
            Err(quality) => (f64::NAN.to_bits(), quality),
            Ok(scaling) => {
                let value = scaling.value(raw);
                (
                    value.to_bits(),
                    if value.is_finite() && in_range(value) { quality } else { Quality::INVALID },
                )
            }
        }
    }
}

impl LiveScale {
    fn scaling(&mut self, kind: ValueType, bytes: &[u8]) -> Result<Scaling, Quality> {
        let (raw, quality) = self.register.read(bytes);
        if quality != Quality::GOOD {
            return Err(quality);
        }
        if let Some((_, scaling)) = self.last.filter(|(last, _)| *last == raw) {
            return scaling;
        }
        let value = Scaling::new(self.register.data_type.travels_as(), 1.0, 0.0).value(raw);
        let factor = match self.means {
            // Inverters send this value for "not implemented".
            Factor::PowerOfTen if value == -32768.0 => Err(Quality::NAN),
            Factor::PowerOfTen if value.abs() > MAX_EXPONENT || value.fract() != 0.0 => Err(Quality::INVALID),
            Factor::PowerOfTen if value < 0.0 => Ok(1.0 / 10f64.powi(-value as i32)),
            Factor::PowerOfTen => Ok(10f64.powi(value as i32)),
            // A meter that is still starting has 0 here, which must not pass as a reading of 0.
            _ if value == 0.0 => Err(Quality::INVALID),
            Factor::Multiplier => Ok(value),
            Factor::Divisor => Ok(1.0 / value),
        };
        let both = factor.map(|factor| Scaling::new(ValueType::F64, self.scale, 0.0).value(factor.to_bits()));
        let scaling = both.map(|scale| Scaling::new(kind, scale, self.offset));
        self.last = Some((raw, scaling));
        scaling
    }
}

impl Number {
    #[inline]
    fn read(&self, bytes: &[u8]) -> Decoded {
        let Some(wire) = bytes.get(..self.size.into()) else { return (0, Quality::INVALID) };
        let mut buffer = [0; 12];
        // The usual sizes are handled apart, because a copy of unknown length costs more than all the rest.
        let bits = match (wire, self.order) {
            (&[a, b], Order::Abcd | Order::Cdab) | (&[b, a], _) => u16::from_be_bytes([a, b]).into(),
            (&[a, b, c, d], order) => four_bytes([a, b, c, d], order).into(),
            _ => {
                let arranged = &mut buffer[..wire.len()];
                arranged.copy_from_slice(wire);
                self.order.arrange(arranged);
                arranged.iter().fold(0, |bits, byte| bits << 8 | u64::from(*byte))
            }
        };
        let bits = (bits >> self.shift) & self.mask;
        match self.data_type {
            DataType::Bool => (u64::from(bits != 0), Quality::GOOD),
            DataType::F16 => float32(encoded::half(bits as u16).to_bits()),
            DataType::F32 => float32(bits as u32),
            DataType::F64 => (bits, quality_of(f64::from_bits(bits))),
            DataType::Bcd8 | DataType::Bcd16 | DataType::Bcd32 | DataType::Bcd64 => encoded::bcd(bits),
            DataType::Counter => encoded::bcd(bits & 0x0FFF),
            DataType::S5Time | DataType::Timer => encoded::s5time(bits),
            DataType::Date => encoded::date(bits),
            DataType::DateAndTime => encoded::date_and_time(bits.to_be_bytes()),
            DataType::Dtl => encoded::dtl(buffer),
            _ => (bits, Quality::GOOD),
        }
    }
}

#[inline(always)]
fn four_bytes(wire: [u8; 4], order: Order) -> u32 {
    let bits = u32::from_be_bytes(wire);
    let bits = if matches!(order, Order::Badc | Order::Dcba) { bits.swap_bytes() } else { bits };
    if matches!(order, Order::Cdab | Order::Badc) { bits.rotate_left(16) } else { bits }
}

#[inline(always)]
fn float32(bits: u32) -> Decoded {
    (bits.into(), quality_of(f32::from_bits(bits).into()))
}

#[inline(always)]
fn quality_of(value: f64) -> Quality {
    match value {
        _ if value.is_finite() => Quality::GOOD,
        _ if value.is_nan() => Quality::NAN,
        _ => Quality::INVALID,
    }
}
