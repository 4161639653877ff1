//! `cargo xtask demo`, as a newcomer meets it.

use std::fs;
use std::path::{Path, PathBuf};

use gapless_tests::*;

/// Starts it with a temporary folder of its own, which is returned.
fn demo(args: &[&str], current_dir: &Path) -> (Process, PathBuf) {
    let (mut xtask, folder) = (program("xtask"), scratch("demo"));
    let programs = Path::new(xtask.get_program()).with_file_name("");
    xtask.env("GAPLESS_PROGRAMS", programs).env("TMPDIR", &folder).current_dir(current_dir);
    (Process::start(xtask.arg("demo").args(args)), folder)
}

/// Looks for the folder in each process's environment and working directory.
fn assert_nothing_is_left(folder: &Path) {
    let is_ours = |process: &PathBuf| {
        let environment = fs::read(process.join("environ")).unwrap_or_default();
        String::from_utf8_lossy(&environment).contains(&format!("TMPDIR={}\0", folder.display()))
            || fs::read_link(process.join("cwd")).is_ok_and(|current| current.starts_with(folder))
    };
    let left: Vec<_> =
        fs::read_dir("/proc").unwrap().flatten().map(|entry| entry.path()).filter(is_ours).collect();
    assert_eq!(left, [] as [PathBuf; 0]);
    assert_eq!(fs::read_dir(folder).unwrap().count(), 0);
}

/// The cells of the last row that starts with `first`.
fn row(output: &str, first: &[&str]) -> Vec<String> {
    let cells = |line: &str| line.split('|').map(|cell| cell.trim().to_owned()).collect::<Vec<_>>();
    let found =
        output.lines().map(cells).rfind(|cells| cells.len() > first.len() && cells[..first.len()] == *first);
    found.unwrap_or_else(|| panic!("no row {first:?} in:\n{output}"))
}

#[test]
fn it_shows_readings_and_nan_counts_and_ctrl_c_leaves_nothing_behind() {
    let (demo, folder) = demo(&[], Path::new("/"));
    demo.wait_for_output("coolant_flow");
    let flaky = || row(&demo.stdout(), &["press-1", "coolant_flow"]);
    demo.wait_until("it shows a NaN count", || {
        flaky().last().unwrap().parse().is_ok_and(|nans: u32| nans > 0)
    });

    let output = demo.stdout();
    let psql = output.lines().find(|line| line.contains("psql")).unwrap();
    let ask = |sql: &str| run(tool("sh").arg("-c").arg(format!("{psql} -XAtc \"{sql}\""))).ok();
    assert_eq!(ask("SELECT count(*) FROM pg_extension WHERE extname = 'timescaledb'"), "1");
    eventually_eq("both PLCs", || ask("SELECT count(DISTINCT device) FROM gapless.readings"), "2");

    let link = output.split_once("http://").unwrap().1.lines().next().unwrap();
    let (address, key) = link.split_once("/#/overview?key=").unwrap();
    assert_eq!(http_call(address.parse().unwrap(), "GET", "/api/v1/overview", key, b"").unwrap().0, 200);
    let has_gap = || {
        ask(
            "SELECT EXISTS (SELECT FROM gapless.gaps WHERE reason = 'not yet delivered' AND until - since > '3 s')",
        )
    };
    demo.signal(Signal::USR1);
    eventually_eq("a gap opens", has_gap, "t");
    demo.signal(Signal::USR1);
    eventually_eq("it fills", has_gap, "f");

    demo.signal_group(Signal::INT);
    assert_eq!(demo.wait(), 0);
    assert!(demo.stdout().contains("Summary"));
    assert_nothing_is_left(&folder);
}

#[test]
fn it_reads_the_users_own_devices_and_ends_with_a_true_summary() {
    let (plc, home) = (Plc::modbus(Memory::new().flaky("level", Area::Holding, 0, 2)), scratch("home"));
    let config = format!(
        r#"
        [[device]]
        name = "tank"
        url = "{}"
        every = "100ms"
        timeout = "30s"
        tags = [{{ name = "level", address = "holding:0", type = "f32" }}]

        [[device]]
        name = "unplugged"
        url = "modbus-tcp://{}"
        every = "100ms"
        tags = [{{ name = "speed", address = "holding:0", type = "u16" }}]
        "#,
        plc.url(),
        free_address()
    );
    fs::create_dir(home.join("plant")).unwrap();
    fs::write(home.join("plant/mine.toml"), config).unwrap();

    let (demo, folder) = demo(&["--seconds", "3", "--config", "plant/mine.toml"], &home);
    assert_eq!(demo.wait(), 0);

    // The demo reads once before the agent starts, to try the file.
    let served = &plc.served("level")[1..];
    let (reads, nans) = (served.len(), served.iter().filter(|level| level.is_nan()).count());
    let output = demo.stdout();
    assert!(output.ends_with(&format!("{reads} readings stored, {nans} of them NaN.\n")), "{reads}, {nans}");
    assert_eq!(row(&output, &["unplugged"])[1], "device unreachable");
    assert!(!output.contains("press-1"));
    assert_nothing_is_left(&folder);
}

#[test]
fn each_example_runs_by_its_name() {
    for (example, shown) in [
        ("plant", "damaged: valve_"),
        ("vehicles", "`headers.host` is missing"),
        ("orchard", "fungus risk"),
        ("orders", "items[0]"),
    ] {
        let (demo, folder) = demo(&[example], Path::new("/"));
        demo.wait_for_output(shown);
        if example == "plant" {
            let line = demo.stdout().lines().find(|line| line.contains("mosquitto_sub")).unwrap().to_owned();
            let heard = run(tool("sh").arg("-c").arg(format!("{line} -t 'gapless/#' -C 1"))).ok();
            assert!(heard.starts_with("gapless/default/"), "{heard}");
        }
        demo.signal_group(Signal::INT);
        assert_eq!(demo.wait(), 0);
        assert!(demo.stdout().contains("Summary"), "{example}");
        assert_nothing_is_left(&folder);
    }
}

#[test]
fn a_mistake_in_the_users_file_is_shown_with_its_line() {
    let home = scratch("home");
    let device =
        format!("[[device]]\nname = \"tank\"\nurl = \"modbus-tcp://{}\"\nevery = \"1s\"", free_address());
    let tags = r#"tags = [{ name = "level", address = "holding:x", type = "u16" }]"#;
    fs::write(home.join("mine.toml"), format!("[gateway]\nname = \"mine\"\n{device}\n{tags}\n")).unwrap();

    let (demo, folder) = demo(&["--config", "mine.toml"], &home);
    assert_eq!(demo.wait(), 1);
    assert!(demo.stderr().contains("mine.toml:7"));
    assert_nothing_is_left(&folder);
}
