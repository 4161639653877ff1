//! `cargo xtask demo`: PLCs, an agent, an ingester and TimescaleDB, all gone again when it ends.

mod build;
mod config;
mod examples;
mod report;
mod service;
mod uplink;

use std::net::{SocketAddr, TcpListener};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use anyhow::{Context, Result, bail};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use crate::cache::Cache;
use crate::command::Run;
use crate::{cargo, setup};
pub use config::Devices;
use examples::{Example, Gateway, World};
use report::Report;
use service::Service;
use uplink::Uplink;

const TIME_TO_START: Duration = Duration::from_secs(180);
const POLL: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
pub struct Options {
    /// A folder under examples/, in place of the small plant
    #[arg(conflicts_with = "config")]
    example: Option<Example>,
    /// End by itself, this long after the first readings have arrived
    #[arg(long, value_name = "N")]
    seconds: Option<u64>,
    /// Read the [[device]] tables of this file instead of the simulated plant
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

pub fn run(cache: &Cache, options: &Options) -> Result<()> {
    let file = options.config.clone().unwrap_or_else(|| cargo::workspace().join("examples/plant.toml"));
    let devices = Devices::load(&file)?;
    let demo = Demo {
        programs: build::with_set_up(cache, options.config.is_some())?,
        postgresql: setup::timescale::find(cache).context("TimescaleDB is missing")?,
        // Debian 13 keeps /tmp in memory, and a data_dir there raises an alarm.
        folder: tempfile::Builder::new()
            .prefix("gapless-demo-")
            .tempdir_in(std::env::var_os("TMPDIR").unwrap_or("/var/tmp".into()))?,
        interrupted: Arc::default(),
    };
    for signal in [SIGINT, SIGTERM, SIGHUP] {
        signal_hook::flag::register(signal, demo.interrupted.clone())?;
    }
    match demo.play(devices, &file, options) {
        Err(error) if error.is::<Interrupted>() => Ok(()),
        outcome => outcome,
    }
}

#[derive(Debug, thiserror::Error)]
#[error("interrupted")]
struct Interrupted;

struct Demo {
    programs: PathBuf,
    postgresql: PathBuf,
    folder: tempfile::TempDir,
    interrupted: Arc<AtomicBool>,
}

impl Demo {
    fn play(&self, mut devices: Devices, file: &Path, options: &Options) -> Result<()> {
        let folder = self.folder.path();
        let is_small_plant = options.config.is_none() && options.example.is_none();
        let _plant = is_small_plant.then(|| self.simulate(&mut devices)).transpose()?;
        if options.example.is_none() {
            devices.write_config(&folder.join("agent.toml"), None)?;
            self.try_devices(&folder.join("agent.toml"), file)?;
        }

        let (mut ingester, mqtt, http) = self.start_ingester()?;
        let psql_line =
            ingester.log().lines().find_map(|line| Some(line[line.find("PGPASSFILE=")?..].to_owned()));
        let psql_line = psql_line.context("the ingester did not say how to reach its database")?;
        let mut report = Report::new(psql_line.clone())?;
        // Only now, so that the ports that an example finds free are taken at once.
        let (gateways, world) = match options.example {
            Some(example) => example.set_up(folder)?,
            None => (vec![Gateway::of(devices)], World::Still),
        };

        eprintln!(
            "Starting {}; the logs are in {}",
            if gateways.len() > 1 { "the agents" } else { "the agent" },
            folder.display()
        );
        let uplink = Uplink::to(mqtt)?;
        let agents: Vec<_> = gateways
            .iter()
            .map(|gateway| self.start_agent(gateway, uplink.address))
            .collect::<Result<_>>()?;
        let mut agents: Vec<Service> = agents.into_iter().flatten().collect();
        let (started, mut steps) = (Instant::now(), 0);
        let mut go_on = || {
            if started.elapsed().as_secs() >= steps as u64 {
                world.step(steps);
                steps += 1;
            }
            agents.iter_mut().try_for_each(Service::check)
        };
        self.wait_for(&mut ingester, "the first readings", |_| go_on().and_then(|()| report.has_anything()))?;
        println!(
            "\nLook for yourself, in another terminal. Here, Enter cuts and restores the uplink; Ctrl-C ends the demo and deletes its data.\n"
        );
        for Gateway { tenant, .. } in &gateways {
            let key = self.ingest(&["key", "create", "--admin", "--tenant", tenant]).read()?;
            println!("  The console of {tenant}: http://{http}/#/overview?key={key}\n");
        }
        println!("  {psql_line}");
        println!("  SELECT * FROM gapless.readings ORDER BY time DESC LIMIT 20;\n");
        if matches!(world, World::Plant(_)) {
            println!("  {}\n", self.subscribe_line(mqtt, &report)?);
        }

        let (began, limit) = (Instant::now(), options.seconds.map_or(Duration::MAX, Duration::from_secs));
        while !self.interrupted.load(Ordering::Relaxed) && began.elapsed() < limit {
            go_on()?;
            ingester.check()?;
            if let Some(news) = uplink.switch() {
                report.say(news);
            }
            report.refresh()?;
            thread::sleep(POLL);
        }
        agents.iter_mut().try_for_each(Service::stop)?;
        report.summarise()?;
        ingester.stop()
    }

