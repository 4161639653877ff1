//! Devices or records counted by a label or a tag, and where devices are.

use axum::Json;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::problem::Problem;
use super::query::{Answer, Asked, Caller, IN_SCOPE, Page, Paging, Scope, Span};

#[derive(Deserialize, Serialize, ToSchema)]
pub struct Facet {
    /// `label`, `tag`, or `list` for the elements of an array.
    kind: String,
    name: String,
}

/// The labels and text tags that things can be counted by
#[utoipa::path(get, path = "/facets", params(Scope, Paging), responses((status = OK, body = Page<Facet>)))]
pub async fn facets(
    caller: Caller,
    Asked(scope): Asked<Scope>,
    Asked(paging): Asked<Paging>,
) -> Answer<Page<Facet>> {
    let sql = format!(
        r"select 'label' as kind, jsonb_object_keys(labels || device_labels) as name
          from gapless_store.sender join gapless_store.layout using (card_id) where {IN_SCOPE}
          union
          select case when tag ~ '\[\d+\]$' then 'list' else 'tag' end, regexp_replace(tag, '\[\d+\]$', '')
          from gapless_store.series where {IN_SCOPE} and type = 'string'
          order by 1 desc, 2"
    );
    caller.page(&scope, paging, &sql, &[]).await
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Counting {
    /// The label to count by.
    label: Option<String>,
    /// Or the tag. The name of a list counts each of its elements.
    tag: Option<String>,
    /// Count the records of the span, and not devices by their newest values.
    #[serde(default)]
    records: bool,
    /// Only where this tag …
    where_tag: Option<String>,
    /// … has this value.
    where_value: Option<String>,
}

#[derive(Deserialize, Serialize, ToSchema)]
pub struct Group {
    value: String,
    count: i64,
}

#[derive(Default, Deserialize, Serialize, ToSchema)]
pub struct Breakdown {
    /// The devices or records that have any value.
    total: i64,
    /// The 100 largest.
    groups: Vec<Group>,
    /// Of records: how many in each hour that had any. `value` is the hour.
    hours: Vec<Group>,
}

/// Devices or records, counted by a label or a tag
#[utoipa::path(get, path = "/breakdown", params(Counting, Scope, Span), responses((status = OK, body = Breakdown)))]
pub async fn breakdown(
    caller: Caller,
    Asked(counting): Asked<Counting>,
    Asked(scope): Asked<Scope>,
    Asked(span): Asked<Span>,
) -> Answer<Breakdown> {
    let (since, until) = span.times()?;
    let (Some(name), None) = (
        counting.tag.as_ref().or(counting.label.as_ref()),
        counting.tag.as_ref().and(counting.label.as_ref()),
    ) else {
        return Err(Problem::bad_request("give either `label` or `tag`"));
    };
    let source = match counting.records {
        true => {
            "select gateway, device, time, record_id, tag, text, value from gapless.readings where time >= $4 and time < $5"
        }
        false => {
            "select gateway, device, null::timestamptz as time, null as record_id, tag, text, value from gapless.latest where $4::timestamptz < $5"
        }
    };
    let source = format!("{source} and {IN_SCOPE}");
    let things = match counting.label {
        None => format!("select gateway, device, time, record_id, coalesce(text, value::text) as value from ({source}) as _ where tag = $6 or starts_with(tag, $6 || '[')"),
        Some(_) => format!(
            "select * from (select distinct gateway, device, time, record_id from ({source}) as _) as thing
             join (select distinct on (gateway, device) gateway, device, (labels || device_labels) ->> $6 as value
                   from gapless_store.sender join gapless_store.layout using (card_id)
                   where {IN_SCOPE} order by 1, 2, noted desc nulls last) as label using (gateway, device)"
        ),
    };
    let key = "(gateway, device, coalesce(time, 'epoch'), coalesce(record_id, ''))";
    let sql = format!(
        "with thing as materialized (
             select * from ({things}) as _ where value is not null and ($7::text is null or {key} in (
                 select gateway, device, coalesce(time, 'epoch'), coalesce(record_id, '') from ({source}) as _
                 where tag = $7 and coalesce(text, value::text) = $8)))
         select (select count(distinct {key}) from thing) as total,
                (select coalesce(json_agg(_), '[]') from (select value, count(*) from thing group by 1 order by 2 desc, 1 limit 100) as _) as groups,
                (select coalesce(json_agg(_), '[]') from (select date_trunc('hour', time) as value, count(distinct {key}) from thing
                                                           where time is not null group by 1 order by 1 limit 10000) as _) as hours"
    );
    Ok(Json(
        caller
            .scoped(&scope, &sql, &[&since, &until, name, &counting.where_tag, &counting.where_value])
            .await?
            .pop()
            .unwrap_or_default(),
    ))
}

#[derive(Deserialize, Serialize, ToSchema)]
pub struct Position {
    gateway: String,
    device: String,
    latitude: f64,
    longitude: f64,
    time: String,
}

/// Where devices were last: from tags whose names end in `lat` or `latitude`, and `lon`, `lng`, `long` or `longitude`
#[utoipa::path(get, path = "/positions", params(Scope, Paging), responses((status = OK, body = Page<Position>)))]
pub async fn positions(
    caller: Caller,
    Asked(scope): Asked<Scope>,
    Asked(paging): Asked<Paging>,
) -> Answer<Page<Position>> {
    let sql = format!(
        "select * from (
             select gateway, device, max(time) as time,
                    (array_agg(value order by time desc) filter (where tag ~* 'lat(itude)?$'))[1] as latitude,
                    (array_agg(value order by time desc) filter (where tag !~* 'lat(itude)?$'))[1] as longitude
             from gapless.latest where {IN_SCOPE} and quality = 'good' and tag ~* '(^|[._ -])(lat|latitude|lon|lng|long|longitude)$' group by 1, 2
         ) as _ where abs(latitude) <= 90 and abs(longitude) <= 180 order by gateway, device"
    );
    caller.page(&scope, paging, &sql, &[]).await
}
