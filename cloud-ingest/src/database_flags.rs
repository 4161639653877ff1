//! The flags that say which database to use, and opening it.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;
use clap::Args;

use crate::database::Database;
use crate::error::mistake;
use crate::postgres::Private;

#[derive(Args)]
#[command(next_help_heading = "Database")]
pub(crate) struct DatabaseFlags {
    /// A PostgreSQL server, best with TimescaleDB: postgres://USER:PASSWORD@HOST/NAME?sslmode=…
    #[arg(long, global = true, env = "GAPLESS_DATABASE", value_name = "URL", hide_env_values = true)]
    database: Option<String>,
    /// Without --database: where a private PostgreSQL lives [default: gapless-ingest in /var/lib or ~/.local/share]
    #[arg(long, global = true, env = "GAPLESS_DATA_DIR", value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// Keep the server's secret key in this file instead of the database. A missing file is created, unless an ingester already has one
    #[arg(long, global = true, env = "GAPLESS_KEY_FILE", value_name = "FILE")]
    pub key_file: Option<PathBuf>,
}

pub(crate) struct Opened {
    pub database: Database,
    /// The private server stops when the last process that uses it has dropped this.
    pub private: Option<Arc<Private>>,
}

impl DatabaseFlags {
    pub(crate) fn is_private(&self) -> bool {
        self.database.is_none()
    }

    pub(crate) fn open(&self) -> Result<Opened> {
        if let Some(url) = &self.database {
            let database =
                Database::parse(url).map_err(|error| mistake(format!("{error:#}"), "see --database"))?;
            return Ok(Opened { database, private: None });
        }
        let home = std::env::home_dir().filter(|_| !rustix::process::geteuid().is_root());
        let default = home.map_or("/var/lib".into(), |home| home.join(".local/share")).join("gapless-ingest");
        let private = Private::open(self.data_dir.as_ref().unwrap_or(&default))?;
        Ok(Opened { database: private.database(), private: Some(private.into()) })
    }
}
