//! `--keep-readings` and `--keep-minutes`, with and without TimescaleDB.

use gapless_tests::*;

fn deletes_each_apart(database: Database) {
    let site = Site::around(Ingester::serve(&database), database, 0, "50ms").online();
    site.press.wait_for_reads(10);
    let mut site = site;
    site.agent.set_devices("").signal(Signal::HUP);
    site.agent.process().wait_for_output("reloaded");
    site.expect_all();
    let (database, served) = (&site.database, site.press.served());
    let counted = || {
        database.one::<i64>("SELECT coalesce(sum(count), 0)::bigint FROM gapless.minutes WHERE tag = 'count'")
    };
    eventually_eq("the minutes", counted, served);
    // Copies from forty days ago, in chunks of their own.
    database.execute(
        "CREATE TEMP TABLE s AS TABLE gapless_store.scan; CREATE TEMP TABLE m AS TABLE gapless_store.minute;
        UPDATE s SET time = time - interval '40 days'; UPDATE m SET minute = minute - interval '40 days';
        INSERT INTO gapless_store.scan TABLE s; INSERT INTO gapless_store.minute TABLE m;
        UPDATE gapless_store.layout SET since = since - interval '40 days'",
    );
    let keeping = |flag, span| Ingester::on(database.url()).args(&[flag, span]).started();
    let stored = || database.count("gapless.readings WHERE tag = 'count'");

    let month = keeping("--keep-minutes", "30d");
    eventually_eq("old minutes to go", counted, served);
    assert_eq!((stored(), month.stop()), (2 * served, 0));
    let month = keeping("--keep-readings", "30d");
    eventually_eq("old readings to go", stored, served);
    assert_eq!((site.ledger().missing("beyond retention"), month.stop()), (0, 0));

    let _second = keeping("--keep-readings", "1s");
    eventually_eq("all readings to go", stored, 0);
    assert_eq!((site.ledger().missing("beyond retention"), counted()), (2 * served, served));
    site.ledger().assert_balanced();
}

#[test]
fn readings_and_minutes_are_deleted_apart_on_timescaledb() {
    deletes_each_apart(Database::fresh());
}

#[test]
fn readings_and_minutes_are_deleted_apart_on_plain_postgresql() {
    let postgres = Postgres::plain();
    deletes_each_apart(postgres.database());
}

#[test]
fn a_backlog_older_than_the_retention_is_counted_and_its_minutes_are_kept() {
    let database = Database::fresh();
    let ingester = Ingester::on(database.url()).args(&["--keep-readings", "1s"]).started();
    let mut site = Site::around(ingester, database, 0, "50ms");
    site.link.cut();
    site.agent.start();
    site.press.wait_for_reads(15);
    assert_eq!(site.agent.stop(), 0);
    let stopped: String = site.database.one("SELECT now()::text");
    eventually("the horizon has passed it", || {
        site.database.count(&format!(
            "gapless_store.horizon WHERE readings > timestamptz '{stopped}' + interval '1 s'"
        )) == 1
    });
    site.link.restore();
    site.agent.set_devices("").start();
    let served = site.press.served();
    eventually_eq("the count", || site.ledger().missing("beyond retention"), 2 * served);
    let counted = "SELECT sum(count) FROM gapless.minutes WHERE tag = 'count'";
    eventually_eq("the minutes", || site.database.lines(counted), [served.to_string()]);
    assert_eq!(site.ingester.metric("readings_stored_total"), 0.0);
    site.ledger().assert_balanced();
}
