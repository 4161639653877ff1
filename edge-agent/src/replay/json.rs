//! JSON lines, arrays of objects and ThingsBoard exports, an object at a time.

use anyhow::{Result, bail};
use gapless_config::Roles;
use gapless_drivers::records::body::mended;
use gapless_drivers::records::json::records;
use gapless_drivers::records::{Cell, Record, Setting};
use gapless_model::limits::MAX_RECORD;

use super::row::{Content, Field, Row, Take};
use super::text::Source;
use super::{Settings, headings, refusal};

/// Characters that tell the form.
const HEAD: usize = 4096;
const MAX_TITLES: usize = 3;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Form {
    Lines,
    /// Indented, one after the other.
    Objects,
    Array,
    /// `{"key":[{"ts":1700000000000,"value":"14.39"}]}`
    ThingsBoard,
}

/// An object, or what stands in the place of one.
struct Piece<'a> {
    line: u64,
    key: &'a str,
    text: String,
    done: u64,
}

pub(crate) struct Json {
    pub form: Form,
    /// The lines before the JSON, with the empty ones after the first.
    titles: usize,
    pub roles: Roles,
    setting: Setting,
    /// Those of the first record that have no role.
    pub names: Vec<String>,
}

impl Json {
    /// `None` if the file is not JSON.
    pub(crate) fn recognise(source: &Source, file: &str, settings: &Settings) -> Result<Option<Self>> {
        let roles = &settings.roles;
        let (mut text, mut head) = (source.read()?, String::new());
        while head.len() < HEAD
            && let Some(c) = text.next_char()?
        {
            head.extend(Some(c).filter(|c| !c.is_whitespace() || (*c == '\n' && !head.is_empty())));
        }
        let starts_json = |line: &str| {
            line.starts_with("{\"") || line.starts_with("[{") || ["{", "[", "[]"].contains(&line)
        };
        let titles = head.lines().take(MAX_TITLES + 1).position(starts_json).unwrap_or(0);
        let head = head.splitn(titles + 1, '\n').last().unwrap_or_default();
        let dense = head.replace('\n', "");
        let after_key =
            dense.strip_prefix("{\"").and_then(|rest| rest.split_once("\":")).map(|(_, rest)| rest);
        let starts_a_series =
            |rest: &str| ["[{\"ts\"", "[{\"value\"", "[]"].iter().any(|start| rest.starts_with(start));
        let has_points =
            dense.contains("[{\"ts\":") || (dense.contains("[{\"value\":") && dense.contains(",\"ts\":"));
        let form = match dense.as_bytes() {
            _ if after_key.is_some_and(starts_a_series) && has_points && roles.each.is_none() => {
                Form::ThingsBoard
            }
            [b'[', b'{' | b']', ..] => Form::Array,
            _ if head.starts_with("{\n") => Form::Objects,
            [b'{', ..] => Form::Lines,
            _ => return Ok(None),
        };
        let mut json =
            Self { form, titles, roles: roles.clone(), setting: Setting::Named, names: Vec::new() };
        if form == Form::ThingsBoard {
            json.roles = Roles { time: Some("ts".into()), ..Roles::default() };
            return Ok(Some(json));
        }
        let rank = |path: &String| headings::time_rank(path.rsplit('.').next().unwrap_or(path));
        let (mut names, mut time, mut setting, mut is_dated) =
            (Vec::new(), roles.time.clone(), Setting::Named, false);
        let plain = Roles { device: None, time: None, id: None, required: Vec::new(), ..roles.clone() };
        json.pieces(source, |piece| {
            let first = |setting| records(&mended(&piece.text), &plain, setting).ok()?.into_iter().next();
            let names_in =
                |record: Record| Vec::from_iter(record.cells.into_iter().map(|cell| String::from(cell.name)));
            names = first(Setting::Named).map_or(Vec::new(), |(record, _)| names_in(record));
            let is_table = settings.wide
                || settings.long.is_some()
                || headings::long(&Vec::from_iter(names.iter().map(String::as_str))).is_some();
            setting = if is_table { Setting::Named } else { Setting::Alone };
            // Named values bring their own times.
            is_dated = first(setting).is_some_and(|(_, time)| time.is_some());
            let outermost = |path: &&String| (std::cmp::Reverse(path.matches('.').count()), rank(path));
            let found =
                names.iter().filter(|path| rank(path) > 0 && !path.contains('[')).max_by_key(outermost);
            time = time.take().or(found.filter(|_| !is_dated).cloned());
            Ok((time.is_none() && !is_dated) || names.is_empty())
        })?;
        if time.is_none() && !is_dated {
            bail!(refusal(
                format!("{file}: no record has a field that is named like a time"),
                "name it with --time"
            ));
        }
        names
            .retain(|name| ![&roles.device, &roles.id, &time].iter().any(|role| role.as_ref() == Some(name)));
        (json.roles.time, json.names, json.setting) = (time, names, setting);
        Ok(Some(json))
    }

