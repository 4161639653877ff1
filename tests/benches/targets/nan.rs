//! Counting NaNs at the edge, with no raw value shipped.

use std::thread::sleep;
use std::time::{Duration, Instant};

use edge_agent::runner::work::{Work, spec};
use gapless_config::Disk;
use gapless_delivery::clock::Offset;
use gapless_delivery::collect::{Collector, LaneState};
use gapless_drivers::Config;
use gapless_drivers::modbus::io::decoder;
use gapless_model::cell::Scan;
use gapless_model::time::{ClockOffset, MILLISECOND, SECOND, Uptime, duration};
use gapless_proto::claim::Body;
use gapless_proto::frame::{Version, pack};
use gapless_tests::wall_clock;
use plc_sim::{Served, Signal};

use crate::Run;
use crate::cloud::{Cloud, RUNTIME};
use crate::plant::{Plant, device_table};
use crate::table::percentile;

const TALLIES: &str = ", report = 'tallies'";
const PER_DEVICE: usize = 500;
const PERIOD: i64 = 100 * MILLISECOND;

pub(crate) fn validation(run: &mut Run) {
    for signals in [500, 50_000] {
        for percent in [5, 100] {
            let what = format!("{signals} signals, {percent} % NaN");
            let rates = [(); 3].map(|()| rate(signals / PER_DEVICE, percent, run.scaled(100_000_000)));
            let unit = "million readings/s";
            run.table.add(format!("{what}: validation"), unit, rates.map(|[alone, _]| alone)).at_least(40.0);
            run.table.add(
                format!("{what}: with a frame packed for each scan"),
                unit,
                rates.map(|[_, all]| all),
            );
            let delays = window_delays(signals / PER_DEVICE, percent, run.scaled(100));
            run.table.add(format!("{what}: last event to window"), "ms", delays.clone());
            run.table.add(format!("{what}: the same, p99"), "ms", [percentile(delays, 0.99)]).at_most(250.0);
        }
    }
}

/// The agent's own code on a clock that jumps, since no socket is this quick. The first rate is from a reply's bytes
/// to claims, which the scan thread does. The second includes the delivery thread's packing.
fn rate(devices: usize, percent: u8, readings: u64) -> [f64; 2] {
    let tables = (0..devices)
        .map(|number| device_table(number, "modbus-tcp://127.0.0.1:502", PER_DEVICE, "100ms", TALLIES));
    let config = Config::parse("nan", &tables.collect::<String>(), &Disk::default()).unwrap();
    let mut collector = Collector::new(1, Offset { value: ClockOffset::ZERO, known: true });
    let group = |device: &gapless_drivers::Device| {
        let decoders: Vec<_> = device.tags.iter().map(|tag| decoder(tag, None)).collect();
        (
            collector.add(spec(device, &device.tags), Uptime::ZERO),
            decoders,
            Work::new(device, &device.tags),
            Scan::new(PER_DEVICE),
        )
    };
    let mut groups: Vec<_> = config.devices.iter().map(group).collect();
    let reply = |_| {
        let mut served = Served::default();
        let bytes: Vec<_> = (0..PER_DEVICE)
            .flat_map(|_| Signal::Patchy { percent }.next(0.0, &mut served).to_be_bytes())
            .collect();
        (bytes, u64::from(served.nans))
    };
    let replies: Vec<_> = (0..997).map(reply).collect();
    let (mut replies, mut nans, mut counted) = (replies.iter().cycle(), 0, 0);
    let mut collected = |collector: &mut Collector| {
        let claims = collector.take().claims;
        for claim in &claims {
            if let Body::Minute(tallies) = &claim.body {
                counted += tallies.iter().map(|tally| u64::from(tally.nan)).sum::<u64>();
            }
        }
        let began = Instant::now();
        claims.chunks(20).for_each(|claims| drop(std::hint::black_box(pack(claims, Version::V2))));
        began.elapsed()
    };

    let (began, mut packing, rounds) =
        (Instant::now(), Duration::ZERO, readings / (devices * PER_DEVICE) as u64);
    for now in (0..rounds as i64).map(|round| Uptime::ZERO + round * PERIOD) {
        for ((group, decoders, work, scan), (bytes, nan)) in groups.iter_mut().zip(&mut replies) {
            collector.due(*group, now);
            for (column, decoder) in decoders.iter_mut().enumerate() {
                decoder.decode(&bytes[4 * column..], &[], column, scan);
            }
            work.settle(&mut collector, *group, (now, now), scan, Ok(()), |_, _| {});
            nans += nan;
        }
        packing += collected(&mut collector);
    }
    let took = began.elapsed();
    groups.iter().for_each(|(group, ..)| {
        drop(collector.close(*group, LaneState::Stopped, Uptime::ZERO + rounds as i64 * PERIOD))
    });
    collected(&mut collector);
    assert_eq!(counted, nans);
    [took - packing, took].map(|took| readings as f64 / took.as_secs_f64() / 1e6)
}

/// The real agent at 100 ms. For each second: from the time of its last scan until all lanes have it in the database.
fn window_delays(devices: usize, percent: u8, seconds: u64) -> Vec<f64> {
    let (cloud, plant) =
        (Cloud::start(), Plant::with(devices, PER_DEVICE, |_, _| Signal::Patchy { percent }));
    let mut agent = cloud.agent("nan", &plant.config("100ms", TALLIES));
    agent.start();
    gapless_tests::eventually("NaNs are counted", || cloud.database.count("gapless_store.nan_total") > 0);
    sleep(Duration::from_secs(5));
    let client = RUNTIME.block_on(cloud.connect());
    // The counts are in the transaction that settles their slots.
    let sql = "SELECT bool_and(gapless_store.slot_time(origin, period, upper(settled)) > to_timestamp($1)) FROM gapless_store.lane WHERE NOT retired";
    let has_all = RUNTIME.block_on(client.prepare(sql)).unwrap();
    let delay = |_| {
        let last_event = (wall_clock() + PERIOD).floor(SECOND) + SECOND - PERIOD;
        sleep(duration(last_event - wall_clock()));
        let middle = (last_event + PERIOD / 2).micros() as f64 / 1e6;
        while !RUNTIME.block_on(client.query_one(&has_all, &[&middle])).unwrap().get::<_, bool>(0) {
            assert!(wall_clock() - last_event < 60 * SECOND, "the window does not come");
            sleep(Duration::from_millis(5));
        }
        (wall_clock() - last_event) as f64 / MILLISECOND as f64
    };
    let delays = (0..seconds).map(delay).collect();
    assert_eq!(agent.stop(), 0);
    // A machine that could not keep up has left some in the spool.
    agent.set_devices("").start();
    gapless_tests::eventually_eq(
        "the rest",
        || cloud.database.count("gapless_store.lane WHERE NOT finished"),
        0,
    );
    let nans: i64 = plant.served().map(|served| i64::from(served.nans)).sum();
    for from in ["gapless.minutes", "gapless.nan_counts(now() - interval '1 hour', now() + interval '1 s')"] {
        assert_eq!(
            cloud.database.one::<i64>(&format!("SELECT sum(nan_count)::bigint FROM {from}")),
            nans,
            "{from}"
        );
    }
    delays
}
