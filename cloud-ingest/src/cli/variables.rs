//! Reads a CSV of variables: a row for each gateway, a column for each variable.

use std::path::Path;

use anyhow::Result;
use gapless_proto::layout::Labels;

use crate::fleet::wrong;

/// Each gateway's line, name and variables. An empty cell leaves its variable as it is.
pub fn read(path: &Path) -> Result<Vec<(usize, String, Labels)>> {
    let at =
        |line: usize, cause: String, help: &str| wrong(format!("{}:{line}: {cause}", path.display()), help);
    let rows = sheet_rows(path)?;
    let key_column = |cells: &[String]| {
        ["gateway", "name"]
            .into_iter()
            .find_map(|key| cells.iter().position(|cell| cell.trim().eq_ignore_ascii_case(key)))
    };
    let Some((top, key)) =
        rows.iter().enumerate().find_map(|(index, (_, cells))| Some((index, key_column(cells)?)))
    else {
        return Err(at(
            1,
            "no column is headed `gateway`".into(),
            "head the gateways' names with `gateway`, and each other column with a variable's name",
        ));
    };
    let (heading_line, heading) =
        (rows[top].0, rows[top].1.iter().map(|cell| cell.trim()).collect::<Vec<_>>());
    if let Some(twice) =
        heading.iter().enumerate().find(|(index, name)| !name.is_empty() && heading[..*index].contains(name))
    {
        return Err(at(
            heading_line,
            format!("two columns are headed `{}`", twice.1),
            "give each variable one column",
        ));
    }
    let mut gateways: Vec<(usize, String, Labels)> = Vec::new();
    for (line, cells) in &rows[top + 1..] {
        let (mut name, mut variables) = (None, Labels::new());
        for (column, cell) in
            cells.iter().map(|cell| cell.trim()).enumerate().filter(|(_, cell)| !cell.is_empty())
        {
            match heading.get(column).filter(|variable| !variable.is_empty()) {
                _ if column == key => name = Some(cell.to_owned()),
                Some(variable) => drop(variables.insert((*variable).into(), cell.into())),
                None => {
                    return Err(at(
                        *line,
                        format!("`{cell}` is in a column without a heading"),
                        "head the column, or quote a value that has the separator in it",
                    ));
                }
            }
        }
        match name {
            Some(name) if gateways.iter().any(|(_, other, _)| *other == name) => {
                return Err(at(*line, format!("{name} has a second row"), "give each gateway one row"));
            }
            Some(name) => gateways.push((*line, name, variables)),
            None if variables.is_empty() => {}
            None => {
                return Err(at(
                    *line,
                    "the row names no gateway".into(),
                    "fill in its name, or empty the row",
                ));
            }
        }
    }
    Ok(gateways)
}

fn sheet_rows(path: &Path) -> Result<Vec<(usize, Vec<String>)>> {
    let mut reader = csv::ReaderBuilder::new().has_headers(false).flexible(true).from_path(path)?;
    let row = |record: csv::StringRecord| {
        (record.position().map_or(0, |at| at.line() as usize), record.iter().map(Into::into).collect())
    };
    Ok(reader.records().map(|record| record.map(row)).collect::<Result<_, _>>()?)
}
