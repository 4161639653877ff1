//! A Debian system that boots with systemd, in a container. It needs `cargo xtask packages`.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use xtask::cargo::workspace;
pub use xtask::packages::Debian;

use crate::process::{Finished, Signal, Starts, run};
use crate::programs::{cache, tool};
use crate::scratch::scratch;
use crate::wait::eventually;

/// Machines share the test program's network, which must be one of its own. Gives the cgroup that it is in.
static CGROUP: LazyLock<PathBuf> = LazyLock::new(|| {
    let is_down = run(tool("ip").args(["link", "show", "up"])).ok().is_empty();
    assert!(is_down, "this test needs a network of its own: `cargo xtask packages` runs it");
    run(tool("ip").args(["link", "set", "lo", "up"])).ok();
    let mount = run(tool("findmnt").args(["--first-only", "-n", "-t", "cgroup2", "-o", "TARGET"])).ok();
    let groups = fs::read_to_string("/proc/self/cgroup").unwrap();
    Path::new(&mount).join(groups.lines().find_map(|line| line.strip_prefix("0::/")).unwrap())
});

/// As on a Raspberry Pi: a name, no identity yet, and a user who may `sudo`.
const FILES: [(&str, &str); 5] = [
    // Debian's own database would take the same port on each machine.
    ("etc/postgresql/17/main/start.conf", "manual\n"),
    ("etc/hostname", "raspberrypi\n"),
    ("etc/hosts", "127.0.0.1 localhost raspberrypi ingest.example.com timescaledb\n"),
    ("etc/machine-id", ""),
    ("etc/sudoers.d/pi", "pi ALL=(ALL) NOPASSWD: ALL\n"),
];

pub struct Machine {
    debian: Debian,
    folder: PathBuf,
    cgroup: PathBuf,
    starts: Starts,
    init: Option<String>,
}

impl Machine {
    /// Not booted yet. Make it before any server, as it brings loopback up.
    pub fn new(debian: Debian) -> Self {
        let cgroup = CGROUP.join(format!("gapless-test-{:016x}", fastrand::u64(..)));
        fs::create_dir(&cgroup).unwrap();
        let machine =
            Self { debian, folder: scratch("machine"), cgroup, starts: Starts::default(), init: None };
        for (name, text) in FILES {
            fs::create_dir_all(machine.disk(name).parent().unwrap()).unwrap();
            fs::write(machine.disk(name), text).unwrap();
        }
        machine
    }

    /// Where a file that it has written is, or one that is to be there when it boots.
    pub fn disk(&self, path: &str) -> PathBuf {
        self.folder.join("changes").join(path.trim_start_matches('/'))
    }

    /// Boots it, with the words of `/boot/firmware/cmdline.txt` if it has that. For `settings`, see `boot.sh`.
    pub fn boot(&mut self, settings: &[(&str, &str)]) {
        self.switch_on(settings);
        let process = self.starts.last();
        let children = format!("/proc/{0}/task/{0}/children", process.pid());
        let init = || {
            let pid = fs::read_to_string(&children).ok()?.trim().to_owned();
            Path::new(&format!("/proc/{pid}/root/run/systemd/private")).exists().then_some(pid).filter(
                |pid| fs::read_to_string(format!("/proc/{pid}/comm")).is_ok_and(|name| name == "systemd\n"),
            )
        };
        process.wait_until("systemd runs", || init().is_some());
        self.init = init();
        self.as_root("systemctl is-system-running --wait");
        self.as_root("id pi || useradd --create-home pi").ok();
    }

    /// For a boot that ends in a reboot.
    pub fn boot_until_it_ends(&mut self) {
        self.switch_on(&[]);
        self.starts.last().wait();
    }

    fn switch_on(&mut self, settings: &[(&str, &str)]) {
        let words = fs::read_to_string(self.disk("/boot/firmware/cmdline.txt")).unwrap_or_default();
        let mut boot = Command::new(workspace().join("tests/servers/boot.sh"));
        boot.arg(&self.cgroup).arg(self.debian.root(&cache())).arg(&self.folder);
        self.starts.start(boot.args(words.split_whitespace()).envs(settings.iter().copied()));
    }

    /// Ends all its processes at once. Unlike a real one, it loses nothing that they have written.
    pub fn cut_power(&mut self) {
        self.init = None;
        if self.starts.last().is_running() {
            self.starts.last().signal_group(Signal::KILL);
        }
        self.starts.last().wait();
        let events = self.cgroup.join("cgroup.events");
        eventually("its processes are gone", || fs::read_to_string(&events).unwrap().contains("populated 0"));
    }

    /// Runs shell commands as the user `pi`, in its home, up to the first that fails.
    #[track_caller]
    pub fn shell(&self, script: &str) -> Finished {
        run(&mut self.user_shell(script))
    }

    pub fn user_shell(&self, script: &str) -> Command {
        let mut shell = self.command();
        shell.args(["setpriv", "--reuid=pi", "--regid=pi", "--init-groups", "env", "--chdir=/home/pi"]);
        shell.args(["HOME=/home/pi", "bash", "-eo", "pipefail", "-c", script]);
        shell
    }

    #[track_caller]
    pub fn as_root(&self, script: &str) -> Finished {
        run(self.command().args(["bash", "-eo", "pipefail", "-c", script]))
    }

    /// Takes a program and its arguments, to run inside as root.
    pub fn command(&self) -> Command {
        let mut command = tool("nsenter");
        command.env_clear().env("PATH", "/usr/local/bin:/usr/sbin:/usr/bin");
        command.arg("--target").arg(self.init.as_ref().expect("it is not running"));
        command.args(["--ipc", "--mount", "--pid", "--uts", "--root", "--wd", "--"]);
        command
    }

    /// The way to one of its files while it runs.
    pub fn file(&self, path: &str) -> PathBuf {
        format!("/proc/{}/root{path}", self.init.as_ref().expect("it is not running")).into()
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        if std::thread::panicking() && self.init.is_some() {
            let log = self.command().args(["journalctl", "--no-pager", "--lines=60"]).output();
            eprintln!(
                "──── journal\n{}",
                String::from_utf8_lossy(&log.map(|log| log.stdout).unwrap_or_default())
            );
        }
        if self.init.is_some() {
            self.cut_power();
        }
        let _ = Command::new("find").arg(&self.cgroup).args(["-type", "d", "-delete"]).status();
    }
}
