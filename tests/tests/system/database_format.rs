//! A database of schema version 1 must open whole in every later release.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use gapless_tests::*;
use serde_json::{Map, Value, json};

/// What users can ask, as far as the answer does not move with the clock. `END` is when the sample was made.
const QUESTIONS: &[&str] = &[
    "* FROM gapless.readings",
    "* FROM gapless.latest",
    "* FROM gapless.tags",
    "* FROM gapless.minutes",
    "* FROM gapless.gaps WHERE until < END",
    "* FROM gapless.completeness(NULL, END)",
    "* FROM gapless.totals(NULL, END)",
    "tenant, gateway, device, name, severity, raised, cleared, message, acknowledged, acknowledged_by, id FROM gapless.alarms WHERE device IS NOT NULL",
    "* FROM gapless.quarantine",
    "* FROM gapless.audit",
    "tenant, gateway, labels, revoked, version, config_wanted, config_running FROM gapless.gateways",
];

const RULES: &str = r#"
[[alarm]]
name = "early"
device = "press"
when = "count < 10"

[[device]]
name = "orders"
url = "http://SOURCE"
fields = { time = "time", id = "id" }
"#;

/// A dump of plain PostgreSQL, the answers to the questions, and the `data_dir` of its gateway.
fn sample() -> PathBuf {
    xtask::cargo::workspace().join("tests/golden/database-v1.tar.gz")
}

fn postgres_tool(name: &str, database: &Database) -> Command {
    let mut command = Command::new(timescale_bin().join(name));
    command.args(["--no-owner", "--dbname", database.url()]);
    command
}

fn answer(database: &Database, question: &str) -> Vec<Value> {
    database.execute("SET timezone = 'UTC'");
    database.column(&format!("SELECT to_jsonb(row) FROM (SELECT {question}) AS row"))
}

/// By way of a copy, since a view that has been restored once is worded a little differently.
fn schema(database: &Database) -> Vec<String> {
    let (copy, file) = (Database::empty(), scratch("schema").join("dump"));
    let ours = ["--schema-only", "--schema", "gapless*"];
    run(postgres_tool("pg_dump", database).args(ours).args(["--format=custom", "--file"]).arg(&file)).ok();
    copy.execute("CREATE EXTENSION timescaledb");
    run(postgres_tool("pg_restore", &copy).arg("--exit-on-error").arg(file)).ok();
    let dump = run(postgres_tool("pg_dump", &copy).args(ours)).ok();
    // Lines with a backslash hold a random key.
    dump.lines().filter(|line| !line.starts_with('\\')).map(Into::into).collect()
}

/// The unpacked sample, and a database that is not migrated yet.
fn version_1() -> (PathBuf, Database) {
    version_1_in(Database::empty())
}

fn version_1_in(database: Database) -> (PathBuf, Database) {
    let folder = scratch("sample");
    run(tool("tar").args(["--no-same-owner", "-xzf"]).arg(sample()).arg("-C").arg(&folder)).ok();
    run(postgres_tool("pg_restore", &database).arg("--exit-on-error").arg(folder.join("dump"))).ok();
    // Not in the dump, which would then open in only one version of TimescaleDB.
    database.execute("CREATE EXTENSION timescaledb");
    for (table, time, _) in cloud_ingest::store::migrate::SERIES {
        database.execute(&format!(
            "SELECT create_hypertable('gapless_store.{table}', '{time}', create_default_indexes => false, migrate_data => true)"
        ));
    }
    (folder, database)
}

