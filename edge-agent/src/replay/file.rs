//! One recorded file. A first pass learns how it writes dates and numbers, and the second reads them.

use std::path::Path;

use anyhow::{Result, bail};
use gapless_config::Diagnostic;
use gapless_config::dates::{self, Calendar, DateError, DateOrder, Moment};
use gapless_model::limits::{MAX_RECORD, MAX_TAGS, clip};

use super::ahead::read_ahead;
use super::cells::{Cells, Unread};
use super::dst_overlap::DstOverlaps;
use super::json::{Form, Json};
use super::row::{Content, Row, Take};
use super::shape::{Shape, widen};
use super::sort::{Entry, Sorter};
use super::suspicion::Suspicion;
use super::table::Table;
use super::tail::Tail;
use super::text::Source;
use super::units::Units;
use super::{Settings, headings, refusal, workbook};

const ORDERS: [DateOrder; 2] = [DateOrder::DayFirst, DateOrder::MonthFirst];
/// Steps of the time that tell whether the newest row comes first.
const STEPS: u32 = 1000;

enum Format {
    Table(Table),
    Json(Json),
}

pub(crate) struct File<'a> {
    name: String,
    source: Source,
    format: Format,
    shape: Shape,
    settings: &'a Settings,
}

struct Survey<'a> {
    /// For each of [`ORDERS`], the first date that can only have it.
    orders: [Option<(u64, String)>; 2],
    /// For each of them too: the last time, and the steps forward less those back.
    trends: [(Option<i64>, i64); 2],
    steps: u32,
    cells: Cells<'a>,
}

impl<'a> File<'a> {
    pub(crate) fn open(path: &Path, settings: &'a Settings) -> Result<Self> {
        let name = path.display().to_string();
        let source = match workbook::is_workbook(path) {
            true => workbook::as_csv(path, settings)?,
            false => Source::open(path, settings.encoding)?,
        };
        let format = Json::recognise(&source, &name, settings).and_then(|json| match json {
            Some(json) => Ok(Format::Json(json)),
            None => Table::recognise(&source, &name, settings).map(Format::Table),
        });
        // One damaged row only goes to the quarantine, but damaged names would spoil every row.
        let naming_lines = match &format {
            Ok(Format::Table(table)) => table.header_line,
            Ok(Format::Json(_)) => 0,
            Err(_) => 100,
        };
        if let Some((line, Diagnostic { cause, help })) = source.first_misfit(naming_lines)? {
            bail!(refusal(format!("{name}:{line}: {cause}"), help));
        }
        let format = format?;
        let columns = match &format {
            Format::Table(table) => table.tag_columns().map(|column| table.names[column].as_str()).collect(),
            Format::Json(json) => Vec::from_iter(json.names.iter().map(String::as_str)),
        };
        let shape = Shape::of(&columns, settings, matches!(format, Format::Table(_)));
        if let Format::Table(table) = &format {
            let long = shape.long.iter().flat_map(|long| long.names.iter().chain([&long.value]));
            if let Some(column) =
                long.chain(&shape.quality).find(|column| !columns.contains(&column.as_str()))
            {
                let cause = format!("{name}:{}: there is no column `{column}`", table.header_line);
                bail!(refusal(
                    cause,
                    format!("the columns without a role are {}", clip(&columns.join(", "), 200))
                ));
            }
        }
        Ok(Self { name, source, format, shape, settings })
    }

    fn at(&self, line: u64, Diagnostic { cause, help }: Diagnostic) -> Diagnostic {
        refusal(format!("{}:{line}: {cause}", self.name), help)
    }

    fn time_heading(&self) -> String {
        match &self.format {
            Format::Table(table) => table.time_heading(),
            Format::Json(json) => json.roles.time.clone().unwrap_or("its lists of named values".into()),
        }
    }

    /// Describes the format that the file was taken for.
    pub(crate) fn describe(&self) -> String {
        let form = match &self.format {
            Format::Table(table) => {
                let kind = if self.source.is_workbook { "a workbook" } else { "CSV" };
                format!("{kind} with its header on line {}{}", table.header_line, table.passed_over())
            }
            Format::Json(Json { form: Form::ThingsBoard, .. }) => return "a ThingsBoard export".into(),
            Format::Json(_) => "JSON".into(),
        };
        format!("{form}, the time in {}{}", self.time_heading(), self.shape.describe())
    }

