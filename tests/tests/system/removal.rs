//! Deleting gateways, tenants and roles.

use std::collections::BTreeMap;

use gapless_model::time::{Grid, MINUTE, SECOND};
use gapless_proto::wire::Outcome;
use gapless_tests::fake_gateway::{FakeGateway, alarm, scans};
use gapless_tests::recorder::Recorder;
use gapless_tests::*;

use crate::packages::manual;
use crate::tenants::{two_tenants, url_as};

/// The tables that belong to the server as a whole. Any other must be filled by the test, and emptied by a deletion.
const SHARED: &str = "authority clock deleted_key disk epoch failed_sign_in front_door key_file migration origin relay release server_key";
/// Those that belong to a tenant, and to none of its gateways.
const OF_TENANT: &str =
    "account api_key audit channel config feed reader retention rollout session token upgrade";

fn rows_of_each_table(database: &Database) -> BTreeMap<String, i64> {
    let tables =
        database.column::<String>("SELECT tablename::text FROM pg_tables WHERE schemaname = 'gapless_store'");
    let own = tables.into_iter().filter(|table| !SHARED.split(' ').any(|shared| shared == table));
    own.map(|table| (table.clone(), database.count(&format!("gapless_store.{table}")))).collect()
}

fn filled(database: &Database) -> String {
    let tables = rows_of_each_table(database).into_iter().filter(|(_, rows)| *rows > 0);
    Vec::from_iter(tables.map(|(table, _)| table)).join(" ")
}

/// The tenant `default` with a row in every table. Its ingester is stopped.
fn full_plant(role: &str) -> Recorder {
    let mut plant = Recorder::default();
    let lane = plant.open("press", &["level", "parts counter"], 0, 1);
    plant.scan(&lane, 0..12_000, |second| if second == 99 { vec![] } else { vec![1.0, second as f64] });
    let subscribed = plant.keep_open("door", &["open"], 0, 0);
    plant.record(&subscribed, 0, &[(5, 1.0)]);
    plant.outage(&subscribed, 10, 20);
    plant.correct("delete --device press --tag level --since @0 --until @10 --yes");
    plant.command(&format!("webhook add http://{}/", free_address())).ok();
    let live =
        plant.gateway.open_lane("oven", &["heat"], Grid { origin: wall_clock() - MINUTE, period: SECOND });
    plant.deliver(&[scans(live, 0, &[f32::NAN]), alarm(live, "jam", 0, true), scans(live, 200_000, &[1.0])]);
    let config = scratch("fleet").join("fleet.toml");
    let device = "name = 'tank'\nurl = 'modbus-tcp://127.0.0.1:1'\ntags = [{ name = 'x', address = 'holding:0', type = 'u16' }]";
    std::fs::write(&config, format!("[[device]]\n{device}\n")).unwrap();
    plant.command(&format!("fleet apply {} --to all", config.display())).ok();
    for line in [
        "key create",
        "user create anna --role admin",
        &format!("role create --name {role}"),
        "retention set --minutes 50y --yes",
    ] {
        plant.command(line).ok();
    }
    plant.settle();
    plant.ingester.stop();
    // Getting these rows from a gateway would take much longer.
    plant.database.execute(
        "SET search_path = gapless_store;
         INSERT INTO arrival SELECT id, 'door', 'a', now() FROM card;
         INSERT INTO expired_record SELECT id, now(), layout_id, now(), now(), 1 FROM lane;
         INSERT INTO shelf SELECT id, 'oven', 'jam', 0, now(), '', '' FROM gateway;
         INSERT INTO session SELECT '', id, now() FROM account;
         INSERT INTO left_out SELECT id, 1, 1 FROM lane ON CONFLICT DO NOTHING;
         INSERT INTO plan (lane_id) SELECT id FROM lane ON CONFLICT DO NOTHING;
         INSERT INTO nan_total SELECT id, now(), 0, 0, '{}', '{}', '{}', '{}' FROM lane;
         INSERT INTO question (gateway_id, kind, expires) SELECT id, 1, now() FROM gateway;
         INSERT INTO rollout (config_id, soak) SELECT id, '1 h' FROM config;
         INSERT INTO rollout_member SELECT rollout.id, gateway.id, assignment_id FROM rollout, gateway;
         INSERT INTO upgrade (tenant, version, selector, soak) SELECT tenant, '0.2.0', 'all', '1 h' FROM gateway;
         INSERT INTO upgrade_member SELECT gateway.id, upgrade.id FROM upgrade, gateway;
         RESET search_path",
    );
    let empty =
        Vec::from_iter(rows_of_each_table(&plant.database).into_iter().filter(|(_, rows)| *rows == 0));
    assert_eq!(empty, [], "fill each new table here, or list it in SHARED");
    plant
}

