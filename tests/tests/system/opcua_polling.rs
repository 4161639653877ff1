//! OPC UA servers that are polled and browsed.

use std::collections::BTreeSet;
use std::fs;

use gapless_tests::*;
use serde_json::{Value, json};

const KEYS: &str = "every = '200ms'\ntimeout = '10s'";
const LATEST: &str =
    "SELECT tag, concat_ws(' ', coalesce(exact::text, value::text), text, nullif(quality, 'good'))
                      FROM gapless.latest ORDER BY tag COLLATE \"C\"";

pub(crate) fn with(mut order: Value, key: &str, value: impl Into<Value>) -> Value {
    order[key] = value.into();
    order
}

/// Each tag as `name value quality reason`.
fn read(agent: &Agent) -> Vec<String> {
    let show = |line: &str| {
        let row: Value = serde_json::from_str(line).unwrap();
        let word = |key: &str| row[key].as_str().unwrap_or_default().to_owned();
        format!("{} {} {} {}", word("tag"), row["value"], word("quality"), word("reason"))
            .trim_end()
            .to_owned()
    };
    agent.command(&["read", "--json"]).stdout.lines().map(show).collect()
}

fn all_kinds() -> Vec<Value> {
    vec![
        node("bool", "Boolean", true),
        node("i8", "SByte", -128),
        node("i16", "Int16", -363),
        node("u32", "UInt32", u32::MAX),
        node("i64", "Int64", i64::MIN + 1),
        node("u64", "UInt64", u64::MAX),
        node("f32", "Float", 230.1),
        node("f64", "Double", 0.1),
        node("nan", "Float", "nan"),
        node("text", "String", "Grün'; --"),
        node("empty", "String", ""),
        node("latin", "Latin1", "Grün"),
        node("word", "LocalizedText", "läuft"),
        node("time", "DateTime", 1_700_000_000.5),
        node("guid", "Guid", "00112233-4455-6677-8899-aabbccddeeff"),
        node("bytes", "ByteString", "00ff"),
        node("list", "Int16", json!([7, -8])),
        node("grid", "Double", json!([[1.5, 2.5], [3.5, 4.5]])),
        node("names", "String", json!(["a", "b"])),
    ]
}

#[rustfmt::skip]
const ALL_KINDS: [&str; 24] = [
    "bool|1", "bytes|00ff", "empty|", "f32|230.1", "f64|0.1", "grid[0]|1.5", "grid[1]|2.5", "grid[2]|3.5", "grid[3]|4.5",
    "guid|00112233-4455-6677-8899-aabbccddeeff", "i16|-363", "i64|-9223372036854775807", "i8|-128", "latin|Gr\u{FFFD}n invalid",
    "list[0]|7", "list[1]|-8", "names[0]|a", "names[1]|b", "nan|NaN nan", "text|Grün'; --",
    "time|1700000000500000000", "u32|4294967295", "u64|18446744073709551615", "word|läuft",
];

#[test]
fn a_browsed_list_brings_every_kind_of_value_in_both_modes_and_nothing_is_ever_written() {
    let server = UaServer::with(json!({ "nodes": all_kinds() }));
    let database = Database::fresh();
    let ingester = Ingester::serve(&database);
    let list = scratch("list").join("tags.csv");
    fs::write(&list, run(program("edge-agent").args(["browse", &server.url()])).ok()).unwrap();
    let table =
        |mode: &str| server.device(mode, &format!("{KEYS}\nmode = '{mode}'\ntags_file = {list:?}"), &[]);
    let broker = Mosquitto::open_to_all();
    let publish = format!("[[publish]]\nurl = '{}'\ntopic = 'all/{{device}}'\nretain = true", broker.url());
    let agent = Agent::run(&ingester, &(table("poll") + &table("subscribe") + &publish));

    for mode in ["poll", "subscribe"] {
        database.wait_for(&LATEST.replace("ORDER", &format!("WHERE device = '{mode}' ORDER")), ALL_KINDS);
    }
    assert_eq!(
        database.lines(
            "SELECT DISTINCT tag, type, unit FROM gapless.tags WHERE tag IN ('i16', 'time') ORDER BY 1"
        ),
        ["i16|i16|", "time|i64|ns"]
    );
    let published = |topic: &str| {
        let message = run(broker.client("mosquitto_sub").args(["-C", "1", "-t", topic])).ok();
        let values = &serde_json::from_str::<Value>(&message).unwrap()["values"];
        json!(["bool", "f32", "u64", "empty", "names[1]"].map(|tag| &values[tag]))
    };
    for topic in ["all/poll", "all/subscribe"] {
        eventually_eq(topic, || published(topic), json!([true, 230.1, u64::MAX, "", "b"]));
    }
    assert!(agent.command(&["check", "--sample"]).ok().contains("24 tags in 19 nodes, polled"));
    assert_eq!(agent.stop(), 0);
    eventually_eq("sessions that are closed", || server.count("CloseSession"), server.count("CreateSession"));
    let reading = "ActivateSession Browse CloseSession CreateMonitoredItems CreateSession CreateSubscription \
                   GetEndpoints IssueToken Publish Read";
    assert_eq!(
        server.requests().into_iter().collect::<BTreeSet<_>>(),
        reading.split(' ').map(Into::into).collect()
    );
    assert!(!agent.data_dir().join("opcua").exists(), "without security no certificate is needed");
}

