//! From JSON to records. Nested fields are named by their paths: `body.coordinates.lat`, `items[0]`.

use gapless_proto::config::Roles;
use gapless_proto::dates::{Calendar, DateError, Moment};
use gapless_proto::limits::{MAX_FIELDS, MAX_NAME, clip};
use serde_json::Value;
use serde_json::value::RawValue;

use super::{Datum, Record};

/// Python and JavaScript write NaN and Infinity bare, which is not JSON. Quoted, they are numbers in strings.
pub fn mended(text: &str) -> String {
    let (mut out, mut rest, mut in_string) = (String::with_capacity(text.len()), text, false);
    while let Some(c) = rest.chars().next() {
        let bare =
            ["NaN", "Infinity", "-Infinity"].into_iter().find(|word| !in_string && rest.starts_with(word));
        let escaped =
            if in_string && c == '\\' { rest[1..].chars().next().map_or(0, char::len_utf8) } else { 0 };
        let piece;
        (piece, rest) = rest.split_at(bare.map_or(c.len_utf8() + escaped, str::len));
        in_string = (in_string != (c == '"')) && c != '\n';
        out.extend(if bare.is_some() { ["\"", piece, "\""] } else { ["", piece, ""] });
    }
    out
}

/// The records of a body, each as it was written: one object, an array, or JSON lines. What is malformed is one
/// piece, so that it can go to quarantine whole.
pub fn split(body: &str) -> Vec<&str> {
    fn values(text: &str) -> Option<Vec<&str>> {
        let all: Vec<&RawValue> =
            serde_json::Deserializer::from_str(text).into_iter().collect::<Result<_, _>>().ok()?;
        let items = all
            .into_iter()
            .flat_map(|value| serde_json::from_str(value.get()).unwrap_or_else(|_| vec![value]));
        Some(items.map(RawValue::get).collect())
    }
    values(body).unwrap_or_else(|| {
        // A line of a broken, indented document may be an object by chance, and must not pass as a record.
        let is_a_record =
            |line: &str| line.starts_with('{') && line.trim_end().ends_with('}') && values(line).is_some();
        if body.trim_start().starts_with('[')
            || body.lines().any(|line| line.trim() == "{")
            || !body.lines().any(is_a_record)
        {
            return vec![body];
        }
        body.lines().flat_map(|line| values(line).unwrap_or_else(|| vec![line])).collect()
    })
}

fn flatten(path: &mut String, value: Value, out: &mut Vec<(String, Datum)>) -> Result<(), String> {
    if out.len() > MAX_FIELDS + 3 || path.len() > MAX_NAME {
        return Err(format!(
            "it has more than {MAX_FIELDS} fields, or one whose path has more than {MAX_NAME} bytes"
        ));
    }
    let stem = path.len();
    let mut descend = |step: String, inner| {
        path.truncate(stem);
        path.push_str(&step);
        flatten(path, inner, out)
    };
    let datum = match value {
        Value::Object(fields) => {
            return fields.into_iter().try_for_each(|(key, inner)| {
                descend(if stem == 0 { key } else { format!(".{key}") }, inner)
            });
        }
        Value::Array(items) => {
            return items
                .into_iter()
                .enumerate()
                .try_for_each(|(index, inner)| descend(format!("[{index}]"), inner));
        }
        Value::Null => Datum::Number(f64::NAN),
        Value::Bool(truth) => Datum::Truth(truth),
        Value::Number(number) => Datum::Written(number.to_string()),
        Value::String(text) => Datum::Written(text),
    };
    out.push((path.clone(), datum));
    Ok(())
}

