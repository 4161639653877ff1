//! The harness of the whole-system tests: real binaries against real servers, all on loopback.
//!
//! Every call blocks, and panics when it cannot do its job. What a test starts ends when it is dropped,
//! and shows its log if the test failed.

mod agent;
mod browser;
mod certificates;
mod database;
pub mod datagrams;
mod fake_clock;
pub mod fake_gateway;
mod http;
mod ingester;
mod ledger;
mod link;
mod machine;
mod mail_server;
mod memory_disk;
mod mosquitto;
mod namespace;
mod nats;
mod opcua;
pub mod peers;
mod pgbouncer;
mod plc;
mod ports;
mod postgres;
mod press;
mod process;
mod programs;
mod pusher;
pub mod recorder;
mod scratch;
mod shared;
mod signer;
mod site;
mod small_disk;
mod tahu;
mod tinyproxy;
mod wait;
mod webhook;

pub use agent::Agent;
pub use browser::Browser;
pub use certificates::Authority;
pub use database::Database;
pub use fake_clock::FakeClock;
pub use http::{Visitor, download, http_call, http_get};
pub use ingester::Ingester;
pub use ledger::{Audit, Ledger};
pub use link::{Link, Shape};
pub use machine::{Debian, Machine};
pub use mail_server::MailServer;
pub use memory_disk::MemoryDisk;
pub use mosquitto::{Mosquitto, MosquittoOptions};
pub use namespace::Namespace;
pub use nats::Nats;
pub use opcua::{UaServer, node};
pub use pgbouncer::PgBouncer;
pub use plc::{Area, Memory, Plc};
pub use ports::free_address;
pub use postgres::{Postgres, plain_postgres_bin, timescale_bin};
pub use press::Press;
pub use process::{Finished, Process, Signal, run};
pub use programs::{nginx_program, program, table_python, tool};
pub use pusher::Pusher;
pub use scratch::scratch;
pub use signer::Signer;
pub use site::Site;
pub use small_disk::SmallDisk;
pub use tahu::Tahu;
pub use tinyproxy::Tinyproxy;
pub use wait::{block_on, eventually, eventually_eq, eventually_some, miss_a_scan};
pub use webhook::Webhook;

/// What this machine's clock says.
pub fn wall_clock() -> gapless_model::time::Timestamp {
    std::time::SystemTime::now().into()
}
