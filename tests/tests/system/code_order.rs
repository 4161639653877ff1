//! `cargo xtask code-order`: runs agents under qemu, which logs each function that they enter, and writes those to
//! `edge-agent/code-order.txt`.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::{env, fs, thread};

use gapless_tests::*;
use regex::bytes::RegexBuilder;

use crate::conformance::all_subjects;

const HEADING: &str =
    "# Written by `cargo xtask code-order`, for build.rs. Each group has what the ones before it lack.\n";

/// A title, and the names of the functions that have run.
type Group = (String, BTreeSet<String>);

struct Tracer<'a> {
    qemu: &'a Path,
    program: &'a Path,
}

impl Tracer<'_> {
    /// Starts the agent, and returns qemu's log.
    fn start(&self, agent: &mut Agent) -> PathBuf {
        let log = scratch("trace").join("log");
        agent.wrap_in(&[self.qemu.to_str().unwrap(), "-d", "in_asm", "-D", log.to_str().unwrap()]);
        agent.set_program(Some(self.program.into())).start();
        log
    }

    /// A gateway whose link holds, from its first start and from a later one. Then an outage, and the other links.
    fn links(&self) -> Vec<Group> {
        let (database, authority) = (Database::fresh(), Authority::generate());
        let [certificate, key] = authority.issue_files(&["127.0.0.1"]);
        let ingester = Ingester::on(database.url()).args(&["--tls-cert", &certificate, "--tls-key", &key]);
        let mut signed = Site::around(ingester.started(), database, 200, "100ms");
        let (url, ca) = (signed.ingester.mqtt_url(), authority.file().to_str().unwrap());
        signed.agent.set(
            "uplink.token",
            signed.ingester.command(&["token", "create", "--url", &url, "--ca", ca]).ok(),
        );

        let mut site = Site::with(200, "100ms");
        let mut groups = Vec::new();
        let mut trace = |title: &str, site: &mut Site, work: &dyn Fn(&Site)| {
            let log = self.start(&mut site.agent);
            site.wait_for_live_data();
            work(site);
            site.expect_all();
            assert_eq!(site.agent.stop(), 0);
            groups.push((title.to_owned(), functions(&log)));
        };
        trace("Every gateway", &mut signed, &|site| site.press.wait_for_reads(700));
        trace("Every gateway", &mut site, &|_| {});
        trace("Every gateway", &mut site, &|site| assert!(site.agent_metric("backlog_slots") >= 0.0));
        site.agent.set("uplink.batch", "10s");
        trace("The spool", &mut site, &|site| {
            site.press.wait_for_reads(200);
            site.link.cut();
            site.press.wait_for_reads(200);
            site.link.restore();
        });
        site.agent.set("uplink.batch", "100ms");
        for (title, url) in
            [("gRPC", site.ingester.grpc_url()), ("WebSocket", format!("ws://{}", site.ingester.http))]
        {
            site.agent.set("uplink.url", url);
            trace(title, &mut site, &|_| {});
        }
        groups
    }

    fn protocols(&self) -> Vec<Group> {
        let database = Database::fresh();
        let ingester = Ingester::serve(&database);
        Vec::from_iter(all_subjects().map(|(name, subject)| {
            let mut agent = Agent::new(&subject.table(&name));
            let log =
                self.start(agent.set("gateway.name", name.as_str()).set("uplink.token", ingester.token()));
            subject.wait_until_read(&name, &database);
            assert_eq!(agent.stop(), 0);
            (format!("The device {name} of the conformance suite"), functions(&log))
        }))
    }
}

/// Each name has a `*` for the parts that differ from build to build: hashes, offsets, and the numbers of copies.
fn functions(log: &Path) -> BTreeSet<String> {
    let regex = |pattern| RegexBuilder::new(pattern).unicode(false).multi_line(true).build().unwrap();
    let (entered, legacy_hash) = (regex(r"^IN: (\S+)$"), regex(r"^(_ZN.*17h)[0-9a-f]{16}E.*"));
    let (suffix, v0_hash) = (regex(r"(\..*|_[0-9]+)$"), regex(r"(Cs|B)[0-9a-zA-Z]+_"));
    let log = fs::read(log).unwrap();
    let names = BTreeSet::from_iter(entered.captures_iter(&log).map(|found| found.extract::<1>().1[0]));
    assert!(names.len() > 1000, "the agent has no symbols");
    let general = |name: &[u8]| match name {
        [b'_', b'Z', ..] => legacy_hash.replace(name, b"$1").into_owned(),
        [b'_', b'R', ..] => v0_hash.replace_all(&suffix.replace(name, b""), b"*").into_owned(),
        _ => suffix.replace(name, b"").into_owned(),
    };
    names
        .into_iter()
        .map(|name| String::from_utf8(general(name)).unwrap().trim_end_matches('*').to_owned() + "*")
        .collect()
}

#[test]
#[ignore = "run by `cargo xtask code-order`"]
fn the_functions_of_running_agents_are_listed() {
    let paths = env::var_os("GAPLESS_TEST_TRACED").expect("`cargo xtask code-order` runs this test");
    let paths = Vec::from_iter(env::split_paths(&paths));
    let tracers = Vec::from_iter(paths.chunks(2).map(|pair| Tracer { qemu: &pair[0], program: &pair[1] }));
    let traces: Vec<Vec<Group>> = thread::scope(|scope| {
        let threads =
            Vec::from_iter(tracers.iter().map(|own| scope.spawn(|| [own.links(), own.protocols()].concat())));
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    });
    let mut titles = Vec::from_iter(traces[0].iter().map(|(title, _)| title));
    titles.dedup();
    let (mut text, mut listed) = (HEADING.to_owned(), BTreeSet::new());
    for title in titles {
        let groups = traces.iter().flatten().filter(|(own, _)| own == title);
        let names = BTreeSet::from_iter(groups.flat_map(|(_, names)| names));
        text += &format!("\n# {title}\n");
        text.extend(names.into_iter().filter(|name| listed.insert(*name)).map(|name| format!("{name}\n")));
    }
    fs::write(xtask::cargo::workspace().join("edge-agent/code-order.txt"), text).unwrap();
}
