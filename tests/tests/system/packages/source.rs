//! The README's way, outside the checkout. With `--from-git`, the programs are those of `cargo install --git`.

use std::path::Path;

use gapless_tests::*;

use super::*;

#[test]
#[ignore = "run by `cargo xtask packages`"]
fn the_readme_leads_from_the_bare_programs_to_stored_readings() {
    let (_ports, mut machine) = (default_ports(), Machine::new(Debian::Trixie));
    machine.boot(&[]);
    let built = Path::new(program("edge-agent").get_program()).with_file_name("");
    let installed = std::env::var_os("GAPLESS_TEST_INSTALLED").map_or(built, PathBuf::from);
    for name in ["edge-agent", "cloud-ingest"] {
        fs::copy(installed.join(name), machine.file("/usr/local/bin").join(name)).unwrap();
    }

    let [server, config, gateway, sql] = manual("README.md", "Your own plant");
    let (install, serve) = server.split_once('\n').unwrap();
    assert!(install.starts_with("cargo install --locked "));
    let server = Process::start(&mut machine.user_shell(&format!("{serve}wait")));
    server.wait_for_output("gapless1_");
    let plc = Plc::modbus(press());
    let config = at(&plc, &config).replace("gapless1_…", secret(&server.stdout(), "gapless1_"));
    fs::write(machine.file("/home/pi/agent.toml"), config).unwrap();
    let agent = Process::start(&mut machine.user_shell(&gateway));
    agent.wait_for_output("enrolled as line-1");
    assert!(agent.stdout().contains("230.1"));

    eventually_eq("the readings", || exported(&machine.shell("cloud-ingest export --since 10m").ok()), PRESS);
    let log = server.stderr();
    let psql = log.lines().find_map(|line| line.split_once("open it with ")).unwrap().1;
    let rows = machine.shell(&format!("{psql} -At -v ON_ERROR_STOP=1 <<'END'\n{sql}END")).ok();
    assert!(rows.contains("|pressure|230.1|good"), "{rows}");
}
