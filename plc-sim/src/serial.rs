//! Modbus RTU units on a pseudo-terminal, which stands in for an RS-485 bus.

use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::time::Instant;

use rustix::fs::{Mode, OFlags};
use rustix::pty::{self, OpenptFlags};
use rustix::termios::{self, OptionalActions};

use crate::Plc;
use crate::modbus::{self, Units};

/// It stops once it is dropped and its clients have closed the port.
pub struct SerialBus {
    path: PathBuf,
    /// Keeps the terminal alive between clients.
    _port: OwnedFd,
}

impl SerialBus {
    pub fn start(units: &[(u8, Plc)]) -> io::Result<Self> {
        let far_end = pty::openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC)?;
        pty::unlockpt(&far_end)?;
        let path = PathBuf::from(pty::ptsname(&far_end, Vec::new())?.to_string_lossy().into_owned());
        let port = rustix::fs::open(&path, OFlags::RDWR | OFlags::NOCTTY | OFlags::CLOEXEC, Mode::empty())?;
        let mut modes = termios::tcgetattr(&port)?;
        modes.make_raw();
        termios::tcsetattr(&port, OptionalActions::Now, &modes)?;
        let units = Units::These(units.to_vec());
        std::thread::spawn(move || modbus::serve_rtu(File::from(far_end), &units, Instant::now()));
        Ok(Self { path, _port: port })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// It ends in an option, so `&unit_id=3` can follow.
    pub fn url(&self) -> String {
        format!("modbus-rtu://{}?baud=115200", self.path.display())
    }
}
