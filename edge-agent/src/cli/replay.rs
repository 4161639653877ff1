//! `edge-agent replay`: recorded files through the same rules and into the same database.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::Result;
use gapless_proto::config::tag_list::CodePage;
use gapless_proto::config::{DateOrder, Inlet, Roles};
use gapless_proto::dates;
use gapless_proto::limits::MAX_FIELDS;
use gapless_proto::output::{self, count};
use gapless_proto::time::{duration, system_time};

use super::ConfigFile;
use super::progress::Bar;
use crate::agent::replay::Session;
use crate::records::Record;
use crate::replay::{Item, Mark, Recording, Settings};

#[derive(clap::Args)]
pub struct Options {
    /// CSV (wide or long), JSON lines or ThingsBoard exports. Several are merged by time
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    #[command(flatten)]
    file: ConfigFile,
    /// The device that they are stored as. A [[device]] table of that name gives its rules
    #[arg(long, value_name = "NAME", required_unless_present = "dry_run")]
    device: Option<String>,
    /// The column or field that names each row's device. --device then only gives the rules
    #[arg(long, value_name = "COLUMN", conflicts_with = "one_device")]
    devices_in: Option<String>,
    /// A column such as `station` is a tag, and does not name the device
    #[arg(long)]
    one_device: bool,
    /// A number or word that stands for "no value"; may be repeated
    #[arg(long, value_name = "CODE", allow_hyphen_values = true)]
    nan: Vec<String>,
    /// For times that name no zone: Europe/Vienna, UTC or +01:00
    #[arg(long, value_name = "ZONE", allow_hyphen_values = true)]
    timezone: Option<String>,
    /// 03/04/2024 is the third of April
    #[arg(long, conflicts_with = "month_first")]
    day_first: bool,
    /// 03/04/2024 is the fourth of March
    #[arg(long)]
    month_first: bool,
    /// 24-03-13 is in 2024
    #[arg(long, conflicts_with_all = ["day_first", "month_first"])]
    year_first: bool,
    /// The decimal mark, where the file does not show it
    #[arg(long, value_name = "MARK")]
    decimal: Option<Mark>,
    /// The code page of a file that is not UTF-8 or UTF-16, such as windows-1250
    #[arg(long, value_name = "NAME")]
    encoding: Option<CodePage>,
    /// The column or field of the time, if it is not found
    #[arg(long, value_name = "COLUMN")]
    time: Option<String>,
    /// Each row is one reading, and these columns have its tag and its value
    #[arg(long, num_args = 2, value_names = ["TAG", "VALUE"], conflicts_with = "wide")]
    long: Vec<String>,
    /// Each column is a tag, even if two are called name and value
    #[arg(long)]
    wide: bool,
    /// Keep the recorded pace, this many times as fast [default: full speed]
    #[arg(long, value_name = "FACTOR", value_parser = speed)]
    speed: Option<f64>,
    /// Show what is understood, and send nothing. Without --device it needs no configuration
    #[arg(long)]
    dry_run: bool,
}

fn speed(text: &str) -> Result<f64, &'static str> {
    let speed = text.trim_end_matches('x').replace(',', ".").parse().ok();
    speed.filter(|speed| (1e-3..=1e12).contains(speed)).ok_or("write a factor from 0.001 on; 1 is real time")
}

impl Options {
    fn settings(&self, inlet: &Inlet) -> Result<Settings> {
        self.timezone.as_deref().map(dates::zone).transpose()?;
        let order = self.day_first.then_some(DateOrder::DayFirst);
        Ok(Settings {
            roles: Roles {
                device: self.devices_in.clone().or(inlet.fields.device.clone()),
                time: self.time.clone().or(inlet.fields.time.clone()),
                ..inlet.fields.clone()
            },
            zone: self.timezone.clone().or(inlet.timezone.clone()),
            order: order.or(self.month_first.then_some(DateOrder::MonthFirst)).or(inlet.date_order),
            decimal: self.decimal,
            encoding: self.encoding.map(|page| page.0),
            nan: self.nan.clone(),
            texts: inlet.tags.iter().filter(|tag| tag.is_text).map(|tag| tag.name.clone()).collect(),
            long: self.long.first().cloned().zip(self.long.get(1).cloned()),
            wide: self.wide,
            one_device: self.one_device,
            year_first: self.year_first,
        })
    }
}

