//! Numbers as people write them. Whether 1,234 is about one or about a thousand, only other cells can tell.

/// What stands for "no value" among numbers.
const BLANKS: [&str; 18] = [
    "nan",
    "-nan",
    "na",
    "n/a",
    "n.a.",
    "null",
    "none",
    "-",
    "--",
    "---",
    "–",
    "?",
    "#n/a",
    "#nv",
    "#div/0!",
    "\\n",
    "unavailable",
    "unknown",
];

pub(crate) fn is_blank(cell: &str) -> bool {
    let ends_in_a_digit = cell.as_bytes().last().is_some_and(u8::is_ascii_digit);
    cell.is_empty() || (!ends_in_a_digit && BLANKS.iter().any(|blank| blank.eq_ignore_ascii_case(cell)))
}

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub(crate) enum Mark {
    Point,
    Comma,
}

#[derive(Debug, PartialEq)]
pub(crate) enum Written {
    /// With a point and no grouping, and the decimal mark that it proves.
    Number(String, Option<Mark>),
    /// A number such as `1,234`. It has the first value if the mark is the decimal mark, and else the second.
    Either(Mark, String, String),
    /// `007` or `4E21`, which is a number only among numbers.
    Padded(String),
    Text,
}

pub(crate) fn read(cell: &str) -> Written {
    plain_mark(cell).map_or_else(|| read_any(cell), |mark| Written::Number(cell.into(), mark))
}

/// The decimal mark of the usual cell, such as `-12.5`, which has one meaning and needs no change. `None` for any other.
pub(crate) fn plain_mark(cell: &str) -> Option<Option<Mark>> {
    let bytes = cell.as_bytes();
    let digits = &bytes[usize::from(bytes.first() == Some(&b'-'))..];
    let (whole, rest) =
        digits.split_at(digits.iter().position(|byte| !byte.is_ascii_digit()).unwrap_or(digits.len()));
    let mark = match (whole, rest) {
        ([] | [b'0', _, ..], _) => return None,
        (_, []) => None,
        ([b'1'..=b'9', ..], [_, _, _, _]) if whole.len() <= 3 => return None,
        (_, [b'.', fraction @ ..]) if fraction.iter().all(u8::is_ascii_digit) => Some(Mark::Point),
        _ => return None,
    };
    (whole.len() < 300).then_some(mark)
}

