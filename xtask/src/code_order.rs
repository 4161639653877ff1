//! `cargo xtask code-order`: finds the functions that a running agent uses, for `edge-agent/build.rs`.
//! The tracing itself is a whole-system test, since it needs their harness.

use anyhow::{Context, Result};

use crate::arm::emulator;
use crate::cache::Cache;
use crate::cargo::{cargo, target_dir};
use crate::command::Run;
use crate::cross::Target;
use crate::setup::system::{self, Need};
use crate::{checks, setup};

/// Builds the agent as it is released, but with the names of its functions.
const WITH_NAMES: [&str; 6] =
    ["--release", "--package=edge-agent", "--bin=edge-agent", "--", "-C", "strip=none"];

pub fn run(cache: &Cache) -> Result<()> {
    let needs = [Need::check(|| emulator("aarch64").is_some(), "qemu-user-static")];
    setup::exclusively(cache, || system::provide(&needs))?;
    // The compiler inlines other functions for each target, and only the static agents have a C library inside.
    cargo().arg("rustc").args(WITH_NAMES).run()?;
    Target::AARCH64_STATIC
        .cargo(cache, "rustc")?
        .envs([Target::c_flags("edge-agent")])
        .args(WITH_NAMES)
        .run()?;
    let mut agents = Vec::new();
    for (machine, folder) in [
        (std::env::consts::ARCH, target_dir()?.join("release")),
        ("aarch64", Target::AARCH64_STATIC.output(true)?),
    ] {
        agents.push(emulator(machine).with_context(|| format!("qemu-{machine} is missing"))?);
        agents.push(folder.join("edge-agent"));
    }
    let args = ["--test", "system", "code_order::", "--", "--ignored"].map(String::from);
    checks::test_command(cache, &args)?.env("GAPLESS_TEST_TRACED", std::env::join_paths(agents)?).run()
}
