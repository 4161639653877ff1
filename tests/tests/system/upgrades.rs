//! Signed upgrades, with releases that minisign has signed.

use std::fs;
use std::path::{Path, PathBuf};

use gapless_tests::*;
use xtask::dist::VERSION;

const STATES: &str = "SELECT version, upgrade_state FROM gapless.gateways ORDER BY gateway";

struct Gateway {
    site: Site,
    signer: Signer,
}

fn add(ingester: &Ingester, file: &Path) -> String {
    ingester.command(&["release", "add", file.to_str().unwrap()]).ok()
}

fn upgrade(ingester: &Ingester, line: &str) -> Finished {
    ingester.command(&Vec::from_iter(["fleet", "upgrade"].into_iter().chain(line.split(' '))))
}

impl Gateway {
    fn online() -> Self {
        let (mut site, signer) = (Site::with(0, "100ms"), Signer::generate());
        site.agent.set("upgrade.trust", vec![Signer::generate().public_key(), signer.public_key()]);
        Self { site: site.online(), signer }
    }

    fn order(&self, version: &str, file: &Path) {
        add(&self.site.ingester, file);
        upgrade(&self.site.ingester, &format!("{version} --to line-1")).ok();
    }

    #[track_caller]
    fn expect_running(&self, version: &str) {
        self.site.database.wait_for(STATES, [&format!("{version}|done")]);
        self.site.wait_for_live_data();
    }

    #[track_caller]
    fn expect_failure(&self, running: &str, words: &str) {
        self.site.database.wait_for(STATES, [&format!("{running}|failed")]);
        let why: String = self.site.database.one("SELECT upgrade_error FROM gapless.gateways");
        assert!(why.contains(words), "{why}");
        self.site.wait_for_live_data();
    }

    /// The files of this name in the folders of its releases.
    fn files(&self, name: &str) -> Vec<PathBuf> {
        let folders =
            fs::read_dir(self.site.agent.data_dir().join("upgrade")).into_iter().flatten().flatten();
        folders.map(|folder| folder.path().join(name)).filter(|file| file.exists()).collect()
    }

    fn fetched(&self) -> u64 {
        self.files("release").iter().filter_map(|file| fs::metadata(file).ok()).map(|file| file.len()).sum()
    }

    fn kill_and_start(&mut self) {
        self.site.agent.process().kill();
        self.site.agent.start();
    }
}

#[test]
fn three_gateways_under_load_are_upgraded_in_stages_and_lose_no_reading() {
    let (database, signer) = (Database::fresh(), Signer::generate());
    let ingester = Ingester::serve(&database);
    let gateways = [ingester.mqtt_url(), ingester.grpc_url(), format!("ws://{}", ingester.http)];
    let gateways = Vec::from_iter(gateways.iter().zip(["a", "b", "c"]).map(|(url, name)| {
        let press = Press::with_noise(50);
        let mut agent = Agent::new(&press.device(name, "100ms"));
        agent.set("gateway.name", name).set("uplink.token", ingester.token_for(url));
        agent.set("upgrade.trust", vec![signer.public_key()]).start();
        (name, press, agent)
    }));
    database.wait_for("SELECT count(*) FROM gapless.gateways WHERE devices_up = 1", ["3"]);

    add(&ingester, &signer.script("8.0.0", "kill -SEGV $$"));
    assert!(upgrade(&ingester, "8.0.0 --to all --first 1").ok().contains("goes to a; the other 2 follow"));
    let [failed, withdrawn] = ["failed", "withdrawn"].map(|state| format!("{VERSION}|{state}"));
    database.wait_for(STATES, [&failed, &withdrawn, &withdrawn]);
    let status = ingester.command(&["fleet", "status"]).ok();
    assert!(
        status.contains("the upgrade to 8.0.0 has stopped: a refused it") && status.contains("SIGSEGV"),
        "{status}"
    );

    let target = std::env::consts::ARCH;
    assert_eq!(add(&ingester, &signer.agent("9.0.0")), format!("added 9.0.0 for {target}"));
    upgrade(&ingester, "9.0.0 --to all --first 1 --soak 1s").ok();
    assert_eq!(ingester.command(&["release", "remove", "9.0.0"]).code, 2);
    database.wait_for(STATES, ["9.0.0|done"; 3]);
    // A quick restart misses no scan and leaves no gap, so the order is read from the runs.
    let after_the_trial = "
        SELECT max(run.started) > (SELECT time FROM gapless.audit WHERE action = 'upgrade passed its trial')
        FROM gapless_store.run
        JOIN gapless_store.card ON card.id = run.card_id
        JOIN gapless_store.gateway ON gateway.id = card.gateway_id
        GROUP BY gateway.name ORDER BY gateway.name";
    assert_eq!(database.lines(after_the_trial), ["f", "t", "t"]);
    for (name, press, agent) in &gateways {
        let ledger = Ledger::of(&database, name);
        ledger.expect_all(press.served());
        ledger.assert_seamless("100ms");
        assert_eq!([ledger.missing("agent stopped"), ledger.missing("agent crashed")], [0, 0]);
        assert!(agent.command(&["status"]).ok().contains("version 9.0.0,"));
        assert_eq!(agent.process().stop(), 0);
    }
    assert_eq!(database.count("gapless.gateways"), 3);
    assert_eq!(ingester.command(&["release", "remove", "9.0.0"]).ok(), "removed 9.0.0 for 1 target");
    assert!(ingester.command(&["release", "list"]).ok().contains("8.0.0"));
}