fn read_any(cell: &str) -> Written {
    // Accountants write a negative number in brackets, or with its minus last.
    let bracketed = cell.strip_prefix('(').and_then(|rest| rest.strip_suffix(')')).map(str::trim);
    let (sign, rest) = match cell.strip_prefix(['-', '−', '–']).or(cell.strip_suffix('-')).or(bracketed) {
        Some(rest) => ("-", rest),
        None => ("", cell.strip_prefix('+').unwrap_or(cell)),
    };
    if ["inf", "infinity", "∞"].iter().any(|word| word.eq_ignore_ascii_case(rest)) {
        return Written::Number(format!("{sign}inf"), None);
    }
    let (digits, exponent) = rest.split_at(rest.find(['e', 'E']).unwrap_or(rest.len()));
    let is_digits = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
    let ungrouped = |whole: &str| {
        let Some(mark) = whole.chars().find(|c| !c.is_ascii_digit()) else { return Some(whole.to_owned()) };
        let groups: Vec<&str> = whole.split(mark).collect();
        // India has 12,34,567.
        let is_group = |group: &&str| group.len() == 3 || (group.len() == 2 && mark == ',');
        let fits = (mark.is_whitespace() || ".,'’".contains(mark))
            && (1..=3).contains(&groups[0].len())
            && !whole.starts_with('0')
            && groups[1..].iter().all(is_group)
            && groups.last().is_some_and(|group| group.len() == 3);
        Some(groups.concat()).filter(|whole| fits && is_digits(whole))
    };
    let plain = |whole: &str, fraction: Option<&str>| {
        let is_some = !whole.is_empty() || fraction.is_some_and(|fraction| !fraction.is_empty());
        let whole = ungrouped(whole).filter(|_| is_some && fraction.is_none_or(is_digits))?;
        let whole = Some(whole.trim_start_matches('0')).filter(|whole| !whole.is_empty()).unwrap_or("0");
        let point = if fraction.is_some() { "." } else { "" };
        let number = format!("{sign}{whole}{point}{}{exponent}", fraction.unwrap_or_default());
        number.parse::<f64>().is_ok_and(f64::is_finite).then_some(number)
    };
    let Some(place) = digits.rfind(['.', ',']) else {
        let has_bare_exponent = exponent.len() > 1 && is_digits(&exponent[1..]);
        return match plain(digits, None) {
            Some(_) if gapless_drivers::records::is_code(rest) => Written::Text,
            Some(number) if has_bare_exponent => Written::Padded(number),
            Some(number) if digits.len() > 1 && digits.starts_with('0') => Written::Padded(number),
            Some(number) => Written::Number(number, None),
            None => Written::Text,
        };
    };
    let (whole, character, fraction) = (&digits[..place], &digits[place..=place], &digits[place + 1..]);
    let (mark, other) =
        if character == "." { (Mark::Point, Mark::Comma) } else { (Mark::Comma, Mark::Point) };
    let as_decimal = plain(whole, Some(fraction)).filter(|_| !whole.contains(character));
    match (as_decimal, plain(digits, None).filter(|_| exponent.is_empty())) {
        (Some(decimal), Some(grouped)) => Written::Either(mark, decimal, grouped),
        (Some(decimal), None) => Written::Number(decimal, Some(mark)),
        // An IP address such as 192.168.100.200 is no number.
        (None, Some(grouped)) if digits.matches('.').count() == 3 => Written::Padded(grouped),
        (None, Some(grouped)) => Written::Number(grouped, Some(other)),
        (None, None) => Written::Text,
    }
}

/// What the cells of one tag, or of a whole file, have shown.
#[derive(Clone, Copy, Default)]
pub(crate) struct Evidence {
    numbers: u64,
    texts: u64,
    point: bool,
    comma: bool,
}

impl Evidence {
    pub(crate) fn add(&mut self, written: &Written) {
        match written {
            Written::Text | Written::Padded(_) => self.texts += 1,
            Written::Number(..) | Written::Either(..) => self.numbers += 1,
        }
        self.add_mark(written);
    }

    pub(crate) fn add_mark(&mut self, written: &Written) {
        self.point |= matches!(written, Written::Number(_, Some(Mark::Point)));
        self.comma |= matches!(written, Written::Number(_, Some(Mark::Comma)));
    }

    pub(crate) fn is_numeric(&self) -> bool {
        self.numbers >= self.texts
    }

    pub(crate) fn texts(&self) -> u64 {
        self.texts
    }

    /// Whether it is mostly numbers, given that so many of its texts are numbers with a unit.
    pub(crate) fn is_numeric_with(&self, quantities: u64) -> bool {
        quantities > 0 && self.numbers + quantities > self.texts.saturating_sub(quantities)
    }

    pub(crate) fn is_mixed(&self) -> bool {
        self.point && self.comma
    }

    pub(crate) fn mark(&self) -> Option<Mark> {
        (self.point != self.comma).then_some(if self.point { Mark::Point } else { Mark::Comma })
    }
}

#[test]
fn the_quick_way_gives_what_the_general_one_does() {
    let (mut rng, mut quick) = (fastrand::Rng::with_seed(2), 0);
    for _ in 0..50_000 {
        let cell = String::from_iter(
            (0..rng.usize(..9)).filter_map(|_| rng.choice("0011234599..-,e ".chars().collect::<Vec<_>>())),
        );
        if let Some(mark) = plain_mark(&cell) {
            assert_eq!(Written::Number(cell.clone(), mark), read_any(&cell), "{cell}");
            quick += 1;
        }
    }
    assert!(quick > 5000, "{quick}");
}