/// A record whose time is still the text that its field has.
pub fn fields(text: &str, roles: &Roles) -> Result<(Record, Option<String>), String> {
    let value: Value = serde_json::from_str(text).map_err(|error| format!("it is not JSON: {error}"))?;
    if !value.is_object() {
        return Err("it is not a JSON object".into());
    }
    let mut fields = Vec::new();
    flatten(&mut String::new(), value, &mut fields)?;
    let is_filled = |datum: &Datum| {
        !matches!(datum, Datum::Number(_)) && !matches!(datum, Datum::Written(text) if text.trim().is_empty())
    };
    let is_in = |name: &str, path: &str| {
        name.strip_prefix(path).is_some_and(|rest| rest.is_empty() || rest.starts_with(['.', '[']))
    };
    let mut needed = roles.required.iter().chain(&roles.device).chain(&roles.time);
    if let Some(path) =
        needed.find(|path| !fields.iter().any(|(name, datum)| is_in(name, path) && is_filled(datum)))
    {
        return Err(format!("it is incomplete: `{path}` is missing"));
    }
    let [device, time, id] = [&roles.device, &roles.time, &roles.id].map(|role| {
        let Some(path) = role else { return Ok(None) };
        match fields.iter().find(|(name, datum)| is_in(name, path) && is_filled(datum)) {
            Some((name, Datum::Written(text))) if name == path => Ok(Some(text.trim().to_owned())),
            Some(_) => Err(format!("`{path}` is neither text nor a number")),
            None => Ok(None),
        }
    });
    fields.retain(|(name, _)| {
        ![&roles.device, &roles.time, &roles.id].iter().any(|role| role.as_ref() == Some(name))
    });
    Ok((Record { device: device?, time: None, id: id?, fields }, time?))
}

/// `now` decides in the hour that comes twice: a pushed record is taken to be recent.
pub fn record(text: &str, roles: &Roles, calendar: &Calendar, now: i64) -> Result<Record, String> {
    let (record, time) = fields(text, roles)?;
    let parse = |text: String| match calendar.parse(&text) {
        Ok(Moment::Sure(time)) => Ok(time),
        Ok(Moment::Either(early, late)) => {
            Ok(if early.abs_diff(now) < late.abs_diff(now) { early } else { late })
        }
        Err(error) => {
            let help =
                if error == DateError::NeedsOrder { "; set `dates` to day-first or month-first" } else { "" };
            Err(format!("its time {:?} {error}{help}", clip(&text, 60)))
        }
    };
    Ok(Record { time: time.map(parse).transpose()?, ..record })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_body_is_split_into_its_records_and_what_is_broken_stays_whole() {
        for (body, expected) in [
            ("{\n \"a\": 1\n}", &["{\n \"a\": 1\n}"][..]),
            ("[{\"a\":1}, 7]\n", &["{\"a\":1}", "7"]),
            ("{\"a\":1}\r\n\r\n{\"a\":\n{\"a\":3}", &["{\"a\":1}", "{\"a\":", "{\"a\":3}"]),
            ("[\n{\"a\":1},\n{\"a\":2}\n", &["[\n{\"a\":1},\n{\"a\":2}\n"]),
            ("{\n\"a\":\n{\"b\":2}\n", &["{\n\"a\":\n{\"b\":2}\n"]),
        ] {
            assert_eq!(split(body), expected);
        }
        assert_eq!(mended(r#"{"NaN \" NaN":NaN,"ö":-Infinity}"#), r#"{"NaN \" NaN":"NaN","ö":"-Infinity"}"#);
    }

    #[test]
    fn nested_fields_get_their_paths_and_roles_are_no_tags() {
        let roles = Roles {
            device: Some("h.host".into()),
            id: Some("n".into()),
            required: vec!["b".into()],
            ..Roles::default()
        };
        let (record, _) =
            fields(r#"{"h":{"host":"car"},"n":18446744073709551615,"b":{"x":[true,"-3.70"]}}"#, &roles)
                .unwrap();
        assert_eq!(
            (record.device.as_deref(), record.id.as_deref()),
            (Some("car"), Some("18446744073709551615"))
        );
        assert_eq!(
            record.fields,
            [("b.x[0]".into(), Datum::Truth(true)), ("b.x[1]".into(), Datum::Written("-3.70".into()))]
        );
        assert_eq!(
            fields(r#"{"h":{"host":"car"},"b":null}"#, &roles).unwrap_err(),
            "it is incomplete: `b` is missing"
        );
    }
}
