//! A few connections with a time limit on each statement.

use std::ops::Deref;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use axum::http::StatusCode;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::problem::Problem;
use crate::database::Database;
use crate::store::Store;

const LONGEST_WAIT: Duration = Duration::from_secs(15);

pub struct Pool {
    database: Database,
    statement_timeout: &'static str,
    free: Arc<Semaphore>,
    idle: Arc<Mutex<Vec<Store>>>,
}

/// One that is dropped closes its connection, since it may be in the middle of something.
pub struct Lease {
    store: Store,
    idle: Arc<Mutex<Vec<Store>>>,
    _permit: OwnedSemaphorePermit,
}

impl Pool {
    pub fn new(database: &Database, size: usize, statement_timeout: &'static str) -> Self {
        Self {
            database: database.clone(),
            statement_timeout,
            free: Arc::new(Semaphore::new(size)),
            idle: Arc::default(),
        }
    }

    pub async fn lease(&self) -> Result<Lease, Problem> {
        let permit = tokio::time::timeout(LONGEST_WAIT, self.free.clone().acquire_owned())
            .await
            .ok()
            .and_then(Result::ok);
        let permit = permit.ok_or_else(|| {
            Problem::new(StatusCode::TOO_MANY_REQUESTS, "too many queries are running; try again")
        })?;
        let idle = self.idle.lock().unwrap_or_else(PoisonError::into_inner).pop();
        let store = match idle.filter(|store| !store.client().is_closed()) {
            Some(store) => store,
            None => {
                let store = Store::connect(&self.database).await?;
                // One core each; and the server ends a query whose client has gone.
                let settings = "set max_parallel_workers_per_gather = 0; set client_connection_check_interval = '500ms'; set work_mem = '32MB'";
                store
                    .client()
                    .batch_execute(&format!(
                        "set statement_timeout = '{}'; {settings}",
                        self.statement_timeout
                    ))
                    .await?;
                store
            }
        };
        Ok(Lease { store, idle: self.idle.clone(), _permit: permit })
    }
}

impl Lease {
    pub fn give_back(self) {
        self.idle.lock().unwrap_or_else(PoisonError::into_inner).push(self.store);
    }
}

impl Deref for Lease {
    type Target = Store;

    fn deref(&self) -> &Store {
        &self.store
    }
}
