//! JSON that is POSTed to the agent.

use std::net::SocketAddr;

use gapless_model::limits::MAX_PUSH;
use gapless_tests::{wall_clock, *};
use serde_json::{Value, json};

pub(crate) struct Cars {
    pub database: Database,
    pub ingester: Ingester,
    pub agent: Agent,
    pub address: SocketAddr,
}

impl Cars {
    pub(crate) fn with(keys: &str) -> Self {
        Self::served_with(&[], keys)
    }

    pub(crate) fn served_with(flags: &[&str], keys: &str) -> Self {
        let (database, address) = (Database::fresh(), free_address());
        let ingester = Ingester::on(database.url()).args(flags).started();
        let mut agent = Agent::new(&format!(
            "[[device]]\nname = 'cars'\nurl = 'http://{address}'\ntoken = 'sesame'\n{keys}"
        ));
        agent.set("uplink.token", ingester.token());
        Self { database, ingester, agent, address }
    }

    pub(crate) fn start(&mut self) {
        self.agent.start();
        eventually("it listens", || http_get(self.address, "/").is_some());
    }

    pub(crate) fn online(mut self) -> Self {
        self.start();
        self.agent.process().wait_for_output("enrolled as");
        self
    }

    /// How many were accepted, and how many went to the quarantine.
    pub(crate) fn post(&self, body: impl ToString) -> [u64; 2] {
        let (status, answer) =
            http_call(self.address, "POST", "/", "sesame", body.to_string().as_bytes()).unwrap();
        assert_eq!(status, 200, "{answer}");
        let answer: Value = serde_json::from_str(&answer).unwrap();
        ["accepted", "quarantined"].map(|key| answer[key].as_u64().unwrap())
    }

    #[track_caller]
    pub(crate) fn wait_for<const N: usize>(&self, sql: &str, expected: [&str; N]) {
        self.database.wait_for(sql, expected);
    }
}

const CELLS: &str = "SELECT device, tag, concat_ws(' ', value, text, nullif(quality, 'good')) FROM gapless.readings ORDER BY device, time, record_id, tag COLLATE \"C\"";

#[test]
fn nested_fields_become_tags_and_bad_records_go_to_quarantine_whole() {
    let keys = "fields = { device = 'h.host', time = 'h.time', required = ['speed'] }\nmax_skew = '10m'\n\
                tags = [{ name = 'speed', max = 250, nan = [-1] }, { name = 'mph', formula = 'round(speed / 1.609)' }]\n\
                [[alarm]]\nname = 'engine'\nwhen = \"tech.engine != 'ok'\"";
    let cars = Cars::with(keys).online();
    let now = wall_clock().seconds();
    let head = |host: &str, ago: i64| json!({ "host": host, "time": now - ago });
    let bad = [
        json!({ "h": head("a", 3600), "speed": 1 }),
        json!({ "h": head("a", 1) }),
        json!({ "h": { "host": "a", "time": "03/04/2017" }, "speed": 1 }),
        json!("text"),
    ];
    let good = json!({ "h": head("a", 9), "speed": "80.5", "gps": { "long": "-3.70" }, "plate": "007", "vin": 9_007_199_254_740_993u64 });
    assert_eq!(cars.post(json!([bad[0], good, bad[1], bad[2], bad[3]])), [1, 4]);
    let later =
        json!({ "h": head("a", 8), "speed": 300, "tech": { "engine": "hot" }, "plate": true, "fuel": null });
    assert_eq!(
        cars.post(format!("{later}\n{{broken\n{}\n", json!({ "h": head("b'; --", 8), "speed": -1 }))),
        [2, 1]
    );

    #[rustfmt::skip]
    cars.wait_for(CELLS, [
        "a|gps.long|-3.7", "a|mph|50", "a|plate|7 007", "a|speed|80.5", "a|vin|9.007199254740992e+15 9007199254740993",
        "a|fuel|NaN nan", "a|mph|186 invalid", "a|plate|1", "a|speed|300 invalid", "a|tech.engine|hot",
        "b'; --|mph|NaN nan", "b'; --|speed|NaN nan",
    ]);
    cars.wait_for("SELECT device, count(*) FROM gapless.quarantine GROUP BY 1 ORDER BY 1", ["a|3", "cars|2"]);
    for (record, words) in bad.iter().map(Value::to_string).chain(["{broken".into()]).zip([
        "`max_skew`",
        "`speed` is missing",
        "set `dates`",
        "not a JSON object",
        "not JSON",
    ]) {
        assert!(
            cars.database
                .one::<String>(&format!("SELECT reason FROM gapless.quarantine WHERE payload = '{record}'"))
                .contains(words),
            "{record}"
        );
    }
    cars.wait_for("SELECT device, name FROM gapless.alarms WHERE cleared IS NULL", ["a|engine"]);
    assert_eq!(cars.database.lines("SELECT text, value FROM gapless.latest WHERE tag = 'plate'").len(), 1);
    assert_eq!(
        cars.database
            .lines("SELECT sum(scheduled), sum(stored), sum(missing) FROM gapless.completeness(NULL, NULL)"),
        ["12|12|0"]
    );

    let status =
        |method: &str, token: &str, body: &[u8]| http_call(cars.address, method, "/", token, body).unwrap().0;
    assert_eq!(
        [status("POST", "", b"{}"), status("POST", "guess", b"{}"), status("GET", "sesame", b"")],
        [401, 401, 405]
    );
    assert_eq!(status("POST", "sesame", &vec![b' '; MAX_PUSH + 1]), 413);
}

