//! One recorded file. A first pass learns how it writes dates and numbers, and the second reads them.

use std::collections::HashMap;
use std::path::Path;

use anyhow::{Result, bail};
use gapless_proto::config::{DateOrder, Wrong};
use gapless_proto::dates::{self, Calendar, DateError, Moment};
use gapless_proto::limits::{MAX_RECORD, MAX_TAGS, clip};

use super::autumn::Autumns;
use super::json::{Form, Json};
use super::numbers::{self, Evidence, Mark, Written};
use super::row::{Content, Row, Take};
use super::sort::{Entry, Sorter};
use super::suspicion::{Suspicion, short_date};
use super::table::Table;
use super::text::{DAMAGED, Source};
use super::{Settings, headings, refusal};

const ORDERS: [DateOrder; 2] = [DateOrder::DayFirst, DateOrder::MonthFirst];
/// Steps of the time that tell whether the newest row comes first.
const STEPS: u32 = 1000;

enum Format {
    Table(Table),
    Json(Json),
}

pub struct File<'a> {
    name: String,
    source: Source,
    format: Format,
    /// The columns of a long table's tag and value.
    long: Option<(String, String)>,
    settings: &'a Settings,
}

#[derive(Default)]
struct Survey {
    /// For each of [`ORDERS`], the first date that can only have it.
    orders: [Option<(u64, String)>; 2],
    /// For each of them too: the last time, and the steps forward less those back.
    trends: [(Option<i64>, i64); 2],
    steps: u32,
    tags: HashMap<String, Evidence>,
    all: Evidence,
}

impl<'a> File<'a> {
    pub fn open(path: &Path, settings: &'a Settings) -> Result<Self> {
        let (name, source) = (path.display().to_string(), Source::open(path, settings.encoding)?);
        let format = match Json::recognise(&source, &name, &settings.roles)? {
            Some(json) => Format::Json(json),
            None => Format::Table(Table::recognise(&source, &name, &settings.roles)?),
        };
        let (Format::Table(Table { names, .. }) | Format::Json(Json { names, .. })) = &format;
        let has_role = |name: &String| {
            [&settings.roles.device, &settings.roles.id].iter().any(|role| role.as_ref() == Some(name))
        };
        let found = headings::long(names.iter().filter(|name| !has_role(name)).map(String::as_str));
        let long = settings.long.clone().or(found).filter(|_| !settings.wide);
        Ok(Self { name, source, format, long, settings })
    }

    fn time_heading(&self) -> String {
        match &self.format {
            Format::Table(table) => table.time_heading(),
            Format::Json(json) => json.roles.time.clone().unwrap_or_default(),
        }
    }

    /// What it was taken for.
    pub fn describe(&self) -> String {
        let form = match &self.format {
            Format::Table(table) => format!("CSV with its header on line {}", table.header_line),
            Format::Json(Json { form: Form::ThingsBoard, .. }) => return "a ThingsBoard export".into(),
            Format::Json(_) => "JSON".into(),
        };
        let long = self.long.as_ref().map(|(tag, value)| format!(", the tag in {tag}, its value in {value}"));
        format!("{form}, the time in {}{}", self.time_heading(), long.unwrap_or_default())
    }

    fn rows(&self, take: &mut Take<'_>) -> Result<()> {
        let mut suspicion = Suspicion::default();
        let has_order = self.stated_order().is_some();
        let mut checked = |mut row: Row, done| {
            if let Ok(content) = &mut row.content {
                if self.settings.year_first && short_date(&content.time).is_some() {
                    content.time = format!("20{}", content.time.trim());
                }
                let placed =
                    |Wrong { cause, help }| refusal(format!("{}:{}: {cause}", self.name, row.line), help);
                suspicion.check(content, self.settings, has_order).map_err(placed)?;
            }
            if row.text.len() > MAX_RECORD {
                row.content = Err(format!("it has more than {MAX_RECORD} bytes"));
            } else if row.text.contains([DAMAGED, '\0']) {
                row.content = Err("it has bytes that are no text".into());
            } else if let Some(long) = &self.long {
                row.content = row.content.and_then(|content| content.widen(long));
            }
            take(row, done)
        };
        match &self.format {
            Format::Table(table) => table.read(&self.source, &self.name, &mut checked),
            Format::Json(json) => json.read(&self.source, &mut checked),
        }
    }

