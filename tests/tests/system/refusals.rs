//! No one where they don't belong: on our own listener, over gRPC, and behind an outside broker.

use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;

use edge_agent::uplink::Route;
use gapless_model::layout::hex;
use gapless_model::time::{Grid, MINUTE, SECOND, Timestamp};
use gapless_proto::frame::{Version, pack};
use gapless_proto::seal::{KeyPair, Seal};
use gapless_proto::token::Token;
use gapless_proto::topic::{Topics, address};
use gapless_proto::wire::request::Body;
use gapless_proto::wire::{self, Outcome};
use gapless_tests::fake_gateway::{FakeGateway, route, scans};
use gapless_tests::{wall_clock, *};

fn grid() -> Grid<Timestamp> {
    Grid { origin: wall_clock() - MINUTE, period: SECOND }
}

fn hello() -> Body {
    Body::Hello(wire::Hello {})
}

fn refuses_all_who_do_not_belong(database: &Database, ingester: &Ingester, url: &str) {
    let token = |args: &[&str]| ingester.command(&[&["token", "create", "--url", url], args].concat()).ok();
    let acme = token(&["--tenant", "acme"]);
    let mut victim = FakeGateway::enrolled(&acme, "line-1");
    let lane = victim.open_lane("press", &["level"], grid());
    let config = scratch("fleet").join("fleet.toml");
    std::fs::write(&config, "# acme's own\n").unwrap();
    ingester.command(&["fleet", "apply", config.to_str().unwrap(), "--to", "line-1"]).ok();
    let wanted = victim.ask(hello()).config.unwrap();
    let fetch = Body::Fetch(wire::Fetch { hash: wanted.hash, offset: 0, length: 1000, ..Default::default() });
    assert_eq!(victim.ask(fetch.clone()).fetched.len(), wanted.length as usize);
    let forged = [scans(lane, 0, &[666.0])];

    // Not enrolled, and no token that is good.
    let mut stranger = FakeGateway::connect(route(&acme, "stranger"));
    assert_eq!(stranger.deliver(&forged), Outcome::NotEnrolled);
    assert_eq!(stranger.enrol().why, "its token is used up");
    let revoked = token(&["--tenant", "acme"]);
    ingester.command(&["token", "revoke", "2"]).ok();
    let guessed = Token { secret: vec![7; 16], ..Token::from_text(&acme).unwrap() }.to_text();
    let expired = token(&["--expires", "0s"]);
    for (token, why) in
        [(revoked, "has been revoked"), (guessed, "is not known here"), (expired, "has expired")]
    {
        let reply = FakeGateway::connect(route(&token, "stranger")).enrol();
        assert_eq!((reply.outcome(), reply.why), (Outcome::Denied, format!("its token {why}")));
    }

    // Enrolled, but another: its claims are on lanes of its own, and it has no config.
    let mut other = FakeGateway::enrolled(&token(&["--tenant", "rival"]), "line-1");
    assert_eq!(other.deliver(&forged), Outcome::Need);
    assert_eq!(other.ask(fetch.clone()).fetched, b"");
    assert_eq!(other.ask(hello()).config, None);
    if url.starts_with("mqtt") {
        let mut on_other_topics =
            FakeGateway::connect(Route { tenant: "acme".into(), ..other.route.clone() });
        assert_eq!(on_other_topics.ask(hello()).outcome(), Outcome::Denied);
        other = other.via(url);
    }

    // The victim's public key on a frame that another has sealed.
    let request = victim.request(Body::Delivery(pack(&forged, Version::V2)));
    let mut frame = other.seal().seal_request(&request);
    frame[1..33].copy_from_slice(&victim.route.own_key.public());
    victim.post_bytes(frame);
    assert_eq!(victim.deliver(&[scans(lane, 0, &[1.0])]), Outcome::Done);
    assert_eq!(database.lines("SELECT tenant, gateway, value FROM gapless.readings"), ["acme|line-1|1"]);

    // A reply that is overheard cannot be opened.
    victim.post(fetch.clone());
    assert!(other.seal().open_reply(&victim.receive().unwrap()).is_err());

    // On the connection that is open, from the very next frame.
    ingester.command(&["fleet", "revoke", "line-1", "--tenant", "acme"]).ok();
    assert_eq!(victim.deliver(&[scans(lane, 1, &[2.0])]), Outcome::Denied);
    let reply = victim.ask(fetch);
    assert_eq!((reply.outcome(), reply.fetched.len(), reply.config), (Outcome::Denied, 0, None));
    victim.route.enrol = route(&token(&["--tenant", "acme"]), "again").enrol;
    assert_eq!(victim.enrol().outcome(), Outcome::Denied);
    assert_eq!(database.count("gapless.readings"), 1);
    assert_eq!(other.ask(hello()).outcome(), Outcome::Done);
}

/// More than the machine has threads.
fn silent_clients(port: std::net::SocketAddr) -> Vec<TcpStream> {
    (0..64).map(|_| TcpStream::connect(port).unwrap()).collect()
}

