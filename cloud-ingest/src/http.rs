//! The HTTP port: health and metrics for anyone, and `/api/v1` for the holder of a key, within its tenant.

use std::sync::Arc;

use axum::extract::{Path, Query, Request, State};
use axum::http::StatusCode;
use axum::http::header::{AUTHORIZATION, CONTENT_TYPE, WWW_AUTHENTICATE};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Extension, Json, Router};
use tokio::sync::{Mutex, watch};

use crate::database::Database;
use crate::feed::cursor::{self, Refusal};
use crate::fleet::access::{self, Bearer};
use crate::fleet::{self, gateways};
use crate::metrics::Counts;
use crate::store::{Store, explain};

pub struct App {
    pub database: Database,
    pub ready: watch::Receiver<bool>,
    pub counts: Arc<Counts>,
    /// One connection, apart from intake's, so that no request slows ingest.
    pub connection: Mutex<Option<Store>>,
}

impl App {
    /// A request that fails or is dropped takes its connection with it.
    async fn with_store<T>(&self, work: impl AsyncFnOnce(&Store) -> anyhow::Result<T>) -> Result<T, Problem> {
        let mut connection = self.connection.lock().await;
        let result = async {
            let store = Store::reuse(connection.take(), &self.database).await?;
            let value = work(&store).await?;
            *connection = Some(store);
            anyhow::Ok(value)
        };
        result.await.map_err(|error| {
            tracing::debug!("an API request failed: {}", explain(&error));
            Problem(StatusCode::SERVICE_UNAVAILABLE, "the database is not available")
        })
    }
}

struct Problem(StatusCode, &'static str);

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let Self(status, detail) = self;
        let body = serde_json::json!({ "status": status.as_u16(), "title": status.canonical_reason(), "detail": detail });
        let challenge = (status == StatusCode::UNAUTHORIZED).then_some([(WWW_AUTHENTICATE, "Bearer")]);
        (status, [(CONTENT_TYPE, "application/problem+json")], challenge, body.to_string()).into_response()
    }
}

pub fn router(app: Arc<App>) -> Router {
    let api = Router::new()
        .route("/feed", get(feed))
        .route("/gateways", get(list_gateways))
        .route("/gateways/{name}/revoke", post(revoke))
        .fallback(async || Problem(StatusCode::NOT_FOUND, "there is no such route"))
        .layer(middleware::from_fn_with_state(app.clone(), authorise));
    Router::new()
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(ready))
        .route("/metrics", get(metrics))
        .nest("/api/v1", api)
        .with_state(app)
}

async fn ready(State(app): State<Arc<App>>) -> impl IntoResponse {
    if *app.ready.borrow() {
        (StatusCode::OK, "ok\n")
    } else {
        (StatusCode::SERVICE_UNAVAILABLE, "the database or the broker is not available\n")
    }
}

async fn metrics(State(app): State<Arc<App>>) -> impl IntoResponse {
    ([(CONTENT_TYPE, gapless_proto::metrics::CONTENT_TYPE)], app.counts.render(*app.ready.borrow()))
}

async fn authorise(
    State(app): State<Arc<App>>,
    mut request: Request,
    next: Next,
) -> Result<Response, Problem> {
    let refusal = || {
        Problem(
            StatusCode::UNAUTHORIZED,
            "send a key from `cloud-ingest key create` as Authorization: Bearer",
        )
    };
    let header = request.headers().get(AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
    let key = header
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
        .ok_or_else(refusal)?
        .1
        .trim()
        .to_owned();
    let bearer = app
        .with_store(async move |store| Ok(access::bearer(store, &key).await?))
        .await?
        .ok_or_else(refusal)?;
    request.extensions_mut().insert(bearer);
    Ok(next.run(request).await)
}

async fn list_gateways(
    State(app): State<Arc<App>>,
    Extension(bearer): Extension<Bearer>,
) -> Result<impl IntoResponse, Problem> {
    app.with_store(async move |store| gateways::statuses(store, Some(&bearer.tenant)).await).await.map(Json)
}

async fn feed(
    State(app): State<Arc<App>>,
    Extension(bearer): Extension<Bearer>,
    Query(request): Query<cursor::Request>,
) -> Result<impl IntoResponse, Problem> {
    match app.with_store(async move |store| Ok(cursor::read(store, &bearer.tenant, &request).await?)).await? {
        Ok(page) => Ok(Json(page)),
        Err(Refusal::Bad(why)) => Err(Problem(StatusCode::BAD_REQUEST, why)),
        Err(Refusal::Gone(why)) => Err(Problem(StatusCode::GONE, why)),
    }
}

async fn revoke(
    State(app): State<Arc<App>>,
    Extension(bearer): Extension<Bearer>,
    Path(name): Path<String>,
) -> Result<StatusCode, Problem> {
    if !bearer.admin {
        return Err(Problem(StatusCode::FORBIDDEN, "this key is read-only"));
    }
    let found = app.with_store(async move |store| {
        let work = async {
            fleet::take_turn(store).await?;
            let known = gateways::all(store, Some(&bearer.tenant)).await?;
            let Some(gateway) = known.iter().find(|gateway| gateway.name == name) else { return Ok(false) };
            gateways::revoke(store, &format!("key {}", bearer.key_id), gateway).await.map(|()| true)
        };
        store.durably(work).await
    });
    if found.await? {
        Ok(StatusCode::NO_CONTENT)
    } else {
        Err(Problem(StatusCode::NOT_FOUND, "there is no such gateway"))
    }
}
