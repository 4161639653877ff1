//! `alarms`: lists them, and acknowledges or shelves one.

use anyhow::{Result, ensure};

use super::scope::Scope;
use super::shared::{actor, print_rows};
use crate::notify::shelving::{shelve, unshelve};
use crate::store::{Params, Store, alarms, listings};

#[derive(clap::Args)]
pub(crate) struct Options {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    scope: Scope,
    /// How many to show: the open ones first, then the newest
    #[arg(long, env = "GAPLESS_LAST", value_name = "N", default_value_t = 50)]
    last: u32,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Record that somebody has seen an alarm
    #[command(alias = "ack")]
    Acknowledge { id: i64 },
    /// Keep an alarm from all channels for a while, however often it is raised
    Shelve {
        id: i64,
        /// Such as 8h, and at most 90d
        #[arg(long = "for", value_name = "SPAN")]
        span: String,
        #[arg(long)]
        why: String,
    },
    /// Let a shelved alarm reach the channels again
    Unshelve { id: i64 },
}

impl Command {
    async fn run(self, store: &Store, tenant: Option<&str>) -> Result<()> {
        let actor = &actor();
        match self {
            Self::Acknowledge { id } => {
                ensure!(alarms::acknowledge(store, tenant, id, actor).await?, "there is no alarm {id}")
            }
            Self::Shelve { id, span, why } => {
                ensure!(shelve(store, actor, tenant, id, &span, &why).await?, "there is no alarm {id}")
            }
            Self::Unshelve { id } => {
                ensure!(unshelve(store, actor, tenant, id).await?, "alarm {id} is not shelved")
            }
        }
        Ok(())
    }
}

impl Options {
    pub(crate) async fn run(self, store: &Store) -> Result<()> {
        let (scope, tenant) = (&self.scope, self.scope.tenant.as_deref());
        if let Some(command) = self.command {
            crate::auth::tenants::must_exist(store, tenant).await?;
            return store.durably(command.run(store, tenant)).await;
        }
        let (since, until) = scope.span(store).await?;
        let params: Params = &[&since, &until, &tenant, &scope.gateway, &scope.device, &i64::from(self.last)];
        let rows = store.list(listings::ALARMS, params).await?;
        if rows.is_empty() {
            eprintln!("No alarms.");
            return Ok(());
        }
        #[rustfmt::skip]
        let heading = ["ID", "GATEWAY", "DEVICE", "ALARM", "SEVERITY", "RAISED (UTC)", "CLEARED", "ACKNOWLEDGED BY", "MESSAGE"];
        print_rows(heading, &rows)
    }
}
