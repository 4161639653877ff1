//! Many gateways enrol, send data and take a new config through one ingester.
//! Each is the agent's own collector, delivery and link, with its disk in memory and its PLC made up.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use edge_agent::clock::guess;
use edge_agent::uplink::{Event, Link, Route};
use gapless_delivery::collect::{Collector, LaneState};
use gapless_delivery::delivery::{AgentState, Delivery, IngesterEvent};
use gapless_delivery::journal::Start;
use gapless_drivers::clock::uptime;
use gapless_model::time::{MILLISECOND, SECOND, duration};
use gapless_proto::seal::Seal;
use gapless_proto::wire::ConfigState;
use gapless_tests::*;

use crate::Run;
use crate::cloud::{Cloud, cpu_seconds, peak_megabytes};
use crate::plant::{Recording, TAGS, device_table};
use crate::polling::three_spans;
use crate::table::ratios;

/// One device of 100 tags, each second. `scanned` counts its readings.
async fn gateway(number: u64, route: Route, scanned: Arc<AtomicU64>) {
    let mut local = Recording::config(1, TAGS, "1s");
    // As in a real fleet, no two have the same layout.
    Arc::make_mut(&mut local.devices[0].tags)[0].name = format!("t0-{number}");
    let start = Start { run: fastrand::u64(1..), boot: [0; 16], uptime: uptime(), guess: guess() };
    let mut delivery =
        Delivery::open(MemoryDisk::default(), edge_agent::uplink::dispatch::settings(&local), || start)
            .unwrap();
    let mut plc = Recording::new(&local, Collector::new(start.run, delivery.offset()), start.uptime);
    let seal = Seal::for_gateway(&route.own_key, route.server_key);
    let mut link = Link::open(&route, &route.urls[0]);
    let (tick, mut timer) = (delivery.settings().tick(), pin!(tokio::time::sleep(Duration::ZERO)));
    loop {
        tokio::select! {
            () = &mut timer => {
                let now = uptime();
                plc.collector.set_offset(delivery.offset());
                plc.scan(now);
                scanned.fetch_add(std::mem::take(&mut plc.served.values), Relaxed);
                delivery.add_collected(plc.collector.take(), now, guess());
                delivery.persist(now);
                // Like the agent, it makes no ticks while it has nothing to do, and counts them from its start.
                let next_scan = now + SECOND - (now + delivery.offset().value).micros() % SECOND;
                let rest = delivery.idle_until(now).map_or(now, |until| until.min(next_scan));
                let pause = rest - now + tick - (rest - start.uptime) % tick;
                timer.as_mut().reset(tokio::time::Instant::now() + duration(pause));
            }
            event = link.next() => match event {
                Event::Up => delivery.connected(route.enrol.clone()),
                Event::Frame(sealed) => delivery.receive(uptime(), seal.open_reply(&sealed).unwrap()),
                Event::Down(cause) => {
                    delivery.disconnected(uptime(), Some(&cause));
                    link = Link::open(&route, &route.urls[0]);
                }
            },
        }
        for event in delivery.take_events() {
            let IngesterEvent::Config(fetched) = event else { continue };
            let (header, bundle) = gapless_proto::assignment::decode(&fetched).unwrap();
            plc.collector.close(plc.groups[0], LaneState::Retired, uptime());
            plc = Recording::new(
                &local.with_fleet(&bundle, &header.variables).unwrap(),
                plc.collector,
                uptime(),
            );
            let config =
                ConfigState { running: gapless_model::layout::hash(&fetched).into(), ..Default::default() };
            delivery.set_agent_state(AgentState {
                devices: 1,
                devices_up: 1,
                config,
                ..AgentState::default()
            });
        }
        delivery.tick(uptime()).iter().for_each(|request| link.send(seal.seal_request(request)));
    }
}

