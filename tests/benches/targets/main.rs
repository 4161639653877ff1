//! What `cargo xtask bench` runs: each target of `docs/performance.md`, on the real programs with TLS.
//! Every part checks what was stored, and panics if that is wrong.

mod age;
mod backlog;
mod cloud;
mod fleet;
mod ingest;
mod latency;
mod nan;
mod peers;
mod plant;
mod polling;
mod protocols;
mod records;
mod table;

use std::time::Duration;

use clap::Parser;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use xtask::bench::{Options, Part};

use crate::table::Table;

pub struct Run {
    options: Options,
    table: Table,
}

impl Run {
    /// A span or a count as the workload has it, or a tenth with `--quick`.
    pub fn scaled(&self, full: u64) -> u64 {
        if self.options.quick { full.div_ceil(10) } else { full }
    }

    pub fn seconds(&self, full: u64) -> Duration {
        Duration::from_secs(self.scaled(full))
    }
}

fn main() {
    let options = Options::parse_from(std::env::args().filter(|arg| arg != "--bench"));
    let files = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files }).unwrap();
    let mut run = Run { options, table: Table::default() };
    for part in run.options.parts() {
        eprintln!("Measuring: {part:?}");
        let before = stolen_and_all();
        match part {
            Part::Size => size(&mut run),
            Part::Polling => polling::cost(&mut run, None),
            Part::Packaged => {
                let agent = std::env::var_os(xtask::bench::PACKAGED_AGENT);
                polling::cost(
                    &mut run,
                    Some(agent.expect("`cargo xtask bench` builds the static agent").into()),
                )
            }
            Part::Protocols => protocols::cost(&mut run),
            Part::Records => records::end_to_end(&mut run),
            Part::Latency => latency::to_the_database(&mut run),
            Part::Fast => latency::fast_polling(&mut run),
            Part::Ingest => ingest::raw(&mut run),
            Part::Nan => nan::validation(&mut run),
            Part::Backlog => backlog::catching_up(&mut run),
            Part::Spool => backlog::a_full_spool(&mut run),
            Part::Growth => polling::growth(&mut run),
            Part::Fleet => fleet::growth(&mut run),
            Part::Age => age::ten_years(&mut run),
        }
        let after = stolen_and_all();
        if part != Part::Size {
            let share = 100.0 * (after.0 - before.0) / (after.1 - before.1);
            run.table.add(format!("{part:?}: the cores' time that the host took"), "%", [share]);
        }
    }
    println!("\n{}", run.table);
}

/// The time for which a virtual machine's cores were kept waiting, and all their time.
fn stolen_and_all() -> (f64, f64) {
    let stat = std::fs::read_to_string("/proc/stat").unwrap();
    let ticks: Vec<f64> =
        stat.split_whitespace().skip(1).take(8).map(|ticks| ticks.parse().unwrap()).collect();
    (ticks[7], ticks.iter().sum())
}

fn size(run: &mut Run) {
    for (variable, name, target) in [
        (xtask::bench::ARM_AGENT, "agent binary, aarch64", 10.0),
        (xtask::bench::SMALLEST_ARM_AGENT, "the same without its cargo features", 6.0),
    ] {
        let bytes = std::env::var(variable).expect("`cargo xtask bench` builds the ARM agents");
        run.table.add(name, "MB", [bytes.parse::<f64>().unwrap() / 1e6]).at_most(target);
    }
}
