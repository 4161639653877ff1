//! What the ingester does with frames that come twice, early, late or broken.

use gapless_model::cell::{Fault, Quality, Reason};
use gapless_model::limits::{MAX_DECOMPRESSED, MAX_FRAME};
use gapless_model::tally::{Accrual, Tally};
use gapless_model::time::{DAY, Grid, HOUR, MINUTE, SECOND, Timestamp};
use gapless_proto::batch::{Count, Totals};
use gapless_proto::claim::{self, Claim, LaneId};
use gapless_proto::frame::{self, Version, compress};
use gapless_proto::wire::request::Body;
use gapless_proto::wire::{self, Outcome};
use gapless_tests::fake_gateway::{FakeGateway, scans};
use gapless_tests::{wall_clock, *};

struct Bench {
    database: Database,
    ingester: Ingester,
    fake_gateway: FakeGateway,
    lane: LaneId,
}

/// A scan each second, from a whole minute two hours ago.
fn grid() -> Grid<Timestamp> {
    Grid { origin: (wall_clock() - 2 * HOUR).floor(MINUTE), period: SECOND }
}

impl Bench {
    fn with(args: &[&str]) -> Self {
        let database = Database::fresh();
        let ingester = Ingester::on(database.url()).args(args).started();
        let mut fake_gateway = FakeGateway::enrolled(&ingester.token(), "line-1");
        let lane = fake_gateway.open_lane("press", &["level"], grid());
        Self { database, ingester, fake_gateway, lane }
    }

    fn new() -> Self {
        Self::with(&[])
    }

    fn values(&self) -> Vec<f64> {
        self.database.column("SELECT value FROM gapless.readings ORDER BY time")
    }

    fn gaps(&self) -> Vec<String> {
        self.database.lines(
            "SELECT readings, reason FROM gapless.gaps WHERE reason <> 'not yet delivered' ORDER BY since",
        )
    }

    fn metric(&self, name: &str) -> u64 {
        let (_, text) = http_get(self.ingester.http, "/metrics").unwrap();
        text.lines()
            .find_map(|line| line.strip_prefix(&format!("gapless_ingest_{name} ")))
            .unwrap()
            .parse()
            .unwrap()
    }
}

fn gap(lane: LaneId, slots: std::ops::Range<u64>, reason: Reason) -> Claim {
    Claim { lane, slots, body: claim::Body::Gap(Fault::new(reason, "")) }
}

fn pack(claims: &[Claim]) -> wire::Delivery {
    frame::pack(claims, Version::V2)
}

#[test]
fn a_batch_that_is_sent_twice_or_cut_another_way_is_stored_once() {
    let mut bench = Bench::new();
    let lane = bench.lane;
    for claim in [
        scans(lane, 0, &[0.0, 1.0]),
        scans(lane, 0, &[0.0, 1.0]),
        scans(lane, 3, &[3.0]),
        scans(lane, 1, &[1.0, 2.0, 3.0, 4.0]),
    ] {
        assert_eq!(bench.fake_gateway.deliver(&[claim]), Outcome::Done);
    }
    assert_eq!(bench.values(), [0.0, 1.0, 2.0, 3.0, 4.0]);
    assert_eq!((bench.metric("readings_stored_total"), bench.metric("slots_repeated_total")), (5, 4));
}

#[test]
fn two_ingesters_that_start_and_get_each_batch_at_once_store_it_once() {
    let database = Database::empty();
    let mut ingesters = [Ingester::on(database.url()), Ingester::on(database.url())];
    ingesters.iter_mut().for_each(Ingester::launch);
    ingesters
        .iter()
        .for_each(|ingester| ingester.process().wait_until("it is ready", || ingester.is_ready()));
    let mut first = FakeGateway::enrolled(&ingesters[0].token(), "line-1");
    let lanes = ["press", "filler"].map(|device| first.open_lane(device, &["level"], grid()));
    let mut fake_gateways = [first.via(&ingesters[1].grpc_url()), first];
    for slot in 0..100 {
        let mut claims = lanes.map(|lane| scans(lane, slot, &[slot as f32]));
        for fake_gateway in &mut fake_gateways {
            fake_gateway.post(Body::Delivery(pack(&claims)));
            claims.reverse();
        }
        fake_gateways
            .iter_mut()
            .for_each(|fake_gateway| assert_eq!(fake_gateway.reply().outcome(), Outcome::Done));
    }
    assert_eq!(
        database.lines("SELECT count(*), count(DISTINCT (device, value)) FROM gapless.readings"),
        ["200|200"]
    );
}

