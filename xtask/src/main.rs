use std::process::ExitCode;

use clap::Parser;
use xtask::cache::Cache;
use xtask::{arm, chaos, checks, demo, dist, image, packages, setup};

/// Each command installs what it needs, and says so first.
#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Watch a simulated plant, or your own PLCs, arrive in TimescaleDB
    Demo(demo::Options),
    /// Run all tests, the whole-system ones on a real TimescaleDB
    Test {
        /// Passed on to `cargo nextest run`
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        cargo_args: Vec<String>,
    },
    /// Build tarballs and Debian packages, with checksums, in target/dist
    Dist(dist::Options),
    /// Add the agent and a token to Raspberry Pi OS, so that it enrols at its first boot
    Image(image::Options),
    /// Test the packages, the first boot and the deployment files. This needs root
    Packages(packages::Options),
    /// Test the 64-bit and the 32-bit ARM agent under qemu
    Arm(arm::Options),
    /// Kill and cut off the real programs at random, then check that every reading is accounted for
    Chaos(chaos::Options),
    /// Measure the optimised programs against the targets of docs/performance.md
    Bench(xtask::bench::Options),
    /// Trace the optimised agent, and rewrite the list of functions that the linker keeps together
    CodeOrder,
    /// Check the Python, JavaScript and shell files, the imports between modules, and the licences of all crates
    Lint,
    /// Only install what the tests need
    Setup,
}

fn main() -> ExitCode {
    let task = Task::parse();
    let outcome = Cache::locate().and_then(|cache| match task {
        Task::Demo(options) => demo::run(&cache, &options),
        Task::Test { cargo_args } => checks::test(&cache, &cargo_args),
        Task::Dist(options) => dist::run(&cache, &options),
        Task::Image(options) => image::run(&cache, &options),
        Task::Packages(options) => packages::run(&cache, &options),
        Task::Arm(options) => arm::run(&cache, &options),
        Task::Chaos(options) => chaos::run(&cache, &options),
        Task::Bench(options) => xtask::bench::run(&cache, &options),
        Task::CodeOrder => xtask::code_order::run(&cache),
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
