//! How much one ingester stores when gateways send as fast as it acknowledges, beside bare COPY.
//!
//! The gateways are this program, on the same cores. Each has the usual devices, and sends one recorded minute
//! again and again in new slots, so that making frames costs little.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::sleep;
use std::time::{Duration, Instant};

use bytes::Bytes;
use edge_agent::uplink::{Event, Link};
use futures_util::{SinkExt, TryStreamExt};
use gapless_delivery::clock::Offset;
use gapless_delivery::collect::Collector;
use gapless_delivery::delivery::packer::Packer;
use gapless_model::limits::USUAL_FRAME;
use gapless_model::time::{ClockOffset, DAY, Grid, MILLISECOND, MINUTE, Uptime};
use gapless_proto::claim::{Claim, Holdings};
use gapless_proto::wire::request::Body;
use gapless_proto::wire::{BodyFormat, Delivery, Outcome};
use gapless_tests::fake_gateway::FakeGateway;
use gapless_tests::wall_clock;
use plc_sim::Served;

use crate::Run;
use crate::cloud::{Cloud, RUNTIME, peak_megabytes};
use crate::plant::{DEVICES, Recording, TAGS, assert_stored};
use crate::table::median;

const GATEWAYS: usize = 100;
const PERIOD: i64 = 100 * MILLISECOND;
const SLOTS: u64 = (MINUTE / PERIOD) as u64;
/// Frames that a gateway has under way. The agent allows itself more.
const WINDOW: usize = 8;

/// The frames of a minute, as the agent packs them when it takes `scans` scans at a time.
fn a_minute(scans: u64) -> (Vec<Delivery>, Served) {
    let config = Recording::config(DEVICES, TAGS, "100ms");
    let mut recording = Recording::new(
        &config,
        Collector::new(1, Offset { value: ClockOffset::ZERO, known: true }),
        Uptime::ZERO,
    );
    let (mut packer, mut frames) = (Packer::default(), Vec::new());
    for slot in 0..SLOTS {
        recording.scan(Uptime::ZERO + slot as i64 * PERIOD);
        if (slot + 1) % scans == 0 {
            let (claims, mut sent) = (recording.collector.take().claims, Holdings::default());
            loop {
                let unsent = |claim: &Claim| {
                    let slots = sent.lacking(&claim.account(), &claim.slots);
                    slots.ranges().iter().map(|part| claim.part(part.clone())).collect::<Vec<_>>()
                };
                let unsent: Vec<_> = claims.iter().flat_map(unsent).collect();
                if unsent.is_empty() {
                    break;
                }
                let (frame, slots) = packer.pack(unsent, USUAL_FRAME);
                sent.add(&slots);
                frames.push(frame);
            }
        }
    }
    (frames, recording.served)
}

/// Returns the readings that were acknowledged.
async fn gateway(
    mut fake_gateway: FakeGateway,
    mut link: Link,
    minute: Arc<Vec<Delivery>>,
    is_over: Arc<AtomicBool>,
) -> u64 {
    let (seal, run) = (fake_gateway.seal(), fake_gateway.run.id);
    let (mut sent, mut answered, mut readings) = (0, 0, 0);
    loop {
        while sent - answered < WINDOW && !is_over.load(Relaxed) {
            let mut frame = minute[sent % minute.len()].clone();
            frame.claims[0].run = run;
            for claim in &mut frame.claims {
                claim.first_slot += (sent / minute.len()) as u64 * SLOTS;
                let scans = claim.slots * u64::from(1 + claim.alike);
                readings += if claim.format() == BodyFormat::MinuteV1 { 0 } else { scans * TAGS as u64 };
            }
            link.send(seal.seal_request(&fake_gateway.request(Body::Delivery(frame))));
            sent += 1;
        }
        if sent == answered {
            return readings;
        }
        let Event::Frame(sealed) = link.next().await else { panic!("the connection has ended") };
        assert_eq!(seal.open_reply(&sealed).unwrap().outcome(), Outcome::Done);
        answered += 1;
    }
}

