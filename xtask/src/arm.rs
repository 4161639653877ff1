//! The static aarch64 agent, built without Docker. Zig compiles the C of ring and zstd, and links.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::cache::Cache;
use crate::cargo::{self, in_workspace};
use crate::command::{Run, find_program};
use crate::setup::python::{self, Dependencies};
use crate::setup::system::{self, Need};
use crate::{checks, setup};

const TARGET: &str = "aarch64-unknown-linux-musl";
const ZIG: &[&str] = &["cargo-zigbuild==0.24.1", "ziglang==0.17.1"];
const RUST: &str = env!("CARGO_PKG_RUST_VERSION");

/// Where Rust's standard library for the target comes from.
enum Library {
    Installed,
    /// Compiled from source, by the toolchain in this `bin` folder.
    FromSource(PathBuf),
}

/// Returns the program's path.
pub fn build(cache: &Cache) -> Result<PathBuf> {
    let (zig, library) =
        setup::exclusively(cache, || Ok((python::provide(cache, "python-zig", ZIG)?, library(cache)?)))?;
    let target_dir = cache.path("arm-target");

    let mut build = in_workspace(Command::new(zig.join("cargo-zigbuild")));
    build.args(["zigbuild", "--release", "--locked", "--package", "edge-agent", "--target", TARGET]);
    build.arg("--target-dir").arg(&target_dir);
    build.env("ZIG_GLOBAL_CACHE_DIR", cache.path("zig")).env("CARGO_ZIGBUILD_CACHE_DIR", cache.path("zig"));
    let mut path = vec![zig];
    if let Library::FromSource(rust) = library {
        build.arg("-Zbuild-std").env("RUSTC_BOOTSTRAP", "1").env("RUSTFLAGS", "-C link-self-contained=no");
        build.env("CARGO", rust.join("cargo")).env("RUSTC", rust.join("rustc"));
        // Cargo has put the libraries of the toolchain that runs us there.
        build.env_remove("LD_LIBRARY_PATH");
        path.push(rust);
    }
    path.extend(env::split_paths(&env::var_os("PATH").unwrap_or_default()));
    build.env("PATH", env::join_paths(path)?).run()?;
    Ok(target_dir.join(TARGET).join("release/edge-agent"))
}

/// Runs the tests that need that build.
pub fn test(cache: &Cache, agent: &Path) -> Result<()> {
    setup::exclusively(cache, || {
        system::provide(&[Need::check(|| emulator().is_some(), "qemu-user-static")])
    })?;
    let mut test =
        checks::test_command(cache, &["--test", "system", "arm::", "--", "--ignored"].map(String::from))?;
    test.env("GAPLESS_TEST_ARM_AGENT", agent).run()
}

pub fn emulator() -> Option<PathBuf> {
    find_program("qemu-aarch64-static").or_else(|| find_program("qemu-aarch64"))
}

fn library(cache: &Cache) -> Result<Library> {
    let rustc = |args: &[&str]| cargo::in_workspace(Command::new("rustc")).args(args).read();
    if Path::new(&rustc(&["--print", "target-libdir", "--target", TARGET])?).exists() {
        return Ok(Library::Installed);
    }
    let host = rustc(&["--print", "host-tuple"])?;
    let packages = ["rust", &format!("rust-std-{host}"), "rust-src"].map(|name| format!("{name}={RUST}"));
    let recipe = packages.join(" ");
    if !cache.has("rust", &recipe) && find_program("rustup").is_some() {
        eprintln!("Installing with rustup: the target {TARGET}");
        match Command::new("rustup").args(["target", "add", TARGET]).read() {
            Ok(_) => return Ok(Library::Installed),
            Err(_) => eprintln!("rustup cannot add it, so Rust's standard library will be compiled for it"),
        }
    }
    let packages = packages.each_ref().map(String::as_str);
    let install = |prefix: &Path| python::conda_install(cache, prefix, &packages, Dependencies::Without);
    let prefix =
        cache.provide("rust", &recipe, install).context("cannot get the source of Rust's library")?;
    Ok(Library::FromSource(prefix.join("bin")))
}
