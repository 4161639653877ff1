//! An OPC UA server played by asyncua, which shares no code with Gapless.

use std::fs;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use crate::ports::free_address;
use crate::process::{Process, Starts};
use crate::programs::{python_server, tool};
use crate::scratch::scratch;

/// The order to give a node a value, making it if it must. `kind` is OPC UA's name for the type. The order may
/// also have a `status`, and a `time` in seconds.
pub fn node(name: &str, kind: &str, value: impl Into<Value>) -> Value {
    json!({ "name": name, "type": kind, "value": value.into() })
}

/// Its nodes are `s=NAME` in the namespace `urn:acme:press`, which is usually number 2.
pub struct UaServer {
    /// What `opcua_server.py` reads at each start, and `clock`, an offset for faketime.
    pub settings: Value,
    folder: PathBuf,
    address: SocketAddr,
    control: SocketAddr,
    starts: Starts,
}

impl UaServer {
    pub fn with(settings: Value) -> Self {
        let (folder, address, control) = (scratch("opcua"), free_address(), free_address());
        let mut server = Self { settings, folder, address, control, starts: Starts::default() };
        server.start();
        server
    }

    /// After a `kill`: on the same port, with the same certificate.
    pub fn start(&mut self) {
        fs::write(self.file("server.json"), self.settings.to_string()).unwrap();
        let mut command = python_server("opcua_server.py");
        command.arg(&self.folder).args([self.address, self.control].map(|own| own.port().to_string()));
        if let Some(offset) = self.settings["clock"].as_str() {
            let mut faked = tool("faketime");
            faked
                .args(["--exclude-monotonic", "-f", offset])
                .arg(command.get_program())
                .args(command.get_args());
            command = faked;
        }
        self.starts.start(&mut command).wait_for_output("serving\n");
    }

    pub fn process(&self) -> &Process {
        self.starts.last()
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn url(&self) -> String {
        format!("opc.tcp://{}", self.address)
    }

    /// All at once, and done when this returns.
    pub fn obey(&self, orders: impl IntoIterator<Item = Value>) {
        let (mut stream, mut answer) = (TcpStream::connect(self.control).unwrap(), String::new());
        writeln!(stream, "{}", orders.into_iter().collect::<Value>()).unwrap();
        stream.read_to_string(&mut answer).unwrap();
        assert_eq!(answer, "done");
    }

    /// `server.der` is its certificate, and `beyond-limits` exists once a request was.
    pub fn file(&self, name: &str) -> PathBuf {
        self.folder.join(name)
    }

    pub fn trust(&self, certificate: &Path) {
        fs::copy(certificate, self.file("trusted.der")).unwrap();
    }

    /// The kind of each request so far, such as `Read` or `RenewToken`.
    pub fn requests(&self) -> Vec<String> {
        fs::read_to_string(self.file("requests")).unwrap().lines().map(Into::into).collect()
    }

    pub fn count(&self, kind: &str) -> usize {
        self.requests().iter().filter(|own| *own == kind).count()
    }

    /// A `[[device]]` table without security. A tag is `NAME` or `NAME, more keys`.
    pub fn device(&self, name: &str, keys: &str, tags: &[&str]) -> String {
        let tag = |entry: &&str| {
            let (name, more) = entry.split_at(entry.find(',').unwrap_or(entry.len()));
            format!("{{ name = '{name}', address = 'nsu=urn:acme:press;s={name}'{more} }}")
        };
        let tags = tags.iter().map(tag).collect::<Vec<_>>().join(",\n");
        let security = if self.settings["security"].is_null() { "security = 'none'" } else { "" };
        format!("[[device]]\nname = '{name}'\nurl = '{}'\n{security}\ntags = [{tags}]\n{keys}\n", self.url())
    }
}
