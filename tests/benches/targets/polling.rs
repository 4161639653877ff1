//! What polling costs the agent: CPU, memory and bytes.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::thread::{self, sleep};
use std::time::Duration;

use gapless_model::time::{duration, micros};
use gapless_tests::{wall_clock, *};

use crate::cloud::{Cloud, bytes_to, cpu_seconds, megabytes, peak_megabytes, thread_cpu_seconds};
use crate::plant::{DEVICES, Plant, TAGS, mix};
use crate::table::ratios;
use crate::{Run, peers};

pub(crate) const PER_MILLION: &str = "s per million readings";

/// An agent that reads a plant of its own.
struct Poller {
    name: &'static str,
    agent: Agent,
    plant: Plant,
}

impl Poller {
    fn start(
        cloud: &Cloud,
        name: &'static str,
        plant: Plant,
        every: &str,
        adjust: impl Fn(&mut Agent),
    ) -> Self {
        let mut agent = cloud.agent(name, &plant.config(every, ""));
        adjust(&mut agent);
        agent.start();
        cloud.wait_for_readings(name);
        Self { name, agent, plant }
    }

    fn cpu(&self) -> (f64, f64) {
        (cpu_seconds(self.agent.process().pid()), self.plant.readings() / 1e6)
    }

    fn bytes(&self, cloud: &Cloud) -> (f64, f64) {
        (bytes_to(cloud.ingester.mqtt, self.agent.process()), self.plant.readings())
    }

    /// Gives its peak RSS.
    fn finish(self, cloud: &Cloud) -> f64 {
        let peak = peak_megabytes(self.agent.process());
        assert_eq!(self.agent.stop(), 0);
        self.plant.assert_stored(&cloud.database, self.name);
        peak
    }
}

/// A thread that makes the agent's requests and drops the replies. It asks all devices before it waits for any, so that it
/// sleeps as seldom as possible.
struct BareLoop {
    /// Its CPU seconds, and the millions of readings that it has fetched.
    progress: Arc<Mutex<(f64, f64)>>,
    is_over: Arc<AtomicBool>,
}

impl BareLoop {
    /// It runs at `phase` into each period, while the agents rest.
    fn start(every: Duration, phase: Duration) -> Self {
        let bare = Self { progress: Arc::default(), is_over: Arc::default() };
        let (progress, is_over) = (bare.progress.clone(), bare.is_over.clone());
        thread::spawn(move || {
            let plant = Plant::usual();
            let connect = |(_, server): &(_, plc_sim::Server)| {
                TcpStream::connect(("127.0.0.1", server.port())).unwrap()
            };
            let mut sockets: Vec<_> = plant.devices.iter().map(connect).collect();
            sockets.iter().for_each(|socket| socket.set_nodelay(true).unwrap());
            let (mut reply, mut readings) = ([0; 260], 0.0);
            while !is_over.load(Relaxed) {
                sleep(every - duration((wall_clock() - micros(phase)).micros() % micros(every)));
                for (first, count) in [(0, 124), (124, 76)] {
                    for socket in &mut sockets {
                        socket.write_all(&[0, 1, 0, 0, 0, 6, 1, 3, 0, first, 0, count]).unwrap();
                    }
                    for socket in &mut sockets {
                        socket.read_exact(&mut reply[..9 + 2 * usize::from(count)]).unwrap();
                    }
                }
                readings += (DEVICES * TAGS) as f64 / 1e6;
                *progress.lock().unwrap() = (thread_cpu_seconds(), readings);
            }
        });
        bare
    }

    fn cpu(&self) -> (f64, f64) {
        *self.progress.lock().unwrap()
    }
}

impl Drop for BareLoop {
    fn drop(&mut self) {
        self.is_over.store(true, Relaxed);
    }
}

/// Each meter gives two running totals. For each of three spans: how far the first rose, by how far the second did.
/// The agent's are whole minutes, so that each has the work at a minute's end once.
pub(crate) fn three_spans<const N: usize>(
    span: Duration,
    meters: [&dyn Fn() -> (f64, f64); N],
) -> [Vec<f64>; N] {
    // Between two scans.
    sleep(duration(1_070_000 - wall_clock().micros() % 1_000_000));
    let (began, mut before) = (std::time::Instant::now(), meters.map(|meter| meter()));
    let mut rates = meters.map(|_| Vec::new());
    for round in 1..=3 {
        sleep((round * span.max(Duration::from_secs(10))).saturating_sub(began.elapsed()));
        for ((meter, before), rates) in meters.iter().zip(&mut before).zip(&mut rates) {
            let now = meter();
            rates.push((now.0 - before.0) / (now.1 - before.1));
            *before = now;
        }
    }
    rates
}

