//! What every driver must do with a device that is dead, slow, talks nonsense, refuses a part, or comes back.
//!
//! The devices are programs that share no code with Gapless. A protocol that has none here fails the test.

use std::any::Any;
use std::thread;
use std::time::Duration;

use gapless_drivers::PROTOCOLS;
use gapless_tests::*;
use serde_json::{Value, json};

/// A device whose tag `level` is 215 or 216, and which has one other part that cannot be stored.
pub(crate) struct Subject {
    /// Between the agent and the device.
    link: Link,
    /// The `[[device]]` table, without a name.
    keys: String,
    /// Makes a device send that is not polled. False if it was told that its record was not taken.
    prompt: Box<dyn Fn() -> bool + Send>,
    /// The device connects to the agent. It then sees a failure itself, and the agent cannot.
    is_caller: bool,
    _server: Box<dyn Any + Send>,
}

impl Subject {
    pub(crate) fn table(&self, name: &str) -> String {
        format!("[[device]]\nname = '{name}'\n{}\n", self.keys)
    }

    #[track_caller]
    pub(crate) fn wait_until_read(&self, name: &str, database: &Database) {
        let good = format!("gapless.readings WHERE device = '{name}' AND quality = 'good'");
        eventually(&format!("{name} is read"), || (self.prompt)() && database.count(&good) > 0);
    }
}

fn polled(server: impl Any + Send, link: Link, url: &str, keys: &str, addresses: [&str; 2]) -> Subject {
    let [level, absent] = addresses.map(|address| format!("address = '{address}', type = 'u16'"));
    let keys = format!(
        "url = '{url}://{}'\nevery = '200ms'\ntimeout = '2s'\n{keys}\n\
         tags = [{{ name = 'level', {level} }}, {{ name = 'absent', {absent} }}]",
        link.address()
    );
    Subject { link, keys, prompt: Box::new(|| true), is_caller: false, _server: Box::new(server) }
}

/// Its edge node has the name of its table, as the suite expects of a device.
fn sparkplug() -> Subject {
    let broker = Mosquitto::open_to_all();
    let level = json!([{ "name": "level", "type": "UInt16", "value": 215, "alias": 1 }]);
    let (link, node) = (Link::to(broker.address()), Tahu::node(&broker, "mqtt-1", level, json!({})));
    let keys =
        format!("url = 'mqtt://{}'\nformat = 'sparkplug'\ngroup = 'plant'\ntimeout = '2s'", link.address());
    let publish = move || {
        node.data(None, json!([{ "alias": 1, "type": "UInt16", "value": 216 }, { "name": "absent", "type": "Bytes", "value": "AA==" }]));
        true
    };
    Subject { link, keys, prompt: Box::new(publish), is_caller: false, _server: Box::new(broker) }
}