#[test]
fn a_retried_record_is_stored_once_also_across_a_crash_and_an_outage() {
    let mut cars = Cars::with("fields = { id = 'seq' }").online();
    assert_eq!(cars.post(json!([{ "seq": 1, "x": 1 }, { "seq": 1, "x": 1 }, { "x": 5 }])), [3, 0]);
    cars.wait_for("SELECT count(*) FROM gapless.readings", ["2"]);
    cars.ingester.kill();
    assert_eq!(cars.post(json!({ "seq": 2, "x": 2 })), [1, 0]);
    // It was answered, so it is on disk.
    cars.agent.kill();
    cars.start();
    assert_eq!(cars.post(json!([{ "y": 7, "seq": 1, "x": 1 }, { "seq": 1, "x": 666 }, { "x": 5 }])), [3, 0]);
    cars.ingester.start();
    cars.wait_for(CELLS, ["cars|x|1", "cars|y|7", "cars|x|5", "cars|x|2", "cars|x|5"]);
    cars.wait_for(
        "SELECT reason, payload::jsonb #>> '{values,x}' FROM gapless.quarantine",
        ["a record with this time and id is stored already, with another `x`|666.0"],
    );
    cars.wait_for("SELECT tag, sum(count) FROM gapless.minutes GROUP BY 1 ORDER BY 1", ["x|4", "y|1"]);
    assert_eq!(cars.database.lines("SELECT readings IS NULL, reason FROM gapless.gaps"), ["t|agent crashed"]);
}

#[test]
fn the_windows_and_minutes_equal_a_recount_whatever_order_records_come_in() {
    let cars = Cars::with("fields = { time = 't' }").online();
    let (mut rng, now) = (fastrand::Rng::with_seed(3), wall_clock().micros() / 1000);
    let mut record = |ago: i64| json!({ "t": now - ago, "x": if rng.u8(0..3) == 0 { Value::Null } else { rng.u8(..).into() } });
    let mut records: Vec<Value> =
        (0..200).map(|n| n * 700).chain((1..200).map(|n| n * 20_003)).map(&mut record).collect();
    rng.shuffle(&mut records);
    for some in records.chunks(70).chain(records.chunks(150)) {
        cars.post(json!(some));
    }
    cars.wait_for("SELECT count(*) FROM gapless.readings", ["399"]);
    for (view, unit) in [("nan_last_minute", "second"), ("nan_last_hour", "minute")] {
        let sql = format!(
            "SELECT (SELECT nan_count FROM gapless.{view}) = count(*) FROM gapless.readings WHERE quality = 'nan'
             AND time >= date_trunc('{unit}', now()) - 60 * interval '1 {unit}' AND time < date_trunc('{unit}', now())"
        );
        assert_eq!(cars.database.lines(&sql), ["t"], "{view}");
    }
    let recount = "SELECT date_trunc('minute', time), count(*), count(*) FILTER (WHERE quality = 'nan'), max(value) FILTER (WHERE quality = 'good'),
                          (array_agg(value ORDER BY time) FILTER (WHERE quality = 'good'))[1] FROM gapless.readings GROUP BY 1 ORDER BY 1";
    assert_eq!(
        cars.database.lines("SELECT minute, count, nan_count, max, first FROM gapless.minutes ORDER BY 1"),
        cars.database.lines(recount)
    );
    assert_eq!(
        cars.database.lines("SELECT time = (SELECT max(time) FROM gapless.readings) FROM gapless.latest"),
        ["t"]
    );
}

