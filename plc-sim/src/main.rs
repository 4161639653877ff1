use std::io::{self, Write};
use std::time::Duration;

use anyhow::{Context, bail};
use clap::Parser;
use plc_sim::{Behaviour, Plc, Protocol, Server};

/// Simulated PLCs on loopback. Prints the [[device]] tables that read them, and serves until it is ended.
#[derive(Parser)]
#[command(version)]
struct Options {
    /// The number of Modbus TCP devices
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u16).range(..=1000))]
    modbus: u16,
    /// The number of S7 devices
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u16).range(..=1000))]
    s7: u16,
    /// The first device's port; the others follow it. 0 takes free ones
    #[arg(long, default_value_t = 0, value_parser = clap::value_parser!(u16).range(..=63_000))]
    port: u16,
    /// The period in the printed tables
    #[arg(long, default_value = "1s")]
    every: humantime::Duration,
    /// More f32 signals on each device, for benchmarks
    #[arg(long, default_value_t = 0, value_parser = clap::value_parser!(u16).range(..=16_000))]
    load: u16,
    /// What the first device does, over and over: normal:20s,refuse:5s,silent:5s,slow:5s,nonsense:5s
    #[arg(long, value_delimiter = ',', value_parser = step)]
    script: Vec<Step>,
}

/// No behaviour means that connections are refused.
#[derive(Clone)]
struct Step(Option<Behaviour>, Duration);

fn step(text: &str) -> anyhow::Result<Step> {
    let (name, time) = text.split_once(':').context("write a step as silent:5s")?;
    let behaviour = match name {
        "normal" => Some(Behaviour::Normal),
        "refuse" => None,
        "silent" => Some(Behaviour::Silent),
        "slow" => Some(Behaviour::Delay(Duration::from_millis(1500))),
        "nonsense" => Some(Behaviour::Nonsense),
        _ => bail!("use normal, refuse, silent, slow or nonsense"),
    };
    Ok(Step(behaviour, humantime::parse_duration(time)?.max(Duration::from_millis(1))))
}

fn main() -> anyhow::Result<()> {
    let options = Options::parse();
    let mut devices = Vec::new();
    let mut tables = String::new();
    for (protocol, name, count) in
        [(Protocol::ModbusTcp, "press", options.modbus), (Protocol::S7, "filler", options.s7)]
    {
        for number in 1..=count {
            let plc = Plc::plant();
            plc.add_load(options.load.into());
            let port = if options.port == 0 { 0 } else { options.port + devices.len() as u16 };
            let server = Server::start(protocol, &plc, port)
                .with_context(|| format!("cannot listen on port {port}"))?;
            tables += &server.loaded_config(
                &format!("{name}-{number}"),
                &options.every.to_string(),
                options.load.into(),
            );
            tables += "\n";
            devices.push((plc, server));
        }
    }
    let (plc, server) = devices.first().context("there is no device to simulate")?;
    writeln!(io::stdout(), "{tables}# ready")?;
    for Step(behaviour, time) in options.script.iter().cycle() {
        match behaviour {
            Some(behaviour) => server.accept().map(|()| plc.behave(*behaviour))?,
            None => server.refuse(),
        }
        std::thread::sleep(*time);
    }
    loop {
        std::thread::park();
    }
}
