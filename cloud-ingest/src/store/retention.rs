//! Deletes and compresses old rows. We do both ourselves, since the Apache edition has no policies.

use std::time::Duration;

use anyhow::Result;
use gapless_proto::time::{DAY, SECOND, floor, micros, wall_clock};

use super::Store;
use super::migrate::{SERIES, Timescale, timescale};
use super::types::Time;
use crate::intake::settle::TOTALS_KEPT;

/// `None` is for ever, and never.
#[derive(Clone, Copy, Debug, Default)]
pub struct Retention {
    pub readings: Option<Duration>,
    pub minutes: Option<Duration>,
    pub compress_after: Option<Duration>,
}

/// Moves the horizons. From then on the ledger counts what is before them as "beyond retention".
pub async fn advance(store: &Store, retention: Retention) -> Result<()> {
    let horizon = |keep: Option<Duration>, (_, _, days): (&str, &str, i64)| {
        let keep = micros(keep?);
        // Whole chunks are dropped at almost no cost, so a long retention waits for the end of one.
        let step = if keep >= 4 * days * DAY { days * DAY } else { SECOND };
        Some(Time(floor(wall_clock().saturating_sub(keep).max(0), step)))
    };
    let (readings, minutes) = (horizon(retention.readings, SERIES[0]), horizon(retention.minutes, SERIES[1]));
    let sql =
        "update gapless_store.horizon set readings = greatest(readings, $1), minutes = greatest(minutes, $2)
               where $1 > readings or $2 > minutes";
    store.durably(store.execute(sql, &[&readings, &minutes])).await?;
    Ok(())
}

pub async fn enforce(store: &Store, retention: Retention) -> Result<()> {
    let client = store.client();
    let timescale = timescale(client).await?;
    let horizon = super::commit::read_horizon(store).await?;
    let kept = [retention.readings.map(|_| horizon.readings), retention.minutes.map(|_| horizon.minutes)];
    for ((table, time, _), horizon) in SERIES.into_iter().zip(kept) {
        let Some(horizon) = horizon.map(Time) else { continue };
        if let Some(Timescale { schema, .. }) = &timescale {
            let sql = format!(
                "select {schema}.drop_chunks('gapless_store.{table}', older_than => $1::timestamptz)"
            );
            client.execute(&sql, &[&horizon]).await?;
        }
        // Layout by layout, through the one index that there is.
        let layouts = client
            .query("select id from gapless_store.layout
                 where since - interval '1 min' < $1 or id in (select layout_id from gapless_store.lane where period = 0)", &[&horizon])
            .await?;
        let delete = client
            .prepare(&format!("delete from gapless_store.{table} where layout_id = $1 and {time} < $2"))
            .await?;
        for layout in layouts {
            client.execute(&delete, &[&layout.get::<_, i32>(0), &horizon]).await?;
        }
    }
    if retention.readings.is_some() {
        store
            .execute("delete from gapless_store.arrival where time < $1", &[&Time(horizon.readings)])
            .await?;
        store
            .execute("delete from gapless_store.quarantine where time < $1", &[&Time(horizon.readings)])
            .await?;
    }
    if retention.minutes.is_some() {
        store.execute("delete from gapless_store.hour where hour < $1", &[&Time(horizon.minutes)]).await?;
    }
    let sql = "delete from gapless_store.nan_total where lane_id = any (array(select id from gapless_store.lane)) and second < $1";
    store.execute(sql, &[&Time(horizon.now - TOTALS_KEPT)]).await?;
    store
        .execute("delete from gapless_store.question where expires < now() - interval '1 hour'", &[])
        .await?;
    match (timescale, retention.compress_after) {
        (Some(timescale), Some(after)) if timescale.compresses => {
            compress(store, &timescale.schema, after).await
        }
        _ => Ok(()),
    }
}

async fn compress(store: &Store, schema: &str, after: Duration) -> Result<()> {
    let client = store.client();
    // Or each chunk that is compressed already would cost a line of the log in every round.
    client.batch_execute("set client_min_messages = error").await?;
    let before = Time(wall_clock().saturating_sub(micros(after)).max(0));
    for (table, time, _) in SERIES {
        let sql = "select compression_enabled from timescaledb_information.hypertables
                   where hypertable_schema = 'gapless_store' and hypertable_name::text = $1";
        if !store.query_one(sql, &[&table]).await?.get::<_, bool>(0) {
            let sql = format!(
                "alter table gapless_store.{table} set (timescaledb.compress,
                     timescaledb.compress_segmentby = 'layout_id', timescaledb.compress_orderby = '{time}')"
            );
            client.batch_execute(&sql).await?;
        }
        // A chunk that a late backlog has written to is compressed again; for the others this does nothing.
        let sql = format!(
            "select {schema}.show_chunks('gapless_store.{table}', older_than => $1::timestamptz)::text"
        );
        for chunk in client.query(&sql, &[&before]).await? {
            let sql =
                format!("select {schema}.compress_chunk($1::text::regclass, if_not_compressed => true)");
            client.execute(&sql, &[&chunk.get::<_, &str>(0)]).await?;
        }
    }
    Ok(())
}
