//! The schema registry: layouts and their notes, which only accumulate.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use gapless_model::cell::Reason;
use gapless_model::layout::{Document, Layout, Notes, hash};
use gapless_model::limits::MAX_DECOMPRESSED;
use gapless_model::value::{Scaling, ValueType};
use gapless_proto::claim::RunId;
use gapless_proto::frame::decompress;
use postgres_types::Json;

use super::Store;
use super::types::Time;

/// A layout, with what intake derives from it once.
#[derive(Debug)]
pub struct Shape {
    pub layout: Layout,
    pub scalings: Vec<Scaling>,
    /// Whether a good cell of any column is a number and nothing else, as in most layouts.
    pub is_plain: bool,
}

impl Shape {
    pub fn new(layout: Layout) -> Self {
        let is_plain =
            |kind: ValueType| !kind.needs_exact() && !matches!(kind, ValueType::Text | ValueType::Unknown);
        Self {
            scalings: layout.columns.iter().map(|column| column.scaling()).collect(),
            is_plain: layout.columns.iter().all(|column| is_plain(column.kind)),
            layout,
        }
    }
}

/// A cache of decoded layouts by hash. A hash always names the same layout, so no entry can become stale.
pub struct Shapes {
    /// Those that were used since `turned`, and their number of columns.
    recent: (HashMap<Vec<u8>, Arc<Shape>>, usize),
    /// Those of the turn before. What is not used again goes at the next.
    older: HashMap<Vec<u8>, Arc<Shape>>,
    turned: Instant,
}

/// About 100 MB. It must hold all layouts that are in use, or each frame would read its own again.
const MAX_COLUMNS: usize = 500_000;
const TURN: Duration = Duration::from_secs(600);

impl Default for Shapes {
    fn default() -> Self {
        Self { recent: Default::default(), older: HashMap::new(), turned: Instant::now() }
    }
}

impl Shapes {
    pub(crate) async fn get(&mut self, store: &Store, identity_id: i32, hash: &[u8]) -> Result<Arc<Shape>> {
        if let Some(shape) = self.recent.0.get(hash) {
            return Ok(shape.clone());
        }
        let shape = match self.older.remove(hash) {
            Some(shape) => shape,
            None => Arc::new(Shape::new(read(store, identity_id, hash).await?)),
        };
        if self.recent.1 > MAX_COLUMNS || self.turned.elapsed() > TURN {
            (self.older, self.turned) = (std::mem::take(&mut self.recent).0, Instant::now());
        }
        self.recent.0.insert(hash.into(), shape.clone());
        self.recent.1 += shape.scalings.len();
        Ok(shape)
    }
}

async fn read<D: Document>(store: &Store, identity_id: i32, hash: &[u8]) -> Result<D> {
    let sql = "select bytes from gapless_store.document where card_id = $1 and hash = $2";
    Ok(D::decode(store.query_one(sql, &[&identity_id, &hash]).await?.get(0))?)
}

/// Notes normally come with layouts, whose limit is reached first. This stops a gateway that sends only notes.
const MAX_NOTES: i64 = 100_000;

/// Whether a device may have another layout. Past its limit a gateway has a reserve of half as many, which a device may
/// use while it has fewer layouts than are left. So only the device that used up the limit is stopped.
fn has_room(most: i64, of_gateway: i64, of_device: i64) -> bool {
    of_gateway < most || of_device < most + most / 2 - of_gateway
}

