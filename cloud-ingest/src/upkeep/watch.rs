//! Watches whether readings can be stored, which is what `/readyz` says.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Result, ensure};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

use crate::auth::server_keys::{ServerKey, note_served, server_keys};
use crate::database::Database;
use crate::metrics::Counts;
use crate::postgres::Private;
use crate::store::{Store, explain, health, latest};

const PROBE_EVERY: Duration = Duration::from_secs(3);

pub(crate) struct Watch {
    pub database: Database,
    pub private: Option<Arc<Private>>,
    pub key_file: Option<PathBuf>,
    pub keys: watch::Sender<Vec<ServerKey>>,
    pub ready: watch::Sender<bool>,
    pub counts: Arc<Counts>,
}

impl Watch {
    /// Keeps `ready` true while readings can be stored.
    pub(crate) async fn run(self) {
        let (mut connection, mut probe_at) = (None, Instant::now());
        loop {
            let looked = timeout(Duration::from_secs(10), self.look(connection.take(), &mut probe_at)).await;
            match looked.unwrap_or_else(|_| Err(anyhow::anyhow!("it does not answer"))) {
                Ok(store) => {
                    connection = Some(store);
                    if !self.counts.writes_fail() {
                        self.counts.database_works();
                    }
                }
                Err(error) => {
                    self.counts.database_fails(&explain(&error));
                    if let Some(private) = self.private.clone() {
                        let _ = tokio::task::spawn_blocking(move || private.ensure_running()).await;
                    }
                }
            }
            let ready = connection.is_some() && !self.counts.writes_fail() && self.counts.broker_works();
            self.ready.send_if_modified(|was| std::mem::replace(was, ready) != ready);
            sleep(Duration::from_millis(if ready { 500 } else { 200 })).await;
        }
    }

    async fn look(&self, connection: Option<Store>, probe_at: &mut Instant) -> Result<Store> {
        let store = Store::reuse(connection, &self.database).await?;
        ensure!(health::is_writable(&store).await?, "it is read-only");
        if Instant::now() >= *probe_at {
            health::probe_disk(&store).await?;
            *probe_at = Instant::now() + PROBE_EVERY;
        }
        self.counts.snapshot_is_old.store(latest::is_snapshot_old(&store).await?, Relaxed);
        let found = server_keys(&store, self.key_file.as_deref()).await?;
        let public = |keys: &[ServerKey]| Vec::from_iter(keys.iter().map(|key| (key.id, key.pair.public())));
        if public(&self.keys.borrow()) != public(&found) {
            note_served(&store, &found).await?;
            self.keys.send_replace(found);
        }
        Ok(store)
    }
}