    /// An object whose named values have several times gives a row for each.
    pub(crate) fn read(&self, source: &Source, take: &mut Take<'_>) -> Result<()> {
        self.pieces(source, |Piece { line, key, text, done }| {
            let found = records(&mended(&text), &self.roles, self.setting);
            let text = if key.is_empty() { text } else { format!("{key}: {text}") };
            match found {
                Err(why) => take(Row::new(line, text, Err(why)), done)?,
                Ok(found) => {
                    let is_several = found.len() > 1;
                    for (record, time) in found {
                        let content = self.content(key, record, time.unwrap_or_default());
                        let text = if is_several { content.to_json() } else { text.clone() };
                        take(Row::new(line, text, Ok(content)), done)?;
                    }
                }
            }
            Ok(true)
        })
    }

    fn content(&self, key: &str, record: Record, time: String) -> Content {
        let field = |Cell { name, datum, is_uncertain, .. }| {
            let name = match name.strip_prefix("value") {
                _ if self.form != Form::ThingsBoard => name,
                Some(inner) => format!("{key}{inner}").into(),
                None => format!("{key}.{name}").into(),
            };
            Field { is_uncertain, ..Field::new(name, datum.text().into()) }
        };
        Content {
            time,
            device: record.device,
            id: record.id,
            fields: record.cells.into_iter().map(field).collect(),
        }
    }

    /// Goes on while `take` says so. All that is not the frame around the objects is in some piece.
    fn pieces(&self, source: &Source, mut take: impl FnMut(Piece<'_>) -> Result<bool>) -> Result<()> {
        let mut text = source.read()?;
        let mut titles = 0;
        while titles < self.titles
            && let Some((line, title)) = text.next_line()?
        {
            let is_empty = title.trim().is_empty();
            titles += usize::from(titles > 0 || !is_empty);
            if !is_empty && !take(Piece { line, key: "", text: title, done: text.done })? {
                return Ok(());
            }
        }
        let frame: &[char] = match self.form {
            Form::Objects => &[],
            Form::Array => &['['],
            Form::ThingsBoard => &['{', '['],
            Form::Lines => {
                while let Some((line, piece)) = text.next_line()? {
                    let piece = piece.trim().trim_end_matches([',', '\0']).to_owned();
                    if !piece.is_empty() && !take(Piece { line, key: "", text: piece, done: text.done })? {
                        break;
                    }
                }
                return Ok(());
            }
        };
        let (mut piece, mut key, mut line) = (String::new(), String::new(), 1);
        let (mut framed, mut depth, mut in_string, mut escaped) = (0, 0u64, false, false);
        while let Some(c) = text.next_char()? {
            let is_between = !in_string && depth == 0;
            let ends_piece = match c {
                ':' if is_between && self.form == Form::ThingsBoard && framed == 1 => {
                    key = serde_json::from_str(&std::mem::take(&mut piece)).unwrap_or_default();
                    continue;
                }
                _ if is_between && piece.is_empty() && c.is_whitespace() => continue,
                _ if is_between && piece.is_empty() && frame.get(framed) == Some(&c) => {
                    framed += 1;
                    continue;
                }
                ',' if is_between => true,
                ']' | '}' if is_between => {
                    framed = framed.saturating_sub(1);
                    true
                }
                _ => {
                    if piece.is_empty() {
                        line = text.line;
                    }
                    piece.extend(Some(c).filter(|_| piece.len() <= MAX_RECORD));
                    match c {
                        '"' if !escaped => in_string = !in_string,
                        '\n' => in_string = false,
                        '{' | '[' if !in_string => depth += 1,
                        '}' | ']' if !in_string => depth -= 1,
                        _ => {}
                    }
                    escaped = in_string && c == '\\' && !escaped;
                    !in_string && depth == 0 && c == '}'
                }
            };
            if ends_piece
                && !piece.is_empty()
                && !take(Piece { line, key: &key, text: std::mem::take(&mut piece), done: text.done })?
            {
                return Ok(());
            }
        }
        if framed > 0 || !piece.is_empty() {
            let line = if piece.is_empty() { text.line } else { line };
            take(Piece { line, key: &key, text: piece, done: text.done })?;
        }
        Ok(())
    }
}
