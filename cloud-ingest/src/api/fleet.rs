//! Gateways, config versions and their rollouts.

use axum::Json;
use axum::http::StatusCode;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::problem::Problem;
use super::query::{Answer, Asked, Caller, Named, Page, Paging};
use crate::fleet::configs::Version;
use crate::fleet::gateways::{self, Status};
use crate::fleet::take_turn;

/// What `fleet status` shows
#[utoipa::path(get, path = "/gateways", params(Paging), responses((status = OK, body = Page<Status>)))]
pub async fn gateways(caller: Caller, Asked(paging): Asked<Paging>) -> Answer<Page<Status>> {
    let lease = caller.app.queries.lease().await?;
    let all = gateways::statuses(&lease, Some(&caller.bearer.tenant)).await?;
    lease.give_back();
    paging.of(all)
}

/// Take nothing more from a gateway. Needs an admin key
#[utoipa::path(post, path = "/gateways/{name}/revoke", params(("name" = String, Path)), responses((status = NO_CONTENT)))]
pub async fn revoke(caller: Caller, Named(name): Named<String>) -> Result<StatusCode, Problem> {
    caller.must_be_admin()?;
    let lease = caller.app.queries.lease().await?;
    let work = async {
        take_turn(&lease).await?;
        let known = gateways::all(&lease, Some(&caller.bearer.tenant)).await?;
        let gateway =
            known.iter().find(|gateway| gateway.name == name).ok_or_else(|| Problem::not_found("gateway"))?;
        Ok::<_, Problem>(gateways::revoke(&lease, &caller.actor(), gateway).await?)
    };
    let revoked = lease.durably(work).await;
    lease.give_back();
    revoked.map(|()| StatusCode::NO_CONTENT)
}

#[derive(Deserialize, Serialize, ToSchema)]
pub struct Config {
    version: i32,
    selector: String,
    created: String,
    /// The gateways that are to have it, and those that run it.
    wanted: i64,
    running: i64,
    /// `running`, `done`, `stopped` or `superseded`. Null if it went to all at once.
    rollout: Option<String>,
    why: Option<String>,
}

/// Config versions with their rollouts, the newest first
#[utoipa::path(get, path = "/configs", params(Paging), responses((status = OK, body = Page<Config>)))]
pub async fn configs(caller: Caller, Asked(paging): Asked<Paging>) -> Answer<Page<Config>> {
    let sql = "with state as materialized (select config_wanted, config_running from gapless.gateways where tenant = $1)
               select version, selector, config.created, state as rollout, why,
                      (select count(*) from state where config_wanted = version) as wanted,
                      (select count(*) from state where config_running = version) as running
               from gapless_store.config left join gapless_store.rollout on config_id = config.id where tenant = $1 order by version desc";
    paging.of(caller.rows(sql, &[]).await?)
}

#[derive(Serialize, ToSchema)]
pub struct Difference {
    /// The version before it with the same selector; 0 for none.
    from: i32,
    /// A unified diff.
    text: String,
}

/// What a version changed. Needs an admin key, since a config may hold a token
#[utoipa::path(get, path = "/configs/{version}/difference", params(("version" = i32, Path)), responses((status = OK, body = Difference)))]
pub async fn difference(caller: Caller, Named(version): Named<i32>) -> Answer<Difference> {
    caller.must_be_admin()?;
    let lease = caller.app.queries.lease().await?;
    let sql = "select id, (select max(id) from gapless_store.config as earlier where (tenant, selector) = (config.tenant, config.selector) and version < $2)
               from gapless_store.config where tenant = $1 and version = $2";
    let ids = lease
        .query_opt(sql, &[&caller.bearer.tenant, &version])
        .await?
        .ok_or_else(|| Problem::not_found("version"))?;
    let (new, old) = (Version::load(&lease, ids.get(0)).await?, Version::load(&lease, ids.get(1)).await?);
    lease.give_back();
    Ok(Json(Difference { from: old.number, text: old.difference(&new) }))
}
