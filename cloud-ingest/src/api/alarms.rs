//! Alarms: open and past, the most frequent, and how many each hour.

use axum::Json;
use axum::http::StatusCode;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::problem::Problem;
use super::query::{Answer, Asked, Caller, IN_SCOPE, Named, Page, Paging, Scope, Span};
use crate::store::alarms;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct State {
    /// True: the open ones, whatever the span. False: those that have cleared.
    open: Option<bool>,
}

#[derive(Deserialize, Serialize, ToSchema)]
pub struct Alarm {
    id: i64,
    gateway: String,
    device: Option<String>,
    name: String,
    severity: String,
    message: String,
    raised: String,
    cleared: Option<String>,
    acknowledged: Option<String>,
    acknowledged_by: Option<String>,
}

/// Alarms that were open during a span, the newest first
#[utoipa::path(get, path = "/alarms", params(Scope, Span, State, Paging), responses((status = OK, body = Page<Alarm>)))]
pub async fn list(
    caller: Caller,
    Asked(scope): Asked<Scope>,
    Asked(span): Asked<Span>,
    Asked(State { open }): Asked<State>,
    Asked(paging): Asked<Paging>,
) -> Answer<Page<Alarm>> {
    let (since, until) = span.times()?;
    let sql = format!(
        "select * from gapless.alarms
         where {IN_SCOPE} and (cleared is null) = coalesce($6, cleared is null) and (coalesce($6, false) or (raised < $5 and coalesce(cleared >= $4, true)))
         order by raised desc, id"
    );
    caller.page(&scope, paging, &sql, &[&since, &until, &open]).await
}

/// Put on record that an alarm has been seen. Needs an admin key
#[utoipa::path(post, path = "/alarms/{id}/acknowledge", params(("id" = i64, Path)), responses((status = NO_CONTENT)))]
pub async fn acknowledge(caller: Caller, Named(id): Named<i64>) -> Result<StatusCode, Problem> {
    caller.must_be_admin()?;
    let lease = caller.app.queries.lease().await?;
    let found =
        lease.durably(alarms::acknowledge(&lease, Some(&caller.bearer.tenant), id, &caller.actor())).await?;
    lease.give_back();
    found.then_some(StatusCode::NO_CONTENT).ok_or_else(|| Problem::not_found("alarm"))
}

#[derive(Deserialize, Serialize, ToSchema)]
pub struct Frequent {
    gateway: String,
    device: Option<String>,
    name: String,
    count: i64,
    open_seconds: f64,
}

/// The ten alarms that were raised most often
#[utoipa::path(get, path = "/alarms/frequent", params(Scope, Span), responses((status = OK, body = Vec<Frequent>)))]
pub async fn frequent(
    caller: Caller,
    Asked(scope): Asked<Scope>,
    Asked(span): Asked<Span>,
) -> Answer<Vec<Frequent>> {
    let (since, until) = span.times()?;
    let sql = format!(
        "select gateway, device, name, count(*), extract(epoch from sum(coalesce(cleared, greatest(raised, now())) - raised)) as open_seconds
         from gapless.alarms where {IN_SCOPE} and raised >= $4 and raised < $5 group by 1, 2, 3 order by 4 desc, 1, 2, 3 limit 10"
    );
    caller.scoped(&scope, &sql, &[&since, &until]).await.map(Json)
}

#[derive(Deserialize, Serialize, ToSchema)]
pub struct Hourly {
    hour: String,
    count: i64,
}

/// How many were raised in each hour that had any
#[utoipa::path(get, path = "/alarms/hourly", params(Scope, Span, Paging), responses((status = OK, body = Page<Hourly>)))]
pub async fn hourly(
    caller: Caller,
    Asked(scope): Asked<Scope>,
    Asked(span): Asked<Span>,
    Asked(paging): Asked<Paging>,
) -> Answer<Page<Hourly>> {
    let (since, until) = span.times()?;
    let sql = format!(
        "select date_trunc('hour', raised) as hour, count(*) from gapless.alarms where {IN_SCOPE} and raised >= $4 and raised < $5 group by 1 order by 1"
    );
    caller.page(&scope, paging, &sql, &[&since, &until]).await
}
