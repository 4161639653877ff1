//! From the PLCs through the spool to the database. `cargo xtask arm` runs this with the ARM agents too.

use gapless_tests::*;

use crate::known_values::{Plant, read, stored};

#[test]
fn the_agent_reads_spools_and_delivers_exactly_what_the_plcs_hold() {
    let (plant, database) = (Plant::start(), Database::fresh());
    let ingester = Ingester::serve(&database);
    let link = Link::to(ingester.mqtt);
    let mut agent = Agent::new(&plant.devices);
    assert_eq!(read(&agent), Plant::expected());
    agent.set("uplink.token", ingester.token_for(&format!("mqtts://{}", link.address())));

    link.cut();
    agent.start();
    eventually("it has tried for a while", || link.connections() >= 3);
    eventually("both PLCs have been read", || {
        let status = serde_json::from_str::<serde_json::Value>(&agent.command(&["status", "--json"]).stdout);
        status.is_ok_and(|status| (0..2).all(|at| status["devices"][at]["scans"].as_u64() > Some(0)))
    });
    assert_eq!(agent.stop(), 0);
    let stopped: String = database.one("SELECT now()::text");
    link.restore();
    agent.start();

    let spooled = format!("readings WHERE time < '{stopped}'");
    eventually_eq("the first run's readings", || stored(&database, &spooled), Plant::expected());
    assert_eq!(agent.stop(), 0);
    assert_eq!(stored(&database, "readings"), Plant::expected());
}
