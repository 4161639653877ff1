//! An ingester with TLS, on a TimescaleDB of its own that syncs its commits.

use std::net::SocketAddr;
use std::sync::LazyLock;
use std::time::Duration;

use gapless_tests::*;
use tokio::runtime::{Builder, Runtime};
use tokio_postgres::Client;

pub(crate) static RUNTIME: LazyLock<Runtime> =
    LazyLock::new(|| Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap());

pub(crate) struct Cloud {
    pub ingester: Ingester,
    pub database: Database,
    pub postgres: Postgres,
    pub authority: Authority,
}

impl Cloud {
    pub(crate) fn start() -> Self {
        let mut postgres = Postgres::timescale();
        postgres.configure("fsync = on\nshared_buffers = 2GB\nmin_wal_size = 1GB\nmax_wal_size = 16GB");
        postgres.restart();
        // A certificate that `mosquitto_sub` can check too.
        let authority = Authority::generate();
        let [certificate, key] = authority.issue_files(&["127.0.0.1"]);
        let database = postgres.database();
        let ingester =
            Ingester::on(database.url()).args(&["--tls-cert", &certificate, "--tls-key", &key]).started();
        Self { ingester, database, postgres, authority }
    }

    /// Gives it WAL files to reuse, as a server has after its first checkpoints. Making one stops all commits for 40 ms.
    pub(crate) fn run_in(self) -> Self {
        for _ in 0..40 {
            self.database.execute("SELECT pg_logical_emit_message(false, 'filler', ''), pg_switch_wal()");
        }
        self.database.execute("CHECKPOINT");
        self
    }

    /// For any number of gateways.
    pub(crate) fn token(&self, address: SocketAddr) -> String {
        let (url, ca) = (format!("mqtts://{address}"), self.authority.file().to_str().unwrap());
        self.ingester.command(&["token", "create", "--uses", "1000000", "--url", &url, "--ca", ca]).ok()
    }

    /// Not started yet.
    pub(crate) fn agent(&self, name: &str, devices: &str) -> Agent {
        let mut agent = Agent::new(devices);
        agent.set("gateway.name", name).set("uplink.token", self.token(self.ingester.mqtt));
        agent
    }

    /// For what is asked so often that it has to be prepared.
    pub(crate) async fn connect(&self) -> Client {
        let client =
            cloud_ingest::database::Database::parse(self.database.url()).unwrap().connect().await.unwrap();
        client.batch_execute("SET jit = off; SET plan_cache_mode = force_generic_plan").await.unwrap();
        client
    }

    pub(crate) fn stored(&self) -> f64 {
        self.ingester.metric("readings_stored_total")
    }

    pub(crate) fn wait_for_readings(&self, gateway: &str) {
        eventually("readings arrive", || {
            self.database.count(&format!("gapless.latest WHERE gateway = '{gateway}'")) > 0
        });
        // Past the start's own work.
        std::thread::sleep(Duration::from_secs(3));
    }
}

/// The seconds that a process and its descendants have run, in threads that are still there.
pub(crate) fn cpu_seconds(pid: u32) -> f64 {
    let of_thread = |thread: std::fs::DirEntry| {
        let read = |name| std::fs::read_to_string(thread.path().join(name)).unwrap_or_default();
        let own = read("schedstat").split(' ').next().and_then(|nanos| nanos.parse::<f64>().ok());
        let children: f64 =
            read("children").split_whitespace().map(|pid| cpu_seconds(pid.parse().unwrap())).sum();
        own.unwrap_or(0.0) / 1e9 + children
    };
    std::fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten().flatten().map(of_thread).sum()
}

pub(crate) fn thread_cpu_seconds() -> f64 {
    let time = rustix::time::clock_gettime(rustix::time::ClockId::ThreadCPUTime);
    time.tv_sec as f64 + time.tv_nsec as f64 / 1e9
}

/// A line of its `status`.
pub(crate) fn megabytes(process: &Process, name: &str) -> f64 {
    process.figure("status", name) as f64 * 1024.0 / 1e6
}

pub(crate) fn peak_megabytes(process: &Process) -> f64 {
    megabytes(process, "VmHWM")
}

/// What `client` has sent to `server` and got from it, with the headers of IPv4 and TCP.
/// Loopback does not cut packets, so those that Ethernet would add are counted, and their acks.
pub(crate) fn bytes_to(server: SocketAddr, client: &Process) -> f64 {
    const HEADERS: f64 = 52.0;
    const SEGMENT: f64 = 1448.0;
    let sockets = run(tool("ss").args(["-tinpOH", "dst", &server.to_string()])).ok();
    let own = format!("pid={},", client.pid());
    let socket = sockets.lines().find(|line| line.contains(&own)).expect("it is connected");
    let count = |name: &str| -> f64 {
        let mut words = socket.split_whitespace();
        words.find_map(|word| word.strip_prefix(name)?.strip_prefix(':')?.parse().ok()).unwrap()
    };
    let packets = count("segs_out") + count("segs_in") + 1.5 * count("bytes_sent") / SEGMENT;
    count("bytes_sent") + count("bytes_received") + HEADERS * packets
}
