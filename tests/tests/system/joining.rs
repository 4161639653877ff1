//! One token to join, and a series that stays whole whatever happens to the gateway.

use std::time::Duration;

use gapless_proto::wire::Outcome;
use gapless_proto::wire::request::Body;
use gapless_tests::fake_gateway::{FakeGateway, route};
use gapless_tests::*;
use plc_sim::{Protocol, Server};

fn press() -> (Server, String) {
    let server = Server::start(Protocol::ModbusTcp, &plc_sim::Plc::plant(), 0).unwrap();
    let config = server.plant_config("press", "100ms");
    (server, config)
}

fn more_readings_of(database: &Database, gateway: &str) {
    let count = || database.count(&format!("gapless.readings WHERE gateway = '{gateway}'"));
    let before = count();
    eventually(&format!("{gateway} sends readings"), || count() > before);
}

#[test]
fn a_token_alone_joins_a_gateway_and_is_not_needed_again() {
    let (database, (_server, devices)) = (Database::fresh(), press());
    let ingester = Ingester::serve(&database);
    let file = scratch("token").join("token");
    let mut agent = Agent::new(&devices);
    agent.set("uplink.token_file", file.to_str().unwrap());
    let refused = agent.command(&["run"]);
    assert!(refused.code == 2 && refused.stderr.contains("has no token"), "{}", refused.stderr);

    std::fs::write(
        &file,
        ingester.command(&["token", "create", "--tenant", "acme", "--label", "site=graz"]).ok() + "\r\n",
    )
    .unwrap();
    agent.start();
    more_readings_of(&database, "line-1");
    assert_eq!(database.lines("SELECT DISTINCT tenant, labels->>'site' FROM gapless.tags"), ["acme|graz"]);
    agent.process().wait_for_output("enrolled as line-1");
    assert_eq!(agent.stop(), 0);

    // A year later, with the token long expired and a clock that is far off either way.
    std::fs::remove_file(&file).unwrap();
    database.execute("UPDATE gapless_store.token SET expires = now() - interval '1 year'; UPDATE gapless_store.card SET last_seen = now() - interval '1 year'");
    for date in ["1970-01-02", "2099-01-01"] {
        agent.wrap_in(&["faketime", "--exclude-monotonic", date]).start();
        more_readings_of(&database, "line-1");
        assert_eq!(agent.stop(), 0);
    }
    assert_eq!(database.count("gapless.readings WHERE time NOT BETWEEN now() - interval '1 hour' AND now() + interval '1 minute'"), 0);
}

#[test]
fn a_token_in_the_data_dir_is_kept_until_the_gateway_has_enrolled_and_no_longer() {
    let (database, (_server, devices)) = (Database::fresh(), press());
    let ingester = Ingester::serve(&database);
    let (link, mut agent) = (Link::to(ingester.mqtt), Agent::new(&devices));
    let file = agent.data_dir().join("token");
    std::fs::create_dir_all(agent.data_dir()).unwrap();
    std::fs::write(&file, ingester.token_for(&format!("mqtts://{}", link.address()))).unwrap();

    link.cut();
    agent.start();
    eventually("it has tried", || link.connections() >= 2);
    assert!(file.exists());
    link.restore();
    eventually("the token is gone", || !file.exists());
    agent.kill();
    agent.start();
    let now: String = database.one("SELECT now()::text");
    eventually("it sends without it", || {
        database.count(&format!("gapless.readings WHERE time > '{now}'")) > 0
    });
}

#[test]
fn enrolment_survives_a_lost_reply_and_a_power_cut() {
    let database = Database::fresh();
    let ingester = Ingester::serve(&database);
    let token = ingester.token();
    let mut fake_gateway = FakeGateway::connect(route(&token, "first"));
    fake_gateway.post(Body::Enrol(fake_gateway.route.enrol.clone().unwrap()));
    eventually_eq("the enrolment", || database.count("gapless.gateways"), 1);
    assert_eq!(fake_gateway.via(&ingester.mqtt_url()).enrol().outcome(), Outcome::Done);

    // The card as it was before the first word from the ingester: it has its key, and no more.
    let link = Link::to(ingester.mqtt);
    link.cut();
    let mut agent = Agent::new("");
    agent.set("uplink.token", ingester.token_for(&format!("mqtts://{}", link.address()))).start();
    agent.process().wait_for_output("started");
    let identity = agent.data_dir().join("identity");
    let before = std::fs::read(&identity).unwrap();
    link.restore();
    agent.process().wait_for_output("enrolled as line-1");
    agent.kill();
    std::fs::write(&identity, before).unwrap();
    agent.start();
    agent.process().wait_for_output("enrolled as line-1");
    assert_eq!(database.lines("SELECT used FROM gapless_store.token"), ["1", "1"]);
    assert_eq!(database.count("gapless.gateways"), 2);
}

