//! `edge-agent`, with a configuration and a data folder of its own.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs;
use std::path::PathBuf;
use std::process::Command;

use serde_json::Value;

use crate::database::Database;
use crate::ingester::Ingester;
use crate::process::{Finished, Process, Signal, Starts, run};
use crate::programs::{program, without_our_flags};
use crate::scratch::scratch;

/// Each change is written to the configuration file at once, and counts from the next start or SIGHUP.
pub struct Agent {
    folder: PathBuf,
    settings: BTreeMap<String, String>,
    devices: String,
    program: Option<PathBuf>,
    wrapper: Vec<String>,
    environment: BTreeMap<String, String>,
    starts: Starts,
}

impl Agent {
    /// A running agent that enrols with `ingester` over MQTT.
    pub fn run(ingester: &Ingester, devices: &str) -> Self {
        let mut agent = Self::new(devices);
        agent.set("uplink.token", ingester.token()).start();
        agent
    }

    /// Not started yet. `devices` is TOML: the `[[device]]` tables and their like.
    pub fn new(devices: &str) -> Self {
        let mut agent = Self {
            folder: scratch("agent"),
            settings: BTreeMap::new(),
            devices: devices.to_owned(),
            program: None,
            wrapper: Vec::new(),
            environment: BTreeMap::new(),
            starts: Starts::default(),
        };
        let data_dir = agent.data_dir().display().to_string();
        agent.set("gateway.name", "line-1").set("gateway.data_dir", data_dir);
        agent
    }

    /// One setting, as in `set("spool.max_size", "8 MiB")`.
    pub fn set(&mut self, key: &str, value: impl Into<Value>) -> &mut Self {
        // JSON's strings, numbers and lists are TOML's too.
        self.settings.insert(key.to_owned(), value.into().to_string());
        self.write_config()
    }

    pub fn set_devices(&mut self, devices: &str) -> &mut Self {
        self.devices = devices.to_owned();
        self.write_config()
    }

    /// A command to run it under, such as `["faketime", "2001-01-01"]`. Empty for none.
    pub fn wrap_in(&mut self, wrapper: &[&str]) -> &mut Self {
        self.wrapper = wrapper.iter().map(|&word| word.to_owned()).collect();
        self
    }

    /// Another build of the agent, or `None` for this one.
    pub fn set_program(&mut self, program: Option<PathBuf>) -> &mut Self {
        self.program = program;
        self
    }

    pub fn env(&mut self, name: &str, value: &str) -> &mut Self {
        self.environment.insert(name.to_owned(), value.to_owned());
        self
    }

    fn write_config(&mut self) -> &mut Self {
        let (mut text, mut current) = (String::new(), "");
        for (key, value) in &self.settings {
            let (table, key) = key.split_once('.').expect("a setting is named table.key");
            if std::mem::replace(&mut current, table) != table {
                text += &format!("[{table}]\n");
            }
            text += &format!("{key} = {value}\n");
        }
        fs::write(self.config(), format!("{text}\n{}\n", self.devices)).unwrap();
        self
    }

    pub fn config(&self) -> PathBuf {
        self.folder.join("agent.toml")
    }

    pub fn data_dir(&self) -> PathBuf {
        self.folder.join("data")
    }

    pub fn start(&mut self) {
        let mut command = self.prepare(&["run"]);
        self.starts.start(&mut command);
    }

    /// Signals the agent itself, also under a wrapper.
    pub fn signal(&self, signal: Signal) {
        self.process().signal_innermost(signal);
    }

    /// Sends SIGTERM and returns the exit code.
    pub fn stop(&self) -> i32 {
        self.signal(Signal::TERM);
        self.process().wait()
    }

    /// Stops it, and has all that it has read stored. On a busy machine a stop leaves some in the spool.
    #[track_caller]
    pub fn stop_and_deliver(&mut self, database: &Database) {
        let open = "SELECT count(*) FROM gapless_store.lane WHERE NOT finished";
        assert_eq!(self.stop(), 0);
        if database.one::<i64>(open) > 0 {
            self.set_devices("").start();
            database.wait_for(open, ["0"]);
        }
    }

    pub fn kill(&self) {
        self.signal(Signal::KILL);
        self.process().wait();
    }

    pub fn process(&self) -> &Process {
        self.starts.last()
    }

    /// Runs another `edge-agent` command with the same configuration, as in `command(&["read", "--json"])`.
    pub fn command(&self, args: &[&str]) -> Finished {
        run(&mut self.prepare(args))
    }

    fn prepare(&self, args: &[&str]) -> Command {
        let own =
            self.program.clone().map_or_else(|| program("edge-agent").get_program().to_owned(), Into::into);
        let mut words = self.wrapper.iter().map(OsString::from).chain([own]);
        let mut command = without_our_flags(Command::new(words.next().unwrap()));
        command.args(words).args(args).arg("--config").arg(self.config()).envs(&self.environment);
        command
    }
}
