//! What the devices of pushed and replayed records have already. The caller holds the gateways' locks.

use std::collections::{BTreeMap, HashMap, HashSet};

use gapless_model::alarm::EventTime;

use super::retention::Horizons;
use super::scans::{DeviceKey, Scans};
use super::types::Time;
use super::{Result, Store};

/// A value as it is stored.
#[derive(Clone, Debug)]
pub struct Stored(pub Option<f64>, pub Option<String>);

impl PartialEq for Stored {
    fn eq(&self, other: &Self) -> bool {
        self.1 == other.1
            && (self.0 == other.0 || self.0.zip(other.0).is_some_and(|(a, b)| a.is_nan() && b.is_nan()))
    }
}

/// What one device has already stored at the times and ids of this transaction's records.
#[derive(Default)]
pub struct Known {
    pub cells: HashMap<(i64, Option<String>), HashMap<String, Stored>>,
    /// The time that a record with an id and no time of its own got when it first came.
    pub arrivals: HashMap<String, i64>,
    pub new_arrivals: Vec<(String, i64)>,
    /// The times that only one record has, stored or new. Such a record needs no comparing, which is the usual case.
    pub unique: HashSet<i64>,
}

/// For each device, the own times of its new records, and the ids of those without one.
type Wanted<'a> = BTreeMap<DeviceKey, (Vec<Time>, Vec<&'a str>)>;

/// The devices that have any row between their first and last new time. Usually none has, and one query for all is far
/// quicker than planning one for each.
async fn overlapping(store: &Store, wanted: &Wanted<'_>) -> Result<HashSet<DeviceKey>> {
    let spans = wanted.iter().filter_map(|((gateway_id, device), (times, _))| {
        Some((*gateway_id, device, *times.iter().min()?, *times.iter().max()?))
    });
    let (gateways, devices, firsts, lasts): (Vec<i32>, Vec<&String>, Vec<Time>, Vec<Time>) = spans.collect();
    let (Some(first), Some(last)) = (firsts.iter().min(), lasts.iter().max()) else {
        return Ok(HashSet::new());
    };
    let rows = store
        .query(sql!("records/overlapping"), &[&gateways, &devices, &firsts, &lasts, first, last])
        .await?;
    Ok(rows.iter().map(|row| (row.get(0), row.get(1))).collect())
}

/// It looks in all layouts of each device, and in all identities of its gateway.
pub(crate) async fn known(
    store: &Store,
    records: &[Scans<'_>],
    horizons: &Horizons,
) -> Result<BTreeMap<DeviceKey, Known>> {
    if !records.is_empty() {
        // Here and for the minutes, only a plan that knows the times can skip the other chunks.
        store.client().batch_execute("set local plan_cache_mode = auto").await?;
    }
    let mut wanted = Wanted::new();
    for scans in records {
        let (times, ids) = wanted.entry(scans.device()).or_default();
        for stamp in scans.stamps() {
            match stamp.time {
                EventTime::Own(time) => times.push(Time(time.micros().clamp(0, 2 * horizons.latest))),
                EventTime::InLane(_) | EventTime::Corrected(_) => ids.extend(stamp.id.as_deref()),
            }
        }
    }
    let overlapping = &overlapping(store, &wanted).await?;
    let look_up = async |((gateway_id, device), (mut times, ids)): (DeviceKey, (Vec<Time>, Vec<&str>))| {
        let may_have_some = !ids.is_empty() || overlapping.contains(&(gateway_id, device.clone()));
        let mut known = Known::default();
        if ids.is_empty() {
            times.sort_unstable();
            known.unique =
                times.chunk_by(PartialEq::eq).filter(|same| same.len() == 1).map(|same| same[0].0).collect();
        } else {
            let sql = "select record_id, time from gapless_store.arrival join gapless_store.card on card.id = card_id
                       where gateway_id = $1 and device = $2 and record_id = any ($3)";
            let rows = store.query(sql, &[&gateway_id, &device, &ids]).await?;
            known.arrivals = rows.iter().map(|row| (row.get(0), row.get::<_, Time>(1).0)).collect();
            times.extend(known.arrivals.values().copied().map(Time));
        }
        let (true, Some(first), Some(last)) = (may_have_some, times.iter().min(), times.iter().max()) else {
            return Ok(((gateway_id, device), known));
        };
        for row in store.query(sql!("records/known"), &[&gateway_id, &device, &times, first, last]).await? {
            let (values, states): (Vec<Option<f64>>, Option<&[u8]>) = (row.get(2), row.get(4));
            let texts: Option<Vec<Option<String>>> = row.get(3);
            let Time(time) = row.get(0);
            known.unique.remove(&time);
            let cells = known.cells.entry((time, row.get(1))).or_default();
            let texts = texts.into_iter().flatten().chain(std::iter::repeat(None));
            let (tags, sent_tags): (Vec<String>, Vec<Option<String>>) = (row.get(5), row.get(6));
            for (column, ((tag, value), text)) in tags.into_iter().zip(values).zip(texts).enumerate() {
                if super::recount::state(states, column).is_stored() {
                    let sent = sent_tags.get(column).cloned().flatten();
                    cells.extend(sent.map(|sent| (sent, Stored(value, text.clone()))));
                    cells.insert(tag, Stored(value, text));
                }
            }
        }
        Ok(((gateway_id, device), known))
    };
    Ok(futures_util::future::try_join_all(wanted.into_iter().map(look_up)).await?.into_iter().collect())
}

pub(crate) async fn note_arrivals(store: &Store, known: &BTreeMap<DeviceKey, Known>) -> Result<()> {
    for ((gateway_id, device), known) in known.iter().filter(|(_, known)| !known.new_arrivals.is_empty()) {
        let (ids, times): (Vec<&str>, Vec<Time>) =
            known.new_arrivals.iter().map(|(id, time)| (id.as_str(), Time(*time))).unzip();
        let sql = "insert into gapless_store.arrival
                   select (select max(id) from gapless_store.card where gateway_id = $1), $2, * from unnest($3::text[], $4::timestamptz[])";
        store.execute(sql, &[gateway_id, device, &ids, &times]).await?;
    }
    Ok(())
}
