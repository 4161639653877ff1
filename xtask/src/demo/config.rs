//! The demo agent's configuration: someone's devices, with the demo's own gateway and uplink.

use std::path::Path;
use std::{fmt, fs};

use anyhow::{Context, Result, ensure};
use toml_edit::{DocumentMut, Item, TableLike, table, value};

pub struct Devices(DocumentMut);

impl Devices {
    /// A file under `examples/`.
    pub fn example(path: &str) -> Result<Self> {
        Self::load(&crate::cargo::workspace().join("examples").join(path))
    }

    pub fn load(path: &Path) -> Result<Self> {
        let text = fs::read_to_string(path).with_context(|| format!("cannot read {}", path.display()))?;
        let folder = std::path::absolute(path)?.with_file_name("");
        Self::parse(&text, &folder).with_context(|| path.display().to_string())
    }

    /// Keeps the devices and their alarms, so that a real gateway's file touches neither its spool nor its
    /// server. Relative paths start at `folder`.
    pub fn parse(text: &str, folder: &Path) -> Result<Self> {
        let mut document: DocumentMut = text.parse()?;
        document.retain(|key, _| key == "device" || key == "alarm");
        ensure!(
            document.contains_key("device"),
            "there is no [[device]] table; examples/plant.toml has some"
        );
        for device in tables(&mut document["device"]) {
            for (_, file) in device.iter_mut().filter(|(key, _)| key.ends_with("_file")) {
                anchor(file, folder);
            }
            for tag in device.get_mut("tags").filter(|tags| !tags.is_none()).map(tables).unwrap_or_default() {
                if let Some(lookup) = tag.get_mut("lookup").filter(|lookup| lookup.is_str()) {
                    anchor(lookup, folder);
                }
            }
        }
        Ok(Self(document))
    }

    /// Gives each device the URL of its namesake in `others`.
    pub fn take_urls_from(&mut self, mut others: Self) -> Result<()> {
        let others = tables(&mut others.0["device"]);
        let name = |device: &dyn TableLike| Some(device.get("name")?.as_str()?.to_owned());
        for device in tables(&mut self.0["device"]) {
            let url = others
                .iter()
                .find(|other| name(&***other) == name(device))
                .and_then(|other| other.get("url"));
            let url =
                url.with_context(|| format!("the simulator has no {}", name(device).unwrap_or_default()))?;
            device.insert("url", url.clone());
        }
        Ok(())
    }

    pub fn set_url(&mut self, name: &str, url: &str) -> Result<()> {
        let mut devices = tables(&mut self.0["device"]).into_iter();
        let device = devices.find(|device| device.get("name").and_then(Item::as_str) == Some(name));
        device.with_context(|| format!("there is no device {name}"))?.insert("url", value(url));
        Ok(())
    }

    pub fn remove_alarms(&mut self) {
        self.0.remove("alarm");
    }

    pub fn write_config(&self, path: &Path, token: Option<&str>) -> Result<()> {
        let mut own = DocumentMut::new();
        own["gateway"] = table();
        own["gateway"]["name"] = value("demo");
        own["gateway"]["data_dir"] = value("agent");
        if let Some(token) = token {
            own["uplink"] = table();
            own["uplink"]["token"] = value(token);
        }
        Ok(fs::write(path, format!("{}\n{own}", self.0))?)
    }
}

impl fmt::Display for Devices {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// However TOML lets one write one table or several.
fn tables(item: &mut Item) -> Vec<&mut dyn TableLike> {
    match item {
        Item::ArrayOfTables(list) => list.iter_mut().map(|table| table as _).collect(),
        Item::Value(toml_edit::Value::Array(list)) => {
            list.iter_mut().filter_map(|entry| Some(entry.as_inline_table_mut()? as _)).collect()
        }
        other => other.as_table_like_mut().into_iter().collect(),
    }
}

/// `file` is a path, or a table with one.
fn anchor(file: &mut Item, folder: &Path) {
    match file.as_str() {
        Some(path) => *file = value(folder.join(path).to_string_lossy().as_ref()),
        None => tables(file)
            .into_iter()
            .filter_map(|table| table.get_mut("path"))
            .for_each(|path| anchor(path, folder)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_devices_are_kept_and_their_files_are_still_found() {
        let text = r#"
            [uplink]
            token = "of the real server"
            [[device]]
            tags_file = "meter.csv"
            [[device]]
            tags_file = { path = "lists/Levels.db", db = 10 }
            [[device]]
            tags_file = "/etc/tags.csv"
        "#;
        let Devices(kept) = Devices::parse(text, Path::new("/home/anna")).unwrap();
        assert!(!kept.contains_key("uplink"));
        assert_eq!(kept["device"][0]["tags_file"].as_str(), Some("/home/anna/meter.csv"));
        assert_eq!(kept["device"][1]["tags_file"]["path"].as_str(), Some("/home/anna/lists/Levels.db"));
        assert_eq!(kept["device"][2]["tags_file"].as_str(), Some("/etc/tags.csv"));
    }
}
