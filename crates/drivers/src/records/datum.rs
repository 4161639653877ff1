//! A value as a record gives it, and what it is stored as.

use compact_str::CompactString;
use gapless_config::expression::Kind;

#[derive(Clone, Debug, PartialEq)]
pub enum Datum {
    /// A JSON null, or an empty cell.
    Null,
    Truth(bool),
    /// The digits of what is known to be a number.
    Numeral(CompactString),
    /// Text, which may turn out to be a number.
    Written(CompactString),
    /// Its source says that it is text, whatever it looks like.
    Text(CompactString),
}

/// What a field's entry in `tags` says of its values.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Declared {
    Nothing,
    Number,
    Text,
}

fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

fn unsigned(text: &str) -> &str {
    text.strip_prefix(['-', '+']).unwrap_or(text)
}

/// The digits before the E of a text such as `260123E4`, which has no point and no sign in its exponent.
fn before_bare_exponent(text: &str) -> Option<&str> {
    let (digits, exponent) = text.split_once(['e', 'E'])?;
    (is_digits(digits) && is_digits(exponent)).then_some(digits)
}

/// Whether it is a serial number such as `260123E4`. Programs write a power of ten after one digit, or with a sign.
pub fn is_code(text: &str) -> bool {
    before_bare_exponent(text).is_some_and(|digits| digits.len() > 1)
}

/// Whether it is a whole number with leading zeros. `0999` may be a meter's reading, and `007` a name.
fn is_padded(text: &str) -> bool {
    let digits = unsigned(text);
    digits.len() > 1 && digits.starts_with('0') && is_digits(digits)
}

/// The number that a text is. `4E21` is a name, unless the field is declared a number.
fn number_in(text: &str, declared: Declared) -> Option<f64> {
    let digits = unsigned(text);
    if before_bare_exponent(text).is_some() && declared != Declared::Number {
        return None;
    }
    if text.is_empty() {
        return Some(f64::NAN);
    }
    text.parse().ok().filter(|x: &f64| digits.starts_with(char::is_alphabetic) || x.is_finite())
}

/// Whether a source calls a value good: with a word, with 1, or with a quality code of OPC DA or PROFIBUS.
pub fn is_good(quality: &str) -> bool {
    let quality = quality.trim().to_lowercase();
    match quality.replace(',', ".").parse::<f64>() {
        Ok(code) => code == 1.0 || (128.0..256.0).contains(&code),
        Err(_) => {
            let code = quality.strip_prefix("0x").and_then(|digits| u8::from_str_radix(digits, 16).ok());
            code.is_some_and(|code| code >= 128)
                || quality.starts_with("good")
                || ["", "true", "ok", "valid", "yes", "wahr", "gut"].contains(&quality.as_str())
        }
    }
}

/// Whether a quality says beyond doubt that a value is not good. A number in a field called `quality` may be a yield.
pub fn is_plainly_bad(quality: &str) -> bool {
    let quality = quality.trim().to_lowercase();
    ["bad", "uncertain", "invalid", "false"].iter().any(|word| quality.starts_with(word))
}

impl Datum {
    /// `None` for text.
    pub fn number(&self) -> Option<f64> {
        let (number, _, kind) = self.resolve(Declared::Nothing);
        (kind != Kind::Text).then_some(number)
    }

    /// As it was written, without quotes. Empty for null.
    pub fn text(&self) -> &str {
        match self {
            Self::Null => "",
            Self::Truth(true) => "true",
            Self::Truth(false) => "false",
            Self::Numeral(text) | Self::Written(text) | Self::Text(text) => text,
        }
    }

    /// Its number, which for plain text is 0; its text, if it needs one; and its kind.
    pub fn resolve(&self, declared: Declared) -> (f64, &str, Kind) {
        let text = self.text();
        let trimmed = if matches!(self, Self::Numeral(_)) { text } else { text.trim() };
        let number = match self {
            Self::Null => return (f64::NAN, "", Kind::Number),
            Self::Truth(truth) => return ((*truth).into(), "", Kind::Truth),
            Self::Text(_) if declared == Declared::Number || text.is_empty() => {
                return Self::Written(text.into())
                    .number()
                    .map_or((0.0, text, Kind::Text), |x| (x, "", Kind::Number));
            }
            Self::Text(_) => return (0.0, text, Kind::Text),
            _ if declared == Declared::Text && !text.is_empty() => return (0.0, text, Kind::Text),
            Self::Numeral(_) => trimmed.parse().ok(),
            Self::Written(_) => number_in(trimmed, declared),
        };
        let Some(x) = number else {
            let truth = trimmed.to_ascii_lowercase().parse::<bool>();
            return truth.map_or((0.0, text, Kind::Text), |truth| (truth.into(), "", Kind::Truth));
        };
        let is_rounded = x.abs() >= (1u64 << 53) as f64 && is_digits(unsigned(trimmed));
        let may_be_name = matches!(self, Self::Written(_)) && declared == Declared::Nothing;
        (x, if is_rounded || (may_be_name && is_padded(trimmed)) { trimmed } else { "" }, Kind::Number)
    }
}
