//! Alarms: open, past and shelved, the most frequent, and how many each hour.

use axum::Json;
use axum::http::StatusCode;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::caller::Caller;
use super::problem::Problem;
use super::query::{Answer, Args, Body, Page, Paging, PathArg, Scope, Scoped, Span};
use crate::notify::shelving;
use crate::store::users::Role;
use crate::store::{alarms, reports};

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(crate) struct State {
    /// True: the open ones, whatever the span. False: those that have cleared.
    open: Option<bool>,
}

#[derive(Deserialize, Serialize, ToSchema)]
pub(crate) struct Alarm {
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
    shelved_until: Option<String>,
}

/// Alarms that were open during a span, the newest first; the open ones by their severity
#[utoipa::path(get, path = "/alarms", params(Scope, Span, State, Paging), responses((status = OK, body = Page<Alarm>)))]
pub(crate) async fn list(request: Scoped, Args(State { open }): Args<State>) -> Answer<Page<Alarm>> {
    let (since, until) = request.span()?;
    request.page(reports::ALARMS, &[&since, &until, &open]).await
}

/// Record that somebody has seen an alarm. Needs an operator
#[utoipa::path(post, path = "/alarms/{id}/acknowledge", params(("id" = i64, Path)), responses((status = NO_CONTENT)))]
pub(crate) async fn acknowledge(caller: Caller, PathArg(id): PathArg<i64>) -> Result<StatusCode, Problem> {
    caller.must_be(Role::Operator)?;
    let (store, tenant) = (caller.app.queries.get().await?, Some(&*caller.tenant));
    let found = store.durably(alarms::acknowledge(&store, tenant, id, &caller.actor)).await?;
    found.then_some(StatusCode::NO_CONTENT).ok_or_else(|| Problem::not_found("alarm"))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct ShelveRequest {
    /// Such as `8h`, and at most `90d`.
    r#for: String,
    why: String,
}

/// Keep an alarm from all channels for a while, however often it is raised. Needs an operator
#[utoipa::path(post, path = "/alarms/{id}/shelve", params(("id" = i64, Path)), request_body = ShelveRequest, responses((status = NO_CONTENT)))]
pub(crate) async fn shelve(
    caller: Caller,
    PathArg(id): PathArg<i64>,
    body: Result<Body<ShelveRequest>, Problem>,
) -> Result<StatusCode, Problem> {
    caller.must_be(Role::Operator)?;
    let (Body(asked), store) = (body?, &caller.app.queries.get().await?);
    let found = store
        .durably(shelving::shelve(store, &caller.actor, Some(&caller.tenant), id, &asked.r#for, &asked.why))
        .await?;
    found.then_some(StatusCode::NO_CONTENT).ok_or_else(|| Problem::not_found("alarm"))
}

/// Let a shelved alarm reach the channels again. Needs an operator
#[utoipa::path(post, path = "/alarms/{id}/unshelve", params(("id" = i64, Path)), responses((status = NO_CONTENT)))]
pub(crate) async fn unshelve(caller: Caller, PathArg(id): PathArg<i64>) -> Result<StatusCode, Problem> {
    caller.must_be(Role::Operator)?;
    let store = &caller.app.queries.get().await?;
    let found = store.durably(shelving::unshelve(store, &caller.actor, Some(&caller.tenant), id)).await?;
    found.then_some(StatusCode::NO_CONTENT).ok_or_else(|| Problem::not_found("shelved alarm"))
}

#[derive(Deserialize, Serialize, ToSchema)]
pub(crate) struct Shelved {
    alarm_id: i64,
    gateway: String,
    device: Option<String>,
    name: String,
    until: String,
    why: String,
    actor: String,
}

/// What is shelved, whether or not it is open now
#[utoipa::path(get, path = "/alarms/shelved", params(Paging), responses((status = OK, body = Page<Shelved>)))]
pub(crate) async fn shelved(caller: Caller, Args(paging): Args<Paging>) -> Answer<Page<Shelved>> {
    paging.read(&caller, reports::SHELVES, &[]).await
}

#[derive(Deserialize, Serialize, ToSchema)]
pub(crate) struct Frequent {
    gateway: String,
    device: Option<String>,
    name: String,
    count: i64,
    open_seconds: f64,
}

/// The ten alarms that were raised most often
#[utoipa::path(get, path = "/alarms/frequent", params(Scope, Span), responses((status = OK, body = Vec<Frequent>)))]
pub(crate) async fn frequent(request: Scoped) -> Answer<Vec<Frequent>> {
    let (since, until) = request.span()?;
    request.rows(reports::FREQUENT_ALARMS, &[&since, &until]).await.map(Json)
}

#[derive(Deserialize, Serialize, ToSchema)]
pub(crate) struct Hourly {
    hour: String,
    count: i64,
}

/// How many alarms were raised in each hour that had any
#[utoipa::path(get, path = "/alarms/hourly", params(Scope, Span, Paging), responses((status = OK, body = Page<Hourly>)))]
pub(crate) async fn hourly(request: Scoped) -> Answer<Page<Hourly>> {
    let (since, until) = request.span()?;
    request.page(reports::HOURLY_ALARMS, &[&since, &until]).await
}
