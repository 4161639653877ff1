//! A cluster of three NATS servers that speak MQTT.

use std::fs;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::Command;

use crate::ports::free_address;
use crate::process::{Starts, run};
use crate::programs::tool;
use crate::scratch::scratch;
use crate::wait::eventually;

pub struct Nats {
    nodes: Vec<Node>,
}

struct Node {
    config: PathBuf,
    mqtt: SocketAddr,
    starts: Starts,
}

impl Nats {
    pub fn cluster() -> Self {
        let peers = [(); 3].map(|()| free_address());
        let routes = peers.map(|peer| format!("\"nats://{peer}\"")).join(", ");
        let node = |peer: &SocketAddr| {
            let (folder, mqtt) = (scratch("nats"), free_address());
            let config = format!(
                "server_name: node{}\nlisten: \"{}\"\njetstream {{ store_dir: {folder:?} }}\nmqtt {{ listen: \"{mqtt}\" }}\n\
                 cluster {{ name: plant, listen: \"{peer}\", routes: [{routes}] }}\n",
                peer.port(),
                free_address(),
            );
            fs::write(folder.join("nats.conf"), config).unwrap();
            Node { config: folder.join("nats.conf"), mqtt, starts: Starts::default() }
        };
        let mut cluster = Self { nodes: peers.iter().map(node).collect() };
        (0..3).for_each(|node| cluster.start(node));
        for node in 0..3 {
            // Its sessions are in JetStream, which first has to elect a leader.
            let publish =
                || run(cluster.client("mosquitto_pub", node).args(["-t", "ready", "-n", "-q", "1"]));
            eventually("NATS takes MQTT clients", || publish().code == 0);
        }
        cluster
    }

    pub fn start(&mut self, node: usize) {
        let Node { config, starts, .. } = &mut self.nodes[node];
        starts.start(tool("nats-server").arg("-c").arg(config));
    }

    pub fn kill(&self, node: usize) {
        self.nodes[node].starts.last().kill();
    }

    pub fn url(&self, node: usize) -> String {
        format!("mqtt://{}", self.nodes[node].mqtt)
    }

    /// `mosquitto_pub` or `mosquitto_sub`, pointed at one node.
    pub fn client(&self, name: &str, node: usize) -> Command {
        let mut command = tool(name);
        command.args(["-h", "127.0.0.1", "-p", &self.nodes[node].mqtt.port().to_string()]);
        command
    }
}
