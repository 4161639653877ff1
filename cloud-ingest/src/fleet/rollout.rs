//! Gives a config to a few gateways first, and to the rest only if those get no worse.
//! Callers hold the fleet's turn. Any ingester moves a rollout on.

use std::time::Duration;

use anyhow::Result;

use super::audit;
use super::configs::Version;
use super::gateways::{self, Gateway};
use crate::store::Store;

/// One of the first gateways.
#[derive(Clone, Debug, Default)]
pub struct Scout {
    pub name: String,
    pub was_online: bool,
    pub online: bool,
    pub refusal: Option<String>,
    /// For how long it has run the new config.
    pub running_for: Option<Duration>,
    pub devices_down_before: i32,
    pub devices_down: i32,
}

#[derive(Debug, PartialEq)]
pub enum Verdict {
    Wait,
    Go,
    Stop(String),
}

pub fn judge(scouts: &[Scout], soak: Duration) -> Verdict {
    let has_soaked = |scout: &Scout| scout.running_for.is_some_and(|time| time >= soak);
    for scout in scouts {
        if let Some(why) = &scout.refusal {
            return Verdict::Stop(format!("{} refused it: {why}", scout.name));
        } else if !scout.online && (scout.was_online || scout.running_for.is_some()) {
            return Verdict::Stop(format!("{} fell silent", scout.name));
        } else if has_soaked(scout) && scout.devices_down > scout.devices_down_before {
            return Verdict::Stop(format!(
                "{} has {} devices down, and had {}",
                scout.name, scout.devices_down, scout.devices_down_before
            ));
        }
    }
    // One that was offline all along proves nothing, and holds nobody up.
    let heard = || scouts.iter().filter(|scout| scout.online);
    if heard().count() > 0 && heard().all(has_soaked) { Verdict::Go } else { Verdict::Wait }
}

/// Ends the running rollouts that any of these gateways is in.
pub async fn supersede(store: &Store, gateway_ids: &[i32], why: &str) -> Result<()> {
    let sql = "update gapless_store.rollout set state = 'superseded', why = $2 where state = 'running'
               and id in (select rollout_id from gapless_store.rollout_member where gateway_id = any ($1))";
    store.execute(sql, &[&gateway_ids, &why]).await?;
    Ok(())
}

/// Returns the gateways that have it now: all, if there are no more than `first`.
pub async fn start(
    store: &Store,
    version: &Version,
    mut targets: Vec<Gateway>,
    first: usize,
    soak: Duration,
) -> Result<Vec<Gateway>> {
    let ids: Vec<i32> = targets.iter().map(|gateway| gateway.id).collect();
    supersede(store, &ids, &format!("by version {}", version.number)).await?;
    if targets.len() <= first {
        for gateway in &targets {
            version.assign(store, gateway, gateway.assignment_id).await?;
        }
        store
            .execute("update gapless_store.config set standing = true where id = $1", &[&version.id])
            .await?;
        return Ok(targets);
    }
    let sql = "with rollout as (insert into gapless_store.rollout (config_id, soak) values ($1, least($2::float8, 3e9) * interval '1 s') returning id),
               members as (insert into gapless_store.rollout_member (rollout_id, gateway_id) select id, unnest($3::int[]) from rollout)
               select id from rollout";
    let id: i32 = store.query_one(sql, &[&version.id, &soak.as_secs_f64(), &ids]).await?.get(0);
    targets.sort_by_key(|gateway| !gateway.online);
    targets.truncate(first);
    for gateway in &targets {
        let assignment = version.assign(store, gateway, gateway.assignment_id).await?;
        let sql =
            "update gapless_store.rollout_member set assignment_id = $3, was_online = $4, devices_down = $5
                   where (rollout_id, gateway_id) = ($1, $2)";
        store.execute(sql, &[&id, &gateway.id, &assignment, &gateway.online, &gateway.devices_down]).await?;
    }
    Ok(targets)
}

