//! Keeps a listener open for each device of the configuration that pushes.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use gapless_proto::config::Inlet;
use gapless_proto::trouble::Trouble;
use tokio::net::TcpListener;
use tokio::task::JoinHandle;

use super::status::DeviceStatus;
use crate::clock::uptime;
use crate::lock;
use crate::records::push::{Listener, Wiring};
use crate::rules::OpenAlarm;

struct Running {
    listener: Arc<Listener>,
    trouble: Arc<Mutex<Trouble>>,
    task: JoinHandle<()>,
}

pub struct Inlets {
    wiring: Wiring,
    running: BTreeMap<String, Running>,
}

impl Inlets {
    pub fn new(wiring: Wiring) -> Self {
        Self { wiring, running: BTreeMap::new() }
    }

    /// Those that have not changed are not touched.
    pub async fn apply(&mut self, inlets: &[Inlet]) {
        for (name, running) in self
            .running
            .extract_if(.., |_, running| !inlets.contains(&running.listener.inlet))
            .collect::<Vec<_>>()
        {
            running.task.abort();
            let _ = running.task.await;
            lock(&self.wiring.collector).retire_inlet(&name);
        }
        for (inlet, address) in inlets.iter().filter_map(|inlet| Some((inlet, inlet.listen?))) {
            if self.running.contains_key(&inlet.name) {
                continue;
            }
            let (listener, trouble) =
                (Listener::new(inlet, self.wiring.clone()), Arc::new(Mutex::new(Trouble::default())));
            // At a boot the address may not be there yet. That is like a device that is down, and stops nothing else.
            let (serving, noted, mut bound) =
                (listener.clone(), trouble.clone(), TcpListener::bind(address).await);
            let task = tokio::spawn(async move {
                while let Err(error) = &bound {
                    if let Some(line) =
                        lock(&noted).failed(uptime(), format!("cannot listen on {address}: {error}"))
                    {
                        tracing::error!("{}: {line}", serving.inlet.name);
                    }
                    tokio::time::sleep(Duration::from_secs(1)).await;
                    bound = TcpListener::bind(address).await;
                }
                lock(&noted).mended(uptime());
                if let Ok(socket) = bound {
                    serving.serve(socket).await;
                }
            });
            self.running.insert(inlet.name.clone(), Running { listener, trouble, task });
        }
    }

    /// Takes no more records. The lanes end with the run.
    pub fn stop(&self) {
        self.running.values().for_each(|running| running.task.abort());
    }

    /// How many there are, and how many of them listen.
    pub fn census(&self) -> (u32, u32) {
        (
            self.running.len() as u32,
            self.running.values().filter(|running| lock(&running.trouble).cause().is_none()).count() as u32,
        )
    }

    pub fn open_alarms(&self) -> Vec<OpenAlarm> {
        self.running
            .values()
            .flat_map(|running| lock(&running.listener.gate).open_alarms().collect::<Vec<_>>())
            .collect()
    }

    /// Its scans are the records that were accepted, and its missed ones those in quarantine.
    pub fn status(&self) -> impl Iterator<Item = DeviceStatus> {
        self.running.iter().map(|(name, running)| {
            let (gate, trouble) =
                (lock(&running.listener.gate), lock(&running.trouble).cause().map(String::from));
            DeviceStatus {
                name: name.clone(),
                url: gate.inlet.listen.map(|address| format!("http://{address}")).unwrap_or_default(),
                up: Some(trouble.is_none()),
                tags: gate.tags(),
                bad_tags: 0,
                scans: gate.accepted,
                missed: gate.quarantined,
                trouble,
            }
        })
    }
}
