//! The command line. Results go to stdout and all else to stderr.

mod access;
mod alarms;
mod associations;
mod export;
mod fleet;
mod fleet_status;
mod gaps;
mod history;
mod notify;
mod progress;
mod release;
mod remote_request;
mod removal;
mod restore;
mod retention;
mod scope;
mod shared;
mod storage;
mod users;
mod variables;
mod verify;
mod webhooks;

use std::io;
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::{Parser, Subcommand};
use gapless_config::{Diagnostic, Problems};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::database_flags::DatabaseFlags;
use crate::postgres::Private;
use crate::serve;
use crate::store::restore::detect;
use crate::store::{Store, explain, migrate};

/// Writes each reading from Gapless gateways to TimescaleDB exactly once, and manages the gateways.
#[derive(Parser)]
#[command(name = "cloud-ingest", version)]
pub struct Cli {
    #[command(flatten)]
    flags: DatabaseFlags,
    /// How much is logged: off, error, warn, info, debug or trace
    #[arg(long, global = true, env = "GAPLESS_LOG", default_value = "info", value_name = "LEVEL")]
    #[arg(display_order = 100, help_heading = None)]
    log: LevelFilter,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Migrate the database, and store what gateways send
    Serve(Box<serve::Options>),
    /// Manage the tokens with which gateways enrol
    #[command(subcommand)]
    Token(access::Token),
    /// Manage the people who sign in to the console
    #[command(subcommand)]
    User(users::Command),
    /// Manage the keys for the HTTP API
    #[command(subcommand)]
    Key(access::Key),
    /// List or delete tenants
    #[command(subcommand)]
    Tenant(removal::Tenant),
    /// Manage read-only SQL roles that see one tenant
    #[command(subcommand)]
    Role(access::Role),
    /// Replace the key for which gateways encrypt their frames
    #[command(subcommand)]
    ServerKey(access::ServerKey),
    /// After restoring a backup, review the keys, tokens and gateways that it has made valid again
    #[command(subcommand)]
    Restore(restore::Restore),
    /// See and configure gateways
    Fleet(fleet::Options),
    /// Manage the signed agents that `fleet upgrade` can give to gateways
    #[command(subcommand)]
    Release(release::Command),
    /// Show how complete each device's data is, and what is missing and why
    Gaps(gaps::Options),
    /// Count the stored rows again, and check them against the ledger
    Verify(scope::Scope),
    /// Put stored data right: rename, rescale, invalidate or delete it
    History(history::Options),
    /// Show or set how long readings and minute statistics are kept
    #[command(subcommand)]
    Retention(retention::Command),
    /// Show the bytes of each tenant and gateway, their growth, and the days until the disk is full
    Storage(storage::Options),
    /// List alarms, or acknowledge or shelve one
    Alarms(alarms::Options),
    /// Send alarms to mail, Slack, Teams, Discord, PagerDuty or a webhook, and mail reports
    #[command(subcommand)]
    Notify(notify::Command),
    /// Manage the URLs that alarms are POSTed to
    #[command(subcommand)]
    Webhook(webhooks::Webhook),
    /// Find association rules in a file of baskets
    Associations(associations::Options),
    /// Write readings as CSV, xlsx or Parquet
    Export(export::Options),
}

pub fn main() -> ExitCode {
    let cli = Cli::parse();
    tracing_subscriber::fmt()
        .with_max_level(cli.log)
        .with_target(false)
        .with_ansi(false)
        .with_writer(io::stderr)
        .log_internal_errors(false)
        .finish()
        // The MQTT router would log each subscriber and message.
        .with(Targets::new().with_default(cli.log).with_target("rumqttd", LevelFilter::OFF))
        .init();
    let runtime = tokio::runtime::Runtime::new().context("cannot start");
    let Err(error) = runtime.and_then(|runtime| {
        let result = runtime.block_on(run(cli));
        runtime.shutdown_background();
        result
    }) else {
        return ExitCode::SUCCESS;
    };
    if error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe) {
        return ExitCode::SUCCESS;
    }
    eprintln!("error: {}", explain(&error));
    ExitCode::from(if error.is::<Problems>() || error.is::<Diagnostic>() { 2 } else { 1 })
}

async fn run(Cli { flags, command, .. }: Cli) -> Result<()> {
    let command = match command {
        Command::Serve(options) => return serve::run(&flags, *options).await,
        Command::Associations(options) => return options.run(),
        other => other,
    };
    let opened = flags.open()?;
    let (database, folder) = (&opened.database, opened.private.as_deref().and_then(Private::identity));
    let store = &Store::connect(database).await.with_context(|| format!("cannot connect to {database}"))?;
    migrate::create_or_check(store).await?;
    match (detect(store, folder).await, &command) {
        (looked, Command::Restore(_)) => drop(looked?),
        (Ok(Some(restored)), _) => eprintln!("warning: {restored}"),
        // The check writes, and its failure must not stop a read-only session from exporting.
        _ => {}
    }
    match command {
        Command::Serve(_) | Command::Associations(_) => Ok(()),
        Command::Restore(command) => command.run(store).await,
        Command::Token(command) => command.run(store, &flags).await,
        Command::User(command) => command.run(store).await,
        Command::Key(command) => command.run(store).await,
        Command::Tenant(command) => command.run(store).await,
        Command::Role(command) => command.run(store).await,
        Command::ServerKey(command) => command.run(store, &flags).await,
        Command::Fleet(options) => options.run(store).await,
        Command::Release(command) => command.run(store).await,
        Command::Gaps(options) => options.run(store).await,
        Command::Verify(scope) => verify::run(scope, store).await,
        Command::History(options) => options.run(store).await,
        Command::Retention(command) => command.run(store).await,
        Command::Storage(options) => options.run(store, opened.private.as_deref()).await,
        Command::Alarms(options) => options.run(store).await,
        Command::Notify(command) => command.run(store).await,
        Command::Webhook(command) => command.run(store).await,
        Command::Export(options) => options.run(store).await,
    }
}
