//! Association rules over alarms that fire together, and over records that hold a list.

use axum::http::StatusCode;
use serde::Deserialize;
use utoipa::IntoParams;

use super::problem::Problem;
use super::query::{Answer, Asked, Caller, IN_SCOPE, Page, Paging, Scope, Span};
use crate::associations::{self, Rule, Share};

const MOST_BASKETS: usize = 200_000;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Mining {
    /// The field of the records that is a list: `items` for `items[0]`, `items[1]`, … Without it, the baskets are alarms.
    list: Option<String>,
    /// A basket is an alarm and all that are raised up to so many seconds after it.
    #[param(minimum = 0, default = 60)]
    window: Option<u32>,
    #[param(minimum = 0, maximum = 1, default = 0.01)]
    support: Option<f64>,
    #[param(minimum = 0, maximum = 1, default = 0.5)]
    confidence: Option<f64>,
    /// The fewest baskets that a rule must be in.
    #[param(minimum = 0, default = 1)]
    min_baskets: Option<u64>,
    /// The most items of a rule, both sides together.
    #[param(minimum = 0)]
    max_items: Option<usize>,
}

#[derive(Deserialize)]
struct Basket {
    time: f64,
    items: Vec<String>,
}

async fn mine(caller: &Caller, scope: &Scope, span: &Span, mining: &Mining) -> Result<Vec<Rule>, Problem> {
    let share = |value: f64| {
        value
            .to_string()
            .parse::<Share>()
            .map_err(|why| Problem::bad_request(format!("`support` and `confidence`: {why}")))
    };
    let wanted = associations::Wanted {
        support: share(mining.support.unwrap_or(0.01))?,
        confidence: share(mining.confidence.unwrap_or(0.5))?,
        min_baskets: mining.min_baskets.unwrap_or(1),
        max_items: mining.max_items.unwrap_or(usize::MAX),
    };
    let too_much = |why: String| Problem::new(StatusCode::UNPROCESSABLE_ENTITY, why);
    let (since, until) = span.times()?;
    let _turn = caller.app.searches.acquire().await;
    let sql = match mining.list {
        Some(_) => format!(
            "select 0 as time, array_agg(coalesce(text, value::text)) as items from gapless.readings
             where {IN_SCOPE} and time >= $4 and time < $5 and starts_with(tag, $6 || '[') and quality <> 'nan'
             group by gateway, device, readings.time, record_id"
        ),
        None => format!(
            "select extract(epoch from raised) as time, array[coalesce(device, gateway) || ': ' || name] as items from gapless.alarms
             where {IN_SCOPE} and raised >= $4 and raised < $5 and $6::text is null order by raised"
        ),
    };
    let found: Vec<Basket> = caller
        .scoped(scope, &format!("{sql} limit {MOST_BASKETS} + 1"), &[&since, &until, &mining.list])
        .await?;
    if found.len() > MOST_BASKETS {
        return Err(too_much(format!(
            "there are more than {MOST_BASKETS} in that span; ask for a shorter one"
        )));
    }
    let window = mining.list.is_none().then(|| f64::from(mining.window.unwrap_or(60)));
    let mut baskets: Vec<Basket> = Vec::new();
    for basket in found {
        match baskets.last_mut() {
            Some(open) if window.is_some_and(|window| basket.time - open.time <= window) => {
                open.items.extend(basket.items)
            }
            _ => baskets.push(basket),
        }
    }
    let baskets: Vec<_> = baskets.into_iter().map(|basket| basket.items).collect();
    let search = tokio::task::spawn_blocking(move || associations::rules(&baskets, wanted));
    search.await.map_err(anyhow::Error::from)?.map_err(|error| too_much(error.to_string()))
}

/// Which alarms fire together, or which items are in one record; the highest lift first
#[utoipa::path(get, path = "/associations", params(Scope, Span, Mining, Paging), responses((status = OK, body = Page<Rule>)))]
pub async fn associations(
    caller: Caller,
    Asked(scope): Asked<Scope>,
    Asked(span): Asked<Span>,
    Asked(mining): Asked<Mining>,
    Asked(paging): Asked<Paging>,
) -> Answer<Page<Rule>> {
    paging.of(mine(&caller, &scope, &span, &mining).await?)
}

/// What goes with some items, the surest first
#[utoipa::path(
    get,
    path = "/recommendations",
    params(("item" = Vec<String>, Query, description = "Repeat it for each item"), Scope, Span, Mining, Paging),
    responses((status = OK, body = Page<Rule>))
)]
pub async fn recommendations(
    caller: Caller,
    Asked(all): Asked<Vec<(String, String)>>,
    Asked(scope): Asked<Scope>,
    Asked(span): Asked<Span>,
    Asked(mining): Asked<Mining>,
    Asked(paging): Asked<Paging>,
) -> Answer<Page<Rule>> {
    let items: Vec<&str> =
        all.iter().filter(|(key, _)| key == "item").map(|(_, item)| item.as_str()).collect();
    paging.of(associations::recommend(mine(&caller, &scope, &span, &mining).await?, &items))
}
