use gapless_tests::*;
use serde_json::json;

use super::Console;

#[test]
fn a_dead_device_an_offline_gateway_and_a_hung_server_never_look_healthy() {
    let (database, press, pusher) = (Database::fresh(), Press::with_noise(0), Pusher::default());
    let ingester = Ingester::serve(&database);
    let dead = "[[device]]\nname = 'dead'\nurl = 'modbus-tcp://127.0.0.1:1'\ntags = [{ name = 'x', address = 'coil:0' }]\n";
    let broker = "[[device]]\nname = 'bus'\nurl = 'mqtt://127.0.0.1:1'\ntopic = 'plant'\n";
    let devices = format!("{}\n{dead}{broker}{}", press.device("press", "200ms"), pusher.device("lab"));
    let mut agent = Agent::new(&format!("{devices}{}", press.device("spare", "1s")));
    agent
        .set("uplink.token", ingester.token())
        .set("uplink.batch", "5s")
        .set("uplink.heartbeat", "1s")
        .start();
    let record = json!({ "time": "the day before", "note": "x".repeat(5000), "last": "the very end" });
    pusher.push_days_ago([0]);
    pusher.try_push(&record);
    let console = Console::of(&ingester);
    let state_has = |device: &str, words: &str| {
        let look = || {
            let rows = console.rows("#devices", &["Device", "State"]);
            Some(rows).filter(|rows| {
                !rows.iter().any(|row| row.starts_with(&format!("{device} on line-1|{words}")))
            })
        };
        eventually_eq(&format!("{device} to be {words}"), look, None);
    };
    state_has("spare", "reading");
    state_has("dead", "device unreachable since");
    state_has("bus", "device unreachable since");
    agent.set_devices(&devices).signal(Signal::HUP);
    state_has("spare", "no longer configured");

    console.go("quality?device=dead");
    eventually("its gap is listed", || console.rows("#gaps", &["Device"]).contains(&"dead on line-1".into()));
    console.expect("#completeness", &["Stored", "Complete"], &["0|0.00 %"]);
    console.go("quality?device=lab");
    console.click("#quarantine td button");
    console.wait_for_text(&record.to_string());

    let concerns = || crate::known_values::sorted(console.rows("#readings", &["Device", "Tag"]));
    console.go("live?abnormal=true&search=count");
    eventually_eq("what is stale", || concerns().contains(&"spare on line-1|count".into()), true);
    assert!(!concerns().contains(&"press on line-1|count".into()));

    eventually("a NaN is stored", || {
        database.count("gapless.readings WHERE device = 'press' AND quality = 'nan'") > 0
    });
    console.go("overview");
    agent.set_devices(&press.device("press", "200ms")).signal(Signal::HUP);
    state_has("lab", "no longer configured");
    database.wait_for("SELECT devices FROM gapless.gateways", ["1"]);
    agent.kill();
    console.go("fleet");
    console.expect("#gateways", &["Devices up"], &["unknown, of 1"]);
    let row = &console.rows("#gateways", &["Backlog", "State"])[0];
    assert!(
        row.starts_with("about ") && row.contains("|offline since") && row.contains("fell silent"),
        "{row}"
    );
    console.go("overview");
    state_has("press", "unknown: gateway offline");
    console.go("live?device=press&search=count");
    console.expect_sql("#readings", &["Value", "Quality"], || {
        database.lines("SELECT max(value), 'stale: gateway offline' FROM gapless.readings WHERE device = 'press' AND tag = 'count'")
    });
    console.go("quality?gateway=line-1");
    console.wait_for("#missing-gateways");
    console.expect_sql("#worst-tags", &["NaN"], || {
        database.lines(
            "SELECT count(*) FROM gapless.readings WHERE quality = 'nan' GROUP BY device ORDER BY 1 DESC",
        )
    });

    ingester.command(&["fleet", "revoke", "line-1"]).ok();
    console.go("overview");
    state_has("press", "gateway revoked");
    ingester.process().signal(Signal::STOP);
    console.wait_for("#silence");
    console.wait_for("#devices .age.bad");
    ingester.process().signal(Signal::CONT);
    console.wait_for("main:not(:has(#silence, .age.bad))");
}
