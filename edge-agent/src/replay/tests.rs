use gapless_proto::time::system_time;

use super::*;

fn zoned(zone: &str) -> Settings {
    Settings { zone: Some(zone.into()), ..Settings::default() }
}

/// A line for each record, or the refusal. The files are called 0, 1 and so on.
fn replay(files: &[&[u8]], settings: &Settings) -> Vec<String> {
    let folder = tempfile::tempdir().unwrap();
    let paths: Vec<_> = (0..files.len()).map(|index| folder.path().join(index.to_string())).collect();
    paths.iter().zip(files).for_each(|(path, bytes)| std::fs::write(path, bytes).unwrap());
    let line = |item: Item| match item.record {
        Ok(record) => {
            let field = |(name, datum): &(String, Datum)| match datum {
                Datum::Written(text) => format!(" {name}={text}"),
                _ => format!(" {name}=NaN"),
            };
            let time = humantime::format_rfc3339_seconds(system_time(record.time.unwrap()));
            format!("{time}{}", record.fields.iter().map(field).collect::<String>())
        }
        Err(why) => format!("{}: {why}", item.place),
    };
    let lines = match Recording::read(&paths, settings, &mut |_| {}) {
        Ok(recording) => recording.map(|item| line(item.unwrap())).collect(),
        Err(error) => vec![format!("refused: {}", error.downcast::<Wrong>().unwrap())],
    };
    lines.iter().map(|line| line.replace(&format!("{}/", folder.path().display()), "")).collect()
}

fn one(text: &str, settings: &Settings) -> Vec<String> {
    replay(&[text.as_bytes()], settings)
}

#[test]
fn the_same_readings_are_found_in_every_form() {
    let plain = "time,a°,b\n2024-03-13 10:00,1234.5,\n2024-03-14 11:00,-2,on\n";
    let texts = [
        plain,
        "\u{FEFF}sep=;\r\nStation 7;;\r\nExported;15.03.2024\r\n\r\nDate;Time;a°;b;;,,\r\n13/03/2024;10.00.00;1.234,5;;;,\r\n;;;;;,,\r\n14/03/2024;11.00.00;−2;on;;\r\n",
        "a°\tb\tWhen\r-2\t\"on\"\t3/14/24 11:00 AM\r\"1,234.5\"\t-999\t3/13/24 10:00 AM\r",
        "Time (UTC),a°,b\n2024-03-13 09:00,1234.5,\nTime (UTC),a°,b\n2024-03-14 10:00,-2,on",
        "Year,Month,Day,Hour,a°,b\n2024,3,13,10,1234.5,\n2024,3,14,11,-2,on\n",
        "tag,ts,value\na°,1710320400,1234.5\na°,1710410400,-2\nb,1710320400,\nb,1710410400,on\n",
        "{\"time\":\"2024-03-13T09:00:00Z\",\"a°\":1234.5,\"b\":null}\n\n{\"time\":1710410400000,\"a°\":\"-2\",\"b\":\"on\"}\n",
        "[\n {\"ts\":1710410400,\n \"a°\":-2,\"b\":\"on\"},\n {\"ts\":1710320400,\"a°\":1234.5,\"b\":null}\n]",
        r#"{"a°":[{"ts":1710410400000,"value":"-2"},{"ts":1710320400000,"value":"1234.5"}],
            "b":[{"ts":1710410400000,"value":"on"},{"ts":1710320400000,"value":null}]}"#,
    ];
    let encoded = [
        plain.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        format!("\u{FEFF}{plain}").encode_utf16().flat_map(u16::to_be_bytes).collect(),
        encoding_rs::WINDOWS_1252.encode(plain).0.into_owned(),
    ];
    let settings = Settings { nan: vec!["-999".into()], ..zoned("+01:00") };
    for bytes in texts.map(str::as_bytes).into_iter().chain(encoded.iter().map(Vec::as_slice)) {
        assert_eq!(
            replay(&[bytes], &settings),
            ["2024-03-13T09:00:00Z a°=1234.5 b=NaN", "2024-03-14T10:00:00Z a°=-2 b=on"],
            "{}",
            String::from_utf8_lossy(bytes)
        );
    }
}

