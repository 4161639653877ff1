//! `doctor`: tries what the agent needs of the network and of the machine. It changes nothing.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::FileTypeExt;
use std::path::Path;
use std::process::ExitCode;
use std::time::SystemTime;

use anyhow::{Context, Result, anyhow, bail, ensure};
use gapless_model::output::{bytes, span};
use rustix::fs::{Access, access, statvfs};

use super::{ConfigFile, FAILED};
use crate::disk::{Folder, is_volatile};
use crate::fleet::Fleet;
use crate::fleet::identity::Identity;
use crate::status::Status;
use crate::uplink::diagnose::{Finding, diagnose};

/// With less room than this, the spool soon has to drop readings.
const LEAST_ROOM: u64 = 16 << 20;
const MOST_SKEW_SECONDS: f64 = 60.0;
/// A clock that is before 2025 was never set.
const EARLIEST_SECONDS: u64 = 1_735_689_600;

pub(crate) async fn run(file: ConfigFile) -> Result<ExitCode> {
    let local = crate::config_file::load(&file.config)?;
    let folder = &local.gateway.data_dir;
    let mut disk = match Folder::beside(folder) {
        Err(error) if error.kind() == ErrorKind::NotFound => None,
        opened => Some(opened.context("see [gateway] data_dir, or run this with sudo")?),
    };
    let mut is_well = true;
    let mut show = |(step, outcome): Finding| {
        is_well &= outcome.is_ok();
        match outcome {
            Ok(found) => writeln!(io::stdout(), "ok     {step:7}{found}"),
            Err(error) => writeln!(io::stdout(), "WRONG  {step:7}{error:#}"),
        }
    };
    let status = crate::status::ask(folder).ok();
    match Identity::peek(disk.as_mut()).and_then(|identity| identity.route(&local)) {
        Ok(route) => {
            for url in &route.urls {
                diagnose(&route, url, status.is_some()).await.into_iter().try_for_each(&mut show)?;
            }
        }
        Err(error) => show(("uplink", Err(error)))?,
    }
    if let Some(status) = &status {
        show(("agent", check_agent(status)))?;
    }
    show(("clock", check_clock(status.as_ref())))?;
    show(("disk", check_disk(folder)))?;
    let config = match disk.as_mut().map(|disk| Fleet::peek(disk, &local)).transpose() {
        Ok(combined) => combined.unwrap_or(local),
        Err(error) => show(("fleet", Err(error))).map(|()| local)?,
    };
    let ports = BTreeSet::from_iter(
        config.devices.iter().filter_map(|device| device.endpoint.settings.serial_port()),
    );
    ports.into_iter().try_for_each(|port| show(("serial", check_serial(port))))?;
    if rustix::process::geteuid().is_root() {
        eprintln!("note: root may use every file, so the permissions of the agent's own user were not tried");
    }
    Ok(ExitCode::from(if is_well { 0 } else { FAILED }))
}

/// Only the running agent knows whether the ingester accepts its token and answers.
fn check_agent(status: &Status) -> Result<String> {
    let (url, health) = (&status.link.url, &status.link.health);
    match &health.link_trouble {
        _ if health.online => Ok(format!("it is online to {url}")),
        Some(trouble) => bail!("it is offline: {trouble}"),
        None => bail!("it has no answer from {url} yet; try again in a minute"),
    }
}

fn check_clock(status: Option<&Status>) -> Result<String> {
    let help = "set up NTP, or times are wrong after each boot until the ingester answers";
    if let Some(skew) = status.and_then(|status| status.link.health.clock_skew_seconds) {
        let found =
            format!("{} {} the ingester's", span(skew.abs()), if skew < 0.0 { "behind" } else { "ahead of" });
        ensure!(skew.abs() <= MOST_SKEW_SECONDS, "{found}; {help}");
        return Ok(found);
    }
    let is_set = SystemTime::UNIX_EPOCH.elapsed().is_ok_and(|since| since.as_secs() >= EARLIEST_SECONDS);
    ensure!(is_set, "it is before 2025, so it was never set; {help}");
    Ok("it is set; only a connected agent can compare it with the ingester's".into())
}

fn check_disk(folder: &Path) -> Result<String> {
    // The agent creates the folder at its first start.
    let existing = folder.ancestors().find(|path| path.exists()).unwrap_or(Path::new("."));
    let name = existing.display();
    ensure!(existing.is_dir(), "{name} is no folder; see [gateway] data_dir");
    access(existing, Access::WRITE_OK | Access::EXEC_OK).map_err(|error| {
        anyhow!("cannot write to {name}: {error}; check its owner, and how it is mounted")
    })?;
    let room = statvfs(existing).map(|disk| disk.f_bavail.saturating_mul(disk.f_frsize))?;
    let found = format!("{name} has {} free", bytes(room as f64));
    ensure!(room >= LEAST_ROOM, "{found}; make room, or move [gateway] data_dir");
    ensure!(!is_volatile(existing), gapless_model::alarm::VOLATILE_DATA_DIR);
    Ok(found)
}

/// The port is not opened, since that can move its control lines while the agent is using it.
fn check_serial(port: &Path) -> Result<String> {
    let name = port.display();
    match port.metadata() {
        Err(error) => bail!("{name}: {error}; plug the adapter in, and look for it in /dev/serial/by-id"),
        Ok(found) => ensure!(found.file_type().is_char_device(), "{name} is no serial port; check the URL"),
    }
    let (consoles, real) =
        (std::fs::read_to_string("/sys/class/tty/console/active").unwrap_or_default(), port.canonicalize()?);
    ensure!(
        !consoles.split_whitespace().any(|console| real == Path::new("/dev").join(console)),
        "{name} is the system's console; take its console= out of the kernel's command line (cmdline.txt on a Raspberry Pi)"
    );
    access(port, Access::READ_OK | Access::WRITE_OK)
        .map_err(|error| anyhow!("{name}: {error}; add the user to the port's group, usually dialout"))?;
    Ok(format!("{name} is there, and may be used"))
}
