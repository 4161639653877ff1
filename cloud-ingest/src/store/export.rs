//! Readings as CSV, oldest first, in memory that does not grow with their number.

use std::borrow::Cow;

use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use postgres_types::ToSql;
use tokio_postgres::{Error, Row};

use super::Store;
use super::types::Time;

const HEADING: &[u8] = b"time,tenant,gateway,device,tag,value,text,unit,quality,time_estimated\n";

/// What is `None` or empty selects all.
pub struct Selection {
    pub since: Time,
    pub until: Time,
    pub tenant: Option<String>,
    pub gateway: Option<String>,
    pub device: Option<String>,
    pub tags: Vec<String>,
}

/// A spreadsheet would run text that begins like a formula. After an apostrophe it stays text.
fn as_text(text: &str) -> Cow<'_, str> {
    if text.starts_with(['=', '+', '-', '@', '\t', '\r']) { format!("'{text}").into() } else { text.into() }
}

fn lines(rows: Vec<Row>) -> Vec<u8> {
    let mut out = csv::Writer::from_writer(Vec::new());
    for row in rows {
        let field = |column| match column {
            0 => row.get::<_, Time>(0).to_string().into(),
            5 => row.get::<_, Option<&str>>(5).unwrap_or_default().into(),
            9 => row.get::<_, bool>(9).to_string().into(),
            _ => as_text(row.get::<_, Option<&str>>(column).unwrap_or_default()),
        };
        let fields: [Cow<str>; 10] = std::array::from_fn(field);
        out.write_record(fields.iter().map(|field| field.as_bytes()))
            .expect("writing to a vector cannot fail");
    }
    out.into_inner().expect("writing to a vector cannot fail")
}

pub async fn csv(
    store: &Store,
    of: &Selection,
) -> Result<impl Stream<Item = Result<Vec<u8>, Error>> + use<>, Error> {
    let sql = "select time, tenant, gateway, device, tag, coalesce(exact::text, value::text), text, unit, quality, time_estimated
               from gapless.readings
               where time >= $1 and time < $2 and ($3::text is null or tenant = $3) and ($4::text is null or gateway = $4)
                 and ($5::text is null or device = $5) and ($6::text[] = '{}' or tag = any ($6))
               order by time, tenant, gateway, device, tag";
    let params: [&(dyn ToSql + Sync); 6] =
        [&of.since, &of.until, &of.tenant, &of.gateway, &of.device, &of.tags];
    let rows = store
        .client()
        .query_raw(sql, params)
        .await?
        .try_ready_chunks(1000)
        .map_ok(lines)
        .map_err(|failed| failed.1);
    Ok(stream::iter([Ok(HEADING.to_vec())]).chain(rows))
}
