//! Scans of an OPC UA server. All talk is on another thread, since RSA would delay the scans of other devices.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Once, Weak};
use std::time::Duration;

use gapless_proto::cell::{CellState, Fault, Quality, Reason, Scan};
use gapless_proto::config::address::opcua::Node;
use gapless_proto::config::{Access, Device, Tag};
use opcua_types::VariableId;
use tokio::sync::Mutex;
use tokio::time::Instant;

use super::failure::{Failure, name};
use super::nodes::Nodes;
use super::reply::Sample;
use super::session::Session;
use crate::aside;
use crate::source::backoff::Backoff;
use crate::source::{fail, net};

/// The longest that a session is left without a request.
const KEEP_ALIVE: Duration = Duration::from_secs(5);

/// The session that all polled devices with one URL and login share.
pub struct Server {
    access: Access,
    data_dir: PathBuf,
    backoff: Backoff,
    kept_alive: Once,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    session: Option<Session>,
    /// When it was last used, with what patience. `None` before the first scan.
    used: Option<(Instant, Duration)>,
}

type Samples = Vec<Result<Sample, Fault>>;

impl Server {
    pub fn new(access: &Access, data_dir: &Path) -> Self {
        Self {
            access: access.clone(),
            data_dir: data_dir.into(),
            backoff: Backoff::default(),
            kept_alive: Once::new(),
            state: Mutex::default(),
        }
    }

    /// Gives also when the session was at hand. With no nodes it only keeps the session alive.
    async fn read(&self, nodes: &[Arc<Node>], patience: Duration) -> Result<(Samples, Instant), Fault> {
        let mut state = self.state.lock().await;
        self.backoff.check()?;
        state.used = Some((Instant::now(), patience));
        let outcome = async {
            let session = match &mut state.session {
                Some(session) => session,
                none => none.insert(Session::open(&self.access, &self.data_dir, patience).await?),
            };
            session.patience = patience;
            session.channel.get_ready(patience).await?;
            let ready = Instant::now();
            if nodes.is_empty() {
                session.own(VariableId::Server_ServerStatus_State).await?;
            }
            let located = session.locate(nodes).await?;
            let mut samples =
                session.read(&located.iter().flatten().cloned().collect::<Vec<_>>()).await?.into_iter();
            Ok((located.into_iter().filter_map(|id| id.map(|_| samples.next()).transpose()).collect(), ready))
        };
        match outcome.await {
            Ok(read) => {
                self.backoff.succeeded();
                Ok(read)
            }
            Err(Failure::Late(fault)) => Err(fault),
            Err(failure) => {
                let fault = failure.into();
                state.session = None;
                self.backoff.failed(&fault);
                Err(fault)
            }
        }
    }
}

/// So that a scan with a long period finds a session.
async fn keep_alive(server: Weak<Server>) {
    loop {
        tokio::time::sleep(Duration::from_millis(500)).await;
        let Some(server) = server.upgrade() else { return };
        let due = server.state.try_lock().ok().and_then(|state| {
            let rest = state.session.as_ref().map_or(KEEP_ALIVE, |session| KEEP_ALIVE.min(session.life / 3));
            state.used.filter(|(time, _)| time.elapsed() >= rest)
        });
        if let Some((_, patience)) = due {
            // The next scan meets the same fault, and reports it.
            let _ = server.read(&[], patience).await;
        }
    }
}

pub struct Reader {
    server: Arc<Server>,
    device: Device,
    nodes: Nodes,
    /// How long the last scan waited for its session.
    waited: Duration,
    doubt: Option<String>,
}

impl Reader {
    pub fn new(server: Arc<Server>, device: &Device, tags: &[Tag]) -> Self {
        let device = device.clone();
        Self { server, device, nodes: Nodes::new(tags), waited: Duration::ZERO, doubt: None }
    }

    pub async fn read(&mut self, scan: &mut Scan) -> Result<(), Fault> {
        self.server.backoff.check()?;
        let (server, nodes, patience) = (self.server.clone(), self.nodes.nodes.clone(), self.device.timeout);
        let (begun, thread) = (Instant::now(), aside::thread().map_err(net::misconfigured)?);
        server.kept_alive.call_once(|| drop(thread.spawn(keep_alive(Arc::downgrade(&server)))));
        let task = thread.spawn(async move { server.read(&nodes, patience).await });
        let (samples, ready) = task.await.map_err(net::misconfigured)??;
        (self.waited, self.doubt) = (ready - begun, None);
        for (node, sample) in samples.iter().enumerate() {
            for place in 0..self.nodes.columns[node].len() {
                let column = self.nodes.columns[node][place];
                match sample
                    .as_ref()
                    .map_err(Fault::clone)
                    .and_then(|own| self.nodes.fill(column, own, scan).map(|()| own))
                {
                    Ok(own) if scan.states[column] == CellState::stored(Quality::UNCERTAIN) => {
                        let tag = &self.nodes.tags[column].name;
                        self.doubt.get_or_insert_with(|| format!("{tag} is {}", name(own.status)));
                    }
                    Ok(_) => {}
                    Err(fault) => fail(scan, &[column], &fault),
                }
            }
        }
        Ok(())
    }

    /// A reading has its slot's time, which must not be long before it was taken.
    pub fn was_in_time(&self) -> Result<(), Fault> {
        match self.nodes.tags.first().is_some_and(|tag| self.waited > tag.every.max(self.device.timeout)) {
            true => Err(Fault::new(Reason::TIMEOUT, "the session was still being set up, or busy")),
            false => Ok(()),
        }
    }

    pub fn doubt(&self) -> Option<&str> {
        self.doubt.as_deref()
    }

    pub fn tags(&self) -> &[Tag] {
        &self.nodes.tags
    }

    pub fn retyped(&mut self) -> Option<(&Device, &[Tag])> {
        std::mem::take(&mut self.nodes.is_retyped).then_some((&self.device, &self.nodes.tags))
    }
}