#[test]
fn a_server_that_was_taken_over_cannot_make_a_gateway_run_what_its_keys_have_not_signed_for_it() {
    let (gateway, trace) = (Gateway::online(), scratch("trace").join("ran"));
    let (Gateway { site, signer }, script) = (&gateway, format!("touch '{}'", trace.display()));
    let refuses = |words| gateway.expect_failure(VERSION, words);

    gateway.order("9.0.1", &Signer::generate().script("9.0.1", &script));
    refuses("not in this gateway's [upgrade] trust");
    assert_eq!(gateway.fetched(), 0);

    let swapped = signer.script("9.0.2", &script);
    let signature = |file: &Path| file.with_added_extension("minisig");
    fs::copy(signature(&signer.agent("9.0.2")), signature(&swapped)).unwrap();
    gateway.order("9.0.2", &swapped);
    refuses("does not match the tarball");

    // The server's own checks are passed by changing its tables.
    let lie = |file: PathBuf, set: &str, version: &str| {
        site.database.execute("DELETE FROM gapless_store.release");
        add(&site.ingester, &file);
        site.database.execute(&format!(
            "UPDATE gapless_store.release SET {set};
             WITH own AS (INSERT INTO gapless_store.upgrade (tenant, version, selector, soak, state)
                          VALUES ('default', '{version}', 'all', '0', 'done') RETURNING id)
             INSERT INTO gapless_store.upgrade_member SELECT gateway.id, own.id, 'given' FROM own, gapless_store.gateway"
        ));
    };
    lie(signer.script("0.0.1", &script), "version = '0.0.1'", "0.0.1");
    refuses("older than this gateway's package");
    lie(signer.script("0.0.1", &script), "version = '9.0.3'", "9.0.3");
    refuses("what was signed is 0.0.1");
    lie(
        signer.release("9.0.4", "riscv64", script.as_bytes()),
        &format!("target = '{}'", std::env::consts::ARCH),
        "9.0.4",
    );
    refuses("is 9.0.4 for riscv64");

    let file = scratch("fleet").join("fleet.toml");
    fs::write(&file, format!("[upgrade]\ntrust = ['{}']\n", signer.public_key())).unwrap();
    let applied = site.ingester.command(&["fleet", "apply", file.to_str().unwrap(), "--to", "all"]);
    assert!(applied.code == 2 && applied.stderr.contains("cannot be set by the fleet"), "{applied:?}");
    assert!(!trace.exists());
    assert_eq!(site.database.count("gapless_store.run"), 1);
    site.expect_all();
}

