//! Which of a broker's shards this ingester takes.
//!
//! Each ingester that is connected to the broker holds a shared advisory lock, and the holders count off the
//! shards in turn. Two that take the same shard for a moment do no harm; a shard that nobody takes is sent again.

use std::convert::Infallible;
use std::time::Duration;

use anyhow::{Context, Result};
use gapless_proto::topic::SHARDS;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

use crate::database::Database;
use crate::store::Store;
use crate::store::migrate::LOCKS;

const LOOK_EVERY: Duration = Duration::from_millis(500);
/// A shard is kept for so long after it has become another's, who needs a moment to notice.
const HANDOVER: Duration = Duration::from_secs(2);
/// The server drops the lock of an ingester that has been frozen or cut off for so long.
const LEASE: Duration = Duration::from_secs(10);

/// A bit for each shard.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Shards(u16);

impl Shards {
    const ALL: Self = Self(u16::MAX);

    /// `place` counts from 0.
    fn share(place: usize, ingesters: usize) -> Self {
        Self((place..SHARDS.into()).step_by(ingesters.max(1)).map(|shard| 1 << shard).sum())
    }

    pub fn count(self) -> u32 {
        self.0.count_ones()
    }

    pub fn except(self, other: Self) -> impl Iterator<Item = u8> {
        (0..SHARDS).filter(move |shard| (self.0 & !other.0) >> shard & 1 == 1)
    }
}

/// Keeps `own` up to date with the other ingesters of `group`. Dropping it leaves the group.
pub async fn divide(database: Database, group: i32, own: watch::Sender<Option<Shards>>) {
    loop {
        let Err(error) = take_part(&database, group, &own).await;
        tracing::debug!("dividing the shards: {error:#}");
        // Its "try later" would race with the ack of an ingester that can store. Alone, it keeps saying why.
        own.send_modify(|own| *own = own.map(|own| if own == Shards::ALL { own } else { Shards::default() }));
        sleep(LOOK_EVERY).await;
    }
}

async fn take_part(
    database: &Database,
    group: i32,
    own: &watch::Sender<Option<Shards>>,
) -> Result<Infallible> {
    let store = Store::connect(database).await?;
    let class = LOCKS + 2;
    let join = format!(
        "set idle_session_timeout = {}; select pg_advisory_lock_shared({class}, {group})",
        LEASE.as_millis()
    );
    timeout(LEASE, store.client().batch_execute(&join)).await.context("it does not answer")??;
    let sql = "select count(*) filter (where pid < pg_backend_pid()), count(*) from pg_locks
               where (locktype, classid, objid, objsubid) = ('advisory', $1::int::oid, $2::int::oid, 2)
                 and database = (select oid from pg_database where datname = current_database())";
    let mut settled = Instant::now();
    loop {
        let row =
            timeout(LEASE, store.query_one(sql, &[&class, &group])).await.context("it does not answer")??;
        let share = Shards::share(row.get::<_, i64>(0) as usize, row.get::<_, i64>(1) as usize);
        let before = own.borrow().unwrap_or_default();
        if before == share {
            settled = Instant::now();
        }
        let shards = Some(if settled.elapsed() < HANDOVER { Shards(before.0 | share.0) } else { share });
        own.send_if_modified(|own| std::mem::replace(own, shards) != shards);
        sleep(LOOK_EVERY).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_number_of_ingesters_take_each_shard_once_and_evenly() {
        for ingesters in 1..40 {
            let shares: Vec<_> = (0..ingesters).map(|place| Shards::share(place, ingesters)).collect();
            let mut taken: Vec<u8> =
                shares.iter().flat_map(|share| share.except(Shards::default())).collect();
            taken.sort_unstable();
            assert_eq!(taken, Vec::from_iter(0..SHARDS));
            assert!(shares[0].count() - shares[ingesters - 1].count() <= 1);
        }
    }
}
