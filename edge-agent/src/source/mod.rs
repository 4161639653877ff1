//! Reads devices. Nothing here can write to one.

mod backoff;
pub mod modbus;
mod net;
pub mod s7;

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::{Arc, Mutex, Weak};

use gapless_proto::cell::{Fault, Scan};
use gapless_proto::config::{Device, Endpoint, Link, Tag};

use crate::lock;

/// Gives all devices and periods that have one address, or one serial port, the same connection.
/// A connection closes when its last reader is dropped.
#[derive(Clone, Default)]
pub struct Connections {
    buses: Arc<Shared<Link, modbus::Bus>>,
    cpus: Arc<Shared<s7::CpuKey, s7::Cpu>>,
}

impl Connections {
    /// Reads `tags` into the columns of the same numbers. It connects at the first read.
    pub fn reader(&self, device: &Device, tags: &[Tag]) -> Reader {
        Reader(match &device.endpoint {
            Endpoint::Modbus(settings) => {
                let link = modbus::real_link(&settings.link);
                let bus = self.buses.get(link, || modbus::Bus::new(settings.link.clone()));
                Protocol::Modbus(Box::new(modbus::Reader::new(bus, device, settings, tags)))
            }
            Endpoint::S7(settings) => {
                let cpu = self.cpus.get(s7::CpuKey::of(settings), s7::Cpu::default);
                Protocol::S7(Box::new(s7::Reader::new(cpu, device, settings, tags)))
            }
        })
    }
}

pub struct Reader(Protocol);

enum Protocol {
    Modbus(Box<modbus::Reader>),
    S7(Box<s7::Reader>),
}

impl Reader {
    /// One scan. `Ok` leaves each cell stored or failed; `Err` means that none was read. While the
    /// device is being given a rest after failures, the last fault comes back at once.
    ///
    /// It may be cancelled: no later read takes the reply that was on its way.
    pub async fn read(&mut self, scan: &mut Scan) -> Result<(), Fault> {
        scan.faults.clear();
        match &mut self.0 {
            Protocol::Modbus(reader) => reader.read(scan).await?,
            Protocol::S7(reader) => reader.read(scan).await?,
        }
        match scan.faults.first() {
            Some((fault, _)) if !scan.states.iter().any(|state| state.is_stored()) => Err(fault.clone()),
            _ => Ok(()),
        }
    }

    /// Why the values of the last scan are `uncertain`, if they are.
    pub fn doubt(&self) -> Option<&'static str> {
        match &self.0 {
            Protocol::Modbus(_) => None,
            Protocol::S7(reader) => reader.doubt(),
        }
    }
}

/// Things that live as long as someone uses them.
struct Shared<K, V>(Mutex<HashMap<K, Weak<V>>>);

impl<K, V> Default for Shared<K, V> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<K: Eq + Hash, V> Shared<K, V> {
    fn get(&self, key: K, make: impl FnOnce() -> V) -> Arc<V> {
        let mut known = lock(&self.0);
        known.get(&key).and_then(Weak::upgrade).unwrap_or_else(|| {
            let value = Arc::new(make());
            known.retain(|_, other| other.strong_count() > 0);
            known.insert(key, Arc::downgrade(&value));
            value
        })
    }

    fn any(&self, test: impl Fn(&K, &V) -> bool) -> bool {
        lock(&self.0).iter().any(|(key, value)| value.upgrade().is_some_and(|value| test(key, &value)))
    }
}

/// Like [`Scan::fail`], but columns with equal faults share one entry, and so one row of the ledger.
pub(crate) fn fail(scan: &mut Scan, columns: &[usize], fault: &Fault) {
    scan.fail(columns.iter().copied(), fault.clone());
    if let Some(((_, added), earlier)) = scan.faults.split_last_mut()
        && let Some((_, same)) = earlier.iter_mut().find(|(other, _)| other == fault)
    {
        same.append(added);
        scan.faults.pop();
    }
}