#[test]
fn files_are_merged_by_time_and_a_second_value_is_not_taken() {
    let files: [&[u8]; 3] = [
        br#"{"a":[{"ts":1710320460000,"value":"2"},{"ts":1710320400000,"value":"1"}]}"#,
        b"ts,a,b\n1710320400,1.0,5\n",
        b"ts,a\n1710320460,3\n",
    ];
    assert_eq!(
        replay(&files, &Settings::default()),
        [
            "2024-03-13T09:00:00Z a=1 b=5",
            "2:2: an earlier row of the same time has \"2\" for `a`",
            "2024-03-13T09:01:00Z a=2"
        ]
    );
}

#[test]
fn what_has_two_meanings_is_refused_with_its_line_and_the_flag() {
    for (text, words) in [
        ("time,a\n01/01/2024 10:00Z,1\n03/04/2024 10:00Z,2\n", ["0:3", "03/04/2024", "--day-first"]),
        ("time,a\n13/01/2024 10:00Z,1\n01/14/2024 10:00Z,2\n", ["0:3", "01/14/2024", "--month-first"]),
        ("time,a\n2024-01-01 10:00Z,1\n2024-01-01 11:00,2\n", ["0:3", "2024-01-01 11:00", "--timezone"]),
        ("time;a\n2024-01-01 10:00Z;7\n2024-01-01 11:00Z;1,234\n", ["0:3", "1.234 or 1234", "--decimal"]),
        (
            "ts,a,b\n1710320400,1,2\n1710320401,1,2\nts,b,a\n1710320402,2,1\n",
            ["0:4", "another header", "split"],
        ),
        ("time,a\n24-03-13 10:00Z,1\n", ["0:2", "24-03-13", "--year-first"]),
        ("time,a\n24/03/13 10:00Z,1\n24/03/14 10:00Z,1\n", ["0:3", "24/03/14", "--year-first"]),
        ("ts,device,tag,value\n1710320400,d1,a,1\n1710320401,d2,a,2\n", ["0:3", "\"d2\"", "--devices-in"]),
        ("count,a\n1710320400,1\n1710320401,2\n", ["0:", "no header with a column of times", "--time"]),
    ] {
        let lines = one(text, &Settings::default());
        assert!(
            lines[0].starts_with("refused") && words.iter().all(|word| lines[0].contains(word)),
            "{lines:?}"
        );
    }
    let day_first = Settings { order: Some(DateOrder::DayFirst), ..zoned("UTC") };
    assert!(one("time,a\n03/04/2024,1\n03/13/2024,2\n", &day_first)[0].starts_with("refused: 0:3"));
    assert_eq!(one("time,a\n03/04/2024,1\n", &day_first), ["2024-04-03T00:00:00Z a=1"]);
    let stated = Settings { year_first: true, one_device: true, ..zoned("UTC") };
    assert_eq!(
        one("time,station\n24-03-13,1\n24-03-14,2\n", &stated),
        ["2024-03-13T00:00:00Z station=1", "2024-03-14T00:00:00Z station=2"]
    );
    let cyrillic = encoding_rs::WINDOWS_1251.encode("time,давление\n2024-01-01,1\n").0;
    assert!(replay(&[&cyrillic], &day_first)[0].contains("--encoding"));
}

#[test]
fn what_the_file_settles_needs_no_flag() {
    assert_eq!(
        one("DATE (MM/DD/YYYY),UTC,a\n03/04/2024,9:00,1\n", &Settings::default()),
        ["2024-03-04T09:00:00Z a=1"]
    );
    assert_eq!(
        one("date,timestamp,a\n2024-03-13,2024-03-13T09:00Z,1\n", &Settings::default()),
        ["2024-03-13T09:00:00Z date=2024-03-13 a=1"]
    );
    assert_eq!(
        one("time;a;b\n03/04/2024;1,234;1.234\n03/13/2024;0,5;007\n", &zoned("UTC")),
        ["2024-03-04T00:00:00Z a=1.234 b=1234", "2024-03-13T00:00:00Z a=0.5 b=7"]
    );
}

