//! Mosquitto between the agent and the ingester.

use std::fs;

use gapless_tests::*;

#[test]
fn a_broker_with_logins_its_own_authority_and_a_prefix_may_restart_and_forget_all() {
    let mut broker = Mosquitto::with(MosquittoOptions {
        logins: &[("cloud", "one"), ("edge", "two")],
        tls: true,
        acl: Some("user cloud\ntopic readwrite plant/a/#\nuser edge\ntopic readwrite plant/a/#\n"),
        ..MosquittoOptions::default()
    });
    let (database, press) = (Database::fresh(), Press::with_noise(0));
    let (url, ca) =
        (format!("mqtts://cloud:one@{}/plant/a", broker.address()), broker.ca_file().to_str().unwrap());
    let ingester = Ingester::on(database.url()).args(&["--broker", &url, "--broker-ca", ca]).started();
    let password = scratch("password").join("password");
    fs::write(&password, "two\n").unwrap();
    let mut agent = Agent::new(&press.device("press", "50ms"));
    // The token brings the broker's address, authority and prefix.
    agent.set("uplink.token", ingester.command(&["token", "create"]).ok()).set("uplink.username", "edge");
    agent.set("uplink.password_file", password.to_str().unwrap()).start();
    let ledger = Ledger::of(&database, "press");
    eventually("readings arrive", || ledger.newest() > 0);

    // It takes frames into its socket, and dies with them.
    broker.process().signal(Signal::STOP);
    press.wait_for_reads(10);
    broker.kill();
    eventually("the ingester is not ready", || !ingester.is_ready());
    press.wait_for_reads(25);
    broker.start();
    ledger.expect_all(press.served());
    assert!(!ingester.process().stderr().contains(":one@"));
}

fn a_wide_device_gets_through(options: MosquittoOptions) {
    let (broker, database, press) = (Mosquitto::with(options), Database::fresh(), Press::with_noise(198));
    let ingester = Ingester::on(database.url()).args(&["--broker", &broker.url()]).started();
    let mut agent = Agent::new(&press.device("press", "200ms"));
    agent.set("uplink.token", ingester.token_for(&broker.url())).start();
    let ledger = Ledger::of(&database, "press");
    press.wait_for_reads(15);
    ledger.expect_all(press.served());
    // Ends the minute, whose statistics are several times the limit.
    agent.set_devices("").signal(Signal::HUP);
    agent.process().wait_for_output("reloaded");
    ledger.expect_all(press.served());
    let counted = "SELECT coalesce(sum(count), 0)::bigint FROM gapless.minutes WHERE tag = 'n197'";
    eventually_eq("the minutes", || database.one::<i64>(counted), press.served());
}

#[test]
fn a_broker_that_hangs_up_on_packets_over_1_kb_carries_200_tags() {
    a_wide_device_gets_through(MosquittoOptions {
        max_packet_size: Some(1000),
        ..MosquittoOptions::default()
    });
}

#[test]
fn a_broker_that_silently_drops_messages_over_1_kb_carries_200_tags() {
    a_wide_device_gets_through(MosquittoOptions {
        message_size_limit: Some(1000),
        ..MosquittoOptions::default()
    });
}
