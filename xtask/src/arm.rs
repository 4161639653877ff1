//! `cargo xtask arm`: the ARM agents under qemu.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::cache::Cache;
use crate::command::{Run, find_program};
use crate::cross::{Features, Target};
use crate::setup::system::{self, Need};
use crate::{cargo, checks, setup};

/// Where Debian keeps the C library for 32-bit ARM.
const ARMHF: &str = "/usr/arm-linux-gnueabihf";
/// The others scan faster than an agent can that is both unoptimised and emulated.
const LIGHT_SPOOL_TESTS: &[&str] =
    &["spool::a_disk_that_is_full_for_some_seconds", "spool::runs_that_a_full_disk"];

#[derive(clap::Args)]
pub struct Options {
    /// Take the agents from the tarballs of `cargo xtask dist`, in place of unoptimised builds
    #[arg(long)]
    dist: bool,
}

pub fn run(cache: &Cache, options: &Options) -> Result<()> {
    let needs = [
        Need::check(|| emulator("aarch64").is_some(), "qemu-user-static"),
        Need::check(|| Path::new(ARMHF).join("lib/libc.so.6").exists(), "libc6-armhf-cross"),
    ];
    setup::exclusively(cache, || system::provide(&needs))?;
    let qemu = |machine| emulator(machine).with_context(|| format!("qemu-{machine} is missing"));
    let unpacked = tempfile::tempdir()?;
    let (wide, narrow) = if options.dist {
        let agent = |target| crate::dist::unpack_agent(target, unpacked.path());
        (agent(Target::AARCH64_STATIC)?, agent(Target::ARMV7)?)
    } else {
        // Both without OPC UA, which is pure Rust and takes minutes to build.
        (
            Target::AARCH64_STATIC.build(cache, "edge-agent", false, Features::None)?,
            test_codecs(cache, &qemu("arm")?)?,
        )
    };
    test_system(cache, &qemu("aarch64")?, &wide, &["main_job::"])?;
    let spool = if options.dist { &["spool::"] } else { LIGHT_SPOOL_TESTS };
    test_system(cache, &qemu("arm")?, &narrow, &[&["main_job::", "data_dir_format::"], spool].concat())
}

pub(crate) fn emulator(machine: &str) -> Option<PathBuf> {
    find_program(&format!("qemu-{machine}-static")).or_else(|| find_program(&format!("qemu-{machine}")))
}

/// Runs the tests of the wire format, the decoders and the disk with 32 bits. Returns the agent built on the way.
fn test_codecs(cache: &Cache, qemu: &Path) -> Result<PathBuf> {
    let mut test = Target::ARMV7.cargo(cache, "test")?;
    test.env("CARGO_TARGET_ARMV7_UNKNOWN_LINUX_GNUEABIHF_RUNNER", qemu).env("QEMU_LD_PREFIX", ARMHF);
    test.args(["--package", "gapless-proto", "--package", "edge-agent", "--no-default-features"]);
    test.args(["--lib", "--test", "wire", "--test", "devices", "--"]);
    // These time their replies, or sort more than an emulator has time for.
    test.args(["modbus::", "rtu::", "s7::", "replay::"].iter().flat_map(|name| ["--skip", name])).run()?;
    Ok(Target::ARMV7.output(false)?.join("edge-agent"))
}

/// Runs whole-system tests with the emulated agent in the place of this machine's.
fn test_system(cache: &Cache, qemu: &Path, agent: &Path, filters: &[&str]) -> Result<()> {
    eprintln!("Testing {} under {}", agent.display(), qemu.display());
    let args: Vec<_> = ["--test", "system", "--"].iter().chain(filters).map(|&arg| arg.into()).collect();
    let mut test = checks::test_command(cache, &args)?;
    let folder = tempfile::tempdir()?;
    symlink(cargo::programs(cargo::Profile::Test)?.join("cloud-ingest"), folder.path().join("cloud-ingest"))?;
    let script = folder.path().join("edge-agent");
    fs::write(&script, "#!/bin/sh\nexec \"$QEMU\" \"$EMULATED\" \"$@\"\n")?;
    fs::set_permissions(&script, Permissions::from_mode(0o755))?;
    test.env("GAPLESS_PROGRAMS", folder.path()).env("QEMU", qemu).env("EMULATED", agent);
    // Unlike the others, these tests mostly compute.
    test.env("RUST_TEST_THREADS", std::thread::available_parallelism()?.to_string());
    test.env("QEMU_LD_PREFIX", ARMHF).run()
}
