//! Alarms reach a webhook in order, however long it or the ingester is away.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener};
use std::sync::atomic::AtomicU16;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};

use gapless_tests::puppet::{alarm, gateway_of};
use gapless_tests::*;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use serde_json::Value;

struct Receiver {
    address: SocketAddr,
    status: AtomicU16,
    /// The status that each got, its head, and its body.
    requests: Mutex<Vec<(u16, String, Value)>>,
}

impl Receiver {
    fn start(status: u16, authority: Option<&Authority>) -> Arc<Self> {
        let tls = authority.map(|authority| {
            let (certificate, key) = authority.issue(&["127.0.0.1"]);
            let chain = vec![CertificateDer::from_pem_slice(certificate.as_bytes()).unwrap()];
            let builder = rustls::ServerConfig::builder_with_provider(gapless_proto::tls::provider());
            let builder = builder.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
            Arc::new(
                builder
                    .with_single_cert(chain, PrivateKeyDer::from_pem_slice(key.as_bytes()).unwrap())
                    .unwrap(),
            )
        });
        let socket = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = socket.local_addr().unwrap();
        let receiver = Arc::new(Self { address, status: status.into(), requests: Mutex::default() });
        let own = receiver.clone();
        std::thread::spawn(move || {
            for stream in socket.incoming().flatten() {
                let _ = match tls.clone() {
                    Some(tls) => own.answer(rustls::StreamOwned::new(
                        rustls::ServerConnection::new(tls).unwrap(),
                        stream,
                    )),
                    None => own.answer(stream),
                };
            }
        });
        receiver
    }

    fn answer(&self, stream: impl Read + Write) -> io::Result<()> {
        let (mut stream, mut head) = (BufReader::new(stream), String::new());
        while stream.read_line(&mut head)? > 2 {}
        let length = head.lines().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
        let mut body = vec![0; length.unwrap_or(0)];
        stream.read_exact(&mut body)?;
        let (status, body) = (self.status.load(SeqCst), serde_json::from_slice(&body)?);
        self.requests.lock().unwrap().push((status, head, body));
        stream.get_mut().write_all(format!("HTTP/1.1 {status} X\r\nContent-Length: 0\r\n\r\n").as_bytes())?;
        stream.get_mut().flush()
    }

    /// Without repeats of an event id.
    fn taken(&self) -> Vec<String> {
        let mut requests = self.requests.lock().unwrap().clone();
        requests.retain(|(status, ..)| *status == 200);
        requests.dedup_by_key(|(.., event)| event["event_id"].clone());
        let line = |event: &Value| ["name", "state"].map(|key| event[key].as_str().unwrap()).join(" ");
        requests.iter().map(|(.., event)| line(event)).collect()
    }
}

#[test]
fn retries_survive_a_restart_keep_their_order_and_delay_no_other_webhook() {
    let (database, authority) = (Database::fresh(), Authority::generate());
    let mut ingester =
        Ingester::on(database.url()).args(&["--silent-after", "1h", "--log", "debug"]).started();
    let (failing, secure) = (Receiver::start(503, None), Receiver::start(200, Some(&authority)));
    let mute = TcpListener::bind("127.0.0.1:0").unwrap();
    let add = |url: String, more: &[&str]| {
        ingester.command(&[&["webhook", "add", &url, "--tenant", "acme"], more].concat()).ok()
    };
    add(format!("http://{}/", mute.local_addr().unwrap()), &[]);
    let id = add(format!("http://anna:s3cret@{}/hook/s3cret?key=s3cret", failing.address), &[]);
    add(format!("https://{}/", secure.address), &["--ca", authority.file().to_str().unwrap()]);
    add(format!("https://{}/untrusted", secure.address), &[]);

    let (mut acme, lane) = gateway_of(&ingester, &ingester.mqtt_url(), "acme", "press");
    let (mut rival, rivals) = gateway_of(&ingester, &ingester.mqtt_url(), "rival", "press");
    rival.deliver(&[alarm(rivals, "theirs", 0, true)]);
    for (name, second, is_on) in [("jam", 0, true), ("leak", 1, true), ("jam", 2, false)] {
        acme.deliver(&[alarm(lane, name, second, is_on)]);
    }
    let expected = ["jam raised", "leak raised", "jam cleared"];
    eventually_eq("the webhook that works", || secure.taken(), expected);
    let list = eventually_some("the errors are listed", || {
        Some(ingester.command(&["webhook", "list"]).ok())
            .filter(|list| list.contains("it answers 503") && list.contains("certificate"))
    });
    let log = ingester.process().stderr();

    ingester.kill();
    failing.status.store(200, SeqCst);
    let _second = Ingester::on(database.url()).args(&["--silent-after", "1h"]).started();
    ingester.start();
    eventually_eq("the webhook that is back", || failing.taken(), expected);
    let requests = failing.requests.lock().unwrap().clone();
    assert_eq!(requests[0].2, requests.iter().find(|(status, ..)| *status == 200).unwrap().2);
    let head = &requests[0].1;
    assert!(
        head.starts_with("POST /hook/s3cret?key=s3cret ") && head.contains("Basic YW5uYTpzM2NyZXQ="),
        "{head}"
    );

    ingester.command(&["webhook", "remove", &id]).ok();
    assert_eq!(ingester.command(&["webhook", "remove", &id]).code, 1);
    let audit = database.lines("SELECT action, detail FROM gapless.audit WHERE action LIKE 'webhook%'");
    assert_eq!(audit.len(), 5);
    let refused = ["ftp://127.0.0.1/s3cret", "s3cret"].map(|url| ingester.command(&["webhook", "add", url]));
    assert!(refused.iter().all(|refusal| refusal.code == 2 && !refusal.stderr.contains("s3cret")));
    assert!(![list, log, audit.concat()].concat().contains("s3cret"));
}
