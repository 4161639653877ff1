//! The commands for commissioning: `check`, `read`, `probe`, `tags` and `import`.

use std::fs;

use gapless_tests::{Agent, Finished, Process, program, run, scratch};
use plc_sim::{Area, Plc, Protocol, SerialBus, Server};

/// Runs the agent in a new folder that holds these files.
fn agent_with(files: &[(&str, &str)], args: &[&str]) -> Finished {
    let folder = scratch("files");
    files.iter().for_each(|(name, text)| fs::write(folder.join(name), text).unwrap());
    run(program("edge-agent").args(args).current_dir(folder))
}

#[test]
fn a_wrong_configuration_exits_2_with_every_error() {
    let text = "[[device]]\nname = 'd'\nurl = 's7://127.0.0.1'\nevry = '1s'\ntags = [{ name = 'm', address = 'MD20' }]";
    for command in ["check", "read"] {
        let done = agent_with(&[("a.toml", text)], &[command, "--config", "a.toml"]);
        assert_eq!((done.code, &*done.stdout), (2, ""));
        assert!(
            done.stderr.contains("a.toml:4: unknown key `evry`")
                && done.stderr.contains("a.toml:5: MD20 needs a type"),
            "{done:?}"
        );
    }
}

#[test]
fn check_shows_the_requests_and_that_twelve_meters_overload_their_bus() {
    let starts = (0..108).step_by(2).chain((200..270).step_by(2)).chain([334, 336, 338]);
    let list: String = starts.map(|start| format!("{start:#06x};value {start}\n")).collect();
    let config = "[[device]]\nname = 'meter-{unit_id}'\nurl = 'modbus-rtu:///dev/ttyUSB0?baud=9600'\nunit_ids = '1-12'\nevery = '1s'\n\
                  tags_file = { path = 'meter.csv', area = 'input', type = 'f32' }";
    let done = agent_with(&[("a.toml", config), ("meter.csv", &list)], &["check", "--config", "a.toml"]);
    assert!(done.stderr.contains("cannot keep up"), "{done:?}");
    let output = done.ok();
    assert!(
        output.contains("input:200, 70 registers") && output.contains("a round takes about 8 s"),
        "{output}"
    );
}

#[test]
fn read_watch_follows_a_value() {
    let server = Server::start(Protocol::S7, &Plc::plant(), 0).unwrap();
    let agent = Agent::new(&server.plant_config("filler", "100ms"));
    let watch = Process::start(
        program("edge-agent").args(["read", "--watch", "--json", "--config"]).arg(agent.config()),
    );
    watch.wait_for_output(r#"{"device":"filler","tag":"count","value":3,"quality":"good"}"#);
}

#[test]
fn probe_shows_both_believable_floats_and_calls_neither_certain() {
    let plc = Plc::default();
    plc.set_words(Area::Input, 0, &[0x4366, 0x199A, 0x4367, 0x3333, 0x4365, 0x4CCD, 0x40A0, 0]);
    plc.set(Area::Db(1), 0, &230.1f32.to_be_bytes());
    let [modbus, s7] =
        [Protocol::ModbusTcp, Protocol::S7].map(|protocol| Server::start(protocol, &plc, 0).unwrap());
    let probe =
        |server: &Server, address| agent_with(&[], &["probe", &server.url(), address, "--timeout", "60s"]);
    let output = probe(&modbus, "input:0").ok();
    for words in ["4366", "input:0 ABCD gives 230.1", "input:1 CDAB gives 231.1", "cannot tell which"] {
        assert!(output.contains(words), "{output}");
    }
    assert!(probe(&modbus, "input:7").ok().contains("device refused"));
    assert!(probe(&s7, "DB1.DBD0").ok().contains("230.1"));
    assert_eq!((probe(&modbus, "input:8").code, probe(&modbus, "40100").code), (1, 2));
}

#[test]
fn probe_gets_its_turn_on_a_port_that_another_agent_keeps_busy() {
    let plc = Plc::default();
    plc.set_words(Area::Holding, 0, &[215; 7]).set_words(Area::Holding, 499, &[480; 7]);
    plc.behave(plc_sim::Behaviour::Delay(std::time::Duration::from_millis(300)));
    let bus = SerialBus::start(&[(1, plc)]).unwrap();
    let tags = "tags = [{ name = 't', address = 'holding:0', type = 'u16', count = 7 }]";
    let agent = Agent::new(&format!(
        "[[device]]\nname = 'd'\nurl = '{}'\nevery = '1ms'\ntimeout = '60s'\n{tags}",
        bus.url()
    ));
    let watch = Process::start(
        program("edge-agent").args(["read", "--watch", "--json", "--config"]).arg(agent.config()),
    );
    watch.wait_for_output("215");
    let output = agent_with(&[], &["probe", &bus.url(), "holding:500", "--timeout", "60s"]).ok();
    assert!(output.contains("01E0") && !output.contains("00D7"), "{output}");
    let seen = watch.stdout();
    assert!(!seen.contains("480") && !seen.contains("bad"), "{seen}");
}

#[test]
fn tags_prints_the_rows_it_understood_even_when_others_fail() {
    let list = [("m.csv", "Name;Register;Type;Factor\nVolts;40001;uint16;10\nAmps;40002;unit16;10\n")];
    let done =
        agent_with(&list, &["tags", "m.csv", "--json", "--addresses", "modicon", "--scale", "divides"]);
    assert_eq!(
        (done.code, done.stdout.trim()),
        (2, r#"{"name":"Volts","address":"holding:0","type":"u16","scale":0.1}"#)
    );
    assert!(done.stderr.contains("m.csv:3: unknown type `unit16`"), "{done:?}");
}

#[test]
fn what_import_prints_reads_the_values_that_telegraf_would() {
    let server = Server::start(
        Protocol::ModbusTcp,
        Plc::default().set_words(Area::Holding, 0, &[0, 2301, 0x199A, 0x4366]),
        0,
    )
    .unwrap();
    let telegraf = format!(
        "[[inputs.modbus]]\nname = 'm'\nslave_id = 1\ntimeout = '60s'\ncontroller = 'tcp://127.0.0.1:{}'\nholding_registers = [\n\
         {{ name = 'a', byte_order = 'ABCD', data_type = 'FLOAT32', scale = 0.1, address = [0, 1] }},\n\
         {{ name = 'b', byte_order = 'CDAB', data_type = 'FLOAT32-IEEE', scale = 1.0, address = [2, 3] }}]",
        server.port()
    );
    let config = agent_with(&[("t.conf", &telegraf)], &["import", "telegraf", "t.conf"]).ok();
    assert_eq!(Agent::new(&config).command(&["read", "--json"]).ok().matches(r#""value":230.1,"#).count(), 2);
}