#[test]
fn browse_names_tags_by_their_paths_and_says_what_it_leaves_out() {
    let nodes = [
        node("Press.Speed", "Float", 1.5),
        node("Motor", "ExtensionObject", 0),
        node("Motor.Amps", "UInt16", 4),
        node("Opaque", "ExtensionObject", 0),
        node("=\"a\";b,c", "Boolean", true),
        node("two  words", "Byte", 1),
        node("two words", "Byte", 2),
    ];
    let server = UaServer::with(json!({ "nodes": nodes }));
    let browse = |args: &[&str]| run(program("edge-agent").args(["browse", &server.url()]).args(args));
    let (list, browsed) = (scratch("list").join("tags.csv"), browse(&[]));
    assert!(browsed.stderr.contains("Opaque is left out"), "{browsed:?}");
    fs::write(&list, browsed.ok()).unwrap();
    let rows = read(&Agent::new(&server.device("press", &format!("{KEYS}\ntags_file = {list:?}"), &[])));
    let unmarked = |row: &String| {
        row.split_once('@').map_or(row.clone(), |(name, rest)| format!("{name}{}", &rest[8..]))
    };
    assert_eq!(
        rows.iter().map(unmarked).collect::<Vec<_>>(),
        [
            "_=\"a\";b,c true good",
            "two words 1 good",
            "two words 2 good",
            "Press.Speed 1.5 good",
            "Motor.Amps 4 good"
        ]
    );
    assert_eq!(
        serde_json::from_str::<Value>(&browse(&["--json", "--from", "ns=2;s=Motor"]).ok()).unwrap(),
        json!({ "name": "Amps", "address": "nsu=urn:acme:press;s=Motor.Amps", "type": "u16", "scale": 1.0 })
    );
}

#[test]
fn a_bad_node_spoils_only_its_tag_and_the_type_follows_the_server() {
    let nodes = [
        node("speed", "Int16", 363),
        with(node("doubtful", "Double", 2.5), "status", "UncertainSensorNotAccurate"),
        with(node("broken", "Double", 0), "status", "BadSensorFailure"),
        node("list", "Byte", json!([1, 2])),
        node("motor", "ExtensionObject", 0),
        node("code", "Float", -999.9),
    ];
    let server = UaServer::with(json!({ "nodes": nodes }));
    let tags = [
        "speed, scale = 0.1, max = 50",
        "doubtful",
        "broken",
        "missing",
        "list",
        "motor",
        "code, nan = [-999.9]",
    ];
    let devices =
        server.device("press", &format!("{KEYS}\n[[alarm]]\nname = 'fast'\nwhen = 'speed > 50'"), &tags);
    let database = Database::fresh();
    let ingester = Ingester::serve(&database);
    let agent = Agent::run(&ingester, &devices);
    assert_eq!(
        read(&agent),
        [
            "speed 36.3 good",
            "doubtful 2.5 uncertain doubtful is UncertainSensorNotAccurate",
            "broken null bad device refused: BadSensorFailure",
            "missing null bad device refused: BadNodeIdUnknown; check the address with `edge-agent browse`",
            "list null bad bad reply: the node is an array; set count = 2, or add ;index=0",
            "motor null bad bad reply: the node is a structure; read its members, which `browse` lists",
            "code null nan",
        ]
    );
    database.wait_for(LATEST, ["code|NaN nan", "doubtful|2.5 uncertain", "speed|36.3"]);
    database.wait_for(
        "SELECT DISTINCT tag, reason, detail FROM gapless.gaps WHERE tag = 'broken' AND reason LIKE 'device%'",
        ["broken|device refused|BadSensorFailure"],
    );
    assert!(agent.command(&["status"]).stdout.contains(" and 3 more: "));

    server.obey([
        node("speed", "Float", 700.5),
        node("broken", "Int32", -1),
        node("missing", "String", "here"),
    ]);
    database.wait_for(
        LATEST,
        ["broken|-1", "code|NaN nan", "doubtful|2.5 uncertain", "missing|here", "speed|70.05 invalid"],
    );
    database.wait_for("SELECT name FROM gapless.alarms", ["fast"]);
    assert_eq!(agent.stop(), 0);
    assert_eq!(
        database.lines("SELECT type FROM gapless.tags WHERE tag = 'speed' ORDER BY since"),
        ["i16", "f32"]
    );
    assert_eq!(database.count("gapless.readings WHERE tag = 'speed' AND value NOT IN (36.3, 70.05)"), 0);
    Ledger::of(&database, "press").assert_balanced();
}

