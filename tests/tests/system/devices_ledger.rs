//! Odd values, thinning and faulty devices, all the way to the database.

use gapless_tests::{Agent, Database, Ingester, eventually};
use plc_sim::{Area, Behaviour, Plc, Protocol, SerialBus, Server};

/// `scheduled`, `stored`, `thinned` and `missing` of one device. They must add up.
fn ledger(database: &Database, device: &str) -> [i64; 4] {
    let sql = format!(
        "SELECT scheduled, stored, thinned, missing FROM gapless.completeness(now() - interval '1 hour', now()) \
         WHERE device = '{device}'"
    );
    let line = database.lines(&sql).remove(0);
    let counts: Vec<i64> = line.split('|').map(|count| count.parse().unwrap()).collect();
    assert_eq!(counts[0], counts[1..].iter().sum::<i64>(), "{device}: {line}");
    counts.try_into().unwrap()
}

#[test]
fn thinned_refused_and_odd_readings_are_each_accounted_for() {
    let plc = Plc::plant();
    plc.add_load(99).set_words(Area::Input, 0, &[7, 0x4100, 0x4200, 0x4772, 0xFC6E]);
    let server = Server::start(Protocol::ModbusTcp, &plc, 0).unwrap();
    let devices = format!(
        r#"[[device]]
name = "press"
url = "{}"
every = "50ms"
timeout = "30s"
heartbeat = "1h"
encoding = "windows-1252"
tags = [
  {{ name = "load", address = "holding:100", type = "f32", count = 99 }},
  {{ name = "flaky", address = "holding:8", type = "f32" }},
  {{ name = "steady", address = "input:0", type = "u16", report = "change" }},
  {{ name = "tallied", address = "input:0", type = "u16", report = "tallies" }},
  {{ name = "slow", address = "input:0", type = "u16", every = "200ms", labels = {{ zone = "a" }} }},
  {{ name = "cut", address = "input:1", type = "string", length = 3 }},
  {{ name = "latin", address = "input:3", type = "string", length = 4 }},
  {{ name = "absent", address = "input:5", type = "u16" }},
]"#,
        server.url()
    );
    let database = Database::fresh();
    let ingester = Ingester::serve(&database);
    let mut agent = Agent::run(&ingester, &devices);
    let readings = |tag: &str| database.count(&format!("gapless.readings WHERE tag = '{tag}'"));
    eventually("two NaNs and a slow reading", || readings("flaky") >= 20 && readings("slow") > 0);
    agent.stop_and_deliver(&database);

    let scans = readings("flaky");
    assert_eq!((readings("load[98]"), readings("tallied"), readings("absent")), (scans, 0, 0));
    // A busy machine may miss scans, and the reading after each gap is shipped.
    let gaps = database.count("gapless.gaps WHERE tag IS NULL");
    assert!((1..=1 + gaps).contains(&readings("steady")));
    let [_, stored, thinned, missing] = ledger(&database, "press");
    assert_eq!((stored, thinned), (database.count("gapless.readings"), 2 * scans - readings("steady")));
    let refused =
        "SELECT sum(readings)::int8 FROM gapless.gaps WHERE tag = 'absent' AND reason LIKE '%refused%'";
    assert!(database.one::<i64>(refused) == scans && missing >= scans);
    assert_eq!(
        database.one::<i64>("SELECT sum(count)::int8 FROM gapless.minutes WHERE tag = 'tallied'"),
        scans
    );
    let finite = "SELECT min(min), max(max), max(mean) FROM gapless.minutes WHERE tag = 'flaky'";
    assert_eq!(database.lines(finite), ["20.5|20.5|20.5"]);
    assert_eq!(
        database.lines("SELECT DISTINCT text FROM gapless.readings WHERE text <> '' ORDER BY 1"),
        ["A", "Grün"]
    );
    assert_eq!(database.lines("SELECT DISTINCT labels->>'zone' FROM gapless.tags WHERE tag = 'slow'"), ["a"]);
    assert_eq!(database.count("gapless.quarantine"), 0);
}

#[test]
fn the_scans_that_a_silent_unit_costs_its_bus_are_in_the_ledger() {
    let units = [1, 2, 3].map(|unit| (unit, Plc::default()));
    for (unit, plc) in &units {
        plc.set_words(Area::Holding, 0, &[u16::from(*unit)]);
    }
    units[1].1.behave(Behaviour::Silent);
    let bus = SerialBus::start(&units).unwrap();
    let devices = format!(
        "[[device]]\nname = 'unit-{{unit_id}}'\nurl = '{}'\nunit_ids = '1-3'\nevery = '50ms'\ntimeout = '500ms'\n\
         tags = [{{ name = 'id', address = 'holding:0', type = 'u16' }}]",
        bus.url()
    );
    let database = Database::fresh();
    let ingester = Ingester::serve(&database);
    let mut agent = Agent::run(&ingester, &devices);
    let readings = |unit: u8| {
        database.count(&format!("gapless.readings WHERE device = 'unit-{unit}' AND value = {unit}"))
    };
    eventually("readings of both live units", || readings(1) >= 10 && readings(3) >= 10);
    eventually("the silent unit's gap", || {
        database.count("gapless.gaps WHERE device = 'unit-2' AND reason LIKE 'timeout%'") > 0
    });
    agent.stop_and_deliver(&database);

    assert_eq!(database.count("gapless.readings"), readings(1) + readings(3));
    for unit in 1..=3 {
        let [_, stored, thinned, missing] = ledger(&database, &format!("unit-{unit}"));
        assert!(stored == readings(unit) && thinned == 0 && missing > 0, "unit {unit}");
    }
}
