//! `tenant` and `fleet delete`.

use anyhow::{Context, Result, ensure};
use gapless_model::output::count;

use super::progress::Progress;
use super::shared::{actor, confirm, print_rows};
use crate::auth::tenants::{must_exist, parse_tenant};
use crate::error::{listed, mistake};
use crate::fleet::removal;
use crate::store::access::tenants;
use crate::store::{self, Store, listings};

#[derive(clap::Subcommand)]
pub(crate) enum Tenant {
    /// List the tenants, and what each has
    List,
    /// Delete a tenant for good, with its gateways, data, configs, users, tokens, keys, roles, channels and audit
    Delete {
        #[arg(value_parser = parse_tenant)]
        name: String,
        /// Do not ask for confirmation
        #[arg(long)]
        yes: bool,
    },
}

impl Tenant {
    pub(crate) async fn run(self, store: &Store) -> Result<()> {
        let Self::Delete { name, yes } = self else {
            let heading = ["TENANT", "GATEWAYS", "TOKENS", "KEYS", "ROLES", "CHANNELS", "CONFIGS", "NOTE"];
            return print_rows(heading, &store.list(listings::TENANTS, &[&tenants(store).await?]).await?);
        };
        must_exist(store, Some(&name)).await?;
        let gateways = store::removal::gateways(store, Some(&name), None).await?;
        println!("This deletes the tenant {name} for good, with:");
        if !gateways.is_empty() {
            let names = Vec::from_iter(gateways.iter().map(|gateway| &gateway.name));
            println!("  {}: {}", count(names.len(), "gateway"), listed(&names));
            println!("  {}", removal::describe(store, &gateways).await?);
        }
        for row in store.list(listings::TENANTS, &[&vec![&name]]).await? {
            let things = (2..).zip(["token", "API key", "SQL role", "channel", "config"]);
            let counted = things.map(|(at, thing)| count(row.get::<_, &str>(at).parse().unwrap_or(0), thing));
            println!("  {}, and its audit", Vec::from_iter(counted).join(", "));
        }
        ensure!(yes || confirm()?, mistake("nothing was deleted", "give --yes to delete it"));
        removal::delete_tenant(store, &actor(), &name, progress()).await?;
        eprintln!("{name} is deleted.");
        Ok(())
    }
}

#[derive(clap::Args)]
pub(crate) struct DeleteGateway {
    name: String,
    /// Do not ask for confirmation
    #[arg(long)]
    yes: bool,
}

impl DeleteGateway {
    pub(crate) async fn run(self, store: &Store, tenant: Option<&str>) -> Result<()> {
        let Self { name, yes } = self;
        let unknown = || format!("no gateway matches {name}; `fleet status` lists them");
        let gateway = removal::find(store, tenant, &name).await?.with_context(unknown)?;
        let extent = removal::describe(store, std::slice::from_ref(&gateway)).await?;
        println!("This deletes the gateway {name} of {} for good: {extent}.", gateway.tenant);
        ensure!(yes || confirm()?, mistake("nothing was deleted", "give --yes to delete it"));
        removal::begin(store, &actor(), &gateway).await?;
        removal::purge(store, &gateway, progress()).await?;
        eprintln!("{name} is deleted. Its key is refused from now on.");
        Ok(())
    }
}

fn progress() -> impl FnMut(&str) {
    let (mut progress, mut portions) = (Progress::on_terminal(), 0);
    move |what| {
        portions += 1;
        progress.show(|| format!("deleting {what}: {} so far", count(portions, "portion")));
    }
}
