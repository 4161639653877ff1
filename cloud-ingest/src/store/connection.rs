//! A connection and its transactions. Only `store` can send it SQL.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use deadpool_postgres::{ClientWrapper, Object};
use postgres_protocol::escape::escape_literal;
use serde::de::DeserializeOwned;
use tokio::sync::Notify;
use tokio_postgres::types::{FromSqlOwned, Json, ToSql};
use tokio_postgres::{Client, Error, Row};

use super::Result;
use crate::database::Database;

pub(crate) type Params<'a> = &'a [&'a (dyn ToSql + Sync)];

/// Each transaction that raises or clears an alarm sends a NOTIFY on this channel.
pub(super) const ALARM_CHANNEL: &str = "gapless_alarms";

/// A connection that prepares each statement once.
pub(crate) struct Store {
    own: Option<ClientWrapper>,
    pooled: Option<Object>,
    in_transaction: AtomicBool,
}

pub(super) async fn configure(client: &Client) -> Result<()> {
    client.batch_execute(sql!("connection/configure")).await
}

fn restricted_to(tenant: &str) -> String {
    format!("set local gapless.tenant = {}; {}", escape_literal(tenant), sql!("connection/restrict_role"))
}

impl Store {
    pub(crate) async fn connect(database: &Database) -> Result<Self> {
        let (client, task) = database.connect_with(|_| {}).await?;
        Self::new(ClientWrapper::new(client, task)).await
    }

    /// Also returns a signal that fires after each commit that has raised or cleared an alarm.
    pub(crate) async fn listen_for_alarms(database: &Database) -> Result<(Self, Arc<Notify>)> {
        let signal = Arc::new(Notify::new());
        let sender = signal.clone();
        let (client, task) = database.connect_with(move |_| sender.notify_one()).await?;
        client.batch_execute(&format!("listen {ALARM_CHANNEL}")).await?;
        Ok((Self::new(ClientWrapper::new(client, task)).await?, signal))
    }

    async fn new(client: ClientWrapper) -> Result<Self> {
        configure(&client).await?;
        Ok(Self { own: Some(client), pooled: None, in_transaction: false.into() })
    }

    pub(super) fn pooled(client: Object) -> Self {
        Self { own: None, pooled: Some(client), in_transaction: false.into() }
    }

    /// Returns the connection, or a new one if it has ended.
    pub(crate) async fn reuse(connection: Option<Self>, database: &Database) -> Result<Self> {
        match connection.filter(|store| !store.is_closed()) {
            Some(store) => Ok(store),
            None => Self::connect(database).await,
        }
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.client().is_closed()
    }

    pub(crate) async fn answers(&self) -> bool {
        self.client().check_connection().await.is_ok()
    }

    /// Plans each statement only once. That suits intake, whose statements take less time to run than to plan.
    pub(crate) async fn with_generic_plans(self) -> Result<Self> {
        self.client().batch_execute("set plan_cache_mode = force_generic_plan").await.map(|()| self)
    }

    pub(crate) async fn discard_plans(&self) -> Result<()> {
        self.client().batch_execute("discard plans").await
    }

    pub(super) fn client(&self) -> &ClientWrapper {
        self.own.as_ref().or(self.pooled.as_deref()).expect("a store has its connection until it is dropped")
    }

    pub(super) async fn query(&self, sql: &str, params: Params<'_>) -> Result<Vec<Row>> {
        self.client().query(&self.client().prepare_cached(sql).await?, params).await
    }

    pub(super) async fn query_one(&self, sql: &str, params: Params<'_>) -> Result<Row> {
        self.client().query_one(&self.client().prepare_cached(sql).await?, params).await
    }

    pub(super) async fn query_opt(&self, sql: &str, params: Params<'_>) -> Result<Option<Row>> {
        self.client().query_opt(&self.client().prepare_cached(sql).await?, params).await
    }

    /// Returns the first value of the only row.
    pub(super) async fn value<T: FromSqlOwned>(&self, sql: &str, params: Params<'_>) -> Result<T> {
        self.query_one(sql, params).await?.try_get(0)
    }

    /// Returns the first value of each row.
    pub(super) async fn column<T: FromSqlOwned>(&self, sql: &str, params: Params<'_>) -> Result<Vec<T>> {
        self.query(sql, params).await?.iter().map(|row| row.try_get(0)).collect()
    }

    /// Returns each row as a `T` whose fields are named as the columns.
    pub(super) async fn rows_as<T: DeserializeOwned>(&self, sql: &str, params: Params<'_>) -> Result<Vec<T>> {
        let rows = self.column(&format!("with _ as ({sql}) select to_json(_) from _"), params).await?;
        Ok(rows.into_iter().map(|Json(row)| row).collect())
    }

    /// Returns the number of rows that the statement has touched.
    pub(super) async fn execute(&self, sql: &str, params: Params<'_>) -> Result<u64> {
        self.client().execute(&self.client().prepare_cached(sql).await?, params).await
    }

    pub(super) async fn run(&self, sql: &str, params: Params<'_>) -> Result<()> {
        self.execute(sql, params).await.map(drop)
    }

    /// Runs a statement whose one parameter is an array of rows, unless there are none.
    pub(super) async fn execute_unless_empty<T: ToSql + Sync>(&self, sql: &str, rows: &[T]) -> Result<u64> {
        if rows.is_empty() { Ok(0) } else { self.execute(sql, &[&rows]).await }
    }

    /// Runs `work` in a transaction whose commit waits for the disk. Statements outside of one do not wait.
    pub(crate) async fn durably<T, E: From<Error>>(
        &self,
        work: impl Future<Output = Result<T, E>>,
    ) -> Result<T, E> {
        let sql = "begin; select set_config('synchronous_commit', current_setting('gapless.durable'), true)";
        self.begin(sql).await?;
        self.end(work.await).await
    }

    /// Runs `work` in a transaction that a crash of the database may undo. It is for what gateways repeat anyway.
    pub(crate) async fn atomically<T, E: From<Error>>(
        &self,
        work: impl Future<Output = Result<T, E>>,
    ) -> Result<T, E> {
        self.begin("begin").await?;
        self.end(work.await).await
    }

    /// Runs `work` in a transaction that can only read the views, and sees one tenant in them.
    pub(crate) async fn as_tenant<T, E: From<Error>>(
        &self,
        tenant: &str,
        work: impl Future<Output = Result<T, E>>,
    ) -> Result<T, E> {
        self.begin(&format!("begin read only; {}", restricted_to(tenant))).await?;
        self.end(work.await).await
    }

    /// Begins a transaction in which all statements see the same data, and which may wait for a slow reader.
    /// With a tenant, it sees as much as [`as_tenant`](Self::as_tenant) does.
    pub(crate) async fn begin_snapshot(&self, tenant: Option<&str>) -> Result<()> {
        let begin = "begin isolation level repeatable read, read only";
        let restricted = tenant.map(restricted_to).unwrap_or_default();
        self.begin(&format!("{begin}; set local idle_in_transaction_session_timeout = 0; {restricted}")).await
    }

    async fn begin(&self, sql: &str) -> Result<()> {
        self.in_transaction.store(true, Relaxed);
        self.client().batch_execute(sql).await
    }

    /// Commits or rolls back, as `result` says. A caller that is cancelled before this must drop the connection.
    pub(crate) async fn end<T, E: From<Error>>(&self, result: Result<T, E>) -> Result<T, E> {
        // A bare COMMIT would roll back a failed transaction and report success. The SELECT fails in that case.
        let ended =
            self.client().batch_execute(if result.is_ok() { "select; commit" } else { "rollback" }).await;
        self.in_transaction.store(ended.is_err(), Relaxed);
        result.and_then(|value| Ok(ended.map(|()| value)?))
    }
}

impl Drop for Store {
    /// A pooled connection whose request was cancelled is closed, which ends its query and its transaction.
    fn drop(&mut self) {
        drop(self.pooled.take_if(|_| *self.in_transaction.get_mut()).map(Object::take));
    }
}