#[test]
fn our_listener_refuses_all_who_do_not_belong_while_clients_stay_silent() {
    let database = Database::fresh();
    let ingester = Ingester::serve(&database);
    let _silent = silent_clients(ingester.mqtt);
    refuses_all_who_do_not_belong(&database, &ingester, &ingester.mqtt_url());
}

#[test]
fn grpc_refuses_all_who_do_not_belong_while_clients_stay_silent() {
    let database = Database::fresh();
    let ingester = Ingester::serve(&database);
    let _silent = silent_clients(ingester.grpc);
    refuses_all_who_do_not_belong(&database, &ingester, &ingester.grpc_url());
}

#[test]
fn an_open_broker_changes_nothing_about_who_is_refused() {
    let (database, broker) = (Database::fresh(), Mosquitto::open_to_all());
    let ingester = Ingester::on(database.url()).args(&["--broker", &broker.url()]).started();
    let _silent = silent_clients(broker.address());
    refuses_all_who_do_not_belong(&database, &ingester, &broker.url());
}

#[test]
fn our_listener_lets_no_one_listen_in_and_holds_to_its_number_of_connections() {
    let database = Database::fresh();
    let ingester = Ingester::on(database.url()).args(&["--no-tls", "--max-connections", "8"]).started();
    let port = ingester.mqtt.port().to_string();
    let subscribe = || {
        run(tool("mosquitto_sub").args([
            "-h",
            "127.0.0.1",
            "-p",
            &port,
            "-V",
            "311",
            "-t",
            "#",
            "-t",
            "gapless/+/down/+",
            "-t",
            "öl",
        ]))
    };
    assert!(subscribe().stderr.contains("All subscription requests were denied"));
    let crowd: Vec<_> = (0..9).map(|_| TcpStream::connect(ingester.mqtt).unwrap()).collect();
    ingester.process().wait_for_output("refused a connection: there are 8 already; raise --max-connections");
    drop(crowd);
    eventually("there is room again", || subscribe().stderr.contains("denied"));
}

#[test]
fn the_shipped_acl_keeps_each_gateway_to_its_own_topics() {
    let acl = include_str!("../../../deploy/mosquitto/gapless.acl");
    let logins = [("gapless-ingest", "one"), ("gateway", "two")];
    let broker = Mosquitto::with(MosquittoOptions { logins: &logins, acl: Some(acl), ..Default::default() });
    let login = |user: &str| broker.url().replace("://", &format!("://{user}@"));
    let database = Database::fresh();
    let ingester = Ingester::on(database.url()).args(&["--broker", &login("gapless-ingest:one")]).started();
    let mut victim = FakeGateway::enrolled(&ingester.token_for(&login("gateway:two")), "line-1");
    let (topics, key, own_key) =
        (Topics::new(None), victim.route.own_key.public(), KeyPair::generate().public());
    let client = |name: &str, user: [&str; 2], id: &str| {
        let mut command = broker.client(name);
        command.args(["-u", user[0], "-P", user[1], "-i", id]);
        command
    };

    let spy = Process::start(
        client("mosquitto_sub", ["gateway", "two"], &address(&own_key)).args(["-t", "#", "-F", "%t"]),
    );
    let tell_spy = || {
        run(client("mosquitto_pub", ["gapless-ingest", "one"], "test").args([
            "-m",
            "",
            "-t",
            &topics.down("default", &own_key),
        ]))
    };
    spy.wait_until("the spy listens", || tell_spy().code == 0 && !spy.stdout().is_empty());
    for topic in [topics.down("default", &key), topics.up("default", &key)] {
        let forgery = run(client("mosquitto_pub", ["gateway", "two"], "other")
            .args(["-V", "5", "-q", "1", "-m", "x", "-t", &topic]));
        assert!(forgery.stderr.contains("Not authorized"), "{topic}: {}", forgery.stderr);
    }
    assert_eq!(victim.ask(hello()).name, "line-1");
    let heard = spy.stdout().lines().count();
    spy.wait_until("the spy has all that was meant for it", || {
        tell_spy().code == 0 && spy.stdout().lines().count() > heard
    });
    assert!(spy.stdout().lines().all(|topic| topic == topics.down("default", &own_key)), "{}", spy.stdout());
}

