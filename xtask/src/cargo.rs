//! Calling cargo from a program that cargo started.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::command::Run;

/// The checkout. Cargo says where it is at run time, which stays right when a target folder is shared.
pub fn workspace() -> PathBuf {
    let package = env::var_os("CARGO_MANIFEST_DIR").unwrap_or_else(|| env!("CARGO_MANIFEST_DIR").into());
    Path::new(&package).join("..").canonicalize().unwrap_or_else(|_| ".".into())
}

pub fn cargo() -> Command {
    in_workspace(Command::new(env::var_os("CARGO").unwrap_or_else(|| "cargo".into())))
}

/// Hides the variables that describe our own package. Build scripts watch them, and would run again.
pub fn in_workspace(mut command: Command) -> Command {
    for (name, _) in env::vars_os() {
        let text = name.to_string_lossy();
        if text.starts_with("CARGO_PKG_") || text.starts_with("CARGO_MANIFEST_") || text == "OUT_DIR" {
            command.env_remove(name);
        }
    }
    command.current_dir(workspace());
    command
}

/// One of the profiles in `Cargo.toml`.
#[derive(Clone, Copy)]
pub enum Profile {
    Test,
    Release,
}

/// The folder with the workspace's programs: `GAPLESS_PROGRAMS`, or else a fresh build.
pub fn programs(profile: Profile) -> Result<PathBuf> {
    if let Some(folder) = env::var_os("GAPLESS_PROGRAMS") {
        return Ok(std::path::absolute(folder)?);
    }
    let (name, folder) = match profile {
        Profile::Test => ("test", "debug"),
        Profile::Release => ("release", "release"),
    };
    cargo().args(["build", "--workspace", "--bins", "--profile", name]).run()?;
    Ok(target_dir()?.join(folder))
}

pub fn target_dir() -> Result<PathBuf> {
    let metadata = cargo().args(["metadata", "--format-version=1", "--no-deps"]).read()?;
    let metadata: serde_json::Value = serde_json::from_str(&metadata)?;
    Ok(metadata["target_directory"].as_str().context("cargo names no target folder")?.into())
}