#[test]
fn a_value_that_is_too_large_spoils_only_its_tag() {
    let nodes = [
        node("a", "Byte", 1),
        node("huge", "String", "x".repeat(5 << 20)),
        node("long", "String", "é".repeat(600)),
    ];
    let server = UaServer::with(json!({ "nodes": nodes }));
    assert_eq!(
        read(&Agent::new(&server.device("press", "timeout = '60s'", &["a", "huge", "long"]))),
        [
            "a 1 good",
            "huge null bad device refused: BadResponseTooLarge",
            &format!("long \"{}\" invalid", "é".repeat(512))
        ]
    );
}

#[test]
fn a_slow_handshake_dates_no_reading_back_and_a_long_period_keeps_its_session() {
    let server = UaServer::with(json!({ "nodes": [node("speed", "Int32", 1)] }));
    let (database, link) = (Database::fresh(), Link::to(server.address()));
    let ingester = Ingester::serve(&database);
    // Seven round trips for the session, and one for a scan.
    link.shape(Shape { delay: std::time::Duration::from_millis(300), bits_per_second: None });
    let devices = server.device("press", "every = '1s'\ntimeout = '3s'", &["speed"]);
    let mut agent =
        Agent::run(&ingester, &devices.replace(&server.address().to_string(), &link.address().to_string()));
    database.wait_for(LATEST, ["speed|1"]);
    assert!(database.count("gapless.gaps WHERE detail LIKE '%still being set up%'") > 0);
    assert_eq!(database.count("gapless.readings WHERE delay > '4 s'"), 0);

    agent
        .set_devices(&server.device("press", "every = '15s'\ntimeout = '10s'", &["speed"]))
        .signal(Signal::HUP);
    eventually_eq("the new session", || server.count("CreateSession"), 2);
    let scans = || database.count("gapless.readings");
    let (reads, before) = (server.count("Read"), scans());
    // Besides the scans, and the two reads that begin a session.
    eventually("it is kept alive", || server.count("Read") - reads > (scans() - before) as usize + 3);
    assert_eq!(server.count("CreateSession"), 2);
}

#[test]
fn a_slow_renewal_of_the_token_dates_no_reading_back() {
    let server =
        UaServer::with(json!({ "nodes": [node("speed", "Int32", 1)], "token_ms": 14_000, "renewal_s": 5 }));
    let database = Database::fresh();
    let ingester = Ingester::serve(&database);
    let _agent = Agent::run(&ingester, &server.device("press", "every = '200ms'", &["speed"]));
    eventually("the token is renewed", || server.count("RenewToken") > 0);
    server.obey([node("speed", "Int32", 2)]);
    database.wait_for(LATEST, ["speed|2"]);
    assert_eq!(database.count("gapless.readings WHERE delay > '4 s'"), 0);
}