#[test]
fn an_agent_takes_no_ack_or_config_that_is_forged_or_replayed() {
    let (database, broker, plc) = (Database::fresh(), Mosquitto::open_to_all(), plc_sim::Plc::plant());
    let server = plc_sim::Server::start(plc_sim::Protocol::ModbusTcp, &plc, 0).unwrap();
    let mut ingester = Ingester::on(database.url()).args(&["--broker", &broker.url()]).started();
    let overheard =
        Process::start(broker.client("mosquitto_sub").args(["-t", "gapless/+/down/+", "-F", "%x"]));
    let mut agent = Agent::new(&server.plant_config("press", "50ms"));
    agent.set("uplink.token", ingester.token_for(&broker.url())).start();
    let folder = scratch("fleet");
    std::fs::write(folder.join("fleet.toml"), "").unwrap();
    eventually("readings arrive", || database.count("gapless.readings") > 0);
    for version in ["1", "2"] {
        ingester
            .command(&["fleet", "apply", folder.join("fleet.toml").to_str().unwrap(), "--to", "line-1"])
            .ok();
        eventually_eq(
            "the config",
            || database.lines("SELECT config_running FROM gapless.gateways"),
            [version],
        );
    }

    // With the ingester gone, all its replies come again, and acks for what is sent now come from an impostor.
    ingester.kill();
    let key: [u8; 32] =
        database.one::<Vec<u8>>("SELECT public_key FROM gapless_store.card").try_into().unwrap();
    let session = database.one::<i64>("SELECT id FROM gapless_store.run") as u64;
    let replayed: Vec<Vec<u8>> = overheard.stdout().lines().map(unhex).collect();
    let impostor = Seal::for_server(&KeyPair::generate(), key);
    let ack = |counter| {
        impostor.seal_reply(&wire::Reply {
            session,
            counter,
            outcome: Outcome::Done.into(),
            ..Default::default()
        })
    };
    let forged: Vec<_> = (0..60).map(|ahead| ack(replayed.len() as u64 + ahead)).collect();
    assert!(replayed.len() > 10);
    for reply in forged.iter().chain(&replayed) {
        std::fs::write(folder.join("reply"), reply).unwrap();
        run(broker
            .client("mosquitto_pub")
            .args(["-t", &Topics::new(None).down("default", &key), "-f"])
            .arg(folder.join("reply")))
        .ok();
    }
    let served = i64::from(plc.served().count);
    ingester.start();
    eventually_eq(
        "every count",
        || database.count(&format!("gapless.readings WHERE tag = 'count' AND value <= {served}")),
        served,
    );
    assert_eq!(agent.process().stderr().matches("applied").count(), 2);
}

fn unhex(line: &str) -> Vec<u8> {
    (0..line.len() / 2).map(|at| u8::from_str_radix(&line[2 * at..2 * at + 2], 16).unwrap()).collect()
}

#[test]
fn an_agent_does_not_talk_to_an_ingester_that_its_token_does_not_pin() {
    let databases = [Database::fresh(), Database::fresh()];
    let [own, impostor] = [0, 1].map(|index| Ingester::serve(&databases[index]));
    for url in [impostor.mqtt_url(), impostor.grpc_url()] {
        let mut agent = Agent::new("");
        agent.set("uplink.token", own.token_for(&url)).start();
        agent.process().wait_for_output("invalid peer certificate");
    }
    assert!(
        http_get(impostor.http, "/metrics").unwrap().1.contains("gapless_ingest_received_bytes_total 0\n")
    );
}

#[test]
fn secrets_are_hashed_in_the_database_private_on_disk_and_in_no_log() {
    let (database, key_file) = (Database::fresh(), scratch("keys").join("server.key"));
    let with_key = ["--key-file", key_file.to_str().unwrap(), "--log", "debug"];
    let ingester = Ingester::on(database.url()).args(&with_key).started();
    let token = ingester.command(&[&["token", "create"][..], &with_key].concat()).ok();
    // A command that forgets or mistypes the flag makes no other key.
    let key_of = |token: &str| Token::from_text(token).unwrap().server_key;
    assert_eq!(key_of(&ingester.command(&["token", "create"]).ok()), key_of(&token));
    let mistyped = key_file.with_extension("kye");
    assert_eq!(ingester.command(&["token", "create", "--key-file", mistyped.to_str().unwrap()]).code, 2);
    assert_eq!(ingester.command(&["server-key", "rotate"]).code, 2);
    let mut astray = Ingester::on(database.url()).args(&["--key-file", mistyped.to_str().unwrap()]);
    astray.launch();
    astray.process().wait_for_output("there is no key file");
    drop(astray);
    let other = key_file.with_extension("other");
    std::fs::write(&other, "11".repeat(32)).unwrap();
    assert_eq!(ingester.command(&["token", "create", "--key-file", other.to_str().unwrap()]).code, 2);
    ingester.command(&["server-key", "retire"]).ok();
    assert_eq!((database.count("gapless_store.server_key"), mistyped.exists()), (0, false));
    let api_key = ingester.command(&["key", "create"]).ok();
    let mut agent = Agent::new("");
    agent.set("uplink.token", token.clone()).env("GAPLESS_LOG", "debug").start();
    agent.process().wait_for_output("enrolled as");
    assert_eq!(agent.stop(), 0);

    let tables = ["token", "api_key", "server_key", "card", "audit", "front_door"];
    let stored: String = tables
        .iter()
        .flat_map(|table| database.lines(&format!("SELECT t::text FROM gapless_store.{table} t")))
        .collect();
    let seen = [stored, ingester.process().stderr(), agent.process().stderr()].concat();
    let server_key = std::fs::read_to_string(&key_file).unwrap();
    for secret in [
        &token,
        &hex(&Token::from_text(&token).unwrap().secret),
        &api_key,
        &hex(api_key.as_bytes()),
        server_key.trim(),
    ] {
        assert!(!seen.contains(secret), "{secret}");
    }
    for file in [key_file, agent.data_dir().join("identity")] {
        assert_eq!(file.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    }
}
