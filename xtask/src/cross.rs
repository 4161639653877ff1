//! Builds for other machines, without Docker. Zig compiles the C of ring and zstd, and links.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result, ensure};

use crate::cache::Cache;
use crate::cargo::{in_workspace, target_dir};
use crate::command::{Run, find_program};
use crate::setup;
use crate::setup::python::{self, Dependencies};

/// Zig 0.17 replaces musl's allocator with one that writes the zeros of `calloc`. That makes 35 MB of sled's
/// untouched tables resident.
const ZIG: &[&str] = &["cargo-zigbuild==0.24.1", "ziglang==0.15.2"];
const RUST: &str = env!("CARGO_PKG_RUST_VERSION");

/// Whether a program has its default features: the agent's are OPC UA and other protocols.
#[derive(Clone, Copy, PartialEq)]
pub enum Features {
    Default,
    None,
}

#[derive(Clone, Copy, PartialEq)]
pub struct Target {
    /// As `uname -m` and the tarballs say it.
    pub machine: &'static str,
    pub debian: &'static str,
    pub triple: &'static str,
    /// The oldest glibc that it runs right on. `None` if it is static.
    pub glibc: Option<&'static str>,
}

impl Target {
    pub const AARCH64_STATIC: Self =
        Self { machine: "aarch64", debian: "arm64", triple: "aarch64-unknown-linux-musl", glibc: None };
    pub const X86_64_STATIC: Self =
        Self { machine: "x86_64", debian: "amd64", triple: "x86_64-unknown-linux-musl", glibc: None };
    /// Not musl, whose time has 32 bits in Rust and panics after 2038. From 2.34 glibc's has 64.
    pub const ARMV7: Self = Self {
        machine: "armv7",
        debian: "armhf",
        triple: "armv7-unknown-linux-gnueabihf",
        glibc: Some("2.34"),
    };
    /// For the server: musl's allocator has one lock for all threads.
    pub const X86_64: Self =
        Self { triple: "x86_64-unknown-linux-gnu", glibc: Some("2.28"), ..Self::X86_64_STATIC };
    pub const AARCH64: Self =
        Self { triple: "aarch64-unknown-linux-gnu", glibc: Some("2.28"), ..Self::AARCH64_STATIC };

    /// `cargo build` or `cargo test` for this target. The caller adds what to build.
    pub fn cargo(self, cache: &Cache, action: &str) -> Result<Command> {
        let (zig, library) = setup::exclusively(cache, || Ok((zig(cache)?, self.library(cache)?)))?;
        let mut cargo = in_workspace(Command::new(zig.join("cargo-zigbuild")));
        let glibc = self.glibc.map(|version| format!(".{version}")).unwrap_or_default();
        cargo.args([action, "--locked", "--target", &format!("{}{glibc}", self.triple)]);
        cargo.arg("--target-dir").arg(folder()?);
        cargo
            .env("ZIG_GLOBAL_CACHE_DIR", cache.path("zig"))
            .env("CARGO_ZIGBUILD_CACHE_DIR", cache.path("zig"));
        let mut path = vec![zig];
        let mut flags = Vec::new();
        if self == Self::AARCH64_STATIC {
            // Each saves about 0.1 MB. A function that a panic can pass through keeps its table.
            flags.extend(["-Cforce-unwind-tables=no", "-Cllvm-args=-enable-machine-outliner=always"]);
        }
        if let Library::FromSource(rust) = library {
            cargo.arg("-Zbuild-std").env("RUSTC_BOOTSTRAP", "1");
            flags.extend(self.glibc.is_none().then_some("-Clink-self-contained=no"));
            cargo.env("CARGO", rust.join("cargo")).env("RUSTC", rust.join("rustc"));
            // Cargo has put the libraries of the toolchain that runs us there.
            cargo.env_remove("LD_LIBRARY_PATH");
            path.push(rust);
        }
        cargo.envs((!flags.is_empty()).then(|| ("RUSTFLAGS", flags.join(" "))));
        path.extend(env::split_paths(&env::var_os("PATH").unwrap_or_default()));
        cargo.env("PATH", env::join_paths(path)?);
        Ok(cargo)
    }

