//! An `[[alarm]]` table, and the devices that it watches.

use std::time::Duration;

use super::device::Device;
use super::document::{Node, Table};
use super::inlet::Inlet;
use super::problems::{Wrong, choose, nearest, quoted, wrong};
use super::quantity::{self, HOUR};
use super::rules::Scope;
use crate::alarm::Severity;
use crate::expression::{Expression, Template};

#[derive(Clone, Debug, PartialEq)]
pub struct Alarm {
    pub name: String,
    pub when: Expression,
    /// For how long `when` must hold.
    pub delay: Duration,
    /// Without it, the alarm clears when `when` no longer holds.
    pub clear: Option<Expression>,
    pub severity: Severity,
    pub message: Option<Template>,
    /// Of a polled device: the period of the scans that it is worked out on.
    pub every: Option<Duration>,
}

impl Alarm {
    pub fn expressions(&self) -> impl Iterator<Item = &Expression> {
        let in_message = self
            .message
            .iter()
            .flat_map(|template| &template.0)
            .filter_map(|(_, expression)| expression.as_ref());
        [&self.when].into_iter().chain(&self.clear).chain(in_message)
    }

    /// Adds it to one device's alarms.
    fn attach(&self, scope: &Scope, fastest: Option<Duration>, alarms: &mut Vec<Self>) -> Result<(), Wrong> {
        let mut every = None;
        [&self.when]
            .into_iter()
            .chain(&self.clear)
            .try_for_each(|condition| scope.check_condition(condition, None, &mut every))?;
        self.expressions().try_for_each(|expression| scope.check(expression, None, &mut every).map(drop))?;
        alarms.retain(|other| other.name != self.name);
        alarms.push(Self { every: every.or(fastest), ..self.clone() });
        Ok(())
    }
}

/// `*` stands for any text.
pub(super) fn matches(pattern: &str, name: &str) -> bool {
    let mut pieces = pattern.split('*');
    let Some(mut rest) = name.strip_prefix(pieces.next().unwrap_or_default()) else { return false };
    let Some(last) = pieces.next_back() else { return rest.is_empty() };
    pieces.all(|piece| rest.split_once(piece).map(|(_, after)| rest = after).is_some())
        && rest.ends_with(last)
}

/// `taken` has the devices and names of this file's alarms so far. One of another file is replaced.
pub(super) fn read(
    table: &Table<'_>,
    devices: &mut [Device],
    inlets: &mut [Inlet],
    taken: &mut Vec<(String, String)>,
    devices_are_whole: bool,
) {
    let findings = table.findings;
    let errors = findings.error_count();
    let name = table.require("name", "\"valve damaged\"", |node| quantity::name(node.text()?));
    let patterns: Option<Vec<String>> =
        table.get("device", |node| node.items().iter().map(Node::word).collect());
    let when = table.require("when", "\"pressure > 350\"", Node::parsed);
    let delay =
        table.get("for", |node| quantity::duration(node, Duration::ZERO..=24 * HOUR)).unwrap_or_default();
    let clear = table.get("clear", Node::parsed);
    let severity = table.get("severity", |node| {
        choose(node.text()?, &Severity::ALL.map(|severity| (severity.name(), severity)))
    });
    let message = table.get("message", |node| quantity::note(node.text()?)?.parse());
    table.finish();
    let Some((name, when)) = name.zip(when).filter(|_| findings.error_count() == errors && devices_are_whole)
    else {
        return;
    };
    let alarm = Alarm {
        name,
        when,
        delay,
        clear,
        severity: severity.unwrap_or(Severity::WARNING),
        message,
        every: None,
    };

    let polled = devices.iter_mut().map(|device| {
        let fastest = device.tags.iter().map(|tag| tag.every).min();
        (&device.name, Scope::of_device(&device.tags, &device.derived), fastest, &mut device.alarms)
    });
    let mut all: Vec<_> = polled
        .chain(
            inlets
                .iter_mut()
                .map(|inlet| (&inlet.name, Scope::of_records(&inlet.tags), None, &mut inlet.alarms)),
        )
        .collect();
    for pattern in
        patterns.iter().flatten().filter(|pattern| !all.iter().any(|(name, ..)| matches(pattern, name)))
    {
        let meant = nearest(pattern, all.iter().map(|(name, ..)| name.as_str()))
            .map(|meant| format!("did you mean `{meant}`?"));
        let help = meant.unwrap_or_else(|| {
            "name a [[device]], or several with *; one for `replay` needs a table with only its name".into()
        });
        findings
            .error(table.line_of("device"), wrong(format!("there is no device {}", quoted(pattern)), help));
    }
    all.retain(|(name, scope, ..)| match &patterns {
        Some(patterns) => patterns.iter().any(|pattern| matches(pattern, name)),
        None => alarm.when.inputs.iter().all(|input| scope.has(input)),
    });
    if all.is_empty() && patterns.is_none() {
        findings.error(
            table.line_of("when"),
            wrong(
                "no device has all the tags that `when` names",
                "check their names; with `device` the error says which is wrong",
            ),
        );
    }
    for (device, scope, fastest, alarms) in all {
        let key = (device.clone(), alarm.name.clone());
        let attached = match taken.contains(&key) {
            true => Err(wrong("it has another alarm of this name", "rename one")),
            false => alarm.attach(&scope, fastest, alarms),
        };
        if let Err(error) = attached {
            return findings.error(
                table.line_of("when"),
                wrong(format!("on {}: {}", quoted(device), error.cause), error.help),
            );
        }
        taken.push(key);
    }
}

#[test]
fn a_star_stands_for_any_text() {
    let names = ["plc-1", "plc-12", "plc", "a-plc-1"];
    let matching =
        |pattern: &str| names.into_iter().filter(|name| matches(pattern, name)).collect::<Vec<_>>().join(" ");
    assert_eq!(
        ["plc", "plc-*", "*-1", "*c*1*", "plc*c"].map(matching),
        ["plc", "plc-1 plc-12", "plc-1 a-plc-1", "plc-1 plc-12 a-plc-1", ""]
    );
}