fn unique_role() -> String {
    format!("reader_{:x}", fastrand::u64(..))
}

#[test]
fn a_deleted_gateway_and_then_its_tenant_leave_no_row_in_any_table() {
    let role = unique_role();
    let plant = full_plant(&role);
    let before = rows_of_each_table(&plant.database);
    for line in ["fleet delete line-1", "tenant delete default"] {
        let asked = plant.command(line);
        assert!(asked.code == 2 && asked.stdout.contains("3 devices with up to 23990 readings"), "{asked:?}");
    }
    assert_eq!(rows_of_each_table(&plant.database), before);

    plant.command("fleet delete line-1 --yes").ok();
    assert_eq!(filled(&plant.database), OF_TENANT);
    assert_eq!(plant.database.count("gapless_store.feed WHERE alarm IS NOT NULL"), 0);
    assert_eq!(plant.ask("SELECT state FROM gapless_store.rollout"), ["stopped"]);
    assert!(plant.command("fleet audit").ok().contains("line-1: 3 devices"));

    plant.command("tenant delete default --yes").ok();
    assert_eq!(filled(&plant.database), "audit retention");
    let left = "SELECT tenant, action FROM gapless.audit UNION ALL SELECT DISTINCT tenant, '' FROM gapless_store.retention";
    assert_eq!(plant.ask(left), ["|tenant delete", "|"]);
    assert_eq!(plant.database.count(&format!("pg_roles WHERE rolname = '{role}'")), 0);
}

#[test]
fn an_interrupted_deletion_has_ended_all_access_and_can_be_run_again() {
    let plant = full_plant(&unique_role());
    let blocker = plant.database.session();
    blocker.execute("BEGIN; LOCK gapless_store.counter_hour");
    let deleting = Process::start(&mut plant.ingester.prepare(&["tenant", "delete", "default", "--yes"]));
    let waiting = "pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'";
    deleting.wait_until("it waits", || plant.database.count(waiting) == 1);
    deleting.kill();
    plant.database.execute(&format!("SELECT pg_terminate_backend(pid) FROM {waiting}"));
    blocker.execute("COMMIT");

    let scans = plant.database.count("gapless_store.scan");
    assert!((1..5000).contains(&scans), "the earlier portions are committed: {scans}");
    for from in ["gapless.readings", "gapless.gateways", "gapless_store.api_key", "gapless_store.reader"] {
        assert_eq!(plant.database.count(from), 0, "{from}");
    }
    assert!(plant.command("tenant list").ok().contains("deleting line-1"));
    plant.command("tenant delete default --yes").ok();
    assert_eq!(filled(&plant.database), "audit retention");
}

