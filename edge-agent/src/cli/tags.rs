//! `tags`: a tag list as it is understood.

use gapless_drivers::flags::{Flags, Keys};
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use gapless_config::keys::Key;
use gapless_config::{Disk, Order, Tag};
use gapless_drivers::list_formats;
use gapless_drivers::tag_list::{self, Settings};
use gapless_model::output;
use serde::Serialize;

use super::WRONG_USE;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// CSV, XLSX, L5X, SDF or ASC files, or data-block sources with their .udt files
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Print a line of JSON for each tag
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    settings: Flags<Self>,
}

impl Keys for Options {
    fn keys() -> Vec<&'static Key> {
        tag_list::keys(&list_formats())
    }
}

#[derive(Serialize)]
struct Line<'a> {
    name: &'a str,
    address: String,
    #[serde(rename = "type")]
    data_type: &'static str,
    /// A multiplier. Null while the list leaves it open.
    scale: Option<f64>,
    #[serde(flatten)]
    more: serde_json::Map<String, serde_json::Value>,
}

pub(crate) fn run(options: Options) -> anyhow::Result<ExitCode> {
    let formats = list_formats();
    // A file that belongs to a list is given to each list, under the setting that names such files.
    let companion = |path: &PathBuf| {
        let mut kinds = formats.iter().filter_map(|format| format.companions);
        let (_, key) = kinds
            .find(|(extension, _)| path.extension().is_some_and(|own| own.eq_ignore_ascii_case(extension)))?;
        Some((key.name, path.display().to_string()))
    };
    let companions = Vec::from_iter(options.files.iter().filter_map(companion));
    let lists = options
        .files
        .iter()
        .filter(|path| companion(path).is_none() || companions.len() == options.files.len());
    let pairs = options.settings.pairs().chain(companions.iter().map(|(key, path)| (*key, path.as_str())));
    let settings = Settings::parse(pairs, &formats)?;
    let mut status = ExitCode::SUCCESS;
    for path in lists {
        let list = tag_list::read(path, &settings, &Disk::default());
        let lines: Vec<Line<'_>> =
            list.tags.iter().map(|tag| line(tag, !list.unscaled.contains(&tag.name))).collect();
        let mut out = io::BufWriter::new(io::stdout().lock());
        if options.json {
            lines.iter().try_for_each(|line| writeln!(out, "{}", serde_json::to_string(line)?))?;
        } else if !lines.is_empty() {
            print_table(&mut out, &lines)?;
        }
        out.flush()?;
        list.problems.warnings.iter().for_each(|note| eprintln!("note: {note}"));
        for error in &list.problems.errors {
            eprintln!("{error}");
            status = ExitCode::from(WRONG_USE);
        }
        eprintln!(
            "{}: {}, {}",
            path.display(),
            output::count(lines.len(), "tag"),
            output::count(list.problems.errors.len(), "error")
        );
    }
    Ok(status)
}

fn line(tag: &Tag, scaled: bool) -> Line<'_> {
    let text = |text: &str| (!text.is_empty()).then(|| text.into());
    let more = [
        ("length", (tag.length > 0).then(|| tag.length.into())),
        ("order", (tag.order != Order::Abcd).then(|| tag.order.name().into())),
        ("offset", (tag.offset != 0.0).then(|| tag.offset.into())),
        ("scale_from", tag.scale_from.as_ref().map(|from| from.address.to_string().into())),
        ("min", tag.min.map(Into::into)),
        ("max", tag.max.map(Into::into)),
        ("unit", text(&tag.unit)),
        ("description", text(&tag.description)),
    ];
    Line {
        name: &tag.name,
        address: tag.address.to_string(),
        data_type: tag.data_type.name(),
        scale: scaled.then_some(tag.scale),
        more: more.into_iter().filter_map(|(key, value)| Some((key.into(), value?))).collect(),
    }
}

fn print_table(out: &mut impl Write, lines: &[Line<'_>]) -> io::Result<()> {
    let heading = [
        "NAME",
        "ADDRESS",
        "TYPE",
        "LENGTH",
        "ORDER",
        "SCALE",
        "SCALE FROM",
        "OFFSET",
        "MIN",
        "MAX",
        "UNIT",
        "DESCRIPTION",
    ];
    let row = |line: &Line<'_>| {
        heading.map(|column| match column {
            "NAME" => line.name.into(),
            "ADDRESS" => line.address.clone(),
            "TYPE" => line.data_type.into(),
            "SCALE" => line.scale.map_or("?".into(), output::number),
            _ => line.more.get(&column.to_lowercase().replace(' ', "_")).map_or(String::new(), |value| {
                value
                    .as_str()
                    .map_or_else(|| crate::read_once::shown(value), |text| text.chars().take(60).collect())
            }),
        })
    };
    output::table(
        out,
        &[heading.map(String::from)].into_iter().chain(lines.iter().map(row)).collect::<Vec<_>>(),
    )
}
