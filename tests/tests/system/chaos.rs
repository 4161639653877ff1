//! `cargo xtask chaos`: two gateways, one through Mosquitto and one over gRPC, under faults that overlap.

use std::collections::BTreeMap;
use std::env;
use std::time::{Duration, Instant};

use gapless_tests::*;

const EVERY: &str = "50ms";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Fault {
    KillAgent(usize),
    KillIngester,
    KillBroker,
    KillDatabase,
    CutLink(usize),
    BlackHole(usize),
    LoseReplies(usize),
    CutDatabaseLink,
    FullDisk(usize),
}

impl Fault {
    fn any(rng: &mut fastrand::Rng) -> Self {
        let line = rng.usize(..2);
        match rng.u8(..12) {
            0..3 => Self::KillAgent(line),
            3 => Self::KillIngester,
            4 => Self::KillBroker,
            5 => Self::KillDatabase,
            6 => Self::CutLink(line),
            7 => Self::BlackHole(line),
            8 => Self::LoseReplies(line),
            9 => Self::CutDatabaseLink,
            _ => Self::FullDisk(line),
        }
    }
}

struct Line {
    name: &'static str,
    agent: Agent,
    press: Press,
    link: Link,
    disk: SmallDisk,
}

struct Plant {
    lines: [Line; 2],
    ingester: Ingester,
    broker: Mosquitto,
    database_link: Link,
    database: Database,
    postgres: Postgres,
}

impl Plant {
    fn start() -> Self {
        let (postgres, broker) = (Postgres::timescale(), Mosquitto::open_to_all());
        let (database, database_link) = (postgres.database(), Link::to(postgres.address()));
        let ingester = Ingester::on(&database.url_through(database_link.address()));
        let ingester = ingester.args(&["--broker", &broker.url()]).started();
        let lines = [("mqtt", "mqtt", broker.address()), ("grpc", "grpcs", ingester.grpc)].map(
            |(name, scheme, server)| {
                let (press, link, disk) = (Press::with_noise(20), Link::to(server), SmallDisk::of(16));
                let mut agent = Agent::new(&press.device(name, EVERY));
                agent.set("uplink.token", ingester.token_for(&format!("{scheme}://{}", link.address())));
                agent.set("gateway.name", name).set("gateway.data_dir", disk.data_dir()).start();
                eventually("readings arrive", || Ledger::of(&database, name).newest() > 0);
                Line { name, agent, press, link, disk }
            },
        );
        Self { lines, ingester, broker, database_link, database, postgres }
    }

    fn begin(&mut self, fault: Fault) {
        match fault {
            Fault::KillAgent(line) => {
                assert!(self.lines[line].agent.process().is_running(), "an agent ended by itself");
                self.lines[line].agent.kill();
            }
            Fault::KillIngester => {
                assert!(self.ingester.process().is_running(), "the ingester ended by itself");
                self.ingester.kill();
            }
            Fault::KillBroker => self.broker.kill(),
            Fault::KillDatabase => self.postgres.kill(),
            Fault::CutLink(line) => self.lines[line].link.cut(),
            Fault::BlackHole(line) => self.lines[line].link.black_hole(),
            Fault::LoseReplies(line) => self.lines[line].link.lose_replies(),
            Fault::CutDatabaseLink => self.database_link.cut(),
            Fault::FullDisk(line) => self.lines[line].disk.fill(),
        }
    }

    fn end(&mut self, fault: Fault) {
        match fault {
            Fault::KillAgent(line) => self.lines[line].agent.start(),
            Fault::KillIngester => self.ingester.launch(),
            Fault::KillBroker => self.broker.start(),
            Fault::KillDatabase => self.postgres.start(),
            Fault::CutLink(line) | Fault::BlackHole(line) | Fault::LoseReplies(line) => {
                // Half-open connections would keep the gateways away from most other faults.
                self.lines[line].link.cut();
                self.lines[line].link.restore();
            }
            Fault::CutDatabaseLink => self.database_link.restore(),
            Fault::FullDisk(line) => self.lines[line].disk.clear(),
        }
    }
}

#[test]
#[ignore = "run it with `cargo xtask chaos`"]
fn every_reading_is_stored_once_or_explained() {
    let setting =
        |name| env::var(name).unwrap_or_else(|_| panic!("{name} is not set; run `cargo xtask chaos`"));
    let length = Duration::from_secs_f64(60.0 * setting("GAPLESS_CHAOS_MINUTES").parse::<f64>().unwrap());
    let mut rng = fastrand::Rng::with_seed(setting("GAPLESS_CHAOS_SEED").parse().unwrap());
    let mut plant = Plant::start();

    let (began, mut lasting, mut counts) = (Instant::now(), BTreeMap::new(), BTreeMap::new());
    while began.elapsed() < length {
        let (fault, span, pause) = (Fault::any(&mut rng), rng.u64(100..3000), rng.u64(100..1800));
        if let std::collections::btree_map::Entry::Vacant(entry) = lasting.entry(fault) {
            plant.begin(fault);
            entry.insert(Instant::now() + Duration::from_millis(span));
            *counts.entry(format!("{fault:?}").split('(').next().unwrap().to_owned()).or_insert(0) += 1;
        }
        std::thread::sleep(Duration::from_millis(pause));
        lasting.extract_if(.., |_, end| *end <= Instant::now()).for_each(|(fault, _)| plant.end(fault));
    }
    lasting.into_keys().for_each(|fault| plant.end(fault));
    println!("{} faults: {counts:?}", counts.values().sum::<u32>());

    for line in &plant.lines {
        line.press.wait_for_reads(20);
        let (ledger, served) = (Ledger::of(&plant.database, line.name), line.press.served());
        let audit = ledger.expect_accounted(served);
        let [scheduled, stored, thinned, missing] = ledger.assert_balanced();
        println!("{}: the PLC served {served} scans; {audit:?}", line.name);
        println!(
            "  readings: {scheduled} scheduled = {stored} stored + {thinned} thinned + {missing} missing"
        );
        let reasons = format!(
            "SELECT reason || ': ' || sum(readings) FROM gapless.gaps WHERE device = '{}' GROUP BY reason",
            line.name
        );
        println!("  {}", plant.database.lines(&reasons).join(", "));
        ledger.assert_seamless(EVERY);
        assert_eq!(ledger.missing("lost after acknowledgement"), 0);
    }
    assert_eq!(plant.database.count("gapless.quarantine"), 0);
    assert_eq!(plant.database.count("gapless.gateways WHERE clash IS NOT NULL"), 0);
}