#[test]
fn a_users_own_certificate_is_trusted_through_its_authority_and_name() {
    let (database, authority) = (Database::fresh(), Authority::generate());
    let paths = authority.issue_files(&["127.0.0.1"]);
    let ingester =
        Ingester::on(database.url()).args(&["--tls-cert", &paths[0], "--tls-key", &paths[1]]).started();
    let ca = authority.file().to_str().unwrap();
    let mut agent = Agent::new("");
    agent
        .wrap_in(&["faketime", "--exclude-monotonic", "1970-01-02"])
        .set("uplink.token", ingester.token())
        .start();
    agent.process().wait_for_output("name its authority in `ca_file`");
    agent.kill();
    agent
        .set("uplink.ca_file", ca)
        .set("uplink.url", format!("mqtts://localhost:{}", ingester.mqtt.port()))
        .start();
    agent.process().wait_for_output("not valid for name");
    agent.set("uplink.url", ingester.mqtt_url()).signal(Signal::HUP);
    agent.process().wait_for_output("enrolled as");
    FakeGateway::enrolled(
        &ingester.command(&["token", "create", "--ca", ca, "--url", &ingester.grpc_url()]).ok(),
        "line-2",
    );
}

#[test]
fn a_second_gateway_of_one_name_is_kept_apart_until_it_replaces_the_first() {
    let (database, (_server, devices)) = (Database::fresh(), press());
    let ingester = Ingester::serve(&database);
    let fleet = |args: &[&str]| ingester.command(&[&["fleet"], args].concat());
    let mut old = Agent::run(&ingester, &devices);
    more_readings_of(&database, "line-1");
    old.kill();
    miss_a_scan(Duration::from_millis(100));

    let _new = Agent::run(&ingester, &devices);
    let name = eventually_some("it enrols", || {
        database.column::<String>("SELECT gateway FROM gapless.gateways WHERE gateway <> 'line-1'").pop()
    });
    assert!(name.starts_with("line-1~"));
    more_readings_of(&database, &name);
    assert!(fleet(&["status"]).ok().contains("it claims the name line-1"));
    assert_eq!(fleet(&["rename", &name, "line-1"]).code, 1);
    assert_eq!(fleet(&["replace", &name, "line-1"]).code, 2);

    fleet(&["label", "line-1", "site=graz"]).ok();
    fleet(&["replace", "line-1", &name]).ok();
    fleet(&["rename", "line-1", "pack'1; --"]).ok();
    more_readings_of(&database, "pack''1; --");
    assert_eq!(database.lines("SELECT DISTINCT gateway FROM gapless.readings"), ["pack'1; --"]);
    assert_eq!(
        database.lines("SELECT count(*), min(labels->>'site') FROM gapless.tags WHERE tag = 'count'"),
        ["1|graz"]
    );
    assert_eq!(database.count("gapless.latest WHERE tag = 'count'"), 1);
    // From the first slot of the old card to the last of the new, none is left out or counted twice.
    let whole = "SELECT scheduled = stored + missing, scheduled = 6 * extract(epoch FROM last - first) * 10
                 FROM (SELECT min(time) AS first, max(time) AS last FROM gapless.readings) AS span, gapless.completeness(first, last)";
    assert_eq!(database.lines(whole), ["t|t"]);
    assert_eq!(database.count("gapless.gaps WHERE reason = 'agent crashed'"), 1);

    old.start();
    old.process().wait_for_output("it has been revoked");
    let actions: Vec<String> = database.column("SELECT action FROM gapless.audit ORDER BY time");
    assert_eq!(actions, ["token create", "enrol", "token create", "enrol", "label", "replace", "rename"]);
}

#[test]
fn the_server_key_is_rotated_without_a_visit() {
    let (database, (_server, devices)) = (Database::fresh(), press());
    let mut ingester = Ingester::serve(&database);
    let mut agent = Agent::run(&ingester, &devices);
    let unused = ingester.token();
    more_readings_of(&database, "line-1");
    assert_eq!(agent.stop(), 0);
    ingester.command(&["server-key", "rotate"]).ok();
    assert!(ingester.command(&["server-key", "retire"]).stderr.contains("still on an old key: line-1"));

    ingester.stop();
    ingester.start();
    agent.start();
    eventually("it has changed keys", || ingester.command(&["server-key", "retire"]).code == 0);
    assert_eq!(agent.stop(), 0);
    ingester.stop();
    ingester.start();
    agent.start();
    more_readings_of(&database, "line-1");
    let mut late = FakeGateway::connect(route(&unused, "late"));
    late.post(Body::Enrol(late.route.enrol.clone().unwrap()));
    ingester.process().wait_for_output("made for another key");
}
