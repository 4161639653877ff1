//! Objects that name their own value, as in `{"id":"Temp","v":180.5,"q":true,"t":1772625600000}`. In a list their
//! positions mean nothing, so each is stored under its name.

use compact_str::CompactString;
use gapless_config::Roles;
use gapless_config::dates::{Calendar, DateError};

use crate::records::datum::Datum;
use crate::records::tree::Node;
use crate::records::{is_good, is_plainly_bad};

const NAMES: [&str; 6] = ["tag", "tagname", "id", "name", "key", "nodeid"];
const VALUES: [&str; 3] = ["v", "value", "val"];
const QUALITIES: [&str; 2] = ["q", "quality"];
const TIMES: [&str; 4] = ["t", "ts", "timestamp", "time"];
const UNITS: [&str; 2] = ["u", "unit"];

/// Keys that say only that a list follows, and so are no part of the names in it.
#[rustfmt::skip]
const CONTAINERS: [&str; 24] = [
    "values", "value", "data", "d", "tags", "metrics", "readings", "measurements", "measures", "items", "points",
    "datapoints", "signals", "variables", "vars", "fields", "sensors", "channels", "payload", "telemetry", "results",
    "records", "samples", "list",
];

/// Where a record stands, which decides whether it may be a named value itself.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Setting {
    Alone,
    InList,
    /// A topic or a column names its value.
    Named,
}

pub(crate) fn is_container(key: &str) -> bool {
    CONTAINERS.iter().any(|word| word.eq_ignore_ascii_case(key))
}

fn is_among(key: &str, spellings: &[&str]) -> bool {
    spellings.iter().any(|word| word.eq_ignore_ascii_case(key))
}

/// A part of an object, with its path there.
type Part<'a> = (&'a str, &'a Node);

fn usual<'a>(object: &'a Node, spellings: &[&str], fits: impl Fn(Part) -> bool) -> Option<Part<'a>> {
    let Node::Object(entries) = object else { return None };
    let parts = || entries.iter().map(|(key, node)| (key.as_str(), node));
    spellings.iter().find_map(|word| parts().find(|part| part.0.eq_ignore_ascii_case(word) && fits(*part)))
}

fn stated<'a>(object: &'a Node, path: &'a Option<String>) -> Option<Part<'a>> {
    let path = path.as_deref()?;
    Some((path, object.find(path)?))
}

/// `t` may be a temperature, so it counts only if it has a time.
pub(crate) fn usual_time(object: &Node) -> Option<Part<'_>> {
    let is_time = |word: &str| Calendar::default().parse(word) != Err(DateError::NotATime);
    usual(object, &TIMES, |(_, node)| node.word().is_some_and(is_time))
}

pub(crate) fn usual_name(object: &Node) -> Option<Part<'_>> {
    usual(object, &NAMES, |(_, node)| node.word().is_some())
}

/// The parts of one named value. Any may be missing.
pub(crate) struct Named<'a> {
    pub name: Option<Part<'a>>,
    pub value: Option<Part<'a>>,
    quality: Option<Part<'a>>,
    time: Option<Part<'a>>,
}

impl<'a> Named<'a> {
    /// What `roles` does not state is found by its usual spellings. Keys in `taken` have other roles.
    pub(crate) fn find(object: &'a Node, roles: &'a Roles, taken: &[&str]) -> Self {
        let find = |path: &'a Option<String>, spellings: &[&str], fits: fn(&Node) -> bool| match path {
            Some(_) => stated(object, path).filter(|(_, node)| fits(node)),
            None => usual(object, spellings, |(key, node)| fits(node) && !taken.contains(&key)),
        };
        // Kepware gives 0 as the time of a tag that it has never read.
        let never = || usual(object, &TIMES, |(_, node)| node.word() == Some("0"));
        Self {
            name: find(&roles.tag, &NAMES, |node| node.word().is_some()),
            value: find(&roles.value, &VALUES, |_| true),
            quality: find(&roles.quality, &QUALITIES, |node| matches!(node, Node::Leaf(_))),
            time: stated(object, &roles.time).or_else(|| usual_time(object)).or_else(never),
        }
    }

    pub(crate) fn is_complete(&self) -> bool {
        self.name.is_some() && self.value.is_some()
    }

    /// Whether a whole record is one named value. One that only happens to have an `id` and a `value` is not.
    pub(crate) fn is_record(&self, object: &Node, setting: Setting, taken: &[&str]) -> bool {
        let Node::Object(entries) = object else { return false };
        let is_word = |(_, node): Part| matches!(node, Node::Leaf(name) if name.number().is_none());
        let is_usual = |key: &CompactString| {
            self.paths().any(|path| path == key) || taken.contains(&key.as_str()) || is_among(key, &UNITS)
        };
        // An `id` may number the records, but beside a quality or a `v` it names a tag.
        let is_tag_like = self.quality.is_some()
            || self.value.is_some_and(|(key, _)| key.eq_ignore_ascii_case("v"))
            || self.name.is_some_and(|(key, _)| is_among(key, &["tag", "tagname", "nodeid"]));
        let has_word = self.name.is_some_and(is_word);
        self.is_complete()
            && match setting {
                Setting::InList => has_word || is_tag_like,
                Setting::Alone => has_word && (is_tag_like || entries.keys().all(is_usual)),
                Setting::Named => false,
            }
    }

    /// Whether a record that is no named value has a key such as `quality` that calls its fields not good.
    pub(crate) fn doubts_record(&self) -> bool {
        let is_bad = |(_, node): Part| matches!(node, Node::Leaf(datum) if is_plainly_bad(datum.text()));
        self.quality.is_some_and(is_bad) || (self.value.is_some() && self.is_uncertain())
    }

    pub(crate) fn paths(&self) -> impl Iterator<Item = &'a str> + use<'a> {
        [self.name, self.value, self.quality, self.time].into_iter().flatten().map(|(path, _)| path)
    }

    pub(crate) fn is_uncertain(&self) -> bool {
        self.quality
            .is_some_and(|(_, node)| !matches!(node, Node::Leaf(datum) if is_good(Datum::text(datum))))
    }

    pub(crate) fn time(&self) -> Option<&'a str> {
        self.time.and_then(|(_, node)| node.word()).filter(|word| *word != "0")
    }
}
