//! What people call the columns that have a role.

use gapless_proto::config::DateOrder;
use gapless_proto::dates;

const TIMES: [&str; 22] = [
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
const NAMES: [&str; 16] = [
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

/// Its letters, without a unit in brackets.
fn plain(heading: &str) -> String {
    let name = heading.split(['(', '[']).next().unwrap_or_default();
    name.chars().filter(|c| c.is_alphabetic()).flat_map(char::to_lowercase).collect()
}

/// How surely it names the time, from 0.
pub fn time_rank(heading: &str) -> u8 {
    let plain = plain(heading);
    let stem = ["utc", "gmt", "ms"].into_iter().find_map(|end| plain.strip_suffix(end)).unwrap_or(&plain);
    if TIMES.contains(&stem) { 2 } else { u8::from(stem == "ts" || plain == "utc") }
}

/// The columns of the year, the month, the day and so on, as far as they are there.
pub fn parts(headings: &[String]) -> Vec<usize> {
    let column = |words: &[&str; 2]| headings.iter().position(|heading| words.contains(&&*plain(heading)));
    PARTS.iter().map_while(column).collect()
}

/// The order in `Date (MM/DD/YYYY)`.
pub fn order(heading: &str) -> Option<DateOrder> {
    let letters: String = heading.to_lowercase().chars().filter(|c| c.is_alphabetic()).collect();
    let patterns = [("ddmmyy", DateOrder::DayFirst), ("mmddyy", DateOrder::MonthFirst)];
    patterns.into_iter().find_map(|(pattern, order)| letters.contains(pattern).then_some(order))
}

/// As `device`, `station_id` and `headers.hostname` do.
pub fn names_a_device(heading: &str) -> bool {
    let plain = plain(heading.rsplit('.').next().unwrap_or(heading));
    let is_it = |word: &&str| plain.strip_prefix(word).is_some_and(|rest| ["", "id", "name"].contains(&rest));
    // station_1 is one of a machine's stations.
    DEVICES.iter().any(is_it) && !heading.contains(|c: char| c.is_ascii_digit())
}

/// The zone in `time_utc` or `Time (GMT+01:00)`.
pub fn zone(heading: &str) -> Option<String> {
    let heading = heading.to_lowercase();
    let zone = heading[heading.find("utc").or(heading.find("gmt"))?..].trim_end_matches([')', ']', ' ']);
    let zone = zone.replace(' ', "");
    let zone = if zone[3..].starts_with(['+', '-']) { &zone } else { &zone[..3] };
    dates::zone(zone).ok().map(|_| zone.to_owned())
}

/// The headings of the tag's name and of its value, if the rows hold one reading each.
pub fn long<'a>(headings: impl Iterator<Item = &'a str> + Clone) -> Option<(String, String)> {
    let find = |words: &[&str]| {
        words
            .iter()
            .find_map(|word| headings.clone().find(|heading| plain(heading) == *word))
            .map(str::to_owned)
    };
    find(&NAMES).zip(find(&VALUES))
}
