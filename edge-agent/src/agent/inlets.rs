//! Keeps a listener or a subscription open for each device of the configuration that pushes.

use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::future::join_all;
use gapless_proto::config::Inlet;
use gapless_proto::trouble::Trouble;
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::task::JoinHandle;

use super::status::DeviceStatus;
use crate::broker::Caller;
use crate::broker::subscriber::{Subscriber, Subscription};
use crate::clock::uptime;
use crate::records::Gate;
use crate::records::push::{Listener, Wiring};
use crate::rules::OpenAlarm;
use crate::{aside, lock};

struct Running {
    inlet: Inlet,
    gate: Arc<Mutex<Gate>>,
    trouble: Arc<Mutex<Trouble>>,
    stop: watch::Sender<bool>,
    task: JoinHandle<()>,
}

pub struct Inlets {
    wiring: Wiring,
    caller: Caller,
    running: BTreeMap<String, Running>,
}

/// At a boot the address may not be there yet. That is like a device that is down, and stops nothing else.
async fn listen(
    name: String,
    address: SocketAddr,
    mut bound: io::Result<TcpListener>,
    trouble: &Mutex<Trouble>,
) -> TcpListener {
    loop {
        let error = match bound {
            Ok(socket) => {
                lock(trouble).mended(uptime());
                return socket;
            }
            Err(error) => error,
        };
        if let Some(line) = lock(trouble).failed(uptime(), format!("cannot listen on {address}: {error}")) {
            tracing::error!("{name}: {line}");
        }
        tokio::time::sleep(Duration::from_secs(1)).await;
        bound = TcpListener::bind(address).await;
    }
}

impl Inlets {
    pub fn new(wiring: Wiring, caller: Caller) -> Self {
        Self { wiring, caller, running: BTreeMap::new() }
    }

    /// Those that have not changed are not touched.
    pub async fn apply(&mut self, inlets: &[Inlet]) -> io::Result<()> {
        for name in self.end(|inlet| !inlets.contains(inlet)).await {
            lock(&self.wiring.collector).retire_inlet(&name);
        }
        for inlet in inlets {
            if self.running.contains_key(&inlet.name) {
                continue;
            }
            let (gate, wiring) = (Arc::new(Mutex::new(Gate::new(inlet.clone()))), self.wiring.clone());
            let (trouble, (stop, mut stopped)) =
                (Arc::new(Mutex::new(Trouble::default())), watch::channel(false));
            let task = if let Some(address) = inlet.listen {
                let (listener, noted) = (Listener::new(gate.clone(), wiring), trouble.clone());
                let (name, bound) = (inlet.name.clone(), TcpListener::bind(address).await);
                tokio::spawn(async move {
                    tokio::select! {
                        () = async { listener.serve(listen(name, address, bound, &noted).await).await } => {}
                        _ = stopped.changed() => {}
                    }
                })
            } else if let Some(subscription) = Subscription::new(gate.clone(), self.caller.clone()) {
                aside::thread()?.spawn(Subscriber::new(subscription, wiring, trouble.clone()).run(stopped))
            } else {
                continue;
            };
            self.running
                .insert(inlet.name.clone(), Running { inlet: inlet.clone(), gate, trouble, stop, task });
        }
        Ok(())
    }

    async fn end(&mut self, which: impl Fn(&Inlet) -> bool) -> Vec<String> {
        let (names, ending): (Vec<_>, Vec<_>) =
            self.running.extract_if(.., |_, running| which(&running.inlet)).unzip();
        ending.iter().for_each(|running| _ = running.stop.send(true));
        join_all(ending.into_iter().map(|running| running.task)).await;
        names
    }

    /// Takes no more records. The lanes end with the run.
    pub async fn stop(&mut self) {
        self.end(|_| true).await;
    }

    /// One whose task has ended unasked, and so would miss records unseen.
    pub fn dead(&self) -> Option<&str> {
        self.running
            .values()
            .find(|running| running.task.is_finished())
            .map(|running| running.inlet.name.as_str())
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
            .flat_map(|running| lock(&running.gate).open_alarms().collect::<Vec<_>>())
            .collect()
    }

    /// Its scans are the records that were accepted, and its missed ones those in quarantine.
    pub fn status(&self) -> impl Iterator<Item = DeviceStatus> {
        self.running.iter().map(|(name, running)| {
            let (gate, trouble) = (lock(&running.gate), lock(&running.trouble).cause().map(String::from));
            DeviceStatus {
                name: name.clone(),
                url: gate.inlet.url().unwrap_or_default(),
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
