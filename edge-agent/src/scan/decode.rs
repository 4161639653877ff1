//! From a tag's bytes in a reply to its cell: the raw value, and how far it can be trusted.

use gapless_proto::cell::{CellState, Quality, Scan};
use gapless_proto::config::address::{modbus, s7};
use gapless_proto::config::{Address, DataType, Factor, Order, Tag};
use gapless_proto::value::{Scaling, ValueType};

use super::encoded::{self, Decoded};
use super::text::Text;

/// Beyond this, a register does not hold a power of ten.
const MAX_EXPONENT: f64 = 20.0;

/// All that is known about a tag before its bytes come.
pub struct Decoder {
    form: Form,
    nan: Box<[u64]>,
    limits: Option<(f64, f64)>,
    scaling: Scaling,
    factor: Option<Box<LiveScale>>,
}

enum Form {
    Number(Number),
    Text(Text),
}

#[derive(Clone, Copy)]
struct Number {
    data_type: DataType,
    order: Order,
    /// Bytes on the wire.
    size: usize,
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
    pub fn new(tag: &Tag) -> Self {
        let form = match tag.data_type.is_text() {
            true => Form::Text(Text::new(tag)),
            false => Form::Number(Number::new(&tag.address, tag.data_type, tag.order)),
        };
        let factor = tag.scale_from.map(|from| LiveScale {
            register: Number::new(&Address::Modbus(from.address), from.data_type, tag.order),
            means: from.means,
            scale: tag.scale,
            offset: tag.offset,
            last: None,
        });
        Self {
            form,
            nan: tag.nan.as_slice().into(),
            limits: tag.min.or(tag.max).map(|_| (tag.min.unwrap_or(f64::MIN), tag.max.unwrap_or(f64::MAX))),
            scaling: Scaling::new(tag.data_type.travels_as(), tag.scale, tag.offset),
            factor: factor.map(Box::new),
        }
    }

    /// `bytes` start at the tag and `factor` at its scale register; both may go on beyond them.
    /// A coil is one byte, 0 or 1.
    #[inline]
    pub fn decode(&mut self, bytes: &[u8], factor: &[u8], column: usize, scan: &mut Scan) {
        let quality = match &self.form {
            Form::Text(text) => text.decode(bytes, &mut scan.texts[column]),
            Form::Number(number) => {
                let (raw, quality) = self.judge(*number, bytes, factor);
                scan.raw[column] = raw;
                quality
            }
        };
        scan.states[column] = CellState::stored(quality);
    }

    #[inline]
    fn judge(&mut self, number: Number, bytes: &[u8], factor: &[u8]) -> (u64, Quality) {
        let (raw, mut quality) = number.read(bytes);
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
            // SunSpec's word for "not implemented".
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
    fn new(address: &Address, data_type: DataType, order: Order) -> Self {
        let own = data_type.size() as usize;
        let (size, shift, mask) = match *address {
            Address::Modbus(address) if address.area.holds_bits() => (1, 0, 1),
            Address::Modbus(address) => match address.part {
                modbus::Part::Bit(bit) => (2, bit, 1),
                modbus::Part::High => (2, 8, 0xFF),
                _ if own == 1 && data_type != DataType::Bool => (2, 0, 0xFF),
                _ => (own.max(2), 0, u64::MAX),
            },
            Address::S7(s7::Address { width: s7::Width::Bit(bit), .. }) => (1, bit, 1),
            Address::S7(_) | Address::OpcUa(_) => (own, 0, u64::MAX),
        };
        Self { data_type, order, size, shift, mask }
    }

    #[inline]
    fn read(self, bytes: &[u8]) -> Decoded {
        let Some(wire) = bytes.get(..self.size) else { return (0, Quality::INVALID) };
        let mut buffer = [0; 12];
        // The usual sizes apart, since a copy and loops of unknown length cost more than all else here.
        let bits = match (wire, self.order) {
            (&[a, b], Order::Abcd | Order::Cdab) | (&[b, a], _) => u16::from_be_bytes([a, b]).into(),
            (&[a, b, c, d], Order::Abcd)
            | (&[c, d, a, b], Order::Cdab)
            | (&[b, a, d, c], Order::Badc)
            | (&[d, c, b, a], Order::Dcba) => u32::from_be_bytes([a, b, c, d]).into(),
            _ => {
                let arranged = &mut buffer[..self.size];
                arranged.copy_from_slice(wire);
                self.order.arrange(arranged);
                arranged.iter().fold(0, |bits, byte| bits << 8 | u64::from(*byte))
            }
        };
        let bits = (bits >> self.shift) & self.mask;
        let float = |bits: u64, value: f64| match value {
            value if value.is_nan() => (bits, Quality::NAN),
            value if value.is_infinite() => (bits, Quality::INVALID),
            _ => (bits, Quality::GOOD),
        };
        match self.data_type {
            DataType::Bool => (u64::from(bits != 0), Quality::GOOD),
            DataType::F16 => {
                let value = encoded::half(bits as u16);
                float(value.to_bits().into(), value.into())
            }
            DataType::F32 => float(bits, f32::from_bits(bits as u32).into()),
            DataType::F64 => float(bits, f64::from_bits(bits)),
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