pub async fn advance(store: &Store) -> Result<()> {
    let sql = "select rollout.id, config_id, tenant, extract(epoch from soak)::float8
               from gapless_store.rollout join gapless_store.config on config.id = config_id where state = 'running'";
    for rollout in store.query(sql, &[]).await? {
        let (id, tenant): (i32, &str) = (rollout.get(0), rollout.get(2));
        let verdict =
            judge(&scouts(store, id, rollout.get(1)).await?, Duration::from_secs_f64(rollout.get(3)));
        if verdict == Verdict::Wait {
            continue;
        }
        let version = Version::load(store, rollout.get(1)).await?;
        let stopped = match verdict {
            Verdict::Stop(why) => Some(why),
            _ => finish(store, id, tenant, &version).await?,
        };
        let state = if stopped.is_some() { "stopped" } else { "done" };
        store
            .execute(
                "update gapless_store.rollout set state = $2, why = $3 where id = $1",
                &[&id, &state, &stopped],
            )
            .await?;
        let detail = format!(
            "version {}{}",
            version.number,
            stopped.map(|why| format!(": {why}")).unwrap_or_default()
        );
        tracing::info!("rollout {state}: {detail}");
        audit(store, tenant, "cloud-ingest", &format!("rollout {state}"), &detail).await?;
    }
    Ok(())
}

async fn scouts(store: &Store, rollout_id: i32, config_id: i32) -> Result<Vec<Scout>> {
    let sql = "update gapless_store.rollout_member as member
               set running_since = case when state.running_id = $2 then coalesce(running_since, now()) end
               from gapless_store.gateway_state as state
               where rollout_id = $1 and member.assignment_id is not null and state.gateway_id = member.gateway_id
               returning state.name, was_online, state.online, state.config_error,
                         extract(epoch from now() - running_since)::float8, devices_down, coalesce(state.devices - state.devices_up, 0)";
    let scout = |row: tokio_postgres::Row| Scout {
        name: row.get(0),
        was_online: row.get(1),
        online: row.get(2),
        refusal: row.get(3),
        running_for: row.get::<_, Option<f64>>(4).map(|seconds| Duration::from_secs_f64(seconds.max(0.0))),
        devices_down_before: row.get(5),
        devices_down: row.get(6),
    };
    Ok(store.query(sql, &[&rollout_id, &config_id]).await?.into_iter().map(scout).collect())
}

/// Gives it to the rest, or says why it cannot: their variables may have changed since it was checked.
async fn finish(store: &Store, rollout_id: i32, tenant: &str, version: &Version) -> Result<Option<String>> {
    let sql =
        "select gateway_id from gapless_store.rollout_member where rollout_id = $1 and assignment_id is null";
    let waiting: std::collections::HashSet<i32> =
        store.query(sql, &[&rollout_id]).await?.iter().map(|row| row.get(0)).collect();
    let mut rest = gateways::all(store, Some(tenant)).await?;
    rest.retain(|gateway| waiting.contains(&gateway.id));
    if let Some(error) = rest.iter().find_map(|gateway| version.check(gateway).err()) {
        return Ok(Some(format!("{error:#}")));
    }
    for gateway in &rest {
        version.assign(store, gateway, gateway.assignment_id).await?;
    }
    store.execute("update gapless_store.config set standing = true where id = $1", &[&version.id]).await?;
    store
        .execute(
            "update gapless_store.gateway set may_adopt = true where tenant = $1 and assignment_id is null",
            &[&tenant],
        )
        .await?;
    Ok(None)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rollout_goes_on_only_when_all_that_are_heard_have_soaked_unharmed() {
        let soak = Duration::from_secs(30);
        let well = Scout {
            name: "a".into(),
            was_online: true,
            online: true,
            running_for: Some(soak),
            ..Scout::default()
        };
        let with = |other: Scout| judge(&[well.clone(), other], soak);
        assert_eq!(with(well.clone()), Verdict::Go);
        assert_eq!(with(Scout::default()), Verdict::Go);
        assert_eq!(judge(&[Scout::default()], soak), Verdict::Wait);
        assert_eq!(with(Scout { running_for: None, ..well.clone() }), Verdict::Wait);
        assert_eq!(
            with(Scout { running_for: Some(soak / 2), devices_down: 1, ..well.clone() }),
            Verdict::Wait
        );
        assert_eq!(with(Scout { devices_down: 1, devices_down_before: 1, ..well.clone() }), Verdict::Go);
        assert_eq!(
            with(Scout { devices_down: 2, ..well.clone() }),
            Verdict::Stop("a has 2 devices down, and had 0".into())
        );
        assert_eq!(with(Scout { online: false, ..well.clone() }), Verdict::Stop("a fell silent".into()));
        assert_eq!(
            with(Scout { refusal: Some("no".into()), ..well.clone() }),
            Verdict::Stop("a refused it: no".into())
        );
    }
}
