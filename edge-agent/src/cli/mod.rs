//! The command line. Results go to stdout and all else to stderr.

mod allocator;
mod browse;
mod check;
mod costs;
mod doctor;
mod import;
mod probe;
mod progress;
mod read;
mod replay;
mod replay_summary;
mod run;
mod status;
mod tags;

use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, Parser, Subcommand};
use gapless_config::{Diagnostic, Problems};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::SubscriberExt;

/// The exit status when the work failed, and when the usage or the configuration is wrong.
pub const FAILED: u8 = 1;
pub const WRONG_USE: u8 = 2;

/// Polls PLCs and ships every reading to Gapless, or the reason why not. It never writes to a PLC.
#[derive(Parser)]
#[command(name = "edge-agent", version)]
pub struct Cli {
    /// How much is logged: off, error, warn, info, debug or trace
    #[arg(long, global = true, env = "GAPLESS_LOG", default_value = "info", value_name = "LEVEL")]
    log: LevelFilter,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Poll the devices and ship their readings, until SIGTERM. SIGHUP reloads the configuration
    Run(ConfigFile),
    /// Validate a configuration; show the requests of each scan, and what it costs in bytes
    Check(check::Options),
    /// Read every device once and show the values
    Read(read::Options),
    /// Send recorded CSV, XLSX or JSON files with their own times, and end when all is stored
    Replay(replay::Options),
    /// Show the devices, link, spool and clock of the running agent
    Status(status::Options),
    /// Try DNS, port, proxy, TLS, clock, disk and serial ports, and say what is wrong
    Doctor(ConfigFile),
    /// Show the bytes at an address and beside it, as every type and in every order
    Probe(probe::Options),
    /// Ask a device for its tags, and print them as a tag list. Not every protocol can list them
    Browse(browse::Options),
    /// Show a tag list as it is understood
    Tags(tags::Options),
    /// Print another collector's devices as [[device]] tables
    #[command(subcommand)]
    Import(import::Source),
}

#[derive(Args)]
pub struct ConfigFile {
    /// The configuration file
    #[arg(
        long,
        short,
        env = "GAPLESS_CONFIG",
        default_value = "/etc/gapless/agent.toml",
        value_name = "FILE"
    )]
    pub config: PathBuf,
}

pub fn main() -> ExitCode {
    allocator::be_frugal();
    let cli = Cli::parse();
    let log = tracing_subscriber::fmt().with_max_level(cli.log).with_target(false).with_ansi(false);
    // Only our own crates are logged. sled floods the log on a full disk, and the protocol libraries log keys at
    // `trace`.
    let heard = Targets::new().with_targets([("edge_agent", cli.log), ("gapless", cli.log)]);
    let _ = tracing::subscriber::set_global_default(log.with_writer(|| crate::log::Log).finish().with(heard));
    let outcome = match cli.command {
        Command::Run(file) => block_on(run::run(&file.config)),
        Command::Replay(options) => replay::run(&options),
        Command::Status(options) => status::run(&options),
        Command::Doctor(file) => block_on(doctor::run(file)),
        Command::Check(options) => block_on(check::run(options)),
        Command::Read(options) => block_on(read::run(options)),
        Command::Probe(options) => block_on(probe::run(options)),
        Command::Browse(options) => block_on(browse::run(options)),
        Command::Tags(options) => tags::run(options),
        Command::Import(source) => import::run(source),
    };
    outcome.unwrap_or_else(|error| {
        if error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe) {
            return ExitCode::SUCCESS;
        }
        if error.is::<Problems>() {
            eprintln!("{error}");
        } else {
            eprintln!("error: {error:#}");
        }
        ExitCode::from(if error.is::<Problems>() || error.is::<Diagnostic>() { WRONG_USE } else { FAILED })
    })
}

fn block_on(work: impl Future<Output = anyhow::Result<ExitCode>>) -> anyhow::Result<ExitCode> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(work);
    // A name look-up that hangs must not hold up the exit.
    runtime.shutdown_background();
    outcome
}

fn on_a_terminal() -> bool {
    io::stdout().is_terminal()
}