/// Of the usual agent, or of the `packaged` one.
pub(crate) fn cost(run: &mut Run, packaged: Option<PathBuf>) {
    let cloud = Cloud::start();
    let millis = Duration::from_millis;
    let (bare_fast, bare_slow) =
        (BareLoop::start(millis(100), millis(40)), BareLoop::start(millis(1000), millis(50)));
    let build = |agent: &mut Agent| _ = agent.set_program(packaged.clone());
    let fast = Poller::start(&cloud, "fast", Plant::usual(), "100ms", build);
    let slow = Poller::start(&cloud, "slow", Plant::usual(), "1s", build);
    let thrifty = Poller::start(&cloud, "thrifty", Plant::usual(), "100ms", |agent| {
        build(agent.set("uplink.batch", "10s"))
    });
    let [cpu_fast, cpu_slow, cpu_bare_fast, cpu_bare_slow, bytes, bytes_thrifty] = three_spans(
        run.seconds(60),
        [
            &|| fast.cpu(),
            &|| slow.cpu(),
            &|| bare_fast.cpu(),
            &|| bare_slow.cpu(),
            &|| fast.bytes(&cloud),
            &|| thrifty.bytes(&cloud),
        ],
    );
    let [own_memory, files] = ["RssAnon", "RssFile"].map(|name| megabytes(fast.agent.process(), name));
    let peaks = [fast, slow, thrifty].map(|poller| poller.finish(&cloud));

    let (table, unit) = (&mut run.table, PER_MILLION);
    table.add(
        format!("{} CPU at 100 ms", if packaged.is_some() { "the packaged agent:" } else { "agent" }),
        unit,
        cpu_fast.clone(),
    );
    table.add("a bare loop's at 100 ms", unit, cpu_bare_fast.clone());
    table
        .add("agent against the bare loop at 100 ms", "times", ratios(&cpu_fast, &cpu_bare_fast))
        .at_most(2.5);
    table.add("agent CPU at 1 s", unit, cpu_slow.clone());
    table.add("a bare loop's at 1 s", unit, cpu_bare_slow);
    table.add("agent peak RSS at 100 ms", "MB", [peaks[0]]).at_most(9.0);
    table.add("its heap and stacks at the end", "MB", [own_memory]);
    table.add("the pages of its program and libraries", "MB", [files]);
    table.add("agent peak RSS at 1 s", "MB", [peaks[1]]).at_most(9.0);
    table.add("on the wire", "bytes a reading", bytes).at_most(2.2);
    table.add("on the wire with `batch = \"10s\"`", "bytes a reading", bytes_thrifty).at_most(1.3);
    table.add("agent peak RSS with `batch = \"10s\"`, which spools all", "MB", [peaks[2]]).at_most(12.0);
    if run.options.peers && packaged.is_none() {
        drop((cloud, bare_fast, bare_slow));
        let [fast, slow] = peers::cost(run);
        run.table
            .add("the best peer against the agent at 100 ms", "times", ratios(&[fast; 3], &cpu_fast))
            .at_least(25.0);
        run.table
            .add("the best peer against the agent at 1 s", "times", ratios(&[slow; 3], &cpu_slow))
            .at_least(10.0);
    }
}

pub(crate) fn growth(run: &mut Run) {
    let cloud = Cloud::start();
    let [usual, tags, devices] =
        [("usual", DEVICES, TAGS), ("tags", DEVICES, 10 * TAGS), ("devices", 10 * DEVICES, TAGS)].map(
            |(name, devices, tags)| {
                Poller::start(&cloud, name, Plant::with(devices, tags, mix), "1s", |_| {})
            },
        );
    let [cpu_usual, cpu_tags, cpu_devices] =
        three_spans(run.seconds(60), [&|| usual.cpu(), &|| tags.cpu(), &|| devices.cpu()]);
    let [usual, tags, devices] = [usual, tags, devices].map(|poller| poller.finish(&cloud));
    for (what, cpu, peak) in [("tags", cpu_tags, tags), ("devices", cpu_devices, devices)] {
        let times = ratios(&cpu, &cpu_usual).into_iter().map(|per_reading| 10.0 * per_reading);
        run.table.add(format!("ten times the {what}: agent CPU"), "times", times).at_most(10.0);
        run.table.add(format!("ten times the {what}: agent peak RSS"), "times", [peak / usual]).at_most(10.0);
    }
}
