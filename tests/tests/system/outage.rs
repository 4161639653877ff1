//! The PLCs' own record of what they served is in the database once, whatever happened in between.

use gapless_tests::*;

const NAN_EVERY: u32 = 3;

fn device(name: &str, plc: &Plc, count: &str, level: &str) -> String {
    format!(
        r#"
        [[device]]
        name = "{name}"
        url = "{}"
        every = "50ms"
        timeout = "30s"
        tags = [
          {{ name = "count", address = "{count}", type = "u32" }},
          {{ name = "level", address = "{level}", type = "f32" }},
        ]
        "#,
        plc.url()
    )
}

fn wait_for_more_reads(plcs: &[(&str, Plc)], reads: usize) {
    let before: Vec<usize> = plcs.iter().map(|(_, plc)| plc.served("count").len()).collect();
    for ((name, plc), before) in plcs.iter().zip(before) {
        eventually(&format!("{name} is read {reads} times more"), || {
            plc.served("count").len() >= before + reads
        });
    }
}

/// As text, in which NaN equals NaN.
fn text(values: Vec<f64>) -> String {
    format!("{values:?}")
}

fn survives_an_outage(url: fn(&Ingester) -> String) {
    let memory = |area, level| Memory::new().counter("count", area, 0).flaky("level", area, level, NAN_EVERY);
    let plcs =
        [("press", Plc::modbus(memory(Area::Holding, 2))), ("filler", Plc::s7(memory(Area::Db(1), 4)))];
    let devices = device("press", &plcs[0].1, "holding:0", "holding:2")
        + &device("filler", &plcs[1].1, "DB1.DBD0", "DB1.DBD4");
    let database = Database::fresh();
    let mut ingester = Ingester::serve(&database);
    let mut agent = Agent::new(&devices);
    agent.set("uplink.token", ingester.token_for(&url(&ingester))).start();
    eventually("readings arrive", || database.count("gapless.readings") >= 40);

    ingester.kill();
    wait_for_more_reads(&plcs, 30);
    assert_eq!(agent.stop(), 0);
    agent.start();
    wait_for_more_reads(&plcs, 30);
    ingester.start();

    let of = |device: &str, tag: &str| format!("device = '{device}' AND tag = '{tag}'");
    let stored = |device: &str, tag: &str| {
        database.column::<f64>(&format!(
            "SELECT value FROM gapless.readings WHERE {} ORDER BY time",
            of(device, tag)
        ))
    };
    for (name, plc) in &plcs {
        let served = plc.served("count").len();
        eventually("the backlog has arrived", || {
            let counts = stored(name, "count");
            (1..=served).all(|count| counts.contains(&(count as f64)))
        });
    }
    assert_eq!(agent.stop(), 0);
    // On a slow machine the last acks may miss the agent's deadline. A run with no device sends the rest.
    agent.set_devices("").start();

    for (name, plc) in &plcs {
        for tag in ["count", "level"] {
            eventually_eq(&format!("{name}'s {tag}"), || text(stored(name, tag)), text(plc.served(tag)));
        }
        let levels = plc.served("level");
        let (reads, nans) = (levels.len(), levels.iter().filter(|level| level.is_nan()).count());
        assert!(nans >= 20);
        let minutes =
            format!("SELECT sum(count), sum(nan_count) FROM gapless.minutes WHERE {}", of(name, "level"));
        eventually_eq("the minute statistics", || database.lines(&minutes), [format!("{reads}|{nans}")]);

        // The window moves on while we look, so ask for its rows and the readings in one statement.
        let window = format!(
            "SELECT (SELECT nan_count FROM gapless.nan_last_minute WHERE {level}) = count(*) FROM gapless.readings
             WHERE {level} AND quality = 'nan' AND date_trunc('second', now()) - date_trunc('second', time)
               BETWEEN interval '1 second' AND interval '60 seconds'",
            level = of(name, "level")
        );
        eventually_eq("the last minute's NaN count", || database.lines(&window), ["t"]);
    }
}

#[test]
fn every_count_and_nan_is_stored_once_across_an_outage_over_mqtt() {
    survives_an_outage(Ingester::mqtt_url);
}

#[test]
fn every_count_and_nan_is_stored_once_across_an_outage_over_grpc() {
    survives_an_outage(Ingester::grpc_url);
}

#[test]
fn beginning_to_spool_costs_little_memory() {
    let site = Site::small().online();
    site.link.cut();
    eventually("readings are spooled", || site.agent_metric("spool_bytes") > 0.0);
    let kilobytes = site.agent.process().figure("status", "RssAnon");
    assert!(kilobytes < 20_000, "{kilobytes} kB");
}