#[test]
fn a_database_of_version_1_gives_the_same_answers_and_knows_its_gateway() {
    let (folder, database) = version_1();
    let ingester = Ingester::on(database.url());
    let refused = ingester.command(&["fleet", "status"]);
    assert!(refused.code == 1 && refused.stderr.contains("`serve`, which migrates it"), "{refused:?}");
    assert_eq!(database.count("gapless_store.migration"), 1);
    let ingester = ingester.started();

    let answers: Map<_, _> = serde_json::from_slice(&fs::read(folder.join("answers")).unwrap()).unwrap();
    assert_eq!(answers.len(), QUESTIONS.len());
    for (question, rows) in answers {
        let (rows, now) = (rows.as_array().unwrap(), answer(&database, &question));
        assert_eq!(now.len(), rows.len(), "{question}");
        for row in rows {
            // A view may gain columns.
            let has_it =
                |now: &Value| row.as_object().unwrap().iter().all(|(name, value)| now[name] == *value);
            assert!(now.iter().any(has_it), "{question} has lost {row}");
        }
    }

    let new = Database::empty();
    drop(Ingester::serve(&new));
    let (migrated, new) = (schema(&database), schema(&new));
    let difference = migrated.iter().zip(&new).find(|(migrated, new)| migrated != new);
    assert_eq!((difference, migrated.len()), (None, new.len()), "change the schema in a new migration");

    let press = Press::with_noise(0);
    let mut agent = Agent::new(&press.device("later", "50ms"));
    agent
        .set("gateway.data_dir", folder.join("data").to_str())
        .set("uplink.url", ingester.mqtt_url())
        .start();
    press.wait_for_reads(3);
    Ledger::of(&database, "later").expect_all(press.served());
    assert_eq!(database.count("gapless.gateways"), 1);
}

#[test]
fn the_migration_keeps_users_views_and_grants_and_closes_a_renamed_reader() {
    let (_, database) = version_1();
    let [reader, renamed, analyst] = [0; 3].map(|_| format!("role_{}", fastrand::u64(..)));
    for role in [&reader, &renamed] {
        database.execute(&format!(
            "CREATE ROLE {role}; ALTER ROLE {role} SET default_transaction_read_only = on;
             GRANT USAGE ON SCHEMA gapless TO {role}; GRANT SELECT ON ALL TABLES IN SCHEMA gapless TO {role};
             ALTER DEFAULT PRIVILEGES IN SCHEMA gapless GRANT SELECT ON TABLES TO {role}"
        ));
    }
    database.execute(&format!(
        "INSERT INTO gapless_store.reader VALUES ('{reader}', 'default'), ('its old name', 'other');
         CREATE ROLE {analyst}; GRANT USAGE ON SCHEMA gapless TO {analyst}; GRANT SELECT ON gapless.readings TO {analyst};
         CREATE VIEW own AS SELECT (SELECT count(*) FROM gapless.readings) AS readings, * FROM gapless.totals(NULL, NULL)"
    ));
    let (stored, totals) = (database.count("gapless.readings"), database.count("own"));

    // The migration needs a lock that this transaction holds. Others go on reading meanwhile.
    let other_session = database.session();
    other_session.execute("BEGIN; SELECT count(*) FROM gapless.readings");
    let mut ingester = Ingester::on(database.url());
    ingester.launch();
    ingester.process().wait_for_output("waits for a dump or an open transaction");
    assert_eq!(database.count("gapless.readings"), stored);
    other_session.execute("COMMIT");
    eventually("it has migrated", || ingester.is_ready());

    assert_eq!(database.count("own"), totals);
    let seen_by = |role: &String| {
        other_session.execute(&format!("SET ROLE {role}"));
        other_session.count("gapless.readings")
    };
    assert_eq!([&reader, &renamed, &analyst].map(seen_by), [stored, 0, stored]);
    let limited =
        format!("pg_roles WHERE rolname = '{reader}' AND 'statement_timeout=5min' = ANY (rolconfig)");
    assert_eq!(database.count(&limited), 1);
}

#[test]
fn the_migration_gives_all_tenants_to_the_roles_that_public_stood_for_and_never_to_public() {
    // A server of its own, since every role on it gets a grant.
    let postgres = Postgres::timescale();
    let (_, database) = version_1_in(postgres.database());
    database.execute(
        "GRANT USAGE ON SCHEMA gapless TO PUBLIC; GRANT SELECT ON ALL TABLES IN SCHEMA gapless TO PUBLIC;
         ALTER DEFAULT PRIVILEGES IN SCHEMA gapless GRANT SELECT ON TABLES TO PUBLIC;
         CREATE ROLE analyst; CREATE ROLE staff; CREATE ROLE renamed IN ROLE staff;
         ALTER ROLE renamed SET default_transaction_read_only = on; GRANT SELECT ON gapless.readings TO renamed;
         INSERT INTO gapless_store.reader VALUES ('its old name', 'other')",
    );
    let (stored, _ingester) = (database.count("gapless.readings"), Ingester::serve(&database));
    database.execute("CREATE ROLE newcomer");
    let seen_by = |role| {
        database.execute(&format!("SET ROLE {role}"));
        database.count("gapless.readings")
    };
    assert_eq!(["analyst", "renamed", "newcomer"].map(seen_by), [stored, 0, 0]);
}

