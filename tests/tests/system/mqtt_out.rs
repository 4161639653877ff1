//! Live values and alarms on the plant's own broker.

use gapless_tests::*;
use serde_json::{Value, json};

/// `mosquitto_sub` on every topic.
struct Scada(Process);

impl Scada {
    fn on(broker: &Mosquitto) -> Self {
        Self(Process::start(broker.client("mosquitto_sub").args(["-t", "#", "-F", "%t\t%r\t%p"])))
    }

    /// Each message of a topic, and whether it came as a retained one.
    fn heard(&self, topic: &str) -> Vec<(Value, bool)> {
        let message = |line: &str| {
            let (retained, payload) = line.strip_prefix(topic)?.strip_prefix('\t')?.split_once('\t')?;
            Some((serde_json::from_str(payload).ok()?, retained == "1"))
        };
        self.0.stdout().lines().filter_map(message).collect()
    }

    #[track_caller]
    fn last(&self, topic: &str) -> Value {
        eventually_some(&format!("{topic} has a message"), || self.heard(topic).pop()).0
    }
}

fn press() -> Plc {
    Plc::modbus(Memory::new().counter("count", Area::Holding, 0).set(Area::Holding, 2, [0x01, 0x6B]))
}

fn config(plc: &Plc, publish: &str) -> String {
    format!(
        "[[device]]\nname = 'press/1'\nurl = '{}'\nevery = '100ms'\ntimeout = '10s'\nlabels.site = 'graz'\n\
         tags = [{{ name = 'count', address = 'holding:0', type = 'u32' }},\n\
                 {{ name = 'oil+#', address = 'holding:2', type = 'i16', scale = 0.1, unit = '°C' }}]\n\
         [[alarm]]\nname = 'worn'\nwhen = 'count > 3'\nmessage = 'change the die'\n\
         [[publish]]\n{publish}",
        plc.url()
    )
}

#[test]
fn values_and_alarms_go_out_while_the_uplink_is_down_and_a_name_stays_one_level() {
    let (database, broker, plc) = (Database::fresh(), Mosquitto::open_to_all(), press());
    let ingester = Ingester::serve(&database);
    let publish =
        format!("url = '{}'\ntopic = 'acme/{{site}}/{{device}}/{{tag}}'\nretain = true", broker.url());
    let mut agent = Agent::new(&config(&plc, &publish));
    agent.set("uplink.token", ingester.token());
    ingester.kill();
    let scada = Scada::on(&broker);
    agent.start();

    let (count, oil) = ("acme/graz/press%2F1/count", "acme/graz/press%2F1/oil%2B%23");
    let mut message = scada.last(oil);
    assert!(message["time"].take().as_str().unwrap().ends_with('Z'));
    assert_eq!(
        message,
        json!({ "device": "press/1", "tag": "oil+#", "value": 36.3, "unit": "°C", "quality": "good",
                "time": null, "time_estimated": true })
    );
    let alarm = "acme/graz/press%2F1/alarms/worn";
    eventually_eq("the alarm", || scada.last(alarm)["state"].clone(), "raised");
    assert_eq!(scada.last(alarm)["message"], "change the die");
    assert_eq!(scada.last("acme/line-1/online"), true);
    let counts: Vec<_> =
        scada.heard(count).iter().map(|(message, _)| message["value"].as_f64().unwrap()).collect();
    assert!(
        counts.is_sorted_by(|a, b| a < b) && counts.iter().all(|count| plc.served("count").contains(count))
    );
    assert!(agent.command(&["check"]).ok().contains("publishes to"));

    // A dead PLC's last value does not stand as live; nor does a dead agent's flag.
    plc.kill();
    eventually_eq("the quality", || scada.last(oil)["quality"].clone(), "bad");
    assert_eq!(scada.last(oil)["value"], Value::Null);
    agent.kill();
    eventually_eq("the last will", || scada.last("acme/line-1/online"), false);
    let latecomer = Scada::on(&broker);
    for topic in [oil, alarm, "acme/line-1/online"] {
        assert_eq!(latecomer.last(topic), scada.last(topic));
        assert!(latecomer.heard(topic)[0].1, "{topic}");
    }
}