#[test]
fn the_minute_of_a_fast_device_is_right_as_it_grows_and_when_a_late_record_joins_it() {
    let cars = Cars::with("fields = { time = 't' }\ntags = [{ name = 'km', kind = 'counter' }]").online();
    let start = (wall_clock().seconds() / 60 - 5) * 60_000;
    let record = |n: i64| json!({ "t": start + 10 * n, "km": 100 + n, "x": Some(n % 17).filter(|x| *x > 0) });
    let recount = "SELECT tag, count(*), count(*) FILTER (WHERE value = 'NaN'), max(nullif(value, 'NaN')),
                          round(avg(nullif(value, 'NaN'))::numeric, 9), (array_agg(value ORDER BY time DESC) FILTER (WHERE value <> 'NaN'))[1]
                   FROM gapless.readings GROUP BY 1 ORDER BY 1";
    let mut count = 0;
    for numbers in [1..300, 300..400, 500..600, 400..500, 600..700] {
        count += 2 * (numbers.end - numbers.start);
        cars.post(Value::from_iter(numbers.map(record)));
        cars.wait_for("SELECT count(*) FROM gapless.readings", [&count.to_string()]);
        let minutes = "SELECT tag, count, nan_count, max, round(mean::numeric, 9), last FROM gapless.minutes ORDER BY 1";
        assert_eq!(cars.database.lines(minutes), cars.database.lines(recount));
    }
    cars.wait_for("SELECT accrued[1] FROM gapless_store.minute", ["698"]);
}

#[test]
fn a_late_record_in_a_full_minute_may_be_the_first_or_last_reading_of_a_tag() {
    let cars = Cars::with("fields = { time = 't' }").online();
    let start = (wall_clock().seconds() / 60 - 5) * 60_000;
    let record = |n: i64| {
        let within = |span: std::ops::Range<i64>| span.contains(&n).then_some(n);
        json!({ "t": start + 10 * n, "all": n, "early": within(0..450), "late": within(450..700), "own": within(420..430) })
    };
    let recount = "SELECT tag, count(*), round(avg(value)::numeric, 9), min(value), max(value)
                   FROM gapless.readings WHERE value <> 'NaN' GROUP BY 1 ORDER BY 1";
    let mut count = 0;
    for numbers in [100..400, 500..600, 400..500, 0..100, 600..700] {
        count += 4 * (numbers.end - numbers.start);
        cars.post(Value::from_iter(numbers.map(record)));
        cars.wait_for("SELECT count(*) FROM gapless.readings", [&count.to_string()]);
        // The values rise with the time, so the first is the least.
        let minutes = "SELECT tag, count - nan_count, round(mean::numeric, 9), first, last
                       FROM gapless.minutes WHERE count > nan_count ORDER BY 1";
        assert_eq!(cars.database.lines(minutes), cars.database.lines(recount));
    }
}

#[test]
fn max_skew_waits_for_the_time_on_a_gateway_that_does_not_know_it() {
    let mut cars = Cars::with("fields = { time = 't' }\nmax_skew = '10m'");
    cars.ingester.kill();
    cars.agent.wrap_in(&["faketime", "--exclude-monotonic", "2001-01-01"]);
    cars.start();
    assert_eq!(
        cars.post(json!([{ "t": wall_clock().seconds(), "x": 1 }, { "t": "2001-01-01 00:00:05", "x": 2 }])),
        [2, 0]
    );
    cars.ingester.start();
    cars.wait_for("SELECT reason LIKE '%max_skew%' FROM gapless.quarantine", ["t"]);
    cars.wait_for(CELLS, ["cars|x|1"]);
}

