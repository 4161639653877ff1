//! Sparkplug B in both directions, against Eclipse Tahu's client and Mosquitto.

use gapless_tests::peers::{Capture, assert_has_all, protocol_example, read_lines};
use gapless_tests::*;
use serde_json::{Value, json};

fn metric(name: &str, alias: u32, kind: &str, value: impl Into<Value>) -> Value {
    json!({ "name": name, "alias": alias, "type": kind, "value": value.into() })
}

fn change(alias: u32, value: i32) -> Value {
    json!([{ "alias": alias, "type": "Int16", "value": value }])
}

fn hall(broker: &Mosquitto) -> Tahu {
    let mut temp = metric("temp", 2, "Int16", -87);
    temp["properties"] = json!({ "engUnit": { "type": "String", "value": "°C" } });
    let own =
        json!([metric("Node Control/Rebirth", 0, "Boolean", false), metric("firmware", 1, "String", "1.10")]);
    Tahu::node(
        broker,
        "hall-2",
        own,
        json!({ "oven": [temp, metric("parts", 3, "UInt32", 4_000_000_000u32)] }),
    )
}

#[test]
fn a_node_that_was_born_earlier_is_asked_again_and_each_way_to_miss_its_values_is_a_gap() {
    let (database, broker) = (Database::fresh(), Mosquitto::open_to_all());
    let (ingester, node) = (Ingester::serve(&database), hall(&broker));
    let agent = Agent::run(
        &ingester,
        &format!("[[device]]\nname = 's'\nurl = '{}'\nformat = 'sparkplug'\ngroup = 'plant'", broker.url()),
    );
    agent.process().wait_for_output("subscribed to");
    // A node that is slow to answer is asked twice, and repeats its values.
    let temps = "SELECT concat_ws(' ', value, nullif(quality, 'good'))
                 FROM (SELECT *, lag(value) OVER (ORDER BY time) AS last FROM gapless.readings WHERE tag = 'temp') AS _
                 WHERE value IS DISTINCT FROM last ORDER BY time";
    let gaps = "SELECT reason, left(detail, 21), until = now() FROM gapless.gaps WHERE device = 'hall-2/oven' ORDER BY since";

    // Its alias means nothing yet.
    node.data(Some("oven"), change(2, 1));
    database.wait_for(
        "SELECT DISTINCT device, tag, coalesce(text, value::text) FROM gapless.readings ORDER BY 1, 2",
        ["hall-2|firmware|1.10", "hall-2/oven|parts|4000000000", "hall-2/oven|temp|-87"],
    );
    let (mut old, mut stale) = (change(2, -300), change(2, 20));
    (old[0]["isHistorical"], old[0]["timestamp"]) =
        (true.into(), (wall_clock().micros() / 1000 - 3_600_000).into());
    stale[0]["properties"] = json!({ "Quality": { "type": "Int32", "value": 500 } });
    node.data(Some("oven"), json!([old[0], stale[0]]));
    database.wait_for(temps, ["-300", "-87", "20 uncertain"]);

    node.obey(json!(["skip"]));
    node.data(Some("oven"), change(2, 2));
    database.wait_for(temps, ["-300", "-87", "20 uncertain", "-87"]);
    node.process.kill();
    database.wait_for(
        gaps,
        [
            "device unreachable|its birth has not bee|f",
            "number skipped|messages of its node |f",
            "device unreachable|its node has died|t",
        ],
    );
    let commands =
        Vec::from_iter(node.process.stdout().lines().filter(|line| *line != "ready").map(String::from));
    assert!(commands.iter().all(|line| line == r#"command [["Node Control/Rebirth",true]]"#), "{commands:?}");
    assert_eq!(database.count("gapless.quarantine"), 0);
}

#[test]
fn the_example_reads_its_node_at_once() {
    let broker = Mosquitto::open_to_all();
    let (_node, capture) = (hall(&broker), Capture::tcp(broker.address()));
    let mut lines = read_lines(&protocol_example("sparkplug.toml", &[("192.0.2.9", capture.address)]));
    lines.sort();
    assert_eq!(lines, ["firmware=\"1.10\"", "parts=4000000000", "temp=-87 °C"]);
    assert_has_all(&capture.dissect(1883, &[]), &["spBv1.0/plant/NCMD/hall-2"]);
}

#[test]
fn tahu_reads_our_births_data_and_deaths_in_the_order_that_the_specification_demands() {
    let (database, broker) = (Database::fresh(), Mosquitto::open_to_all());
    let (ingester, host) = (Ingester::serve(&database), Tahu::host(&broker));
    let plc = Plc::modbus(Memory::new().counter("count", Area::Holding, 0).set(
        Area::Holding,
        2,
        [0xFF, 0xA9, 1, 0x6B],
    ));
    let link = Link::to(plc.address());
    let agent = Agent::run(
        &ingester,
        &format!(
            "[[device]]\nname = 'press/1'\nurl = 'modbus-tcp://{}'\nevery = '100ms'\ntimeout = '60s'\n\
         tags = [{{ name = 'count', address = 'holding:0', type = 'u32' }},\n\
                 {{ name = 'offset', address = 'holding:2', type = 'i16' }},\n\
                 {{ name = 'oil', address = 'holding:3', type = 'i16', scale = 0.1, unit = '°C', max = 30 }}]\n\
         [[alarm]]\nname = 'worn'\nwhen = 'count > 0'\n\
         [[publish]]\nurl = '{}'\nformat = 'sparkplug'\ngroup = 'plant'\ntimeout = '60s'",
            link.address(),
            broker.url()
        ),
    );
    let kind = |message: &Value| message["topic"].as_str().unwrap().split('/').nth(2).unwrap().to_owned();
    let heard = || Vec::from_iter(host.heard().into_iter().filter(|message| kind(message) != "NCMD"));
    let wait_for = |kinds: &[&str]| {
        eventually(&format!("{kinds:?} were the last to come"), || {
            let mut all = Vec::from_iter(heard().iter().map(kind));
            all.dedup();
            all.ends_with(&Vec::from_iter(kinds.iter().map(|own| own.to_string())))
        })
    };
    wait_for(&["DBIRTH", "DDATA"]);
    link.cut();
    wait_for(&["DDATA", "DDEATH"]);
    link.restore();
    wait_for(&["DDEATH", "DBIRTH", "DDATA"]);
    for value in [false, true] {
        host.obey(json!([
            "command",
            "spBv1.0/plant/NCMD/line-1",
            [metric("Node Control/Rebirth", 0, "Boolean", value)]
        ]));
    }
    wait_for(&["DDATA", "NBIRTH", "DBIRTH", "DDATA"]);
    agent.stop();
    wait_for(&["NDEATH"]);

    let brief = |message: &Value| {
        let one = |metric: &Value| {
            let [unit, quality] = ["engUnit", "Quality"].map(|key| &metric["properties"][key]["value"]);
            let value = if metric["name"] == "count" { &Value::Null } else { &metric["value"] };
            format!("{} {} {value} {unit} {quality}", metric["name"], metric["type"])
                .replace(" null", "")
                .replace('"', "")
        };
        Vec::from_iter(message["metrics"].as_array().unwrap().iter().map(one)).join(", ")
    };
    let (all, mut seq) = (heard(), 0);
    for message in &all {
        match kind(message).as_str() {
            "NDEATH" => {
                assert_eq!((brief(message).as_str(), &message["seq"]), ("bdSeq Int64 0", &Value::Null))
            }
            own => {
                seq = if own == "NBIRTH" { 0 } else { (seq + 1) % 256 };
                assert!(message["seq"] == seq && message["timestamp"].is_u64(), "{message}");
            }
        }
    }
    let of_kind = |own: &'static str| all.iter().filter(move |message| kind(message) == own);
    assert_eq!(
        Vec::from_iter(of_kind("NBIRTH").map(brief)),
        ["bdSeq Int64 0, Node Control/Rebirth Boolean false"; 2]
    );
    let birth = of_kind("DBIRTH").next_back().unwrap();
    assert_eq!(birth["topic"], "spBv1.0/plant/DBIRTH/line-1/press%2F1");
    assert_eq!(
        brief(birth),
        "Alarms/worn Boolean true 192, count Int64 192, offset Int16 -87 192, oil Double °C 0"
    );
    // The alarm was raised long before.
    let node_birth = of_kind("NBIRTH").next_back().unwrap();
    assert!(birth["metrics"][0]["timestamp"].as_u64() >= node_birth["timestamp"].as_u64(), "{birth}");
    assert_eq!(brief(of_kind("DDATA").next_back().unwrap()), "count Int64 192");
}
