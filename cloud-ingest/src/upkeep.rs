//! What `serve` does beside intake: it watches the database, moves rollouts on, recounts and deletes.
//! Every ingester runs all of it; locks in the database keep them out of each other's way.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Result, ensure};
use gapless_proto::time::{SECOND, wall_clock};
use gapless_proto::trouble::Trouble;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

use crate::database::Database;
use crate::fleet::keys::{ServerKey, server_keys};
use crate::fleet::{self, configs, rollout};
use crate::metrics::Counts;
use crate::postgres::Private;
use crate::store::layouts::Shapes;
use crate::store::migrate::LOCKS;
use crate::store::retention::{self, Retention};
use crate::store::types::Time;
use crate::store::{Store, alarms, explain, recount};

pub struct Watch {
    pub database: Database,
    pub private: Option<Arc<Private>>,
    pub key_file: Option<PathBuf>,
    pub keys: watch::Sender<Vec<ServerKey>>,
    pub ready: watch::Sender<bool>,
    pub counts: Arc<Counts>,
}

impl Watch {
    /// Keeps `ready` true while readings can be stored.
    pub async fn run(self) {
        let mut connection = None;
        loop {
            let looked = timeout(Duration::from_secs(10), self.look(connection.take())).await;
            match looked.unwrap_or_else(|_| Err(anyhow::anyhow!("it does not answer"))) {
                Ok(store) => {
                    connection = Some(store);
                    self.counts.database_works();
                }
                Err(error) => {
                    self.counts.database_fails(&explain(&error));
                    if let Some(private) = self.private.clone() {
                        let _ = tokio::task::spawn_blocking(move || private.ensure_running()).await;
                    }
                }
            }
            let ready = connection.is_some() && !self.counts.broker_is_down.load(Relaxed);
            self.ready.send_if_modified(|was| std::mem::replace(was, ready) != ready);
            sleep(Duration::from_millis(if ready { 500 } else { 200 })).await;
        }
    }

    async fn look(&self, connection: Option<Store>) -> Result<Store> {
        let store = Store::reuse(connection, &self.database).await?;
        let writable = store
            .query_one("select current_setting('transaction_read_only') = 'off'", &[])
            .await?
            .get::<_, bool>(0);
        ensure!(writable, "it is read-only");
        let found = server_keys(&store, self.key_file.as_deref()).await?;
        self.keys.send_if_modified(|keys| {
            let public =
                |keys: &[ServerKey]| keys.iter().map(|key| (key.id, key.pair.public())).collect::<Vec<_>>();
            public(&std::mem::replace(keys, found.clone())) != public(&found)
        });
        Ok(store)
    }
}

/// Runs a chore again and again on a connection of its own, while the ingester is ready.
async fn repeat(
    name: &str,
    database: &Database,
    every: Duration,
    ready: &watch::Receiver<bool>,
    mut chore: impl AsyncFnMut(&Store) -> Result<()>,
) {
    let (mut connection, mut trouble, mut ready) = (None, Trouble::default(), ready.clone());
    while ready.wait_for(|ready| *ready).await.is_ok() {
        let result = match Store::reuse(connection.take(), database).await {
            Ok(store) => chore(&store).await.map(|()| store),
            Err(error) => Err(error.into()),
        };
        match result {
            Ok(store) => {
                connection = Some(store);
                trouble.mended(wall_clock());
            }
            Err(error) => {
                if let Some(line) = trouble.failed(wall_clock(), explain(&error)) {
                    tracing::warn!("{name}: {line}");
                }
            }
        }
        sleep(every).await;
    }
}

pub async fn chores(
    database: Database,
    retention: Retention,
    silent_after: Duration,
    ready: watch::Receiver<bool>,
) {
    let mut shapes = Shapes::default();
    // Since when this has run without a break, and when it last did.
    let (mut listening_since, mut last_look) = (0, 0);
    let quick = repeat("upkeep", &database, Duration::from_millis(500), &ready, async |store| {
        let sql = "select exists (select from gapless_store.rollout where state = 'running') or exists (select from gapless_store.gateway where may_adopt)";
        if store.query_one(sql, &[]).await?.get(0) {
            let work = async {
                fleet::take_turn(store).await?;
                rollout::advance(store).await?;
                configs::adopt(store).await
            };
            store.durably(work).await?;
        }
        let now = wall_clock();
        if now - std::mem::replace(&mut last_look, now) > 5 * SECOND {
            listening_since = now;
        }
        store.durably(alarms::watch_silence(store, silent_after, Time(listening_since))).await?;
        let until = Instant::now() + Duration::from_secs(1);
        while Instant::now() < until && store.atomically(recount::recount_next(store, &mut shapes)).await? {}
        Ok(())
    });
    let hours = repeat("hours", &database, Duration::from_secs(5), &ready, async |store| {
        let sql =
            "select case when pg_try_advisory_xact_lock($1, -20) then gapless_store.roll_up(50) else 0 end";
        while store.query_one(sql, &[&LOCKS]).await?.get::<_, i32>(0) > 0 {}
        Ok(())
    });
    let shortest =
        [retention.readings, retention.minutes, retention.compress_after].into_iter().flatten().min();
    let every = shortest
        .map_or(Duration::MAX, |span| span / 10)
        .clamp(Duration::from_secs(1), Duration::from_secs(600));
    let slow = repeat("retention", &database, every, &ready, async |store| {
        // The lock goes with the connection if this fails.
        if store.query_one("select pg_try_advisory_lock($1, -3)", &[&LOCKS]).await?.get(0) {
            retention::advance(store, retention).await?;
            retention::enforce(store, retention).await?;
            crate::feed::prune(store).await?;
            store.execute("select pg_advisory_unlock($1, -3)", &[&LOCKS]).await?;
        }
        Ok(())
    });
    tokio::join!(quick, hours, slow);
}
