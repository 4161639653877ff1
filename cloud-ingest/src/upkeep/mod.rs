//! The background jobs of `serve`: they watch the database, advance rollouts, recount minutes and delete old data.
//! Every ingester runs all of them, and locks in the database keep two from doing the same work.

mod watch;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::Result;
use gapless_model::throttled_fault::ThrottledFault;
use gapless_model::time::{SECOND, micros};
use tokio::sync::watch::{Receiver, channel};
use tokio::time::{Instant, sleep};

use crate::clock::wall_clock;
use crate::database::Database;
use crate::fleet::{self, configs, rollout, upgrade};
use crate::history::corrections;
use crate::history::retention::Rounds;
use crate::history::storage;
use crate::metrics::Counts;
use crate::postgres::Private;
use crate::store::layouts::Shapes;
use crate::store::types::Time;
use crate::store::{
    Store, alarms, explain, health, hours, own_alarms, recount, retention, rollouts, sealing,
};

pub(crate) use self::watch::Watch;

/// Runs a job again and again on a connection of its own, while the ingester is ready.
async fn repeat(
    name: &str,
    database: &Database,
    every: Duration,
    ready: &Receiver<bool>,
    mut job: impl AsyncFnMut(&Store) -> Result<()>,
) {
    let (mut connection, mut fault, mut ready) = (None, ThrottledFault::default(), ready.clone());
    while ready.wait_for(|ready| *ready).await.is_ok() {
        let result = match Store::reuse(connection.take(), database).await {
            Ok(store) => job(&store).await.map(|()| store),
            Err(error) => Err(error.into()),
        };
        match result {
            Ok(store) => {
                connection = Some(store);
                fault.recovered(wall_clock());
            }
            Err(error) => {
                if let Some(line) = fault.failed(wall_clock(), explain(&error)) {
                    tracing::warn!("{name}: {line}");
                }
            }
        }
        sleep(every).await;
    }
}

pub(crate) async fn run_jobs(
    database: Database,
    private: Option<Arc<Private>>,
    compress_after: Option<Duration>,
    silent_after: Duration,
    ready: Receiver<bool>,
    counts: Arc<Counts>,
) {
    let mut shapes = Shapes::default();
    // Silence is counted only since this job has run without a break and without a jump of the database's clock.
    let (mut listening_since, mut last_look) = (Time(0), (Time(0), Instant::now()));
    let quick = repeat("upkeep", &database, Duration::from_millis(500), &ready, async |store| {
        if rollouts::has_work(store).await? {
            let work = async {
                rollout::advance(store).await?;
                upgrade::advance(store).await?;
                configs::adopt(store).await
            };
            store.with_fleet_lock(work).await?;
        }
        let now = retention::database_clock(store).await?;
        let (then, looked) = std::mem::replace(&mut last_look, (now, Instant::now()));
        if micros(looked.elapsed()) > 5 * SECOND || now.0.abs_diff(then.0) > 5 * SECOND as u64 {
            listening_since = now;
        }
        store.durably(own_alarms::watch_silence(store, silent_after, listening_since, now)).await?;
        store.durably(own_alarms::clear_acknowledged_losses(store)).await?;
        let until = Instant::now() + Duration::from_secs(1);
        while Instant::now() < until && store.atomically(recount::recount_next(store, &mut shapes)).await? {}
        Ok(())
    });
    let hours = repeat("hours", &database, Duration::from_secs(2), &ready, async |store| {
        hours::weigh_recent(store).await?;
        let until = Instant::now() + Duration::from_secs(30);
        while let began = Instant::now()
            && began < until
            && hours::roll_up(store).await?
        {
            // A backlog makes the same hours stale again and again, so meanwhile this takes a tenth of the time.
            if counts.stored_old_hours.swap(false, Relaxed) {
                sleep((9 * began.elapsed()).min(Duration::from_secs(10))).await;
            }
        }
        Ok(())
    });
    let ledger = repeat("ledger", &database, Duration::from_secs(2), &ready, async |store| {
        sealing::seal(store).await?;
        corrections::end_retirements(store).await?;
        store.durably(alarms::clear_revoked(store)).await?;
        Ok(store.durably(alarms::release_held(store)).await?)
    });
    // It has a connection of its own, since the other jobs may be waiting for the locks that it frees.
    let frozen = repeat("frozen ingesters", &database, Duration::from_secs(5), &ready, async |store| {
        Ok(health::end_frozen_sessions(store).await?)
    });
    let tokens =
        repeat("old configs", &database, Duration::from_secs(5), &ready, fleet::old_tokens::hash_all);
    // A full disk makes the ingester unready, and that is when deleting is needed most.
    let (_always, always) = channel(true);
    let mut due = std::time::Instant::now();
    let disk = repeat("storage", &database, Duration::from_secs(2), &always, async |store| {
        let watched = storage::watch(store, private.as_deref(), &mut due).await;
        fleet::removal::go_on(store).await.and(watched)
    });
    let mut rounds = Rounds::new(compress_after);
    let slow = repeat("retention", &database, Duration::from_secs(1), &always, async |store| {
        rounds.next(store, &counts).await
    });
    tokio::join!(quick, hours, ledger, frozen, tokens, disk, slow);
}
