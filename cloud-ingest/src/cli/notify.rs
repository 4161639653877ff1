//! `notify`. A URL may hold a secret, so only its scheme, host and port are ever shown.

use std::path::PathBuf;

use anyhow::{Context, Result};

use super::shared::{Tenant, actor, print_rows};
use crate::auth::tenants::must_exist;
use crate::error::{certificates_of_flag, mistake};
use crate::notify::channels;
use crate::notify::settings::Settings;
use crate::store::channels::{ask_for_test, selects_nothing, test_result};
use crate::store::{Store, listings};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Send alarms or reports somewhere from now on
    Add {
        name: String,
        #[command(flatten)]
        target: Target,
        #[command(flatten)]
        settings: Box<Settings>,
    },
    /// Change a channel, and keep what waits for it. A setting that is left out stays as it is: the defaults below are for a flag given as ""
    Change {
        #[command(flatten)]
        channel: Named,
        /// Its new URL, or - to read that from standard input
        url: Option<String>,
        /// The certificate authority (PEM) to check that URL's server with [default: the system's]
        #[arg(long, value_name = "FILE", requires = "url")]
        ca: Option<PathBuf>,
        #[command(flatten)]
        settings: Box<Settings>,
    },
    /// List the channels, each with what it has delivered and its last error
    List(Among),
    /// Have the running ingester send a test, and say whether the service accepted it
    Test(Named),
    /// Remove a channel, and drop what waits for it
    Remove(Named),
}

#[derive(clap::Args)]
pub(crate) struct Target {
    /// mailto:ADDRESS, or an http or https URL. USER:PASSWORD@ in it is sent as basic authentication
    #[arg(env = "GAPLESS_WEBHOOK_URL", hide_env_values = true)]
    url: String,
    #[command(flatten)]
    of: Tenant,
    /// The certificate authority (PEM) to check an https server with [default: the system's]
    #[arg(long, env = "GAPLESS_CA", value_name = "FILE")]
    ca: Option<PathBuf>,
}

#[derive(clap::Args)]
pub(crate) struct Among {
    /// Only among this tenant's channels
    #[arg(long, env = "GAPLESS_TENANT", value_name = "NAME")]
    tenant: Option<String>,
}

#[derive(clap::Args)]
pub(crate) struct Named {
    name: String,
    #[command(flatten)]
    among: Among,
}

impl Target {
    /// Returns the channel's id.
    pub(super) async fn add(&self, store: &Store, name: Option<&str>, settings: &Settings) -> Result<i32> {
        let tenant = self.of.check_new(store).await?;
        let cas = certificates_of_flag("--ca", self.ca.as_deref())?;
        let trusted_cas: &[&[u8]] = &Vec::from_iter(cas.iter().map(AsRef::as_ref));
        let target = channels::Target { url: &self.url, trusted_cas, is_trusted: true };
        store.with_fleet_lock(channels::add(store, &actor(), (tenant, name), target, settings)).await
    }
}

impl Named {
    async fn id(&self, store: &Store) -> Result<i32> {
        let found = channels::find(store, self.among.tenant.as_deref(), &self.name).await?;
        found.ok_or_else(|| mistake(format!("there is no channel {}", self.name), "`notify list` shows them"))
    }
}

async fn confirm(store: &Store, id: i32, done: &str) -> Result<()> {
    eprintln!("The channel is {done}. `notify test` tries it.");
    if selects_nothing(store, id).await? {
        eprintln!("warning: no gateway or device matches its --to yet");
    }
    Ok(())
}

impl Command {
    pub(crate) async fn run(self, store: &Store) -> Result<()> {
        match self {
            Self::Add { name, target, settings } => {
                let id = target.add(store, Some(&name), &settings).await?;
                confirm(store, id, "added").await
            }
            Self::Change { channel, url, ca, settings } => {
                let (id, cas) = (channel.id(store).await?, certificates_of_flag("--ca", ca.as_deref())?);
                let trusted_cas: &[&[u8]] = &Vec::from_iter(cas.iter().map(AsRef::as_ref));
                let url = match url.as_deref() {
                    Some("-") => Some(std::io::stdin().lines().next().context("standard input has no URL")??),
                    _ => url,
                };
                let target =
                    url.as_deref().map(|url| channels::Target { url, trusted_cas, is_trusted: true });
                store.with_fleet_lock(channels::change(store, &actor(), id, target, &settings)).await?;
                confirm(store, id, "changed").await
            }
            Self::List(Among { tenant }) => {
                must_exist(store, tenant.as_deref()).await?;
                let heading = [
                    "TENANT",
                    "NAME",
                    "FORMAT",
                    "TO",
                    "GETS",
                    "DELIVERED",
                    "WAITING",
                    "DROPPED",
                    "LAST ERROR",
                ];
                print_rows(heading, &store.list(listings::CHANNELS, &[&tenant]).await?)
            }
            Self::Test(channel) => {
                let id = channel.id(store).await?;
                let number = ask_for_test(store, id).await?.context("the channel has just been removed")?;
                channels::wait_for_test(|| async { Ok(test_result(store, id, number).await?) }).await?;
                println!("The test was accepted.");
                Ok(())
            }
            Self::Remove(channel) => {
                let id = channel.id(store).await?;
                store.durably(channels::remove(store, &actor(), "notify remove", id)).await
            }
        }
    }
}
