//! `export`: readings as CSV, oldest first, in memory that does not grow with their number.

use std::borrow::Cow;
use std::io;
use std::pin::pin;

use anyhow::Result;
use futures_util::TryStreamExt;
use postgres_types::ToSql;

use super::scope::Scope;
use crate::store::Store;
use crate::store::types::Time;

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    scope: Scope,
    /// Only these tags
    #[arg(long = "tag", env = "GAPLESS_TAG", value_name = "NAME")]
    tags: Vec<String>,
}

/// A spreadsheet would run text that begins like a formula. After an apostrophe it stays text.
fn as_text(text: &str) -> Cow<'_, str> {
    if text.starts_with(['=', '+', '-', '@', '\t', '\r']) { format!("'{text}").into() } else { text.into() }
}

/// csv hides a closed pipe, which is no failure, in an error of its own.
fn plain(error: csv::Error) -> io::Error {
    match error.into_kind() {
        csv::ErrorKind::Io(error) => error,
        other => io::Error::other(format!("{other:?}")),
    }
}

impl Options {
    pub async fn run(self, store: &Store) -> Result<()> {
        let (scope, (since, until)) = (&self.scope, self.scope.span(store).await?);
        let sql = "select time, tenant, gateway, device, tag, coalesce(exact::text, value::text), text, unit, quality, time_estimated
                   from gapless.readings
                   where time >= $1 and time < $2 and ($3::text is null or tenant = $3) and ($4::text is null or gateway = $4)
                     and ($5::text is null or device = $5) and ($6::text[] = '{}' or tag = any ($6))
                   order by time, tenant, gateway, device, tag";
        let params: [&(dyn ToSql + Sync); 6] =
            [&since, &until, &scope.tenant, &scope.gateway, &scope.device, &self.tags];
        let mut rows = pin!(store.client().query_raw(sql, params).await?);
        let mut out = csv::Writer::from_writer(io::stdout().lock());
        out.write_record([
            "time",
            "tenant",
            "gateway",
            "device",
            "tag",
            "value",
            "text",
            "unit",
            "quality",
            "time_estimated",
        ])
        .map_err(plain)?;
        while let Some(row) = rows.try_next().await? {
            let field = |column| match column {
                0 => row.get::<_, Time>(0).to_string().into(),
                5 => row.get::<_, Option<&str>>(5).unwrap_or_default().into(),
                9 => row.get::<_, bool>(9).to_string().into(),
                _ => as_text(row.get::<_, Option<&str>>(column).unwrap_or_default()),
            };
            let fields: [Cow<str>; 10] = std::array::from_fn(field);
            out.write_record(fields.iter().map(|field| field.as_bytes())).map_err(plain)?;
        }
        Ok(out.flush()?)
    }
}
