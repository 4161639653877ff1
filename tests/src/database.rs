//! A database for one test, and ways to look into it.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Mutex;
use std::{env, fs, thread};

use anyhow::Result;
use tokio_postgres::types::FromSqlOwned;
use tokio_postgres::{Client, Row, SimpleQueryMessage};

use crate::postgres::{Postgres, shared_server, timescale_bin};
use crate::process::run;
use crate::programs::program;
use crate::scratch::scratch;
use crate::shared;
use crate::wait::block_on;

pub struct Database {
    server: String,
    name: String,
    session: Session,
}

impl Database {
    /// A database with the current schema and no data, on the TimescaleDB that all tests share.
    pub fn fresh() -> Self {
        // A template would be left behind on someone else's server, so there the ingester migrates each database.
        if env::var_os("GAPLESS_TEST_DATABASE").is_some() {
            return Self::empty();
        }
        let server = shared_server();
        let folder = shared::once("template", |folder| {
            let template = Self::create(&server);
            // Each command creates the schema in an empty database.
            run(program("cloud-ingest").args(["key", "list", "--database", template.url()])).ok();
            fs::write(folder.join("name"), &template.name).unwrap();
        });
        Self::create_with(&server, &fs::read_to_string(folder.join("name")).unwrap())
    }

    /// A database without a schema, on the shared TimescaleDB or on `GAPLESS_TEST_DATABASE`.
    pub fn empty() -> Self {
        Self::create(&env::var("GAPLESS_TEST_DATABASE").unwrap_or_else(|_| shared_server()))
    }

    pub(crate) fn create(server: &str) -> Self {
        // A database cannot be copied while someone is connected to it, and nobody can connect to template0.
        Self::create_with(server, "template0")
    }

    /// `template` may be followed by further options of `CREATE DATABASE`.
    pub(crate) fn create_with(server: &str, template: &str) -> Self {
        let name = format!("gapless_test_{:016x}", fastrand::u64(..));
        Session::to(server).execute(&format!("CREATE DATABASE {name} TEMPLATE {template}")).unwrap();
        Self { session: Session::to(&with(server, "dbname", &name)), server: server.to_owned(), name }
    }

    /// For `--database`.
    pub fn url(&self) -> &str {
        &self.session.url
    }

    /// The same database, reached through a [`crate::Link`].
    pub fn url_through(&self, address: SocketAddr) -> String {
        with(&with(self.url(), "host", &address.ip().to_string()), "port", &address.port().to_string())
    }

    /// The same database, on whichever of these servers is the primary.
    pub fn on_any_of(&self, servers: &[&Postgres]) -> Self {
        let hosts: Vec<_> = servers.iter().map(|server| server.address().to_string()).collect();
        let url =
            format!("postgresql://postgres:{}@{}/{}", servers[0].password(), hosts.join(","), self.name);
        Self { server: self.server.clone(), name: self.name.clone(), session: Session::to(&url) }
    }

    /// The same database on a connection of its own, as for a transaction that stays open.
    pub fn session(&self) -> Self {
        // With no server, dropping it drops no database.
        Self { server: String::new(), name: self.name.clone(), session: Session::to(self.url()) }
    }

    /// Runs one or more statements.
    #[track_caller]
    pub fn execute(&self, sql: &str) {
        expect(sql, self.session.execute(sql));
    }

    #[track_caller]
    pub fn rows(&self, sql: &str) -> Vec<Row> {
        expect(sql, self.session.ask(async |client| client.query(sql, &[]).await))
    }

    /// The first value of each row.
    #[track_caller]
    pub fn column<T: FromSqlOwned>(&self, sql: &str) -> Vec<T> {
        self.rows(sql).iter().map(|row| row.get(0)).collect()
    }

    /// The first value of the only row.
    #[track_caller]
    pub fn one<T: FromSqlOwned>(&self, sql: &str) -> T {
        expect(sql, self.session.ask(async |client| client.query_one(sql, &[]).await)).get(0)
    }

    /// Counts what follows `FROM`, as in `count("gapless.readings WHERE tag = 'level'")`.
    #[track_caller]
    pub fn count(&self, from: &str) -> i64 {
        self.one(&format!("SELECT count(*) FROM {from}"))
    }