fn subjects(protocol: &str) -> Vec<Subject> {
    let plc = |plc: Plc, scheme, addresses| {
        let link = Link::to(plc.address());
        polled(plc, link, scheme, "", addresses)
    };
    match protocol {
        "Modbus" => {
            let (memory, tags) =
                (Memory::new().set(Area::Holding, 0, [0, 215]), ["holding:0", "holding:900"]);
            vec![
                plc(Plc::modbus(memory.clone()), "modbus-tcp", tags),
                plc(Plc::modbus_rtu_over_tcp(memory), "modbus-rtu-tcp", tags),
            ]
        }
        "S7" => {
            vec![plc(Plc::s7(Memory::new().set(Area::Db(1), 0, [0, 215])), "s7", ["DB1.DBW0", "DB9.DBW0"])]
        }
        "EtherNet/IP" => {
            let (server, address) = peers::cpppo(&["Level=UINT[2]"], &["Level[0]=(UINT)215"]);
            vec![polled(server, Link::to(address), "ethernet-ip", "", ["Level[0]", "Level[9]"])]
        }
        "OPC UA" => Vec::from(["poll", "subscribe"].map(|mode| {
            let server = UaServer::with(json!({ "nodes": [node("level", "UInt16", 215)] }));
            let (link, keys) = (Link::to(server.address()), format!("security = 'none'\nmode = '{mode}'"));
            let addresses = ["nsu=urn:acme:press;s=level", "nsu=urn:acme:press;s=absent"];
            if mode == "poll" {
                return polled(server, link, "opc.tcp", &keys, addresses);
            }
            let change = move || {
                server.obey([node("level", "UInt16", fastrand::u16(215..=216))]);
                true
            };
            Subject { prompt: Box::new(change), ..polled((), link, "opc.tcp", &keys, addresses) }
        })),
        "BACnet/IP" => {
            let (devices, address) = peers::bacpypes();
            let link = Link::to(datagrams::tcp_to_udp(address));
            let [tcp, udp] =
                [link.address(), datagrams::udp_to_tcp(link.address())].map(|own| own.to_string());
            let subject = polled(devices, link, "bacnet", "", ["positive-integer-value:1", "analog-input:9"]);
            vec![Subject { keys: subject.keys.replace(&tcp, &udp), ..subject }]
        }
        "IEC 104" => {
            let rtu = peers::Rtu::with(0);
            let subject = polled((), Link::to(rtu.address), "iec104", "t3 = '1s'", ["6", "99"]);
            let change = move || {
                rtu.obey(&format!("6 {}", fastrand::u16(215..=216)));
                true
            };
            let keys = subject.keys.replacen("'\n", "?common_address=47'\n", 1);
            vec![Subject { keys, prompt: Box::new(change), ..subject }]
        }
        "MQTT" => {
            let broker = Mosquitto::open_to_all();
            let link = Link::to(broker.address());
            let keys = format!("url = 'mqtt://{}'\ntopic = 'tank'\ntimeout = '2s'", link.address());
            let publish = move || {
                ["{absent", r#"{"level": 215}"#].iter().for_each(|payload| broker.publish("tank", payload));
                true
            };
            let json =
                Subject { link, keys, prompt: Box::new(publish), is_caller: false, _server: Box::new(()) };
            vec![json, sparkplug()]
        }
        "HTTP" => {
            let agent = free_address();
            let (link, keys) = (Link::to(agent), format!("url = 'http://{agent}'"));
            let address = link.address();
            let post = move || {
                let answer = http_call(address, "POST", "/", "", b"{\"level\": 215}\n{absent\n");
                answer.is_some_and(|(status, _)| status == 200)
            };
            vec![Subject { link, keys, prompt: Box::new(post), is_caller: true, _server: Box::new(()) }]
        }
        other => panic!("{other} needs a device in this suite"),
    }
}

fn conforms(name: &str, subject: &Subject, ingester: &Ingester, database: &Database) {
    let Subject { link, prompt, is_caller, .. } = subject;
    let rows = |view: &str, test: &str| {
        database.count(&format!("gapless.{view} WHERE device = '{name}' AND {test}"))
    };
    let now = || database.one::<String>("SELECT clock_timestamp()::text");
    let mut agent = Agent::new(&subject.table(name));
    agent.set("gateway.name", name).set("uplink.token", ingester.token());
    let is_down = |agent: &Agent| {
        let status = serde_json::from_str::<Value>(&agent.command(&["status", "--json"]).stdout);
        status.is_ok_and(|status| status["devices"][0]["up"] == false)
    };
    let faults: [(&str, &dyn Fn()); 4] = [
        ("dead from the start", &|| link.cut()),
        ("slow", &|| link.shape(Shape { delay: Duration::from_secs(12), bits_per_second: None })),
        ("nonsense", &|| if *is_caller { link.garble_requests() } else { link.garble_replies() }),
        ("dead", &|| link.cut()),
    ];
    for (index, (fault, begin)) in faults.into_iter().enumerate() {
        // Nobody waits for a caller, so it cannot be too slow.
        if *is_caller && fault == "slow" {
            continue;
        }
        let before = now();
        begin();
        if index == 0 {
            agent.start();
        }
        eventually(&format!("{name} is seen to be {fault}"), || !prompt() || is_down(&agent));
        link.shape(Shape::default());
        link.restore();
        let fresh = format!("tag = 'level' AND quality = 'good' AND time > '{}'", now());
        eventually(&format!("{name} is back after it was {fault}"), || {
            prompt() && rows("readings", &fresh) > 0
        });
        let explained = format!("tag IS NULL AND until > '{before}'");
        eventually(&format!("a gap for when {name} was {fault}"), || {
            *is_caller || rows("gaps", &explained) > 0
        });
    }
    eventually(&format!("the part that {name} refuses is accounted for"), || {
        let quarantined =
            format!("gapless.quarantine WHERE gateway = '{name}' AND payload || reason LIKE '%absent%'");
        rows("gaps", "tag = 'absent' AND reason = 'device refused'") + database.count(&quarantined) > 0
    });
    assert_eq!(agent.stop(), 0);
    // An S7 scan is uncertain if a fault begins between its values and the request for the CPU's mode.
    let qualities = if name.starts_with("s7") { "'good', 'uncertain'" } else { "'good'" };
    let wrong = format!(
        "SELECT tag, value, quality FROM gapless.readings
         WHERE device = '{name}' AND (tag <> 'level' OR quality NOT IN ({qualities}) OR value NOT IN (215, 216))"
    );
    assert_eq!(database.lines(&wrong), [""; 0], "{name}");
}

/// Each with the name of its device.
pub(crate) fn all_subjects() -> impl Iterator<Item = (String, Subject)> {
    PROTOCOLS.iter().flat_map(|protocol| {
        let name = |index| format!("{}-{index}", protocol.name.replace([' ', '/'], "-").to_lowercase());
        (0..).map(name).zip(subjects(protocol.name))
    })
}

#[test]
fn every_driver_stores_only_true_values_accounts_for_the_rest_and_recovers() {
    let database = Database::fresh();
    let ingester = Ingester::serve(&database);
    thread::scope(|scope| {
        for (name, subject) in all_subjects() {
            let (ingester, database) = (&ingester, database.session());
            scope.spawn(move || conforms(&name, &subject, ingester, &database));
        }
    });
}

#[test]
fn one_agent_reads_every_protocol_at_once_and_a_cut_link_to_each_is_in_the_ledger() {
    let (database, all) = (Database::fresh(), Vec::from_iter(all_subjects()));
    let table = |(name, subject): &(String, Subject)| subject.table(name);
    let ingester = Ingester::serve(&database);
    let _agent = Agent::run(&ingester, &String::from_iter(all.iter().map(table)));
    all.iter().for_each(|(name, subject)| subject.wait_until_read(name, &database));
    let cut: String = database.one("SELECT clock_timestamp()::text");
    all.iter().for_each(|(_, subject)| subject.link.cut());
    for (name, _) in all.iter().filter(|(_, subject)| !subject.is_caller) {
        let reason = match name.as_str() {
            // UDP has no connection that could fail.
            "bacnet-ip-0" => "timeout",
            // The cut link accepts and hangs up, as does a CPU that refuses the slot.
            "s7-0" => "device refused",
            _ => "device unreachable",
        };
        let gaps = format!(
            "gapless.gaps WHERE device = '{name}' AND tag IS NULL AND reason = '{reason}' AND until > '{cut}'"
        );
        eventually(&format!("{name} has a gap for: {reason}"), || database.count(&gaps) > 0);
    }
}
