//! Brings a database's schema up to date. Any number of programs may do so at once.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use gapless_model::throttled_fault::ThrottledFault;
use tokio_postgres::{Client, Row};

use super::Store;
use super::locks::{LOCKS, MIGRATION_LOCK};
use crate::clock::wall_clock;

/// The files of each version of the schema. A released migration is never edited: a change is a new one.
const MIGRATIONS: &[&[&str]] = &[
    &[
        include_str!("migrations/1/fleet.sql"),
        include_str!("migrations/1/readings.sql"),
        include_str!("migrations/1/views.sql"),
        include_str!("migrations/1/alarms.sql"),
        include_str!("migrations/1/feed.sql"),
        include_str!("migrations/1/dashboard.sql"),
    ],
    &[
        include_str!("migrations/2/tenants.sql"),
        include_str!("migrations/2/records.sql"),
        include_str!("migrations/2/retention.sql"),
        include_str!("migrations/2/counters.sql"),
        include_str!("migrations/2/fleet.sql"),
    ],
    &[
        include_str!("migrations/3/corrections.sql"),
        include_str!("migrations/3/present.sql"),
        include_str!("migrations/3/removal.sql"),
        include_str!("migrations/3/storage.sql"),
        include_str!("migrations/3/users.sql"),
        include_str!("migrations/3/commissioning.sql"),
        include_str!("migrations/3/channels.sql"),
        include_str!("migrations/3/upgrades.sql"),
        include_str!("migrations/3/data_plans.sql"),
        include_str!("migrations/3/key_file.sql"),
    ],
];

/// Applied again after each migration, so a change to them needs a migration too, if only an empty one.
/// They replace what is public and never drop it, so that users' own views and grants stay. New columns go last.
const VIEWS: &[&str] = &[
    include_str!("views/tenants.sql"),
    include_str!("views/fixes.sql"),
    include_str!("views/readings.sql"),
    include_str!("views/ledger.sql"),
    include_str!("views/completeness.sql"),
    include_str!("views/sealing.sql"),
    include_str!("views/retention.sql"),
    include_str!("views/chunks.sql"),
    include_str!("views/holds.sql"),
    include_str!("views/tallies.sql"),
    include_str!("views/statistics.sql"),
    include_str!("views/counters.sql"),
    include_str!("views/periods.sql"),
    include_str!("views/totals.sql"),
    include_str!("views/hours.sql"),
    include_str!("views/questions.sql"),
    include_str!("views/corrections.sql"),
    include_str!("views/erase.sql"),
    include_str!("views/fleet.sql"),
    include_str!("views/removal.sql"),
    include_str!("views/storage.sql"),
    include_str!("views/obsolete.sql"),
    include_str!("views/api.sql"),
    include_str!("views/api_states.sql"),
    include_str!("views/api_trends.sql"),
    include_str!("views/export.sql"),
    include_str!("views/channels.sql"),
    include_str!("views/upgrades.sql"),
];

/// How long another command waits for a `serve` to begin a migration.
const PATIENCE_SECONDS: u32 = 5;

/// The tables that grow with time: name, time column, and the days in a chunk.
pub const SERIES: [(&str, &str, i64); 2] = [("scan", "time", 1), ("minute", "minute", 7)];

#[derive(Clone, Debug)]
pub struct Timescale {
    /// Quoted, for use in SQL.
    pub schema: String,
    pub version: String,
    /// The Apache edition has no compression.
    pub compresses: bool,
}

/// Returns `None` on plain PostgreSQL, and if the tables were created before TimescaleDB was installed.
pub(crate) async fn timescale(store: &Store) -> Result<Option<Timescale>, tokio_postgres::Error> {
    let client = store.client();
    let Some(found) = extension(client).await? else { return Ok(None) };
    let sql = "select from timescaledb_information.hypertables where (hypertable_schema, hypertable_name) = ('gapless_store', 'scan')";
    Ok(client.query_opt(sql, &[]).await?.map(|_| found))
}

async fn extension(client: &Client) -> Result<Option<Timescale>, tokio_postgres::Error> {
    let sql = "select extnamespace::regnamespace::text, extversion, (current_setting('timescaledb.license', true) = 'timescale') is true
               from pg_extension where extname = 'timescaledb'";
    let found = |row: Row| Timescale { schema: row.get(0), version: row.get(1), compresses: row.get(2) };
    Ok(client.query_opt(sql, &[]).await?.map(found))
}

/// For every command but `serve`. A migration would stop the ingesters that run, and cannot be undone, so a newer
/// program on someone's laptop must not make one.
pub(crate) async fn create_or_check(store: &Store) -> Result<()> {
    let (client, known) = (store.client(), MIGRATIONS.len());
    let mut found = version(client).await?;
    // After the upgrade of a package, `serve` is about to migrate, or holds the lock while it does.
    for _ in 0..PATIENCE_SECONDS {
        if (1..known).contains(&found) {
            tokio::time::sleep(Duration::from_secs(1)).await;
            client.execute("select pg_advisory_xact_lock($1, $2)", &[&LOCKS, &MIGRATION_LOCK]).await?;
            found = version(client).await?;
        }
    }
    let help =
        "use the cloud-ingest that serves it, or back it up and start this one's `serve`, which migrates it";
    ensure!(
        !(1..known).contains(&found),
        "the database has schema version {found}, and this release needs {known}; {help}"
    );
    migrate(store).await.map(drop)
}