    /// A command that prints the alarms as they come.
    fn subscribe_line(&self, mqtt: SocketAddr, report: &Report) -> Result<String> {
        let (authority, key) = (self.folder.path().join("ca.pem"), self.ingest(&["key", "create"]).read()?);
        fs::write(&authority, report.authority()?)?;
        let server = format!("-h {} -p {} --cafile '{}'", mqtt.ip(), mqtt.port(), authority.display());
        Ok(format!("mosquitto_sub {server} -u any -P {key} -t 'gapless/+/alarms/#' -v"))
    }

    /// A replay is run to its end, and leaves no agent.
    fn start_agent(&self, gateway: &Gateway, mqtt: SocketAddr) -> Result<Option<Service>> {
        let folder = self.folder.path().join(gateway.tenant);
        fs::create_dir(&folder)?;
        let token = self.create_token(mqtt).args(["--tenant", gateway.tenant]).read()?;
        gateway.devices.write_config(&folder.join("agent.toml"), Some(&token))?;
        let mut agent = self.program("edge-agent");
        agent.env("GAPLESS_CONFIG", folder.join("agent.toml"));
        match &gateway.replay {
            Some((device, files)) => {
                println!("\n{}", agent.args(["replay", "--device", device]).args(files).read()?)
            }
            None => return Service::start(agent.arg("run"), &folder).map(Some),
        }
        Ok(None)
    }

    /// Starts the simulator on free ports, and points `devices` at them.
    fn simulate(&self, devices: &mut Devices) -> Result<Service> {
        eprintln!("Starting a simulated plant: a Modbus press with a flaky sensor, and an S7 filler");
        let mut plant = self.start(self.program("plc-sim").args(["--modbus=1", "--s7=1"]))?;
        self.wait_for(&mut plant, "the simulator", |plant| Ok(plant.log().contains("# ready")))?;
        devices.take_urls_from(Devices::parse(&plant.log(), self.folder.path())?)?;
        Ok(plant)
    }

    /// A wrong file ends the demo. A device that does not answer is worth seeing: it becomes a gap.
    fn try_devices(&self, config: &Path, original: &Path) -> Result<()> {
        let run = |command, config: &Path| {
            self.program("edge-agent").args([command, "--config"]).arg(config).output()
        };
        let first_scan = run("read", config)?;
        match first_scan.status.code() {
            Some(0) => {}
            Some(1) => {
                eprintln!("Not all tags can be read:\n{}", String::from_utf8_lossy(&first_scan.stdout))
            }
            // The user's own file has the same mistakes, under the line numbers that they know.
            _ => match run("check", original)? {
                checked if checked.status.success() => {
                    bail!("{}", String::from_utf8_lossy(&first_scan.stderr))
                }
                checked => bail!(
                    "the devices are not valid\n{}",
                    String::from_utf8_lossy(&checked.stderr).trim_end()
                ),
            },
        }
        Ok(())
    }

    /// Returns its MQTT and HTTP addresses with it.
    fn start_ingester(&self) -> Result<(Service, SocketAddr, SocketAddr)> {
        eprintln!("Starting the ingester and its TimescaleDB");
        let listeners = [(); 3].map(|()| TcpListener::bind("127.0.0.1:0"));
        let [mqtt, grpc, http] = listeners.map(|listener| listener?.local_addr());
        let (mqtt, grpc, http) = (mqtt?, grpc?, http?);
        let serve =
            ["serve", &format!("--mqtt={mqtt}"), &format!("--grpc={grpc}"), &format!("--http={http}")];
        let mut ingester = self.start(&mut self.ingest(&serve))?;
        // An ingester that dies leaves its PostgreSQL running, and any other command adopts and stops that.
        ingester.after_failure(self.create_token(mqtt));
        self.wait_for(&mut ingester, "the ingester", |_| Ok(is_ready(http)))?;
        Ok((ingester, mqtt, http))
    }

    fn ingest(&self, args: &[&str]) -> Command {
        let mut command = self.program("cloud-ingest");
        command.args(args).arg("--data-dir").arg(self.folder.path().join("cloud"));
        command
    }

    fn create_token(&self, mqtt: SocketAddr) -> Command {
        self.ingest(&["token", "create", "--url", &format!("mqtts://{mqtt}")])
    }

    fn program(&self, name: &str) -> Command {
        let mut command = Command::new(self.programs.join(name));
        // GAPLESS_DATABASE, say, would send the demo's data to a real server.
        for (name, _) in env::vars_os().filter(|(name, _)| name.to_string_lossy().starts_with("GAPLESS_")) {
            command.env_remove(name);
        }
        // Out of the reach of Ctrl-C, so that we can stop them in order.
        command.process_group(0).env("GAPLESS_PG_BIN", &self.postgresql);
        command
    }

    fn start(&self, command: &mut Command) -> Result<Service> {
        Service::start(command, self.folder.path())
    }

    fn wait_for(
        &self,
        service: &mut Service,
        what: &str,
        mut done: impl FnMut(&Service) -> Result<bool>,
    ) -> Result<()> {
        let began = Instant::now();
        while !done(service)? {
            service.check()?;
            if self.interrupted.load(Ordering::Relaxed) {
                bail!(Interrupted);
            }
            if began.elapsed() > TIME_TO_START {
                bail!("waited {} s in vain for {what}:\n{}", TIME_TO_START.as_secs(), service.log());
            }
            thread::sleep(POLL);
        }
        Ok(())
    }
}

fn is_ready(http: SocketAddr) -> bool {
    let config = ureq::Agent::config_builder().proxy(None).timeout_global(Some(Duration::from_secs(5)));
    config.build().new_agent().get(format!("http://{http}/readyz")).call().is_ok()
}
