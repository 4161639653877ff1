//! Our Modbus and S7 code against pymodbus, Snap7, libmodbus and Wireshark, which share none of it.

use std::fs;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

use gapless_tests::{Agent, Area, Memory, Plc, run, scratch, tool};
use serde_json::{Value, json};

/// Each type, with bytes (the most significant first) that all differ, and their value.
fn numbers() -> Vec<(&'static str, Vec<u8>, Value)> {
    macro_rules! number {
        ($kind:ty, $value:expr) => {
            (stringify!($kind), <$kind>::to_be_bytes($value).to_vec(), json!($value))
        };
    }
    vec![
        number!(u16, 0xF102),
        number!(i16, -12_345),
        number!(u32, 0xF102_0304_u32),
        number!(i32, -123_456_789),
        number!(u64, 0xF102_0304_0506_0708_u64),
        number!(i64, -1_234_567_890_123_456_789_i64),
        number!(f32, 230.1),
        number!(f64, -1234.56789),
    ]
}

fn on_the_wire(order: &str, bytes: &[u8]) -> Vec<u8> {
    let mut words: Vec<[u8; 2]> = bytes.as_chunks().0.to_vec();
    if order.starts_with(['C', 'D']) {
        words.reverse();
    }
    words
        .into_iter()
        .flat_map(|[high, low]| if order.starts_with(['B', 'D']) { [low, high] } else { [high, low] })
        .collect()
}

/// Tags with the values that they must give.
#[derive(Default)]
struct Expected(Vec<(String, Value)>);

impl Expected {
    fn add(&mut self, address: impl AsRef<str>, keys: &str, value: impl Into<Value>) {
        self.0.push((format!("address = '{}', {keys}", address.as_ref()), value.into()));
    }

    fn check(&self, url: &str) {
        let tags: String = self
            .0
            .iter()
            .enumerate()
            .map(|(index, (keys, _))| format!("{{ name = 't{index}', {keys} }},\n"))
            .collect();
        let agent = Agent::new(&format!(
            "[[device]]\nname = 'd'\nurl = '{url}'\ntimeout = '60s'\ntags = [\n{tags}]\n"
        ));
        let output = agent.command(&["read", "--json"]).ok();
        assert_eq!(output.lines().count(), self.0.len());
        for (line, (keys, value)) in output.lines().zip(&self.0) {
            let row: Value = serde_json::from_str(line).unwrap();
            assert_eq!(
                (&row["value"], row["quality"].as_str()),
                (value, Some(if value.is_null() { "nan" } else { "good" })),
                "{keys}"
            );
        }
    }
}

#[test]
fn pymodbus_agrees_on_every_type_and_order_over_tcp_and_rtu() {
    let (mut memory, mut expected) = (Memory::new(), Expected::default());
    for (area, name) in [(Area::Holding, "holding"), (Area::Input, "input")] {
        let mut number = if name == "input" { 53 } else { 0 };
        for order in ["ABCD", "CDAB", "BADC", "DCBA"] {
            for (kind, bytes, value) in numbers() {
                memory = memory.set(area, number, on_the_wire(order, &bytes));
                expected.add(
                    format!("{name}:{number}"),
                    &format!("type = '{kind}', order = '{order}'"),
                    value,
                );
                number += bytes.len() / 2;
            }
        }
    }
    memory = memory.set(Area::Holding, 200, b"\xFE\x01\x12\x34Pump 7\0\0").set(
        Area::Holding,
        206,
        f32::NAN.to_be_bytes(),
    );
    expected.add("holding:200.hi", "type = 'i8'", -2);
    expected.add("holding:200", "type = 'u8'", 1);
    expected.add("holding:200.8", "type = 'bool'", false);
    expected.add("holding:200.9", "type = 'bool'", true);
    expected.add("holding:201", "type = 'bcd16'", 1234);
    expected.add("holding:202", "type = 'string', length = 8", "Pump 7");
    expected.add("holding:206", "type = 'f32'", Value::Null);
    for number in 3..22 {
        memory = memory.set(Area::Coil, number, [u8::from(number % 3 == 0)]).set(
            Area::Discrete,
            number,
            [u8::from(number % 5 == 0)],
        );
        expected.add(format!("coil:{number}"), "type = 'bool'", number % 3 == 0);
        expected.add(format!("discrete:{number}"), "type = 'bool'", number % 5 == 0);
    }
    for start in [Plc::modbus, Plc::modbus_rtu_over_tcp, Plc::modbus_rtu] {
        expected.check(start(memory.clone()).url());
    }
}

