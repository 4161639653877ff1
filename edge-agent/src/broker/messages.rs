//! From a message to its records. No I/O and no clock.

use gapless_proto::config::{Inlet, Named};
use gapless_proto::dates::Calendar;
use gapless_proto::limits::{MAX_RECORD, clip};
use serde_json::{Value, json};

use crate::records::{Record, json};

/// The tag of a bare value whose topic names none.
const VALUE: &str = "value";

/// Each record or why it is none, with its text for the quarantine.
pub fn records(
    inlet: &Inlet,
    calendar: &Calendar,
    topic: &Named,
    payload: &[u8],
    now: i64,
) -> Vec<(Result<Record, String>, String)> {
    let lossy = String::from_utf8_lossy(payload);
    if payload.len() > MAX_RECORD {
        return vec![(
            Err(format!("it has more than {MAX_RECORD} bytes; this is its start")),
            clip(&lossy, MAX_RECORD),
        )];
    }
    if std::str::from_utf8(payload).is_err() {
        return vec![(Err("it is not UTF-8".into()), lossy.into())];
    }
    // Small devices often send the NUL that ends a string in C.
    let text = lossy.trim_start_matches('\u{feff}').trim_end_matches('\0').trim();
    let read = |object: &str| {
        let record = json::record(object, &inlet.fields, calendar, now)?;
        Ok(Record { device: topic.device.clone().or(record.device), ..record })
    };
    if text.is_empty() {
        // It clears a retained message.
        return Vec::new();
    }
    let levels: Vec<&str> = topic.tag.iter().chain(&topic.rest).map(String::as_str).collect();
    let tag = if levels.is_empty() { VALUE.into() } else { levels.join("/") };
    if !text.starts_with(['{', '[']) {
        let value = match serde_json::from_str(text) {
            Ok(value @ (Value::Null | Value::String(_))) => value,
            _ => text.into(),
        };
        return vec![(read(&json!({ tag: value }).to_string()), text.into())];
    }
    let under_tag = |mut record: Record| {
        // Where the record names its device, a wildcard is likely to stand for that and not for a tag.
        let names_a_tag = topic.tag.is_some() || topic.device.is_some() || record.device.is_none();
        for (name, _) in &mut record.fields {
            if name == VALUE && names_a_tag {
                name.clone_from(&tag);
            } else if topic.tag.is_some() {
                *name = format!("{tag}.{name}");
            }
        }
        record
    };
    json::split(&json::mended(text))
        .into_iter()
        .map(|piece| (read(piece).map(under_tag), piece.into()))
        .collect()
}

#[cfg(test)]
mod tests {
    use gapless_proto::config::TopicPattern;

    use super::*;
    use crate::records::{Datum, calendar};

    fn read(pattern: &str, topic: &str, payload: &[u8]) -> String {
        let (inlet, named) =
            (Inlet::default(), pattern.parse::<TopicPattern>().unwrap().read(topic).unwrap());
        let field = |(name, datum): &(String, Datum)| match datum {
            Datum::Written(text) => format!(" {name}={text}"),
            other => format!(" {name}={}", other.number().unwrap()),
        };
        let shown = |(record, _): (Result<Record, String>, _)| {
            record.map_or_else(
                |why| why,
                |own| own.device.unwrap_or_default() + &own.fields.iter().map(field).collect::<String>(),
            )
        };
        records(&inlet, &calendar(&inlet), &named, payload, 0)
            .into_iter()
            .map(shown)
            .collect::<Vec<_>>()
            .join(";")
    }

    #[test]
    fn topics_name_devices_and_tags() {
        for (pattern, topic, payload, expected) in [
            ("s/{device}", "s/a", &b"21.50\r\n\0"[..], "a value=21.50"),
            (
                "s/{device}",
                "s/a",
                b"123456789012345678901234567890",
                "a value=123456789012345678901234567890",
            ),
            ("s/{device}/{tag}", "s/a/mode", b"\"it \\\"runs\\\"\"", "a mode=it \"runs\""),
            ("s/{device}/#", "s/a/oil/temp", b"null", "a oil/temp=NaN"),
            ("s/{tag}/+", "s/door/2", b"OPEN", " door/2=OPEN"),
            (
                "s/{device}/{tag}",
                "s/a/t",
                br#"[{"value":1,"rssi":-7},{"value":NaN}]"#,
                "a t.rssi=-7 t=1;a t=NaN",
            ),
            ("s/{device}/+", "s/a/state", br#"{"t":1}"#, "a t=1"),
            ("s/{device}/#", "s/a/oil/temp", br#"{"value":1}"#, "a oil/temp=1"),
            ("s/{tag}/+", "s/door/2", br#"{"value":1,"rssi":-7}"#, " door/2.rssi=-7 door/2=1"),
            ("s", "s", br#"{"value":1}"#, " value=1"),
            ("s", "s", b"\xff", "it is not UTF-8"),
            ("s", "s", b"[1]", "it is not a JSON object"),
            ("s", "s", b" ", ""),
        ] {
            assert_eq!(read(pattern, topic, payload), expected);
        }
    }
}
