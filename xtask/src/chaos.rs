//! `cargo xtask chaos`. The run itself is a whole-system test, since it needs their harness.

use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::Result;

use crate::cache::Cache;
use crate::checks;
use crate::command::Run;

#[derive(clap::Args)]
pub struct Options {
    /// For how long faults are made, at about one a second
    #[arg(long, value_name = "N", default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..=10_000))]
    minutes: u32,
    /// Draws the same faults again; their timing still varies [default: a new one]
    #[arg(long, value_name = "S")]
    seed: Option<u64>,
}

pub fn run(cache: &Cache, options: &Options) -> Result<()> {
    let seed = options.seed.unwrap_or(SystemTime::now().duration_since(UNIX_EPOCH)?.as_secs());
    let args = ["--test", "system", "chaos::", "--", "--ignored", "--nocapture"].map(String::from);
    let mut test = checks::test_command(cache, &args)?;
    println!("Chaos with --minutes {} --seed {seed}", options.minutes);
    test.env("GAPLESS_CHAOS_MINUTES", options.minutes.to_string())
        .env("GAPLESS_CHAOS_SEED", seed.to_string())
        .run()
}