    fn survey(&self, progress: &mut dyn FnMut(u64)) -> Result<Survey> {
        let (mut survey, utc) = (Survey::default(), dates::zone("UTC")?);
        self.rows(&mut |row, done| {
            progress(done);
            let Ok(content) = row.content else { return Ok(()) };
            if let Some(order) = dates::evident_order(&content.time) {
                let first = &mut survey.orders[usize::from(order == ORDERS[1])];
                first.get_or_insert_with(|| (row.line, content.time.clone()));
            }
            let mut has_stepped = false;
            for (order, (last, trend)) in
                ORDERS.into_iter().zip(&mut survey.trends).filter(|_| survey.steps < STEPS)
            {
                let calendar = Calendar { zone: Some(utc.clone()), order: Some(order) };
                if let Ok(Moment::Sure(time)) = calendar.parse(&content.time) {
                    let step = (time - last.replace(time).unwrap_or(time)).signum();
                    *trend += step;
                    has_stepped |= step != 0;
                }
            }
            survey.steps += u32::from(has_stepped);
            for (name, cell) in content.fields {
                let cell = cell.trim();
                if numbers::is_blank(cell) || self.is_code(cell) || self.settings.texts.contains(&name) {
                    continue;
                }
                if survey.tags.len() >= MAX_TAGS {
                    let cause = format!("{}:{}: there are more than {MAX_TAGS} tags", self.name, row.line);
                    bail!(refusal(cause, "check that the right column names them"));
                }
                let written = numbers::read(cell);
                survey.all.add(&written);
                survey.tags.entry(name).or_default().add(&written);
            }
            Ok(())
        })?;
        Ok(survey)
    }

    fn stated_order(&self) -> Option<DateOrder> {
        self.settings.order.or(headings::order(&self.time_heading()))
    }

    fn order(&self, survey: &Survey) -> Result<Option<DateOrder>> {
        let at = |(line, date): &(u64, String)| format!("{}:{line}: {:?}", self.name, clip(date, 60));
        match (self.stated_order(), &survey.orders) {
            (None, [Some(day), Some(month)]) => bail!(refusal(
                format!("{} has the day first, but {} the month", at(day), at(month)),
                "set --day-first or --month-first, and the other rows go to quarantine"
            )),
            (Some(DateOrder::DayFirst), [None, Some(date)])
            | (Some(DateOrder::MonthFirst), [Some(date), None]) => {
                let cause = format!("{} cannot have the order of day and month that is set", at(date));
                bail!(refusal(cause, "correct --day-first, --month-first or the device's `dates`"))
            }
            (stated, found) => {
                Ok(stated.or(found.iter().position(Option::is_some).map(|index| ORDERS[index])))
            }
        }
    }

    /// Hands all rows to the sorter, and returns their number. `progress` takes the share that is done.
    pub fn read(
        &self,
        index: usize,
        sorter: &mut Sorter,
        autumns: &mut Autumns,
        progress: &mut dyn FnMut(f64),
    ) -> Result<u64> {
        let share = |done: u64| done as f64 / self.source.length.max(1) as f64 / 2.0;
        let survey = self.survey(&mut |done| progress(share(done)))?;
        let zone = headings::zone(&self.time_heading()).or(self.settings.zone.clone());
        let calendar =
            Calendar { zone: zone.as_deref().map(dates::zone).transpose()?, order: self.order(&survey)? };
        autumns.begin_file(survey.trends[usize::from(calendar.order == Some(ORDERS[1]))].1 < 0);
        let (mut rows, mut understood, mut first_fault) = (0, 0, None);
        self.rows(&mut |Row { line, text, content }, done| {
            progress(0.5 + share(done));
            rows += 1;
            let mut entry = Entry { file: index, line, number: rows, text, ..Entry::default() };
            entry.fault = match content {
                Ok(content) => self.fill(&mut entry, content, &calendar, &survey, autumns)?,
                Err(why) => Some(why),
            };
            match &entry.fault {
                Some(why) => drop(first_fault.get_or_insert_with(|| format!("{}:{line}: {why}", self.name))),
                None => understood += 1,
            }
            sorter.push(entry)
        })?;
        if let Some(fault) = first_fault.filter(|_| understood == 0) {
            bail!(refusal(
                format!("{fault}, and no other row can be read either"),
                format!("it was taken for {}", self.describe())
            ));
        }
        Ok(rows)
    }