    /// Each row as text, as `psql -At` prints it: `level|1.5|good`.
    #[track_caller]
    pub fn lines(&self, sql: &str) -> Vec<String> {
        let line = |message: &SimpleQueryMessage| {
            let SimpleQueryMessage::Row(row) = message else { return None };
            Some((0..row.len()).map(|index| row.get(index).unwrap_or("")).collect::<Vec<_>>().join("|"))
        };
        expect(sql, self.session.ask(async |client| client.simple_query(sql).await))
            .iter()
            .filter_map(line)
            .collect()
    }

    /// Until the query gives these [`lines`](Self::lines).
    #[track_caller]
    pub fn wait_for<const N: usize>(&self, sql: &str, expected: [&str; N]) {
        crate::wait::eventually_eq(sql, || self.lines(sql), expected);
    }

    /// Saves it with `pg_dump`.
    pub fn dump(&self) -> PathBuf {
        let file = scratch("dump").join("dump");
        let mut dump = Command::new(timescale_bin().join("pg_dump"));
        run(dump.args(["--format=custom", "--dbname", self.url(), "--file"]).arg(&file)).ok();
        file
    }

    /// Drops it, with its sessions, and makes it again from a dump, as TimescaleDB's manual says.
    pub fn restore(&self, dump: &Path) {
        let (name, server) = (&self.name, Session::to(&self.server));
        let timescale = self.count("pg_extension WHERE extname = 'timescaledb'") == 1;
        // Under another name until it is whole, so that no ingester migrates it half-way.
        let restored = Self::create(&self.server);
        if timescale {
            restored.execute("CREATE EXTENSION timescaledb; SELECT timescaledb_pre_restore()");
        }
        let mut restore = Command::new(timescale_bin().join("pg_restore"));
        run(restore.args(["--exit-on-error", "--dbname", restored.url()]).arg(dump)).ok();
        server.execute(&format!("DROP DATABASE {name} WITH (FORCE)")).unwrap();
        let end_sessions = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname";
        let from = &restored.name;
        server
            .execute(&format!("{end_sessions} = '{from}'; ALTER DATABASE {from} RENAME TO {name}"))
            .unwrap();
        if timescale {
            self.execute("SELECT timescaledb_post_restore()");
        }
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        // Our own servers go as a whole, and dropping a database costs them a checkpoint.
        if env::var("GAPLESS_TEST_DATABASE").is_ok_and(|server| server == self.server) && !thread::panicking()
        {
            let _ = Session::to(&self.server).execute(&format!("DROP DATABASE {} WITH (FORCE)", self.name));
        }
    }
}

/// A connection that is made again after the server was down.
struct Session {
    url: String,
    client: Mutex<Option<Client>>,
}

impl Session {
    fn to(url: &str) -> Self {
        Self { url: url.to_owned(), client: Mutex::new(None) }
    }

    fn execute(&self, sql: &str) -> Result<()> {
        self.ask(async |client| client.batch_execute(sql).await)
    }

    fn ask<T>(&self, question: impl AsyncFnOnce(&Client) -> Result<T, tokio_postgres::Error>) -> Result<T> {
        let mut slot = self.client.lock().unwrap();
        let asking = async {
            let client = match slot.take() {
                Some(client) if client.check_connection().await.is_ok() => client,
                _ => cloud_ingest::database::Database::parse(&self.url)?.connect().await?,
            };
            Ok(question(slot.insert(client)).await?)
        };
        block_on(asking)
    }
}

#[track_caller]
fn expect<T>(sql: &str, answer: Result<T>) -> T {
    match answer {
        Ok(answer) => answer,
        Err(error) => panic!("{error:#}\nin: {sql}"),
    }
}

/// Overrides one setting, in either form of connection string.
fn with(url: &str, key: &str, value: &str) -> String {
    let separator = match (url.contains("://"), url.contains('?')) {
        (true, true) => '&',
        (true, false) => '?',
        (false, _) => ' ',
    };
    format!("{url}{separator}{key}={value}")
}