/// Stores compressed layouts and notes. Returns the hashes of the layouts that are over the limit, and puts their
/// devices in the ledger.
pub(crate) async fn add_documents(
    store: &Store,
    (identity_id, session): (i32, RunId),
    documents: &[Vec<u8>],
    max_layouts: i64,
) -> Result<Vec<Vec<u8>>> {
    if documents.is_empty() {
        return Ok(Vec::new());
    }
    let sql = "select count(*) from gapless_store.layout where card_id = $1";
    let mut layouts: i64 = store.value(sql, &[&identity_id]).await?;
    let (mut refused, mut are_stopped, mut has_new_notes) = (Vec::new(), BTreeMap::new(), false);
    for compressed in documents {
        let bytes = decompress(compressed, MAX_DECOMPRESSED)?;
        let layout = match bytes.first() {
            Some(&Notes::FORMAT) => Notes::decode(&bytes).map(|_| None)?,
            _ => Some(Layout::decode(&bytes)?),
        };
        let hash = &hash(&bytes)[..];
        if let Some(Layout { device, .. }) = layout.as_ref().filter(|_| layouts >= max_layouts) {
            let sql = "select count(*), count(*) filter (where hash = $3) from gapless_store.layout
                       where card_id = $1 and coalesce(sent_device, device) = $2";
            let own = store.query_one(sql, &[&identity_id, device, &hash]).await?;
            if own.get::<_, i64>(1) == 0 && !has_room(max_layouts, layouts, own.get(0)) {
                are_stopped.insert(device.clone(), true);
                refused.push(hash.into());
                continue;
            }
        }
        let sql = "insert into gapless_store.document values ($1, $2, $3) on conflict do nothing";
        let is_new = store.execute(sql, &[&identity_id, &hash, &bytes]).await? > 0;
        has_new_notes |= is_new && layout.is_none();
        if let Some(layout) = layout.filter(|_| is_new) {
            are_stopped.entry(layout.device.clone()).or_insert(false);
            add_layout(store, identity_id, hash, layout).await?;
            layouts += 1;
        }
    }
    if has_new_notes {
        let sql = "select count(*) from gapless_store.document where card_id = $1";
        let (notes, most) =
            (store.value::<i64>(sql, &[&identity_id]).await? - layouts, max_layouts + MAX_NOTES);
        ensure!(notes <= most, "this gateway has more than {most} sets of labels; raise --max-layouts");
    }
    // A stopped device has an open gap until it gets a layout again, and its readings then come from the spool.
    // An agent numbers its own outages from 1, so these gaps have negative numbers.
    let (devices, are_stopped): (Vec<_>, Vec<_>) = are_stopped.into_iter().unzip();
    let (session, reason) = (session as i64, i16::from(Reason::TOO_MANY_LAYOUTS.0));
    store
        .run(sql!("layouts/note_stopped"), &[&identity_id, &session, &devices, &are_stopped, &reason])
        .await?;
    Ok(refused)
}

async fn add_layout(store: &Store, identity_id: i32, hash: &[u8], layout: Layout) -> Result<()> {
    let Layout { device, columns } = layout;
    macro_rules! each {
        ($column:ident => $field:expr) => {
            &columns.iter().map(|$column| $field).collect::<Vec<_>>()
        };
    }
    let params: super::Params = &[
        &identity_id,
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
    Ok(store.run(sql!("layouts/add_layout"), params).await?)
}

/// Records that a layout is in use from `since`. The layout takes its labels and descriptions from its newest lane.
pub(crate) async fn note_use(
    store: &Store,
    identity_id: i32,
    layout_id: i32,
    notes_hash: &[u8],
    since: Time,
) -> Result<()> {
    let sql =
        "update gapless_store.layout set since = least(since, $2), noted = greatest(noted, $2) where id = $1
               returning noted = $2 and notes_hash is distinct from $3";
    if !store.value::<bool>(sql, &[&layout_id, &since, &notes_hash]).await? {
        return Ok(());
    }
    let notes: Notes = read(store, identity_id, notes_hash).await?;
    let (descriptions, labels): (Vec<_>, Vec<_>) =
        notes.columns.iter().map(|(text, labels)| (text, serde_json::json!(labels))).unzip();
    let params: super::Params =
        &[&layout_id, &notes_hash, &Json(notes.device_labels), &descriptions, &labels];
    Ok(store.run(sql!("layouts/note_use"), params).await?)
}
