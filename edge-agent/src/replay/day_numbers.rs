//! Times as a spreadsheet counts them: days since 30 December 1899, with the time of day as their fraction.

use gapless_model::time::{MILLISECOND, system_time};

use super::delimited::Line;
use super::headings;

/// From 1990 to 2099.
const DAYS: std::ops::Range<f64> = 32_874.0..73_051.0;
const DAYS_TO_1970: i64 = 25_569;
const DAY_IN_MILLIS: i64 = 86_400_000;

fn number(cell: &str) -> Option<f64> {
    cell.replace(',', ".")
        .parse()
        .ok()
        .filter(|_| cell.bytes().all(|byte| byte.is_ascii_digit() || b".,".contains(&byte)))
}

fn decimals(cell: &str) -> usize {
    cell.split_once(['.', ',']).map_or(0, |(_, digits)| digits.len())
}

/// A fraction is rounded when it is written, so this is the whole minute or second that it could be, if there is one.
fn millis(cell: &str, days: f64) -> i64 {
    let exact = days * DAY_IN_MILLIS as f64;
    let doubt = 0.5 * DAY_IN_MILLIS as f64 / 10_f64.powi(decimals(cell).min(20) as i32);
    let rounded = |step: f64| (exact / step).round() * step;
    [60_000.0, 1000.0]
        .map(rounded)
        .into_iter()
        .find(|whole| (whole - exact).abs() <= doubt)
        .unwrap_or(exact.round()) as i64
}

/// As `2024-03-13T10:00:00.000`, with no zone, or as the date alone.
pub(crate) fn date(cell: &str) -> Option<String> {
    let millis =
        millis(cell, number(cell).filter(|days| DAYS.contains(days))?) - DAYS_TO_1970 * DAY_IN_MILLIS;
    let text = humantime::format_rfc3339_millis(system_time(millis * MILLISECOND)).to_string();
    Some(text.trim_end_matches('Z').trim_end_matches("T00:00:00.000").into())
}

/// The time of day that a fraction such as 0.75 stands for.
pub(crate) fn clock(cell: &str) -> Option<String> {
    let millis = millis(cell, number(cell).filter(|days| *days < 1.0 && decimals(cell) > 0)?);
    let seconds = millis / 1000;
    Some(format!("{:02}:{:02}:{:02}.{:03}", seconds / 3600, seconds / 60 % 60, seconds % 60, millis % 1000))
}

/// The sample with dates in place of the day numbers of its column of times, if it has such a column.
///
/// A column that is only called `time` may count seconds, so its numbers must have the many decimals of a time of day,
/// unless `is_stated`.
pub(crate) fn in_sample(sample: &[Line], named: Option<&str>, is_stated: bool) -> Option<Vec<Line>> {
    let (start, column) = sample.iter().enumerate().find_map(|(index, header)| {
        let holds_days = |(column, heading): &(usize, &str)| {
            let is_time =
                named.map_or(headings::time_rank(heading) > 0, |name| name.eq_ignore_ascii_case(heading));
            let cells = || {
                sample[index + 1..]
                    .iter()
                    .map(|row| row.cell(*column))
                    .filter(|cell| is_time && number(cell).is_some())
            };
            let is_evident = headings::names_a_date(heading)
                || (!headings::has_unit_of_time(heading) && cells().any(|cell| decimals(cell) >= 5));
            let days = cells().filter(|cell| date(cell).is_some()).count();
            // A row of totals may have the sum of the days.
            days > 0 && days + 1 >= cells().count() && (is_stated || is_evident)
        };
        Some((index + 1, header.filled().find(holds_days)?.0))
    })?;
    let mut sample = sample.to_vec();
    for cell in sample[start..].iter_mut().filter_map(|row| row.cells.as_mut()?.get_mut(column)) {
        *cell = date(cell).map_or(std::mem::take(cell), Into::into);
    }
    Some(sample)
}