#[test]
fn a_batch_that_was_stored_and_then_evicted_is_not_also_counted_as_lost() {
    let mut bench = Bench::new();
    assert_eq!(bench.fake_gateway.deliver(&[scans(bench.lane, 2, &[2.0, 3.0])]), Outcome::Done);
    assert_eq!(bench.fake_gateway.deliver(&[gap(bench.lane, 0..7, Reason::SPOOL_FULL)]), Outcome::Done);
    assert_eq!(
        (bench.values(), bench.gaps()),
        (vec![2.0, 3.0], vec!["2|spool full".into(), "3|spool full".into()])
    );
}

#[test]
fn a_gap_that_comes_in_many_pieces_and_any_order_is_one_row() {
    let mut bench = Bench::new();
    let mut pieces: Vec<_> =
        (0..60).map(|piece| gap(bench.lane, piece * 100..piece * 100 + 100, Reason::UNREACHABLE)).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut pieces);
    for some in pieces.chunks(7) {
        assert_eq!(bench.fake_gateway.deliver(some), Outcome::Done);
    }
    assert_eq!(bench.fake_gateway.deliver(&[gap(bench.lane, 6000..6001, Reason(99))]), Outcome::Done);
    assert_eq!(bench.gaps(), ["6000|device unreachable", "1|unknown"]);
    assert_eq!(bench.database.count("gapless_store.gap"), 2);
}

#[test]
fn a_batch_before_its_layout_is_not_acknowledged_until_the_layout_has_come() {
    let mut bench = Bench::new();
    let (lane, announce) = bench.fake_gateway.plan_lane("filler", &["speed"], grid());
    let delivery = Body::Delivery(pack(&[scans(lane, 0, &[7.0])]));
    let reply = bench.fake_gateway.ask(delivery.clone());
    assert_eq!((reply.outcome(), reply.need_runs), (Outcome::Need, vec![lane.run]));
    let reply =
        bench.fake_gateway.ask(Body::Announce(wire::Announce { documents: Vec::new(), ..announce.clone() }));
    assert_eq!(
        (reply.outcome(), reply.need_documents),
        (Outcome::Need, vec![announce.runs[0].lanes[1].layout.clone()])
    );
    assert_eq!(bench.values(), [0.0; 0]);
    for body in [Body::Announce(announce), delivery] {
        assert_eq!(bench.fake_gateway.ask(body).outcome(), Outcome::Done);
    }
    assert_eq!(bench.values(), [7.0]);
}

