//! What takes the disk, and the alarm before it is full.

use gapless_model::time::{DAY, Grid, SECOND};
use gapless_tests::fake_gateway::{FakeGateway, scans};
use gapless_tests::*;
use serde_json::Value;

use crate::packages::manual;
use crate::retention::keep;

const ALARMS: &str =
    "SELECT tenant, cleared IS NULL FROM gapless.alarms WHERE name = 'disk nearly full' ORDER BY 1";

/// A gateway that has sent a reading every so many seconds for two days.
fn two_days(ingester: &Ingester, tenant: &str, name: &str, every: i64) {
    let mut gateway =
        FakeGateway::enrolled(&ingester.command(&["token", "create", "--tenant", tenant]).ok(), name);
    let lane = gateway.open_lane(
        "press",
        &["level"],
        Grid { origin: wall_clock() - 2 * DAY, period: every * SECOND },
    );
    for first in (0..2 * 86_400 / every as u64).step_by(1440) {
        gateway.deliver(&[scans(lane, first, &[1.5; 1440])]);
    }
}

fn storage(ingester: &Ingester, flags: &[&str]) -> Value {
    serde_json::from_str(&ingester.command(&[&["storage", "--json"], flags].concat()).ok()).unwrap()
}

#[track_caller]
fn assert_near(value: &Value, expected: f64) {
    assert!((value.as_f64().unwrap() / expected - 1.0).abs() < 0.1, "{value} is not near {expected}");
}

fn sizes_and_growth_are_right(database: Database, size_of: &str) {
    let ingester = Ingester::serve(&database);
    two_days(&ingester, "acme", "large", 10);
    two_days(&ingester, "acme", "small", 40);
    two_days(&ingester, "other", "line-1", 40);
    let stored = database.one::<i64>(&format!("SELECT {size_of}('gapless_store.scan')")) as f64;

    let report = storage(&ingester, &[]);
    let [acme, other] = [0, 1].map(|index| &report["tenants"][index]);
    assert_near(&acme["gateways"][0]["bytes"], stored * 4.0 / 6.0);
    assert_near(&acme["bytes"], stored * 5.0 / 6.0);
    assert_near(&other["bytes"], stored / 6.0);
    assert_near(&report["growth_bytes_per_day"], stored / 2.0);
    assert!(report["free_bytes"].is_null() && report["days_until_full"].is_null(), "{report}");
    let size = format!("{} B", report["bytes"].as_f64().unwrap() + 50.0 * stored);
    assert_near(&storage(&ingester, &["--disk-size", &size])["days_until_full"], 100.0);
    for tenant in ["acme", "other"] {
        keep(&ingester, &format!("--tenant {tenant} --readings 30d --minutes 30d"));
    }
    assert_eq!(storage(&ingester, &["--disk-size", &size])["days_until_full"], Value::Null);

    let key = ingester.command(&["key", "create", "--tenant", "other"]).ok();
    let own: Value = serde_json::from_slice(&download(ingester.http, "/api/v1/storage", &key)).unwrap();
    assert_near(&own["gateways"][0]["bytes"], stored / 6.0);
    assert!(!own.to_string().contains("acme"));
    let [commands] = manual("docs/operations.md", "Disk space");
    assert!(ingester.shell(&commands, &scratch("manual")).ok().contains("500.0 GB is free"));
}

#[test]
fn each_gateway_gets_its_share_of_the_chunks() {
    sizes_and_growth_are_right(Database::fresh(), "hypertable_size");
}

#[test]
fn each_gateway_gets_its_share_of_plain_tables() {
    let server = Postgres::plain();
    sizes_and_growth_are_right(server.database(), "pg_total_relation_size");
}

#[test]
fn an_alarm_comes_two_weeks_before_the_disk_is_full_and_ends_when_there_is_room() {
    let database = Database::fresh();
    let mut ingester = Ingester::serve(&database);
    two_days(&ingester, "acme", "line-1", 10);
    let report = storage(&ingester, &[]);
    let [bytes, growth] = ["bytes", "growth_bytes_per_day"].map(|key| report[key].as_f64().unwrap());
    for (days, alarm) in [(12.0, "acme|t"), (30.0, "acme|f")] {
        ingester.stop();
        ingester.set_args(&["--disk-size", &format!("{} B", bytes + days * growth)]).start();
        database.wait_for(ALARMS, [alarm]);
        assert_near(&storage(&ingester, &[])["days_until_full"], days);
    }
}

#[test]
fn a_private_database_knows_its_free_space() {
    let folder = scratch("data");
    // Other tests fill and free the same disk meanwhile.
    eventually("it agrees with the disk", || {
        let told = storage(&Ingester::private(&folder), &[])["free_bytes"].as_f64().unwrap();
        let disk = rustix::fs::statvfs(&folder).unwrap();
        (told / (disk.f_bavail * disk.f_frsize) as f64 - 1.0).abs() < 0.1
    });
}