    /// Returns the program's path, which is the same with and without its features.
    pub fn build(self, cache: &Cache, program: &str, release: bool, features: Features) -> Result<PathBuf> {
        let mut build = self.cargo(cache, "build")?;
        build.args(["--package", program]).args(release.then_some("--release"));
        build.envs(release.then(|| Self::c_flags(program)));
        build.args((features == Features::None).then_some("--no-default-features")).run()?;
        let path = self.output(release)?.join(program);
        ensure!(!release || is_stripped(&fs::read(&path)?), "{} is not stripped", path.display());
        ensure!(
            musl(cache)?.join("src/malloc/calloc.c").exists(),
            "this Zig lacks musl's allocator; see `ZIG`"
        );
        Ok(path)
    }

    /// For an optimised build.
    pub(crate) fn c_flags(program: &str) -> (&'static str, String) {
        // Most of zstd's code is for levels that we never use.
        let unused = ["DFAST", "GREEDY", "LAZY", "LAZY2", "BTLAZY2", "BTOPT", "BTULTRA"];
        let mut flags =
            unused.map(|strategy| format!("-DZSTD_EXCLUDE_{strategy}_BLOCK_COMPRESSOR")).join(" ");
        if program == "edge-agent" {
            // It unpacks only its spool, so one of each two decoders will do. Either reads any frame.
            flags += " -DHUF_FORCE_DECOMPRESS_X1 -DZSTD_FORCE_DECOMPRESS_SEQUENCES_SHORT";
        }
        ("CFLAGS", flags)
    }

    pub fn output(self, release: bool) -> Result<PathBuf> {
        Ok(folder()?.join(self.triple).join(if release { "release" } else { "debug" }))
    }

    fn library(self, cache: &Cache) -> Result<Library> {
        let rustc = |args: &[&str]| in_workspace(Command::new("rustc")).args(args).read();
        if Path::new(&rustc(&["--print", "target-libdir", "--target", self.triple])?).exists() {
            return Ok(Library::Installed);
        }
        let host = rustc(&["--print", "host-tuple"])?;
        let packages = ["rust", &format!("rust-std-{host}"), "rust-src"].map(|name| format!("{name}={RUST}"));
        let recipe = packages.join(" ");
        if !cache.has("rust", &recipe) && find_program("rustup").is_some() {
            eprintln!("Installing with rustup: the target {}", self.triple);
            match Command::new("rustup").args(["target", "add", self.triple]).read() {
                Ok(_) => return Ok(Library::Installed),
                Err(_) => {
                    eprintln!("rustup cannot add it, so Rust's standard library will be compiled for it")
                }
            }
        }
        let packages = packages.each_ref().map(String::as_str);
        python::provide_from_conda(cache, "rust", &packages, Dependencies::Without)
            .context("cannot get the source of Rust's library")?;
        Ok(Library::FromSource(cache.path("rust/bin")))
    }
}

/// Whether no section of the ELF file has the name of a symbol table.
fn is_stripped(program: &[u8]) -> bool {
    !program.windows(9).any(|bytes| bytes == b"\0.symtab\0")
}

/// Where Rust's standard library for the target comes from.
enum Library {
    Installed,
    /// Compiled from source, by the toolchain in this `bin` folder.
    FromSource(PathBuf),
}

/// Not in the cache: cargo goes by the files' times, and would take another checkout's build for this one's.
fn folder() -> Result<PathBuf> {
    Ok(target_dir()?.join("cross"))
}

fn zig(cache: &Cache) -> Result<PathBuf> {
    python::provide(cache, "python-zig", ZIG)
}

/// The source of the musl that static programs are linked with.
pub fn musl(cache: &Cache) -> Result<PathBuf> {
    let python = setup::exclusively(cache, || zig(cache))?.join("python");
    let folder = Command::new(python).args(["-c", "import ziglang; print(ziglang.__path__[0])"]).read()?;
    Ok(Path::new(&folder).join("lib/libc/musl"))
}
