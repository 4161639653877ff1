//! How long each tenant's data is kept. [`super::deletion`] deletes what is older.

use std::collections::HashMap;
use std::fmt;
use std::str::FromStr;

use gapless_model::time::DAY;

use super::scans::{RecordCount, Scans};
use super::types::Time;
use super::{Result, Store};
use crate::clock;

/// For how long a flag that shortens the retention deletes nothing.
const GRACE: &str = "3 days";
const MAX_DAYS: u64 = 1000 * 366;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Readings,
    Minutes,
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Readings => "readings",
            Self::Minutes => "minutes",
        }
    }
}

/// Days, or `None` for ever.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Keep(pub Option<i32>);

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum BadSpan {
    #[error("write it as 90d, 12w, 6mo, 5y or forever")]
    Unreadable,
    #[error("`m` would be minutes; write months as `mo`, as in 6mo")]
    Minutes,
    #[error("the shortest retention is a day; write it as 90d, 12w, 6mo, 5y or forever")]
    TooShort,
    #[error("that is over 1000 years; write forever")]
    TooLong,
}

impl FromStr for Keep {
    type Err = BadSpan;

    fn from_str(text: &str) -> Result<Self, BadSpan> {
        if text.trim().eq_ignore_ascii_case("forever") {
            return Ok(Self(None));
        }
        let is_letter = |letter: &char| letter.is_ascii_alphabetic();
        let mut spelled = String::new();
        for part in Vec::from_iter(text.chars()).chunk_by(|a, b| is_letter(a) == is_letter(b)) {
            spelled += &match String::from_iter(part) {
                unit if unit == "m" => return Err(BadSpan::Minutes),
                unit if unit == "M" || unit.eq_ignore_ascii_case("mo") => "months".into(),
                other => other.to_lowercase(),
            };
        }
        let seconds = humantime::parse_duration(&spelled).map_err(|_| BadSpan::Unreadable)?.as_secs();
        match seconds.div_ceil(86_400) {
            _ if seconds < 86_400 => Err(BadSpan::TooShort),
            days @ ..=MAX_DAYS => Ok(Self(Some(days as i32))),
            _ => Err(BadSpan::TooLong),
        }
    }
}

impl fmt::Display for Keep {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Some(days) => f.write_str(&gapless_model::output::count(days as usize, "day")),
            None => f.write_str("forever"),
        }
    }
}

/// Returns the database's clock, or the measured time if the clock is behind that.
pub(crate) async fn database_time(store: &Store) -> Result<i64> {
    Ok(store.value::<Time>("select greatest(now(), measured) from gapless_store.clock", &[]).await?.0)
}

/// A longer span takes effect at once. A shorter one waits for `GRACE`, unless the database has no data yet.
pub(crate) async fn apply_flag(store: &Store, kind: Kind, keep: Keep) -> Result<()> {
    let sql = sql!("retention/apply_flag");
    let row = store.durably(store.query_one(sql, &[&kind.name(), &keep.0, &GRACE])).await?;
    if row.get(0) {
        let change =
            format!("--keep-{} shortens the retention from {} to {keep}", kind.name(), Keep(row.get(1)));
        tracing::warn!("{change}. It deletes nothing until {GRACE} after it was set");
    }
    Ok(())
}

pub(crate) async fn database_clock(store: &Store) -> Result<Time> {
    store.value("select now()", &[]).await
}

/// Returns the time by which a tenant's data ages. It advances only as fast as running ingesters measure.
pub(crate) async fn measured_time(store: &Store, tenant: &str, kind: Kind) -> Result<Time> {
    let sql = "select measured + coalesce(ahead, '0') from gapless_store.clock
               left join gapless_store.retention on (tenant, kind) = ($1, $2)";
    store.value(sql, &[&tenant, &kind.name()]).await
}

/// What a retention would delete.
pub struct Expiring {
    /// The time from which data would be kept.
    pub from: Time,
    pub oldest: Option<Time>,
    pub values: i64,
    pub devices: i64,
}

pub(crate) async fn expiring(
    store: &Store,
    tenant: &str,
    kind: Kind,
    keep: Keep,
    now: Time,
) -> Result<Expiring> {
    let from: Time =
        store.value("select gapless_store.kept_from($1, $2, $3)", &[&kind.name(), &keep.0, &now]).await?;
    let [table, time, size] =
        if kind == Kind::Readings { ["scan", "time", "stored"] } else { ["minute", "minute", "width"] };
    let sql = format!(
        "select min({time}), coalesce(sum({size}), 0), count(distinct (gateway_id, device))
         from gapless_store.sender join gapless_store.layout using (card_id) join gapless_store.{table} on layout_id = layout.id
         where tenant = $1 and {time} < $2"
    );
    let row = store.query_one(&sql, &[&tenant, &from]).await?;
    Ok(Expiring { from, oldest: row.get(0), values: row.get(1), devices: row.get(2) })
}