    /// Returns the row's fault. What has two meanings is an error, and stops the replay.
    fn fill(
        &self,
        entry: &mut Entry,
        mut content: Content,
        calendar: &Calendar,
        survey: &Survey,
        autumns: &mut Autumns,
    ) -> Result<Option<String>> {
        let refuse = |why: String, help| refusal(format!("{}:{}: {why}", self.name, entry.line), help);
        let why = |error| format!("its time {:?} {error}", clip(&content.time, 60));
        let moment = match calendar.parse(&content.time) {
            Ok(moment) => moment,
            Err(error @ DateError::NeedsOrder) => {
                bail!(refuse(why(error), "set --day-first or --month-first"))
            }
            Err(error @ DateError::NeedsZone) => {
                bail!(refuse(why(error), "set --timezone, as Europe/Vienna, UTC or +01:00"))
            }
            Err(error) => return Ok(Some(why(error))),
        };
        let is_long =
            self.long.is_some() || matches!(self.format, Format::Json(Json { form: Form::ThingsBoard, .. }));
        let tag = content.fields.first().filter(|_| is_long).map_or("", |(name, _)| name);
        let series = format!("{}\n{tag}", content.device.as_deref().unwrap_or_default());
        (entry.time, entry.repeated_hour) = autumns.place(series, moment);
        for (name, cell) in content.fields.iter_mut().filter(|(name, _)| !self.settings.texts.contains(name))
        {
            let (text, evidence) = (cell.trim(), survey.tags.get(name).copied().unwrap_or_default());
            let shown = || format!("{:?} in `{name}`", clip(text, 40));
            if self.is_code(text) || (evidence.is_numeric() && numbers::is_blank(text)) {
                cell.clear();
                continue;
            }
            let number = match numbers::read(text) {
                Written::Number(number, _) => number,
                Written::Either(mark, decimal, grouped) => match self.mark(mark, evidence, survey.all) {
                    Some(known) if known == mark => decimal,
                    Some(_) => grouped,
                    None => bail!(refuse(
                        format!("{} could be {decimal} or {grouped}", shown()),
                        "set --decimal to point or comma"
                    )),
                },
                Written::Padded(number) if evidence.is_numeric() => number,
                Written::Text
                    if evidence.is_numeric() && text.to_ascii_lowercase().parse::<bool>().is_err() =>
                {
                    return Ok(Some(format!(
                        "{} is not a number; if it stands for no value, name it with --nan",
                        shown()
                    )));
                }
                Written::Padded(_) | Written::Text => continue,
            };
            let is_code = |code: &String| code.replace(',', ".").parse::<f64>().ok() == number.parse().ok();
            *cell = if self.settings.nan.iter().any(is_code) { String::new() } else { number };
        }
        (entry.device, entry.id, entry.fields) = (content.device, content.id, content.fields);
        Ok(None)
    }

    fn is_code(&self, cell: &str) -> bool {
        self.settings.nan.iter().any(|code| code.eq_ignore_ascii_case(cell))
    }

    /// The decimal mark that holds for a cell such as 1,234, which has the mark `written`.
    fn mark(&self, written: Mark, tag: Evidence, file: Evidence) -> Option<Mark> {
        let known = tag.mark().or(self.settings.decimal);
        match &self.format {
            Format::Json(_) if written == Mark::Point => Some(Mark::Point),
            Format::Json(_) => known,
            Format::Table(_) if tag.is_mixed() => known,
            Format::Table(table) => {
                let is_usual = table.separator == ',' && written == Mark::Point && !file.is_mixed();
                known.or(file.mark()).or(is_usual.then_some(Mark::Point))
            }
        }
    }
}
