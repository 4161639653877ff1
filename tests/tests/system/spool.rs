//! The spool on a real disk: full, damaged, and left alone while acks come.

use std::fs::{self, OpenOptions};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use gapless_tests::*;

const MIB: u64 = 1 << 20;

/// Files may go while it counts.
fn size_on_disk(path: &Path) -> u64 {
    let inside = fs::read_dir(path).into_iter().flatten().flatten().map(|entry| size_on_disk(&entry.path()));
    inside.sum::<u64>() + fs::metadata(path).map_or(0, |file| file.blocks() * 512)
}

#[test]
fn a_full_spool_drops_the_oldest_keeps_its_size_and_drains_over_another_transport() {
    let mut site = Site::with(198, "10ms");
    site.agent.set("spool.max_size", "2 MiB");
    let mut site = site.online();
    let spool = site.agent.data_dir().join("spool");
    site.link.cut();
    eventually("readings are evicted", || {
        assert!(size_on_disk(&spool) <= 2 * MIB, "{} bytes", size_on_disk(&spool));
        site.agent_metric("evicted_scans_total") > 300.0
    });

    let served = site.press.served();
    site.agent.set("uplink.url", site.ingester.grpc_url()).signal(Signal::HUP);
    let audit = site.ledger().expect_accounted(served);
    assert!(audit.explained > 0 && site.ledger().missing("spool full") >= audit.explained * 200, "{audit:?}");
    assert_eq!(site.database.count(&format!("gapless.readings WHERE tag = 'count' AND value = {served}")), 1);
    assert_eq!(site.status()["url"], site.ingester.grpc_url());
    site.ledger().assert_seamless("10ms");

    site.agent.set_devices("").signal(Signal::HUP);
    eventually("the room is given back", || size_on_disk(&spool) <= 16 * 1024);
    let counted = "SELECT coalesce(sum(count), 0)::bigint FROM gapless.minutes WHERE tag = 'count'";
    // The PLC may still be read for a moment, so its count is asked again each time.
    let uncounted = || site.press.served() - site.database.one::<i64>(counted);
    eventually_eq("the minutes to outlive the readings", uncounted, 0);
}

/// Spools some seconds, stops the agent, harms the segment, and starts again.
fn after_damage(harm: impl FnOnce(&Path)) -> (Site, Audit) {
    let site = Site::with(50, "20ms").online();
    site.link.cut();
    site.wait_for_backlog(100);
    assert_eq!(site.agent.stop(), 0);
    let entries =
        fs::read_dir(site.agent.data_dir().join("spool")).unwrap().map(|entry| entry.unwrap().path());
    let is_segment = |path: &PathBuf| path.is_dir() && path.to_str().unwrap().contains("spool/readings-");
    harm(&entries.filter(is_segment).max().unwrap());
    site.link.restore();
    let site = site.online();
    let audit = site.ledger().expect_accounted(site.press.served());
    site.agent.process().wait_for_output("is damaged");
    assert_eq!(site.ledger().missing("lost after acknowledgement"), 0);
    site.ledger().assert_seamless("20ms");
    (site, audit)
}

fn cut_seven_bytes(path: &Path) {
    let file = OpenOptions::new().write(true).open(path).unwrap();
    file.set_len(file.metadata().unwrap().len() - 7).unwrap();
}

#[test]
fn with_its_last_seven_bytes_cut_off_the_agent_runs_and_reports_the_damage() {
    let (site, audit) = after_damage(|segment| cut_seven_bytes(&segment.join("db")));
    assert_eq!(site.ledger().missing("spool damaged"), audit.explained * 52);
}

#[test]
fn a_cut_list_of_slots_loses_nothing() {
    let (_, audit) = after_damage(|segment| cut_seven_bytes(&segment.with_extension("slots")));
    assert_eq!(audit.explained, 0);
}

#[test]
fn a_zeroed_segment_is_counted_as_damaged() {
    let (site, audit) = after_damage(|segment| {
        let log = segment.join("db");
        fs::write(&log, vec![0; fs::metadata(&log).unwrap().len() as usize]).unwrap();
    });
    assert!(audit.explained > 0);
    assert_eq!(site.ledger().missing("spool damaged"), audit.explained * 52);
}

