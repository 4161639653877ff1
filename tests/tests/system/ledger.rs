//! Each reason in `gaps` that a device or the agent's own life causes, and the equation with it.

use gapless_tests::*;
use plc_sim::Behaviour;
use serde_json::Value;

fn wait_for_gap(ledger: &Ledger, reason: &str) {
    eventually(&format!("the ledger shows {reason:?}"), || ledger.missing(reason) > 0);
}

#[test]
fn a_device_that_fails_has_a_gap_with_the_reason_and_then_goes_on() {
    let mut site = Site::small();
    let faults = [
        ("silent", Behaviour::Silent, "timeout"),
        ("refusing", Behaviour::Error(4), "device refused"),
        ("babbling", Behaviour::Nonsense, "bad reply"),
        ("short", Behaviour::Short, "bad reply"),
        ("slow", Behaviour::Delay(std::time::Duration::from_millis(120)), "scan overrun"),
    ];
    let presses = faults.map(|_| Press::with_noise(0));
    let mut devices = site.press.device("press", "50ms");
    for ((name, behaviour, _), press) in faults.iter().zip(&presses) {
        press.plc.behave(*behaviour);
        let timeout = if *name == "silent" { "300ms" } else { "30s" };
        devices += &press.device(name, "50ms").replace("30s", timeout);
    }
    site.agent.set_devices(&devices).start();

    for ((name, _, reason), press) in faults.iter().zip(&presses) {
        let ledger = Ledger::of(&site.database, name);
        wait_for_gap(&ledger, reason);
        assert!(*name == "slow" || ledger.newest() == 0, "a value of {name} is stored");
        press.plc.behave(Behaviour::Normal);
    }
    for (name, ..) in faults {
        let ledger = Ledger::of(&site.database, name);
        eventually("it is read again", || ledger.newest() > 0);
        ledger.assert_balanced();
    }
    site.expect_all();
}

#[test]
fn a_dead_device_costs_a_few_rows_and_a_hung_one_holds_up_no_other() {
    let (mut site, dead, hung) = (Site::small(), Press::with_noise(0), Press::with_noise(0));
    dead.server.refuse();
    hung.plc.behave(Behaviour::Silent);
    let devices = [(&dead, "dead", "10ms"), (&hung, "hung", "10ms"), (&site.press, "press", "50ms")];
    site.agent.set_devices(&devices.map(|(press, name, every)| press.device(name, every)).concat()).start();

    site.press.wait_for_reads(20);
    assert!(hung.plc.take_requests().len() <= 1, "the others were read only when the hung one timed out");
    let ledger = Ledger::of(&site.database, "dead");
    eventually("300 scans have failed", || ledger.missing("device unreachable") >= 600);
    let rows = site.database.count("gapless.gaps WHERE device = 'dead' AND reason = 'device unreachable'");
    assert!(rows <= 3, "{rows} rows");
    ledger.assert_balanced();
    assert_eq!(site.agent.process().stderr().matches("dead: ").count(), 1, "a lasting fault is logged once");
    site.expect_all();

    dead.server.accept().unwrap();
    dead.wait_for_reads(5);
    ledger.expect_all(dead.served());
}

#[test]
fn one_refused_tag_is_a_gap_of_its_own_beside_the_good_ones() {
    let mut site = Site::small();
    let ghost = r#"tags = [{ name = "ghost", address = "holding:4", type = "u16" },"#;
    site.agent.set_devices(&site.press.device("press", "50ms").replace("tags = [", ghost));
    let site = site.online();
    site.press.wait_for_reads(20);
    site.expect_all();
    let refused = "SELECT DISTINCT tag FROM gapless.gaps WHERE reason = 'device refused'";
    assert_eq!(site.database.lines(refused), ["ghost"]);
    assert!(site.ledger().missing("device refused") >= 20);
    assert_eq!(site.database.count("gapless.readings WHERE tag = 'ghost'"), 0);
}

#[test]
fn the_time_between_runs_is_stopped_or_crashed_and_the_command_says_so() {
    let site = Site::small().online();
    assert_eq!(site.agent.stop(), 0);
    eventually("time passes", || {
        site.ledger().missing("agent stopped") + site.ledger().missing("agent crashed") > 8
    });
    let site = site.online();
    site.expect_all();
    wait_for_gap(&site.ledger(), "agent stopped");
    eventually_eq("no crash", || site.ledger().missing("agent crashed"), 0);

    site.link.cut();
    site.wait_for_backlog(20);
    site.agent.kill();
    miss_a_scan(std::time::Duration::from_millis(50));
    site.link.restore();
    let site = site.online();
    site.ledger().expect_accounted(site.press.served());
    wait_for_gap(&site.ledger(), "agent crashed");
    site.ledger().assert_seamless("50ms");

    let text = site.ingester.command(&["gaps"]).ok();
    for words in ["COMPLETE", "line-1", "press", "agent stopped: the agent was shut down", "agent crashed: "]
    {
        assert!(text.contains(words), "{words:?} is not in\n{text}");
    }
    let json: Value = serde_json::from_str(&site.ingester.command(&["gaps", "--json"]).ok()).unwrap();
    let stopped = json["gaps"].as_array().unwrap().iter().filter(|gap| gap["reason"] == "agent stopped");
    let stopped: i64 = stopped.map(|gap| gap["readings"].as_i64().unwrap()).sum();
    assert_eq!(stopped, site.ledger().missing("agent stopped"));
}

