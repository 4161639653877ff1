//! A day of the weather station of `examples/orchard`, as ThingsBoard exports it.
//!
//! Fog makes the air humid from 02:00 to 04:00, but the leaves stay dry. Sprinklers wet them from 10:00 to
//! 11:00, in dry air. Only the rain from 18:00 to 20:00 does both.

use std::f64::consts::TAU;
use std::path::{Path, PathBuf};
use std::{fs, io};

pub const KEYS: [&str; 10] = [
    "wind_min",
    "wind_max",
    "wind_direction",
    "humidity_min",
    "humidity_max",
    "temperature_min",
    "temperature_max",
    "rain",
    "sun",
    "leaf_wetness",
];

fn value(key: &str, minute: u64) -> f64 {
    let hour = minute / 60;
    let (fog, sprinklers, rain) = ((2..4).contains(&hour), hour == 10, (18..20).contains(&hour));
    let (day, gust) = (-(TAU * minute as f64 / 1440.0).cos(), (minute as f64 / 7.0).sin());
    let humidity = if fog || rain { 95.0 + gust } else { 62.0 - 14.0 * day };
    match key {
        "wind_min" => 1.2 + gust,
        "wind_max" => 4.5 + 2.0 * gust,
        "wind_direction" => 240.0 + 35.0 * gust,
        "humidity_min" => humidity - 2.0,
        "humidity_max" => humidity + 3.0,
        "temperature_min" => 14.2 + 6.0 * day,
        "temperature_max" => 15.1 + 6.5 * day,
        "rain" if rain => 1.4 + gust,
        "rain" => 0.0,
        "sun" => (820.0 * day).max(0.0),
        _ if sprinklers || rain => 88.0 + 6.0 * gust,
        _ => 8.0 + 3.0 * gust,
    }
}

/// Writes a file for each key, newest first. `midnight` is in seconds since 1970.
pub fn export(folder: &Path, midnight: u64) -> io::Result<Vec<PathBuf>> {
    let write = |key: &str| {
        let minutes = (0..1440).filter(|minute| key == "leaf_wetness" || minute % 15 == 0);
        let point = |minute| {
            format!(r#"{{"ts":{},"value":"{:.2}"}}"#, (midnight + minute * 60) * 1000, value(key, minute))
        };
        let path = folder.join(format!("{key}.json"));
        fs::write(
            &path,
            format!("{{\"{key}\":[{}]}}", minutes.rev().map(point).collect::<Vec<_>>().join(",")),
        )?;
        Ok(path)
    };
    KEYS.into_iter().map(write).collect()
}