/// Returns a description of the server, for the log.
pub(crate) async fn migrate(store: &Store) -> Result<String> {
    let client = store.client();
    let sql = "select current_setting('server_version_num')::int, current_setting('server_version'), current_setting('server_encoding')";
    let server = client.query_one(sql, &[]).await?;
    let (release, encoding): (&str, &str) = (server.get(1), server.get(2));
    let is_recent = server.get::<_, i32>(0) >= 140_000;
    ensure!(is_recent, "PostgreSQL {release} is too old: the ledger needs the multiranges of version 14");
    let help = "which cannot hold every name; create one with ENCODING 'UTF8'";
    ensure!(matches!(encoding, "UTF8" | "SQL_ASCII"), "the database has the encoding {encoding}, {help}");
    if version(client).await? != MIGRATIONS.len() {
        client.execute("select pg_advisory_lock($1, $2)", &[&LOCKS, &MIGRATION_LOCK]).await?;
        let applied = apply_when_free(client).await;
        client.execute("select pg_advisory_unlock($1, $2)", &[&LOCKS, &MIGRATION_LOCK]).await?;
        applied?;
    }
    let release = release.split(' ').next().unwrap_or(release);
    let timescale = match timescale(store).await? {
        Some(Timescale { version, compresses: true, .. }) => format!("with TimescaleDB {version}"),
        Some(found) => format!("with TimescaleDB {} (Apache edition: no compression)", found.version),
        None => "without TimescaleDB (plain tables, no compression)".into(),
    };
    Ok(format!("PostgreSQL {release} {timescale}"))
}

async fn version(client: &Client) -> Result<usize> {
    // This asks the catalogue and not to_regclass, whose cache would not see another program's commit.
    let sql = "select from pg_tables where (schemaname, tablename) = ('gapless_store', 'migration')";
    if client.query_opt(sql, &[]).await?.is_none() {
        return Ok(0);
    }
    let row = client.query_one("select coalesce(max(version), 0) from gapless_store.migration", &[]).await?;
    let (version, known) = (row.get::<_, i32>(0) as usize, MIGRATIONS.len());
    let help = format!("this release knows only {known}; upgrade cloud-ingest");
    ensure!(version <= known, "the database has schema version {version}, and {help}");
    Ok(version)
}

/// Waiting for a lock would block every query behind it. So if a dump or a transaction holds one, this retries later.
async fn apply_when_free(client: &Client) -> Result<()> {
    let mut waiting = ThrottledFault::default();
    loop {
        let Err(error) = apply(client).await else { return Ok(()) };
        client.batch_execute("rollback").await?;
        if !super::is_lock_conflict(&error) {
            return Err(error);
        }
        let why = "it waits for a dump or an open transaction to end";
        if let Some(line) = waiting.failed(wall_clock(), why) {
            tracing::warn!("migration: {line}");
        }
        tokio::time::sleep(Duration::from_secs(2)).await;
    }
}

/// All in one transaction, so that a failure leaves the database as it was.
async fn apply(client: &Client) -> Result<()> {
    let from = version(client).await?;
    if from == MIGRATIONS.len() {
        return Ok(());
    }
    if from == 0 {
        add_extension(client).await?;
    }
    let begin = "begin; set local synchronous_commit = on; set local client_min_messages = warning";
    client.batch_execute(begin).await?;
    if from > 0 {
        client.batch_execute("set local lock_timeout = '1s'").await?;
    } else {
        let sql = "create schema if not exists gapless; create schema if not exists gapless_store;
                   create table gapless_store.migration (version int primary key, applied timestamptz not null default now())";
        let failure = "cannot create the schemas; the user needs CREATE on the database";
        client.batch_execute(sql).await.context(failure)?;
    }
    for (version, files) in (1i32..).zip(MIGRATIONS).skip(from) {
        client.batch_execute(&files.concat()).await.with_context(|| format!("migration {version} failed"))?;
        client.execute("insert into gapless_store.migration values ($1)", &[&version]).await?;
    }
    client.batch_execute(&VIEWS.concat()).await.context("cannot make the views")?;
    if let Some(Timescale { schema, .. }) = extension(client).await?.filter(|_| from == 0) {
        for (table, time, days) in SERIES {
            let sql = format!(
                "set local client_min_messages = error;
                 select {schema}.create_hypertable('gapless_store.{table}', '{time}',
                     chunk_time_interval => interval '{days} days', create_default_indexes => false)"
            );
            client.batch_execute(&sql).await.context("cannot make a hypertable")?;
        }
    }
    Ok(client.batch_execute("commit").await?)
}

async fn add_extension(client: &Client) -> Result<()> {
    // Without its preloaded library, which defines this setting, TimescaleDB would end the session.
    let sql = "select current_setting('timescaledb.disable_load', true) is not null from pg_available_extensions where name = 'timescaledb'";
    let Some(row) = client.query_opt(sql, &[]).await? else { return Ok(()) };
    if !row.get::<_, bool>(0) {
        tracing::warn!("going on without TimescaleDB: it is installed, but not in shared_preload_libraries");
    } else if let Err(error) = client.batch_execute("create extension if not exists timescaledb").await {
        tracing::warn!("going on without TimescaleDB: {}", super::describe(&error));
    }
    Ok(())
}