#[test]
fn a_silent_gateway_is_not_yet_delivered_until_its_backlog_fills_the_gap() {
    let mut site = Site::small();
    site.agent.set("uplink.heartbeat", "200ms");
    let site = site.online();
    site.link.cut();
    eventually("the silence shows", || site.ledger().missing("not yet delivered") >= 40);
    assert_eq!(site.ledger().missing("agent crashed"), 0);
    site.ledger().assert_balanced();
    site.link.restore();
    site.expect_all();
    eventually_eq("the gap to be filled", || site.ledger().missing("not yet delivered"), 0);
    site.ledger().assert_seamless("50ms");
}

#[test]
fn what_a_restored_database_has_lost_is_in_the_ledger() {
    let site = Site::small().online();
    let dump = site.database.dump();
    site.press.wait_for_reads(60);
    site.expect_all();
    site.database.restore(&dump);
    site.wait_for_live_data();
    wait_for_gap(&site.ledger(), "lost after acknowledgement");
    assert!(site.ledger().expect_accounted(site.press.served()).explained > 0);
    site.ledger().assert_seamless("50ms");
}

fn thinned_site() -> Site {
    let mut site = Site::small();
    let devices = site
        .press
        .device("press", "50ms")
        .replace(r#"type = "u32""#, r#"type = "u32", deadband = 9.5"#)
        .replace(r#"type = "f32""#, r#"type = "f32", report = "tallies""#)
        .replace(
            "tags = [",
            r#"tags = [{ name = "still", address = "holding:4", type = "u16", report = "change" },"#,
        );
    site.press.plc.set_words(plc_sim::Area::Holding, 4, &[7]);
    site.agent.set_devices(&devices);
    site.online()
}

#[test]
fn thinned_tags_are_counted_exactly_in_the_ledger_the_minutes_and_the_nan_windows() {
    let mut site = thinned_site();
    site.press.wait_for_reads(45);
    assert_eq!(site.agent.stop(), 0);
    // On a slow machine the last acks may miss the agent's deadline. A run with no device sends the rest.
    site.agent.set_devices("").start();
    let (reads, nans) = (site.press.served(), site.press.plc.served().nans);

    let minutes = "SELECT tag, sum(count), sum(nan_count), min(min), max(max), bool_or(partial)
        FROM gapless.minutes GROUP BY tag ORDER BY tag";
    let expected = [
        format!("count|{reads}|0|1|{reads}|f"),
        format!("level|{reads}|{nans}|20.5|20.5|f"),
        format!("still|{reads}|0|7|7|f"),
    ];
    eventually_eq("the minutes", || site.database.lines(minutes), expected);
    let window = "SELECT nan_count FROM gapless.nan_counts(now() - interval '1 h', now() + interval '1 h')
        WHERE tag = 'level'";
    eventually_eq("the NaN count", || site.database.one::<i64>(window), i64::from(nans));
    let read = || site.ledger().assert_balanced()[1..3].iter().sum::<i64>();
    eventually_eq("stored + thinned", read, 3 * reads);
    let stored = |tag| site.database.count(&format!("gapless.readings WHERE tag = '{tag}'"));
    assert_eq!(stored("level"), 0);
    // A busy machine misses scans, and each value is stored again after such a gap.
    let (gaps, still, count) = (site.database.count("gapless.gaps"), stored("still"), stored("count"));
    assert!((1..reads / 4 + gaps).contains(&still), "{still} of {reads}, with {gaps} gaps");
    assert!((reads / 10..reads / 3 + gaps).contains(&count), "{count} of {reads}, with {gaps} gaps");
}

#[test]
fn the_minute_of_a_crash_is_recounted_and_marked_partial_where_it_was_thinned() {
    let site = thinned_site();
    // A value that was stored after the last whole minute, so that there is something to recount.
    site.agent.process().wait_until("the minute is young", || {
        site.database.one::<bool>(
            "SELECT extract(second FROM now()) < 50 AND max(time) > date_trunc('minute', now()) FROM gapless.readings",
        )
    });
    site.agent.kill();
    let site = site.online();
    let partial = "SELECT DISTINCT tag FROM gapless.minutes WHERE partial ORDER BY tag";
    eventually_eq("partial minutes", || site.database.lines(partial), ["count", "level", "still"]);
    site.ledger().assert_balanced();
}
