//! The PLCs of `examples/plant`.

use std::io;

use crate::{Area, Plc, Protocol, Server};

const CELLS: usize = 38;

pub struct Controller {
    pub name: String,
    pub plc: Plc,
    pub server: Server,
}

impl Controller {
    /// Sets the inputs I1.0 to I1.7, one for each valve.
    pub fn damage_valves(&self, bits: u8) {
        self.plc.set(Area::I, 1, &[bits]);
    }
}

/// The S7 PLCs `cell-01` to `cell-38`, then the Modbus PLC `boiler`, on free ports.
pub fn start() -> io::Result<Vec<Controller>> {
    let cells = (1..=CELLS).map(|number| (format!("cell-{number:02}"), Protocol::S7));
    let start = |(name, protocol)| {
        let plc = Plc::plant();
        Ok(Controller { name, server: Server::start(protocol, &plc, 0)?, plc })
    };
    cells.chain([("boiler".to_owned(), Protocol::ModbusTcp)]).map(start).collect()
}