#[test]
fn snap7_agrees_on_every_type_and_area() {
    let (mut memory, mut expected) = (Memory::new(), Expected::default());
    for (area, name) in [(Area::Db(300), "DB300.DB"), (Area::M, "M"), (Area::I, "I"), (Area::Q, "Q")] {
        let mut start = name.as_bytes()[0].into();
        for order in ["ABCD", "CDAB", "BADC", "DCBA"] {
            for (kind, bytes, value) in numbers() {
                memory = memory.set(area, start, on_the_wire(order, &bytes));
                let width = ["W", "D", "B"][bytes.len() / 4];
                expected.add(
                    format!("{name}{width}{start}"),
                    &format!("type = '{kind}', order = '{order}'"),
                    value,
                );
                start += bytes.len() + 41;
            }
        }
    }
    let long: String = ('a'..='z').cycle().take(254).collect();
    let others: [(&str, &str, &[u8], Value); 13] = [
        ("X{}.5", "BOOL", &[0x20], true.into()),
        ("B{}", "SINT", &[0x80], (-128).into()),
        ("B{}", "CHAR", b"x", "x".into()),
        ("W{}", "WCHAR", &[4, 0x16], "Ж".into()),
        ("B{}", "STRING[5]", b"\x05\x02OKxxx", "OK".into()),
        ("B{}", "STRING", &[&[254, 254], long.as_bytes()].concat(), long.as_str().into()),
        ("B{}", "WSTRING[2]", &[0, 2, 0, 1, 4, 0x16, 0, 0x41], "Ж".into()),
        ("D{}", "TIME", &90_500i32.to_be_bytes(), 90_500.into()),
        ("D{}", "TOD", &3_600_000u32.to_be_bytes(), 3_600_000.into()),
        ("W{}", "S5TIME", &[0x31, 0x20], 1_200_000.into()),
        ("B{}", "DT", &[0x01, 0x09, 0x09, 0x01, 0x46, 0x40, 0x12, 0x31], 1_000_000_000_123i64.into()),
        ("B{}", "DTL", &[7, 0xD1, 9, 9, 1, 1, 46, 40, 0, 0, 0, 5], 1_000_000_000_000_000_005i64.into()),
        ("D{}", "REAL", &f32::NAN.to_be_bytes(), Value::Null),
    ];
    for (index, (address, kind, bytes, value)) in others.into_iter().enumerate() {
        memory = memory.set(Area::Db(2), index * 1000, bytes);
        expected.add(
            format!("DB2.DB{}", address.replace("{}", &(index * 1000).to_string())),
            &format!("type = '{kind}'"),
            value,
        );
    }
    let plc = Plc::s7(memory);
    expected.check(plc.url());
    expected.check(&format!("{}&pdu_size=240", plc.url()));
}

#[test]
fn what_pymodbus_and_snap7_refuse_spoils_only_that_tag() {
    let (modbus, s7) = (
        Plc::modbus(Memory::new().set(Area::Holding, 0, [0, 7])),
        Plc::s7(Memory::new().set(Area::Db(1), 0, [0, 7])),
    );
    for (plc, [good, beyond], words) in [
        (modbus, ["holding:0", "holding:9"], "illegal data address"),
        (s7, ["DB1.DBW0", "DB1.DBW2"], "too short"),
    ] {
        let tags = format!(
            "{{ name = 'a', address = '{good}', type = 'u16' }}, {{ name = 'b', address = '{beyond}', type = 'u16' }}"
        );
        let read = Agent::new(&format!(
            "[[device]]\nname = 'd'\nurl = '{}'\ntimeout = '60s'\ntags = [{tags}]",
            plc.url()
        ))
        .command(&["read", "--json"]);
        let rows: Vec<Value> = read.stdout.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
        assert_eq!((read.code, &rows[0]["value"], &rows[1]["quality"]), (1, &json!(7), &json!("bad")));
        assert!(rows[1]["reason"].as_str().unwrap().contains(words), "{}", rows[1]);
    }
}

