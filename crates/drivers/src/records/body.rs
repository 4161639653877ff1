//! A body of JSON as small devices write it, and the records in it.

use std::borrow::Cow;

use serde_json::value::RawValue;

use crate::records::named::Setting;

/// The JSON for a word such as `nan` or `ovf`, which C, Python or an Arduino writes in the place of a number.
fn mended_number(word: &str) -> Option<String> {
    let (sign, rest) = match word.strip_prefix('-') {
        Some(rest) => ("-", rest),
        None => ("", word.strip_prefix('+').unwrap_or(word)),
    };
    let is = |words: &[&str]| words.iter().any(|known| known.eq_ignore_ascii_case(rest));
    if is(&["nan", "nan(ind)", "1.#qnan", "1.#ind", "ovf"]) {
        return Some("\"NaN\"".into());
    }
    if is(&["inf", "infinity", "1.#inf"]) {
        return Some(format!("\"{sign}Infinity\""));
    }
    let is_number = rest.starts_with(|c: char| c.is_ascii_digit() || c == '.') && rest.parse::<f64>().is_ok();
    if !is_number || serde_json::from_str::<&RawValue>(word).is_ok() {
        return None;
    }
    // Such as 0999.5, +5 and .5
    let digits = rest.trim_start_matches('0').trim_end_matches('.');
    let zero = if digits.starts_with(|c: char| c.is_ascii_digit()) { "" } else { "0" };
    Some(format!("{sign}{zero}{digits}"))
}

/// Makes JSON of bare numbers such as `nan`, so that one of them does not cost the fields beside it.
pub fn mended(text: &str) -> Cow<'_, str> {
    if serde_json::Deserializer::from_str(text).into_iter::<&RawValue>().all(|value| value.is_ok()) {
        return text.into();
    }
    let (mut out, mut rest, mut in_string) = (String::with_capacity(text.len()), text, false);
    let ends_word = |c: char| c.is_whitespace() || "{}[],:\"".contains(c);
    while let Some(c) = rest.chars().next() {
        let is_word = !in_string && !ends_word(c);
        let length = match c {
            _ if is_word => rest.find(ends_word).unwrap_or(rest.len()),
            '\\' if in_string => 1 + rest[1..].chars().next().map_or(0, char::len_utf8),
            _ => c.len_utf8(),
        };
        let piece;
        (piece, rest) = rest.split_at(length);
        in_string = (in_string != (c == '"')) && c != '\n';
        let is_value = is_word && out.trim_end().ends_with([':', '[', ',']);
        out.push_str(is_value.then(|| mended_number(piece)).flatten().as_deref().unwrap_or(piece));
    }
    out.into()
}

/// The records of a body, each as it was written: one object, an array, or JSON lines. What is malformed is one
/// piece, so that it can go to quarantine whole.
pub fn split(body: &str) -> Vec<(&str, Setting)> {
    fn values(text: &str) -> Option<Vec<(&str, Setting)>> {
        let all: Vec<&RawValue> =
            serde_json::Deserializer::from_str(text).into_iter().collect::<Result<_, _>>().ok()?;
        let mut pieces = Vec::with_capacity(all.len());
        for value in all.into_iter().map(RawValue::get) {
            match value.starts_with('[').then(|| serde_json::from_str::<Vec<&RawValue>>(value)) {
                Some(Ok(items)) => pieces.extend(items.into_iter().map(|item| (item.get(), Setting::InList))),
                _ => pieces.push((value, Setting::Alone)),
            }
        }
        Some(pieces)
    }
    values(body).unwrap_or_else(|| {
        // A line of a broken, indented document may be an object by chance, and must not pass as a record.
        let is_a_record =
            |line: &str| line.starts_with('{') && line.trim_end().ends_with('}') && values(line).is_some();
        if body.trim_start().starts_with('[')
            || body.lines().any(|line| line.trim() == "{")
            || !body.lines().any(is_a_record)
        {
            return vec![(body, Setting::Alone)];
        }
        body.lines().flat_map(|line| values(line).unwrap_or_else(|| vec![(line, Setting::Alone)])).collect()
    })
}
