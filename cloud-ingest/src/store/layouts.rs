//! The schema registry: layouts and their notes, which only accumulate.

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::{Result, bail};
use gapless_proto::frame::decompress;
use gapless_proto::layout::{Document, Layout, Notes, hash};
use gapless_proto::limits::MAX_DECOMPRESSED;

use super::Store;
use super::types::Time;
use crate::intake::settle::Shape;

/// Decoded layouts by hash. What a hash names never changes, so nothing here can be stale.
#[derive(Default)]
pub struct Shapes {
    known: HashMap<Vec<u8>, Arc<Shape>>,
    columns: usize,
}

/// About 20 MB.
const MOST_COLUMNS: usize = 100_000;

impl Shapes {
    pub async fn get(&mut self, store: &Store, card_id: i32, hash: &[u8]) -> Result<Arc<Shape>> {
        if let Some(shape) = self.known.get(hash) {
            return Ok(shape.clone());
        }
        let shape = Arc::new(Shape::new(read(store, card_id, hash).await?));
        if self.columns > MOST_COLUMNS {
            *self = Self::default();
        }
        self.columns += shape.scalings.len();
        self.known.insert(hash.into(), shape.clone());
        Ok(shape)
    }
}

async fn read<D: Document>(store: &Store, card_id: i32, hash: &[u8]) -> Result<D> {
    let sql = "select bytes from gapless_store.document where card_id = $1 and hash = $2";
    Ok(D::decode(store.query_one(sql, &[&card_id, &hash]).await?.get(0))?)
}

/// Stores a compressed layout or notes. A gateway may have `most_layouts` of each.
pub async fn add_document(store: &Store, card_id: i32, compressed: &[u8], most_layouts: i64) -> Result<()> {
    let bytes = decompress(compressed, MAX_DECOMPRESSED)?;
    let layout = match bytes.first() {
        Some(&Notes::FORMAT) => Notes::decode(&bytes).map(|_| None)?,
        _ => Some(Layout::decode(&bytes)?),
    };
    let hash = &hash(&bytes)[..];
    let sql = "insert into gapless_store.document values ($1, $2, $3) on conflict do nothing";
    if store.execute(sql, &[&card_id, &hash, &bytes]).await? == 0 {
        return Ok(());
    }
    let sql = "select count(*), (select count(*) from gapless_store.layout where card_id = $1)
               from gapless_store.document where card_id = $1";
    let counts = store.query_one(sql, &[&card_id]).await?;
    let (documents, layouts): (i64, i64) =
        (counts.get(0), counts.get::<_, i64>(1) + i64::from(layout.is_some()));
    if layouts.max(documents - layouts) > most_layouts {
        bail!("this gateway has more than {most_layouts} layouts; raise --max-layouts");
    }
    let Some(Layout { device, columns }) = layout else { return Ok(()) };
    let sql = r#"with layout as (
                     insert into gapless_store.layout (card_id, hash, device, width, thinned)
                     values ($1, $2, $3, cardinality($4::text[]), true = any ($10::bool[])) returning id
                 ), latest as (insert into gapless_store.latest (layout_id) select id from layout)
                 insert into gapless_store.layout_column (layout_id, position, tag, address, type, scale, "offset", unit, thinned, is_counter, wraps)
                 select id, position, tag, address, type, scale, "offset", nullif(unit, ''), thinned, is_counter,
                        case when top is not null then array[bottom, top] end
                 from layout, unnest($4, $5::text[], $6::text[], $7::float8[], $8::float8[], $9::text[], $10,
                                     $11::bool[], $12::float8[], $13::float8[])
                      with ordinality as _ (tag, address, type, scale, "offset", unit, thinned, is_counter, bottom, top, position)"#;
    macro_rules! each {
        ($column:ident => $field:expr) => {
            &columns.iter().map(|$column| $field).collect::<Vec<_>>()
        };
    }
    let params: super::Params = &[
        &card_id,
        &hash,
        &device,
        each!(column => &column.tag),
        each!(column => &column.address),
        each!(column => column.kind.name()),
        each!(column => column.scale),
        each!(column => column.offset),
        each!(column => &column.unit),
        each!(column => column.thinned),
        each!(column => column.counter.is_some()),
        each!(column => column.counter.and_then(|counter| counter.wraps).map(|(bottom, _)| bottom)),
        each!(column => column.counter.and_then(|counter| counter.wraps).map(|(_, top)| top)),
    ];
    store.execute(sql, params).await?;
    Ok(())
}

/// Notes that a layout is in use from `since`. The newest lane's labels and descriptions are the layout's.
pub async fn note_use(
    store: &Store,
    card_id: i32,
    layout_id: i32,
    notes_hash: &[u8],
    since: Time,
) -> Result<()> {
    let sql =
        "update gapless_store.layout set since = least(since, $2), noted = greatest(noted, $2) where id = $1
               returning noted = $2 and notes_hash is distinct from $3";
    if !store.query_one(sql, &[&layout_id, &since, &notes_hash]).await?.get::<_, bool>(0) {
        return Ok(());
    }
    let notes: Notes = read(store, card_id, notes_hash).await?;
    let (descriptions, labels): (Vec<_>, Vec<_>) =
        notes.columns.iter().map(|(text, labels)| (text, serde_json::json!(labels))).unzip();
    let sql = "with layout as (update gapless_store.layout set notes_hash = $2, device_labels = $3 where id = $1)
               update gapless_store.layout_column set description = nullif(new.description, ''), labels = new.labels
               from unnest($4::text[], $5::jsonb[]) with ordinality as new (description, labels, position)
               where layout_id = $1 and layout_column.position = new.position
                 and (coalesce(layout_column.description, ''), layout_column.labels) <> (new.description, new.labels)";
    store
        .execute(
            sql,
            &[&layout_id, &notes_hash, &serde_json::json!(notes.device_labels), &descriptions, &labels],
        )
        .await?;
    Ok(())
}
