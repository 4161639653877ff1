//! Builds the demo's programs while its database is installed. On a first run, each takes minutes.

use std::path::PathBuf;
use std::process::Stdio;
use std::{env, io};

use anyhow::{Context, Result, ensure};

use crate::cache::Cache;
use crate::cargo::{Profile, cargo, programs, target_dir};
use crate::setup;

/// Returns the folder of the programs. No demo needs single sign-on, and the simulated plants need none of the agent's
/// optional protocols.
pub(super) fn with_set_up(cache: &Cache, has_own_devices: bool) -> Result<PathBuf> {
    if env::var_os("GAPLESS_PROGRAMS").is_some() {
        return setup::for_demo(cache).and_then(|()| programs(Profile::Test));
    }
    let mut build = cargo();
    build.args(["build", "--package=cloud-ingest", "--package=edge-agent", "--package=plc-sim"]);
    build.arg("--no-default-features").args(has_own_devices.then_some("--features=edge-agent/default"));
    build.args(
        ["debug-assertions", "overflow-checks"].map(|name| format!("--config=profile.dev.{name}=false")),
    );
    // Only the tests need these to be optimised.
    build.args(
        ["zlib-rs", "zstd-sys", "curve25519-dalek"]
            .map(|name| format!("--config=profile.dev.package.{name}.opt-level=0")),
    );
    // What would speed up the next build slows down this one, and most people make only one.
    build.env("CARGO_INCREMENTAL", "0");
    // With huge pages the compiler spends less time in the kernel.
    build.env("MALLOC_CONF", "thp:always,metadata_thp:always");
    // Its messages wait in the pipe, so that they do not run over a question of apt or sudo.
    let mut build =
        build.stdin(Stdio::null()).stderr(Stdio::piped()).spawn().context("cannot start cargo")?;
    if let Err(error) = setup::for_demo(cache) {
        build.kill().and_then(|()| build.wait())?;
        return Err(error);
    }
    build.stderr.take().map(|mut messages| io::copy(&mut messages, &mut io::stderr())).transpose()?;
    ensure!(build.wait()?.success(), "cannot build the programs");
    Ok(target_dir()?.join("debug"))
}
