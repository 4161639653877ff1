//! The commands of "Backup and restore" in `docs/deploy.md`, as they stand there.

use gapless_tests::*;

#[test]
fn a_gateway_goes_on_with_a_database_that_is_restored_by_the_manual() {
    let manual = std::fs::read_to_string(xtask::cargo::workspace().join("docs/deploy.md")).unwrap();
    let section = manual.split("\n## ").find(|section| section.starts_with("Backup and restore")).unwrap();
    let blocks: Vec<_> = section.split("```").filter_map(|block| block.strip_prefix("sh\n")).collect();
    let [back_up, restore] = blocks[..] else { panic!("{blocks:?}") };

    let (mut site, restored, folder) = (Site::small().online(), Database::fresh(), scratch("backup"));
    let path = format!("{}:{}", timescale_bin().display(), std::env::var("PATH").unwrap());
    let old = site.database.url().to_owned();
    let shell = |script| {
        let mut shell = tool("sh");
        shell.args(["-ec", script]).current_dir(&folder).env("PATH", &path);
        run(shell.env("GAPLESS_DATABASE", &old).env("NEW_DATABASE", restored.url())).ok();
    };
    let before = site.ledger().newest();
    shell(back_up);
    site.wait_for_live_data();
    site.ingester.kill();
    shell(restore);

    let ingester = Ingester::serve(&restored);
    site.agent.set("uplink.url", ingester.mqtt_url()).signal(Signal::HUP);
    let ledger = Ledger::of(&restored, "press");
    ledger.expect_all(before);
    assert!(ledger.expect_accounted(site.press.served()).explained > 0);
    assert!(ledger.missing("lost after acknowledgement") > 0);
}
