use std::process::ExitCode;

use clap::Parser;
use xtask::cache::Cache;
use xtask::command::Run;
use xtask::{arm, chaos, checks, demo, setup};

/// Each command installs what it needs, and says so first.
#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Watch a simulated plant, or your own PLCs, arrive in TimescaleDB
    Demo(demo::Options),
    /// Run all tests, the whole-system ones on a real TimescaleDB
    Test {
        /// Passed on to `cargo test`
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        cargo_args: Vec<String>,
    },
    /// Build the static agent for a 64-bit Raspberry Pi, and print its path
    Arm {
        /// Then run it against real servers under qemu
        #[arg(long)]
        test: bool,
    },
    /// Kill and cut off the real programs at random, then check that every reading is accounted for
    Chaos(chaos::Options),
    /// Check the Python and shell files
    Lint,
    /// Only install what the tests need
    Setup,
}

fn main() -> ExitCode {
    let task = Task::parse();
    let outcome = Cache::locate().and_then(|cache| match task {
        Task::Demo(options) => demo::run(&cache, &options),
        Task::Test { cargo_args } => checks::test_command(&cache, &cargo_args)?.run(),
        Task::Arm { test } => {
            let agent = arm::build(&cache)?;
            println!("{}", agent.display());
            if test { arm::test(&cache, &agent) } else { Ok(()) }
        }
        Task::Chaos(options) => chaos::run(&cache, &options),
        Task::Lint => checks::lint(&cache),
        Task::Setup => setup::for_tests(&cache),
    });
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