#[test]
fn a_deleted_segment_is_counted_as_damaged() {
    let (site, audit) = after_damage(|segment| fs::remove_dir_all(segment).unwrap());
    assert!(audit.explained > 0);
    assert_eq!(site.ledger().missing("spool damaged"), audit.explained * 52);
    assert!(site.agent.command(&["status"]).ok().contains("lost to damage"));
}

fn on_a_small_disk(noisy_tags: usize, every: &str) -> (SmallDisk, Site) {
    let (disk, mut site) = (SmallDisk::of(4), Site::with(noisy_tags, every));
    site.agent.set("gateway.data_dir", disk.data_dir());
    (disk, site.online())
}

#[test]
fn a_full_disk_costs_the_oldest_readings_and_the_agent_runs_on() {
    let (disk, site) = on_a_small_disk(198, "10ms");
    site.link.cut();
    site.wait_for_backlog(100);
    disk.fill();
    eventually("readings are evicted", || site.agent_metric("evicted_scans_total") > 0.0);
    site.press.wait_for_reads(200);
    assert_eq!(site.agent.stop(), 0);
    site.link.restore();
    let site = site.online();
    let audit = site.ledger().expect_accounted(site.press.served());
    assert!(audit.explained > 0 && site.ledger().missing("spool full") > 0, "{audit:?}");
    assert_eq!(site.ledger().missing("lost after acknowledgement"), 0);
    site.ledger().assert_seamless("10ms");
}

#[test]
fn a_disk_that_is_full_for_some_seconds_costs_a_small_backlog_nothing() {
    let (disk, site) = on_a_small_disk(0, "50ms");
    eventually("the reserve is made", || Path::new(&disk.data_dir()).join("reserve").exists());
    site.link.cut();
    site.wait_for_backlog(20);
    disk.fill();
    site.press.wait_for_reads(80);
    disk.clear();
    site.link.restore();
    site.expect_all();
}

#[test]
fn runs_that_a_full_disk_could_not_record_still_join_up() {
    let (disk, mut site) = on_a_small_disk(0, "50ms");
    for _ in 0..3 {
        site.agent.kill();
        disk.fill();
        site = site.online();
    }
    site.agent.kill();
    disk.clear();
    let site = site.online();
    site.ledger().expect_accounted(site.press.served());
    site.ledger().assert_seamless("50ms");
    assert_eq!(site.ledger().missing("lost after acknowledgement"), 0);
}

#[test]
fn after_a_crash_it_starts_on_a_disk_with_no_room_even_to_open_the_spool() {
    let (disk, site) = on_a_small_disk(50, "20ms");
    site.link.cut();
    site.wait_for_backlog(50);
    site.agent.kill();
    let _ = fs::remove_file(Path::new(&disk.data_dir()).join("reserve"));
    disk.fill();
    site.link.restore();
    let site = site.online();
    disk.clear();
    site.ledger().expect_accounted(site.press.served());
    site.ledger().assert_seamless("20ms");
    assert_eq!(
        site.ledger().missing("spool damaged") + site.ledger().missing("lost after acknowledgement"),
        0
    );
}

#[test]
fn no_reading_is_written_while_acks_come_within_the_durability_window() {
    let mut site = Site::with(100, "20ms");
    // Long enough for the acks of a busy machine, and shorter than 500 scans.
    site.agent.set("spool.durability", "8s");
    let site = site.online();
    let spool = site.agent.data_dir().join("spool");
    let untouched = || fs::metadata(&spool).unwrap().modified().unwrap();
    eventually("a window passes in which nothing is written", || {
        let before = (untouched(), site.agent_metric("spool_bytes"));
        site.press.wait_for_reads(500);
        before == (untouched(), 0.0) && fs::read_dir(&spool).unwrap().count() == 0
    });
    site.link.cut();
    site.wait_for_backlog(1);
}
