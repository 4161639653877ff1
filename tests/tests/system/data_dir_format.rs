//! A `data_dir` of format 1 must open whole in every later release: gateways upgrade with a backlog.

use std::path::{Path, PathBuf};

use gapless_tests::*;

/// Two runs that stopped in good order, offline. The file `served` in it has the PLC's last count.
fn sample() -> PathBuf {
    xtask::cargo::workspace().join("tests/golden/data-dir-v1.tar.gz")
}

fn key_of(data_dir: &Path) -> Vec<u8> {
    // After the header of a small file.
    std::fs::read(data_dir.join("identity")).unwrap()[13..45].to_vec()
}

#[test]
fn a_data_dir_of_format_1_is_delivered_whole() {
    let mut site = Site::small();
    let data_dir = site.agent.data_dir();
    std::fs::create_dir(&data_dir).unwrap();
    run(tool("tar").args(["--no-same-owner", "-xzf"]).arg(sample()).arg("-C").arg(&data_dir)).ok();
    let (key, served) =
        (key_of(&data_dir), std::fs::read_to_string(data_dir.join("served")).unwrap().parse().unwrap());
    site.agent.set_devices("").start();

    site.ledger().expect_all(served);
    let levels = "SELECT count(*) FILTER (WHERE value = 20.5), count(*) FILTER (WHERE quality = 'nan')
        FROM gapless.readings WHERE tag = 'level'";
    assert_eq!(site.database.lines(levels), [format!("{}|{}", served - served / 3, served / 3)]);
    let minutes = "SELECT sum(count[1]) FROM gapless_store.minute WHERE NOT recounted";
    eventually_eq("the minutes", || site.database.lines(minutes), [served.to_string()]);
    eventually("the gaps", || site.ledger().missing("device unreachable") > 0);
    assert_eq!(site.database.count("gapless_store.run WHERE ended"), 2);
    assert_eq!(key_of(&data_dir), key);
    assert!(!site.agent.process().stderr().contains("damaged"));
}

#[test]
#[ignore = "makes the sample of a new format, and replaces none"]
fn make_the_sample() {
    assert!(!sample().exists());
    let mut site = Site::small();
    site.link.cut();
    site.agent.start();
    site.press.wait_for_reads(30);
    assert_eq!(site.agent.stop(), 0);
    site.agent.start();
    site.press.wait_for_reads(30);
    site.press.server.refuse();
    eventually("scans fail", || site.agent_metric(r#"device_up{device="press"}"#) == 0.0);
    assert_eq!(site.agent.stop(), 0);
    std::fs::write(site.agent.data_dir().join("served"), site.press.served().to_string()).unwrap();
    let mut tar = tool("tar");
    tar.args(["--owner=0", "--group=0", "-czf"]).arg(sample()).arg("-C").arg(site.agent.data_dir());
    run(tar.args(["identity", "runs", "documents", "spool", "served"])).ok();
}