#[test]
fn after_a_restart_that_moves_the_namespace_it_recovers_alone() {
    let mut server = UaServer::with(json!({ "nodes": [node("speed", "Int32", 1)] }));
    let database = Database::fresh();
    let ingester = Ingester::serve(&database);
    let agent = Agent::run(&ingester, &server.device("press", "every = '200ms'", &["speed"]));
    database.wait_for(LATEST, ["speed|1"]);

    // A server that is merely slow keeps its one session.
    let timeouts = || database.count("gapless.gaps WHERE detail = 'no reply within 1s'");
    let before = timeouts();
    server.process().signal(Signal::STOP);
    agent.process().wait_until("a reply is late", || timeouts() > before);
    server.process().signal(Signal::CONT);
    server.obey([node("speed", "Int32", 2)]);
    database.wait_for(LATEST, ["speed|2"]);
    assert_eq!(server.count("CreateSession"), 1);

    server.process().kill();
    eventually("the gap shows", || database.count("gapless.gaps WHERE reason = 'device unreachable'") > 0);
    server.settings = json!({ "nodes": [node("speed", "Int32", 3)], "namespaces_before": ["urn:acme:new"] });
    server.start();
    database.wait_for(LATEST, ["speed|3"]);
    assert_eq!(agent.stop(), 0);
    Ledger::of(&database, "press").assert_balanced();
}

#[test]
fn the_limits_of_a_server_are_kept_whether_it_states_them_or_not() {
    let database = Database::fresh();
    let ingester = Ingester::serve(&database);
    let names: Vec<String> = (0..11).map(|number| format!("n{number}")).collect();
    let nodes =
        |from: u32| (from..).zip(&names).map(|(value, name)| node(name, "UInt32", value)).collect::<Vec<_>>();
    for states_limit in [true, false] {
        let server = UaServer::with(json!({ "nodes": nodes(0), "limit": 4, "states_limit": states_limit }));
        let tags: Vec<&str> = names.iter().map(String::as_str).collect();
        let table = |mode: &str| server.device(mode, &format!("{KEYS}\nmode = '{mode}'"), &tags);
        let mut agent = Agent::new(&(table("poll") + &table("subscribe")));
        agent.set("gateway.name", states_limit.to_string()).set("uplink.token", ingester.token()).start();
        for from in [0, 100] {
            server.obey(nodes(from));
            let right = format!("gateway = '{states_limit}' AND value = {from} + substr(tag, 2)::int");
            database.wait_for(&format!("SELECT count(*) FROM gapless.latest WHERE {right}"), ["22"]);
        }
        assert_eq!(server.file("beyond-limits").exists(), !states_limit);
        assert_eq!(server.count("CreateSubscription"), if states_limit { 3 } else { 1 });
    }
}

#[test]
fn a_gateway_without_opc_ua_devices_has_no_thread_for_them_and_gets_one_from_the_fleet() {
    let server = UaServer::with(json!({ "nodes": [node("speed", "Int32", 7)] }));
    let database = Database::fresh();
    let ingester = Ingester::serve(&database);
    let agent = Agent::run(&ingester, "");
    database.wait_for("SELECT count(*) FROM gapless.gateways WHERE version IS NOT NULL", ["1"]);
    let has_thread = || {
        let mut threads = fs::read_dir(format!("/proc/{}/task", agent.process().pid())).unwrap().flatten();
        threads.any(|thread| {
            fs::read_to_string(thread.path().join("comm")).is_ok_and(|name| name == "background\n")
        })
    };
    assert!(!has_thread());

    let file = scratch("fleet").join("fleet.toml");
    let apply = |mode: &str| {
        fs::write(&file, server.device("press", &format!("{KEYS}\nmode = '{mode}'"), &["speed"])).unwrap();
        ingester.command(&["fleet", "apply", file.to_str().unwrap(), "--to", "line-1"])
    };
    apply("poll").ok();
    database.wait_for(LATEST, ["speed|7"]);
    assert!(has_thread() && ingester.command(&["fleet", "read", "line-1"]).ok().contains("good"));

    // Both modes have one layout, and no reading is counted twice.
    server.obey([node("speed", "Float", "nan")]);
    database.wait_for(LATEST, ["speed|NaN nan"]);
    apply("subscribe").ok();
    eventually("it subscribes", || server.count("Publish") > 0);
    server.obey([node("speed", "Float", 8)]);
    database.wait_for(LATEST, ["speed|8"]);
    assert_eq!(agent.stop(), 0);
    let counted = "SELECT (SELECT sum(stored) FROM gapless.completeness(NULL, NULL)),
                          (SELECT sum(nan_count) FROM gapless.nan_counts(now() - interval '1 h', now()))";
    let rows = "SELECT count(*), count(*) FILTER (WHERE quality = 'nan') FROM gapless.readings";
    eventually("the counts agree with the rows", || database.lines(counted) == database.lines(rows));

    database.execute("UPDATE gapless_store.card SET capabilities = '{}'");
    let refused = apply("poll");
    assert!(refused.code != 0 && refused.stderr.contains("built without OPC UA"), "{refused:?}");
}