pub fn run(options: &Options) -> Result<ExitCode> {
    let config = options.device.as_ref().map(|_| super::load(&options.file.config)).transpose()?;
    let target = config.as_ref().zip(options.device.as_deref());
    let inlet = target.and_then(|(config, device)| config.inlets.iter().find(|inlet| inlet.name == device));
    let settings = options.settings(inlet.unwrap_or(&Inlet::default()))?;

    let mut bar = Bar::new("reading");
    let recording = Recording::read(&options.files, &settings, &mut |share| bar.show(share))?;
    bar.clear();
    for (name, form, rows) in &recording.files {
        eprintln!("{name}: {}; {form}", count(*rows as usize, "row"));
    }
    let all_rows: u64 = recording.files.iter().map(|(.., rows)| rows).sum();

    let target = target.filter(|_| !options.dry_run);
    let mut session = target.map(|(config, device)| Session::open(config, device)).transpose()?;
    let (mut summary, mut bar, mut began) = (Summary::default(), Bar::new("sending"), None);
    for item in recording {
        let Item { record, place, text, rows } = item?;
        let outcome = match &mut session {
            Some(session) => {
                if let Some((speed, time)) =
                    options.speed.zip(record.as_ref().ok().and_then(|record| record.time))
                {
                    let (first, since) = *began.get_or_insert_with(|| (time, Instant::now()));
                    let due = Duration::try_from_secs_f64(duration(time - first).as_secs_f64() / speed)?;
                    std::thread::sleep(due.saturating_sub(since.elapsed()));
                }
                let placed = record.clone().map_err(|why| format!("{place}: {why}"));
                let admitted = session.add(placed, || text)?;
                record.and_then(|record| admitted.map(|()| record))
            }
            None => record,
        };
        summary.rows += rows;
        match outcome {
            Ok(record) => summary.add(record),
            Err(why) => {
                bar.clear();
                eprintln!("warning: {}", format!("{place}: {why}").replace(char::is_control, " "));
                summary.quarantined += rows;
            }
        }
        bar.show(summary.rows as f64 / all_rows as f64);
    }
    session.map(Session::finish).transpose()?;
    bar.clear();
    summary.print(options.dry_run)?;
    Ok(ExitCode::SUCCESS)
}

#[derive(Default)]
struct Tag {
    values: u64,
    nans: u64,
    texts: u64,
    sum: f64,
    range: Option<(f64, f64)>,
}

#[derive(Default)]
struct Summary {
    rows: u64,
    quarantined: u64,
    records: usize,
    span: Option<(i64, i64)>,
    tags: BTreeMap<String, Tag>,
}

impl Summary {
    fn add(&mut self, record: Record) {
        self.records += 1;
        self.span = record.time.map(|time| (self.span.map_or(time, |(first, _)| first), time));
        for (name, datum) in record.fields {
            let has_room = self.tags.len() < MAX_FIELDS || self.tags.contains_key(&name);
            let tag = self.tags.entry(if has_room { name } else { "(others)".into() }).or_default();
            tag.values += 1;
            match datum.number() {
                None => tag.texts += 1,
                Some(number) if number.is_nan() => tag.nans += 1,
                Some(number) => {
                    let (low, high) = tag.range.unwrap_or((number, number));
                    (tag.range, tag.sum) = (Some((low.min(number), high.max(number))), tag.sum + number);
                }
            }
        }
    }

    fn print(&self, is_dry: bool) -> io::Result<()> {
        let mut table = vec![["tag", "values", "NaN", "text", "min", "mean", "max"].map(String::from)];
        for (name, tag) in &self.tags {
            let mean = tag.sum / (tag.values - tag.nans - tag.texts) as f64;
            let mean = format!("{mean:.5e}").parse().unwrap_or(mean);
            let [min, mean, max] =
                tag.range.map(|(min, max)| [min, mean, max].map(output::number)).unwrap_or_default();
            let texts = if tag.texts > 0 { tag.texts.to_string() } else { String::new() };
            table.push([name.clone(), tag.values.to_string(), tag.nans.to_string(), texts, min, mean, max]);
        }
        let mut out = io::stdout().lock();
        output::table(&mut out, &table)?;
        let time = |time| humantime::format_rfc3339(system_time(time));
        let span = self.span.map(|(first, last)| format!(" from {} to {}", time(first), time(last)));
        let (rows, records) = (count(self.rows as usize, "row"), count(self.records, "record"));
        let ending = if is_dry { "would go to quarantine. Nothing was sent" } else { "went to quarantine" };
        let quarantined = count(self.quarantined as usize, "row");
        writeln!(out, "\n{rows} gave {records}{}; {quarantined} {ending}.", span.unwrap_or_default())
    }
}