    /// Gives the rows as those of a wide table. With `suspicion`, it refuses what that finds.
    fn rows(&self, mut suspicion: Option<&mut Suspicion>, take: &mut Take<'_>) -> Result<()> {
        let (has_order, mut tail) = (self.stated_order().is_some(), Tail::default());
        let mut checked = |mut row: Row, done| {
            if row.text.len() > MAX_RECORD {
                row.content = Err(format!("it has more than {MAX_RECORD} bytes").into());
            } else if let Some(misfit) = self.source.misfit(&row.text) {
                row.content = Err(misfit.to_string().into());
            }
            let mut shaped = row.content.and_then(|mut content| {
                let reading = self.shape.take_roles(&mut content)?;
                let tag = reading.as_ref().map_or("", |reading| &reading.name);
                let series = format!("{}\n{tag}", content.device.as_deref().unwrap_or_default());
                row.last_cell.take().map_or(Ok(()), |cell| tail.check(series, cell, row.is_unended))?;
                Ok((content, reading))
            });
            if let Ok((content, reading)) = &mut shaped {
                if let Some(suspicion) = &mut suspicion {
                    let date = if has_order { Ok(()) } else { suspicion.check_date(&content.time) };
                    let tag = reading.as_ref().map_or("", |reading| &reading.name);
                    let verdict = date.and_then(|()| suspicion.check_series(content, tag));
                    verdict.map_err(|diagnostic| self.at(row.line, diagnostic))?;
                }
                reading.take().into_iter().for_each(|reading| widen(content, reading));
            }
            take(Row::new(row.line, row.text, shaped.map(|(content, _)| content)), done)
        };
        let Self { format, source, name, .. } = self;
        let read = |take: &mut Take<'_>| match format {
            Format::Table(table) => table.read(source, name, take),
            Format::Json(json) => json.read(source, take),
        };
        read_ahead(read, &mut checked)
    }

    fn survey(&self, progress: &mut dyn FnMut(u64)) -> Result<Survey<'a>> {
        let separator = if let Format::Table(table) = &self.format { Some(table.separator) } else { None };
        let (orders, trends, steps) = Default::default();
        let (mut survey, utc) = (
            Survey { orders, trends, steps, cells: Cells::new(self.settings, separator) },
            dates::zone("UTC")?,
        );
        let mut suspicion = Suspicion::new(self.settings, self.shape.long.as_ref());
        self.rows(Some(&mut suspicion), &mut |row, done| {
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
            content.fields.iter().for_each(|field| survey.cells.survey(field));
            if survey.cells.tags() > MAX_TAGS {
                let cause = format!("there are more than {MAX_TAGS} tags");
                bail!(self.at(row.line, refusal(cause, "check that the right column names them")));
            }
            Ok(())
        })?;
        suspicion
            .finish()
            .map_err(|Diagnostic { cause, help }| refusal(format!("{}: {cause}", self.name), help))?;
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
    pub(crate) fn read(
        &self,
        index: usize,
        sorter: &mut Sorter,
        overlaps: &mut DstOverlaps,
        units: &mut Units,
        progress: &mut dyn FnMut(f64),
    ) -> Result<u64> {
        let share = |done: u64| done as f64 / self.source.length.max(1) as f64 / 2.0;
        let survey = self.survey(&mut |done| progress(share(done)))?;
        let zone = headings::zone(&self.time_heading()).or(self.settings.zone.clone());
        let calendar =
            Calendar { zone: zone.as_deref().map(dates::zone).transpose()?, order: self.order(&survey)? };
        overlaps.begin_file(survey.trends[usize::from(calendar.order == Some(ORDERS[1]))].1 < 0);
        let (mut rows, mut understood, mut first_fault) = (0, 0, None);
        self.rows(None, &mut |Row { line, text, content, .. }, done| {
            progress(0.5 + share(done));
            rows += 1;
            let mut entry = Entry { file: index, line, number: rows, text, ..Entry::default() };
            entry.fault = match content {
                Ok(content) => self.fill(&mut entry, content, &calendar, &survey, overlaps)?,
                Err(why) => Some(why.0),
            };
            match &entry.fault {
                Some(why) => drop(first_fault.get_or_insert_with(|| format!("{}:{line}: {why}", self.name))),
                None => understood += 1,
            }
            for field in &entry.fields {
                units.note(&entry.device, field).map_err(|diagnostic| self.at(line, diagnostic))?;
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
        overlaps: &mut DstOverlaps,
    ) -> Result<Option<String>> {
        let refuse = |why: String, help| refusal(format!("{}:{}: {why}", self.name, entry.line), help);
        let why = |error| format!("its time {:?} {error}", clip(&content.time, 60));
        let moment = match calendar.parse(&content.time) {
            Ok(moment) => moment,
            Err(error @ DateError::NeedsOrder) => {
                bail!(refuse(why(error), "set --day-first or --month-first"))
            }
            Err(error @ DateError::NeedsYear) => {
                bail!(refuse(why(error), "set --year-first, --day-first or --month-first"))
            }
            Err(error @ DateError::NeedsZone) => {
                bail!(refuse(why(error), "set --timezone, as Europe/Vienna, UTC or +01:00"))
            }
            Err(error) => return Ok(Some(why(error))),
        };
        let is_long = self.shape.long.is_some()
            || matches!(self.format, Format::Json(Json { form: Form::ThingsBoard, .. }));
        let tag = content.fields.first().filter(|_| is_long).map_or("", |field| &field.name);
        let series = format!("{}\n{tag}", content.device.as_deref().unwrap_or_default());
        (entry.time, entry.repeated_hour) = overlaps.place(series, moment);
        for field in &mut content.fields {
            match survey.cells.read(field) {
                Ok(()) => {}
                Err(Unread::Fault(why)) => return Ok(Some(why)),
                Err(Unread::Ambiguous(why)) => bail!(refuse(why, "set --decimal to point or comma")),
            }
        }
        (entry.device, entry.id, entry.fields) = (content.device, content.id, content.fields);
        Ok(None)
    }
}
