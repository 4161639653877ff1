//! The licences of all that is linked into a program, which they ask to be passed on with it.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde_json::Value;

use super::package::Program;
use crate::cache::Cache;
use crate::cargo::{cargo, workspace};
use crate::command::Run;
use crate::cross::{Target, musl};

const PREFACE: &str = "\
This program contains the standard library of Rust (MIT or Apache-2.0, The Rust Project Contributors) and the
crates below, unchanged. The source of each is published as the crate of that name and version, and at the
address given. The licence files follow the list; for a crate that ships none, the standard text of the licence
named applies, with its authors as the holders of the copyright. The source of crates under MPL-2.0 is available
to you under the terms of that licence: https://mozilla.org/MPL/2.0/
";

pub(crate) fn gather(cache: &Cache, program: &Program, target: Target, has_musl: bool) -> Result<String> {
    let mut tree = cargo();
    tree.args(["tree", "--locked", "--package", program.name, "--target", target.triple]);
    let tree = tree.args(["--edges=normal,no-proc-macro", "--prefix=none", "--format={p}"]).read()?;
    let linked: BTreeSet<Vec<&str>> = tree.lines().map(|line| line.split(' ').take(2).collect()).collect();
    let mut metadata = cargo();
    metadata.args(["metadata", "--locked", "--format-version=1", "--filter-platform", target.triple]);
    let metadata: Value = serde_json::from_str(&metadata.read()?)?;

    let (mut list, mut files) = (String::new(), Vec::new());
    for package in metadata["packages"].as_array().context("cargo lists no packages")? {
        let field = |key: &str| package[key].as_str().unwrap_or_default();
        let (name, version) = (field("name"), format!("v{}", field("version")));
        if package["source"].is_null() || !linked.contains(&vec![name, &version]) {
            continue;
        }
        let authors = package["authors"].as_array().into_iter().flatten().filter_map(Value::as_str);
        let authors: Vec<_> = authors.map(|author| author.split(" <").next().unwrap_or(author)).collect();
        list += &format!(
            "{name} {version}; {}; {}; {}\n",
            field("license"),
            field("repository"),
            authors.join(", ")
        );
        let folder = Path::new(field("manifest_path")).parent().context("a manifest has no folder")?;
        files.extend(licence_files(folder, 2).into_iter().map(|file| (name, file)));
    }
    files.extend(program.vendored.iter().map(|(name, file)| (*name, workspace().join(file))));
    if has_musl {
        files.push(("musl", musl(cache)?.join("COPYRIGHT")));
    }

    let mut texts = BTreeMap::<String, BTreeSet<&str>>::new();
    for (name, file) in files {
        let text = fs::read(&file).with_context(|| format!("cannot read {}", file.display()))?;
        texts
            .entry(String::from_utf8_lossy(&text).replace('\r', "").trim_end().into())
            .or_default()
            .insert(name);
    }
    let section = |(text, names)| format!("\n{:=<100}\n{}\n\n{text}\n", "", Vec::from_iter(names).join(", "));
    Ok(format!("{PREFACE}\n{list}{}", texts.into_iter().map(section).collect::<String>()))
}

/// Also in folders below, where crates keep the C libraries that they bring.
fn licence_files(folder: &Path, depth: u8) -> Vec<PathBuf> {
    let mut found = Vec::new();
    for path in fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path()) {
        let name = path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
        let starts = ["license", "licence", "copying", "copyright", "notice"];
        if path.is_dir() {
            found.extend(depth.checked_sub(1).into_iter().flat_map(|depth| licence_files(&path, depth)));
        } else if starts.iter().any(|start| name.starts_with(start)) && !name.ends_with(".rs") {
            found.push(path);
        }
    }
    found
}