#[test]
#[ignore = "makes the sample of a new version, and replaces none"]
fn make_the_sample() {
    assert!(!sample().exists());
    let (postgres, record_source, folder) = (Postgres::plain(), free_address(), scratch("sample"));
    let database = postgres.database();
    let mut site = Site::around(Ingester::serve(&database), database, 1, "50ms");
    let devices = site.press.device("press", "50ms") + &RULES.replace("SOURCE", &record_source.to_string());
    site.agent.set_devices(&devices).set("gateway.data_dir", folder.join("data").to_str());
    let mut site = site.online();
    let orders =
        json!([{ "time": "2026-03-03T10:00:00Z", "id": 7, "item": "bolt", "serial": u64::MAX }, { "id": 8 }]);
    assert_eq!(http_call(record_source, "POST", "/", "", orders.to_string().as_bytes()).unwrap().0, 200);
    fs::write(folder.join("fleet.toml"), "[uplink]\nbatch = '200ms'").unwrap();
    site.ingester
        .command(&["fleet", "apply", folder.join("fleet.toml").to_str().unwrap(), "--to", "all"])
        .ok();
    site.ingester.command(&["fleet", "label", "all", "site=graz"]).ok();
    eventually("the config runs", || site.database.count("gapless.gateways WHERE config_running = 1") == 1);
    site.press.wait_for_reads(20);
    assert_eq!(site.agent.stop(), 0);
    site.agent.start();
    site.wait_for_live_data();
    site.press.server.refuse();
    eventually("scans fail", || site.ledger().missing("device unreachable") > 0);
    assert_eq!(site.agent.stop(), 0);
    eventually("all is counted", || {
        site.database.count("gapless_store.lane WHERE NOT recounted AND period > 0") == 0
    });
    assert_eq!(site.ingester.stop(), 0);
    site.database.execute("UPDATE gapless_store.audit SET actor = 'operator'");

    let end: String = site.database.one("SELECT quote_literal(max(alive_until)) FROM gapless_store.run");
    let ask = |question: &&str| {
        let question = question.replace("END", &end);
        let rows = answer(&site.database, &question);
        assert!(!rows.is_empty(), "{question}");
        (question, rows.into())
    };
    fs::write(folder.join("answers"), Value::Object(QUESTIONS.iter().map(ask).collect()).to_string())
        .unwrap();
    fs::copy(site.database.dump(), folder.join("dump")).unwrap();
    let mut tar = tool("tar");
    tar.args(["--owner=0", "--group=0", "--exclude=reserve", "-czf"]).arg(sample()).arg("-C").arg(&folder);
    run(tar.args(["dump", "answers", "data"])).ok();
}

#[test]
fn a_webhook_of_version_1_gets_the_alarm_that_waited_for_it() {
    let ((_, database), webhook) = (version_1(), Webhook::start(200, None));
    database.execute(&format!(
        r#"WITH new AS (INSERT INTO gapless_store.webhook (tenant, url, origin, trusted_cas)
                        VALUES ('other', 'http://{}/', '', '{{}}') RETURNING id)
           INSERT INTO gapless_store.webhook_event (webhook_id, id, alarm)
           SELECT id, 1, '{{"id": 17, "name": "jam", "state": "raised"}}' FROM new"#,
        webhook.address
    ));
    let ingester = Ingester::serve(&database);
    eventually_eq("the alarm arrives", || webhook.taken(), ["jam raised"]);
    assert!(ingester.command(&["notify", "list"]).ok().contains("webhook-"));
}
