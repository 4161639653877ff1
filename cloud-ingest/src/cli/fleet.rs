//! `fleet`: its commands, and what they print.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::builder::FalseyValueParser;
use clap::{Args, Subcommand};
use gapless_drivers::Config;
use gapless_model::layout::Labels;
use gapless_model::output::count;
use gapless_proto::release;

use super::shared::{Json, actor, pair, print_lines, print_rows};
use super::variables;
use crate::auth::tenants::{self, parse_tenant};
use crate::error::listed;
use crate::fleet::apply::{self, Effect, Trial};
use crate::fleet::configs::{self, Versions};
use crate::fleet::{gateways, upgrade};
use crate::store::configs::Version;
use crate::store::gateways::Gateway;
use crate::store::{self, Store, listings};

#[derive(Args)]
pub(crate) struct Options {
    /// Only this tenant's gateways [default: the tenant of the gateways that are selected]
    #[arg(long, global = true, env = "GAPLESS_TENANT", value_name = "NAME", value_parser = parse_tenant)]
    tenant: Option<String>,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Show each gateway, and the newest rollout and upgrade
    Status(Json),
    /// Show who changed what
    Audit {
        /// How many of the newest entries to show
        #[arg(long, env = "GAPLESS_LAST", value_name = "N", default_value_t = 100)]
        last: u32,
    },
    #[command(flatten)]
    Remote(super::remote_request::Command),
    #[command(flatten)]
    Change(Change),
    /// Delete a gateway and all its data for good
    Delete(super::removal::DeleteGateway),
    #[command(flatten)]
    Silence(super::history::Silence),
}

#[derive(Subcommand)]
enum Change {
    /// Check a config, show what changes, and store it as a new version
    Apply(Apply),
    /// Undo the newest version on the gateways that have it
    Rollback(To),
    /// Have gateways run another version of the agent, from `release list` or their own package
    Upgrade(Upgrade),
    /// Set variables; an empty value removes one. A gateway that has a config gets it again with the new values
    Set {
        /// A gateway's name, label=value, or all
        #[arg(required_unless_present = "csv", requires = "variables")]
        selector: Option<String>,
        #[arg(value_name = "NAME=VALUE", value_parser = pair)]
        variables: Vec<(String, String)>,
        /// A CSV with a column `gateway`, and one for each variable. An empty cell leaves its variable as it is
        #[arg(long, env = "GAPLESS_CSV", value_name = "FILE", conflicts_with = "selector")]
        csv: Option<PathBuf>,
    },
    /// Set labels; an empty value removes one
    Label {
        /// A gateway's name, label=value, or all
        selector: String,
        #[arg(value_name = "NAME=VALUE", value_parser = pair, required = true)]
        labels: Vec<(String, String)>,
    },
    /// Give a gateway, and all its data, another name
    Rename { old: String, new: String },
    /// Let the newly enrolled gateway NEW take over the name, config and data of OLD, as after replacing its SD card
    Replace { old: String, new: String },
    /// Refuse all further data from a gateway. What it has sent stays
    Revoke { name: String },
}

#[derive(Args)]
struct To {
    /// A gateway's name, label=value (several with commas), or all
    #[arg(long, env = "GAPLESS_TO", value_name = "SELECTOR")]
    to: String,
}

#[derive(Args)]
struct Apply {
    file: PathBuf,
    #[command(flatten)]
    to: To,
    /// Only show what would change
    #[arg(long, env = "GAPLESS_DRY_RUN", value_parser = FalseyValueParser::new())]
    dry_run: bool,
    #[command(flatten)]
    stages: Stages,
}

#[derive(Args)]
struct Upgrade {
    #[arg(value_parser = upgrade::parse_version, required_unless_present = "cancel")]
    version: Option<release::Version>,
    #[command(flatten)]
    to: To,
    /// Take back the upgrades that these gateways have not finished
    #[arg(long, conflicts_with = "version")]
    cancel: bool,
    #[command(flatten)]
    stages: Stages,
}

#[derive(Args)]
struct Stages {
    /// How many gateways get it first, as a trial
    #[arg(long, env = "GAPLESS_FIRST", value_name = "N", default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    first: u32,
    /// How long those must run it without new faults before the rest get it
    #[arg(long, env = "GAPLESS_SOAK", value_name = "SPAN", default_value = "30s", value_parser = humantime::parse_duration)]
    soak: Duration,
    /// Skip the trial, and give it to all gateways now
    #[arg(long, env = "GAPLESS_ALL_AT_ONCE", value_parser = FalseyValueParser::new())]
    all_at_once: bool,
}

