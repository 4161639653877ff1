//! PostgreSQL with TimescaleDB: the machine's own, Debian 13's package, or one built in the cache.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs, thread};

use anyhow::{Context, Result, bail};

use super::python::{self, Dependencies};
use super::system::{self, Need};
use crate::cache::{Cache, remove_folder};
use crate::command::{Run, find_program};

const FOLDER: &str = "postgresql";
const RECIPE: &str = "conda-forge's postgresql=17, trixie's timescaledb";
const PLAIN_FOLDER: &str = "postgresql-plain";
const POSTGRESQL: &str = "postgresql=17";
pub const KEYRING: &str = "/usr/share/keyrings/debian-archive-keyring.gpg";

/// The `bin` folder of a PostgreSQL that has TimescaleDB.
pub fn find(cache: &Cache) -> Option<PathBuf> {
    if let Some(chosen) = env::var_os("GAPLESS_PG_BIN") {
        return Some(PathBuf::from(chosen)).filter(|bin| has_timescale(bin));
    }
    let ours = cache.has(FOLDER, RECIPE).then(|| cache.path(FOLDER).join("bin"));
    let debian = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let on_path =
        find_program("postgres").and_then(|path| Some(path.canonicalize().ok()?.parent()?.to_owned()));
    ours.into_iter()
        .chain(debian.map(|entry| entry.path().join("bin")))
        .chain(on_path)
        .find(|bin| has_timescale(bin))
}

fn has_timescale(bin: &Path) -> bool {
    let share = Command::new(bin.join("pg_config")).arg("--sharedir").read();
    bin.join("postgres").exists()
        && share.is_ok_and(|share| Path::new(&share).join("extension/timescaledb.control").exists())
}

pub fn provide(cache: &Cache) -> Result<()> {
    if find(cache).is_some() {
        return Ok(());
    }
    if let Some(chosen) = env::var_os("GAPLESS_PG_BIN") {
        bail!("GAPLESS_PG_BIN is {}, which holds no PostgreSQL with TimescaleDB", chosen.display());
    }
    match system::debian_release() {
        Some(13) => {
            let is_there = || has_timescale(Path::new("/usr/lib/postgresql/17/bin"));
            system::provide(&[Need::check(is_there, "postgresql-17-timescaledb")])
        }
        Some(_) => cache.provide(FOLDER, RECIPE, |prefix| build(cache, prefix)).map(drop),
        None => bail!(
            "install PostgreSQL 14 or later with TimescaleDB and pg_config, then run this again. \
             If its programs are not on PATH, name their folder in GAPLESS_PG_BIN"
        ),
    }
}

/// The `bin` folder of a second PostgreSQL, for tests of a server that has no TimescaleDB to offer.
pub fn find_plain(cache: &Cache) -> Option<PathBuf> {
    cache.has(PLAIN_FOLDER, POSTGRESQL).then(|| cache.path(PLAIN_FOLDER).join("bin"))
}

pub fn provide_plain(cache: &Cache) -> Result<()> {
    python::provide_from_conda(cache, PLAIN_FOLDER, &[POSTGRESQL], Dependencies::With)
}

/// Debian 12 has no TimescaleDB, and Debian 13's binary needs a newer C library, so we compile its source.
fn build(cache: &Cache, prefix: &Path) -> Result<()> {
    system::provide(&[
        Need::program("cc", "gcc"),
        Need::check(|| Path::new("/usr/include/stdio.h").exists(), "libc6-dev"),
        Need::program("make", "make"),
        Need::program("cmake", "cmake"),
        Need::program("xz", "xz-utils"),
        Need::program("dpkg-source", "dpkg-dev"),
        Need::check(|| Path::new(KEYRING).exists(), "debian-archive-keyring"),
    ])?;
    python::conda_install(cache, prefix, &[POSTGRESQL], Dependencies::With)?;

    eprintln!(
        "Building TimescaleDB from Debian 13's source package into {} (a few minutes)",
        prefix.display()
    );
    let work = cache.path("timescaledb-build");
    remove_folder(&work)?;
    let source = fetch_source(&work).context("cannot get the source of TimescaleDB")?;
    let build = work.join("build");
    let prefix = prefix.display();
    let mut configure = Command::new("cmake");
    configure.arg("-S").arg(&source).arg("-B").arg(&build);
    configure.args(["-DCMAKE_BUILD_TYPE=Release", "-DAPACHE_ONLY=1", "-DWARNINGS_AS_ERRORS=OFF"]);
    // Hardly any of the database's time is spent in the extension, and -O3 takes far longer to compile.
    configure.arg("-DCMAKE_C_FLAGS_RELEASE=-O1 -DNDEBUG");
    configure.args([
        "-DUSE_TELEMETRY=OFF",
        "-DSEND_TELEMETRY_DEFAULT=OFF",
        "-DREGRESS_CHECKS=OFF",
        "-DTAP_CHECKS=OFF",
    ]);
    configure.arg(format!("-DPG_CONFIG={prefix}/bin/pg_config")).arg(format!("-DCMAKE_PREFIX_PATH={prefix}"));
    configure.arg(format!("-DCMAKE_C_FLAGS=-isystem{prefix}/include")).read()?;
    let jobs = thread::available_parallelism()?.to_string();
    Command::new("cmake").arg("--build").arg(&build).args(["--parallel", &jobs]).read()?;
    Command::new("cmake").arg("--install").arg(&build).read()?;
    remove_folder(&work)
}

/// Uses apt with lists of its own, so the machine's sources stay as they are and signatures are checked.
fn fetch_source(work: &Path) -> Result<PathBuf> {
    for folder in ["lists/partial", "cache", "no-parts"] {
        fs::create_dir_all(work.join(folder))?;
    }
    let mirror = system::debian_mirror()?;
    fs::write(work.join("sources.list"), format!("deb-src [signed-by={KEYRING}] {mirror} trixie main\n"))?;
    let settings = format!(
        "Dir::Etc::SourceList \"{work}/sources.list\";\n\
         Dir::Etc::SourceParts \"{work}/no-parts\";\n\
         Dir::State::Lists \"{work}/lists\";\n\
         Dir::Cache \"{work}/cache\";\n\
         #clear APT::Update::Post-Invoke;\n\
         #clear APT::Update::Post-Invoke-Success;\n",
        work = work.display()
    );
    fs::write(work.join("apt.conf"), settings)?;
    let apt_get =
        |args: &[&str]| Command::new("apt-get").current_dir(work).args(["-c", "apt.conf"]).args(args).read();
    apt_get(&["update", "--error-on=any"])?;
    apt_get(&["source", "timescaledb"])?;
    let mut entries = fs::read_dir(work)?.flatten().map(|entry| entry.path());
    entries.find(|path| path.join("CMakeLists.txt").exists()).context("apt unpacked no source folder")
}