/// Milliseconds from the next whole second, when all gateways scan, until 99 % of those scans are stored.
fn delay_of_a_second(cloud: &Cloud, gateways: u64) -> f64 {
    let second = wall_clock().floor(SECOND) + SECOND;
    std::thread::sleep(duration(second - wall_clock()));
    let stored = format!(
        "gapless_store.lane WHERE gapless_store.slot_time(origin, period, upper(settled)) > to_timestamp({}.5)",
        second.seconds()
    );
    while 100 * (cloud.database.count(&stored) as u64) < 99 * gateways {
        assert!(wall_clock() - second < 300 * SECOND, "the rows do not come");
        std::thread::sleep(Duration::from_millis(10 + gateways / 100));
    }
    (wall_clock() - second) as f64 / MILLISECOND as f64
}

/// Gives the cores that the ingester and the database keep busy, and the ingester's peak RSS.
fn fleet(run: &mut Run, gateways: u64) -> (Vec<f64>, f64) {
    let (cloud, scanned) = (Cloud::start(), Arc::new(AtomicU64::new(0)));
    let (token, runtime) = (cloud.token(cloud.ingester.mqtt), tokio::runtime::Runtime::new().unwrap());
    let seconds_until_all = |since: Instant, from: &str| {
        eventually_eq(from, || cloud.database.count(from) as u64, gateways);
        [since.elapsed().as_secs_f64()]
    };
    let storing = "gapless_store.latest JOIN gapless_store.layout_column USING (layout_id) WHERE times <> '{}' AND position = 1";
    let what = |what| format!("{gateways} gateways: {what}");

    let began = Instant::now();
    for number in 0..gateways {
        runtime.spawn(gateway(
            number,
            fake_gateway::route(&token, &format!("gateway-{number}")),
            scanned.clone(),
        ));
    }
    run.table.add(what("from nothing until all store readings"), "s", seconds_until_all(began, storing));
    std::thread::sleep(Duration::from_secs(5));
    let busy = |process: &Process| (cpu_seconds(process.pid()), began.elapsed().as_secs_f64());
    let wal = || (cloud.database.one::<f64>("SELECT (pg_current_wal_lsn() - '0/0')::float8"), cloud.stored());
    let [ingester, database, wal] = three_spans(
        run.seconds(60),
        [&|| busy(cloud.ingester.process()), &|| busy(cloud.postgres.process()), &wal],
    );
    let delays = Vec::from_iter((0..run.scaled(100)).map(|_| delay_of_a_second(&cloud, gateways)));
    let so_far = scanned.load(Relaxed) as f64;
    eventually("all readings are stored", || cloud.stored() >= so_far);

    let file = scratch("fleet").join("fleet.toml");
    std::fs::write(&file, device_table(0, "modbus-tcp://127.0.0.1:502", TAGS, "1s", ", unit = 'kV'"))
        .unwrap();
    let began = Instant::now();
    cloud.ingester.command(&["fleet", "apply", file.to_str().unwrap(), "--to", "all", "--all-at-once"]).ok();
    let applied = seconds_until_all(began, &format!("{storing} AND unit = 'kV'"));
    runtime.shutdown_background();
    assert_eq!(
        cloud.database.count("gapless.completeness(NULL, NULL) WHERE scheduled = stored + missing") as u64,
        gateways
    );

    let peak = peak_megabytes(cloud.ingester.process());
    run.table.add(what("from `fleet apply` until all store with it"), "s", applied);
    run.table.add(what("from a scan until 99 % have its row"), "ms", delays).at_most(1000.0);
    run.table.add(what("ingester CPU"), "cores", ingester.clone());
    run.table.add(what("database CPU"), "cores", database.clone());
    run.table.add(what("WAL"), "bytes a reading", wal);
    run.table.add(what("ingester peak RSS"), "MB", [peak]);
    (ingester.iter().zip(database).map(|(ingester, database)| ingester + database).collect(), peak)
}

pub(crate) fn growth(run: &mut Run) {
    if let Some(gateways) = run.options.gateways {
        fleet(run, gateways);
        return;
    }
    let [_, few, many] = [10, 100, 1000].map(|gateways| fleet(run, gateways));
    run.table.add("ten times the gateways: CPU", "times", ratios(&many.0, &few.0)).at_most(10.0);
    run.table.add("ten times the gateways: ingester peak RSS", "times", [many.1 / few.1]).at_most(10.0);
}
