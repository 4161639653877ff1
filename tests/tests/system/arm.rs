//! The agent as a Raspberry Pi gets it, under qemu. Building it takes minutes, so these run on request.

use std::path::Path;

use gapless_tests::*;

use crate::known_values::{Plant, read, stored};

fn arm_agent(devices: &str) -> Agent {
    let program = std::env::var("GAPLESS_TEST_ARM_AGENT").expect("`cargo xtask arm --test` runs this test");
    let emulator = xtask::arm::emulator().expect("qemu-user is missing");
    let mut agent = Agent::new(devices);
    agent.use_program(Path::new(&program)).wrap_in(&[emulator.to_str().unwrap()]);
    agent
}

#[test]
#[ignore = "run by `cargo xtask arm --test`"]
fn the_aarch64_agent_reads_exactly_what_the_plcs_hold() {
    let plant = Plant::start();
    assert_eq!(read(&arm_agent(&plant.devices)), Plant::expected());
}

#[test]
#[ignore = "run by `cargo xtask arm --test`"]
fn the_aarch64_agent_spools_and_delivers_exactly_what_the_plcs_hold() {
    let (plant, database) = (Plant::start(), Database::fresh());
    let ingester = Ingester::serve(&database);
    let link = Link::to(ingester.mqtt);
    let mut agent = arm_agent(&plant.devices);
    agent.set("uplink.token", ingester.token_for(&format!("mqtts://{}", link.address())));

    link.cut();
    agent.start();
    eventually("it has tried for a while", || link.connections() >= 3);
    assert_eq!(agent.stop(), 0);
    let stopped: String = database.one("SELECT now()::text");
    link.restore();
    agent.start();

    let spooled = format!("readings WHERE time < '{stopped}'");
    eventually_eq("the first run's readings", || stored(&database, &spooled), Plant::expected());
    assert_eq!(agent.stop(), 0);
    assert_eq!(stored(&database, "readings"), Plant::expected());
}
