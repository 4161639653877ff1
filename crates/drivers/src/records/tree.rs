//! A JSON value whose numbers keep their digits, so that two long ids never become one f64.

use std::collections::BTreeMap;

use compact_str::{CompactString, ToCompactString};
use serde_json::value::RawValue;

use crate::records::datum::Datum;
use crate::records::record::Rejection;

const MAX_DEPTH: usize = 32;

#[derive(Debug)]
pub(crate) enum Node {
    Leaf(Datum),
    List(Vec<Node>),
    Object(BTreeMap<CompactString, Node>),
}

fn read<'a, T: serde::Deserialize<'a>>(text: &'a str) -> Result<T, Rejection> {
    serde_json::from_str(text).map_err(|error| Rejection(format!("it is not JSON: {error}")))
}

/// Writes a fraction in its shortest form, since 1.50 and 15e-1 are one id.
fn numeral(text: &str) -> CompactString {
    let has = |wanted: &[u8]| text.bytes().any(|byte| wanted.contains(&byte));
    let is_tiny = || text.trim_start_matches('-').starts_with("0.0000");
    let is_shortest = !has(b"eE") && (!has(b".") || (text.len() <= 15 && !text.ends_with('0') && !is_tiny()));
    let number = (!is_shortest).then(|| read::<serde_json::Number>(text).ok()).flatten();
    number.map_or_else(|| text.into(), |number| number.to_compact_string())
}

impl Node {
    pub(crate) fn parse(text: &str) -> Result<Self, Rejection> {
        Self::from_raw(read(text)?, 0)
    }

    fn from_raw(raw: &RawValue, depth: usize) -> Result<Self, Rejection> {
        if depth > MAX_DEPTH {
            return Err(format!("it is nested more than {MAX_DEPTH} deep").into());
        }
        let (text, inner) = (raw.get(), |raw| Self::from_raw(raw, depth + 1));
        Ok(match text.as_bytes().first() {
            Some(b'{') => {
                let entries = read::<BTreeMap<CompactString, &RawValue>>(text)?.into_iter();
                Self::Object(
                    entries.map(|(key, raw)| Ok((key, inner(raw)?))).collect::<Result<_, Rejection>>()?,
                )
            }
            Some(b'[') => Self::List(read::<Vec<_>>(text)?.into_iter().map(inner).collect::<Result<_, _>>()?),
            Some(b'"') => Self::Leaf(Datum::Written(read(text)?)),
            Some(b'n') => Self::Leaf(Datum::Null),
            Some(b't' | b'f') => Self::Leaf(Datum::Truth(read(text)?)),
            _ => Self::Leaf(Datum::Numeral(numeral(text))),
        })
    }

    /// By a path such as `body.items[0]`. A key may have dots of its own.
    pub(crate) fn find(&self, path: &str) -> Option<&Self> {
        match self {
            _ if path.is_empty() => Some(self),
            Self::Leaf(_) => None,
            Self::List(items) => {
                let (index, rest) = path.strip_prefix('[')?.split_once(']')?;
                items.get(index.parse::<usize>().ok()?)?.find(rest.strip_prefix('.').unwrap_or(rest))
            }
            Self::Object(entries) => {
                let ends = path.match_indices(['.', '[']).map(|(at, _)| at).chain([path.len()]);
                ends.map(|at| path.split_at(at))
                    .find_map(|(key, rest)| entries.get(key)?.find(rest.strip_prefix('.').unwrap_or(rest)))
            }
        }
    }

    /// Whether it has any value that is neither null nor blank.
    pub(crate) fn is_filled(&self) -> bool {
        match self {
            Self::Leaf(datum) => !datum.text().trim().is_empty(),
            Self::List(items) => items.iter().any(Self::is_filled),
            Self::Object(entries) => entries.values().any(Self::is_filled),
        }
    }

    /// The text of a string or a number, unless that is blank.
    pub(crate) fn word(&self) -> Option<&str> {
        match self {
            Self::Leaf(Datum::Written(text) | Datum::Numeral(text)) if self.is_filled() => Some(text.trim()),
            _ => None,
        }
    }
}

#[test]
fn a_fraction_has_one_spelling() {
    let mut rng = fastrand::Rng::with_seed(3);
    for _ in 0..20_000 {
        let (whole, zeros) = (rng.i64(..) >> rng.u32(10..64), "0".repeat(rng.usize(..8)));
        let text = format!("{whole}.{zeros}{}", rng.u64(..) >> rng.u32(20..64));
        assert_eq!(numeral(&text), numeral(&format!("{text}e0")));
    }
}
