//! What the configuration asks of a Modbus device.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;

use gapless_config::{Context, Diagnostic, Findings, Node, Shape, Table, Tag, Written, diagnostic, quoted};
use gapless_model::output::count;

use super::address::span;
use super::config::{InUrl, Link, Modbus, UNIT_IDS};
use super::plan::Planner;
use super::tag_keys;
use crate::protocol::{Device, Endpoint, Parsed, Settings};

#[cfg(feature = "io")]
use crate::driver::Driver;

const PLACEHOLDER: &str = "{unit_id}";

pub(super) fn read(table: &Table<'_>, context: Context<'_>) -> Option<Parsed> {
    let url = table.get("url", InUrl::read)?;
    if context.is_fleet && matches!(&url.link, Link::Serial(port) if !is_serial_port(&port.path)) {
        let help = "use /dev/ttyUSB0 or the like, /dev/serial0, or a name in /dev/serial/by-id";
        table.error("url", "the fleet may only name a serial port", help);
    }
    let (modbus, units) = (Modbus::new(&url, table), UNIT_IDS.get(table));
    let units = units
        .and_then(|units| table.get(UNIT_IDS.name, |_| check_units(&units, &url, table).map(|()| units)));
    let for_unit = |unit_id| Arc::new(Modbus { unit_id, ..modbus.clone() }) as Arc<dyn Settings>;
    let settings = units.unwrap_or([modbus.unit_id].into()).into_iter().map(for_unit).collect();
    Some(Parsed { settings, timeout: url.timeout, order: url.order })
}

fn check_units(units: &BTreeSet<u8>, url: &InUrl, table: &Table<'_>) -> Result<(), Diagnostic> {
    let name = table.peek("name").and_then(|name| name.text().ok());
    if url.unit_id.is_some() {
        return Err(diagnostic("the URL has a unit id too", "keep one of them"));
    }
    if units.len() > 1 && name.is_some_and(|name| !name.contains(PLACEHOLDER)) {
        return Err(diagnostic(
            "the devices would all have one name",
            "put {unit_id} in `name`, as in \"meter-{unit_id}\"",
        ));
    }
    units.iter().try_for_each(|unit_id| url.link.check_unit(*unit_id))
}

/// Only names that serial drivers use: reading any other device could leak it or harm the gateway.
fn is_serial_port(path: &Path) -> bool {
    let Some(name) = path.to_str().and_then(|path| path.strip_prefix("/dev/")) else { return false };
    let plain = |rest: &str| !rest.is_empty() && !rest.contains('/') && !rest.starts_with('.');
    if let Some(driver) = name.strip_prefix("tty") {
        // tty and tty1 are consoles; ttyprintk writes to the kernel's log.
        return plain(driver) && driver.starts_with(|c: char| c.is_ascii_alphabetic()) && driver != "printk";
    }
    let numbered = name.strip_prefix("serial").is_some_and(|number| number.parse::<u8>().is_ok());
    numbered
        || ["serial/by-id/", "serial/by-path/"]
            .iter()
            .any(|folder| name.strip_prefix(folder).is_some_and(plain))
}

impl Settings for Modbus {
    #[cfg(feature = "io")]
    fn driver(&self) -> Option<&dyn Driver> {
        Some(self)
    }

    fn plan(&self, tags: &[Tag]) -> String {
        let requests = Planner::new(self, tags).plan();
        let lines =
            requests.iter().map(|own| format!("\n    {} ({})", own.block, count(own.columns.len(), "tag")));
        count(requests.len(), "request") + &lines.collect::<String>()
    }

    fn serial_port(&self) -> Option<&Path> {
        if let Link::Serial(port) = &self.link { Some(&port.path) } else { None }
    }

    fn address(&self, text: &str) -> Result<Written, Diagnostic> {
        self.notation.parse(text)
    }

    fn read_place(
        &self,
        tag: &Table<'_>,
        written: &mut Written,
        shape: Option<Shape>,
    ) -> Result<(), Diagnostic> {
        tag_keys::read_packing(tag, written, shape)
    }

    fn read_tag(&self, tag: &Table<'_>, tags: &mut [Tag]) {
        tag_keys::read_scale(tag, self.notation, tags);
    }

    fn check(&self, table: &Table<'_>, device: &Device) {
        warn_of_mixed_coils(table.items("tags"), table.findings);
        device.tags.iter().for_each(|tag| _ = table.findings.keep(table.line, fits_a_request(tag, self)));
    }

    fn fill(&self, text: &str) -> String {
        text.replace(PLACEHOLDER, &self.unit_id.to_string())
    }

    fn resource(&self) -> Option<String> {
        if let Link::Serial(port) = &self.link { Some(port.path.display().to_string()) } else { None }
    }

    fn conflict(&self, name: &str, other: &Endpoint) -> Option<Diagnostic> {
        let help = "all devices on a bus need the same baud, parity, stop_bits and rts";
        let cause = format!("{} has other settings for {}", quoted(name), self.resource()?);
        (other.get::<Self>()?.link != self.link).then(|| diagnostic(cause, help))
    }
}

/// A value that came in two requests could be half old and half new.
fn fits_a_request(tag: &Tag, modbus: &Modbus) -> Result<(), Diagnostic> {
    let (area, span) = span(tag);
    let name = quoted(&tag.name);
    if area.holds_bits() && modbus.bits_from_zero && span.end > modbus.max_bits {
        let cause = format!("{name} is beyond the {} bits that one request from 0 can read", modbus.max_bits);
        return Err(diagnostic(cause, "raise `max_bits`, or remove `bits_from_zero`"));
    }
    if !area.holds_bits() && span.end - span.start > modbus.max_registers {
        let with = if tag.scale_from.is_some() { ", with its scale," } else { "" };
        let cause = format!("{name}{with} takes {} registers, more than one request may have", span.len());
        return Err(diagnostic(
            cause,
            format!("`max_registers` is {}, and Modbus allows 125", modbus.max_registers),
        ));
    }
    Ok(())
}

/// `coil:1` is valid both here and in PLC4X, where it is one coil lower.
fn warn_of_mixed_coils(entries: &[Node], findings: &Findings) {
    let keys = || entries.iter().filter_map(|entry| entry.entries().ok()).flatten();
    let addresses = || {
        keys()
            .filter(|(key, _)| key == "address")
            .filter_map(|(_, node)| Some((node.line, node.text().ok()?)))
    };
    let bare_coil = addresses()
        .find(|(_, text)| text.strip_prefix("coil:").is_some_and(|rest| rest.parse::<u32>().is_ok()));
    if let Some((line, text)) = bare_coil.filter(|_| addresses().any(|(_, text)| text.contains("-register:")))
    {
        let cause = format!("{} counts from 0, unlike the PLC4X addresses beside it", quoted(text));
        findings.warn(line, diagnostic(cause, "if it is from PLC4X too, add :BOOL"));
    }
}