#[test]
fn what_can_never_be_stored_goes_to_quarantine_and_its_neighbours_are_stored() {
    let mut bench = Bench::new();
    let lane = bench.lane;
    bench.database.execute(r#"ALTER TABLE gapless_store.scan ADD CHECK ("values"[1] <> 666)"#);
    let mut garbled = pack(&[scans(lane, 1, &[1.0, 1.0])]);
    garbled.bodies.truncate(3);
    let far_ahead = scans(lane, (2 * DAY / SECOND) as u64, &[9.0]);
    // While the ingester is stopped the frames pile up, so that they share a transaction.
    let ingester = bench.ingester.process();
    ingester.signal(Signal::STOP);
    for delivery in [
        pack(&[scans(lane, 0, &[0.0])]),
        garbled,
        pack(&[scans(lane, 3, &[666.0])]),
        pack(&[far_ahead, scans(lane, 4, &[4.0])]),
    ] {
        bench.fake_gateway.post(Body::Delivery(delivery));
    }
    ingester.signal(Signal::CONT);
    (0..4).for_each(|_| assert_eq!(bench.fake_gateway.reply().outcome(), Outcome::Done));
    assert_eq!((bench.values(), bench.gaps()), (vec![0.0, 4.0], vec!["3|quarantined".into()]));
    assert_eq!(
        bench.database.lines(
            "SELECT device, reason FROM gapless.quarantine WHERE payload::jsonb ? 'body' ORDER BY reason"
        ),
        [
            "press|a body that is missing",
            "press|slots more than a day ahead of the ingester's clock",
            "press|the database refuses it"
        ]
    );
    assert_eq!(bench.metric("quarantined_total"), 3);
}

/// A status that names these lanes as open, with nothing held.
fn status_of(fake_gateway: &FakeGateway, lanes: &[LaneId]) -> Body {
    let open = |lane: &LaneId| wire::LaneState { number: lane.number, open: true, ..Default::default() };
    let (id, revision) = (fake_gateway.run.id, fake_gateway.run.revision);
    let run = wire::RunState { id, revision, lanes: lanes.iter().map(open).collect(), holds_all: false };
    Body::Status(wire::Status { runs: vec![run], devices: lanes.len() as u32, ..Default::default() })
}

#[test]
fn a_status_that_an_announcement_has_overtaken_does_not_end_the_new_lane() {
    let Bench { database, mut fake_gateway, lane, ingester: _ingester } = Bench::new();
    let late = fake_gateway.request(status_of(&fake_gateway, &[lane]));
    fake_gateway.open_lane("filler", &["speed"], grid());
    fake_gateway.post_bytes(fake_gateway.seal().seal_request(&late));
    assert_eq!(fake_gateway.reply().outcome(), Outcome::Done);
    assert_eq!(database.count("gapless_store.lane WHERE finished"), 0);

    assert_eq!(fake_gateway.ask(status_of(&fake_gateway, &[lane])).outcome(), Outcome::Done);
    assert_eq!(database.count("gapless_store.lane WHERE finished"), 1);
}

#[test]
fn statuses_that_come_together_are_stored_even_if_the_database_refuses_one() {
    let bench = Bench::new();
    let join = |number| {
        let mut fake_gateway = FakeGateway::enrolled(&bench.ingester.token(), &format!("gateway-{number}"));
        let lane = fake_gateway.open_lane("press", &["level"], grid());
        (fake_gateway, lane)
    };
    let mut fleet = Vec::from_iter((0..12).map(join));
    bench.database.execute("ALTER TABLE gapless_store.card ADD CHECK (devices <> 2)");
    // While the ingester is stopped the statuses pile up, so that they share transactions.
    bench.ingester.process().signal(Signal::STOP);
    for (number, (fake_gateway, lane)) in fleet.iter_mut().enumerate() {
        fake_gateway.post(status_of(fake_gateway, &vec![*lane; if number == 5 { 2 } else { 1 }]));
    }
    bench.ingester.process().signal(Signal::CONT);
    for (number, (fake_gateway, _)) in fleet.iter_mut().enumerate() {
        assert_eq!(fake_gateway.reply().outcome(), if number == 5 { Outcome::Later } else { Outcome::Done });
    }
    assert_eq!(bench.database.count("gapless_store.card WHERE devices = 1"), 11);
}

#[test]
fn newer_formats_and_limits_that_can_be_raised_are_refused_without_an_ack() {
    let mut bench = Bench::with(&["--max-layouts", "1"]);
    let good = pack(&[scans(bench.lane, 0, &[1.0])]);
    let request = bench.fake_gateway.request(Body::Delivery(good.clone()));
    bench.fake_gateway.post_bytes(bench.fake_gateway.seal().seal_request_as(2, &request));
    bench.fake_gateway.post(Body::Delivery(wire::Delivery { codec: 7, ..good.clone() }));
    bench.fake_gateway.post(Body::Delivery(wire::Delivery {
        claims: vec![wire::Claim { format: 99, ..good.claims[0] }],
        ..good
    }));
    let (_, announce) = bench.fake_gateway.plan_lane("filler", &["speed"], grid());
    bench.fake_gateway.post(Body::Announce(announce));
    for advice in
        ["upgrade cloud-ingest", "upgrade cloud-ingest", "upgrade cloud-ingest", "raise --max-layouts"]
    {
        let reply = bench.fake_gateway.reply();
        assert!(reply.outcome() == Outcome::Later && reply.why.contains(advice), "{reply:?}");
    }
    assert_eq!(bench.database.lines("SELECT settled FROM gapless_store.lane"), ["{}"]);
    assert_eq!(bench.database.count("gapless.quarantine"), 0);
}

#[test]
fn a_passing_database_error_is_not_acknowledged() {
    let mut bench = Bench::new();
    bench.database.execute("ALTER TABLE gapless_store.latest RENAME TO away");
    assert_eq!(bench.fake_gateway.deliver(&[scans(bench.lane, 0, &[1.0])]), Outcome::Later);
    bench.database.execute("ALTER TABLE gapless_store.away RENAME TO latest");
    assert_eq!(bench.values(), [0.0; 0]);
    assert_eq!(bench.fake_gateway.deliver(&[scans(bench.lane, 0, &[1.0])]), Outcome::Done);
    assert_eq!(bench.values(), [1.0]);
}

#[test]
fn a_backlog_does_not_turn_the_latest_value_back() {
    let mut bench = Bench::new();
    for claim in [scans(bench.lane, 50, &[50.0, f32::NAN]), scans(bench.lane, 0, &[0.0, 1.0])] {
        assert_eq!(bench.fake_gateway.deliver(&[claim]), Outcome::Done);
    }
    assert_eq!(
        bench
            .database
            .lines("SELECT tag, value, quality, extract(second FROM time)::int FROM gapless.latest"),
        ["level|NaN|nan|51"]
    );
}

#[test]
fn the_nan_windows_go_by_event_time_and_count_only_what_is_in_them() {
    let mut bench = Bench::new();
    // One NaN each at: 90 and 30 minutes ago, and three in a row 5 minutes ago. The middle ones come last.
    let lane = bench.lane;
    let nan_at = |minutes_ago: u64, offset: u64, total: u64| {
        let mut claim = scans(lane, (120 - minutes_ago) * 60 + offset, &[f32::NAN]);
        let claim::Body::Scans(batch) = &mut claim.body else { unreachable!() };
        batch.totals.push(Totals { scan: 0, nan: vec![Count { total, new: 1 }], invalid: Vec::new() });
        claim
    };
    let windows = "SELECT minute.nan_count, hour.nan_count FROM gapless.nan_last_minute minute, gapless.nan_last_hour hour";
    assert_eq!(
        bench.fake_gateway.deliver(&[nan_at(90, 0, 1), nan_at(5, 1, 4), nan_at(5, 2, 5)]),
        Outcome::Done
    );
    assert_eq!(bench.database.lines(windows), ["0|2"]);
    assert_eq!(
        bench.fake_gateway.deliver(&[nan_at(30, 0, 2), nan_at(5, 0, 3), nan_at(5, 1, 4)]),
        Outcome::Done
    );
    assert_eq!(bench.database.lines(windows), ["0|4"]);
}

#[test]
fn the_parts_of_a_minute_add_up_and_a_crashed_runs_part_is_recounted() {
    let mut bench = Bench::new();
    let mut tally = Tally::default();
    [(Quality::GOOD, 4.0), (Quality::NAN, f64::NAN), (Quality::GOOD, 2.0)]
        .into_iter()
        .for_each(|(quality, value)| tally.add(quality, value, Accrual::None));
    let minute = Claim { lane: bench.lane, slots: 0..3, body: claim::Body::Minute(vec![tally]) };
    let claims = [scans(bench.lane, 0, &[4.0, f32::NAN, 2.0, 9.0, f32::NAN]), minute.clone(), minute];
    assert_eq!(bench.fake_gateway.deliver(&claims), Outcome::Done);
    let minutes = "SELECT count, nan_count, min, max, mean, first, last FROM gapless.minutes";
    assert_eq!(bench.database.lines(minutes), ["3|1|2|4|3|4|2"]);

    let crashed = bench.fake_gateway.run.clone();
    bench.fake_gateway.run =
        wire::Run { id: crashed.id ^ 2, sequence: 2, previous: crashed.id, lanes: Vec::new(), ..crashed };
    let runs = vec![crashed, bench.fake_gateway.run.clone()];
    let states = runs.iter().map(|run| wire::RunState { id: run.id, ..Default::default() }).collect();
    for body in [
        Body::Announce(wire::Announce { runs, documents: Vec::new() }),
        Body::Status(wire::Status { runs: states, ..Default::default() }),
    ] {
        assert_eq!(bench.fake_gateway.ask(body).outcome(), Outcome::Done);
    }
    eventually_eq("the recount", || bench.database.lines(minutes), ["5|2|2|9|5|4|9"]);
    assert_eq!(bench.database.lines("SELECT reason FROM gapless.gaps"), ["agent crashed"]);
}

#[test]
fn no_malformed_message_stops_the_ingester_or_breaks_a_view() {
    let mut bench = Bench::new();
    let mut rng = fastrand::Rng::with_seed(2);
    for url in [bench.ingester.mqtt_url(), bench.ingester.grpc_url()] {
        for bytes in [Vec::new(), vec![0xFF; 100], vec![1; MAX_FRAME + 2000]] {
            let mut vandal = bench.fake_gateway.via(&url);
            vandal.post_bytes(bytes);
            assert_eq!(vandal.receive(), None);
        }
    }
    for port in [bench.ingester.mqtt, bench.ingester.grpc, bench.ingester.http] {
        let noise: Vec<u8> = (0..5000).map(|_| rng.u8(..)).collect();
        let _ = std::io::Write::write_all(&mut std::net::TcpStream::connect(port).unwrap(), &noise);
    }

    // Sealed by an enrolled gateway, with numbers from the ends of their ranges.
    let bomb = compress(&vec![0; 2 * MAX_DECOMPRESSED]);
    for _ in 0..150 {
        let mut number = || {
            rng.choice([
                0,
                1,
                1 << 39,
                i64::MAX as u64,
                1 << 63,
                u64::MAX,
                wall_clock().micros() as u64,
                1_000_000,
            ])
            .unwrap()
        };
        let mut run = bench.fake_gateway.run.clone();
        (run.id, run.sequence, run.started, run.alive_until) =
            (number(), number(), number() as i64, number() as i64);
        let lane = &mut run.lanes[0];
        (lane.origin, lane.grid_offset, lane.scheduled, lane.safe) =
            (number() as i64, number() as i64, number(), number());
        let held = vec![number(), number(), number()];
        let lanes = vec![wire::LaneState {
            scheduled: number(),
            safe: number(),
            held,
            open: true,
            ..Default::default()
        }];
        let runs = vec![wire::RunState { id: bench.lane.run, lanes, ..Default::default() }];
        let status = wire::Status {
            runs,
            now: number() as i64,
            clock_skew: number() as i64,
            interval: number() as i64,
            version: "\0".into(),
            ..Default::default()
        };
        let mut delivery = pack(&[gap(bench.lane, 0..1, Reason(0))]);
        (delivery.claims[0].first_slot, delivery.claims[0].slots) = (number().max(10), number());
        let fetch = wire::Fetch {
            hash: Vec::new(),
            offset: number() as u32,
            length: number() as u32,
            ..Default::default()
        };
        let documents = if number() == 0 { vec![bomb.clone()] } else { Vec::new() };
        for body in [
            Body::Announce(wire::Announce { runs: vec![run], documents }),
            Body::Status(status),
            Body::Delivery(delivery),
            Body::Fetch(fetch),
        ] {
            let reply = bench.fake_gateway.ask(body);
            assert!(!reply.why.contains("database"), "{reply:?}");
        }
    }
    assert_eq!(bench.fake_gateway.deliver(&[scans(bench.lane, 0, &[1.5])]), Outcome::Done);
    assert_eq!(bench.values(), [1.5]);
    assert_eq!(
        bench.database.lines("SELECT scheduled - stored - missing FROM gapless.completeness(NULL, NULL)"),
        ["0"]
    );
    for command in [&["gaps"][..], &["fleet", "status"]] {
        assert!(bench.ingester.command(command).ok().contains("line-1"));
    }
}

#[test]
fn export_gives_csv_in_which_names_stay_text() {
    let mut bench = Bench::new();
    let lane = bench.fake_gateway.open_lane(
        "=cmd()",
        &["a \"b\", c"],
        Grid { origin: Timestamp::from_micros(1_700_000_000 * SECOND), period: SECOND / 4 },
    );
    assert_eq!(
        bench.fake_gateway.deliver(&[scans(lane, 0, &[230.1, -1.0, f32::NAN]), scans(bench.lane, 0, &[5.0])]),
        Outcome::Done
    );
    assert_eq!(
        bench.ingester.command(&["export", "--since", "2023-11-14 22:13:20.1", "--until", "1d"]).ok(),
        "time,tenant,gateway,device,tag,value,text,unit,quality,time_estimated\n\
         2023-11-14T22:13:20.250Z,default,line-1,'=cmd(),\"a \"\"b\"\", c\",-1,,,good,false\n\
         2023-11-14T22:13:20.500Z,default,line-1,'=cmd(),\"a \"\"b\"\", c\",NaN,,,nan,false"
    );
    assert_eq!(bench.ingester.command(&["export", "--tag", "level"]).ok().lines().count(), 2);
    assert_eq!(bench.ingester.command(&["export", "--since", "03/04/2026"]).code, 2);
}