/// Millions of readings a second, in each fifth of `span`.
fn flood(cloud: &Cloud, scans_at_a_time: u64, span: Duration) -> [f64; 5] {
    let ((minute, served), is_over) = (a_minute(scans_at_a_time), Arc::new(AtomicBool::new(false)));
    let (token, minute) = (cloud.token(cloud.ingester.mqtt), Arc::new(minute));
    // Live frames are of hours that have not ended, so nothing is rolled up meanwhile.
    let origin =
        if scans_at_a_time == 1 { wall_clock().floor(MINUTE) } else { wall_clock().floor(DAY) - DAY };
    let tags: Vec<String> = (0..TAGS).map(|n| format!("t{n}")).collect();
    let join = |number| {
        let mut fake_gateway = FakeGateway::enrolled(&token, &format!("gateway-{number}"));
        for device in 0..DEVICES {
            fake_gateway.open_lane(
                &format!("d{device}"),
                &Vec::from_iter(tags.iter().map(String::as_str)),
                Grid { origin, period: PERIOD },
            );
        }
        let mut link =
            RUNTIME.block_on(async { Link::open(&fake_gateway.route, &fake_gateway.route.urls[0]) });
        assert!(matches!(RUNTIME.block_on(link.next()), Event::Up));
        // Until then the listener takes only small packets.
        let hello = fake_gateway.request(Body::Hello(Default::default()));
        link.send(fake_gateway.seal().seal_request(&hello));
        assert!(matches!(RUNTIME.block_on(link.next()), Event::Frame(_)));
        gateway(fake_gateway, link, minute.clone(), is_over.clone())
    };
    let gateways: Vec<_> = (0..GATEWAYS).map(join).collect();
    let gateways: Vec<_> = gateways.into_iter().map(|gateway| RUNTIME.spawn(gateway)).collect();
    let mut before = (Instant::now(), cloud.stored());
    let rates = [(); 5].map(|()| {
        sleep(span / 5);
        let (since, stored) = std::mem::replace(&mut before, (Instant::now(), cloud.stored()));
        (before.1 - stored) / (before.0 - since).as_secs_f64() / 1e6
    });
    is_over.store(true, Relaxed);
    let acknowledged: Vec<u64> =
        gateways.into_iter().map(|gateway| RUNTIME.block_on(gateway).unwrap()).collect();
    let stored: i64 = cloud.database.one("SELECT sum(stored) FROM gapless_store.scan");
    assert_eq!(stored as u64, acknowledged.iter().sum::<u64>());
    if let Some(number) = acknowledged.iter().position(|readings| *readings >= served.values) {
        let first_minute =
            format!("gateway = 'gateway-{number}' AND time < to_timestamp({})", (origin + MINUTE).seconds());
        assert_stored(&cloud.database, &first_minute, [served].into_iter());
    }
    rates
}

/// The stored rows of the first second again and again, later each time, from two connections that do nothing else.
async fn bare_copy(cloud: &Cloud, first: u32, span: Duration) -> f64 {
    const ROWS: usize = 10_000;
    const HEADER: usize = 19;
    let sql = format!("COPY (SELECT * FROM gapless_store.scan LIMIT {ROWS}) TO STDOUT (FORMAT binary)");
    let client = cloud.connect().await;
    let rows = client.copy_out(&sql).await.unwrap().try_collect::<Vec<_>>().await.unwrap().concat();
    let length = (rows.len() - HEADER - 2) / ROWS;
    let copy = async |connection: u32| {
        let (client, mut rows, began, mut copied) = (cloud.connect().await, rows.clone(), Instant::now(), 0);
        let mut step = i64::from(first + connection) * DAY;
        while began.elapsed() < span {
            for row in rows[HEADER..].chunks_exact_mut(length) {
                // After the number of fields and the first one's length.
                let time = i64::from_be_bytes(row[6..14].try_into().unwrap());
                row[6..14].copy_from_slice(&(time + step).to_be_bytes());
            }
            step = 10 * 1_000_000;
            let sink = client
                .copy_in::<_, Bytes>("COPY gapless_store.scan FROM STDIN (FORMAT binary)")
                .await
                .unwrap();
            let mut sink = std::pin::pin!(sink);
            for piece in rows.chunks(128 * 1024) {
                sink.send(Bytes::copy_from_slice(piece)).await.unwrap();
            }
            copied += sink.finish().await.unwrap();
        }
        (copied * TAGS as u64) as f64 / began.elapsed().as_secs_f64() / 1e6
    };
    let (one, other) = tokio::join!(copy(0), copy(1));
    one + other
}

pub(crate) fn raw(run: &mut Run) {
    for (what, scans, seconds) in [("live frames", 1, 300), ("frames of a backlog", 10, 60)] {
        let (cloud, span) = (Cloud::start(), run.seconds(seconds));
        let wal = || cloud.database.one::<f64>("SELECT (pg_current_wal_lsn() - '0/0')::float8");
        let (before, rates) = (wal(), flood(&cloud, scans, span));
        let written = (wal() - before) / cloud.stored();
        let size =
            cloud.database.one::<i64>("SELECT pg_database_size(current_database())") as f64 / cloud.stored();
        let copies = [1, 3, 5]
            .map(|day| RUNTIME.block_on(bare_copy(&cloud, day, run.seconds(10).max(Duration::from_secs(3)))));
        let (table, unit) = (&mut run.table, "million readings/s");
        table.add(format!("ingest of {what}, for {} s", span.as_secs()), unit, rates).at_least(3.0);
        table.add("bare COPY after it", unit, copies);
        table
            .add("ingest against bare COPY", "times", rates.map(|rate| rate / median(&copies)))
            .at_least(0.75);
        table.add("ingester peak RSS", "MB", [peak_megabytes(cloud.ingester.process())]);
        table.add("database size", "bytes a reading", [size]);
        table.add("WAL", "bytes a reading", [written]);
    }
}