#[test]
fn a_release_that_cannot_start_or_cannot_connect_gives_way_to_the_one_before_it() {
    let mut gateway = Gateway::online();
    gateway.order("9.0.0", &gateway.signer.agent("9.0.0"));
    gateway.expect_running("9.0.0");

    gateway.order("9.0.1", &gateway.signer.release("9.0.1", std::env::consts::ARCH, b"\x7fELF, but no more"));
    gateway.expect_failure("9.0.0", "the new agent");
    // This one takes long enough to end that scans are missed.
    gateway.order("9.0.2", &gateway.signer.script("9.0.2", "sleep 0.3; exit 0"));
    gateway.expect_failure("9.0.0", "ended with exit status: 0");

    // It scans and spools, but calls a port on which nobody listens.
    gateway.site.agent.set("upgrade.trial", "20s");
    let astray = scratch("astray").join("agent.toml");
    let config = fs::read_to_string(gateway.site.agent.config()).unwrap();
    fs::write(&astray, config.replace("[uplink]", &format!("[uplink]\nurl = 'mqtts://{}'", free_address())))
        .unwrap();
    gateway.order(
        "9.0.3",
        &gateway.signer.script("9.0.3", &format!(r#"exec "$AGENT" run -c '{}'"#, astray.display())),
    );
    gateway.expect_failure("9.0.0", "did not reach the ingester within 20s");
    gateway.site.expect_all();
    let ledger = gateway.site.ledger();
    assert_eq!([ledger.missing("agent stopped"), ledger.missing("agent crashed")], [0, 0]);
    assert!(ledger.missing("upgrade") > 0);

    // The next agent would have to start from this file.
    gateway.site.agent.set("upgrade.trail", "20s");
    upgrade(&gateway.site.ingester, &format!("{VERSION} --to all")).ok();
    gateway.expect_failure("9.0.0", "own configuration has a mistake");
    assert_eq!(
        upgrade(&gateway.site.ingester, "--cancel --to all").ok(),
        "cancelled the upgrade of 1 gateway"
    );
    fs::write(gateway.site.agent.config(), config).unwrap();
    upgrade(&gateway.site.ingester, &format!("{VERSION} --to all")).ok();
    gateway.expect_running(VERSION);
    eventually("the releases are deleted", || gateway.fetched() == 0);
    gateway.site.expect_all();
}

#[test]
fn a_kill_at_each_step_leaves_an_agent_that_runs_and_the_fetch_goes_on_where_it_was() {
    let mut gateway = Gateway::online();
    let (gate, started) = (scratch("gate").join("open"), scratch("gate").join("started"));
    let script = format!(
        "touch '{}'; while [ ! -e '{}' ]; do sleep 0.1; done; exec \"$AGENT\" \"$@\"",
        started.display(),
        gate.display()
    );
    gateway.site.link.shape(Shape { bits_per_second: Some(100_000), ..Shape::default() });
    gateway.order("9.0.0", &gateway.signer.script("9.0.0", &script));
    eventually("a part is fetched", || gateway.fetched() > 20_000);
    gateway.site.link.cut();
    gateway.site.agent.process().kill();
    // A power cut may leave zeros at the end of a file.
    let (file, fetched) = (gateway.files("release").remove(0), gateway.fetched());
    fs::OpenOptions::new().write(true).open(file).unwrap().set_len(fetched + 100).unwrap();
    gateway.site.link.shape(Shape::default());
    gateway.site.link.restore();
    gateway.site.agent.start();
    gateway.site.agent.process().wait_for_output(&format!("from byte {}", fetched + 100));

    eventually("it is staged and started", || started.exists());
    gateway.site.agent.process().kill();
    fs::write(gateway.files("edge-agent").remove(0), "#!/bin/sh\nexit 9\n").unwrap();
    fs::write(&gate, "").unwrap();
    gateway.site.agent.start();
    gateway.site.database.wait_for("SELECT version FROM gapless.gateways", ["9.0.0"]);
    // Only the launcher is killed this time, and its child must not outlive it.
    gateway.site.agent.process().signal(Signal::KILL);
    gateway.site.agent.process().wait();
    gateway.site.agent.start();
    gateway.expect_running("9.0.0");

    gateway.kill_and_start();
    gateway.site.wait_for_live_data();
    gateway.site.agent.signal(Signal::KILL);
    gateway.site.agent.process().wait_for_output("starting it again");
    gateway.site.wait_for_live_data();
    assert_eq!(gateway.site.status()["version"], "9.0.0");

    // Without its key, the release is no longer run.
    assert_eq!(gateway.site.agent.process().stop(), 0);
    gateway.site.agent.set("upgrade.trust", Vec::<String>::new()).start();
    gateway.expect_failure(VERSION, "the packaged agent runs until the next restart");
    gateway.site.ledger().expect_accounted(gateway.site.press.served());
    assert_eq!(gateway.site.database.count("gapless_store.card"), 1);
}

#[test]
fn a_release_that_takes_the_whole_gateway_down_is_given_up() {
    let mut gateway = Gateway::online();
    gateway.order("9.0.0", &gateway.signer.script("9.0.0", "kill -KILL $PPID"));
    for _ in 0..3 {
        assert_eq!(gateway.site.agent.process().wait(), 128 + 9);
        gateway.site.agent.start();
    }
    gateway.expect_failure(VERSION, "cut short 3 times");
    gateway.site.expect_all();
}

#[test]
fn a_release_that_breaks_after_its_trial_is_tried_once_for_each_order_and_can_be_repaired() {
    let (gateway, marks) = (Gateway::online(), scratch("marks"));
    let script = format!(
        r#"[ -e '{0}/crash' ] && exit 3
        rm '{0}/reload' 2>/dev/null && kill -HUP $PPID && exec sleep 600
        exec "$AGENT" "$@""#,
        marks.display()
    );
    // The first start meets a reload, before the agent can listen for one.
    fs::write(marks.join("reload"), "").unwrap();
    gateway.order("9.0.0", &gateway.signer.script("9.0.0", &script));
    gateway.expect_running("9.0.0");

    fs::write(marks.join("crash"), "").unwrap();
    gateway.site.agent.signal(Signal::KILL);
    gateway.expect_failure(VERSION, "the packaged agent runs until the next restart");
    upgrade(&gateway.site.ingester, "9.0.0 --to all").ok();
    gateway.expect_failure(VERSION, "ended with exit status: 3");

    // The card has damaged the stored release.
    fs::remove_file(marks.join("crash")).unwrap();
    let file = gateway.files("release").remove(0);
    let mut bytes = fs::read(&file).unwrap();
    bytes[50_000] ^= 1;
    fs::write(file, bytes).unwrap();
    upgrade(&gateway.site.ingester, "9.0.0 --to all").ok();
    gateway.site.database.wait_for(STATES, ["9.0.0|on trial"]);
    gateway.site.ledger().expect_accounted(gateway.site.press.served());
}

#[test]
fn a_trial_whose_end_cannot_be_saved_does_not_count_as_passed() {
    let gateway = Gateway::online();
    let obstacle = gateway.site.agent.data_dir().join("upgrade/state~");
    let script = format!(r#"mkdir '{}'; exec "$AGENT" "$@""#, obstacle.display());
    gateway.order("9.0.0", &gateway.signer.script("9.0.0", &script));
    gateway.expect_failure("9.0.0", "upgrade/state");
}

#[test]
fn a_stop_is_obeyed_while_the_agent_makes_way_for_the_next() {
    let mut site = Site::with(0, "100ms").online();
    // The agent finds both signals waiting, and takes either first.
    for _ in 0..5 {
        for signal in [Signal::STOP, Signal::USR1, Signal::TERM, Signal::CONT] {
            site.agent.signal(signal);
        }
        assert_eq!(site.agent.process().wait(), 0);
        site.agent.start();
        site.agent.process().wait_for_output("started: ");
    }
    site.expect_all();
}

#[test]
fn a_slip_with_a_release_or_a_version_is_named_and_changes_nothing() {
    let Gateway { site, signer } = &Gateway::online();
    let refuses = |finished: Finished, words: &str| {
        assert!(finished.code == 2 && finished.stderr.contains(words), "{words}: {finished:?}");
    };
    let file = signer.agent("9.0.0");
    let (try_to_add, whole) =
        (|| site.ingester.command(&["release", "add", file.to_str().unwrap()]), fs::read(&file).unwrap());
    fs::write(&file, &whole[..whole.len() / 2]).unwrap();
    refuses(try_to_add(), "not a whole .tar.gz");
    fs::write(file.with_added_extension("minisig"), signer.public_key()).unwrap();
    refuses(try_to_add(), "the signature is not one");
    fs::remove_file(file.with_added_extension("minisig")).unwrap();
    refuses(try_to_add(), "minisign -Sm");

    add(&site.ingester, &signer.release("9.0.0", "riscv64", b""));
    refuses(upgrade(&site.ingester, "9.0.0 --to all"), "there is no release 9.0.0 for");
    refuses(upgrade(&site.ingester, "9.0 --to all"), "is not a version");
    refuses(upgrade(&site.ingester, "0.0.1 --to all"), "is newer");
    assert_eq!(
        upgrade(&site.ingester, &format!("v{VERSION} --to all")).ok(),
        format!("{VERSION} is already on 1 gateway")
    );
    assert_eq!(site.database.lines(STATES), [format!("{VERSION}|")]);
}