#[test]
fn a_message_may_have_a_whole_device_or_only_changes_and_is_not_retained_unasked() {
    let (database, broker, plc) = (Database::fresh(), Mosquitto::verbose(), press());
    let (ingester, scada, url) = (Ingester::serve(&database), Scada::on(&broker), broker.url());
    broker.process().wait_for_output("Sending SUBACK");
    let publish =
        format!("url = '{url}'\ntopic = 'all/{{device}}'\n[[publish]]\nurl = '{url}'\nreport = 'change'");
    let agent = Agent::run(&ingester, &config(&plc, &publish));

    assert_eq!(scada.last("all/press%2F1")["values"]["oil+#"], 36.3);
    let (count, oil) = ("gapless/line-1/press%2F1/count", "gapless/line-1/press%2F1/oil%2B%23");
    eventually("counts come", || scada.heard(count).len() > 20);
    // Once more if learning the time has opened new lanes.
    assert!((1..=2).contains(&scada.heard(oil).len()), "{:?}", scada.heard(oil));
    assert_eq!(agent.stop(), 0);
    eventually_eq("the flag", || scada.last("gapless/line-1/online"), false);
    let late = Scada::on(&broker);
    eventually("a message has come after all that is retained", || {
        broker.publish("end", "1");
        !late.heard("end").is_empty()
    });
    let heard = late.0.stdout();
    let retained = Vec::from_iter(heard.lines().filter_map(|line| Some(line.split_once("\t1\t")?.0)));
    assert!(retained.len() == 2 && retained.iter().all(|topic| topic.ends_with("/online")), "{heard}");
}

#[test]
fn a_hanging_or_dead_broker_costs_no_scan_and_gets_the_present_when_it_is_back() {
    let (database, mut broker) = (Database::fresh(), Mosquitto::open_to_all());
    let ingester = Ingester::serve(&database);
    let plc = Plc::modbus(Memory::new().counter("count", Area::Holding, 0).set(Area::Holding, 124, [0, 0]));
    // Long topics, so that the socket's buffers are soon full.
    let devices = format!(
        "[[device]]\nname = 'press'\nurl = '{}'\nevery = '200ms'\ntimeout = '10s'\nlabels.long = '{}'\n\
         tags = [{{ name = 'count', address = 'holding:0', type = 'u32' }},\n\
                 {{ name = 'idle', address = 'holding:2', type = 'u16', count = 120 }}]\n\
         [[alarm]]\nname = 'worn'\nwhen = 'count > 3'\n\
         [[publish]]\nurl = '{}'\ntopic = '{{tag}}/{}'\nalarm_topic = 'alarm'\nretain = true",
        plc.url(),
        "x".repeat(1000),
        broker.url(),
        "{long}".repeat(8),
    );
    let agent = Agent::run(&ingester, &devices);
    let scans = || database.count("gapless.readings WHERE tag = 'count'");
    let goes_on = || {
        let before = scans();
        eventually("scans are stored", || scans() > before + 5);
    };
    goes_on();

    broker.process().signal(Signal::STOP);
    agent.process().wait_for_output("the broker has gone silent");
    // Had the scans waited for the broker, they would lack the seconds that it took to give it up.
    assert_eq!(database.count("gapless.gaps WHERE until - since > '3 s'"), 0);
    goes_on();
    broker.kill();
    goes_on();
    assert!(agent.command(&["status"]).stdout.contains("; down: "));

    let served = plc.served("count").len() as u64;
    broker.start();
    let first = |topic: &str| -> Value {
        serde_json::from_str(&run(broker.client("mosquitto_sub").args(["-C", "1", "-t", topic])).ok())
            .unwrap()
    };
    assert!(first("count/+")["value"].as_u64().unwrap() >= served - 1);
    assert_eq!(first("alarm")["state"], "raised");
}
