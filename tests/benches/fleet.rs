//! Many gateways enrol, send data and take a new config through one ingester, over MQTT with TLS.
//! Each is the agent's own collector, courier and link, with its disk in memory and its PLC made up.
//!
//! `cargo bench --workspace --bench fleet`; `GAPLESS_GATEWAYS` says how many (1,000).

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use edge_agent::clock::{guess, uptime};
use edge_agent::collect::{Collector, Fate};
use edge_agent::courier::{Courier, News, Settings, Vitals};
use edge_agent::journal::Start;
use edge_agent::uplink::{Event, Link, Route};
use gapless_proto::cell::{CellState, Scan};
use gapless_proto::config::{Config, Disk};
use gapless_proto::seal::Seal;
use gapless_proto::wire::ConfigState;
use gapless_tests::*;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

const TAGS: usize = 10;

fn config(unit: &str) -> String {
    let tag =
        |n| format!("{{ name = 't{n}', address = 'holding:{}', type = 'f32', unit = '{unit}' }},", 2 * n);
    let tags: String = (0..TAGS).map(tag).collect();
    format!(
        "[[device]]\nname = 'meter'\nurl = 'modbus-tcp://127.0.0.1:502?unit_id=1'\nevery = '1s'\ntags = [{tags}]\n"
    )
}

async fn gateway(route: Route, applied: Arc<AtomicUsize>) {
    let local = Config::parse("local", &config("V"), &Disk::default()).unwrap();
    let spec = |config: &Config| edge_agent::scan::work::spec(&config.devices[0], &config.devices[0].tags);
    let start = Start { run: fastrand::u64(1..), boot: [0; 16], uptime: uptime(), guess: guess() };
    let mut courier = Courier::open(MemoryDisk::default(), Settings::from(&local), || start).unwrap();
    let mut collector = Collector::new(start.run, courier.offset());
    let mut group = collector.add(spec(&local), start.uptime);
    let seal = Seal::for_gateway(&route.own_key, route.server_key);
    let mut link = Link::open(&route, &route.urls[0]);
    let mut ticks = tokio::time::interval(gapless_proto::time::duration(courier.settings().tick()));
    ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    let mut scan = Scan { states: vec![CellState::GOOD; TAGS], ..Scan::new(TAGS) };
    loop {
        tokio::select! {
            _ = ticks.tick() => {
                let now = uptime();
                collector.set_offset(courier.offset());
                if collector.due(group, now).is_some_and(|due| due <= now) {
                    scan.raw.fill_with(|| fastrand::f32().to_bits().into());
                    collector.record(group, now, Ok(&mut scan), |_| {});
                }
                courier.gather(collector.take(), now, guess());
                courier.keep(now);
            }
            event = link.next() => match event {
                Event::Up => courier.connected(route.enrol.clone()),
                Event::Frame(sealed) => courier.receive(uptime(), seal.open_reply(&sealed).unwrap()),
                Event::Down(cause) => {
                    courier.disconnected(uptime(), Some(&cause));
                    link = Link::open(&route, &route.urls[0]);
                }
            },
        }
        for news in courier.take_news() {
            let News::Config(fetched) = news else { continue };
            let (header, bundle) = gapless_proto::assignment::decode(&fetched).unwrap();
            collector.close(group, Fate::Retired, uptime());
            group = collector.add(spec(&local.with_fleet(&bundle, &header.variables).unwrap()), uptime());
            let config =
                ConfigState { running: gapless_proto::layout::hash(&fetched).into(), ..Default::default() };
            courier.set_vitals(Vitals { devices: 1, devices_up: 1, config, alarm_rules: Vec::new() });
            applied.fetch_add(1, Relaxed);
        }
        courier.tick(uptime()).iter().for_each(|request| link.send(seal.seal_request(request)));
    }
}

fn main() {
    let gateways: usize = std::env::var("GAPLESS_GATEWAYS").map_or(1000, |count| count.parse().unwrap());
    let files = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files }).unwrap();
    let database = Database::fresh();
    let ingester = Ingester::serve(&database);
    let token = ingester.command(&["token", "create", "--uses", &gateways.to_string()]).ok();
    let (runtime, applied) = (tokio::runtime::Runtime::new().unwrap(), Arc::new(AtomicUsize::new(0)));
    let time_until = |what: &str, since: Instant, count: &dyn Fn() -> usize| {
        eventually_eq(what, count, gateways);
        println!("{what}: {:.1} s", since.elapsed().as_secs_f64());
    };
    let with_readings = |unit: &str| {
        let sql = format!(
            "gapless_store.latest JOIN gapless_store.layout_column USING (layout_id) WHERE times <> '{{}}' AND (position, unit) = (1, '{unit}')"
        );
        database.count(&sql) as usize
    };

    let began = Instant::now();
    (0..gateways).for_each(|n| {
        drop(runtime.spawn(gateway(puppet::route(&token, &format!("gateway-{n}")), applied.clone())))
    });
    time_until(&format!("{gateways} gateways have enrolled and stored readings"), began, &|| {
        with_readings("V")
    });
    // The benchmark is of a fleet that is running, not of one that is still catching up.
    std::thread::sleep(Duration::from_secs(5));

    let file = scratch("fleet").join("fleet.toml");
    std::fs::write(&file, config("kV")).unwrap();
    let began = Instant::now();
    ingester.command(&["fleet", "apply", file.to_str().unwrap(), "--to", "all", "--all-at-once"]).ok();
    time_until("from `fleet apply` until all run the new config", began, &|| applied.load(Relaxed));
    time_until("until all have said so", began, &|| {
        database.count("gapless.gateways WHERE config_running = 1") as usize
    });
    time_until("until all have stored readings with it", began, &|| with_readings("kV"));

    let status = std::fs::read_to_string(format!("/proc/{}/status", ingester.process().pid())).unwrap();
    println!(
        "the ingester's peak RSS: {}",
        status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap().trim()
    );
    assert_eq!(
        database.count("gapless.completeness(NULL, NULL) WHERE scheduled = stored + missing"),
        gateways as i64
    );
    runtime.shutdown_background();
}