#[test]
fn a_row_that_cannot_be_understood_is_named_and_costs_no_other() {
    let text = "ts,a,note\n1710320400,1,\"two\nlines\"\nsoon,2,x\n1710320402,3,\"open\n1710320403,4,x\"\n\
                1710320404,5,5,x\n1710320405,ERR,x\n1710320406,7";
    let lines = one(text, &Settings::default());
    let places: Vec<_> = lines.iter().filter_map(|line| line.strip_prefix("0:")?.split(':').next()).collect();
    assert_eq!(places, ["4", "5", "7", "9", "8"]);
    assert_eq!(
        lines[4..6],
        ["2024-03-13T09:00:00Z a=1 note=two\nlines", "2024-03-13T09:00:03Z a=4 note=x\""]
    );

    let titled =
        one("\n# exported today\n\n{\"a\":[{\"ts\":1710320400000,\"value\":\"1-\"}]}", &Settings::default());
    assert!(titled[0].starts_with("0:2: ") && titled[1..] == ["2024-03-13T09:00:00Z a=-1"], "{titled:?}");
    let cut = one("{\"a\":[{\"ts\":1710320400000,\"value\":\"1\"},\n7,\n{\"ts\":17103", &Settings::default());
    assert!(cut.len() == 3 && cut[0].starts_with("0:2: ") && cut[1].starts_with("0:3: "), "{cut:?}");
}

#[test]
fn the_repeated_hour_of_autumn_is_decided_by_the_order_of_the_rows() {
    let utc = |clocks: &[&str], newest_first: bool| {
        let mut rows: Vec<_> =
            clocks.iter().zip(0..).map(|(clock, a)| format!("2024-10-27 {clock},{a}\n")).collect();
        if newest_first {
            rows.reverse();
        }
        let lines = one(&format!("time,a\n{}", rows.concat()), &zoned("Europe/Vienna"));
        let short = |line: &String| {
            if line.contains("twice") { "?".into() } else { format!("{}{}", &line[11..16], &line[22..]) }
        };
        lines.iter().map(short).collect::<Vec<_>>().join(" ")
    };
    for newest_first in [false, true] {
        assert_eq!(
            utc(&["01:30", "02:00", "02:30", "02:00", "02:30", "03:00"], newest_first),
            "23:30=0 00:00=1 00:30=2 01:00=3 01:30=4 02:00=5"
        );
        assert_eq!(
            utc(&["01:00", "02:00", "02:00", "03:00"], newest_first),
            "23:00=0 00:00=1 01:00=2 02:00=3"
        );
        assert_eq!(utc(&["01:00", "02:00", "03:00"], newest_first), "23:00=0 ? 02:00=2");
    }
}

#[test]
fn no_file_makes_it_panic() {
    let words = [
        "time",
        ",",
        ";",
        "\n",
        "\"",
        "2024-01-13",
        "1710320400",
        "1,5",
        "ö",
        "{",
        "}",
        "[",
        "]",
        ":",
        "\"ts\"",
        "\\",
        "utc",
        "tag",
        "value",
        "-",
        "e",
        ".",
        "\0",
    ];
    let starts = [
        "",
        "time,a\n2024-01-01,1\n",
        "{\"a\":[{\"ts\":1710320400,\"value\":1},",
        "[{\"ts\":1710320400,\"a\":1}",
    ];
    let mut rng = fastrand::Rng::with_seed(6);
    let read = (0..1000).filter(|round| {
        let tail: String = (0..rng.usize(..30)).map(|_| rng.choice(words).unwrap()).collect();
        one(&format!("{}{tail}", starts[round % 4]), &zoned("UTC"))
            .iter()
            .any(|line| line.starts_with("2024"))
    });
    assert!(read.count() > 500);
}
