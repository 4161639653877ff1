//! What the vehicles and the rental cars of `examples/vehicles` POST.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::{Duration, SystemTime};

pub const TENANTS: [&str; 3] = ["north-haulage", "city-buses", "parcel-post"];
const VEHICLES: usize = 50;
/// Each with its lowest and highest value. The last comes with a later firmware.
const SIGNALS: [(&str, f64, f64); 11] = [
    ("speed", 0.0, 90.0),
    ("rpm", 700.0, 2400.0),
    ("fuel", 20.0, 95.0),
    ("coolant_temp", 78.0, 96.0),
    ("oil_pressure", 2.0, 5.0),
    ("battery", 24.0, 28.5),
    ("throttle", 0.0, 100.0),
    ("load", 10.0, 85.0),
    ("lat", 40.3, 40.5),
    ("long", -3.8, -3.6),
    ("tyre_pressure", 7.5, 9.0),
];

/// A JSON line for each of a tenant's vehicles. About one value in ten is `null`.
pub fn reports(tenant: &str, time: SystemTime, has_new_firmware: bool) -> String {
    let seconds = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs_f64();
    let report = |vehicle: usize| {
        let signals = SIGNALS.iter().take(10 + usize::from(has_new_firmware)).enumerate();
        let fields = signals.map(|(index, (name, low, high))| {
            let wave = (seconds / 60.0 + (vehicle * 7 + index) as f64).sin() / 2.0 + 0.5;
            match (seconds as usize + vehicle * 3 + index) % 10 {
                0 => format!(",\"{name}\":null"),
                _ => format!(",\"{name}\":{:.3}", low + (high - low) * wave),
            }
        });
        let (time, fields) = (humantime::format_rfc3339_millis(time), fields.collect::<String>());
        format!("{{\"vehicle\":\"vehicle-{vehicle:02}\",\"time\":\"{time}\"{fields}}}\n")
    };
    (1..=VEHICLES).filter(|vehicle| TENANTS[vehicle % TENANTS.len()] == tenant).map(report).collect()
}

/// An array of seven: cars 1 to 3 are correct, 4 has no host, 5 no time, 6 is 11 minutes late, and the time of
/// 7 is none.
pub fn rentals(now: SystemTime) -> String {
    let stamp = |time| {
        let iso = humantime::format_rfc3339_seconds(time).to_string();
        format!("\"timestamp\":\"{}-{}-{} {}\"", &iso[8..10], &iso[5..7], &iso[..4], &iso[11..19])
    };
    let record = |car: u32| {
        let host = format!("\"host\":\"rental-{car}\"");
        let headers = match car {
            4 => stamp(now),
            5 => host,
            6 => format!("{},{host}", stamp(now - Duration::from_secs(11 * 60))),
            7 => format!("\"timestamp\":\"31-02-2017 25:61:00\",{host}"),
            _ => format!("{},{host}", stamp(now)),
        };
        let place = format!(r#""coordinates":{{"long":"-3.7{}","lat":"40.4{car}"}}"#, (car - 1) * 3 % 7);
        let model = if car % 2 == 1 { "hatchback" } else { "estate" };
        let features = r#""tech_features":{"engine_status":"ok","fuel_level":"62.5","doors_locked":true}"#;
        let body = format!(
            r#""id":{car},"model":"{model}","status":"rented","speed":{},{place},{features}"#,
            car * 20
        );
        format!("{{\"headers\":{{{headers}}},\"body\":{{{body}}}}}")
    };
    format!("[{}]", (1..=7).map(record).collect::<Vec<_>>().join(","))
}

/// The answer's body, if its status is 200.
pub fn post(gateway: SocketAddr, body: &str) -> io::Result<String> {
    let (mut stream, mut answer) = (TcpStream::connect(gateway)?, String::new());
    stream.set_read_timeout(Some(Duration::from_secs(60)))?;
    stream
        .write_all(format!("POST / HTTP/1.0\r\nContent-Length: {}\r\n\r\n{body}", body.len()).as_bytes())?;
    stream.read_to_string(&mut answer)?;
    match answer.split_once("\r\n\r\n") {
        Some((head, body)) if head.split(' ').nth(1) == Some("200") => Ok(body.to_owned()),
        _ => Err(io::Error::other(answer)),
    }
}