#[test]
fn mbpoll_agrees_with_our_simulator() {
    use plc_sim::Area::{Coil, Discrete, Holding, Input};
    let plc = plc_sim::Plc::default();
    plc.set_words(Holding, 10, &[1, 513]).set(Input, 10, &[1.5f32, -2.25].map(f32::to_be_bytes).concat());
    plc.set(Coil, 10, &[1, 0, 0, 0, 0, 0, 0, 0, 1]).set(Discrete, 10, &[0, 1]);
    let server = plc_sim::Server::start(plc_sim::Protocol::ModbusTcp, &plc, 0).unwrap();
    let bus = plc_sim::SerialBus::start(&[(1, plc)]).unwrap();
    let port = server.port().to_string();
    for target in
        [&["-p", &port, "127.0.0.1"][..], &["-m", "rtu", "-P", "none", bus.path().to_str().unwrap()]]
    {
        let poll = |table: &str, count: &str| {
            run(tool("mbpoll")
                .args(["-1", "-0", "-B", "-o", "10", "-r", "10", "-t", table, "-c", count])
                .args(target))
        };
        for (table, count, expected) in [
            ("4", "2", "1 513"),
            ("3:float", "2", "1.5 -2.25"),
            ("0", "9", "1 0 0 0 0 0 0 0 1"),
            ("1", "2", "0 1"),
        ] {
            let output = poll(table, count).ok();
            let values: Vec<&str> =
                output.lines().filter_map(|line| Some(line.split_once("]:")?.1.trim())).collect();
            assert_eq!(values.join(" "), expected, "{output}");
        }
        assert!(poll("4", "3").stderr.contains("Illegal data address"));
    }
}

/// Passes one client's S7 packets on, and keeps each as a line for text2pcap.
fn record(server: SocketAddr) -> (SocketAddr, Arc<Mutex<String>>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (address, log) = (listener.local_addr().unwrap(), Arc::new(Mutex::new(String::new())));
    let kept = log.clone();
    std::thread::spawn(move || -> std::io::Result<()> {
        let (client, server) = (listener.accept()?.0, TcpStream::connect(server)?);
        for (way, mut from, mut to) in [("I", &client, &server), ("O", &server, &client)].into_iter().cycle()
        {
            let mut packet = vec![0; 4];
            from.read_exact(&mut packet)?;
            packet.resize(u16::from_be_bytes([packet[2], packet[3]]).into(), 0);
            from.read_exact(&mut packet[4..])?;
            *kept.lock().unwrap() += &format!(
                "{way} 0000 {}\n",
                packet.iter().map(|byte| format!("{byte:02x} ")).collect::<String>()
            );
            to.write_all(&packet)?;
        }
        Ok(())
    });
    (address, log)
}

#[test]
fn wireshark_reads_our_s7_frames_as_we_mean_them() {
    use plc_sim::Area::{Counter, Db, I, Timer};
    let plc = plc_sim::Plc::default();
    plc.set(Db(300), 9000, &[0, 0, 0, 9])
        .set(I, 1, &[7])
        .set(Timer, 5, &[0, 1])
        .set(Counter, 6, &[0, 2])
        .quirks(|quirks| quirks.stopped = true);
    let server = plc_sim::Server::start(plc_sim::Protocol::S7, &plc, 0).unwrap();
    let (address, log) = record(([127, 0, 0, 1], server.port()).into());
    let tags = "{ name = 'a', address = 'DB300.DBD9000', type = 'u32' }, { name = 'b', address = 'IB1' }, { name = 'c', address = 'T5' }, { name = 'd', address = 'C6' }";
    Agent::new(&format!(
        "[[device]]\nname = 'd'\nurl = 's7://{address}?rack=1&slot=3'\ntimeout = '60s'\ntags = [{tags}]"
    ))
    .command(&["read"])
    .ok();

    let folder = scratch("capture");
    fs::write(folder.join("s7.txt"), &*log.lock().unwrap()).unwrap();
    run(tool("text2pcap").args(["-D", "-T", "50000,102", "s7.txt", "s7.pcap"]).current_dir(&folder)).ok();
    let dissected =
        run(tool("tshark").args(["-n", "-V", "-O", "cotp,s7comm", "-r", "s7.pcap"]).current_dir(&folder))
            .ok();
    for words in [
        "Destination TSAP: 0223",
        "Setup communication",
        "PDU length: 960",
        "(DB 300.DBX 9000.0 BYTE 4)",
        "(I 1.0 BYTE 1)",
        "(T 5)",
        "(C 6)",
        "Data: 00000009",
        "SZL-ID: 0x0424",
        "STOP",
    ] {
        assert!(dissected.contains(words), "no {words:?} in {dissected}");
    }
    assert!(!dissected.contains("Malformed") && !dissected.contains("Write Var"), "{dissected}");
}