#[test]
fn an_unset_clock_is_marked_as_estimated_and_a_local_time_needs_its_zone() {
    let mut cars = Cars::with("fields = { time = 't', id = 'n' }");
    let local: String = cars.database.one("SELECT (now() AT TIME ZONE 'UTC' + interval '1 h')::text");
    // The gateway does not know the time yet, so the ingester judges the first.
    cars.ingester.kill();
    cars.start();
    assert_eq!(cars.post(json!({ "t": local, "n": 1, "x": 1 })), [1, 0]);
    cars.ingester.start();
    cars.agent.process().wait_for_output("enrolled as");
    assert_eq!(cars.post(json!({ "t": local, "n": 2, "x": 2 })), [0, 1]);
    for _ in 0..2 {
        assert_eq!(cars.post(json!({ "t": "2000-01-01T00:00:09Z", "n": 3, "x": 3 })), [1, 0]);
    }
    assert_eq!(cars.post(json!({ "t": wall_clock().seconds() + 60, "n": 4, "x": 4 })), [1, 0]);
    cars.wait_for("SELECT count(*) FROM gapless.quarantine WHERE reason LIKE '%set `timezone`'", ["2"]);
    cars.wait_for(
        "SELECT value, time_estimated, time > now() - interval '10 min' FROM gapless.readings ORDER BY time",
        ["3|t|t", "4|f|t"],
    );
}

#[test]
fn a_list_of_named_values_is_stored_by_name() {
    let cars = Cars::with("fields = { each = 'values', tag = 'id', value = 'v', quality = 'q', time = 't' }")
        .online();
    let message = r#"{"timestamp":1772625600000,"values":[{"id":"Temp","v":180.5,"q":true},{"id":"Flow","v":3,"q":false}]}"#;
    assert_eq!(cars.post(message), [1, 0]);
    assert_eq!(cars.post(r#"{"values":[{"id":"Flow","v":nan,"q":true,"t":1772625601000}]}"#), [1, 0]);
    cars.wait_for(CELLS, ["cars|Flow|3 uncertain", "cars|Temp|180.5", "cars|Flow|NaN nan"]);
}

#[test]
fn a_device_may_not_listen_beyond_loopback_without_a_token() {
    let refused = Agent::new("[[device]]\nname = 'cars'\nurl = 'http://0.0.0.0:9000'").command(&["check"]);
    assert!(
        refused.code == 2 && refused.stderr.contains("set `token` or `token_file`"),
        "{}",
        refused.stderr
    );
}

#[test]
fn a_listener_serves_tls_and_a_fleet_can_name_only_a_kept_key_for_it() {
    let (database, authority, address) = (Database::fresh(), Authority::generate(), free_address());
    let (ingester, [certificate, key]) = (Ingester::serve(&database), authority.issue_files(&["127.0.0.1"]));
    let mut agent = Agent::new("");
    agent.set("uplink.token", ingester.token()).start();
    agent.process().wait_for_output("enrolled as");
    let apply = |scheme: &str, keys: &str| {
        let file = std::path::Path::new(&certificate).with_file_name("fleet.toml");
        std::fs::write(&file, format!("[[device]]\nname = 'cars'\nurl = '{scheme}://{address}'\n{keys}"))
            .unwrap();
        ingester.command(&["fleet", "apply", file.to_str().unwrap(), "--to", "all"])
    };
    let kept = "tls_cert = 'cert.pem'\ntls_key = 'push.key'";
    for (scheme, keys, cause) in [
        ("https", "", "needs a certificate"),
        ("http", kept, "has no TLS"),
        ("https", "tls_cert = 'cert.pem'", "no `tls_key`"),
        ("https", &kept.replace("push.key", &key), "does not travel"),
        ("https", &kept.replace("push.key", "../identity"), "does not travel"),
        ("https", &kept.replace("cert.pem", "key.pem"), "does not travel"),
    ] {
        let refusal = apply(scheme, keys);
        assert!(refusal.code == 2 && refusal.stderr.contains(cause), "{keys}: {refusal:?}");
    }
    std::fs::create_dir(agent.data_dir().join("passwords")).unwrap();
    std::fs::copy(&key, agent.data_dir().join("passwords/push.key")).unwrap();
    apply("https", kept).ok();

    // A client that never begins its handshake holds up nobody.
    let _silent = eventually_some("it listens", || std::net::TcpStream::connect(address).ok());
    let push = |scheme: &str| {
        let url = format!("{scheme}://{address}");
        run(tool("curl")
            .args(["-sS", "--noproxy", "*", "-d", r#"{"speed": 88}"#, &url, "--cacert"])
            .arg(authority.file()))
    };
    assert!(push("https").ok().contains(r#""accepted":1"#));
    assert_ne!(push("http").code, 0);
    database.wait_for(CELLS, ["cars|speed|88"]);
}
