//! The keys that do not depend on a protocol, for the manual and the console's forms. A test compares them with the
//! keys that the readers take.

use gapless_config::keys::{Choice, Key, NAME, Number, Other, Whole, described, key};

const TEXT: Other<()> = described("text");
const PERIOD: Other<()> = described("1ms to 24h");
const NUMBER: Number = Number("a number");
const REPORTS: Choice<()> = Choice(&[("all", ()), ("change", ()), ("tallies", ())]);
const LABELS: &Key = &key("labels", described("a table"), "", "such as `{ site = \"graz\" }`");
const DESCRIPTION: &Key = &key("description", TEXT, "", "");

/// Of every `[[device]]`, beside those of its plan.
pub const DEVICE: &[&Key] = &[
    &key("name", NAME, "", "required, and unique on the gateway"),
    &key("url", TEXT, "", "required. It names the protocol"),
    &key(
        "encoding",
        described("a name such as `windows-1250`"),
        "utf-8",
        "of its [text](configuration.md#text)",
    ),
    LABELS,
    DESCRIPTION,
];

/// Of a device whose tags have addresses.
pub const POLLED: &[&Key] = &[
    &key("every", PERIOD, "1s", "the time between two scans"),
    &key(
        "timeout",
        described("1ms to 1min"),
        "1s",
        "for connecting, and for each reply. A protocol's page may give a longer default",
    ),
    &key("report", REPORTS, "all", "the default for its tags"),
    &key("heartbeat", PERIOD, "1m", "the default for its tags"),
];

/// Of a device that sends records.
pub const RECORDS: &[&Key] = &[
    &key("fields.device", TEXT, "", "the field that names the device. Without it, the table's `name` does"),
    &key(
        "fields.time",
        TEXT,
        "",
        "the field with its time: ISO 8601, a date as people write it, or seconds to nanoseconds since 1970. Without it, a record has the time at which it came",
    ),
    &key("fields.id", TEXT, "", "a field that tells records apart. It is `record_id` in `gapless.readings`"),
    &key(
        "fields.required",
        described("text, or a list"),
        "",
        "fields that must be there and not null, as the device and the time must",
    ),
    &key(
        "fields.each",
        TEXT,
        "",
        "the list of [named values](push.md#named-values), if it is not found by itself",
    ),
    &key("fields.tag", TEXT, "", "the name of each of those, if it has none of the usual spellings"),
    &key("fields.value", TEXT, "", "likewise its value"),
    &key("fields.quality", TEXT, "", "likewise its quality"),
    &key(
        "max_skew",
        described("a duration"),
        "",
        "how far from now a record's time may be. Without it: any past, and a day ahead",
    ),
    &key(
        "dates",
        Choice(&[("day-first", ()), ("month-first", ()), ("year-first", ())]),
        "",
        "for a date such as `03/04/2026` or `26-03-13`",
    ),
];

pub const TAG: &[&Key] = &[
    &key("name", NAME, "", "required, and unique in the device. Renaming a tag starts a new series"),
    &key("address", TEXT, "", "without it, the entry amends the tag of that name in `tags_file`"),
    &key(
        "type",
        described(
            "`bool`, `u16`, `i16`, `u32`, `i32`, `f32`, `f64`, `string`, or [another](configuration.md#types)",
        ),
        "",
        "anything wider than a bit or a byte needs one, unless the device says it",
    ),
    &key("scale", NUMBER, "1", "value = raw × `scale` + `offset`, worked out in decimal: 363 × 0.1 is 36.3"),
    &key("unit", TEXT, "", ""),
    &key("offset", NUMBER, "0", ""),
    &key("length", Whole(1, 65_535), "", "the characters of a text"),
    &key("count", Whole(1, 65_536), "", "makes an array: `name[0]`, `name[1]`, …"),
    &key(
        "nan",
        Number("a number, or a list"),
        "",
        "up to 16 raw values that mean \"no value\". For an `i16`, `-32768` and `0x8000` are the same",
    ),
    &key("min", NUMBER, "", "a scaled value below it is `invalid`, and is kept"),
    &key("max", NUMBER, "", "likewise above it"),
    &key("stuck", PERIOD, "", "it is [invalid](rules.md#validity) once it has not changed for this long"),
    &key("max_change", NUMBER, "", "it is invalid if it moves by more than this a second"),
    &key("valid", TEXT, "", "it is invalid while this expression is false"),
    &key("formula", TEXT, "", "makes a [derived tag](rules.md#derived-tags), in place of `address`"),
    &key("lookup", described("a file, or a table"), "", "turns the result of `formula` into a text"),
    &key(
        "kind",
        Choice(&[("gauge", ()), ("counter", ())]),
        "gauge",
        "a counter has [totals](rules.md#totals)",
    ),
    &key("rollover", NUMBER, "", "the raw value at which a counter starts again from 0"),
    &key("every", PERIOD, "", "its own period, in place of the device's"),
    &key(
        "report",
        REPORTS,
        "all",
        "`change` ships a reading when it differs from the last one shipped; `tallies` ships only the minute statistics",
    ),
    &key("deadband", NUMBER, "", "ships a reading when it is at least this far from the last one shipped"),
    &key("heartbeat", PERIOD, "1m", "the longest that `change` and `deadband` stay silent"),
    LABELS,
    DESCRIPTION,
];

pub const ALARM: &[&Key] = &[
    &key("name", NAME, "", "required"),
    &key(
        "device",
        described("text, or a list"),
        "",
        "a name, or a pattern such as `press-*`. Without it: all that have the tags of `when`",
    ),
    &key("when", TEXT, "", "required: the condition that raises it, such as `pressure > 350`"),
    &key("for", described("0s to 24h"), "0s", "for how long `when` must hold"),
    &key("clear", TEXT, "", "the condition that clears it, once `when` no longer holds"),
    &key("severity", Choice(&[("info", ()), ("warning", ()), ("critical", ())]), "warning", ""),
    &key(
        "message",
        TEXT,
        "",
        "text with `{expressions}`; `{{` is a brace. Without it: `when` with its inputs",
    ),
];
