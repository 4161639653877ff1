//! What a small site costs on a metered link.

use gapless_delivery::sender::HEADERS;
use gapless_tests::*;

const MONTH: f64 = 30.0 * 86_400.0;

fn link_bytes(site: &Site) -> u64 {
    site.link.bytes_up() + site.link.bytes_down()
}

#[test]
fn on_the_defaults_a_meter_costs_under_120_megabytes_a_month_and_its_minutes_are_right() {
    let mut site = Site::with(6, "10s").online();
    // The statuses of the start are over by the next scan.
    site.wait_for_live_data();
    let cost_of_a_scan = || {
        let (before, served) = (link_bytes(&site), site.press.served());
        let is_acknowledged = || site.ledger().newest() > served && site.link.last_was_down();
        eventually("the next scan is acknowledged", is_acknowledged);
        // A request, its reply, and TCP's acknowledgement of that.
        (link_bytes(&site) - before + 3 * HEADERS as u64) as f64
    };
    eventually("the last scan is acknowledged", || site.link.last_was_down());
    // On a busy machine a late scan may let a heartbeat go, so the cheapest of three counts.
    let cost = [(); 3].map(|()| cost_of_a_scan()).into_iter().fold(f64::MAX, f64::min);
    let statuses = 700.0 * MONTH / 500.0;
    assert!(cost * MONTH / 10.0 + statuses < 120e6, "{cost}");
    assert_eq!(site.database.lines("SELECT 3 * silence FROM gapless_store.card"), ["00:00:37.5"]);

    let differences = "SELECT count(*) > 0, count(*) FILTER (WHERE (own.count, own.min, own.max) <> (raw.count, raw.min, raw.max))
        FROM gapless.minutes AS own, LATERAL (
            SELECT count(*), min(value) FILTER (WHERE quality = 'good'), max(value) FILTER (WHERE quality = 'good') FROM gapless.readings
            WHERE tag = own.tag AND time >= own.minute AND time < own.minute + '1 min') AS raw";
    site.database.wait_for(differences, ["t|0"]);
    site.agent.stop_and_deliver(&site.database);
    let all = site.database.count("gapless.readings").to_string();
    site.database.wait_for("SELECT sum(count) FROM gapless.minutes", [&all]);
}

#[test]
fn the_months_bytes_are_reported_and_outlast_a_restart_and_a_spent_budget_holds_the_readings_back() {
    let mut site = Site::with(150, "50ms").online();
    eventually("it has sent much", || link_bytes(&site) > 600_000);
    assert_eq!(site.agent.stop(), 0);
    let (carried, counted) = (link_bytes(&site), "SELECT bytes_this_month FROM gapless.gateways");
    site.agent.set("uplink.budget", "5 MB/month").start();
    site.database
        .wait_for("SELECT budget_bytes, readings_wait, online FROM gapless.gateways", ["5000000|t|t"]);
    let reported = site.database.one::<i64>(counted) as u64;
    assert!((carried..2 * carried).contains(&reported), "{reported} for {carried}");
    let status = site.ingester.command(&["fleet", "status"]).ok();
    assert!(status.contains("of 5.0 MB") && status.contains("readings wait"), "{status}");

    // A stop sends all that the budget allows, without waiting for the batch.
    let stored = site.ledger().newest();
    site.press.wait_for_reads(20);
    assert_eq!(site.agent.stop(), 0);
    assert_eq!(site.ledger().newest(), stored);
    assert!(site.ledger().missing("not yet delivered") > 0);
    assert!(site.agent.command(&["check"]).stderr.contains("`budget` cannot carry"));

    site.agent.set("uplink.budget", "100 GB/month").start();
    site.expect_all();
}