impl Stages {
    fn trial(&self) -> Trial {
        if self.all_at_once { Trial::NONE } else { Trial { first: self.first as usize, soak: self.soak } }
    }
}

impl Options {
    pub(crate) async fn run(self, store: &Store) -> Result<()> {
        let tenant = self.tenant.as_deref();
        tenants::must_exist(store, tenant).await?;
        match self.command {
            Command::Status(Json { json }) => super::fleet_status::run(store, tenant, json).await,
            Command::Audit { last } => {
                let rows = store.list(listings::AUDIT, &[&tenant, &i64::from(last)]).await?;
                print_rows(["TIME (UTC)", "TENANT", "WHO", "ACTION", "DETAIL"], &rows)
            }
            Command::Remote(request) => request.run(store, tenant).await,
            Command::Delete(delete) => delete.run(store, tenant).await,
            Command::Silence(silence) => silence.run(store, tenant).await,
            Command::Change(change) => print_lines(&store.with_fleet_lock(change.make(store, tenant)).await?),
        }
    }
}

impl Change {
    /// Returns the text to print once the change is committed.
    async fn make(self, store: &Store, tenant: Option<&str>) -> Result<String> {
        let actor = &actor();
        let known = store::gateways::all(store, tenant).await?;
        let named = |name: &str| gateways::find(&known, name);
        Ok(match self {
            Self::Apply(apply) => apply.make(store, &known).await?,
            Self::Rollback(To { to }) => {
                let targets = gateways::choose(&known, &to)?;
                let done = configs::roll_back(store, actor, &to, &targets).await?;
                let line = |(name, version): &(String, i32)| match version {
                    0 => format!("{name} goes back to having no fleet config\n"),
                    _ => format!("{name} goes back to version {version}\n"),
                };
                done.iter().map(line).collect()
            }
            Self::Upgrade(Upgrade { version, to: To { to }, stages, .. }) => {
                let chosen = gateways::choose(&known, &to)?;
                match version {
                    Some(version) => {
                        upgrade::start(store, actor, &version, (&to, chosen), stages.trial()).await?
                    }
                    None => upgrade::cancel(store, actor, &to, &chosen).await?,
                }
            }
            Self::Set { selector, variables, csv } => {
                let mut changes = Vec::new();
                for (line, name, variables) in csv.map_or(Ok(Vec::new()), |csv| variables::read(&csv))? {
                    let gateway = gateways::find(&known, &name).with_context(|| format!("line {line}"))?;
                    changes.push((gateway, variables));
                }
                for gateway in selector.map_or(Ok(Vec::new()), |to| gateways::choose(&known, &to))? {
                    changes.push((gateway, Labels::from_iter(variables.clone())));
                }
                let (mut versions, mut sent) = (Versions::default(), 0);
                for (gateway, new) in &changes {
                    sent += configs::set_variables(store, &mut versions, actor, gateway, new).await? as usize;
                }
                let changed = count(changes.len(), "gateway");
                format!("set the variables of {changed}; {sent} will get their config again")
            }
            Self::Label { selector, labels } => {
                let (targets, labels) = (gateways::choose(&known, &selector)?, Labels::from_iter(labels));
                for gateway in &targets {
                    gateways::label(store, actor, gateway, &labels).await?;
                }
                format!("labelled {}", count(targets.len(), "gateway"))
            }
            Self::Rename { old, new } => {
                gateways::rename(store, actor, &named(&old)?, &new).await?;
                format!("{old} is now {new}")
            }
            Self::Replace { old, new } => {
                gateways::replace(store, actor, &named(&old)?, &named(&new)?).await?;
                format!("{new} has taken over as {old}; the old key of {old} is revoked")
            }
            Self::Revoke { name } => {
                gateways::revoke(store, actor, &named(&name)?).await?;
                format!("{name} is revoked")
            }
        })
    }
}

impl Apply {
    async fn make(self, store: &Store, known: &[Gateway]) -> Result<String> {
        let targets = gateways::choose(known, &self.to.to)?;
        let read = |variables: &Labels| Config::collect_bundle(&self.file, variables);
        let mut version = Version::collect(&self.to.to, &targets, read)?;
        version.check_all(&targets)?.warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));
        let describe = |Effect { gateways, text, .. }: &Effect| {
            format!("{}: {}\n{text}", listed(gateways), if text.is_empty() { "no change" } else { "" })
        };
        let said = String::from_iter(apply::effects(store, &version, &targets).await?.iter().map(describe));
        if self.dry_run {
            return Ok(said + &format!("valid for {}; nothing is stored", count(targets.len(), "gateway")));
        }
        Ok(said + &apply::apply(store, &actor(), &mut version, targets, self.stages.trial()).await?)
    }
}
