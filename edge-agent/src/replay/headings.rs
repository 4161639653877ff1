//! What people call the columns that have a role.

use gapless_config::dates::{self, DateOrder};

const TIMES: [&str; 24] = [
    "time",
    "timestamp",
    "datetime",
    "date",
    "dateandtime",
    "timestring",
    "eventtime",
    "localtime",
    "epoch",
    "unixtime",
    "measuredon",
    "measuredat",
    "createdat",
    "lastchanged",
    "lastupdated",
    "zeit",
    "zeitstempel",
    "datum",
    "datumzeit",
    "uhrzeit",
    "fecha",
    "hora",
    "heure",
    "hour",
];
const NAMES: [&str; 22] = [
    "entityid",
    "tag",
    "tagname",
    "name",
    "key",
    "variable",
    "varname",
    "signal",
    "sensor",
    "sensorid",
    "metric",
    "parameter",
    "field",
    "channel",
    "measurement",
    "point",
    "item",
    "tagid",
    "itemid",
    "pointname",
    "datapoint",
    "topic",
];
const VALUES: [&str; 9] =
    ["value", "val", "varvalue", "reading", "wert", "messwert", "valor", "valeur", "valore"];

const PARTS: [[&str; 2]; 6] = [
    ["year", "jahr"],
    ["month", "monat"],
    ["day", "tag"],
    ["hour", "stunde"],
    ["minute", "minutes"],
    ["second", "sekunde"],
];

const DEVICES: [&str; 7] = ["device", "station", "machine", "host", "asset", "vehicle", "gateway"];

/// These may name a series, or a measured value too.
#[rustfmt::skip]
const SOURCES: [&str; 13] = [
    "sensor", "entity", "meter", "site", "location", "room", "node", "plant", "line", "zone", "inverter", "turbine",
    "measurement",
];
/// Columns of remarks. Their text changes from row to row, and does not tell series apart.
#[rustfmt::skip]
const REMARKS: [&str; 16] = [
    "comment", "note", "notes", "remark", "message", "description", "status", "state", "mode", "user", "operator", "unit",
    "quality", "kommentar", "bemerkung", "attributes",
];
const QUALITIES: [&str; 7] = ["quality", "validity", "valid", "q", "qualität", "qualitycode", "statuscode"];
const UNITS: [&str; 6] = ["unit", "units", "uom", "unitofmeasurement", "einheit", "unité"];

/// Its letters, without a unit in brackets.
fn plain(heading: &str) -> String {
    let name = heading.split(['(', '[']).next().unwrap_or_default();
    name.chars().filter(|c| c.is_alphabetic()).flat_map(char::to_lowercase).collect()
}

/// How surely it names the time, from 0.
pub(crate) fn time_rank(heading: &str) -> u8 {
    let plain = plain(heading);
    let stem = ["utc", "gmt", "ms"].into_iter().find_map(|end| plain.strip_suffix(end)).unwrap_or(&plain);
    if TIMES.contains(&stem) { 2 } else { u8::from(stem == "ts" || plain == "utc") }
}

/// Whether it says that the column has the day, and not only a time.
pub(crate) fn names_a_date(heading: &str) -> bool {
    ["date", "datum", "fecha", "stamp", "stempel"].iter().any(|word| plain(heading).contains(word))
        && !has_unit_of_time(heading)
}

/// As `Time (s)` and `time_ms` have.
pub(crate) fn has_unit_of_time(heading: &str) -> bool {
    heading
        .to_lowercase()
        .split(|c: char| !c.is_alphabetic())
        .any(|word| ["s", "sec", "ms", "us", "µs", "min", "h"].contains(&word))
}

/// The columns of the year, the month, the day and so on, as far as they are there.
pub(crate) fn parts(headings: &[compact_str::CompactString]) -> Vec<usize> {
    let column = |words: &[&str; 2]| headings.iter().position(|heading| words.contains(&&*plain(heading)));
    PARTS.iter().map_while(column).collect()
}

