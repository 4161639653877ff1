//! From a message to its records. No I/O and no clock.

use gapless_model::limits::{MAX_RECORD, clip};
use gapless_model::time::Timestamp;
use serde_json::{Value, json};

use crate::mqtt::topic::Named;
use crate::records::{LiveReader, Record, Rejection, Setting, body};

/// The tag of a bare value whose topic names none.
const VALUE: &str = "value";

/// Names a record's device and tags so that no two topics feed one series.
fn name_by_topic(mut record: Record, table: &str, topic: &Named) -> Record {
    let has_value = record.cells.iter().any(|cell| cell.name == VALUE);
    // Where the record names its device, a wildcard is likely to stand for that and not for a tag.
    if topic.tag.is_some() || (has_value && record.device.is_none()) {
        let levels: Vec<&str> = topic.tag.iter().chain(&topic.rest).map(String::as_str).collect();
        let tag = levels.join("/");
        for cell in record.cells.iter_mut().filter(|_| !levels.is_empty()) {
            cell.name =
                if cell.name == VALUE { tag.as_str().into() } else { format!("{tag}.{}", cell.name).into() };
        }
        return Record { device: topic.device.clone().or(record.device), ..record };
    }
    let own = record.device.as_deref();
    let rest = topic.rest.iter().flat_map(|rest| rest.split('/')).filter(|level| Some(*level) != own);
    let device: Vec<&str> =
        [topic.device.as_deref().or(own).unwrap_or(table)].into_iter().chain(rest).collect();
    Record { device: Some(device.join("/")), ..record }
}

/// The records of each object or bare value, or why it has none, with its text for the quarantine.
pub(crate) fn records(
    reader: &LiveReader,
    topic: &Named,
    payload: &[u8],
    now: Timestamp,
) -> Vec<(Result<Vec<Record>, Rejection>, String)> {
    let (lossy, misfit) = reader.decode(payload);
    if payload.len() > MAX_RECORD {
        return vec![(
            Err(format!("it has more than {MAX_RECORD} bytes; this is its start").into()),
            clip(&lossy, MAX_RECORD),
        )];
    }
    if let Some(misfit) = misfit {
        return vec![(Err(misfit), lossy)];
    }
    // Small devices often send the NUL that ends a string in C.
    let text = lossy.trim_end_matches('\0').trim();
    let read = |object: &str, setting| {
        let is_named = setting == Setting::Alone && topic.tag.is_some();
        let records = reader.read(object, if is_named { Setting::Named } else { setting }, now)?;
        Ok(records.into_iter().map(|record| name_by_topic(record, &reader.table, topic)).collect())
    };
    if text.is_empty() {
        // An empty message only clears a retained one.
        return Vec::new();
    }
    if !text.starts_with(['{', '[']) {
        let value = match serde_json::from_str(text) {
            Ok(value @ (Value::Null | Value::String(_))) => value,
            _ => text.into(),
        };
        return vec![(read(&json!({ VALUE: value }).to_string(), Setting::Named), text.into())];
    }
    let mended = body::mended(text);
    body::split(&mended).into_iter().map(|(piece, setting)| (read(piece, setting), piece.into())).collect()
}

#[cfg(test)]
mod tests {
    use crate::RecordSource;
    use crate::mqtt::topic::TopicPattern;
    use gapless_config::Roles;

    use super::*;

    fn read_with(roles: Roles, pattern: &str, topic: &str, payload: &[u8]) -> String {
        let reader =
            LiveReader::new(&RecordSource { name: "table".into(), fields: roles, ..RecordSource::default() });
        let named = pattern.parse::<TopicPattern>().unwrap().read(topic).unwrap();
        let line = |record: &Record| {
            let cells = record.cells.iter().map(|cell| format!(" {}={}", cell.name, cell.datum.text()));
            record.device.clone().unwrap_or("table".into()) + &cells.collect::<String>()
        };
        let shown =
            records(&reader, &named, payload, Timestamp::ZERO).into_iter().flat_map(|(records, _)| {
                records.map_or_else(|why| vec![why.0], |own| own.iter().map(line).collect())
            });
        shown.collect::<Vec<_>>().join(";")
    }

    fn read(pattern: &str, topic: &str, payload: &[u8]) -> String {
        read_with(Roles::default(), pattern, topic, payload)
    }

    #[test]
    fn two_topics_that_a_wildcard_matches_never_feed_one_series() {
        for (pattern, payload, expected) in [
            ("s/+/+", &br#"{"t":1}"#[..], "table/a/X t=1"),
            ("s/{device}/+", br#"{"t":1}"#, "a/X t=1"),
            ("s/{device}/#", br#"{"value":1,"rssi":-7}"#, "a X.rssi=-7 X=1"),
            ("s/#", b"1", "table a/X=1"),
            ("s/{device}/+", br#"{"values":[{"id":"t","v":1}]}"#, "a/X t=1"),
        ] {
            for level in ["oil", "door"] {
                assert_eq!(read(pattern, &format!("s/a/{level}"), payload), expected.replace('X', level));
            }
        }
        let named = |pattern| {
            let roles = Roles { device: Some("d".into()), ..Roles::default() };
            read_with(roles, pattern, "s/a/oil", br#"{"d":"a","value":1}"#)
        };
        assert_eq!([named("s/+/+"), named("s/+/oil")], ["a/oil value=1", "a value=1"]);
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
            ("s/{device}/#", "s/a/oil/temp", b"null", "a oil/temp="),
            ("s/{tag}/+", "s/door/2", b"OPEN", "table door/2=OPEN"),
            (
                "s/{device}/{tag}",
                "s/a/t",
                br#"[{"value":1,"rssi":-7},{"value":NaN}]"#,
                "a t.rssi=-7 t=1;a t=NaN",
            ),
            ("s/{device}/state", "s/a/state", br#"{"t":1}"#, "a t=1"),
            ("s/{tag}", "s/t", br#"{"name":"Hall","value":1}"#, "table t.name=Hall t=1"),
            ("s/{device}/#", "s/a/oil/temp", br#"{"value":1}"#, "a oil/temp=1"),
            ("s/{tag}/+", "s/door/2", br#"{"value":1,"rssi":-7}"#, "table door/2.rssi=-7 door/2=1"),
            ("s", "s", br#"{"value":1}"#, "table value=1"),
            ("s", "s", b"\xff", "it is not UTF-8; set the device's `encoding`"),
            ("s", "s", b"[1]", "it is not a JSON object"),
            ("s", "s", b" ", ""),
        ] {
            assert_eq!(read(pattern, topic, payload), expected);
        }
    }
}
