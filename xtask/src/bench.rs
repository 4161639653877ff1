//! `cargo xtask bench`. The measuring itself is `tests/benches/targets`, since it needs the tests' harness.

use std::{env, fs};

use anyhow::{Result, ensure};
use clap::ValueEnum;

use crate::cache::Cache;
use crate::cargo::{cargo, target_dir};
use crate::command::Run;
use crate::cross::{Features, Target};
use crate::setup::system::{self, Need};
use crate::setup::{self, peers};

/// Variables with their sizes in bytes.
pub const ARM_AGENT: &str = "GAPLESS_BENCH_ARM_AGENT";
pub const SMALLEST_ARM_AGENT: &str = "GAPLESS_BENCH_SMALLEST_ARM_AGENT";
/// The variable with the path of the static agent, as the packages for this machine have it.
pub const PACKAGED_AGENT: &str = "GAPLESS_BENCH_PACKAGED_AGENT";

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum Part {
    /// The aarch64 agent's size
    Size,
    /// The agent's CPU, memory and bytes
    Polling,
    /// The same for the static agent of the packages
    Packaged,
    /// The agent's CPU and memory with S7, OPC UA and EtherNet/IP
    Protocols,
    /// From a PLC to a row, and to an alarm's subscriber
    Latency,
    /// One device at 1 ms
    Fast,
    /// The most that one ingester stores
    Ingest,
    /// Pushed JSON, and the replay of a wide CSV
    Records,
    /// Counting NaNs
    Nan,
    /// Catching up after an outage
    Backlog,
    /// The agent's memory with 1 GiB spooled
    Spool,
    /// Ten times the tags, and the devices
    Growth,
    /// 10, 100 and 1,000 gateways
    Fleet,
    /// Queries on ten years of history, against one month
    Age,
}

#[derive(clap::Parser)]
pub struct Options {
    /// [default: all]
    parts: Vec<Part>,
    /// Measure for a tenth of the time, and with a tenth of each backlog. These figures are not the targets'
    #[arg(long)]
    pub quick: bool,
    /// With `polling`, measure Node-RED, ThingsBoard Gateway and collectd too
    #[arg(long)]
    pub peers: bool,
    /// With `fleet`, measure this many gateways instead
    #[arg(long, value_name = "N")]
    pub gateways: Option<u64>,
}

impl Options {
    pub fn parts(&self) -> Vec<Part> {
        if self.parts.is_empty() { Part::value_variants().into() } else { self.parts.clone() }
    }
}

pub fn run(cache: &Cache, options: &Options) -> Result<()> {
    ensure!(!options.peers || options.parts().contains(&Part::Polling), "--peers needs the part `polling`");
    setup::for_tests(cache)?;
    setup::exclusively(cache, || system::provide(&[Need::program("ss", "iproute2")]))?;
    if options.peers {
        setup::exclusively(cache, || peers::provide(cache))?;
    }
    let mut bench = cargo();
    if options.parts().contains(&Part::Size) {
        for (variable, features) in [(SMALLEST_ARM_AGENT, Features::None), (ARM_AGENT, Features::Default)] {
            let agent = Target::AARCH64_STATIC.build(cache, "edge-agent", true, features)?;
            bench.env(variable, fs::metadata(agent)?.len().to_string());
        }
    }
    if options.parts().contains(&Part::Packaged) {
        let target =
            if cfg!(target_arch = "aarch64") { Target::AARCH64_STATIC } else { Target::X86_64_STATIC };
        bench.env(PACKAGED_AGENT, target.build(cache, "edge-agent", true, Features::Default)?);
    }
    if env::var_os("GAPLESS_PROGRAMS").is_none() {
        // Alone, as `cargo install` builds it: beside the ingester its dependencies would get more features.
        cargo().args(["build", "--release", "--package", "edge-agent"]).run()?;
        cargo()
            .args(["build", "--release", "--workspace", "--bin", "cloud-ingest", "--bench", "targets"])
            .run()?;
        bench.env("GAPLESS_PROGRAMS", target_dir()?.join("release"));
    }
    bench.args(["bench", "--workspace", "--bench", "targets", "--"]).args(env::args_os().skip(2)).run()
}
