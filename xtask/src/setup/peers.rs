//! The other collectors that `cargo xtask bench --peers` measures.

use std::fs;
use std::process::Command;

use anyhow::Result;

use super::python;
use super::system::{self, Need};
use crate::cache::Cache;
use crate::command::Run;

pub const NODE_RED: &str = "node-red";
pub const THINGSBOARD: &str = "python-thingsboard";

/// The Modbus nodes depend on a fork that is not in npm's registry, so its upstream stands in.
const NODE_PACKAGES: &str = r#"{
  "private": true,
  "dependencies": { "node-red": "4.1.18", "node-red-contrib-modbus": "5.60.2" },
  "overrides": { "@openp4nr/modbus-serial": "npm:modbus-serial@8.0.25" }
}"#;

/// With what its Modbus connector would otherwise install when it starts.
const THINGSBOARD_PACKAGES: &[&str] =
    &["thingsboard-gateway==3.8.5", "pymodbus==3.9.2", "pyserial", "pyserial-asyncio"];

pub fn provide(cache: &Cache) -> Result<()> {
    system::provide(&[
        Need::program("npm", "npm"),
        Need::program("collectd", "collectd-core"),
        // Its plugins' libraries come with `mbpoll` and `mosquitto-clients`.
    ])?;
    python::provide(cache, THINGSBOARD, THINGSBOARD_PACKAGES)?;
    cache.provide(NODE_RED, NODE_PACKAGES, |folder| {
        eprintln!("Installing from npm into {}: Node-RED and its Modbus nodes", folder.display());
        fs::create_dir_all(folder)?;
        fs::write(folder.join("package.json"), NODE_PACKAGES)?;
        let mut npm = Command::new("npm");
        npm.current_dir(folder).env("npm_config_cache", cache.path("npm"));
        npm.args(["install", "--no-audit", "--no-fund", "--ignore-scripts", "--omit=optional"])
            .read()
            .map(drop)
    })?;
    Ok(())
}