/// The order in `Date (MM/DD/YYYY)`.
pub(crate) fn order(heading: &str) -> Option<DateOrder> {
    let letters: String = heading.to_lowercase().chars().filter(|c| c.is_alphabetic()).collect();
    let patterns = [("ddmmyy", DateOrder::DayFirst), ("mmddyy", DateOrder::MonthFirst)];
    patterns.into_iter().find_map(|(pattern, order)| letters.contains(pattern).then_some(order))
}

/// As `device`, `station_id` and `headers.hostname` do.
pub(crate) fn names_a_device(heading: &str) -> bool {
    let plain = plain(heading.rsplit('.').next().unwrap_or(heading));
    let is_it = |word: &&str| plain.strip_prefix(word).is_some_and(|rest| ["", "id", "name"].contains(&rest));
    // station_1 is one of a machine's stations.
    DEVICES.iter().any(is_it) && !heading.contains(|c: char| c.is_ascii_digit())
}

/// The zone in `time_utc` or `Time (GMT+01:00)`.
pub(crate) fn zone(heading: &str) -> Option<String> {
    let heading = heading.to_lowercase();
    let zone = heading[heading.find("utc").or(heading.find("gmt"))?..].trim_end_matches([')', ']', ' ']);
    let zone = zone.replace(' ', "");
    let zone = if zone[3..].starts_with(['+', '-']) { &zone } else { &zone[..3] };
    dates::zone(zone).ok().map(|_| zone.to_owned())
}

/// Whether a column whose cells change is likely to tell series apart. `is_label` if its cell is a word.
pub(crate) fn names_a_source(heading: &str, is_label: bool, is_long: bool) -> bool {
    let plain = plain(heading.rsplit('.').next().unwrap_or(heading));
    let is_it = |word: &&str| match plain.strip_prefix(word) {
        Some("") => is_label || is_long,
        rest => rest.is_some_and(|rest| ["id", "name", "no", "nr", "number"].contains(&rest)),
    };
    let is_listed = SOURCES.iter().any(is_it) || (is_long && NAMES.iter().chain(&DEVICES).any(is_it));
    is_listed && !heading.contains(|c: char| c.is_ascii_digit())
}

pub(crate) fn names_a_value(heading: &str) -> bool {
    VALUES.contains(&&*plain(heading))
}

pub(crate) fn names_a_remark(heading: &str) -> bool {
    REMARKS.contains(&&*plain(heading))
}

/// The heading that has the letters of the first of `words` that any has.
pub(crate) fn find(headings: &[&str], words: &[&str]) -> Option<String> {
    words
        .iter()
        .find_map(|word| headings.iter().find(|heading| plain(heading) == *word))
        .map(|found| found.to_string())
}

/// The headings of the tag's name and of its value, if the rows hold one reading each.
pub(crate) fn long(headings: &[&str]) -> Option<(String, String)> {
    let name = find(headings, &NAMES)?;
    // Only in Home Assistant's exports is the value called `state`.
    let state = find(headings, &["state"]).filter(|_| plain(&name) == "entityid");
    Some((name, find(headings, &VALUES).or(state)?))
}

pub(crate) fn quality(headings: &[&str]) -> Option<String> {
    find(headings, &QUALITIES)
}

pub(crate) fn unit(headings: &[&str]) -> Option<String> {
    find(headings, &UNITS)
}

/// An OPC UA status code is good at 0, which in any other column is bad.
pub(crate) fn calls_it_good(heading: &str, cell: &str) -> bool {
    plain(heading) == "statuscode" && cell.trim_start_matches("0x").bytes().all(|byte| byte == b'0')
}

/// A column `status` may describe the machine or the reading. OPC's words for a bad quality show that it is the
/// reading's.
pub(crate) fn calls_it_bad(heading: &str, cell: &str) -> bool {
    plain(heading) == "status"
        && ["bad", "uncertain"].iter().any(|word| cell.to_lowercase().starts_with(word))
}
