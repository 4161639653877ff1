//! PLCs played by pymodbus and Snap7, which share no code with Gapless.

use std::collections::BTreeMap;
use std::fs;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::Command;

use serde_json::{Value, json};

use crate::ports::free_address;
use crate::process::{Process, Starts};
use crate::programs::python_server;
use crate::scratch::scratch;

/// An address counts bits in `Coil` and `Discrete`, registers in `Input` and `Holding`, and bytes on S7.
#[derive(Clone, Copy)]
pub enum Area {
    Coil,
    Discrete,
    Input,
    Holding,
    I,
    Q,
    M,
    Db(u16),
}

impl Area {
    /// Its name for the servers, and the bytes that an address takes.
    fn layout(self) -> (String, usize) {
        match self {
            Self::Coil => ("coil".into(), 1),
            Self::Discrete => ("discrete".into(), 1),
            Self::Input => ("input".into(), 2),
            Self::Holding => ("holding".into(), 2),
            Self::I => ("I".into(), 1),
            Self::Q => ("Q".into(), 1),
            Self::M => ("M".into(), 1),
            Self::Db(number) => (format!("DB{number}"), 1),
        }
    }
}

/// An area is zero up to the last address that was set. The server refuses reads beyond that.
#[derive(Clone, Default)]
pub struct Memory {
    areas: BTreeMap<String, Vec<u8>>,
    sensors: Vec<Value>,
}

impl Memory {
    pub fn new() -> Self {
        Self::default()
    }

    /// The bytes as they go on the wire. A coil or discrete input takes one, 0 or 1.
    pub fn set(mut self, area: Area, address: usize, bytes: impl AsRef<[u8]>) -> Self {
        let ((name, width), bytes) = (area.layout(), bytes.as_ref());
        let (start, end) = (address * width, address * width + bytes.len());
        let data = self.areas.entry(name).or_default();
        data.resize(data.len().max(end.next_multiple_of(width)), 0);
        data[start..end].copy_from_slice(bytes);
        self
    }

    /// A u32 that is 1 at its first read, and one more at each.
    pub fn counter(self, name: &str, area: Area, address: usize) -> Self {
        self.sensor(name, area, address, None)
    }

    /// An f32 that is N + 0.5 at its Nth read, but NaN when `nan_every` divides N.
    pub fn flaky(self, name: &str, area: Area, address: usize, nan_every: u32) -> Self {
        self.sensor(name, area, address, Some(nan_every))
    }

    fn sensor(mut self, name: &str, area: Area, address: usize, nan_every: Option<u32>) -> Self {
        let (area_name, width) = area.layout();
        self.sensors.push(
            json!({"name": name, "area": area_name, "offset": address * width, "nan_every": nan_every}),
        );
        self.set(area, address, [0; 4])
    }
}

pub struct Plc {
    command: Command,
    folder: PathBuf,
    address: SocketAddr,
    url: String,
    starts: Starts,
}

impl Plc {
    pub fn modbus(memory: Memory) -> Self {
        Self::launch("modbus_server.py", &["tcp"], memory, |plc| {
            format!("modbus-tcp://{}?unit_id=1", plc.address)
        })
    }

    pub fn modbus_rtu_over_tcp(memory: Memory) -> Self {
        let url = |plc: &Self| format!("modbus-rtu-tcp://{}?unit_id=1", plc.address);
        Self::launch("modbus_server.py", &["rtu-tcp"], memory, url)
    }

    /// On a pseudo-terminal, which has no parity.
    pub fn modbus_rtu(memory: Memory) -> Self {
        let url =
            |plc: &Self| format!("modbus-rtu://{}?baud=19200&parity=none&unit_id=1", plc.tty().display());
        Self::launch("modbus_server.py", &["rtu"], memory, url)
    }

    pub fn s7(memory: Memory) -> Self {
        Self::launch("s7_server.py", &[], memory, |plc| format!("s7://{}?rack=0&slot=1", plc.address))
    }

    fn launch(script: &str, args: &[&str], memory: Memory, url: fn(&Self) -> String) -> Self {
        let (folder, address) = (scratch("plc"), free_address());
        let description = json!({"areas": memory.areas, "sensors": memory.sensors});
        fs::write(folder.join("memory.json"), description.to_string()).unwrap();
        let mut command = python_server(script);
        command.arg(&folder).arg(address.port().to_string()).args(args);
        let mut plc = Self { command, folder, address, url: String::new(), starts: Starts::default() };
        plc.url = url(&plc);
        plc.start();
        plc
    }

    /// After a `kill`: on the same port, with its sensors where they were.
    pub fn start(&mut self) {
        self.starts.start(&mut self.command).wait_for_output("serving\n");
    }

    pub fn kill(&self) {
        self.process().kill();
    }

    pub fn process(&self) -> &Process {
        self.starts.last()
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The serial port of [`Self::modbus_rtu`].
    pub fn tty(&self) -> PathBuf {
        self.folder.join("tty")
    }

    /// For a `[[device]]` table.
    pub fn url(&self) -> &str {
        &self.url
    }

    /// Every value that a counter or flaky sensor has given, in order.
    pub fn served(&self, sensor: &str) -> Vec<f64> {
        let record = fs::read_to_string(self.folder.join("served")).unwrap();
        let whole_lines =
            record.split_inclusive('\n').filter_map(|line| line.strip_suffix('\n')?.rsplit_once(' '));
        whole_lines.filter(|(name, _)| *name == sensor).map(|(_, value)| value.parse().unwrap()).collect()
    }
}
