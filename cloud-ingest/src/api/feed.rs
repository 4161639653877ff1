//! The feed, page by page.

use axum::Json;
use axum::http::StatusCode;

use super::problem::Problem;
use super::query::{Answer, Asked, Caller};
use crate::feed::cursor::{self, Page, Refusal, Request};

/// Every reading and alarm in the order of its commit, from a cursor
#[utoipa::path(get, path = "/feed", params(Request), responses((status = OK, body = Page)))]
pub async fn feed(caller: Caller, Asked(request): Asked<Request>) -> Answer<Page> {
    let lease = caller.app.feeds.lease().await?;
    let found = cursor::read(&lease, &caller.bearer.tenant, &request).await?;
    lease.give_back();
    found.map(Json).map_err(|refusal| match refusal {
        Refusal::Bad(why) => Problem::bad_request(why),
        Refusal::Gone(why) => Problem::new(StatusCode::GONE, why),
    })
}
