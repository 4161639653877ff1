use std::process::ExitCode;

use clap::Parser;
use xtask::cache::Cache;
use xtask::{checks, setup};

/// Each command installs what it needs, and says so first.
#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Run all tests, the whole-system ones on a real TimescaleDB
    Test {
        /// Passed on to `cargo test`
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        cargo_args: Vec<String>,
    },
    /// Check the Python and shell files
    Lint,
    /// Only install what the tests need
    Setup,
}

fn main() -> ExitCode {
    let task = Task::parse();
    let outcome = Cache::locate().and_then(|cache| match task {
        Task::Test { cargo_args } => checks::test(&cache, &cargo_args),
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