/// Takes effect at once, since a person has seen what it deletes. `now` is the time if they have confirmed the date.
pub(crate) async fn set(
    store: &Store,
    tenant: &str,
    kind: Kind,
    keep: Keep,
    now: Option<Time>,
) -> Result<()> {
    let sql = "insert into gapless_store.retention as old (tenant, kind, days, ahead)
               select $1, $2, $3, greatest('0', $4::timestamptz - measured) from gapless_store.clock
               on conflict (tenant, kind) do update set days = $3, ahead = case when $4 is null then old.ahead else excluded.ahead end";
    store.run(sql, &[&tenant, &kind.name(), &keep.0, &now]).await
}

/// Moves the measured time forward to `time`, but not beyond the database's clock. A confirmed date that now lies in
/// the future was wrong, and is withdrawn.
pub(crate) async fn advance_measured_time(store: &Store, time: Time) -> Result<()> {
    let sql = "update gapless_store.clock set measured = least($1, now()) where measured < least($1, now())";
    store.execute(sql, &[&time]).await?;
    let sql = "update gapless_store.retention set ahead = '0' from gapless_store.clock
               where ahead > '0' and measured + ahead > now() + interval '1 hour'";
    store.run(sql, &[]).await
}

/// Moves the measured time back to the later of `time` and the database's clock, if it is well ahead of both.
pub(crate) async fn rewind_measured_time(store: &Store, time: Time) -> Result<()> {
    let sql = "with excess as (select measured - greatest($1, now()) as span from gapless_store.clock
                               where measured > greatest($1, now()) + interval '1 min' for update),
                    flags as (update gapless_store.retention set shorter_from = shorter_from - span from excess)
               update gapless_store.clock set measured = measured - span from excess";
    store.run(sql, &[&time]).await
}

/// The time, and the times before which nothing of a tenant is kept.
#[derive(Clone, Copy, Debug)]
pub struct Horizon {
    pub now: i64,
    /// The latest that it may be by any clock. Only what lies well after this is refused.
    pub latest: i64,
    pub readings: i64,
    pub minutes: i64,
}

/// The horizons of some gateways.
pub struct Horizons {
    pub now: i64,
    pub latest: i64,
    kept_from: HashMap<i32, [i64; 2]>,
}

impl Horizons {
    pub(crate) async fn read(store: &Store, gateways: &[i32]) -> Result<Self> {
        let sql = "select ids, readings_from, minutes_from
                   from (select array_agg(id) as ids from gapless_store.gateway where id = any ($1) group by tenant) as of_tenant,
                   lateral (select * from gapless_store.kept where gateway_id = ids[1] offset 0) as kept";
        let mut kept_from = HashMap::new();
        for row in store.query(sql, &[&gateways]).await? {
            let times = [1, 2].map(|at| row.get::<_, Time>(at).0);
            kept_from.extend(row.get::<_, Vec<i32>>(0).into_iter().map(|id| (id, times)));
        }
        let clock = clock::read();
        Ok(Self { now: clock.believed, latest: clock.latest, kept_from })
    }

    pub fn of(&self, gateway_id: i32) -> Horizon {
        let [readings, minutes] = self.kept_from.get(&gateway_id).copied().unwrap_or_default();
        Horizon { now: self.now, latest: self.latest, readings, minutes }
    }
}

/// Counts the records that are older than the retention as missing, and uncounts those that a longer retention has
/// now admitted. Of expired records only each day's first and last time are kept. So a record counts as a repeat if it
/// has one of these times, or lies between those of another run.
pub(crate) async fn count_records(
    store: &Store,
    scans: &[Scans<'_>],
    expired: &[RecordCount],
    now: i64,
) -> Result<()> {
    let late = sql!("retention/count_records_late");
    let admitted = sql!("retention/count_records_admitted");
    let records = scans.iter().filter(|scans| scans.grid.period == 0);
    let stored = records.flat_map(|scans| scans.range.clone().map(|scan| scans.count(scan)));
    let old: Vec<RecordCount> =
        stored.filter(|record| record.readings > 0 && record.time.0 < now - DAY).collect();
    for (sql, records) in [(late, expired), (admitted, &old)] {
        if !records.is_empty() {
            let (lanes, times, readings): (Vec<_>, Vec<_>, Vec<_>) =
                records.iter().map(|record| (record.lane_id, record.time, record.readings)).collect();
            store.execute(sql, &[&lanes, &times, &readings]).await?;
        }
    }
    Ok(())
}

#[test]
fn a_retention_is_a_day_or_longer_and_never_shorter_than_it_was_meant() {
    let spans = [("90d", 90), ("90 Days", 90), ("12w", 84), ("1Y", 366), ("36h", 2)];
    for (text, days) in spans.into_iter().chain(["6mo", "6M", "6 months"].map(|text| (text, 183))) {
        assert_eq!(text.parse(), Ok(Keep(Some(days))), "{text}");
    }
    assert_eq!("Forever".parse(), Ok(Keep(None)));
    let mistakes = [("6m", "`mo`"), ("1y 6m", "`mo`"), ("12h", "a day"), ("0d", "a day"), ("90", "90d")];
    for (text, why) in mistakes.into_iter().chain([("9999y", "forever")]) {
        assert!(text.parse::<Keep>().unwrap_err().to_string().contains(why), "{text}");
    }
}
