//! A shop for spare parts. Of each twelve orders six have a bearing, and four of those grease too.

use std::ops::Range;
use std::time::SystemTime;

const BASKETS: [&str; 12] = [
    "101,102",
    "101,102,106",
    "102,101",
    "101,102,105",
    "101",
    "101,103",
    "103,104,105",
    "104,105",
    "103,104",
    "106",
    "105,106",
    "106",
];
const COUNTRIES: [&str; 5] = ["DE", "PT", "DE", "IT", "PL"];

/// JSON lines, `seconds_apart` from each other. The last is of `until`.
pub fn orders(numbers: Range<usize>, until: SystemTime, seconds_apart: u64) -> String {
    let (until, end) =
        (until.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs(), numbers.end);
    let order = |number: usize| {
        let time = until.saturating_sub((end - 1 - number) as u64 * seconds_apart);
        let (country, items) = (COUNTRIES[number % COUNTRIES.len()], BASKETS[number % BASKETS.len()]);
        format!("{{\"order\":{number},\"time\":{time},\"country\":\"{country}\",\"items\":[{items}]}}\n")
    };
    numbers.map(order).collect()
}