#[test]
fn a_deleted_gateway_cannot_come_back_with_its_key_and_its_name_is_free() {
    let (database, ingester) = two_tenants();
    let token = ingester.command(&["token", "create", "--tenant", "acme", "--uses", "9"]).ok();
    let mut gateway = FakeGateway::enrolled(&token, "line-2");
    let lane = gateway.open_lane("oven", &["heat"], Grid { origin: wall_clock() - MINUTE, period: SECOND });
    gateway.deliver(&[scans(lane, 0, &[1.0])]);
    let key = |flags: &str| {
        ingester.command(&Vec::from_iter(format!("key create --tenant {flags}").split(' '))).ok()
    };
    let (reader, admin, rival) = (key("acme"), key("acme --admin"), key("rival --admin"));
    for (key, query, status) in [
        (&reader, "?yes=true", 403),
        (&rival, "?yes=true", 404),
        (&admin, "", 400),
        (&admin, "?yes=true", 202),
    ] {
        let route = format!("/api/v1/gateways/line-2/delete{query}");
        assert_eq!(http_call(ingester.http, "POST", &route, key, b"").unwrap().0, status);
    }
    assert_ne!(gateway.deliver(&[scans(lane, 1, &[1.0])]), Outcome::Done);
    database.wait_for("SELECT name FROM gapless_store.gateway", ["line-1"; 2]);

    let reply = gateway.enrol();
    assert!(reply.outcome() == Outcome::Denied && reply.why.contains("deleted"), "{reply:?}");
    FakeGateway::enrolled(&token, "line-2");
    assert_eq!(database.count("gapless.gateways WHERE gateway = 'line-2'"), 1);
    assert_eq!(database.lines("SELECT value FROM gapless.readings ORDER BY 1"), ["1", "666"]);
    assert!(!String::from_utf8(download(ingester.http, "/api/v1/feed", &admin)).unwrap().contains("oven"));
}

#[test]
fn the_manuals_deletions_leave_the_other_tenant_as_it_was() {
    let (database, ingester) = two_tenants();
    let role = unique_role();
    ingester.command(&["role", "create", "--tenant", "acme", "--name", &role]).ok();
    let views = ["readings", "minutes", "tags", "alarms", "audit"];
    let rival =
        || views.map(|view| database.lines(&format!("SELECT * FROM gapless.{view} WHERE tenant = 'rival'")));
    let before = rival();
    assert_eq!(ingester.command(&["fleet", "delete", "line-1", "--yes"]).code, 2, "both tenants have one");
    assert_eq!(ingester.command(&["tenant", "delete", "acem", "--yes"]).code, 2);

    let [commands] = manual("docs/fleet.md", "Deleting");
    let printed = ingester.shell(&commands.replace("gapless_acme", &role), &scratch("manual")).ok();
    assert!(printed.contains(&format!("{role}  acme")), "{printed}");
    assert_eq!(rival(), before);
    assert!(before.iter().all(|rows| !rows.is_empty()));
    assert!(!ingester.command(&["tenant", "list"]).ok().contains("acme"));
}

#[test]
fn a_removed_role_reads_nothing_more_even_if_it_cannot_be_dropped() {
    let (database, ingester) = two_tenants();
    for has_other_rights in [false, true] {
        let role = unique_role();
        let password = ingester.command(&["role", "create", "--tenant", "acme", "--name", &role]).ok();
        if has_other_rights {
            database.execute(&format!("CREATE TABLE own (); GRANT SELECT ON own TO {role}"));
        }
        let login = cloud_ingest::database::Database::parse(&url_as(&database, &role, &password)).unwrap();
        let session = block_on(login.connect()).unwrap();
        let readings =
            || block_on(session.query("SELECT FROM gapless.readings", &[])).map(|rows| rows.len()).ok();
        assert_eq!((ingester.command(&["role", "remove", &role]).code, readings()), (2, Some(1)));

        let removed = ingester.command(&["role", "remove", &role, "--yes"]);
        assert_eq!(
            (removed.code, removed.stderr.contains("not dropped")),
            (0, has_other_rights),
            "{removed:?}"
        );
        assert!(readings().is_none() && block_on(login.connect()).is_err());
        assert_eq!(
            database.count(&format!("pg_roles WHERE rolname = '{role}'")),
            i64::from(has_other_rights)
        );
        assert!(!ingester.command(&["role", "list"]).ok().contains(&role));
    }
    assert_eq!(ingester.command(&["role", "remove", "postgres", "--yes"]).code, 1);
    assert_eq!(database.count("gapless.audit WHERE action = 'role remove'"), 2);
}
