//! The last release: its agent with today's ingester, and the upgrade of its packages.

use std::fs;

use gapless_tests::*;
use xtask::dist::VERSION;

use super::{append, deb, default_ports, secret};

#[test]
#[ignore = "run by `cargo xtask packages`"]
fn the_released_agent_enrols_delivers_takes_a_config_and_leaves_its_spool_to_the_new_one() {
    let released = std::env::var_os("GAPLESS_TEST_RELEASED").expect("`cargo xtask packages` runs this test");
    let mut site = Site::small();
    site.agent.set_program(Some(released.into()));
    let mut site = site.online();
    site.link.cut();
    site.wait_for_backlog(20);
    site.link.restore();
    site.expect_all();

    let (other, file) = (Press::with_noise(3), scratch("fleet").join("fleet.toml"));
    fs::write(&file, other.device("other", "100ms")).unwrap();
    site.ingester.command(&["fleet", "apply", file.to_str().unwrap(), "--to", "all"]).ok();
    other.wait_for_reads(5);
    Ledger::of(&site.database, "other").expect_all(other.served());
    let refused = site.ingester.command(&["fleet", "upgrade", "9.0.0", "--to", "all"]);
    assert!(refused.code == 2 && refused.stderr.contains("cannot upgrade itself"), "{refused:?}");

    assert_eq!(site.agent.stop(), 0);
    site.agent.set("uplink.url", site.ingester.grpc_url()).start();
    site.wait_for_live_data();
    site.ingester.stop();
    site.wait_for_backlog(20);
    assert_eq!(site.agent.stop(), 0);
    site.ingester.start();
    site.agent.set_program(None).start();
    site.wait_for_live_data();
    site.expect_all();
    site.database.wait_for("SELECT gateway, package IS NOT NULL FROM gapless.gateways", ["line-1|t"]);
}

/// A Debian with the released package of `program` installed, and today's as `new.deb`.
fn with_released(program: &str, debian: Debian) -> Machine {
    let folder = std::env::var_os("GAPLESS_TEST_RELEASED_PACKAGES").expect("`--from-release` runs this test");
    let mut packages = fs::read_dir(folder).unwrap().flatten();
    let old = packages.find(|file| file.file_name().to_string_lossy().starts_with(program)).unwrap();
    let mut machine = Machine::new(debian);
    machine.boot(&[]);
    fs::copy(old.path(), machine.file("/home/pi/old.deb")).unwrap();
    fs::copy(deb(program), machine.file("/home/pi/new.deb")).unwrap();
    machine.shell("sudo apt install ./old.deb").ok();
    machine
}

/// Nobody is there to answer a question about the changed files.
const UPGRADE: &str = "sudo apt install ./new.deb </dev/null";

/// A server and a gateway that run the released packages.
struct Plant {
    gateway: Machine,
    server: Machine,
    press: Press,
    api_key: String,
}

impl Plant {
    fn start() -> Self {
        let (server, press) = (with_released("cloud-ingest", Debian::Trixie), Press::with_noise(3));
        append(server.file("/etc/gapless/ingest.env"), "GAPLESS_PUBLIC_URL='mqtts://127.0.0.1:8883'\n");
        let start = "sudo systemctl start cloud-ingest; sudo gapless-admin token create; sudo gapless-admin key create";
        let secrets = server.shell(start).ok();
        let gateway = with_released("edge-agent", Debian::Bookworm);
        append(gateway.file("/etc/gapless/agent.toml"), &press.device("press", "100ms"));
        let token = secret(&secrets, "gapless1_");
        gateway
            .shell(&format!(
                "echo {token} | sudo tee /var/lib/gapless/token; sudo systemctl start edge-agent"
            ))
            .ok();
        Self { gateway, server, press, api_key: secrets.lines().last().unwrap().into() }
    }

    /// Returns the export's rows, once they have each count that has been served so far.
    fn all_arrive(&self) -> String {
        self.press.wait_for_reads(20);
        let served = Vec::from_iter(1..=self.press.served());
        eventually_some("each count is stored once", || {
            let export = self.server.shell("sudo gapless-admin export --since 1h").stdout;
            let count = |row: &str| row.split_once(",press,count,")?.1.split(',').next()?.parse::<i64>().ok();
            Vec::from_iter(export.lines().filter_map(count)).starts_with(&served).then_some(export)
        })
    }

    fn expect_the_new_agent(&self) {
        eventually("the old key shows the new agent", || {
            let answer =
                http_call("127.0.0.1:8080".parse().unwrap(), "GET", "/api/v1/gateways", &self.api_key, b"");
            answer.is_some_and(|(_, gateways)| gateways.contains(&format!(r#""version":"{VERSION}""#)))
        });
    }
}

#[test]
#[ignore = "run by `cargo xtask packages --from-release`"]
fn an_upgrade_from_release_packages_keeps_every_reading_key_and_setting() {
    let _ports = default_ports();
    let plant = Plant::start();
    let before = plant.all_arrive();
    plant.server.shell(UPGRADE).ok();
    plant.all_arrive();
    plant.server.shell("sudo systemctl stop cloud-ingest").ok();
    plant.press.wait_for_reads(50);
    plant.gateway.shell(UPGRADE).ok();
    plant.server.shell("sudo systemctl start cloud-ingest").ok();
    let after = plant.all_arrive();

    assert_eq!(Vec::from_iter(before.lines().filter(|row| !after.contains(row))), [""; 0]);
    plant.expect_the_new_agent();
}

#[test]
#[ignore = "run by `cargo xtask packages --from-release`"]
fn a_gateway_that_is_upgraded_from_release_before_its_server_sends_what_that_can_read() {
    let _ports = default_ports();
    let plant = Plant::start();
    plant.all_arrive();
    plant.gateway.shell(UPGRADE).ok();
    plant.expect_the_new_agent();
    plant.all_arrive();
    plant.server.shell("sudo systemctl stop cloud-ingest").ok();
    plant.press.wait_for_reads(50);
    plant.server.shell("sudo systemctl start cloud-ingest").ok();
    plant.all_arrive();
    plant.server.shell(UPGRADE).ok();
    plant.all_arrive();
}
