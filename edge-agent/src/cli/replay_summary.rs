//! What `replay` says at its end, and whether that counts as done.

use std::io::{self, Write};

use compact_str::CompactString;
use foldhash::HashMap;
use gapless_delivery::delivery::LeftOut;
use gapless_drivers::records::Record;
use gapless_model::limits::MAX_FIELDS;
use gapless_model::output::{self, count};
use gapless_model::time::Timestamp;

#[derive(Default)]
struct Tag {
    unit: CompactString,
    values: u64,
    nans: u64,
    texts: u64,
    uncertain: u64,
    sum: f64,
    range: Option<(f64, f64)>,
}

#[derive(Default)]
pub(crate) struct Summary {
    pub rows: u64,
    /// Rows that the agent itself sent to the quarantine.
    pub quarantined: u64,
    records: u64,
    span: Option<(Timestamp, Timestamp)>,
    tags: HashMap<CompactString, Tag>,
}

impl Summary {
    pub(crate) fn add(&mut self, record: Record) {
        self.records += 1;
        self.span = record.time.own().map(|time| (self.span.map_or(time, |(first, _)| first), time));
        for cell in record.cells {
            let has_room = self.tags.len() < MAX_FIELDS || self.tags.contains_key(&cell.name);
            let tag = self.tags.entry(if has_room { cell.name } else { "(others)".into() }).or_default();
            (tag.values, tag.unit) = (tag.values + 1, cell.unit);
            tag.uncertain += u64::from(cell.is_uncertain);
            match cell.datum.number() {
                None => tag.texts += 1,
                Some(number) if number.is_nan() => tag.nans += 1,
                Some(number) => {
                    let (low, high) = tag.range.unwrap_or((number, number));
                    (tag.range, tag.sum) = (Some((low.min(number), high.max(number))), tag.sum + number);
                }
            }
        }
    }

    /// A replay has failed if the ingester refused records, which a dry run cannot show, or if nothing was stored.
    pub(crate) fn has_succeeded(&self, left_out: &LeftOut) -> bool {
        left_out.quarantined == 0 && (self.records > left_out.beyond_retention || self.rows == 0)
    }

    fn table(&self) -> Vec<[String; 9]> {
        let has_units = self.tags.values().any(|tag| !tag.unit.is_empty());
        let has_doubts = self.tags.values().any(|tag| tag.uncertain > 0);
        let [unit, uncertain] =
            [(has_units, "unit"), (has_doubts, "uncertain")].map(|(has, name)| if has { name } else { "" });
        let mut table =
            vec![["tag", "values", "NaN", "text", "min", "mean", "max", unit, uncertain].map(String::from)];
        for (name, tag) in std::collections::BTreeMap::from_iter(&self.tags) {
            let mean = tag.sum / (tag.values - tag.nans - tag.texts) as f64;
            let mean = format!("{mean:.5e}").parse().unwrap_or(mean);
            let [min, mean, max] =
                tag.range.map(|(min, max)| [min, mean, max].map(output::number)).unwrap_or_default();
            let [texts, uncertain] = [tag.texts, tag.uncertain]
                .map(|cells| if cells > 0 { cells.to_string() } else { String::new() });
            let [values, nans] = [tag.values, tag.nans].map(|cells| cells.to_string());
            table.push([
                name.to_string(),
                values,
                nans,
                texts,
                min,
                mean,
                max,
                tag.unit.to_string(),
                uncertain,
            ]);
        }
        table
    }

    /// `left_out` is `None` for a dry run.
    pub(crate) fn print(&self, left_out: Option<&LeftOut>) -> io::Result<()> {
        let mut out = io::stdout().lock();
        output::table(&mut out, &self.table())?;
        let time = |time: Timestamp| humantime::format_rfc3339(time.into());
        let span = self.span.map(|(first, last)| format!(" from {} to {}", time(first), time(last)));
        let [rows, records] = ["row", "record"].map(|noun| move |number: u64| count(number as usize, noun));
        write!(out, "\n{} gave {}{}; ", rows(self.rows), records(self.records), span.unwrap_or_default())?;
        let Some(left_out) = left_out else {
            return writeln!(out, "{} would go to quarantine. Nothing was sent.", rows(self.quarantined));
        };
        let quarantined = match (self.quarantined, left_out.quarantined) {
            // The ingester counts records, and one may be made of several rows.
            (own, refused) if refused == 0 || self.rows == self.records + own => rows(own + refused),
            (0, refused) => records(refused),
            (own, refused) => format!("{} and {}", rows(own), records(refused)),
        };
        writeln!(out, "{quarantined} went to quarantine.")?;
        if left_out.beyond_retention > 0 {
            let old = records(left_out.beyond_retention);
            writeln!(
                out,
                "The ingester left out {old} older than its retention; see `cloud-ingest retention show`."
            )?;
        }
        if left_out.quarantined > 0 {
            let why = left_out.why.iter().map(|why| format!(", such as: {why}")).collect::<String>();
            let why = why.replace(char::is_control, " ");
            eprintln!("error: the ingester put {} in gapless.quarantine{why}", records(left_out.quarantined));
        } else if !self.has_succeeded(left_out) {
            eprintln!("error: nothing was stored");
        }
        Ok(())
    }
}
